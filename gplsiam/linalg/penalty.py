"""Quadratic penalties on the free coefficients ψ.

Terms choose their coefficients so that each penalty on a curve is a diagonal matrix, which makes
every operation here cheap. Only this module relies on that.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from gplsiam._typing import TINY, Array, Matrix
from gplsiam.linalg.low_rank import LowRank
from gplsiam.linalg.mixed import as_dense

_FEW = 64  # coefficients of a penalty, for which a block of the inverse is written out
_MANY = 30  # penalties


class Forms(NamedTuple):
    """tr(SⱼA), tr(SⱼASⱼA), ψ'SⱼASⱼψ and ψ'Sⱼψ, for each penalty Sⱼ."""

    traces: Array
    squared_traces: Array
    pulls: Array
    sizes: Array


@dataclass(frozen=True)
class Penalty:
    """ψ'Sψ, for a positive semi-definite S: a diagonal matrix, plus any `dense` block."""

    diagonal: Array
    dense: Matrix = None

    @classmethod
    def ridge(cls, strengths: Array) -> "Penalty":
        """Return the penalty Σ strengthⱼ ψⱼ²."""
        return cls(strengths)

    @classmethod
    def of_matrix(cls, matrix: Matrix) -> "Penalty":
        return cls(np.zeros(matrix.shape[0]), matrix)

    def __add__(self, other: "Penalty") -> "Penalty":
        if self.dense is None or other.dense is None:
            dense = other.dense if self.dense is None else self.dense
        else:
            dense = self.dense + other.dense
        return Penalty(self.diagonal + other.diagonal, dense)

    def __call__(self, psi: Array) -> float:
        return float(self.diagonal @ psi**2 if self.dense is None else psi @ self.times(psi))

    def times(self, psi: Array) -> Array:
        """Return Sψ."""
        return self.diagonal * psi if self.dense is None else self.diagonal * psi + self.dense @ psi

    def added_to(self, matrix: Array) -> Array:
        """Return matrix + S."""
        total = matrix.copy()
        if self.dense is not None:
            total += as_dense(self.dense)
        total.reshape(-1)[:: len(total) + 1] += self.diagonal
        return total

    def on(self, coefficients: Array | slice) -> "Penalty":
        """Return the penalty of some coefficients, with the others held at zero."""
        dense = None if self.dense is None else self.dense[coefficients][:, coefficients]
        return Penalty(self.diagonal[coefficients], dense)

    def capped(self, coefficients: slice, most: float) -> "Penalty":
        """Return the penalty with no eigenvalue above `most` in one curve's block."""
        diagonal = self.diagonal.copy()
        diagonal[coefficients] = np.minimum(diagonal[coefficients], most)
        return Penalty(diagonal, self.dense)

    @property
    def rank(self) -> int:
        """That of the diagonal part."""
        return int(np.count_nonzero(self.diagonal))

    @property
    def log_determinant(self) -> float:
        """The log of the product of the diagonal part's positive eigenvalues."""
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
    ties : (penalties,) array
        Penalties with the same number share their λ.
    gamma : float
        How much more than REML to smooth.
    """

    diagonals: Array
    fixed_sp: Array
    ties: Array | None = None
    gamma: float = 1.0

    def pooled(self, values: Array) -> Array:
        """Return, for each penalty, the sum of the values over all that share its λ."""
        return values if self.ties is None else np.bincount(self.ties, values)[self.ties]

    @cached_property
    def is_fixed(self) -> Array:
        return ~np.isnan(self.fixed_sp)

    @cached_property
    def covered(self) -> Array:
        """Marks the coefficients that some penalty acts on."""
        return np.asarray(self.diagonals.any(axis=0))

    def combined(self, rho: Array) -> Penalty:
        """Return S = Σ ρⱼSⱼ."""
        return Penalty(rho @ self._rows)

    @cached_property
    def _rows(self) -> Matrix:
        """The `diagonals`, sparse if they are many, as with a penalty for each group."""
        return sparse.csr_array(self.diagonals) if len(self.diagonals) > _MANY else self.diagonals

    def sizes(self, psi: Array) -> Array:
        """Return ψ'Sⱼψ."""
        return self._rows @ psi**2

    def pulls(self, psi: Array) -> Array:
        """Return Sⱼψ."""
        return self.diagonals * psi

    def forms(self, psi: Array, matrix: Matrix) -> Forms:
        """Return what an update of λ needs, for the symmetric A = H⁻¹."""
        if isinstance(matrix, LowRank):
            return self._low_rank_forms(psi, matrix)
        pulls = self._rows * psi
        return Forms(
            self.traces(matrix),
            (self._rows * (self._rows @ (matrix * matrix))).sum(axis=1),
            (pulls * (pulls @ matrix)).sum(axis=1),
            self.sizes(psi),
        )

    def _low_rank_forms(self, psi: Array, matrix: LowRank) -> Forms:
        owners, rows, columns, left, right = self._pairs
        entries = matrix.sampled(rows, columns)
        both = left * right * entries
        terms = left * entries * (rows == columns), both * entries, both * psi[rows] * psi[columns]
        count = len(self.diagonals)
        traces, squares, pulls = (1.0 * np.bincount(owners, each, count) for each in terms)
        for j in np.flatnonzero(self._is_large):
            traces[j], squares[j] = matrix.traces(self.diagonals[j])
            pull = self.diagonals[j] * psi
            pulls[j] = pull @ (matrix @ pull)
        return Forms(traces, squares, pulls, self.sizes(psi))

    def traces(self, matrix: Matrix) -> Array:
        """Return tr(SⱼA)."""
        return self._rows @ matrix.diagonal()

    def edf(self, rho: Array, inverse: Matrix) -> Array:
        """Return the degrees of freedom that each λ leaves to what it penalizes."""
        return self.pooled(self.ranks(rho)[0] - rho * self.traces(inverse))

    @cached_property
    def _is_large(self) -> Array:
        return np.asarray(np.count_nonzero(self.diagonals, axis=1) > _FEW)

    @cached_property
    def _pairs(self) -> tuple[Array, ...]:
        """Each small penalty's pairs of coefficients: its number, their places and its entries."""
        found = [np.zeros((3, 0), np.intp)]
        for j in np.flatnonzero(~self._is_large):
            own = self.diagonals[j].nonzero()[0]
            rows = own.repeat(len(own))
            found.append(np.array([np.full(len(rows), j), rows, np.resize(own, len(rows))]))
        owners, rows, columns = np.hstack(found)
        return owners, rows, columns, self.diagonals[owners, rows], self.diagonals[owners, columns]

    def ranks(self, rho: Array) -> tuple[Array, Array]:
        """Return tr(S⁺ρⱼSⱼ) and its derivative in log ρⱼ: the rank and 0, unless they overlap."""
        if self._own_ranks is not None:
            return self._own_ranks, np.zeros(len(rho))
        shares = self._rows * rho[:, None] * (1 / (rho @ self._rows + TINY))
        ranks = shares.sum(axis=1)
        return ranks, ranks - (shares * shares).sum(axis=1)

    @cached_property
    def _own_ranks(self) -> Array | None:
        """The ranks, if no two penalties overlap."""
        ranks = np.count_nonzero(self.diagonals, axis=1)
        return ranks.astype(float) if ranks.sum() == self.covered.sum() else None

    def balancing(self, information: Array) -> Array:
        """Return the ρ at which each penalty weighs as much as the data on its coefficients."""
        weight = self.pooled((self._rows > 0) @ information.diagonal())
        size = self.pooled(self.diagonals.sum(axis=1))
        return np.maximum(weight, TINY**0.5) / np.maximum(size, TINY**0.5)

    def least_eigenvalues(self) -> Array:
        """Return the smallest positive eigenvalue, or 1 if that is less."""
        return np.asarray(self.diagonals.min(axis=1, initial=1.0, where=self.diagonals > 0))
