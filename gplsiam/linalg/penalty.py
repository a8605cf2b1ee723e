"""One quadratic penalty on the free coefficients ψ: a diagonal, plus any semi-definite blocks."""

from typing import NamedTuple

import numpy as np

from gplsiam._frozen import frozen
from gplsiam._typing import Array
from gplsiam.linalg.mixed import positions


class Block(NamedTuple):
    """The penalty |`root` ψ[`places`]|². A root keeps the digits that its square would lose."""

    places: Array
    root: Array


@frozen
class Penalty:
    """ψ'Sψ."""

    diagonal: Array
    blocks: tuple[Block, ...] = ()

    @classmethod
    def ridge(cls, strengths: Array) -> "Penalty":
        """Return the penalty Σ strengthⱼ ψⱼ²."""
        return cls(strengths)

    @classmethod
    def of_roots(cls, size: int, roots: list[tuple[slice, Array]]) -> "Penalty":
        """Return Σ |root ψ[places]|², for some places among `size` coefficients."""
        return cls(np.zeros(size), tuple(Block(positions(at, size), root) for at, root in roots))

    def __add__(self, other: "Penalty") -> "Penalty":
        return Penalty(self.diagonal + other.diagonal, self.blocks + other.blocks)

    def __call__(self, psi: Array) -> float:
        of_blocks = sum(np.sum((root @ psi[places]) ** 2) for places, root in self.blocks)
        return float(self.diagonal @ psi**2 + of_blocks)

    def times(self, psi: Array) -> Array:
        """Return Sψ."""
        product = self.diagonal * psi
        for places, root in self.blocks:
            product[places] += root @ psi[places] @ root
        return product

    def added_to(self, matrix: Array) -> Array:
        """Return matrix + S."""
        total = matrix.copy()
        for places, root in self.blocks:
            total[places[:, None], places] += root.T @ root
        total.reshape(-1)[:: len(total) + 1] += self.diagonal
        return total

    def on(self, coefficients: Array | slice) -> "Penalty":
        """Return the penalty of some coefficients, with the others held at zero."""
        diagonal = self.diagonal[coefficients]
        if not self.blocks:
            return Penalty(diagonal)
        moved = np.full(len(self.diagonal), -1)
        moved[coefficients] = np.arange(len(diagonal))
        parts = ((moved[places], root) for places, root in self.blocks)
        kept = (Block(at[at >= 0], root[:, at >= 0]) for at, root in parts if at.max() >= 0)
        return Penalty(diagonal, tuple(kept))

    def capped(self, coefficients: slice, most: float) -> "Penalty":
        """Return the penalty with no eigenvalue above `most` in the parts on some coefficients."""
        diagonal = self.diagonal.copy()
        diagonal[coefficients] = np.minimum(diagonal[coefficients], most)
        blocks = list(self.blocks)
        for j, (places, root) in enumerate(blocks):
            if coefficients.start <= places[0] < coefficients.stop:
                _, singular, axes = np.linalg.svd(root, full_matrices=False)
                blocks[j] = Block(places, np.minimum(singular, most**0.5)[:, None] * axes)
        return Penalty(diagonal, tuple(blocks))

    @property
    def weights(self) -> Array:
        """The diagonal of S."""
        weights = self.diagonal.copy()
        for places, root in self.blocks:
            weights[places] += (root * root).sum(axis=0)
        return weights

    @property
    def root(self) -> Array:
        """A D of full row rank with D'D = S, or just the diagonal of one, which may hold zeros."""
        if not self.blocks:
            return np.sqrt(self.diagonal)
        stacked = [np.diag(np.sqrt(self.diagonal))]
        for places, root in self.blocks:
            stacked.append(np.zeros((len(root), len(self.diagonal))))
            stacked[-1][:, places] = root
        covered = np.flatnonzero(self.weights)
        root = np.zeros((len(covered), len(self.diagonal)))
        root[:, covered] = np.linalg.qr(np.vstack(stacked)[:, covered], mode="r")
        return root

    def log_overlap(self, others: "Penalty", strengths: Array) -> Array:
        """Return log |t S + others| - log |t S| where S acts, for each strength t.

        Blocks are scaled only together with all that overlap them, which leaves them no others.
        """
        acts = (self.diagonal > 0) & (others.diagonal > 0)
        if not acts.any():
            return np.zeros(len(strengths))
        ratios = others.diagonal[acts] / self.diagonal[acts]
        return np.asarray(np.log1p(ratios / strengths[:, None]).sum(axis=1))
