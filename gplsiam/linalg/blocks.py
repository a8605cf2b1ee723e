"""Block-diagonal matrices, with the blocks of each size worked on together."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from gplsiam._typing import Array
from gplsiam.linalg.dense import inverse_root


@dataclass(frozen=True)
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
        return sum(own.size * own.shape[1] for own in self.members)

    def _pairs(self, own: Array) -> tuple[Array, Array]:
        size = own.shape[1]
        return np.repeat(own, size, axis=1).ravel(), np.tile(own, size).ravel()

    def gather(self, matrix: Any) -> list[Array]:
        """Return the blocks of a CSR matrix, as (blocks, size, size) arrays."""
        return [matrix[self._pairs(own)].reshape(*own.shape, -1) for own in self.members]

    def spread(self, stacks: Sequence[Array]) -> Any:
        """Undo `gather`."""
        if not self.members:
            return sparse.csr_array((self.n, self.n))
        places = tuple(map(np.concatenate, zip(*map(self._pairs, self.members))))
        values = np.concatenate([stack.ravel() for stack in stacks])
        return sparse.csr_array((values, places), (self.n, self.n))


def inverse_roots(stack: Array) -> Array:
    """Return `inverse_root` of each matrix in a stack."""
    if stack.shape[1] == 1 and (stack > 0).all():
        return np.asarray(stack**-0.5)
    try:
        return np.asarray(np.linalg.inv(np.linalg.cholesky(stack)))
    except np.linalg.LinAlgError:
        return np.array([inverse_root(each) for each in stack])


def block_diagonal(blocks: Sequence[Any]) -> Any:
    """Return dense or sparse blocks of any shape as one CSR matrix."""
    corners = np.cumsum([(0, 0), *(block.shape for block in blocks)], axis=0)
    parts = []
    for block, (top, left) in zip(blocks, corners):
        rows, columns = block.nonzero()
        parts.append(
            (block[rows, columns] if len(rows) else np.zeros(0), rows + top, columns + left)
        )
    values, rows, columns = map(np.concatenate, zip(*parts))
    return sparse.csr_array((values, (rows, columns)), tuple(corners[-1]))
