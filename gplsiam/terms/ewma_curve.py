"""`s(ewma(x))`: a P-spline of an exponentially weighted mean of x, whose rate is learnt.

The mean e is smooth in the log of its half-life, so Chebyshev's polynomial through its values at a
few fixed half-lives gives it at any other. Those values are columns, and the rows stay independent.
The half-life is held as a direction a = |a| (cos φ, sin φ), with sin φ from -1 for the shortest to
1 for the longest. A row's position among the knots is t = |a| e(sin φ) + b.
"""

import re
from dataclasses import dataclass, replace
from functools import cache
from typing import Any, Self

import numpy as np
from numpy.polynomial import chebyshev

from gplsiam._typing import Array
from gplsiam.data.frame import Frame
from gplsiam.data.series.lags import half_life_at
from gplsiam.formula.parse import SmoothCall
from gplsiam.terms.bases.bspline import eigenbasis, scatter
from gplsiam.terms.boundaries import End, Extremes
from gplsiam.terms.call_options import SPLINE_OPTIONS, Options, WeightOptions
from gplsiam.terms.moving import MovingTerm
from gplsiam.terms.smooth import Setting
from gplsiam.terms.term import Report
from gplsiam.terms.variables.index import Index

_STARTS = (0.0, -0.7, 0.7)  # as sin φ


@cache
def _to_polynomial(nodes: int, order: int) -> Array:
    """Return the map from values at Chebyshev's nodes to the coefficients of a derivative."""
    inverse = np.linalg.inv(chebyshev.chebvander(chebyshev.chebpts1(nodes), nodes - 1))
    return np.asarray(chebyshev.chebder(inverse, order))


def _mean_at(sine: float, means: Array, order: int) -> Array:
    """Return a derivative in sin φ of the mean, from its values at the nodes."""
    return np.asarray(chebyshev.chebval(sine, _to_polynomial(len(means), order)) @ means)


def rate_at(sine: Any) -> Any:
    """Return the weight of the newest row."""
    return 1 - 0.5 ** (1 / half_life_at(sine))


@dataclass(frozen=True, kw_only=True)
class EwmaTerm(MovingTerm):
    """`variables` hold the means, and `index` a fast and a slow one, for what looks at a plane.

    Bound data are those of that index, and below them the means less `centre`, over `spread`.
    """

    centre: float
    spread: float
    name: str

    option_names = SPLINE_OPTIONS

    @classmethod
    def check(cls, call: SmoothCall) -> Options:
        options = super().check(call)
        if options.margins[0].cyclic or options.margins[0].degree < 2:
            raise call.error("the curve of ewma() cannot be cyclic, and needs degree=2 or more.")
        return replace(options, weights=WeightOptions((0, 0), None, None, False, (), ()))

    @classmethod
    def size(cls, setting: Setting) -> int:
        return setting.options.margins[0].k or cls.default_k

    @classmethod
    def build(cls, setting: Setting) -> Self:
        name, moments = (
            re.sub(r", half-life [^,)]*", "", setting.variables[0].name),
            setting.moments,
        )
        splines = setting.basis(
            setting.options.margins[0],
            cls.default_k,
            len(moments.distinct[0]),
            name,
            setting.budget,
        )
        vectors, penalty = eigenbasis(splines)
        own = [len(moments.mean) // 3, 2 * len(moments.mean) // 3]
        pair = replace(
            setting,
            variables=tuple(setting.variables[j] for j in own),
            moments=moments.of(own),
            pooled=setting.pooled.of(own),
        )
        index = Index.of(pair)
        fields = setting.fields(vectors, penalty[None], True)
        return cls(
            index=index,
            splines=splines,
            centre=float(index.mean[0]),
            spread=float(index.sd[0]),
            name=name,
            **fields,
        )

    def starts(self) -> list[Array]:
        return [np.array([(1 - sine**2) ** 0.5, sine]) for sine in _STARTS]

    def following(self, sample: Array) -> Self:
        return self

    def bound(self, frame: Frame) -> tuple[Array, Any]:
        active, data = self.bind(frame)
        means = np.array([frame[each.key] for each in self.variables])
        data = np.vstack([data, (means - self.centre) / self.spread])
        return active, data if self.level_at is None else self.clamped(data, self.level_at)

    def _moves(self, data: Array, theta: Array) -> Array:
        """Return ∂t/∂(a, b). As t is homogeneous in a, that times the line is t itself."""
        cosine, sine = self.direction(theta)
        mean, slope = (_mean_at(sine, data[3:], order) for order in (0, 1))
        return np.array([cosine * (mean - sine * slope), sine * mean + cosine**2 * slope, data[2]])

    def position(self, data: Any, theta: Array) -> Array:
        return np.asarray(theta[self.line] @ self._moves(data, theta))

    def fill(self, data: Any, theta: Array, out: Array, inside: bool = False) -> None:
        self._fill(data, theta, out, 0)

    def _fill(self, data: Array, theta: Array, out: Array, order: int) -> None:
        moves = self._moves(data, theta)
        which, (values, slopes) = self.splines.local(
            theta[self.line] @ moves, (order, order + 1), False
        )
        out[self.line] = np.einsum("ij,ij->j", slopes, theta[which]) * moves
        scatter(which, values, out)

    def values(self, data: Any, theta: Array, active: Array) -> Array:
        return self.splines.curve(self.position(data, theta), theta)

    def curvature(self, data: Any, theta: Array, scores: Array) -> Array:
        """At the fastest and the slowest rate the column of φ vanishes, and only this holds φ."""
        cosine, sine = self.direction(theta)
        slope, bend = (_mean_at(sine, data[3:], order) for order in (1, 2))
        pulls = scores * (theta[: self.k] @ self.splines.dense(self.position(data, theta), 1))
        turn = np.zeros(self.width)
        turn[self.line][:-1] = -sine, cosine
        size = pulls @ (cosine**2 * bend - sine * slope) / np.linalg.norm(theta[self.line][:-1])
        return np.asarray(size * np.outer(turn, turn))

    def extremes(self, data: Any, theta: Array) -> Extremes:
        return super().extremes(self._moves(data, theta), theta)

    def extremes_of(self, frame: Frame, theta: Array) -> Extremes:
        return self.extremes(self.bound(frame)[1], theta)

    def settle(self, theta: Array, extremes: Any, anchors: Any) -> tuple[Array, tuple[End, End]]:
        """The derivatives of an end row change with the rate, so earlier ones are forgotten."""
        return super().settle(theta, extremes, None)

    def carry(self, old: Any, before: Array, after: Array) -> Array:
        return after

    # Reporting, in the data's units.

    def rate(self, theta: Array) -> float:
        return float(np.linalg.norm(theta[self.line][:-1]) / self.spread)

    def report(self, theta: Array) -> Report:
        curve = super().report(theta)
        a = theta[self.line][:-1]
        cosine, sine = self.direction(theta)
        jacobian = np.zeros(self.width)
        slope = (rate_at(sine + 1e-6) - rate_at(sine - 1e-6)) / 2e-6
        jacobian[self.line][:-1] = slope * cosine * np.array([-sine, cosine]) / np.linalg.norm(a)
        return Report(
            [*curve.names, f"{self.label}.rate"],
            np.append(curve.values, rate_at(sine)),
            np.vstack([curve.jacobian, jacobian]),
        )

    def limits(self, theta: Array, reach: float) -> tuple[float, float]:
        """Return the least and the greatest rate within so many radians."""
        angle = np.arcsin(self.direction(theta)[1]) + np.array([reach, -reach])
        low, high = rate_at(np.sin(np.clip(angle, -np.pi / 2, np.pi / 2)))
        return float(low), float(high)

    def axis_names(self, theta: Array) -> list[str]:
        return [f"{self.name}, at the rate {rate_at(self.direction(theta)[1]):.3g}"]

    def grid(self, theta: Array, n: int) -> Any:
        return self.data_at(
            theta,
            self.centre + (self.splines.spread(n)[None] - theta[self.line][-1]) / self.rate(theta),
        )

    def data_at(self, theta: Array, coordinates: Array) -> Any:
        """Return the rows of series that have never changed."""
        means = np.repeat((coordinates - self.centre) / self.spread, len(self.variables), axis=0)
        return np.vstack([np.ones((3, coordinates.shape[1])), means])

    def coordinates(self, data: Any, theta: Array) -> Array:
        return (
            self.centre + (self.position(data, theta) - theta[self.line][-1]) / self.rate(theta)
        )[None]

    def overshoot(self, data: Any, theta: Array) -> Array:
        return self.splines.overshoot(self.position(data, theta))

    def clamped(self, data: Any, theta: Array) -> Any:
        t = self.position(data, theta)
        moves = (np.clip(t, *self.splines.data_range) - t) / (self.rate(theta) * self.spread)
        return np.vstack([data[:3], data[3:] + moves])

    def matrix(self, data: Any, theta: Array, derivative: bool = False) -> Array:
        out = np.zeros((self.width, data.shape[1]))
        self._fill(data, theta, out, int(derivative))
        if derivative:
            slope = theta[: self.k] @ out[: self.k]
            out *= self.rate(theta)
            out[self.line][:-1] += np.outer(self.direction(theta) / self.spread, slope)
        return out
