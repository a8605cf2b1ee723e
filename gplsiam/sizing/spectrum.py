"""What the residuals of neighbouring cells have in common, on a grid over a smooth's coordinates.

A cell's residual is the sum of its rows' scores, over the root of the sum of their variances. The
first axis of a grid is for levels.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gplsiam._typing import TINY, Array

_CLIPPED = 3.0  # standard deviations
_MEDIAN_SIZE = 0.6745  # of a standard normal value
_LARGEST_RHO = 0.999


class Noise(NamedTuple):
    """AR(1) noise over so many `cells` of one coordinate, and twice the log-likelihood it gains."""

    gain: float = 0.0
    variance: float = 1.0
    rho: float = 0.0
    cells: float = 1.0

    def spectrum(self, count: int) -> Array:
        """Return its variance in a wave of 0, 1, 2, ... half-cycles, over that of white noise."""
        angles = np.pi * np.arange(count) / self.cells
        return np.asarray((1 - self.rho**2) / (1 + self.rho**2 - 2 * self.rho * np.cos(angles)))


def noise_along(scores: Array, variances: Array, totals: Array | None) -> Noise:
    """Fit AR(1) noise to the cells of one coordinate.

    The rows of a cell may also be alike, as in a cluster, which shows in the `totals`: Pearson's
    statistic and the number of rows. Noise is spread along the whole coordinate, so a few large
    residuals do not count as such.
    """
    levels = np.nonzero(variances)[0]
    z = scores[variances > 0] / np.sqrt(variances[variances > 0])
    if not (follows := levels[1:] == levels[:-1]).any():
        return Noise()
    reach = _CLIPPED * max(float(np.median(np.abs(z))) / _MEDIAN_SIZE, 1)
    usual = np.clip(z, -reach, reach)
    variance = max(float(usual @ usual) / len(z), 1)
    rho = min(max(float((usual[1:] * usual[:-1])[follows].mean()) / variance, 0), _LARGEST_RHO)
    left = variance * (1 - rho**2 * np.append(0, follows))
    innovations = z - rho * np.append(0, follows * z[:-1])
    gain = float(np.sum(z**2 - innovations**2 / left - np.log(left)))
    if totals is not None and (df := totals[1] - len(z)) > 0:
        within = np.clip((totals[0] - z @ z) / df, TINY, 1)
        gain += df * (within - 1 - np.log(within))
    return Noise(max(gain, 0), variance, rho, len(z) / len(scores))


def periodogram(scores: Array, variances: Array, squares: Array, most: int) -> Array:
    """Return the squares of the first cosine coefficients, summed over the levels.

    The rows' own `squares` give the unit: for independent rows, each level adds 1 on average.
    """
    from scipy.fft import dctn

    waves, variances = tuple(range(1, scores.ndim)), variances + TINY
    coefficients = dctn(scores / np.sqrt(variances), axes=waves, norm="ortho")
    unit = (squares / variances).mean(axis=waves, keepdims=True) + TINY
    return np.asarray((coefficients[(..., *[slice(most)] * len(waves))] ** 2 / unit).sum(axis=0))


def energy(squares: Array, reach: Array, noises: Sequence[Noise] = ()) -> Array:
    """Sum a periodogram up to each row of `reach`, over the spectrum of noise along each axis."""
    for axis in range(squares.ndim):
        if noises:
            squares = (squares.swapaxes(axis, -1) / noises[axis].spectrum(len(squares))).swapaxes(
                axis, -1
            )
        squares = squares.cumsum(axis)
    return np.asarray(squares[tuple(reach.T - 1)])


def normal_score(chi_square: Array, df: Array) -> Array:
    """Return the z with the same tail (Wilson and Hilferty 1931)."""
    return np.asarray((np.cbrt(chi_square / df) - 1 + 2 / (9 * df)) / np.sqrt(2 / (9 * df)))
