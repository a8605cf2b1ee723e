"""An index whose effect changes with another covariate x.

`te(index(), x)` is Σ γⱼₖ Bⱼ(t) Cₖ(x), with a penalty along each margin. `s(x, by=index())` is
(a'z) Σ γₖ Cₖ(x): a straight line in the centred index, whose slope is a curve of x.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from gplsiam._typing import Array
from gplsiam.data.encoding.variables import Variable
from gplsiam.data.frame import Frame
from gplsiam.formula.parse import SmoothCall
from gplsiam.terms.bases.axis import Axis
from gplsiam.terms.bases.bspline import BSplines, eigenbasis
from gplsiam.terms.call_options import SPLINE_OPTIONS, Options, read_options
from gplsiam.terms.index_curve import IndexTerm, without_index
from gplsiam.terms.moments import MANY_VALUES
from gplsiam.terms.moving import MovingTerm
from gplsiam.terms.product.kronecker import row_kronecker
from gplsiam.terms.product.product_penalties import product_penalties
from gplsiam.terms.smooth import OnGrid, Setting, Smooth
from gplsiam.terms.variables.index import Index
from gplsiam.terms.variables.weight_options import INDEX_OPTIONS, with_weight_options

_DEFAULT_K = 5
_DEFAULT_K_OF_SLOPE = 10


@dataclass(frozen=True, kw_only=True)
class IndexSurface(IndexTerm):
    """`variables` are the index's covariates, and `other` is x. Bound data hold x in a last row."""

    other: Variable
    axis: Axis

    option_names = (*SPLINE_OPTIONS, *INDEX_OPTIONS)

    @classmethod
    def check(cls, call: SmoothCall) -> Options:
        options = read_options(without_index(call), cls.option_names, 2)
        if call.options["is_second"]:
            options = replace(options, margins=options.margins[::-1], sp=options.sp[::-1])
        if options.margins[0].cyclic or options.margins[0].degree < 2:
            raise call.error("the margin of an index cannot be cyclic, and needs degree=2 or more.")
        return cls._with_weights(call, options)

    @staticmethod
    def _with_weights(call: SmoothCall, options: Options) -> Options:
        if call.options.get("q") or call.options.get("orient"):
            raise call.error("beside another covariate, an index takes neither q= nor orient=.")
        return with_weight_options(replace(call, variables=call.variables[:-1]), options)

    @classmethod
    def size(cls, setting: Setting) -> int:
        return math.prod(m.k or _DEFAULT_K for m in setting.options.margins) + len(
            setting.variables
        )

    @staticmethod
    def _parts(setting: Setting, default: int) -> tuple[Setting, dict[str, Any]]:
        """Return the setting of the index alone, and the fields that follow from it and from x."""
        last = len(setting.variables) - 1
        margins = (setting.options.margins[-1],) * (last + 1)
        axis = replace(setting, options=replace(setting.options, margins=margins)).axis(
            last, default, default
        )
        own = replace(
            setting,
            variables=setting.variables[:-1],
            moments=setting.moments.of(list(range(last))),
            pooled=setting.pooled.of(list(range(last))),
        )
        return own, {"index": Index.of(own), "other": setting.variables[-1], "axis": axis}

    @classmethod
    def build(cls, setting: Setting) -> Self:
        own, fields = cls._parts(setting, _DEFAULT_K)
        splines = own.basis(
            own.options.margins[0], _DEFAULT_K, MANY_VALUES, "the index", _DEFAULT_K
        )
        (left, across), (right, along) = (
            eigenbasis(each, True) for each in (splines, fields["axis"].splines)
        )
        return cls(
            splines=splines,
            **fields,
            **own.fields(np.kron(left, right), product_penalties("te", [across, along]), True),
        )

    @cached_property
    def _dual(self) -> Array:
        whole = np.column_stack([np.ones((self.k, int(self.centred))), self.basis])
        return np.asarray(np.linalg.pinv(whole)[int(self.centred) :])

    def free(self, theta: Array) -> Array:
        return np.asarray(self._dual @ theta[: self.k])

    @property
    def reads(self) -> tuple[Variable, ...]:
        return (*self.variables, self.other)

    def following(self, sample: Array) -> Self:
        return super().following(sample[:-1])

    def bound(self, frame: Frame) -> tuple[Array, Any]:
        active, data = self.bind(frame)
        data = np.vstack([data, frame[self.other.key]])
        return active, data if self.level_at is None else self.clamped(data, self.level_at)

    def _along(self, data: Array, theta: Array) -> tuple[Array, Array, Array]:
        """Return the functions of the index, their slopes in t, and the derivative of t in the
        line.
        """
        t = self.position(data, theta)
        return self.splines.dense(t), self.splines.dense(t, 1), data[:-1]

    def fill(self, data: Any, theta: Array, out: Array, inside: bool = False) -> None:
        values, slopes, moves = self._along(data, theta)
        other = self.axis.splines.dense(self.axis.position(data[-1]))
        out[: self.k] = row_kronecker([values, other])
        out[self.line] = (theta[: self.k].reshape(len(values), -1) @ other * slopes).sum(
            axis=0
        ) * moves

    def values(self, data: Any, theta: Array, active: Array) -> Array:
        out = np.zeros((self.width, data.shape[1]))
        self.fill(data, theta, out)
        return np.asarray(theta[: self.k] @ out[: self.k])

    @property
    def resolutions(self) -> list[tuple[int, int]]:
        return [(self.splines.k, 1), (self.axis.splines.k, 1)]

    def open_margins(self, setting: Setting) -> list[tuple[int, ...]]:
        other = () if setting.options.margins[-1].k else (len(self.variables),)
        return [*super().open_margins(setting), other][-len(self.resolutions) :]

    def on_grid(self, data: Any, theta: Array) -> OnGrid:
        return OnGrid([*super().on_grid(data, theta).shares, self.axis.shares(data[-1])])

    # The knots are even, and the steps are left to scoring.

    def doubled(self) -> Self:
        return self

    def with_knots_for(self, direction: Array, sample: Array, anchors: Any) -> Self:
        return self

    def carry(self, old: Any, before: Array, after: Array) -> Array:
        return after

    def curvature(self, data: Any, theta: Array, scores: Array) -> Array:
        return MovingTerm.curvature(self, data, theta, scores)

    def _mirrored(self, jacobian: Array) -> Array:
        return jacobian

    def axis_names(self, theta: Array) -> list[str]:
        return [*super().axis_names(theta), self.other.name]

    @property
    def drawn_axes(self) -> list[int]:
        return [0, 1]

    def grid(self, theta: Array, n: int) -> Any:
        return np.vstack(
            [np.repeat(super().grid(theta, n), n, axis=1), np.tile(self.axis.grid(n), n)]
        )

    def data_at(self, theta: Array, coordinates: Array) -> Any:
        return np.vstack([super().data_at(theta, coordinates), coordinates[1]])

    def coordinates(self, data: Any, theta: Array) -> Array:
        return np.vstack([super().coordinates(data[:-1], theta), data[-1]])

    def overshoot(self, data: Any, theta: Array) -> Array:
        return np.maximum(
            super().overshoot(data[:-1], theta),
            self.axis.splines.overshoot(self.axis.position(data[-1])),
        )

    def clamped(self, data: Any, theta: Array) -> Any:
        return np.vstack([super().clamped(data[:-1], theta), self.axis.clamped(data[-1])])

    def matrix(self, data: Any, theta: Array, derivative: bool = False) -> Array:
        return np.asarray(Smooth.matrix(self, data, theta, derivative))


@dataclass(frozen=True, kw_only=True)
class IndexSlope(IndexSurface):
    """Its curve is the slope in the index of unit norm. `splines` only scale the line."""

    @classmethod
    def check(cls, call: SmoothCall) -> Options:
        return cls._with_weights(call, read_options(without_index(call), cls.option_names, 1))

    @classmethod
    def build(cls, setting: Setting) -> Self:
        own, fields = cls._parts(setting, _DEFAULT_K_OF_SLOPE)
        vectors, penalty = eigenbasis(fields["axis"].splines)
        return cls(
            splines=BSplines(4, 3, 2, False), **fields, **own.fields(vectors, penalty[None], False)
        )

    def _along(self, data: Array, theta: Array) -> tuple[Array, Array, Array]:
        """The direction has unit length here, so the curve keeps its height as the ends move."""
        a, z = theta[self.line][:-1], data[:-2]
        length = np.linalg.norm(a)
        u = a @ z / length
        return (
            u[None],
            np.ones((1, len(u))),
            np.vstack([(z - np.outer(a / length, u)) / length, 0 * u]),
        )

    @property
    def resolutions(self) -> list[tuple[int, int]]:
        return [(self.axis.splines.k, 1)]

    def on_grid(self, data: Any, theta: Array) -> OnGrid:
        return OnGrid([self.axis.shares(data[-1])], factors=self._along(data, theta)[0][0])

    def axis_names(self, theta: Array) -> list[str]:
        return [self.other.name]

    @property
    def drawn_axes(self) -> list[int]:
        return [0]

    def grid(self, theta: Array, n: int) -> Any:
        return self.data_at(theta, self.axis.grid(n)[None])

    def data_at(self, theta: Array, coordinates: Array) -> Any:
        return np.vstack([np.zeros((self.n_angles + 2, coordinates.shape[1])), coordinates])

    def coordinates(self, data: Any, theta: Array) -> Array:
        return np.asarray(data[-1:])

    def matrix(self, data: Any, theta: Array, derivative: bool = False) -> Array:
        curve = (
            self.axis.splines.dense(self.axis.position(data[-1]), int(derivative))
            * self.axis.rate**derivative
        )
        a = theta[self.line][:-1]
        per_unit = self.rate(theta) / np.linalg.norm(a)
        turns = (
            self.index.whitening @ self.weights(theta)[0] - per_unit * a / np.linalg.norm(a)
        ) / np.linalg.norm(a)
        return np.vstack([per_unit * curve, np.outer(np.append(turns, 0), theta[: self.k] @ curve)])

    def scatter(self, matrix: Array, theta: Array) -> tuple[Array, Array]:
        return Smooth.scatter(self, matrix, theta)
