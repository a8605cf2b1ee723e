"""`s(x)`: a P-spline of one covariate, plain or cyclic."""

from dataclasses import replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy import sparse

from gplsiam._frozen import frozen
from gplsiam._typing import Array
from gplsiam.data.frame import Frame
from gplsiam.terms.bases.axis import Axis
from gplsiam.terms.bases.bspline import BSplines, eigenbasis, scatter
from gplsiam.terms.call_options import CURVE_OPTIONS
from gplsiam.terms.smooth import MOST_FILLED, OnGrid, Setting, Smooth
from gplsiam.terms.term import BandedForm, Bounds


@frozen(kw_only=True)
class SplineTerm(Smooth):
    axis: Axis

    option_names = (*CURVE_OPTIONS, "shape")

    @classmethod
    def size(cls, setting: Setting) -> int:
        return (setting.options.margins[0].k or min(cls.default_k, setting.budget)) - 1

    @classmethod
    def build(cls, setting: Setting) -> Self:
        setting.require_rows(5)
        axis = setting.axis(0, cls.default_k, setting.budget)
        vectors, penalty = eigenbasis(axis.splines)
        return cls(axis=axis, **setting.fields(vectors, penalty[None], centre=True))

    def bind(self, frame: Frame) -> tuple[Array, Array]:
        return np.arange(self.width), frame[self.variables[0].key][None]

    def fill(self, data: Array, theta: Array, out: Array, inside: bool = False) -> None:
        which, (values,) = self.axis.splines.local(self.axis.position(data[0]), (0,), inside)
        scatter(which, values, out)

    @cached_property
    def band_columns(self) -> Array | None:
        return self.splines.band_columns if type(self).fill is SplineTerm.fill else None

    def fill_band(self, data: Array, theta: Array, band: Array, rest: Array) -> Array:
        return self.splines.band(self.position(data, theta), theta, band)[0]

    @property
    def is_sparse(self) -> bool:
        return self.width > MOST_FILLED

    def entries(self, data: Array) -> tuple[Array, Array]:
        which, (values,) = self.axis.splines.local(self.axis.position(data[0]), (0,), False)
        return which, values

    def banded_form(self) -> BandedForm | None:
        if self.pc or not self.is_whole or self.splines.unevenness:
            return None
        root = sparse.csr_array(self.splines.penalty_root())
        return BandedForm([root.T @ root] * len(self.sp), self.basis.T, self.column_means)

    def values(self, data: Array, theta: Array, active: Array) -> Array:
        return self.splines.curve(self.position(data, theta), theta)

    @property
    def splines(self) -> BSplines:
        return self.axis.splines

    def position(self, data: Array, theta: Array) -> Array:
        """Return the rows' positions among the knots."""
        return self.axis.position(data[0])

    def bounds(self, theta: Array) -> Bounds:
        return super().bounds(theta)._replace(shapes=self._shape_bounds(self.axis.splines))

    def following(self, sample: Array) -> Self:
        axis = self.axis.following(sample[0])
        if axis is self.axis or self.is_zero:
            return self
        return replace(self._with_splines(axis.splines), axis=axis)

    def open_margins(self, setting: Setting) -> list[tuple[int, ...]]:
        return [() if setting.options.margins[0].k else (0,)]

    def on_grid(self, data: Array, theta: Array) -> OnGrid:
        return OnGrid([self.axis.shares(data[0])])

    def doubled(self) -> Self:
        splines = self.axis.splines.with_size(2 * self.k)
        larger = replace(self, sp=(None,), stiffest=())._with_splines(splines)
        return replace(larger, axis=replace(self.axis, splines=splines))

    def overshoot(self, data: Array, theta: Array) -> Array:
        return self.axis.splines.overshoot(self.axis.position(data[0]))

    def clamped(self, data: Array, theta: Array) -> Array:
        return self.axis.clamped(data)

    def grid(self, theta: Array, n: int) -> Any:
        return self.axis.grid(n)[None]

    def matrix(self, data: Array, theta: Array, derivative: bool = False) -> Array:
        dense = self.axis.splines.dense(self.axis.position(data[0]), int(derivative))
        return dense * self.axis.rate if derivative else dense
