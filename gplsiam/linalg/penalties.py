"""The penalties S₁, S₂, ... of a model, each with a smoothing parameter of its own.

A term hands over a *stack* of its penalties. If its coefficients make them all diagonal, which is
cheaper, that holds the diagonals, of shape (penalties, free). Else it holds the matrices, of
shape (penalties, free, free); what their sum leaves free must then be single coefficients.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from scipy import sparse

from gplsiam._frozen import frozen
from gplsiam._typing import TINY, Array, Matrix
from gplsiam.linalg.low_rank import LowRank
from gplsiam.linalg.overlap import Overlap
from gplsiam.linalg.penalty import Penalty

_FEW = 64  # coefficients of a penalty, for which a block of the inverse is written out
_MANY = 30  # penalties
_LINE_SHARE = 0.1  # of the penalty on the gentlest bend, as in mgcv's shrinkage bases
_STRENGTH_RANGE = (
    1e9  # so far from the balance, a curve is unpenalized or a polynomial to all purposes
)


def is_diagonal(stack: Array) -> bool:
    """Tell penalties that tie no two coefficients together."""
    return stack.ndim == 2


def _diagonals(stack: Array) -> Array:
    return stack if is_diagonal(stack) else stack.diagonal(axis1=1, axis2=2)


def roughness(stack: Array) -> Array:
    """Return what the sum of some penalties charges each coefficient alone."""
    return np.asarray(_diagonals(stack).sum(axis=0))


def restricted(stack: Array, kept: Array | slice) -> Array:
    """Return the penalties of some coefficients, with the others held at zero."""
    return stack[:, kept] if is_diagonal(stack) else stack[:, kept][:, :, kept]


def with_line_penalized(stack: Array) -> Array:
    """Return the penalties with a light one, in each, on what they leave free."""
    sizes = roughness(stack)
    floor = _LINE_SHARE * sizes[sizes > 0].min() * (sizes == 0)
    return np.asarray(stack + (floor if is_diagonal(stack) else np.diag(floor)))


def softened(stack: Array, power: float) -> Array:
    """Return diagonal penalties to a power: a half makes second differences act as first ones."""
    return np.asarray(stack**power * (stack > 0)) if is_diagonal(stack) else stack


def on_the_rest(stack: Array) -> Array:
    """Return the stack of one penalty, on what the others leave free."""
    return 1.0 * (roughness(stack) == 0)[None]


class Forms(NamedTuple):
    """tr(SⱼA), tr(SⱼASⱼA), ψ'SⱼASⱼψ and ψ'Sⱼψ, for each penalty Sⱼ."""

    traces: Array
    squared_traces: Array
    pulls: Array
    sizes: Array


@frozen
class Penalties:
    """Methods return one value, or one row, for each penalty.

    Attributes
    ----------
    diagonals : (penalties, free) array
    overlaps : tuple
        The penalties that have more than their diagonal.
    fixed_sp : (penalties,) array
        λ where the user fixed it, else NaN.
    ties : (penalties,) array
        Penalties with the same number share their λ.
    gamma : float
        How much more than REML to smooth.
    """

    diagonals: Array
    overlaps: tuple[Overlap, ...]
    fixed_sp: Array
    ties: Array | None = None
    gamma: float = 1.0

    @classmethod
    def of(
        cls,
        size: int,
        stacks: Sequence[tuple[slice, Array]],
        fixed_sp: Array,
        ties: Array | None = None,
        gamma: float = 1.0,
    ) -> Self:
        """Join the stacks on some parts of `size` coefficients."""
        diagonals = np.zeros((len(fixed_sp), size))
        overlaps = []
        numbers = slice(0, 0)
        for places, stack in stacks:
            numbers = slice(numbers.stop, numbers.stop + len(stack))
            diagonals[numbers, places] = _diagonals(stack)
            if not is_diagonal(stack) and stack.size:
                overlaps.append(Overlap.of(numbers, places.start, stack))
        return cls(diagonals, tuple(overlaps), fixed_sp, ties, gamma)

    def pooled(self, values: Array) -> Array:
        """Return, for each penalty, the sum of the values over all that share its λ."""
        return values if self.ties is None else np.bincount(self.ties, values)[self.ties]

    def paths(self, among: Array) -> list[Array]:
        """Mark each set of some penalties that is scaled as one: those that tie or overlap."""
        labels = np.arange(len(among)) if self.ties is None else self.ties.copy()
        for each in self.overlaps:
            labels[np.isin(labels, labels[each.numbers])] = labels[each.numbers.start]
        return [labels == label for label in dict.fromkeys(labels[among].tolist())]

    @cached_property
    def is_fixed(self) -> Array:
        return ~np.isnan(self.fixed_sp)

    @cached_property
    def covered(self) -> Array:
        """Marks the coefficients that some penalty acts on."""
        return np.asarray(self.diagonals.any(axis=0))

    @property
    def plain(self) -> Array | None:
        """The diagonals, if they are all there is and no λ is shared, as the kernel needs."""
        return None if self.overlaps or self.ties is not None else self.diagonals

    @cached_property
    def _rows(self) -> Matrix:
        """The diagonal penalties, sparse if they are many, as with one for each group."""
        rows = self.diagonals.copy() if self.overlaps else self.diagonals
        for each in self.overlaps:
            rows[each.numbers] = 0
        return sparse.csr_array(rows) if len(rows) > _MANY else rows

    def combined(self, strengths: Array) -> Penalty:
        """Return S = Σ ζⱼSⱼ, for the strengths ζ = λ × scale."""
        blocks = (
            each.combined(strengths) for each in self.overlaps if strengths[each.numbers].any()
        )
        return Penalty(strengths @ self._rows, tuple(blocks))

    def log_determinant(self, strengths: Array) -> float:
        """Return the log of the product of the positive eigenvalues of S."""
        diagonal = strengths @ self._rows
        of_blocks = sum(each.log_determinant(strengths) for each in self.overlaps)
        return float(np.log(diagonal[diagonal > 0]).sum() + of_blocks)

    def pulls(self, psi: Array) -> Array:
        """Return Sⱼψ."""
        return np.array([self.combined(one).times(psi) for one in np.eye(len(self.fixed_sp))])

    def forms(self, psi: Array, matrix: Matrix) -> Forms:
        """Return what an update of λ needs, for the symmetric A = H⁻¹."""
        dense = self._low_rank_forms if isinstance(matrix, LowRank) else self._dense_forms
        forms = np.array([*dense(psi, matrix), self._rows @ psi**2])
        for each in self.overlaps:
            forms[:, each.numbers] = each.forms(psi, matrix[each.places[:, None], each.places])
        return Forms(*forms)

    def _dense_forms(self, psi: Array, matrix: Array) -> tuple[Array, Array, Array]:
        pulls = self._rows * psi
        return (
            self._rows @ matrix.diagonal(),
            (self._rows * (self._rows @ (matrix * matrix))).sum(axis=1),
            (pulls * (pulls @ matrix)).sum(axis=1),
        )

    def _low_rank_forms(self, psi: Array, matrix: LowRank) -> tuple[Array, Array, Array]:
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
        return traces, squares, pulls

    def edf(self, strengths: Array, inverse: Matrix) -> Array:
        """Return the degrees of freedom that each λ leaves to what it penalizes."""
        traces = self._rows @ inverse.diagonal()
        if self.overlaps:
            traces = self.forms(np.zeros(len(inverse)), inverse).traces
        return self.pooled(self.ranks(strengths)[0] - strengths * traces)

    @cached_property
    def _is_large(self) -> Array:
        return np.asarray(np.count_nonzero(self.diagonals, axis=1) > _FEW)

    @cached_property
    def _pairs(self) -> tuple[Array, ...]:
        """Each small penalty's pairs of coefficients: its number, their places and its entries."""
        found = [np.zeros((3, 0), np.intp)]
        for j in np.flatnonzero(~self._is_large):
            places = self.diagonals[j].nonzero()[0]
            rows = places.repeat(len(places))
            found.append(np.array([np.full(len(rows), j), rows, np.resize(places, len(rows))]))
        owners, rows, columns = np.hstack(found)
        return owners, rows, columns, self.diagonals[owners, rows], self.diagonals[owners, columns]

    def ranks(self, strengths: Array) -> tuple[Array, Array]:
        """Return tr(S⁺ζⱼSⱼ) and its derivative in log ζⱼ: the rank and 0, unless they overlap."""
        if self._own_ranks is not None:
            return self._own_ranks, np.zeros(len(strengths))
        shares = self._rows * strengths[:, None] * (1 / (strengths @ self._rows + TINY))
        ranks = shares.sum(axis=1)
        slopes = ranks - (shares * shares).sum(axis=1)
        for each in self.overlaps:
            ranks[each.numbers], slopes[each.numbers] = each.ranks(strengths)
        return ranks, slopes

    @cached_property
    def _own_ranks(self) -> Array | None:
        """The ranks, if no two penalties overlap."""
        ranks = np.count_nonzero(self.diagonals, axis=1)
        is_apart = ranks.sum() == self.covered.sum() and not self.overlaps
        return ranks.astype(float) if is_apart else None

    def balancing(self, information: Matrix) -> Array:
        """Return the ζ at which each penalty weighs as much as the data on its coefficients."""
        acts = (self.diagonals if self.overlaps else self._rows) > 0
        weight = self.pooled(acts @ information.diagonal())
        size = self.pooled(self.diagonals.sum(axis=1))
        return np.maximum(weight, TINY**0.5) / np.maximum(size, TINY**0.5)

    def bounds(self, information: Matrix) -> tuple[Array, Array]:
        """Return the least and the greatest ζ that make a difference."""
        typical = self.balancing(information)
        gentlest = self.diagonals.min(axis=1, initial=1.0, where=self.diagonals > 0)
        for each in self.overlaps:
            gentlest[each.numbers] = 1  # a stiffer block would swamp the digits of the others
        return typical / _STRENGTH_RANGE, _STRENGTH_RANGE * typical / gentlest
