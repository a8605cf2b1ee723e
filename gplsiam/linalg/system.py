"""The penalized normal equations, dense. `elimination.py` has those of many levels."""

from functools import cached_property

import numpy as np
from scipy.linalg import lapack

from gplsiam._frozen import frozen
from gplsiam._typing import Array, Matrix
from gplsiam.linalg.dense import eigh, inverse_root
from gplsiam.linalg.penalties import Forms, Penalties
from gplsiam.linalg.penalty import Penalty

_LARGE = 500  # coefficients, from which a product of triangles repays its copying
_HELD = 1e-7  # the share of a row's length that must be new


@frozen
class System:
    """H = M'WM + S, held as a dense B with B'B = H⁻¹."""

    root: Array
    is_triangular: bool = False
    ridge: Array | None = None  # the diagonal of S, if H is large and S no more than that
    core: Array | None = None  # the triangular B of the steps allowed, if not all are

    @classmethod
    def factor(cls, information: Array, penalty: Penalty, within: Matrix = None) -> "System":
        """Factor information + penalty, for solutions in the span of the columns `within`."""
        matrix = penalty.added_to(information)
        if within is None:
            is_plain = not penalty.blocks and len(matrix) >= _LARGE
            return cls(inverse_root(matrix), True, penalty.diagonal if is_plain else None)
        core = inverse_root(within.T @ matrix @ within)
        return cls(core @ within.T, core=core)

    @classmethod
    def inverted(cls, root: Array, inverse: Array) -> "System":
        """Return the system of a triangular B whose B'B is at hand."""
        system = cls(root, True)
        vars(system)["inverse"] = inverse
        return system

    @cached_property
    def inverse(self) -> Array:
        if not self.is_triangular or len(self.root) < _LARGE:
            return self.root.T @ self.root
        lower = lapack.dlauum(self.root, lower=True)[0]
        whole = np.add(lower.T, lower, order="C")
        np.fill_diagonal(whole, lower.diagonal())
        return np.asarray(whole)

    @property
    def log_determinant(self) -> float:
        """log |H|, for a system straight from `factor`."""
        return float(-2 * np.log((self.root if self.core is None else self.core).diagonal()).sum())

    def solve(self, right: Array) -> Array:
        """Return H⁻¹ right."""
        return self.root.T @ (self.root @ right)

    def trace(self, information: Array) -> float:
        """Return the trace of F = H⁻¹ information, for the information that was factored."""
        return float(np.vdot(self.inverse, information))

    def forms(self, penalties: Penalties, psi: Array) -> Forms:
        """Return what an update of λ needs."""
        return penalties.forms(psi, self.inverse)

    def influence(self, information: Array) -> tuple[Array, Array]:
        """Return the diagonals of F and of FF."""
        if self.ridge is None:
            matrix = self.inverse @ information
        else:
            matrix = self.inverse * -self.ridge  # F = I - H⁻¹S
            np.fill_diagonal(matrix, 1 + matrix.diagonal())
        return matrix.diagonal().copy(), np.einsum("ij,ji->i", matrix, matrix)

    def halves(self, rows: Array) -> Array:
        """Return some A with A'A = rows H⁻¹ rows'."""
        return self.root @ rows.T

    def inverse_form(self, rows: Array) -> Array:
        """Return rows H⁻¹ rows'."""
        halves = self.halves(rows)
        return halves.T @ halves

    def holding(self, rows: Array) -> "System":
        """Return the system whose solutions Δ all have rows Δ = 0."""
        halves = self.halves(rows)
        lengths = np.linalg.norm(halves, axis=0)
        # A row that an earlier call holds already has no length but for rounding.
        moves = lengths > _HELD * np.linalg.norm(np.abs(self.root) @ np.abs(rows.T), axis=0)
        moves &= lengths > _HELD**2 * np.abs(self.root).max(initial=0) * np.abs(rows).max(
            1, initial=0
        )
        if not moves.any():
            return self
        vectors, singular, _ = np.linalg.svd(halves[:, moves] / lengths[moves], full_matrices=False)
        vectors = vectors[:, singular > _HELD]
        return System(self.root - vectors @ (vectors.T @ self.root))

    def less(self, matrix: Array, least_share: float) -> "System":
        """Return the system of H - matrix, made at least `least_share` H along every axis."""
        # With B matrix B' = UΛU', H - matrix = B⁻¹U (I - Λ) U'B⁻ᵀ.
        values, vectors = eigh(self.root @ matrix @ self.root.T)
        shares = np.maximum(np.abs(1 - values), least_share)
        return System((vectors / np.sqrt(shares)).T @ self.root)
