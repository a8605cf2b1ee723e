"""The normal equations of many levels or groups, which are eliminated block by block.

With D the blocks of H and B their coupling to the kept coefficients, H⁻¹ = D⁻¹ + U'K⁻¹U, where
U = [I, -BD⁻¹] and K is the Schur complement. Only K is dense.
"""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from gplsiam._frozen import frozen
from gplsiam._typing import Array, Matrix
from gplsiam.linalg.blocks import inverse_roots
from gplsiam.linalg.bordered import Bordered, Split
from gplsiam.linalg.low_rank import LowRank
from gplsiam.linalg.mixed import Mixed, as_dense, cross, forms
from gplsiam.linalg.penalties import Forms, Penalties
from gplsiam.linalg.penalty import Penalty
from gplsiam.linalg.system import System


@frozen
class BlockSystem:
    """It has the methods of a `System`. Constraints and penalty blocks act on kept coefficients.

    Attributes
    ----------
    roots : list of arrays
        For each block of D, a triangular R with R'R its inverse; `local` is all of D⁻¹.
    ridge : array
        The penalty on the eliminated coefficients, and zero on the others.
    schur : array
        K, less the penalty on the kept coefficients. `inner` is the system of K.
    """

    split: Split
    roots: list[Array]
    local: Any
    ridge: Array
    loadings: Mixed
    schur: Array
    inner: System

    @classmethod
    def factor(cls, information: Bordered, penalty: Penalty, within: Any = None) -> "BlockSystem":
        split = information.split
        roots = [
            inverse_roots(stack + penalty.diagonal[members][:, None] * np.eye(members.shape[1]))
            for stack, members in zip(split.stacks, split.blocks.members)
        ]
        local = split.blocks.spread([root.mT @ root for root in roots])
        taken = split.rows @ local
        schur = split.corner - cross(taken, split.rows)
        shared = split.kept[: len(taken.dense)]
        dense = -taken.dense
        dense[np.arange(len(shared)), shared] = 1
        ridge = penalty.diagonal.copy()
        ridge[split.kept] = 0
        if within is not None:
            within = sparse.csr_array(within)[split.kept]
            within = within[:, np.unique(within.indices)].toarray()
        inner = System.factor(schur, penalty.on(split.kept), within)
        return cls(
            split, roots, local, ridge, Mixed(dense, split.picks - taken.sparse), schur, inner
        )

    @cached_property
    def inverse(self) -> LowRank:
        return LowRank(self.local, self.loadings, self.inner.inverse)

    @property
    def log_determinant(self) -> float:
        of_blocks = sum(np.log(root.diagonal(axis1=1, axis2=2)).sum() for root in self.roots)
        return float(self.inner.log_determinant - 2 * of_blocks)

    def solve(self, right: Array) -> Array:
        shared = self.inner.solve(self.loadings @ right)
        return np.asarray(self.local @ right + (shared.T @ self.loadings).T)

    def inverse_form(self, rows: Array) -> Array:
        return rows @ self.solve(rows.T)

    def halves(self, rows: Array) -> Array:
        return self.inner.halves(rows[:, self.split.kept])

    def holding(self, rows: Array) -> "BlockSystem":
        return replace(self, inner=self.inner.holding(rows[:, self.split.kept]))

    def less(self, matrix: Any, least_share: float) -> "BlockSystem":
        """Take a block-diagonal matrix from K and from D; their coupling stays as it is."""
        kept = self.split.kept
        roots = []
        for root, stack in zip(self.roots, self.split.blocks.gather(matrix)):
            if stack.any():
                values, vectors = np.linalg.eigh(root @ stack @ root.mT)
                shares = np.maximum(np.abs(1 - values), least_share)
                root = (vectors / np.sqrt(shares)[:, None]).mT @ root
            roots.append(root)
        local = self.split.blocks.spread([root.mT @ root for root in roots])
        inner = self.inner.less(as_dense(matrix[kept][:, kept]), least_share)
        return replace(self, roots=roots, local=local, inner=inner)

    @cached_property
    def _shrinkage(self) -> Array:
        """G = UPU', with P the `ridge`."""
        return cross(self.loadings * self.ridge, self.loadings)

    def trace(self, information: Matrix) -> float:
        # On the eliminated coefficients, F = I - H⁻¹P.
        count = len(self.ridge) - len(self.split.kept)
        of_blocks = count - self.ridge @ self.local.diagonal()
        return float(of_blocks + np.vdot(self.inner.inverse, self.schur - self._shrinkage))

    def forms(self, penalties: Penalties, psi: Array) -> Forms:
        return penalties.forms(psi, self.inverse)

    def influence(self, information: Matrix) -> tuple[Array, Array]:
        # With Σ = K⁻¹ and E = F - I on the kept coefficients, F = [I + E, -ΣUP; U'E, I - H⁻¹P].
        core = self.inner.inverse
        kept = core @ self.schur
        excess = kept - np.eye(len(kept))
        spread = core @ self._shrinkage
        first = 1 - self.ridge * self.inverse.diagonal()
        twice = (self.local * self.local) @ self.ridge
        twice += 2 * forms(core, self.loadings * self.ridge @ self.local, self.loadings)
        twice += forms((spread - excess) @ core, self.loadings, self.loadings)
        second = 2 * first - 1 + self.ridge * twice
        first[self.split.kept] = kept.diagonal()
        second[self.split.kept] = (kept * kept.T - spread * excess.T).sum(axis=1)
        return first, second


AnySystem = System | BlockSystem


def factor(information: Matrix, penalty: Penalty, within: Any = None) -> AnySystem:
    """Factor information + penalty in the way that suits how the information is stored."""
    kind = BlockSystem if isinstance(information, Bordered) else System
    return kind.factor(information, penalty, within)
