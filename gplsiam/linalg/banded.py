"""Symmetric equations that are banded but for a dense border."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from scipy import linalg, sparse

from gplsiam._typing import Array


def narrow_order(pattern: Any) -> tuple[Array, int]:
    """Return an order that keeps a sparse matrix's entries near the diagonal, and how near."""
    from scipy.sparse.csgraph import reverse_cuthill_mckee

    rows, columns = pattern.nonzero()
    orders = [np.arange(pattern.shape[0]), reverse_cuthill_mckee(pattern.tocsr(), True)]
    places = map(np.argsort, orders)
    widths = [int(np.abs(place[rows] - place[columns]).max(initial=0)) for place in places]
    return orders[int(np.argmin(widths))], min(widths)


def band_of(matrix: Any, order: Array, width: int) -> Array:
    """Return the reordered matrix as LAPACK holds a band: row d has the d-th lower diagonal."""
    lower = sparse.tril(matrix.tocsr()[order][:, order]).tocoo()
    lower.eliminate_zeros()
    band = np.zeros((width + 1, len(order)), order="F")
    band[lower.row - lower.col, lower.col] = lower.data
    return band


@dataclass(frozen=True)
class BandedFactor:
    """The part of [A, B; B', K] that needs no K: the Cholesky band of A, A⁻¹B and B'A⁻¹B."""

    band: Array
    carried: Array
    taken: Array

    @classmethod
    def of(cls, band: Array, border: Array) -> Self:
        factor = linalg.cholesky_banded(band, lower=True, check_finite=False)
        carried = linalg.cho_solve_banded((factor, True), border, check_finite=False)
        return cls(factor, carried, border.T @ carried)

    def log_determinant(self, corner: Array) -> float:
        """Return log |A| + log |K - B'A⁻¹B|, of the absolute values."""
        return float(2 * np.log(self.band[0]).sum() + np.linalg.slogdet(corner - self.taken)[1])

    def solve(self, corner: Array, first: Array, last: Array) -> tuple[Array, Array]:
        """Return the two parts of the solution, for those of the right-hand sides."""
        rest = np.linalg.solve(corner - self.taken, last - self.carried.T @ first)
        alone = linalg.cho_solve_banded((self.band, True), first, check_finite=False)
        return alone - self.carried @ rest, rest
