"""Find what stands out in the residuals at one frequency, or at one place."""

import numpy as np
import scipy

from gplsiam._typing import TINY, Array
from gplsiam.sizing.spectrum import MEDIAN_SIZE

_CHANCE_OF_CYCLE = 1e-6  # so small, since the spectrum of the noise is only estimated
_CHANCE_OF_CHANGE = 1e-3
_CELLS = 512  # about as many as the finest basis has functions
_FEWEST_WINDOWS = 32  # of one width, to measure the noise by
_FEWEST_ROWS = 5  # in a window, so that one wild row shows as spread and not as a change


def cycle(squares: Array, levels: int) -> Array | None:
    """Return the place in a periodogram where neighbouring waves stand out, as in Fisher's test."""
    for axis in range(squares.ndim):
        squares = np.delete(squares, 0, axis) + np.delete(squares, -1, axis)
    pvalue = scipy.special.chdtrc(2**squares.ndim * levels, squares.max(initial=0))
    if not pvalue * squares.size < _CHANCE_OF_CYCLE:
        return None
    return np.add(np.unravel_index(squares.argmax(), squares.shape), 2)


def sharp_change(sums: Array, scale: float) -> int:
    """Return how many windows span a curve, if two neighbouring ones differ clearly; else 0.

    The differences are Haar's wavelets. Dependent noise raises all those of one width, so each is
    measured against their median (Johnstone and Silverman 1997).
    """
    cells = sums.reshape(*sums.shape[:2], min(sums.shape[2], _CELLS), -1).sum(axis=3)
    found = [
        _largest_change(of_group[:, of_group[3] > 0], scale) for of_group in cells.swapaxes(0, 1)
    ]
    z, count = max(found)
    tests = np.count_nonzero(cells[3])
    return count if 2 * scipy.special.ndtr(-z) * tests < _CHANCE_OF_CHANGE else 0


def _largest_change(cells: Array, scale: float) -> tuple[float, int]:
    n = cells.shape[1]
    if n < _FEWEST_WINDOWS:
        return 0.0, 0
    widths = 2 ** np.arange((n // _FEWEST_WINDOWS).bit_length())[:, None]
    totals = np.column_stack([np.zeros(len(cells)), cells.cumsum(axis=1)])
    edges = np.clip(np.arange(1, n) + np.multiply.outer([-1, 0, 1], widths), 0, n)
    scores, variances, squares, rows = np.diff(totals[:, edges], axis=1)
    spread = np.maximum(scale * variances, (rows * squares - scores**2) / np.maximum(rows - 1, 1))
    means, errors = scores / (variances + TINY), spread / (variances**2 + TINY)
    z = np.abs(means[1] - means[0]) / np.sqrt(errors.sum(axis=0) + TINY)
    z /= np.maximum(np.partition(z, n // 2, axis=1)[:, n // 2, None] / MEDIAN_SIZE, 1)
    z = (z * (rows.min(axis=0) >= _FEWEST_ROWS)).max(axis=1)
    return float(z.max()), 2 * n // int(widths[z.argmax(), 0])
