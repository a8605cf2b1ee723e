"""Block-diagonal matrices, with the blocks of each size worked on together."""

from collections.abc import Sequence
from contextlib import suppress
from functools import cached_property
from itertools import groupby
from typing import Any

import numpy as np
from scipy import sparse

from gplsiam import kernels
from gplsiam._frozen import frozen
from gplsiam._typing import Array
from gplsiam.linalg.dense import inverse_root

_TINY_BLOCK = 5  # rows, up to which one call for each block would cost more than the work


@frozen
class Blocks:
    """Where the blocks of an n × n matrix lie: for each size, a (blocks, size) array of places."""

    n: int
    members: tuple[Array, ...]

    @classmethod
    def of(cls, matrix: Any, among: Array) -> "Blocks":
        """Return the smallest blocks that hold a sparse matrix's entries between some places."""
        from scipy.sparse.csgraph import connected_components

        labels = connected_components(matrix[among][:, among], directed=False)[1]
        sizes = np.bincount(labels)[labels]
        ordered = np.argsort(labels, kind="stable")
        members = (among[ordered[sizes[ordered] == s]].reshape(-1, s) for s in np.unique(sizes))
        return cls(matrix.shape[0], tuple(members))

    @property
    def cells(self) -> int:
        return sum(members.size * members.shape[1] for members in self.members)

    def _pairs(self, members: Array) -> tuple[Array, Array]:
        size = members.shape[1]
        return np.repeat(members, size, axis=1).ravel(), np.tile(members, size).ravel()

    def gather(self, matrix: Any) -> list[Array]:
        """Return the blocks of a CSR matrix, as (blocks, size, size) arrays."""
        return [
            matrix[self._pairs(members)].reshape(*members.shape, -1) for members in self.members
        ]

    def spread(self, stacks: Sequence[Array]) -> Any:
        """Undo `gather`."""
        if not self.members:
            return sparse.csr_array((self.n, self.n))
        values = np.concatenate([stack.ravel() for stack in stacks])
        layout = self._layout
        parts = values[layout.data], layout.indices.copy(), layout.indptr.copy()
        return sparse.csr_array(parts, layout.shape)

    @cached_property
    def _layout(self) -> Any:
        """The matrix of the place that each entry has among the blocks' own."""
        places = tuple(map(np.concatenate, zip(*map(self._pairs, self.members))))
        return sparse.csr_array((np.arange(self.cells), places), (self.n, self.n))


def inverse_roots(stack: Array) -> Array:
    """Return `inverse_root` of each matrix in a stack."""
    if stack.shape[1] == 1 and (stack > 0).all():
        return np.asarray(stack**-0.5)
    if not kernels.compiled or stack.shape[1] <= _TINY_BLOCK:
        with suppress(np.linalg.LinAlgError):
            return np.asarray(np.linalg.inv(np.linalg.cholesky(stack)))
    return np.array([inverse_root(each) for each in stack])


def block_diagonal(blocks: Sequence[Any]) -> Any:
    """Return dense or sparse blocks of any shape as one CSR matrix."""
    # SciPy's own function is slow for each block, so it gets the dense ones in runs.
    runs = [
        part
        for is_sparse, run in groupby(blocks, sparse.issparse)
        for part in (run if is_sparse else [_dense_on_diagonal(list(run))])
    ]
    return sparse.csr_array(sparse.block_diag(runs, format="csr") if runs[1:] else runs[0])


def _dense_on_diagonal(blocks: Sequence[Array]) -> Any:
    shapes = np.array([block.shape for block in blocks])
    heights, widths = shapes.T
    lengths = widths.repeat(heights)
    starts = np.append(0, lengths.cumsum())
    lefts = (widths.cumsum() - widths).repeat(heights)
    columns = np.arange(starts[-1]) + (lefts - starts[:-1]).repeat(lengths)
    values = np.concatenate([block.ravel() for block in blocks])
    matrix = sparse.csr_array((values, columns, starts), tuple(shapes.sum(axis=0)))
    matrix.eliminate_zeros()
    return matrix
