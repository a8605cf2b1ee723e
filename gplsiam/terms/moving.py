"""A term that reads a learnt variable, on a basis whose ends move with that variable's range.

A row's position on the basis is t = a'z + b. The raw parameters are the coefficients of the basis
and then the *line* (a, b). The line is always scaled so that the extreme rows sit at the ends,
which leaves the variable's direction as its only freedom. So the derivative in an angle holds
both end rows in place: z is replaced by z - (1 - w) z_low - w z_high, for a row the share w of
the way from one to the other.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from gplsiam import kernels
from gplsiam._typing import Array
from gplsiam.data.frame import Frame
from gplsiam.errors import GPLSIAMError
from gplsiam.linalg.sphere import tangent_basis
from gplsiam.terms.bases.bspline import BSplines
from gplsiam.terms.boundaries import End, Extremes, advance
from gplsiam.terms.smooth import OnGrid, Setting, Smooth
from gplsiam.terms.term import Bounds, Kink, Term
from gplsiam.terms.variables.index import Index
from gplsiam.terms.variables.structure import Structure


@dataclass(frozen=True, kw_only=True)
class MovingTerm(Smooth):
    """A subclass gives the basis; `splines` are those along the index.

    The more uneven their knots, the more two fixed values stand in for the extreme rows, which may
    be far outliers. These `pivots` are the least and greatest value of the whitened index when the
    knots were placed, and `ends` the positions of the extreme rows when the fit ended. A term's
    *anchors* are what it remembers of those rows between steps.
    """

    index: Index
    splines: BSplines
    pivots: tuple[float, float] = (0.0, 0.0)
    ends: tuple[float, float] | None = None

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
        return replace(self, index=replace(self.index, **changes))

    def starts(self) -> list[Array]:
        """Return directions to start from, if a scan of the covariates' sums cannot find them."""
        return []

    def following(self, sample: Array) -> Self:
        index = self.index.following(sample)
        return self if index is self.index else replace(self, index=index)

    def bind(self, frame: Frame) -> tuple[Array, Any]:
        return np.arange(self.width), self.index.bind(frame)

    def position(self, data: Any, theta: Array) -> Array:
        """Return the rows' positions among the knots."""
        return np.asarray(theta[self.line] @ self.lined(data))

    def lined(self, data: Array) -> Array:
        """Return z and the row of ones, without any covariate that `bound` puts below them."""
        return data[: self.n_angles + 2]

    def curvature(self, data: Any, theta: Array, scores: Array) -> Array:
        """Return the sum over rows of `scores` × ∂²η/∂θ²; zeros leave the steps to scoring."""
        return np.zeros((self.width, self.width))

    def open_margins(self, setting: Setting) -> list[tuple[int, ...]]:
        return [() if setting.options.margins[0].k else tuple(range(len(self.variables)))]

    def on_grid(self, data: Any, theta: Array) -> OnGrid:
        return OnGrid([self.splines.shares(self.position(data, theta))])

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
        return super().is_restricted or self.index.has_signs or bool(self.index.penalty)

    def bounds(self, theta: Array) -> Bounds:
        padding = ((0, 0), (self.line.start, self.width - self.line.stop + 1))
        held, signs = (np.pad(rows, padding) for rows in self.index.bounds(theta[self.line][:-1]))
        return Bounds(held, signs, self._shape_bounds(self.splines))

    # The moving ends.

    def constraint(self, theta: Array, totals: Array, anchors: Any) -> Array:
        """The last columns turn the direction, in radians, while both end rows stay in place."""
        k, q = self.basis.shape
        a = theta[k:-1]
        low = anchors[0].reference[:-1]
        high = anchors[1].reference[:-1]
        if share := self.splines.unevenness:
            low = (1 - share) * low + share * self.pivots[0] * self.direction(theta)
            high = (1 - share) * high + share * self.pivots[1] * self.direction(theta)
        matrix = np.zeros((self.width, q + self.n_angles))
        if kernels.compiled and self.centred:
            kernels.compiled.index_constraint(self.basis, a, low, high, totals, matrix)
            return matrix
        turns = tangent_basis(a) * math.sqrt(a @ a)
        span = high - low
        turns -= a[:, None] * (span @ turns / (span @ a))
        matrix[:k, :q] = self.basis
        matrix[k:-1, q:] = turns
        matrix[-1, q:] = -low @ turns
        if self.centred:
            matrix[:k] -= totals @ matrix / (totals[:k].sum() or 1.0)
        return matrix

    def extremes(self, data: Any, theta: Array) -> Extremes:
        """Return what `settle` needs from some rows; results of chunks add up."""
        data = self.lined(data)
        t = theta[self.line] @ data
        low = t.argmin()
        high = t.argmax()
        return Extremes(t[low], t[high], data[:, low].copy(), data[:, high].copy())

    def extremes_of(self, frame: Frame, theta: Array) -> Extremes:
        """Return `extremes` for rows that are not bound yet."""
        if self.index.cuts is not None:
            return self.extremes(self.bind(frame)[1], theta)
        # Only two rows need be whitened.
        weights = theta[self.line][:-1] @ self.index.whitening
        t, part = np.zeros((2, frame.n))
        for weight, variable, mean in zip(weights, self.variables, self.index.mean):
            np.subtract(frame[variable.key], mean, out=part)
            t += np.multiply(part, weight, out=part)
        return self.extremes(self.bind(frame.take(np.array([t.argmin(), t.argmax()])))[1], theta)

    def settle(self, theta: Array, extremes: Any, anchors: Any) -> tuple[Array, tuple[End, End]]:
        """Move the ends onto the extreme rows; return the new θ and anchors."""
        first, last = self.splines.data_range
        theta = theta.copy()
        line = theta[self.line]
        least = extremes.low
        greatest = extremes.high
        if share := self.splines.unevenness:
            pivots = line[-1] + math.sqrt(line[:-1] @ line[:-1]) * np.array(self.pivots)
            least = (1 - share) * least + share * pivots[0]
            greatest = (1 - share) * greatest + share * pivots[1]
        line[-1] -= least
        line *= (last - first) / (greatest - least)
        line[-1] += first
        low, high = anchors or (None, None)
        return theta, (advance(low, extremes.low_row, line), advance(high, extremes.high_row, line))

    def kinks(self, theta: Array, anchors: Any) -> list[Kink]:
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
                rescaling[-1] += opposite / (last - first)
                kinks.append(Kink(rows, rows @ theta, rescaling))
        return kinks

    def finished(self, theta: Array, anchors: Any, totals: Array, information: Array) -> Self:
        """Return the term with what it should remember of the fitted rows and their sums."""
        term = self
        if self.index.structure and self.index.structure.rising:
            # The column of b is the slope f', and the B-splines add up to one.
            slope = information[-1, : self.k].sum() if self.multiplier else totals[-1]
            structure = replace(self.index.structure, orientation=math.copysign(1, slope))
            term = self.with_index(structure=structure)
        if not self.splines.unevenness:
            return term
        low, high = (float(theta[self.line] @ end.row) for end in anchors)
        return replace(term, ends=(low, high))

    def with_knots_for(self, direction: Array, sample: Array, anchors: Any) -> Self:
        """Return the term with knots that suit a direction; itself if they are and stay even."""
        return self

    def carry(self, old: Any, before: Array, after: Array) -> Array:
        """Return `after` with the curve that the `old` term had at `before`, on other knots."""
        return after


def with_one_index_each(terms: Sequence[Term]) -> list[Term]:
    """Give every reader of a shared index the form that it has in the first."""
    firsts: dict[str, Index] = {}
    shared = list(terms)
    for i, term in enumerate(terms):
        if isinstance(term, MovingTerm) and term.index.key:
            index = firsts.setdefault(term.index.key, term.index)
            if index.covariates != term.index.covariates:
                raise GPLSIAMError(f"Two different indices have the name {term.index.key!r}.")
            shared[i] = term if index is term.index else replace(term, index=index)
    return shared
