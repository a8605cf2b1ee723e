"""A model's columns with only the four B-splines that each curve has at a row.

Its products take the compiled kernels. Without them, the columns are written out in full.
"""

import numpy as np

from gplsiam import kernels
from gplsiam._frozen import frozen
from gplsiam._typing import Array

BAND = 4


@frozen
class Compact:
    """It stands for a (columns, rows) matrix, whose columns it holds in an order of its own.

    Attributes
    ----------
    dense : (any, rows) array
        The columns that come first.
    bands, starts : (curves, 4, rows) and (curves, rows) arrays
        The non-zero values of each curve, and where they start among the columns after those.
    places : array
        For each of all these columns, the one that it stands for. A cyclic curve has some twice.
    """

    dense: Array
    bands: Array
    starts: Array
    places: Array

    __array_ufunc__ = None  # so that NumPy leaves `array @ self` to this class

    def __rmatmul__(self, other: Array) -> Array:
        if other.ndim > 1:
            return np.array([row @ self for row in other]).reshape(len(other), self.dense.shape[1])
        return kernels.compiled.compact_times(*self._parts, other[self.places])

    @property
    def _parts(self) -> tuple[Array, Array, Array]:
        return self.dense, self.bands, self.starts

    def forms(self, core: Array, columns: Array) -> Array:
        """Return x'Ax for each row x, where A is the block of a symmetric `core` at `columns`."""
        chosen = columns[self.places]
        return kernels.compiled.compact_forms(*self._parts, core[chosen[:, None], chosen])

    def sums(self, *rows: Array) -> tuple[Array, Array]:
        """Return what `add_sums` adds, for the matrix's own columns."""
        size = self.places.max() + 1
        products, totals = np.zeros((size + 1, size + 1)), np.zeros(size)
        self.add_sums(rows, np.arange(size), products, totals)
        return products, totals

    def add_sums(
        self, rows: tuple[Array, ...], columns: Array, products: Array, totals: Array
    ) -> None:
        """Add [RX r]'[RX r] to `products` and X'w to `totals`, at `columns`, for `rows` R, r, w."""
        kernels.compiled.add_products(*self._parts, columns[self.places], *rows, products, totals)
