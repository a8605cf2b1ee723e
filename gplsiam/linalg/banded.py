"""Symmetric equations that are banded but for a dense border."""

from dataclasses import field
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy import linalg, sparse

from gplsiam._frozen import frozen
from gplsiam._typing import Array
from gplsiam.linalg.penalties import Forms, Penalties
from gplsiam.linalg.penalty import Penalty

_STEP = 0.02  # in log ζ, for the derivatives of log |H|


def narrow_order(pattern: Any) -> tuple[Array, int]:
    """Return an order that keeps a sparse matrix's entries near the diagonal, and how near."""
    from scipy.sparse.csgraph import reverse_cuthill_mckee

    rows, columns = pattern.nonzero()
    orders = [np.arange(pattern.shape[0]), reverse_cuthill_mckee(pattern.tocsr(), True)]
    places = map(np.argsort, orders)
    widths = [int(np.abs(place[rows] - place[columns]).max(initial=0)) for place in places]
    return orders[int(np.argmin(widths))], min(widths)


def band_of(matrix: Any, order: Array, width: int) -> Array:
    """Return the reordered matrix as LAPACK holds a band: row d has the d-th lower diagonal."""
    lower = sparse.tril(matrix.tocsr()[order][:, order]).tocoo()
    lower.eliminate_zeros()
    band = np.zeros((width + 1, len(order)), order="F")
    band[lower.row - lower.col, lower.col] = lower.data
    return band


@frozen
class BandedFactor:
    """The part of [A, B; B', K] that needs no K: the Cholesky band of A, A⁻¹B and B'A⁻¹B."""

    band: Array
    carried: Array
    taken: Array

    @classmethod
    def of(cls, band: Array, border: Array) -> Self:
        factor = linalg.cholesky_banded(band, lower=True, check_finite=False)
        carried = linalg.cho_solve_banded((factor, True), border, check_finite=False)
        return cls(factor, carried, border.T @ carried)

    def log_determinant(self, corner: Array) -> float:
        """Return log |A| + log |K - B'A⁻¹B|, of the absolute values."""
        return float(2 * np.log(self.band[0]).sum() + np.linalg.slogdet(corner - self.taken)[1])

    def solve(self, corner: Array, first: Array, last: Array) -> tuple[Array, Array]:
        """Return the two parts of the solution, for those of the right-hand sides."""
        rest = np.linalg.solve(corner - self.taken, last - self.carried.T @ first)
        alone = linalg.cho_solve_banded((self.band, True), first, check_finite=False)
        return alone - self.carried @ rest, rest


@frozen
class BandedEquations:
    """H, with one term in its raw parameters θ and all others in a border.

    Attributes
    ----------
    numbers, block, others
        The term's penalties, its free coefficients, and those of the other terms.
    dual : (free, raw) array
        The map from its θ, in the order of the bands, to its ψ.
    bands : list of arrays
        Its information, and then each of its penalties.
    border, corner : arrays
        The information between it and the others, and among those. A last column may centre it.
    """

    penalties: Penalties
    numbers: slice
    block: slice
    others: Array
    dual: Array
    bands: list[Array]
    border: Array
    corner: Array
    factors: dict[bytes, BandedFactor] = field(default_factory=dict)

    def parts(self, strengths: Array, ridge: Penalty) -> tuple[BandedFactor, Array]:
        """Return the factor, and the corner with its penalty."""
        of_term = strengths[self.numbers]
        if of_term.tobytes() not in self.factors:
            band = self.bands[0] + sum(each * band for each, band in zip(of_term, self.bands[1:]))
            self.factors[of_term.tobytes()] = BandedFactor.of(band, self.border)
        corner = (self.penalties.combined(strengths) + ridge).on(self.others).added_to(self.corner)
        return self.factors[of_term.tobytes()], np.pad(
            corner, (0, self.border.shape[1] - len(corner))
        )

    def system(self, strengths: Array, ridge: Penalty) -> "BandedSystem":
        self.factors.clear()
        return BandedSystem(self, strengths, ridge)


@frozen
class BandedSystem:
    """What an update of λ needs of a `System`, with traces from differences of log |H|."""

    equations: BandedEquations
    strengths: Array
    ridge: Penalty

    def solve(self, right: Array) -> Array:
        equations, others = self.equations, self.equations.others
        factor, corner = equations.parts(self.strengths, self.ridge)
        last = np.zeros((len(corner), *right.shape[1:]))
        last[: len(others)] = right[others]
        theta, rest = factor.solve(corner, equations.dual.T @ right[equations.block], last)
        solution = np.empty_like(right)
        solution[equations.block] = equations.dual @ theta
        solution[others] = rest[: len(others)]
        return solution

    def _log_determinant(self, move: Array | float) -> float:
        factor, corner = self.equations.parts(self.strengths * np.exp(move), self.ridge)
        return factor.log_determinant(corner)

    @cached_property
    def log_determinant(self) -> float:
        """log |H|, but for a constant."""
        return self._log_determinant(0.0)

    @cached_property
    def _derivatives(self) -> tuple[Array, Array]:
        """In log ζⱼ, log |H| has the slope ζⱼ tr(H⁻¹Sⱼ), and the bend that less ζⱼ² tr(H⁻¹Sⱼ)²."""
        moves = _STEP * np.eye(len(self.strengths))
        up, down = (
            np.array(list(map(self._log_determinant, signed_moves)))
            for signed_moves in (moves, -moves)
        )
        return (up - down) / (2 * _STEP), (up - 2 * self.log_determinant + down) / _STEP**2

    def trace(self, information: Array) -> float:
        return float(len(information) - self._derivatives[0].sum())

    def forms(self, penalties: Penalties, psi: Array) -> Forms:
        slopes, bends = self._derivatives
        pulls = penalties.pulls(psi).T
        given_back = (pulls * self.solve(pulls)).sum(axis=0)
        return Forms(
            slopes / self.strengths, (slopes - bends) / self.strengths**2, given_back, psi @ pulls
        )
