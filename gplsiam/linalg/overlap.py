"""Penalties that share their coefficients, and that no choice of those makes all diagonal.

Their strengths ζ may differ by eighteen powers of ten, so log |Σ ζⱼSⱼ| and its derivatives come
from a QR factor of the stacked roots, and not from the sum (Wood 2011, section 3.1).
"""

from typing import Self

import numpy as np

from gplsiam._frozen import frozen
from gplsiam._typing import Array
from gplsiam.linalg.dense import covariance_root
from gplsiam.linalg.penalty import Block


@frozen
class Overlap:
    """The penalties with some `numbers`, whose sum is positive on the coefficients at `places`.

    `roots` stacks their roots, and `members` marks the rows of each.
    """

    numbers: slice
    places: Array
    roots: Array
    members: Array

    @classmethod
    def of(cls, numbers: slice, first: int, matrices: Array) -> Self:
        """Take the matrices of some coefficients, from the `first` on."""
        used = np.flatnonzero(matrices.sum(axis=0).diagonal())
        roots = [covariance_root(matrix[used[:, None], used]).T for matrix in matrices]
        members = np.eye(len(roots)).repeat([len(root) for root in roots], axis=1)
        return cls(numbers, first + used, np.vstack(roots), members)

    def combined(self, strengths: Array) -> Block:
        """Return Σ ζⱼSⱼ, given the ζ of all of a model's penalties."""
        return Block(
            self.places, np.sqrt(strengths[self.numbers] @ self.members)[:, None] * self.roots
        )

    def log_determinant(self, strengths: Array) -> float:
        triangle = np.asarray(np.linalg.qr(self.combined(strengths).root, mode="r"))
        return float(2 * np.log(np.abs(triangle.diagonal())).sum())

    def ranks(self, strengths: Array) -> tuple[Array, Array]:
        """Return tr(S⁻¹ζⱼSⱼ), and its derivative in log ζⱼ."""
        axes = np.linalg.qr(self.combined(strengths).root)[0]
        ranks, squares = self._traces(axes @ axes.T)
        return ranks, ranks - squares

    def forms(self, psi: Array, inverse: Array) -> Array:
        """Return the `Forms` of these penalties, as rows, given H⁻¹ at the `places`."""
        between = self.roots @ inverse @ self.roots.T
        parts = self.members * (self.roots @ psi[self.places])
        pulls = (parts @ between * parts).sum(axis=1)
        return np.array([*self._traces(between), pulls, (parts * parts).sum(axis=1)])

    def _traces(self, matrix: Array) -> tuple[Array, Array]:
        squares = (self.members @ (matrix * matrix) * self.members).sum(axis=1)
        return self.members @ matrix.diagonal(), squares
