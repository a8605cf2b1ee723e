"""`s(x)`: a P-spline of one covariate, plain or cyclic."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from gplsiam._typing import Array
from gplsiam.data.frame import Frame
from gplsiam.formula.parse import SmoothCall
from gplsiam.terms.bspline import Basis, eigenbasis, scatter
from gplsiam.terms.options import Options
from gplsiam.terms.smooth import Setting, Smooth

DEFAULT_K = 20


@dataclass(frozen=True)
class Axis:
    """B-splines laid over the range, or the period, of a covariate."""

    splines: Basis
    low: float
    high: float

    @classmethod
    def over(cls, setting: Setting, i: int, default: int, budget: int) -> Self:
        """Make the axis of a smooth's i-th covariate."""
        margin, moments, name = (
            setting.options.margins[i],
            setting.moments,
            setting.variables[i].name,
        )
        splines = setting.basis(margin, default, len(moments.distinct[i]), name, budget)
        low, high = float(moments.low[i]), float(moments.high[i])
        if margin.cyclic and margin.period is None:
            low, high = float(setting.pooled.low[i]), float(setting.pooled.high[i])
            setting.notes.append(
                f"{setting.call_label}: no period= was given, so the range of {name} is used and "
                f"{low:g} is the same point as {high:g}."
            )
        elif margin.period and (low < margin.period[0] or high > margin.period[1]):
            setting.notes.append(f"{setting.call_label}: {name} leaves the period and is wrapped.")
        return cls(splines, *(margin.period or (low, high)))

    @property
    def rate(self) -> float:
        """Knot intervals per unit of the covariate."""
        first, last = self.splines.data_range
        return (last - first) / (self.high - self.low)

    def position(self, x: Array) -> Array:
        """Return the position among the knots."""
        return (x - self.low) * self.rate + self.splines.data_range[0]


@dataclass(frozen=True, kw_only=True)
class SplineTerm(Smooth):
    axis: Axis

    @classmethod
    def check(cls, call: SmoothCall) -> Options:
        if len(call.variables) > 1:
            raise call.error(
                "s() takes one covariate. For an index of several write si(a, b); for a surface, "
                "te(a, b); for a curve per group, s(x, by=g)."
            )
        return super().check(call)

    @classmethod
    def size(cls, setting: Setting) -> int:
        return (setting.options.margins[0].k or min(DEFAULT_K, setting.budget)) - 1

    @classmethod
    def build(cls, setting: Setting) -> Self:
        setting.require_rows(5)
        axis = Axis.over(setting, 0, DEFAULT_K, setting.budget)
        vectors, penalty = eigenbasis(axis.splines)
        return cls(axis=axis, **setting.fields(vectors, penalty[None], centre=True))

    def bind(self, frame: Frame) -> tuple[Array, Any]:
        return np.arange(self.width), frame[self.variables[0].key][None]

    def fill(self, data: Any, theta: Array, out: Array, inside: bool = False) -> None:
        which, (values,) = self.axis.splines.local(self.axis.position(data[0]), (0,), inside)
        scatter(which, values, out)

    def doubled(self) -> Self:
        splines = replace(self.axis.splines, k=2 * self.k)
        return replace(self._with_splines(splines), axis=replace(self.axis, splines=splines))

    def grid(self, theta: Array, n: int) -> Any:
        return np.linspace(self.axis.low, self.axis.high, n)[None]

    def matrix(self, data: Any, theta: Array, derivative: bool = False) -> Array:
        dense = self.axis.splines.dense(self.axis.position(data[0]), int(derivative))
        return dense * self.axis.rate if derivative else dense
