"""Quadratic penalties on the free coefficients ψ.

Terms choose their coefficients so that each penalty is a diagonal matrix, which makes every
operation here cheap. Only this module relies on that.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gplsiam._typing import TINY, Array


@dataclass(frozen=True)
class Penalty:
    """ψ'Sψ, for a positive semi-definite S."""

    diagonal: Array

    @classmethod
    def ridge(cls, strengths: Array) -> "Penalty":
        """Return the penalty Σ strengthⱼ ψⱼ²."""
        return cls(strengths)

    def __add__(self, other: "Penalty") -> "Penalty":
        return Penalty(self.diagonal + other.diagonal)

    def __call__(self, psi: Array) -> float:
        return float(self.diagonal @ psi**2)

    def times(self, psi: Array) -> Array:
        """Return Sψ."""
        return self.diagonal * psi

    def added_to(self, matrix: Array) -> Array:
        """Return matrix + S."""
        total = matrix.copy()
        total.reshape(-1)[:: len(total) + 1] += self.diagonal
        return total

    def on(self, coefficients: Array | slice) -> "Penalty":
        """Return the penalty of some coefficients, with the others held at zero."""
        return Penalty(self.diagonal[coefficients])

    def capped(self, coefficients: slice, most: float) -> "Penalty":
        """Return the penalty with no eigenvalue above `most` in one term's block."""
        diagonal = self.diagonal.copy()
        diagonal[coefficients] = np.minimum(diagonal[coefficients], most)
        return Penalty(diagonal)

    @property
    def rank(self) -> int:
        return int(np.count_nonzero(self.diagonal))

    @property
    def log_determinant(self) -> float:
        """The log of the product of the positive eigenvalues."""
        return float(np.log(self.diagonal[self.diagonal > 0]).sum())


@dataclass(frozen=True)
class Penalties:
    """The penalties S₁, S₂, ... of a model, each with a smoothing parameter of its own.

    Methods return one value, or one row, for each penalty.

    Attributes
    ----------
    diagonals : (penalties, free) array
    fixed_sp : (penalties,) array
        λ where the user fixed it, else NaN.
    """

    diagonals: Array
    fixed_sp: Array

    @cached_property
    def is_fixed(self) -> Array:
        return ~np.isnan(self.fixed_sp)

    @cached_property
    def covered(self) -> Array:
        """Marks the coefficients that some penalty acts on."""
        return np.asarray(self.diagonals.any(axis=0))

    def combined(self, rho: Array) -> Penalty:
        """Return S = Σ ρⱼSⱼ."""
        return Penalty(rho @ self.diagonals)

    def times(self, psi: Array) -> Array:
        """Return Sⱼψ."""
        return self.diagonals * psi

    def traces(self, matrix: Array) -> Array:
        """Return tr(SⱼA)."""
        return self.diagonals @ matrix.diagonal()

    def squared_traces(self, matrix: Array) -> Array:
        """Return tr(SⱼASⱼA), for a symmetric A."""
        return np.asarray((self.diagonals @ (matrix * matrix) * self.diagonals).sum(axis=1))

    def ranks(self, rho: Array) -> tuple[Array, Array]:
        """Return tr(S⁺ρⱼSⱼ) and its derivative in log ρⱼ: the rank and 0, unless they overlap."""
        shares = rho[:, None] * self.diagonals / (rho @ self.diagonals + TINY)
        return shares.sum(axis=1), (shares * (1 - shares)).sum(axis=1)

    def balancing(self, information: Array) -> Array:
        """Return the ρ at which each penalty weighs as much as the data on its coefficients."""
        weight = (self.diagonals > 0) @ information.diagonal()
        return np.maximum(weight, TINY**0.5) / np.maximum(self.diagonals.sum(axis=1), TINY**0.5)

    def least_eigenvalues(self) -> Array:
        """Return the smallest positive eigenvalue, or 1 if that is less."""
        return np.asarray(
            np.where(self.diagonals > 0, self.diagonals, 1.0).min(axis=1, initial=1.0)
        )
