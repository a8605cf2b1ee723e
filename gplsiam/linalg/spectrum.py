"""What the residuals of neighbouring cells have in common, on a grid over a smooth's coordinates.

Each function takes two sums over the rows of every cell: of the scores, and of their variances. A
cell's residual is the first over the root of the second. The first axis of the grid is for levels.
"""

import numpy as np

from gplsiam._typing import TINY, Array

_CLIPPED = 3.0  # standard deviations
_MEDIAN_SIZE = 0.6745  # of a standard normal value
_LARGEST_RHO = 0.999


def energies(scores: Array, variances: Array) -> Array:
    """Return the squared cosine coefficients, summed over the levels and up to each frequency.

    For independent residuals, each coefficient of each level adds 1 on average.
    """
    from scipy.fft import dctn

    waves = tuple(range(1, scores.ndim))
    squares = dctn(scores / np.sqrt(variances + TINY), axes=waves, norm="ortho") ** 2
    total = (squares / ((variances > 0).mean(axis=waves, keepdims=True) + TINY)).sum(axis=0)
    for axis in range(total.ndim):
        total = total.cumsum(axis)
    return np.asarray(total)


def normal_score(chi_square: Array, df: Array) -> Array:
    """Return the z with the same tail (Wilson and Hilferty 1931)."""
    return np.asarray((np.cbrt(chi_square / df) - 1 + 2 / (9 * df)) / np.sqrt(2 / (9 * df)))


def dependence_gain(scores: Array, variances: Array) -> float:
    """Return twice the log-likelihood that AR(1) noise along one coordinate gains over none.

    The noise may also be larger than the variances say, as when the rows of a cell are a cluster.
    Noise is spread along the whole coordinate, so a few large residuals do not count as such.
    """
    levels = np.nonzero(variances)[0]
    z = scores[variances > 0] / np.sqrt(variances[variances > 0])
    if not (follows := np.diff(levels, prepend=-1) == 0).any():
        return 0.0
    reach = _CLIPPED * max(float(np.median(np.abs(z))) / _MEDIAN_SIZE, 1)
    usual = np.clip(z, -reach, reach)
    variance = max(float(np.mean(usual**2)), 1)
    rho = follows * np.clip((usual * np.roll(usual, 1))[follows].mean() / variance, 0, _LARGEST_RHO)
    left = variance * (1 - rho**2)
    return max(float(np.sum(z**2 - (z - rho * np.roll(z, 1)) ** 2 / left - np.log(left))), 0)
