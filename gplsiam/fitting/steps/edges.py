"""Notice fitted means that run to a bound of their range, as under separation."""

import numpy as np

from gplsiam.fitting.steps.problem import Point

NEAR_EDGE = 1e-4  # of the overall mean's distance from the bound
_ON_EDGE = 1e-11
_DRIFT = 0.05  # in η over one iteration; under separation it is about 1
_LINKS_THAT_REACH_BOUNDS = ("identity", "sqrt")


def edge_gap(point: Point, mean: float) -> float:
    """Return how near a mean comes to a bound, as a share of the overall `mean`'s distance."""
    means = point.family.link.mean(np.array([point.sums.low, point.sums.high]))
    bounds = [bound for bound in point.family.bounds if np.isfinite(bound)]
    gaps = (np.abs(means - bound).min() / min(abs(mean - bound), 1) for bound in bounds)
    return float(min([1.0, *gaps]))


def runs_to_edge(before: Point, point: Point, mean: float) -> bool:
    """Tell means that head for a bound from means that are just small."""
    if point.family.link.name == "inverse" and point.family.bounds[0] < 0:
        # Rows on the other side of zero draw their mean to it, which takes an infinite η.
        return max(-point.sums.low, point.sums.high) * abs(mean) * _ON_EDGE > 1
    if not point.family.reaches_bounds:
        return False
    gap = edge_gap(point, mean)
    if gap > NEAR_EDGE:
        return False
    drift = max(before.sums.low - point.sums.low, point.sums.high - before.sums.high)
    return bool(
        drift > _DRIFT or gap < _ON_EDGE or point.family.link.name in _LINKS_THAT_REACH_BOUNDS
    )
