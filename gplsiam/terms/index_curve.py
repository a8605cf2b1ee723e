"""`si(a, b, ...)`: a P-spline of an estimated index, on knots that follow the index's range.

With t = a'z + b the position among the knots, the term is f(t) = Σ γⱼ Bⱼ(t). Its derivatives are
Bⱼ(t) in γⱼ, and f'(t) (z, 1) in the line (a, b).
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np

from gplsiam import kernels
from gplsiam._typing import Array
from gplsiam.formula.parse import SmoothCall
from gplsiam.linalg.constraint import Constraint
from gplsiam.linalg.dense import inverse_root
from gplsiam.linalg.sphere import tangent_basis
from gplsiam.linalg.system import System
from gplsiam.terms.bases.bspline import eigenbasis
from gplsiam.terms.bases.shapes import shape_rows
from gplsiam.terms.bases.uneven import following
from gplsiam.terms.call_options import SPLINE_OPTIONS, Options
from gplsiam.terms.moving import MovingTerm
from gplsiam.terms.smooth import Setting
from gplsiam.terms.term import Report
from gplsiam.terms.variables.index import Index
from gplsiam.terms.variables.weight_options import INDEX_OPTIONS, with_weight_options

_POINTS_PER_SPLINE = 5  # at which a curve is copied to other knots
_MOST_NAMED = 8  # weights in the title of an axis


@dataclass(frozen=True, kw_only=True)
class IndexTerm(MovingTerm):
    """A curve on an index."""

    option_names: ClassVar[tuple[str, ...]] = (*SPLINE_OPTIONS, "id", "shape", *INDEX_OPTIONS)

    @classmethod
    def check(cls, call: SmoothCall) -> Options:
        options = super().check(without_index(call))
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
        index = Index.of(setting)
        distinct = math.prod(map(len, setting.moments.distinct))
        margin = setting.options.margins[0]
        splines = setting.basis(margin, cls.default_k, distinct, "the index", setting.budget)
        vectors, penalty = eigenbasis(splines)
        return cls(index=index, splines=splines, **setting.fields(vectors, penalty[None], True))

    def doubled(self) -> Self:
        splines = self.splines.with_size(2 * self.k)
        return replace(replace(self, sp=(None,))._with_splines(splines), splines=splines, ends=None)

    @property
    def index_label(self) -> str:
        """The label under which the weights are listed."""
        return self.index.key or self.label

    # Columns.

    def fill(self, data: Any, theta: Array, out: Array, inside: bool = False) -> None:
        self._fill(data, theta, out, 0, inside)

    def _fill(self, data: Array, theta: Array, out: Array, order: int, inside: bool) -> None:
        slopes = self.splines.fill(theta[self.line] @ data, theta, out, order, inside)
        np.multiply(slopes, data, out=out[self.line])

    @cached_property
    def band_columns(self) -> Array | None:
        return self.splines.band_columns if type(self).fill is IndexTerm.fill else None

    def fill_band(self, data: Any, theta: Array, band: Array, rest: Array) -> Array:
        if kernels.compiled and self.splines.is_plain_cubic:
            return kernels.compiled.index_band(data, theta, band, rest)
        starts, slopes = self.splines.band(theta[self.line] @ data, theta, band)
        np.multiply(slopes, data, out=rest)
        return starts

    def values(self, data: Any, theta: Array, active: Array) -> Array:
        return self.splines.curve(self.position(data, theta), theta)

    # Moving the knots.

    def with_knots_for(self, direction: Array, sample: Array, anchors: Any) -> Self:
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

    def curvature(self, data: Any, theta: Array, scores: Array) -> Array:
        line = self.line
        weighted = data * scores
        dense = np.zeros((self.k, data.shape[1]))
        bends = self.splines.fill(theta[line] @ data, theta, dense, 1, inside=True)
        matrix = np.zeros((self.width, self.width))
        matrix[line, line] = weighted * bends @ data.T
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
            curve.jacobian[:, : self.k] = self._mirrored(curve.jacobian[:, : self.k])
        if self.index.structure:
            alpha, jacobian = self.weights(theta)
            return Report(
                curve.names + [f"{self.label}.{variable.name}" for variable in self.variables],
                np.concatenate([curve.jacobian @ theta, alpha]),
                np.vstack([curve.jacobian, jacobian]),
            )
        raw = self.index.whitening.T @ theta[self.line][:-1]
        first = raw[0] or 1e-16 * self.rate(theta)
        ratios = raw[1:] / first
        jacobian = np.zeros((len(ratios), self.width))
        slopes = self.index.whitening.T[1:] - np.outer(ratios, self.index.whitening.T[0])
        jacobian[:, self.line][:, :-1] = slopes / first
        return Report(
            curve.names + [f"{self.label}.{variable.name}" for variable in self.variables[1:]],
            np.concatenate([curve.jacobian @ theta, ratios]),
            np.vstack([curve.jacobian, jacobian]),
        )

    def _mirrored(self, jacobian: Array) -> Array:
        return jacobian[:, ::-1].copy()

    def axis_names(self, theta: Array) -> list[str]:
        if np.count_nonzero(self.weights(theta)[0]) > _MOST_NAMED and self.index.structure:
            return [f"Index of {len(self.variables)} covariates"]
        parts = [
            f"{'−' if weight < 0 else '+'} {abs(weight):.3g} {variable.name}"
            for weight, variable in zip(self.weights(theta)[0], self.variables)
            if weight or not self.index.structure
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
        along = (coordinates[0] - self.weights(theta)[0] @ self.index.mean) * self.rate(theta)
        return np.vstack([np.outer(a / (a @ a), along), np.ones(len(along))])

    def overshoot(self, data: Any, theta: Array) -> Array:
        t = theta[self.line] @ data
        if self.ends:
            t = np.where((self.ends[0] <= t) & (t <= self.ends[1]), self.splines.data_range[0], t)
        return self.splines.overshoot(t)

    def clamped(self, data: Any, theta: Array) -> Any:
        a, t = theta[self.line][:-1], self.position(data, theta)
        moves = np.clip(t, *(self.ends or self.splines.data_range)) - t
        return np.vstack([data[:-1] + np.outer(a / (a @ a), moves), data[-1]])

    def coordinates(self, data: Any, theta: Array) -> Array:
        centred = theta[self.line][:-1] @ data[:-1] / self.rate(theta)
        return (centred + self.weights(theta)[0] @ self.index.mean)[None]

    def matrix(self, data: Any, theta: Array, derivative: bool = False) -> Array:
        if not derivative:
            return super().matrix(data, theta)
        out = np.zeros((self.width, data.shape[1]))
        self._fill(data, theta, out, 1, inside=False)
        slope = theta[: self.k] @ out[: self.k]
        out *= self.rate(theta)
        out[self.line][:-1] += np.outer(self.index.whitening @ self.weights(theta)[0], slope)
        return out

    def scatter(self, matrix: Array, theta: Array) -> tuple[Array, Array]:
        loadings = np.zeros((self.width, self.n_angles))
        loadings[self.line][:-1] = tangent_basis(theta[self.line][:-1])
        return matrix[self.line][-1], loadings


def without_index(call: SmoothCall) -> SmoothCall:
    """Return the call with only the options that its user wrote."""
    return replace(
        call, options={k: v for k, v in call.options.items() if k not in ("index", "is_second")}
    )
