"""What the residuals of neighbouring cells have in common, on a grid over a smooth's coordinates.

A cell's residual is the sum of its rows' scores, over the root of the sum of their variances. The
first axis of a grid is for levels.
"""

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from gplsiam._typing import TINY, Array

_CLIPPED = 3.0  # standard deviations
MEDIAN_SIZE = 0.6745  # of a standard normal value
_ROUNDS = 3
_BANDS = 100
_REGIONS = 16
_RHOS = 1 - np.geomspace(1, 1e-3, 40)
_SHARES = 1 / (1 + np.append(0, np.geomspace(1e-3, 300, 30)))


class Noise(NamedTuple):
    """Noise over the `cells` of one coordinate, and twice the log-likelihood that it gains.

    A `share` of its variance is AR(1), and the rest is white. `kept` is its share of the
    residuals' squares; the rest belongs to peaks in their spectrum.
    """

    gain: float = 0.0
    variance: float = 1.0
    rho: float = 0.0
    share: float = 0.0
    cells: float = 1.0
    kept: float = 1.0

    def spectrum(self, count: int) -> Array:
        """Return its variance in a wave of 0, 1, 2, ... half-cycles, over that of white noise."""
        return _spectrum(self.rho, self.share, np.pi * np.arange(count) / self.cells)


def _spectrum(rho: float | Array, share: float | Array, angles: Array) -> Array:
    return np.asarray(1 - share + share * (1 - rho**2) / (1 + rho**2 - 2 * rho * np.cos(angles)))


def noise_along(scores: Array, variances: Array, totals: Array | None) -> Noise:
    """Fit noise to the cells of one coordinate, by Whittle's likelihood.

    Noise is spread over all places and all frequencies, so what stands out at a few of either does
    not count as such. The rows of a cell may also be alike, as in a cluster, which shows in the
    `totals`: Pearson's statistic and the number of rows.
    """
    from scipy.fft import dct, idct

    z = scores[variances > 0] / np.sqrt(variances[variances > 0])
    if len(z) <= len(scores):
        return Noise()
    angles = np.pi * np.arange(len(z)) / len(z)
    usual, shape, rho, share, variance = _clipped(z, 1), np.ones(len(z)), 0.0, 0.0, 1.0
    for _ in range(_ROUNDS):
        peaks = _peaks(z, variances > 0, Noise(0, variance, rho, share, len(z) / len(scores)))
        waves = dct(usual - peaks * (usual @ peaks) / (z @ peaks + TINY), norm="ortho")
        squares = np.minimum(waves**2, _CLIPPED**2 * shape * max(variance, np.median(waves**2)))
        rho, share, variance = _whittle(squares)
        shape = _spectrum(rho, share, angles)
        slow = idct(waves * np.maximum(1 - 1 / shape, 0), norm="ortho")
        usual = usual - slow + _clipped(slow, 0)
    gain = float(np.sum(squares * (1 - 1 / shape) / variance - np.log(variance * shape)))
    # Clipping leaves less spread than is expected of heavy tails, and that is no dependence.
    less = np.clip(squares.mean(), TINY, 1)
    gain -= len(z) * (less - 1 - np.log(less))
    total, left = float(z @ z) + TINY, float((z - peaks) @ (z - peaks))
    gain += left * (1 - 1 / variance)
    if totals is not None and (df := totals[1] - len(z)) > 0:
        within = np.clip((totals[0] - total) / df, TINY, 1)
        gain += df * (within - 1 - np.log(within))
    return Noise(
        max(gain, 0), variance, rho, share * (gain > 0), len(z) / len(scores), left / total
    )


def _peaks(z: Array, is_filled: Array, noise: Noise) -> Array:
    """Return what stands out at a few frequencies, with the cells in their true places.

    Once the empty cells are closed up, a cycle is uneven and spreads over many frequencies.
    """
    from scipy.fft import dct, idct

    placed = np.zeros(is_filled.shape)
    placed[is_filled] = z
    filled = is_filled.mean(axis=1, keepdims=True) + TINY
    waves = dct(placed, norm="ortho")[:, : int(noise.cells)]
    reach = _CLIPPED * np.sqrt(filled * noise.variance * noise.spectrum(waves.shape[1]))
    excess = (waves - np.clip(waves, -reach, reach)) / filled
    peaks = idct(excess, n=is_filled.shape[1], norm="ortho")[is_filled]
    # Between long gaps the waves are far from orthogonal, and their sum would overshoot.
    return np.asarray(peaks * min(peaks @ z / (peaks @ peaks + TINY), 1))


def _clipped(values: Array, least: float) -> Array:
    reach = _CLIPPED * max(float(np.median(np.abs(values))) / MEDIAN_SIZE, least)
    return np.asarray(np.clip(values, -reach, reach))


@lru_cache(maxsize=8)
def _candidates(n: int) -> tuple[Array, Array, Array]:
    """Return where each band of n waves starts, and each spectrum's inverse and summed log."""
    starts = np.unique(np.geomspace(1, n, _BANDS, endpoint=False).astype(int)) - 1
    counts = np.diff(starts, append=n)
    middles = np.pi * (starts + (counts - 1) / 2) / n
    shapes = _spectrum(_RHOS[:, None, None], _SHARES[:, None], middles)
    return starts, 1 / shapes, np.log(shapes) @ counts


def _whittle(squares: Array) -> tuple[float, float, float]:
    """Return the best ρ, share and variance, from bands of waves that widen with the frequency."""
    starts, inverses, logs = _candidates(n := len(squares))
    totals = inverses @ np.add.reduceat(squares, starts)
    variances = np.maximum(totals / n, 1)
    losses = totals / variances + logs + n * np.log(variances)
    i, j = np.unravel_index(losses.argmin(), losses.shape)
    return _RHOS.item(i), _SHARES.item(j), variances.item(i, j)


def periodogram(scores: Array, variances: Array, squares: Array, most: int) -> Array:
    """Return the squares of the first cosine coefficients, summed over the levels.

    The rows' own `squares` give the unit: for independent rows, each level adds 1 on average.
    """
    from scipy.fft import dctn

    waves, variances = tuple(range(1, scores.ndim)), variances + TINY
    coefficients = dctn(scores / np.sqrt(variances), axes=waves, norm="ortho")
    unit = (squares / variances).mean(axis=waves, keepdims=True) + TINY
    return np.asarray((coefficients[(..., *[slice(most)] * len(waves))] ** 2 / unit).sum(axis=0))


def crowding(variances: Array) -> float:
    """Return how many waves count as one, since rows that fill part of a grid cannot part them."""
    filled = 1.0 * (variances > 0)
    for axis, side in enumerate(filled.shape[1:], 1):
        parts = round(_REGIONS ** (1 / (filled.ndim - 1)))
        filled = np.add.reduceat(filled, np.arange(0, side, max(side // parts, 1)), axis)
    # Pairs of filled cells in one region, over those of an even spread.
    filled = filled.reshape(len(filled), -1)
    totals = filled.sum(axis=1)
    pairs = filled.shape[1] * np.sum(filled * (filled - 1)) / (totals @ (totals - 1) + TINY)
    return max(float(pairs), 1)


def whitened(squares: Array, noises: Sequence[Noise]) -> Array:
    """Divide a periodogram by the spectrum of the noise along each axis."""
    return squares / math.prod(np.ix_(*(noise.spectrum(len(squares)) for noise in noises)))


def energy(squares: Array, reach: Array) -> Array:
    """Sum a periodogram up to each row of `reach`."""
    for axis in range(squares.ndim):
        squares = squares.cumsum(axis)
    return np.asarray(squares[tuple(reach.T - 1)])


def normal_score(chi_square: Array, df: Array) -> Array:
    """Return the z with the same tail (Wilson and Hilferty 1931)."""
    return np.asarray((np.cbrt(chi_square / df) - 1 + 2 / (9 * df)) / np.sqrt(2 / (9 * df)))
