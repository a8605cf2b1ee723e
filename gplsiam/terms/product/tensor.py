"""`te(a, b)`: the product of two P-splines, in B-spline coefficients, which keep it sparse."""

import math
from dataclasses import replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy import sparse

from gplsiam._frozen import frozen
from gplsiam._typing import Array, Matrix
from gplsiam.formula.parse import SmoothCall
from gplsiam.terms.bases.axis import Axis
from gplsiam.terms.bases.bspline import eigenbasis, value_metric
from gplsiam.terms.call_options import CURVE_OPTIONS, Options, read_options
from gplsiam.terms.product.kronecker import Kronecker, Local
from gplsiam.terms.product.product_penalties import product_penalties
from gplsiam.terms.smooth import MOST_FILLED, OnGrid, Setting
from gplsiam.terms.term import BandedForm

DEFAULT_K = 5


@frozen(kw_only=True)
class TensorTerm(Kronecker):
    """Each penalty sums one margin's roughness over equally spaced values of the other.

    The vectors of `basis` are therefore not orthogonal; `dual` recovers their coefficients.
    `unpenalized` lists the margins whose λ is fixed at zero.
    """

    axes: tuple[Axis, ...]
    dual: Array
    unpenalized: tuple[int, ...] = ()

    option_names = CURVE_OPTIONS

    @classmethod
    def check(cls, call: SmoothCall) -> Options:
        return read_options(call, cls.option_names, 2)

    @classmethod
    def size(cls, setting: Setting) -> int:
        return math.prod(margin.k or DEFAULT_K for margin in setting.options.margins) - 1

    @classmethod
    def build(cls, setting: Setting) -> Self:
        setting.require_rows(8)
        axes = tuple(setting.axis(i, DEFAULT_K, DEFAULT_K) for i in range(2))
        vectors, penalties, dual = _product_basis(axes)
        fields = setting.fields(vectors, penalties, centre=True)
        dual = dual[fields["centred"] :]
        unpenalized = tuple(j for j, sp in enumerate(setting.options.sp) if sp == 0)
        return cls(axes=axes, dual=dual, unpenalized=unpenalized, **fields)

    def following(self, sample: Array) -> Self:
        axes = tuple(axis.following(values) for axis, values in zip(self.axes, sample))
        if axes == self.axes or self.is_zero:
            return self
        vectors, penalties, dual = _product_basis(axes)
        kept = slice(self.centred, None)
        penalties = np.delete(penalties, self.unpenalized, axis=0)[:, kept]
        return replace(
            self, axes=axes, basis=vectors[:, kept], penalties=penalties, dual=dual[kept]
        )

    @property
    def resolutions(self) -> list[tuple[int, int]]:
        return [(axis.splines.k, 1) for axis in self.axes]

    def open_margins(self, setting: Setting) -> list[tuple[int, ...]]:
        return [() if margin.k else (j,) for j, margin in enumerate(setting.options.margins)]

    def on_grid(self, data: Array, theta: Array) -> OnGrid:
        return OnGrid([axis.shares(x) for axis, x in zip(self.axes, data)])

    def overshoot(self, data: Array, theta: Array) -> Array:
        first, second = (
            axis.splines.overshoot(axis.position(x)) for axis, x in zip(self.axes, data)
        )
        return np.maximum(first, second)

    def clamped(self, data: Array, theta: Array) -> Array:
        return np.array([axis.clamped(x) for axis, x in zip(self.axes, data)])

    def sp_by_margin(self, sp: Array) -> list[float]:
        values = super().sp_by_margin(sp)
        for margin in self.unpenalized if len(sp) else ():
            values.insert(margin, 0.0)
        return values

    def free(self, theta: Array) -> Array:
        return self.dual @ theta

    def banded_form(self) -> BandedForm | None:
        margins = [axis.splines for axis in self.axes]
        if self.pc or not self.is_whole or any(each.unevenness for each in margins):
            return None
        rough = [_square(each.penalty_root()) for each in margins]
        even = [_square(value_metric(each)) for each in margins]
        both = [sparse.kron(rough[0], even[1]), sparse.kron(even[0], rough[1])]
        penalties = [both[j] for j in range(2) if j not in self.unpenalized]
        return BandedForm(penalties, self.dual, self.column_means)

    def to_raw(self, constraint: Matrix, matrix: Array) -> Array:
        if not self._is_kronecker(matrix):
            return super().to_raw(constraint, matrix)
        padded = np.pad(matrix, ((int(self.centred), 0), (0, 0)))
        left, right = (eigenbasis(axis.splines, True)[0] for axis in self.axes)
        # Centring subtracts the same row from all rows of the basis.
        return _kronecker(left, right, padded) + (constraint[0] - self.basis[0]) @ matrix

    def to_free(self, constraint: Matrix, matrix: Array) -> Array:
        if not self._is_kronecker(matrix):
            return super().to_free(constraint, matrix)
        left, right = (eigenbasis(axis.splines, True)[0] for axis in self.axes)
        product = _kronecker(left.T, right.T, matrix)[int(self.centred) :]
        return product + np.outer(constraint[0] - self.basis[0], matrix.sum(axis=0))

    def _is_kronecker(self, matrix: Array) -> bool:
        """Tell whether a large product can be taken margin by margin."""
        return self.is_sparse and matrix.ndim == 2 and self.is_whole and self._has_todays_vectors

    @cached_property
    def _has_todays_vectors(self) -> bool:
        """Those of a saved model may have other signs."""
        left, right = (eigenbasis(axis.splines, True)[0] for axis in self.axes)
        return np.allclose(np.kron(left[0], right[1])[self.centred :], self.basis[1], 1e-9, 0)

    def without(self, dropped: Array) -> tuple[Self, str]:
        term, name = super().without(dropped)
        return replace(term, dual=np.delete(self.dual, dropped, 0)), name

    def local(self, data: Array, inside: bool) -> list[Local]:
        found = [
            axis.splines.local(axis.position(x), (0,), inside) for axis, x in zip(self.axes, data)
        ]
        return [
            Local(pieces[0], pieces[1][0], axis.splines.k) for pieces, axis in zip(found, self.axes)
        ]

    @property
    def is_sparse(self) -> bool:
        return self.width > 2 * MOST_FILLED

    @property
    def drawn_axes(self) -> list[int]:
        return [0, 1]

    def grid(self, theta: Array, n: int) -> Any:
        lines = (axis.grid(n) for axis in self.axes)
        return np.array([plane.ravel() for plane in np.meshgrid(*lines, indexing="ij")])


def _product_basis(axes: tuple[Axis, ...]) -> tuple[Array, Array, Array]:
    """Return vectors that make both penalties diagonal, those diagonals, and the dual vectors."""
    (left, across), (right, along) = (eigenbasis(axis.splines, True) for axis in axes)
    penalties = product_penalties("te", [across, along])
    return np.kron(left, right), penalties, np.kron(np.linalg.inv(left), np.linalg.inv(right))


def _square(root: Array) -> Matrix:
    return sparse.csr_array(root.T @ root)


def _kronecker(left: Array, right: Array, matrix: Array) -> Array:
    """Return kron(left, right) @ matrix."""
    inner = right @ matrix.reshape(len(left), len(right), -1)
    return np.asarray(left @ inner.reshape(len(left), -1)).reshape(matrix.shape)
