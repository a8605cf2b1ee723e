"""`si(a, b, ...)`: a P-spline of an estimated index, on knots that follow the index's range.

With z the whitened covariates, a row's position among the knots is t = a'z + b. The raw parameters
are the spline coefficients and the *line* (a, b). The line is always scaled so that the extreme
rows sit at the ends, which leaves its direction as the only freedom. The more uneven the knots, the
more two fixed values of the index stand in for those rows, which may be far outliers.
"""

import math
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from gplsiam._typing import Array
from gplsiam.data.frame import Frame
from gplsiam.formula.parse import Run, SmoothCall
from gplsiam.linalg.constraint import Constraint
from gplsiam.linalg.dense import dependent_columns, inverse_root
from gplsiam.linalg.sphere import tangent_basis
from gplsiam.linalg.system import System
from gplsiam.terms.bases.bspline import BSplines, eigenbasis, scatter
from gplsiam.terms.bases.shapes import shape_rows, trend
from gplsiam.terms.bases.uneven import following
from gplsiam.terms.boundaries import End, Extremes, advance
from gplsiam.terms.call_options import SPLINE_OPTIONS, Options
from gplsiam.terms.smooth import Setting
from gplsiam.terms.spline import DEFAULT_K
from gplsiam.terms.term import Bounds, Kink, Report
from gplsiam.terms.variables.index import Weights
from gplsiam.terms.variables.quantile_groups import grouped
from gplsiam.terms.variables.structure import Structure
from gplsiam.terms.variables.weight_options import INDEX_OPTIONS, with_weight_options
from gplsiam.terms.variables.whitening import COLLINEAR, robust_whitening, whitening_of

_POINTS_PER_SPLINE = 5  # at which a curve is copied to other knots
_WHITENING_RIDGE = 1e-3  # penalized weights may have collinear covariates, or more than rows
_FEWEST_ROWS = 5  # beyond one for each free weight
_MOST_NAMED = 8  # weights in the title of an axis
_PENALIZED_AS = 10  # so many free weights, in the rows that they need


@dataclass(frozen=True, kw_only=True)
class IndexTerm(Weights):
    """A curve on an index.

    For uneven knots, `pivots` are the least and greatest value of the whitened index when the
    knots were placed, and `ends` the positions of the extreme rows when the fit ended. With `cuts`,
    x holds quantile groups. `runs` tells which covariates were given together.
    """

    splines: BSplines
    pivots: tuple[float, float] = (0.0, 0.0)
    ends: tuple[float, float] | None = None
    cuts: tuple[Array, ...] | None = None
    runs: tuple[Run, ...] = ()

    option_names = (*SPLINE_OPTIONS, "id", "shape", *INDEX_OPTIONS)

    @classmethod
    def check(cls, call: SmoothCall) -> Options:
        options = super().check(call)
        if options.margins[0].cyclic:
            raise call.error("an index has no period, so it cannot be cyclic.")
        if options.margins[0].degree < 2:
            raise call.error("an index needs a curve with a slope everywhere: degree=2 or more.")
        return with_weight_options(call, options)

    @classmethod
    def size(cls, setting: Setting) -> int:
        k = setting.options.margins[0].k or min(DEFAULT_K, setting.budget)
        return k + len(setting.variables) - 2

    @classmethod
    def build(cls, setting: Setting) -> Self:
        moments = setting.moments
        names = [variable.name for variable in setting.variables]
        options = setting.options.weights
        assert options is not None
        ridge = _WHITENING_RIDGE if options.penalty else 0.0
        setting.require_rows(_FEWEST_ROWS + min(len(names), _PENALIZED_AS if ridge else len(names)))
        sd = np.sqrt(moments.scatter.diagonal() / moments.n)
        for name, spread, mean in zip(names, sd, moments.mean):
            if spread <= 1e-14 * abs(mean) + 1e-100:
                raise setting.error(f"{name} is constant, so it has no weight. Remove it.")
        correlation = moments.scatter / moments.n / np.outer(sd, sd)
        if not ridge and len(dependent := dependent_columns(correlation, COLLINEAR)):
            raise setting.error(
                f"{names[dependent[0]]} is collinear with {', '.join(names[: dependent[0]])}, so "
                "their weights cannot be told apart. Remove one, or add a penalty=."
            )
        for name, cuts in zip(names, setting.cuts or ()):
            if options.q and len(cuts) + 1 != options.q:
                setting.notes.append(
                    f"{setting.call_label}: ties leave {name} with {len(cuts) + 1} groups."
                )
        distinct = math.prod(map(len, moments.distinct))
        margin = setting.options.margins[0]
        splines = setting.basis(margin, DEFAULT_K, distinct, "the index", setting.budget)
        vectors, penalty = eigenbasis(splines)
        pooled_sd = np.sqrt(setting.pooled.scatter.diagonal() / setting.pooled.n)
        return cls(
            splines=splines,
            mean=moments.mean,
            whitening=whitening_of(moments.scatter / moments.n, ridge),
            sd=pooled_sd,
            cuts=setting.cuts,
            runs=options.runs,
            structure=Structure.of(options, pooled_sd, bool(trend(setting.options.shape))),
            **setting.fields(vectors, penalty[None], centre=True),
        )

    @property
    def width(self) -> int:
        return len(self.basis) + len(self.whitening) + 1

    @property
    def n_angles(self) -> int:
        return len(self.whitening) - 1

    def doubled(self) -> Self:
        splines = self.splines.with_size(2 * self.k)
        return replace(replace(self, sp=(None,))._with_splines(splines), splines=splines, ends=None)

    def following(self, sample: Array) -> Self:
        ridge = _WHITENING_RIDGE if self.penalty else 0.0
        mean, whitening = robust_whitening(sample, self.mean, self.whitening, ridge)
        return (
            self if whitening is self.whitening else replace(self, mean=mean, whitening=whitening)
        )

    # Columns.

    def bind(self, frame: Frame) -> tuple[Array, Any]:
        if self.cuts is not None:
            frame = grouped(frame, [variable.key for variable in self.variables], self.cuts)
        centred = np.empty((len(self.mean), frame.n))
        for row, variable, mean in zip(centred, self.variables, self.mean):
            np.subtract(frame[variable.key], mean, out=row)
        data = np.empty((len(self.whitening) + 1, frame.n))
        np.matmul(self.whitening, centred, out=data[:-1])
        data[-1] = 1
        return np.arange(self.width), data

    def fill(self, data: Any, theta: Array, out: Array, inside: bool = False) -> None:
        if inside and not self.splines.unevenness:
            slopes = self.splines.fill_inside(theta[self.line] @ data, theta, out)
            np.multiply(slopes, data, out=out[self.line])
        else:
            self._fill(data, theta, out, (0, 1), inside)

    def values(self, data: Any, theta: Array, active: Array) -> Array:
        return self.splines.curve(self.position(data, theta), theta)

    def position(self, data: Any, theta: Array) -> Array:
        """Return the rows' positions among the knots."""
        return np.asarray(theta[self.line] @ data)

    def _fill(
        self, data: Array, theta: Array, out: Array, orders: tuple[int, int], inside: bool
    ) -> None:
        line = self.line
        which, (values, slopes) = self.splines.local(theta[line] @ data, orders, inside)
        np.multiply(np.einsum("ij,ij->j", slopes, theta[which]), data, out=out[line])
        scatter(which, values, out)

    def constraint(self, theta: Array, totals: Array, anchors: Any) -> Array:
        """The last columns turn the direction, in radians, while both end rows stay in place."""
        k, q = self.basis.shape
        a = theta[k:-1]
        low = anchors[0].reference[:-1]
        high = anchors[1].reference[:-1]
        turns = tangent_basis(a) * math.sqrt(a @ a)
        if share := self.splines.unevenness:
            low = (1 - share) * low + share * self.pivots[0] * self.direction(theta)
            high = (1 - share) * high + share * self.pivots[1] * self.direction(theta)
        span = high - low
        turns -= a[:, None] * (span @ turns / (span @ a))
        matrix = np.zeros((self.width, q + self.n_angles))
        matrix[:k, :q] = self.basis
        matrix[k:-1, q:] = turns
        matrix[-1, q:] = -low @ turns
        if self.centred:
            matrix[:k] -= totals @ matrix / (totals[:k].sum() or 1.0)
        return matrix

    # Moving.

    def aim(self, direction: Array) -> Array:
        theta = np.zeros(self.width)
        theta[self.line][:-1] = direction
        return theta

    def bounds(self, theta: Array) -> Bounds:
        return super().bounds(theta)._replace(shapes=self._shape_bounds(self.splines))

    def extremes(self, data: Any, theta: Array) -> Extremes:
        t = theta[self.line] @ data
        low = t.argmin()
        high = t.argmax()
        return Extremes(t[low], t[high], data[:, low].copy(), data[:, high].copy())

    def extremes_of(self, frame: Frame, theta: Array) -> Extremes:
        if self.cuts is not None:
            return super().extremes_of(frame, theta)
        # Only two rows need be whitened.
        weights = theta[self.line][:-1] @ self.whitening
        t = np.zeros(frame.n)
        for weight, variable, mean in zip(weights, self.variables, self.mean):
            t += weight * (frame[variable.key] - mean)
        return self.extremes(self.bind(frame.take(np.array([t.argmin(), t.argmax()])))[1], theta)

    def settle(self, theta: Array, extremes: Any, anchors: Any) -> tuple[Array, tuple[End, End]]:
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

    def with_knots_for(self, direction: Array, sample: Array, anchors: Any) -> Self:
        weights = direction @ self.whitening
        values = weights @ sample - weights @ self.mean
        if anchors:
            values = np.append(values, [end.row[:-1] @ direction for end in anchors])
        splines = following(self.splines, values)
        if splines is self.splines:
            return self
        pivots = (float(values.min()), float(values.max()))
        return replace(self._with_splines(splines), splines=splines, pivots=pivots, ends=None)

    def finished(self, theta: Array, anchors: Any, totals: Array, information: Array) -> Self:
        term = self
        if self.structure and self.structure.rising:
            # The column of b is the slope f', and the B-splines add up to one.
            slope = information[-1, : self.k].sum() if self.multiplier else totals[-1]
            structure = replace(self.structure, orientation=math.copysign(1, slope))
            term = replace(self, structure=structure)
        if not self.splines.unevenness:
            return term
        low, high = (float(theta[self.line] @ end.row) for end in anchors)
        return replace(term, ends=(low, high))

    def angles_to(self, theta: Array, direction: Array) -> Array:
        return np.asarray(direction @ tangent_basis(theta[self.line][:-1]))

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

    def curvature(self, data: Any, theta: Array, scores: Array) -> Array:
        line = self.line
        weighted = data * scores
        which, (slopes, bends) = self.splines.local(theta[line] @ data, (1, 2), inside=True)
        matrix = np.zeros((self.width, self.width))
        matrix[line, line] = weighted * np.einsum("ij,ij->j", bends, theta[which]) @ data.T
        dense = np.zeros((self.k, data.shape[1]))
        scatter(which, slopes, dense)
        matrix[: self.k, line] = dense @ weighted.T
        matrix[line, : self.k] = matrix[: self.k, line].T
        return matrix

    # Reporting, in the data's units.

    def report(self, theta: Array) -> Report:
        """Return γ̃, mirrored if need be, and the paper's α̃ = α[1:] / α[0].

        With a structure, α[0] may be zero, so α itself takes the place of α̃.
        """
        curve = super().report(theta)
        if self.rate(theta) < 0:
            curve.jacobian[:, : self.k] = curve.jacobian[:, : self.k][:, ::-1].copy()
        if self.structure:
            alpha, jacobian = self.weights(theta)
            return Report(
                curve.names + [f"{self.label}.{variable.name}" for variable in self.variables],
                np.concatenate([curve.jacobian @ theta, alpha]),
                np.vstack([curve.jacobian, jacobian]),
            )
        raw = self.whitening.T @ theta[self.line][:-1]
        first = raw[0] or 1e-16 * self.rate(theta)
        ratios = raw[1:] / first
        jacobian = np.zeros((len(ratios), self.width))
        slopes = self.whitening.T[1:] - np.outer(ratios, self.whitening.T[0])
        jacobian[:, self.line][:, :-1] = slopes / first
        return Report(
            curve.names + [f"{self.label}.{variable.name}" for variable in self.variables[1:]],
            np.concatenate([curve.jacobian @ theta, ratios]),
            np.vstack([curve.jacobian, jacobian]),
        )

    def axis_names(self, theta: Array) -> list[str]:
        if np.count_nonzero(self.weights(theta)[0]) > _MOST_NAMED and self.structure:
            return [f"Index of {len(self.variables)} covariates"]
        parts = [
            f"{'−' if weight < 0 else '+'} {abs(weight):.3g} {variable.name}"
            for weight, variable in zip(self.weights(theta)[0], self.variables)
            if weight or not self.structure
        ]
        return [" ".join(parts).removeprefix("+ ")]

    def grid(self, theta: Array, n: int) -> Any:
        """Return the average row at each value of the index."""
        line = theta[self.line]
        t = self.splines.spread(n)
        if self.ends:
            t = np.clip(t, *self.ends)
            t[[0, -1]] = self.ends
        t = t[:: 1 if self.rate(theta) > 0 else -1]
        return np.vstack([np.outer(line[:-1] / (line[:-1] @ line[:-1]), t - line[-1]), np.ones(n)])

    def data_at(self, theta: Array, coordinates: Array) -> Any:
        a = theta[self.line][:-1]
        along = (coordinates[0] - self.weights(theta)[0] @ self.mean) * self.rate(theta)
        return np.vstack([np.outer(a / (a @ a), along), np.ones(len(along))])

    def excess(self, data: Any, theta: Array) -> Array:
        t = theta[self.line] @ data
        if self.ends:
            t = np.where((self.ends[0] <= t) & (t <= self.ends[1]), self.splines.data_range[0], t)
        return self.splines.excess(t)

    def coordinates(self, data: Any, theta: Array) -> Array:
        centred = theta[self.line][:-1] @ data[:-1] / self.rate(theta)
        return (centred + self.weights(theta)[0] @ self.mean)[None]

    def matrix(self, data: Any, theta: Array, derivative: bool = False) -> Array:
        if not derivative:
            return super().matrix(data, theta)
        out = np.zeros((self.width, data.shape[1]))
        self._fill(data, theta, out, (1, 2), inside=False)
        slope = theta[: self.k] @ out[: self.k]
        out *= self.rate(theta)
        out[self.line][:-1] += np.outer(self.whitening @ self.weights(theta)[0], slope)
        return out

    def scatter(self, matrix: Array, theta: Array) -> tuple[Array, Array]:
        loadings = np.zeros((self.width, self.n_angles))
        loadings[self.line][:-1] = tangent_basis(theta[self.line][:-1])
        return matrix[self.line][-1], loadings
