"""A term that reads a learnt variable, on a basis whose ends move with that variable's range.

A row's position on the basis is t = a'z + b. The raw parameters are the coefficients of the basis
and then the *line* (a, b). The line is always scaled so that the extreme rows sit at the ends,
which leaves the variable's direction as its only freedom. So the derivative in an angle holds
both end rows in place: z is replaced by z - (1 - w) z_low - w z_high, for a row the share w of
the way from one to the other.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from gplsiam import kernels
from gplsiam._frozen import frozen
from gplsiam._typing import Array
from gplsiam.data.frame import Frame
from gplsiam.errors import GPLSIAMError
from gplsiam.linalg.sphere import tangent_basis
from gplsiam.terms.bases.bspline import BSplines
from gplsiam.terms.boundaries import End, Extremes, advance
from gplsiam.terms.smooth import Smooth
from gplsiam.terms.term import Bounds, Kink, Report, Term
from gplsiam.terms.variables.index import Index
from gplsiam.terms.variables.structure import Structure


@frozen(kw_only=True)
class MovingTerm(Smooth):
    """A subclass gives the basis, the `index` that it reads, and the `splines` along that.

    A term's *anchors* are what it remembers of the extreme rows between steps.
    """

    if TYPE_CHECKING:

        @property
        def index(self) -> Index: ...

        @property
        def splines(self) -> BSplines: ...

    has_common_centre = False

    @property
    def readings(self) -> tuple[Self, ...]:
        """The term as it reads each of its learnt variables, of which it has one or two."""
        return (self,)

    def on(self, index: Index) -> Self:
        """Return the term with another form of its variable."""
        raise NotImplementedError

    @property
    def index_label(self) -> str:
        """The label under which the weights are listed."""
        return self.index.key or self.label

    @cached_property
    def width(self) -> int:
        return len(self.basis) + self.n_angles + 2

    @cached_property
    def n_angles(self) -> int:
        return self.index.n_angles

    @cached_property
    def line(self) -> slice:
        """Where the raw parameters hold (a, b)."""
        return slice(len(self.basis), len(self.basis) + self.n_angles + 2)

    @property
    def structure(self) -> Structure:
        """That of an index which has one."""
        assert self.index.structure is not None
        return self.index.structure

    def with_index(self, **changes: Any) -> Self:
        """Return the term with some fields of its index changed."""
        return self.on(replace(self.index, **changes))

    def places_of(self, data: Array) -> Array:
        """Return the variable's own data, at every place at which some bound rows read it."""
        return data

    def scanned(self, data: Array) -> Array:
        """Return z and a row of ones for each row, along which a search can fit cheap curves."""
        return self.index.moves(data, np.eye(self.n_angles + 1)[0])

    def curvature(self, data: Array, theta: Array, scores: Array) -> Array:
        """Return the sum over rows of `scores` × ∂²η/∂θ²; zeros leave the steps to scoring."""
        return np.zeros((self.width, self.width))

    # The variable, as the raw parameters hold it.

    def direction(self, theta: Array) -> Array:
        """Return the unit direction in whitened coordinates."""
        a = theta[self.line][:-1]
        return a / math.sqrt(a @ a)

    def aim(self, direction: Array) -> Array:
        """Return θ for a flat curve along a direction."""
        theta = np.zeros(self.width)
        theta[self.line][:-1] = direction
        return theta

    def along(self, theta: Array, direction: Array) -> Array:
        """Return θ with its line turned to a direction."""
        theta = theta.copy()
        theta[self.line][:-1] = np.linalg.norm(theta[self.line][:-1]) * direction
        return theta

    def angles_to(self, theta: Array, direction: Array) -> Array:
        """Return the free angles that turn θ towards a direction."""
        return np.asarray(direction @ tangent_basis(theta[self.line][:-1]))

    def zeros(self, theta: Array) -> Array:
        """Mark the weights that lie on a bound, or that the lasso left out."""
        return self.index.zeros(theta[self.line][:-1])

    def rate(self, theta: Array) -> float:
        """Return knot intervals per unit of the reported index; negative if it is mirrored."""
        return self.index.rate(theta[self.line][:-1])

    def weights(self, theta: Array, standardised: bool = False) -> tuple[Array, Array]:
        """Return the unit-norm α and its Jacobian in the raw parameters."""
        alpha, slopes = self.index.weights(theta[self.line][:-1], standardised)
        jacobian = np.zeros((len(alpha), self.width))
        jacobian[:, self.line][:, :-1] = slopes
        return alpha, jacobian

    @property
    def is_restricted(self) -> bool:
        indices = (reading.index for reading in self.readings)
        return super().is_restricted or any(index.has_signs or index.penalty for index in indices)

    def bounds(self, theta: Array) -> Bounds:
        padding = ((0, 0), (self.line.start, self.width - self.line.stop + 1))
        held, signs = (np.pad(rows, padding) for rows in self.index.bounds(theta[self.line][:-1]))
        return Bounds(held, signs, self._shape_bounds(self.splines))

    def variable_report(self, theta: Array) -> Report:
        """Return the coefficients of the variable. A second one is named after itself."""
        of_index = self.index.report(theta[self.line][:-1])
        jacobian = np.zeros((len(of_index.names), self.width))
        jacobian[:, self.line][:, :-1] = of_index.jacobian
        label = self.label if self.line.start == self.k else self.index_label
        return Report([f"{label}.{name}" for name in of_index.names], of_index.values, jacobian)

    def scatter(self, matrix: Array, theta: Array) -> tuple[Array, Array]:
        if not self.index.has_weights:
            return super().scatter(matrix, theta)
        loadings = np.zeros((self.width, self.n_angles))
        loadings[self.line][:-1] = tangent_basis(theta[self.line][:-1])
        return matrix[self.line][-1], loadings

    # The moving ends.

    def constraint(self, theta: Array, totals: Array, anchors: Any) -> Array:
        """The last columns turn the direction, in radians, while both end rows stay in place."""
        k, q = self.basis.shape
        a = theta[self.line][:-1]
        low, high = self._end_rows(theta, anchors)
        matrix = np.zeros((self.width, q + self.n_angles))
        if kernels.compiled and self.centred and self.width == k + len(a) + 1:
            kernels.compiled.index_constraint(self.basis, a, low, high, totals, matrix)
            return matrix
        turns = tangent_basis(a) * math.sqrt(a @ a)
        span = high - low
        turns -= a[:, None] * (span @ turns / (span @ a))
        matrix[:k, :q] = self.basis
        matrix[self.line, q:] = np.vstack([turns, -low @ turns])
        if self.centred:
            matrix[:k] -= totals @ matrix / (totals[:k].sum() or 1.0)
        return matrix

    def _end_rows(self, theta: Array, anchors: tuple[End, End]) -> tuple[Array, Array]:
        return anchors[0].reference[:-1], anchors[1].reference[:-1]

    def _ends(self, line: Array, extremes: Extremes) -> tuple[float, float]:
        return extremes.low, extremes.high

    def extremes(self, data: Array, theta: Array) -> Extremes:
        """Return what `settle` needs from some rows; results of chunks add up."""
        line = theta[self.line]
        moves = self.index.moves(self.places_of(data), line[:-1])
        t = line @ moves
        low = t.argmin()
        high = t.argmax()
        return Extremes(t[low], t[high], moves[:, low].copy(), moves[:, high].copy())

    def extremes_of(self, frame: Frame, theta: Array) -> Extremes:
        """Return `extremes` for rows that are not bound yet."""
        return self.extremes(self.bind(frame)[1], theta)

    def settle(
        self, theta: Array, extremes: Extremes, anchors: tuple[End, End] | None
    ) -> tuple[Array, tuple[End, End]]:
        """Move the ends onto the extreme rows; return the new θ and anchors."""
        first, last = self.splines.data_range
        theta = theta.copy()
        line = theta[self.line]
        least, greatest = self._ends(line, extremes)
        line[-1] -= least
        line *= (last - first) / (greatest - least)
        line[-1] += first
        low, high = anchors or (None, None)
        return theta, (advance(low, extremes.low_row, line), advance(high, extremes.high_row, line))

    def kinks(self, theta: Array, anchors: tuple[End, End]) -> list[Kink]:
        """A row that overtakes the end row pushes the boundary out, and so shifts every row."""
        first, last = self.splines.data_range
        share = 1 - self.splines.unevenness
        kinks = []
        for end, sign, opposite in ((anchors[0], -1, last), (anchors[1], 1, first)):
            if share and len(end.recent) > 1:
                rows = np.zeros((len(end.recent), self.width))
                rows[:, self.line] = share * sign * (end.rows - end.reference)
                rescaling = np.zeros(self.width)
                rescaling[self.line] = -theta[self.line] / (last - first)
                rescaling[self.line][-1] += opposite / (last - first)
                kinks.append(Kink(rows, rows @ theta, rescaling))
        return kinks

    def finished(
        self, theta: Array, anchors: tuple[End, End], totals: Array, information: Array
    ) -> Self:
        """Return the term with what it should remember of the fitted rows and their sums."""
        return self

    def with_knots_for(
        self, direction: Array, sample: Array, anchors: tuple[End, End] | None
    ) -> Self:
        """Return the term with knots that suit a direction; itself if they are and stay even."""
        return self

    def carry(self, old: Any, before: Array, after: Array) -> Array:
        """Return `after` with the curve that the `old` term had at `before`, on other knots."""
        return after


def readings_of(terms: Sequence[Term]) -> dict[int, MovingTerm]:
    """Return each term's reading of each learnt variable, by the term's position.

    That of a second variable has the position counted from the end, so that either key finds the
    term in any list of them.
    """
    return {
        i - j * len(terms): reading
        for i, term in enumerate(terms)
        if isinstance(term, MovingTerm)
        for j, reading in enumerate(term.readings)
    }


def with_indices(terms: Sequence[Term], indices: Mapping[int, Index]) -> list[Term]:
    """Return the terms with other forms of some variables, keyed as in `readings_of`."""
    changed = list(terms)
    for i, index in indices.items():
        term = changed[i]
        assert isinstance(term, MovingTerm)
        if (reading := term.readings[i < 0]).index is not index:
            changed[i] = reading.on(index).readings[0]
    return changed


def with_one_index_each(terms: Sequence[Term]) -> list[Term]:
    """Give every reader of a shared index the form that it has in the first."""
    firsts: dict[str, Index] = {}
    indices = {}
    for i, term in readings_of(terms).items():
        if key := term.index.key:
            indices[i] = firsts.setdefault(key, term.index)
            if indices[i].covariates != term.index.covariates:
                raise GPLSIAMError(f"Two different indices have the name {key!r}.")
    return with_indices(terms, indices)
