"""`si(a, b)`, `s(index(a, b))`, `s(ewma(x))`: a P-spline of a learnt variable, over its range.

With t = a'z + b the position among the knots, the term is f(t) = Σ γⱼ Bⱼ(t). Its derivatives are
Bⱼ(t) in γⱼ, and f'(t) (z, 1) in the line (a, b).
"""

import math
from dataclasses import replace
from functools import cached_property
from itertools import accumulate
from typing import Any, ClassVar, Self

import numpy as np

from gplsiam import kernels
from gplsiam._frozen import frozen
from gplsiam._typing import Array
from gplsiam.data.encoding.variables import Variable
from gplsiam.data.frame import Frame
from gplsiam.formula.indices import WEIGHT_OPTIONS
from gplsiam.formula.parse import SmoothCall
from gplsiam.linalg.constraint import Constraint
from gplsiam.linalg.dense import inverse_root
from gplsiam.linalg.system import System
from gplsiam.terms.bases.bspline import BSplines, eigenbasis
from gplsiam.terms.bases.shapes import shape_rows
from gplsiam.terms.bases.uneven import following
from gplsiam.terms.boundaries import End, Extremes
from gplsiam.terms.call_options import SPLINE_OPTIONS, Options
from gplsiam.terms.moving import MovingTerm
from gplsiam.terms.smooth import OnGrid, Setting
from gplsiam.terms.term import Report
from gplsiam.terms.variables.ewma import learnt_variable
from gplsiam.terms.variables.index import Index
from gplsiam.terms.variables.weight_options import with_weight_options

_POINTS_PER_SPLINE = 5  # at which a curve is copied to other knots


@frozen(kw_only=True)
class IndexTerm(MovingTerm):
    """A curve on a learnt variable.

    The more uneven its knots, the more two fixed values stand in for the extreme rows, which may
    be far outliers. These `pivots` are the least and greatest value of the whitened index when the
    knots were placed, and `ends` the positions of the extreme rows when the fit ended.
    """

    index: Index
    splines: BSplines
    pivots: tuple[float, float] = (0.0, 0.0)
    ends: tuple[float, float] | None = None

    option_names: ClassVar[tuple[str, ...]] = (*SPLINE_OPTIONS, "id", "shape", *WEIGHT_OPTIONS)

    @classmethod
    def check(cls, call: SmoothCall) -> Options:
        written = {name: value for name, value in call.options.items() if name != "index"}
        options = super().check(replace(call, options=written))
        if options.margins[0].cyclic:
            raise call.error("an index has no period, so it cannot be cyclic.")
        if options.margins[0].degree < 2:
            raise call.error("an index needs a curve with a slope everywhere: degree=2 or more.")
        return with_weight_options(call, options)

    @classmethod
    def size(cls, setting: Setting) -> int:
        k = setting.options.margins[0].k or min(cls.default_k, setting.budget)
        return k + len(setting.variables) - 2

    @classmethod
    def build(cls, setting: Setting) -> Self:
        index = learnt_variable(setting)
        distinct = math.prod(map(len, setting.moments.distinct))
        margin = setting.options.margins[0]
        splines = setting.basis(margin, cls.default_k, distinct, "the index", setting.budget)
        vectors, penalty = eigenbasis(splines)
        return cls(index=index, splines=splines, **setting.fields(vectors, penalty[None], True))

    def doubled(self) -> Self:
        splines = self.splines.with_size(2 * self.k)
        return replace(replace(self, sp=(None,))._with_splines(splines), splines=splines, ends=None)

    def on(self, index: Index) -> Self:
        return replace(self, index=index)

    def following(self, sample: Array) -> Self:
        index = self.index.following(sample)
        return self if index is self.index else self.on(index)

    @property
    def exposures(self) -> list[tuple[Variable, ...]]:
        if not self.index.has_weights:
            return [self.variables]
        runs = self.index.runs if self.index.penalty == "smooth" else ()
        ends = accumulate(run.size for run in runs)
        return [
            self.variables[j - run.size : j] for run, j in zip(runs, ends) if run.kind == "lags"
        ]

    def open_margins(self, setting: Setting) -> list[tuple[int, ...]]:
        return [() if setting.options.margins[0].k else tuple(range(len(self.variables)))]

    def on_grid(self, data: Array, theta: Array) -> OnGrid:
        return OnGrid([self.splines.shares(self.position(data, theta))])

    # Columns.

    def bind(self, frame: Frame) -> tuple[Array, Array]:
        return np.arange(self.width), self.index.bind(frame)

    def position(self, data: Array, theta: Array) -> Array:
        """Return the rows' positions among the knots."""
        return self.index.position(data, theta[self.line])

    def fill(self, data: Array, theta: Array, out: Array, inside: bool = False) -> None:
        self._fill(data, theta, out, 0, inside)

    def _fill(self, data: Array, theta: Array, out: Array, order: int, inside: bool) -> None:
        moves = self.index.moves(data, theta[self.line][:-1])
        slopes = self.splines.fill(theta[self.line] @ moves, theta, out, order, inside)
        np.multiply(slopes, moves, out=out[self.line])

    @cached_property
    def band_columns(self) -> Array | None:
        return self.splines.band_columns if type(self).fill is IndexTerm.fill else None

    def fill_band(self, data: Array, theta: Array, band: Array, rest: Array) -> Array:
        data = self.index.moves(data, theta[self.line][:-1])
        if kernels.compiled and self.splines.is_plain_cubic:
            return kernels.compiled.index_band(data, theta, band, rest)
        starts, slopes = self.splines.band(theta[self.line] @ data, theta, band)
        np.multiply(slopes, data, out=rest)
        return starts

    def values(self, data: Array, theta: Array, active: Array) -> Array:
        return self.splines.curve(self.position(data, theta), theta)

    # Moving the knots.

    def _end_rows(self, theta: Array, anchors: tuple[End, End]) -> tuple[Array, Array]:
        low, high = super()._end_rows(theta, anchors)
        if share := self.splines.unevenness:
            low = (1 - share) * low + share * self.pivots[0] * self.direction(theta)
            high = (1 - share) * high + share * self.pivots[1] * self.direction(theta)
        return low, high

    def _ends(self, line: Array, extremes: Extremes) -> tuple[float, float]:
        least, greatest = super()._ends(line, extremes)
        if share := self.splines.unevenness:
            pivots = line[-1] + math.sqrt(line[:-1] @ line[:-1]) * np.array(self.pivots)
            least = (1 - share) * least + share * pivots[0]
            greatest = (1 - share) * greatest + share * pivots[1]
        return least, greatest

    def extremes_of(self, frame: Frame, theta: Array) -> Extremes:
        if self.index.cuts is not None or not self.index.has_weights:
            return super().extremes_of(frame, theta)
        # Only two rows need be whitened.
        weights = theta[self.line][:-1] @ self.index.whitening
        t, part = np.zeros((2, frame.n))
        for weight, variable, mean in zip(weights, self.variables, self.index.mean):
            np.subtract(frame[variable.key], mean, out=part)
            t += np.multiply(part, weight, out=part)
        return super().extremes_of(frame.take(np.array([t.argmin(), t.argmax()])), theta)

    def finished(
        self, theta: Array, anchors: tuple[End, End], totals: Array, information: Array
    ) -> Self:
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

    def with_knots_for(
        self, direction: Array, sample: Array, anchors: tuple[End, End] | None
    ) -> Self:
        if not self.index.has_weights:
            return self
        weights = direction @ self.index.whitening
        values = weights @ sample - weights @ self.index.mean
        if anchors:
            values = np.append(values, [end.row[:-1] @ direction for end in anchors])
        splines = following(self.splines, values)
        if splines is self.splines:
            return self
        pivots = (float(values.min()), float(values.max()))
        return replace(self._with_splines(splines), splines=splines, pivots=pivots, ends=None)

    def carry(self, old: Any, before: Array, after: Array) -> Array:
        t = self.splines.spread(_POINTS_PER_SPLINE * self.k)
        old_line = before[self.line]
        line = after[self.line]
        stretch = np.linalg.norm(old_line[:-1]) / np.linalg.norm(line[:-1])
        # Level beyond the old range: a steep end could otherwise run off to absurd means.
        old_t = np.clip((t - line[-1]) * stretch + old_line[-1], *old.splines.data_range)
        curve = before[: self.k] @ old.splines.dense(old_t)
        columns = self.splines.dense(t)
        coefficients = np.linalg.lstsq(columns.T, curve)[0]
        if self.shape:
            rows = shape_rows(self.splines, self.shape)
            system = System(inverse_root(columns @ columns.T))
            coefficients = Constraint(rows, np.zeros(len(rows))).nearest(system, coefficients)[0]
        return np.concatenate([coefficients, after[self.k :]])

    def curvature(self, data: Array, theta: Array, scores: Array) -> Array:
        line = self.line
        moves = self.index.moves(data, theta[line][:-1])
        weighted = moves * scores
        dense = np.zeros((self.k, data.shape[1]))
        bends = self.splines.fill(theta[line] @ moves, theta, dense, 1, inside=True)
        matrix = np.zeros((self.width, self.width))
        matrix[line, line] = weighted * bends @ moves.T
        if not self.index.has_weights:
            pulls = scores * (theta[: self.k] @ dense)
            matrix[line, line] += self.index.bend(data, theta[line][:-1], pulls)
        matrix[: self.k, line] = dense @ weighted.T
        matrix[line, : self.k] = matrix[: self.k, line].T
        return matrix

    # Reporting, in the data's units.

    def report(self, theta: Array) -> Report:
        """Return γ̃, mirrored if need be."""
        curve = super().report(theta)
        if self.rate(theta) < 0:
            curve.jacobian[:, : self.k] = curve.jacobian[:, : self.k][:, ::-1].copy()
        return replace(curve, values=curve.jacobian @ theta)

    def axis_names(self, theta: Array) -> list[str]:
        return [self.index.title(theta[self.line][:-1])]

    def grid(self, theta: Array, n: int) -> Any:
        """Return the average row at each value of the index."""
        line = theta[self.line]
        t = self.splines.spread(n)
        if self.ends:
            t = np.clip(t, *self.ends)
            t[[0, -1]] = self.ends
        return self.index.steady(line[:-1], t[:: 1 if self.rate(theta) > 0 else -1] - line[-1])

    def data_at(self, theta: Array, coordinates: Array) -> Any:
        return self.index.data_at(theta[self.line][:-1], coordinates[0])

    def overshoot(self, data: Array, theta: Array) -> Array:
        t = self.position(data, theta)
        if self.ends:
            t = np.where((self.ends[0] <= t) & (t <= self.ends[1]), self.splines.data_range[0], t)
        return self.splines.overshoot(t)

    def clamped(self, data: Array, theta: Array) -> Array:
        return self.index.clamped(data, theta[self.line], self.ends or self.splines.data_range)

    def coordinates(self, data: Array, theta: Array) -> Array:
        return self.index.values(data, theta[self.line][:-1])[None]

    def matrix(self, data: Array, theta: Array, derivative: bool = False) -> Array:
        if not derivative:
            return super().matrix(data, theta)
        out = np.zeros((self.width, data.shape[1]))
        self._fill(data, theta, out, 1, inside=False)
        slope = theta[: self.k] @ out[: self.k]
        out *= self.rate(theta)
        out[self.line][:-1] += np.outer(self.index.rate_slopes(theta[self.line][:-1]), slope)
        return out
