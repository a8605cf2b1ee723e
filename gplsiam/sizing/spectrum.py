"""What the residuals of neighbouring cells have in common, on a grid over a smooth's coordinates.

Each function takes two sums over the rows of every cell: of the scores, and of their variances. A
cell's residual is the first over the root of the second. The first axis of the grid is for levels.
"""

import numpy as np

from gplsiam._typing import TINY, Array

_CLIPPED = 3.0  # standard deviations
_MEDIAN_SIZE = 0.6745  # of a standard normal value
_LARGEST_RHO = 0.999


def energies(scores: Array, variances: Array, most: int) -> Array:
    """Return the squared cosine coefficients, summed over the levels and up to each frequency.

    For independent residuals, each coefficient of each level adds 1 on average.
    """
    from scipy.fft import dctn

    waves = tuple(range(1, scores.ndim))
    squares = dctn(scores / np.sqrt(variances + TINY), axes=waves, norm="ortho") ** 2
    squares = squares[(..., *[slice(most)] * len(waves))]
    total = (squares / ((variances > 0).mean(axis=waves, keepdims=True) + TINY)).sum(axis=0)
    for axis in range(total.ndim):
        total = total.cumsum(axis)
    return np.asarray(total)


def normal_score(chi_square: Array, df: Array) -> Array:
    """Return the z with the same tail (Wilson and Hilferty 1931)."""
    return np.asarray((np.cbrt(chi_square / df) - 1 + 2 / (9 * df)) / np.sqrt(2 / (9 * df)))


def dependence(scores: Array, variances: Array, totals: Array | None) -> tuple[float, float]:
    """Return twice the log-likelihood that AR(1) noise along one coordinate gains over none.

    With it comes the log of the factor by which that noise raises the variance of a slow wave.
    The rows of a cell may also be alike, as in a cluster, which shows in the `totals`: Pearson's
    statistic and the number of rows. Noise is spread along the whole coordinate, so a few large
    residuals do not count as such.
    """
    levels = np.nonzero(variances)[0]
    z = scores[variances > 0] / np.sqrt(variances[variances > 0])
    if not (follows := np.diff(levels, prepend=-1) == 0).any():
        return 0.0, 0.0
    reach = _CLIPPED * max(float(np.median(np.abs(z))) / _MEDIAN_SIZE, 1)
    usual = np.clip(z, -reach, reach)
    variance = max(float(np.mean(usual**2)), 1)
    rho = follows * np.clip((usual * np.roll(usual, 1))[follows].mean() / variance, 0, _LARGEST_RHO)
    left = variance * (1 - rho**2)
    gain = float(np.sum(z**2 - (z - rho * np.roll(z, 1)) ** 2 / left - np.log(left)))
    if totals is not None and (df := totals[1] - len(z)) > 0:
        within = np.clip((totals[0] - z @ z) / df, TINY, 1)
        gain += df * (within - 1 - np.log(within))
    return max(gain, 0), float(np.log(variance * (1 + rho.max()) / (1 - rho.max())))
