"""Symmetric matrices S + U'ΣU, with a sparse S and a small Σ: the inverse of a `Bordered` one.

The functions here take plain arrays too.
"""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import block_diag

from gplsiam._frozen import frozen
from gplsiam._typing import Array, Matrix
from gplsiam.linalg.blocks import Blocks
from gplsiam.linalg.dense import covariance_root
from gplsiam.linalg.mixed import Mixed, as_dense, cross, forms, positions


@frozen
class LowRank:
    """S is `local`, U the `loadings`, and Σ the `core`."""

    local: Any
    loadings: Mixed
    core: Array

    __array_ufunc__ = None

    def __len__(self) -> int:
        return int(self.local.shape[0])

    def __mul__(self, factor: float) -> "LowRank":
        return replace(self, local=self.local * factor, core=self.core * factor)

    def __truediv__(self, divisor: float) -> "LowRank":
        return self * (1 / divisor)

    def __matmul__(self, other: Array) -> Array:
        shared = self.core @ (self.loadings @ other)
        return np.asarray(self.local @ other + (shared.T @ self.loadings).T)

    def __rmatmul__(self, other: Array) -> Array:
        return (self @ other.reshape(-1, len(self)).T).T.reshape(other.shape)

    @cached_property
    def _by_column(self) -> Mixed:
        return Mixed(self.loadings.dense, self.loadings.sparse.tocsc())

    def _columns(self, chosen: Array) -> Matrix:
        if not self.loadings.sparse.shape[0]:
            return self.loadings.dense[:, chosen]
        return self._by_column[:, chosen]

    def __getitem__(self, index: Any) -> Array:
        """Return all pairs of some rows and some columns, dense."""
        pair = index if isinstance(index, tuple) else (index, slice(None))
        rows, columns = (positions(each, len(self)) for each in pair)
        if len(rows) > len(columns):
            return self[columns, rows].T
        shared = (self.core @ self._columns(rows)).T @ self._columns(columns)
        local = self.local[rows][:, columns].tocoo()
        shared[local.row, local.col] += local.data
        return np.asarray(shared)

    def toarray(self) -> Array:
        return self[:]

    @cached_property
    def _diagonal(self) -> Array:
        return np.asarray(self.local.diagonal() + forms(self.core, self.loadings, self.loadings))

    def diagonal(self) -> Array:
        return self._diagonal

    def take(self, chosen: Array) -> "LowRank":
        """Return the rows and columns at some positions."""
        return LowRank(self.local[chosen][:, chosen], self._by_column[:, chosen], self.core)

    def mapped(self, matrix: Any) -> "LowRank":
        """Return T V T', for a sparse T."""
        local = (matrix @ self.local @ matrix.T).tocsr()
        return LowRank(local, self.loadings @ matrix.T, self.core)

    def sampled(self, rows: Array, columns: Array) -> Array:
        """Return the entries at some pairs, which involve few positions."""
        if not len(rows):
            return np.zeros(0)
        is_used = np.zeros(len(self), bool)
        is_used[rows] = is_used[columns] = True
        places = is_used.cumsum() - 1
        loadings = as_dense(self._columns(np.flatnonzero(is_used))).T
        left = (loadings @ self.core).take(places[rows], axis=0)
        shared = np.einsum("ij,ij->i", left, loadings.take(places[columns], axis=0))
        return np.asarray(shared + self.local[rows, columns])

    def traces(self, weights: Array) -> tuple[float, float]:
        """Return tr(WV) and tr(WVWV), for the diagonal W of some weights."""
        weighted = self.loadings * weights
        product = self.core @ cross(weighted, self.loadings)
        first = weights @ self.local.diagonal() + product.trace()
        second = weights @ (self.local * self.local) @ weights + np.vdot(product, product.T)
        second += 2 * np.vdot(self.core, cross(weighted @ self.local, weighted))
        return float(first), float(second)

    @cached_property
    def _roots(self) -> tuple[Any, Array]:
        blocks = Blocks.of(self.local, np.flatnonzero(self.local.diagonal()))
        pairs = map(np.linalg.eigh, blocks.gather(self.local))
        roots = [vectors * np.sqrt(np.abs(values))[:, None] for values, vectors in pairs]
        return blocks.spread(roots), covariance_root(self.core)

    def draws(self, random: np.random.Generator, count: int) -> Array:
        """Return normal vectors with this covariance, as columns."""
        local, root = self._roots
        shared = random.standard_normal((count, root.shape[1])) @ root.T @ self.loadings
        return np.asarray(shared.T + local @ random.standard_normal((len(self), count)))


def take(matrix: Matrix, chosen: Array) -> Matrix:
    """Return the rows and columns at some positions."""
    return matrix.take(chosen) if isinstance(matrix, LowRank) else matrix[chosen[:, None], chosen]


def row_forms(matrix: Matrix, used: Array, left: Matrix, right: Matrix = None) -> Array:
    """Return lᵢ'V rᵢ for each column, where the rows of both stand for the positions `used`."""
    right = left if right is None else right
    if not (isinstance(matrix, LowRank) and isinstance(left, Mixed) and isinstance(right, Mixed)):
        return forms(matrix[used[:, None], used], left, right)
    taken = matrix.take(used)
    loaded = taken.loadings @ left
    shared = forms(taken.core, loaded, loaded if right is left else taken.loadings @ right)
    spread = right.after(taken.local).tocsr()
    top = len(left.dense)
    local = spread[:top].multiply(left.dense).sum(axis=0)
    return np.asarray(shared + local + spread[top:].multiply(left.sparse).sum(axis=0))


def entries(matrix: Matrix, rows: Array, columns: Array) -> Array:
    """Return the entries at some pairs of positions, in their shape, of any kind of matrix."""
    rows, columns = np.broadcast_arrays(rows, columns)
    if isinstance(matrix, np.ndarray):
        return np.asarray(matrix[rows, columns])
    down, across = rows.ravel(), columns.ravel()
    if sparse.issparse(matrix):
        return np.asarray(matrix[down, across]).reshape(rows.shape)
    shared = forms(matrix.core, matrix._columns(down), matrix._columns(across))
    return np.asarray(shared + matrix.local[down, across]).reshape(rows.shape)


def plus_squares(matrix: Matrix, root: Array) -> Matrix:
    """Return matrix + root root'."""
    if not isinstance(matrix, LowRank):
        return matrix + root @ root.T
    loadings = Mixed(np.vstack([root.T, matrix.loadings.dense]), matrix.loadings.sparse)
    return LowRank(matrix.local, loadings, block_diag(np.eye(root.shape[1]), matrix.core))
