"""Notice fitted means that come close to a bound of their range."""

import numpy as np

from gplsiam.fitting.steps.problem import Point

_NEAR_EDGE = 1e-4  # of the overall mean's distance from the bound
_VANISHED = 1e-30  # of the same; no offset or steep slope takes a mean so far
_FINITE = 5.0  # a link that is infinite at a bound gives a larger η there, even once it is clipped


def near_edges(point: Point, mean: float, share: float = _NEAR_EDGE) -> list[float]:
    """Return the bounds that some mean is nearer than a share of the overall `mean`'s distance."""
    means = point.family.link.mean(np.array([point.sums.low, point.sums.high]))
    bounds = point.family.bounds
    return [b for b in bounds if np.abs(means - b).min() < share * min(abs(mean - b), 1)]


def is_on_edge(point: Point, mean: float) -> bool:
    """Tell means on a bound that no prior would hold them from, as under the identity link."""
    if point.family.link.name == "inverse" and point.family.bounds[0] < 0:
        # Rows on the other side of zero draw their mean to it.
        return max(-point.sums.low, point.sums.high) * abs(mean) * _NEAR_EDGE**2 > 1
    bounds = np.array(near_edges(point, mean) * point.family.reaches_bounds)
    return bool((np.abs(point.family.link(bounds)) < _FINITE).any())


def has_vanished(point: Point, mean: float) -> bool:
    """Tell means that a curve has taken as far towards a bound as no data could ask."""
    return point.family.reaches_bounds and bool(near_edges(point, mean, _VANISHED))
