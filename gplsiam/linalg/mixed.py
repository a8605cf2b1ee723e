"""A matrix whose first rows are dense and whose others are sparse.

Columns of a model are held so, transposed, when some belong to levels or to a very large basis.
The functions here take plain arrays too.
"""

from typing import Any

import numpy as np
from scipy import sparse

from gplsiam._frozen import frozen
from gplsiam._typing import Array, Matrix

_CELLS = 2_000_000  # of a dense intermediate result
MOST_DENSE = 400  # coefficients of levels or groups; with more, sparse algebra is the faster


@frozen
class Mixed:
    """`dense` on top of `sparse`."""

    dense: Array
    sparse: Any

    __array_ufunc__ = None  # so that NumPy leaves `array @ self` to this class

    def __len__(self) -> int:
        return int(len(self.dense) + self.sparse.shape[0])

    @property
    def shape(self) -> tuple[int, int]:
        return len(self), self.dense.shape[1]

    def __getitem__(self, index: Any) -> Matrix:
        """Return `[:, columns]`, or a slice of rows that lies in one of the two parts."""
        if isinstance(index, tuple):
            return Mixed(self.dense[:, index[1]], self.sparse[:, index[1]])
        top = len(self.dense)
        if index.stop <= top:
            return self.dense[index]
        return self.sparse[index.start - top : index.stop - top]

    def __mul__(self, factors: Array) -> "Mixed":
        """Multiply each column by a number."""
        scaled = self.sparse.tocsc(copy=True)
        scaled.data *= np.repeat(factors, np.diff(scaled.indptr))
        return Mixed(self.dense * factors, scaled)

    def __add__(self, other: "Mixed") -> "Mixed":
        return Mixed(self.dense + other.dense, self.sparse + other.sparse)

    def __matmul__(self, other: Matrix) -> Matrix:
        if isinstance(other, Mixed):
            return Mixed(self.dense @ other, other.after(self.sparse))
        if sparse.issparse(other):
            return Mixed(self.dense @ other, self.sparse @ other)
        return np.concatenate([self.dense @ other, self.sparse @ other])

    def __rmatmul__(self, other: Array) -> Array:
        top = len(self.dense)
        flat = other.reshape(np.prod(other.shape[:-1], dtype=int), len(self))
        product = flat[:, :top] @ self.dense + flat[:, top:] @ self.sparse
        return np.asarray(product.reshape(*other.shape[:-1], self.shape[1]))

    def after(self, left: Any) -> Any:
        """Return `left` @ self as a sparse matrix, for a sparse `left`."""
        top = len(self.dense)
        product = left[:, top:] @ self.sparse
        on_dense = left[:, :top]
        return product + on_dense @ sparse.csr_array(self.dense) if on_dense.nnz else product

    def toarray(self) -> Array:
        return np.vstack([self.dense, self.sparse.toarray()])


def as_dense(matrix: Matrix) -> Array:
    """Return any kind of matrix as an array."""
    return matrix if isinstance(matrix, np.ndarray) else np.asarray(matrix.toarray())


def scaled_rows(matrix: Matrix, factors: Array) -> Matrix:
    """Multiply each row by a number."""
    if not isinstance(matrix, Mixed):
        return matrix * factors[:, None]
    first, last = np.split(1.0 * factors, [len(matrix.dense)])
    return Mixed(matrix.dense * first[:, None], sparse.diags_array(last) @ matrix.sparse)


def square(matrix: Matrix, places: slice | Array) -> Array:
    """Return the dense block of a square matrix at some places."""
    return matrix[places, places] if isinstance(places, slice) else matrix[places[:, None], places]


def identity(size: int) -> Matrix:
    """Return an identity matrix, sparse if it is large."""
    return np.eye(size) if size <= MOST_DENSE else sparse.eye_array(size, format="csr")


def from_entries(which: Array, values: Array, height: int) -> Any:
    """Return the sparse matrix with `values` in the rows `which`; both are (entries, columns)."""
    count, n = values.shape
    starts = count * np.arange(n + 1)
    return sparse.csc_array((values.T.ravel(), which.T.ravel(), starts), (height, n))


def cross(left: Matrix, right: Matrix) -> Array:
    """Return `left` @ `right`', dense."""
    if not isinstance(right, Mixed):
        return np.asarray(left @ right.T)
    if not isinstance(left, Mixed):
        return np.asarray((right @ left.T).T)
    if not right.sparse.shape[0]:
        return np.asarray(left @ right.dense.T)
    last = np.vstack([(right.sparse @ left.dense.T).T, (left.sparse @ right.sparse.T).toarray()])
    return np.hstack([left @ right.dense.T, last])


def forms(core: Array, left: Matrix, right: Matrix) -> Array:
    """Return the diagonal of `left`' `core` `right`."""
    if not isinstance(left, Mixed):
        return np.asarray(np.einsum("ij,ij->j", left, core @ right))
    if not isinstance(right, Mixed):
        return forms(core.T, right, left)
    top = len(left.dense)
    total = np.einsum("ij,ij->j", left.dense, core[:top] @ right)
    if not left.sparse.nnz:
        return np.asarray(total)
    turned = left.sparse.T.tocsr()
    total += np.einsum("ji,ij->j", turned @ core[top:, :top], right.dense)
    others = right.sparse.T.tocsr()
    corner = np.ascontiguousarray(core[top:, top:])
    size = max(_CELLS // len(corner), 1)
    for start in range(0, len(total), size):
        batch = slice(start, start + size)
        total[batch] += others[batch].multiply(turned[batch] @ corner).sum(axis=1)
    return np.asarray(total)


def positions(index: Any, size: int) -> Array:
    """Return a slice, a mask or some positions as a vector of positions."""
    if isinstance(index, slice):
        return np.arange(*index.indices(size))
    index = np.ravel(index)
    return np.flatnonzero(index) if index.dtype == bool else index
