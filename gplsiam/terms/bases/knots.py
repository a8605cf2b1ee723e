"""Where the knots go: evenly where the rows are well spread, and with the rows where they are not.

Everything here is continuous in the values, so a fit does not jump between the two.
"""

import math

import numpy as np

from gplsiam._typing import Array

# The occupancy of 400 normal values is about 0.73, and of a million 0.5. That of log-normal ones
# is about 0.23, and a value at ten times the range of the rest leaves 0.14.
_WELL_SPREAD = 0.45
_CROWDED = 0.22
_CELLS = 16
_RESOLUTION = 1e-6  # of the central 90% of the values; closer ones count as tied
# The share of the knots that go by a log-like scale and not by quantiles. They bridge long tails
# and gaps, where quantiles would leave one interval thousands of times wider than its neighbour.
_TAIL_SHARE = 0.5
_GRID = 257
_POINTS_PER_KNOT = 9


def distinct(values: Array) -> Array:
    """Return the sorted values without ties. Knots between tied rows would be of no use."""
    ordered = np.sort(values)
    cut = len(ordered) // 20
    resolution = _RESOLUTION * (ordered.item(-1 - cut) - ordered.item(cut))
    steps = np.rint((ordered - ordered[cut]) / resolution) if resolution else ordered
    is_new = np.empty(len(ordered), bool)
    is_new[0] = True
    np.not_equal(steps[1:], steps[:-1], out=is_new[1:])
    kept = ordered[is_new]
    kept[-1] = ordered[-1]
    return kept


def unevenness(values: Array) -> float:
    """Return how far the knots should follow some `distinct` values, from 0 to 1."""
    # The occupancy, exp(entropy) / range, is the share of the range that the values fill.
    edges = _quantiles(values, min(_CELLS, len(values) - 1) + 1)
    logs = np.log(edges[1:] - edges[:-1]).tolist()
    occupancy = math.exp(sum(logs) / len(logs)) * len(logs) / (values[-1] - values[0])
    return min(max(math.log(_WELL_SPREAD / occupancy) / math.log(_WELL_SPREAD / _CROWDED), 0), 1)


def place(values: Array, intervals: int, unevenness: float) -> Array:
    """Return the knots from the first to the last of some `distinct` values."""
    lower, median, upper = _quantiles(values, 5)[1:4]
    spread = (upper - lower) / 2
    ends = np.arcsinh((values[[0, -1]] - median) / spread)
    by_tails = median + spread * np.sinh(np.linspace(ends[0], ends[1], _GRID)[1:-1])
    quantiles = _quantiles(values, _GRID)
    grid = np.unique(np.concatenate([by_tails, quantiles]))
    # Each scale runs from 0 to 1 over the grid. The knots are evenly spaced on their mixture.
    even = (grid - grid[0]) / (grid[-1] - grid[0])
    tails = (np.arcsinh((grid - median) / spread) - ends[0]) / (ends[1] - ends[0])
    ranks = np.interp(grid, quantiles, np.linspace(0, 1, _GRID))
    smooth = (1 - unevenness) * even + unevenness * _TAIL_SHARE * tails
    mixture = smooth + unevenness * (1 - _TAIL_SHARE) * ranks
    # Each knot is averaged over an interval, since the noise in quantiles would count as wiggles.
    offsets = (np.arange(_POINTS_PER_KNOT) + 0.5) / _POINTS_PER_KNOT - 0.5
    targets = (np.arange(1, intervals)[:, None] + offsets) / intervals
    inner = np.interp(np.interp(targets, mixture, smooth).mean(axis=1), smooth, grid)
    return np.concatenate([values[:1], inner, values[-1:]])


def _quantiles(ordered: Array, count: int) -> Array:
    last = len(ordered) - 1
    places = np.arange(count) * (last / (count - 1))
    return np.interp(places, np.arange(last + 1.0), ordered)
