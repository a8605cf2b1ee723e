"""`te`, `ti` and `s(x, by=index())` where a variable is learnt, or is read at many lags.

The term is Σ γⱼₖ Bⱼ(u) Cₖ(v) for the functions of its margins, with a penalty along each. Its raw
parameters are γ, and then the line of each learnt variable.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property, reduce
from itertools import accumulate, pairwise
from typing import Any, Self

import numpy as np

from gplsiam._frozen import frozen
from gplsiam._typing import Array, Matrix
from gplsiam.data.encoding.variables import Variable
from gplsiam.data.frame import Frame
from gplsiam.formula.parse import SmoothCall
from gplsiam.terms.bases.bspline import BSplines
from gplsiam.terms.call_options import Options
from gplsiam.terms.moving import MovingTerm
from gplsiam.terms.product.kronecker import row_kronecker
from gplsiam.terms.smooth import OnGrid, Setting, Smooth
from gplsiam.terms.surfaces.lag_margin import Lagged
from gplsiam.terms.surfaces.surface_options import SurfaceOptions, margins_of, read_surface
from gplsiam.terms.surfaces.variable_margins import Functions, Learnt, VariableMargin
from gplsiam.terms.term import Report
from gplsiam.terms.variables.index import Index

_SLOPE_STEP = 1e-5  # of the range


@frozen(kw_only=True)
class Surface(Smooth):
    """`form` is "te", "ti", or "s" for a varying slope. Bound data are those of each margin."""

    margins: tuple[VariableMargin, ...]
    form: str

    has_common_centre = False

    @classmethod
    def check(cls, call: SmoothCall) -> Options:
        return read_surface(call)

    @classmethod
    def size(cls, setting: Setting) -> int:
        options = setting.options
        assert isinstance(options, SurfaceOptions)
        weights = sum(len(part.variables) for part in options.parts)
        return math.prod(margin.k or options.default_k for margin in options.margins) + weights

    @classmethod
    def build(cls, setting: Setting) -> Self:
        options = setting.options
        assert isinstance(options, SurfaceOptions)
        setting.require_rows(5)
        margins = tuple(margins_of(setting))
        kept = slice(int(options.form == "ti"), None)
        bases = [[array[:, kept] for array in margin.eigenbasis()] for margin in margins]
        ones = [np.ones(vectors.shape[1]) for vectors, _ in bases]
        penalties = np.array(
            [
                reduce(np.kron, [*ones[:j], diagonal, *ones[j + 1 :]])
                for j, (_, diagonals) in enumerate(bases)
                for diagonal in diagonals
            ]
        )
        # Two lags have no bend.
        sp = tuple(value if penalty.any() else 0.0 for value, penalty in zip(options.sp, penalties))
        fields = replace(setting, options=replace(options, sp=sp)).fields(
            reduce(np.kron, [vectors for vectors, _ in bases]), penalties, options.form == "te"
        )
        first = margins[0].learnt
        fields["variables"] = first.reads if first else setting.variables
        return cls(margins=margins, form=options.form, **fields)

    # The layout.

    @cached_property
    def lines(self) -> list[slice]:
        """Where the raw parameters hold each margin's line, which is empty unless it is learnt."""
        sizes = (
            margin.learnt.index.n_angles + 2 if margin.learnt else 0 for margin in self.margins
        )
        return [slice(*ends) for ends in pairwise(accumulate(sizes, initial=self.k))]

    @cached_property
    def width(self) -> int:
        return int(self.lines[-1].stop)

    def _each(self, data: Array, theta: Array) -> Iterator[tuple[VariableMargin, Array, Array]]:
        """Yield each margin with its data and its line."""
        return zip(self.margins, self.split(data), (theta[line] for line in self.lines))

    def split(self, data: Array) -> list[Array]:
        """Return the data of each margin."""
        return np.split(data, list(accumulate(margin.height for margin in self.margins[:-1])))

    @property
    def reads(self) -> tuple[Variable, ...]:
        return tuple(dict.fromkeys(each for margin in self.margins for each in margin.reads))

    @property
    def summands(self) -> list[tuple[Variable, ...]]:
        parts = [margin.summands for margin in self.margins]
        return reduce(lambda left, right: [a + b for a in left for b in right], parts)

    @property
    def exposures(self) -> list[tuple[Variable, ...]]:
        return [
            each
            for margin in self.margins
            if isinstance(margin, Lagged)
            for each in zip(*margin.copies)
        ]

    @property
    def n_coordinates(self) -> int:
        return len(self.resolutions)

    @cached_property
    def _dual(self) -> Array:
        whole = np.column_stack([np.ones((self.k, int(self.centred))), self.basis])
        return np.asarray(np.linalg.pinv(whole)[int(self.centred) :])

    def free(self, theta: Array) -> Array:
        return np.asarray(self._dual @ theta[: self.k])

    # Columns.

    def bind(self, frame: Frame) -> tuple[Array, Array]:
        return np.arange(self.width), np.vstack([margin.bind(frame) for margin in self.margins])

    def fill(self, data: Array, theta: Array, out: Array, inside: bool = False) -> None:
        self._fill(
            [m.at(margin_data, line) for m, margin_data, line in self._each(data, theta)],
            theta,
            out,
        )

    def _fill(self, found: list[Functions], theta: Array, out: Array) -> None:
        values = [piece.values for piece in found]
        out[: self.k] = row_kronecker(values)
        for j, (_, pull) in enumerate(found):
            if pull:
                out[self.lines[j]] = pull(self._along(j, values, theta))

    def _along(self, j: int, values: list[Array], theta: Array) -> Array:
        """Return the coefficients that one margin's functions have in each row."""
        others = row_kronecker([np.ones((1, values[j].shape[1])), *values[:j], *values[j + 1 :]])
        coefficients = np.moveaxis(theta[: self.k].reshape(list(map(len, values))), j, 0)
        return np.asarray(coefficients.reshape(len(values[j]), -1) @ others)

    def values(self, data: Array, theta: Array, active: Array) -> Array:
        values = (
            m.at(margin_data, line).values for m, margin_data, line in self._each(data, theta)
        )
        return np.asarray(theta[: self.k] @ row_kronecker(values))

    def matrix(self, data: Array, theta: Array, derivative: bool = False) -> Matrix:
        if not derivative:
            out = np.zeros((self.width, data.shape[1]))
            self._fill(
                [m.shown(margin_data, line) for m, margin_data, line in self._each(data, theta)],
                theta,
                out,
            )
            return out
        if len(self.drawn_axes) > 1:
            return super().matrix(data, theta, derivative)
        x = self.coordinates(data, theta)
        step = _SLOPE_STEP * np.ptp(self.coordinates(self.grid(theta, 3), theta))
        above, below = (self.matrix(self.data_at(theta, x + s * step), theta) for s in (1, -1))
        return (above - below) / (2 * step)

    def report(self, theta: Array) -> Report:
        """Where the free coefficients are fewer than the B-splines, they are what is shown."""
        if self.form != "ti" and len(self.summands) == 1:
            return super().report(theta)
        return self._reported(np.pad(self._dual, ((0, 0), (0, self.width - self.k))), theta)

    # For a basis that sizes itself.

    @property
    def resolutions(self) -> list[tuple[int, int]]:
        return [(k, 1) for margin in self.margins for k in margin.sizes]

    def open_margins(self, setting: Setting) -> list[tuple[int, ...]]:
        """The functions of the lag keep their number."""
        read = [
            () if j else tuple(map(setting.variables.index, margin.summands[0]))
            for margin in self.margins
            for j in range(len(margin.sizes))
        ]
        return [() if given.k else places for given, places in zip(setting.options.margins, read)]

    def keys_along(self, axis: int) -> set[str]:
        return {each.key for each in [m for m in self.margins if m.is_drawn][axis].reads} | (
            {self.group.key} if self.group else set()
        )

    def on_grid(self, data: Array, theta: Array) -> OnGrid | None:
        shares, factors = [], 1.0
        for margin, margin_data, line in self._each(data, theta):
            if not margin.is_drawn:
                factors = margin.at(margin_data, line).values[0]
            elif (found := margin.shares(margin_data, line)) is None:
                return None
            else:
                shares.append(found)
        return OnGrid(shares, factors=factors)

    # Ranges and plots.

    def overshoot(self, data: Array, theta: Array) -> Array:
        return reduce(
            np.maximum, (m.overshoot(*arguments) for m, *arguments in self._each(data, theta))
        )

    def clamped(self, data: Array, theta: Array) -> Array:
        return np.vstack([m.clamped(*arguments) for m, *arguments in self._each(data, theta)])

    def _drawn(self, read: Callable[[VariableMargin, Array], Any], theta: Array) -> list[Any]:
        return [read(m, theta[line]) for m, line in zip(self.margins, self.lines) if m.is_drawn]

    def axis_names(self, theta: Array) -> list[str]:
        return self._drawn(lambda margin, line: margin.title(line), theta)

    @property
    def drawn_axes(self) -> list[int]:
        return list(range(sum(margin.is_drawn for margin in self.margins)))[:2]

    def grid(self, theta: Array, n: int) -> Any:
        """Any further variables are held in the middle of their ranges."""
        lines = self._drawn(lambda margin, line: margin.grid(line, n), theta)
        lines[2:] = [line[n // 2 :][:1] for line in lines[2:]]
        planes = np.meshgrid(*lines, indexing="ij")
        return self.data_at(theta, np.array([plane.ravel() for plane in planes]))

    def data_at(self, theta: Array, coordinates: Array) -> Any:
        values, n = iter(coordinates), coordinates.shape[1]
        return np.vstack(
            [
                m.data_at(theta[line], next(values) if m.is_drawn else np.zeros(n))
                for m, line in zip(self.margins, self.lines)
            ]
        )

    def coordinates(self, data: Array, theta: Array) -> Array:
        return np.array(
            [m.coordinate(*arguments) for m, *arguments in self._each(data, theta) if m.is_drawn]
        )


@frozen(kw_only=True)
class LearntSurface(Surface, MovingTerm):
    """A surface, as it reads the learnt variable of the margin `focus`. Its knots stay even."""

    focus: int = 0

    @property
    def _margin(self) -> Learnt:
        margin = self.margins[self.focus].learnt
        assert margin is not None
        return margin

    @property
    def index(self) -> Index:
        return self._margin.index

    @property
    def splines(self) -> BSplines:
        return self._margin.splines

    @cached_property
    def line(self) -> slice:
        return self.lines[self.focus]

    @cached_property
    def readings(self) -> tuple[Self, ...]:
        return tuple(
            self if j == self.focus else replace(self, focus=j, variables=margin.learnt.reads)
            for j, margin in enumerate(self.margins)
            if margin.learnt
        )

    def on(self, index: Index) -> Self:
        margins = list(self.margins)
        margins[self.focus] = margins[self.focus].on(index)
        return replace(self, margins=tuple(margins))

    def following(self, sample: Array) -> Self:
        """A sample begins with the covariates of the learnt variables, in turn."""
        term = self
        for j, reading in enumerate(self.readings):
            part, sample = np.split(sample, [len(reading.variables)])
            term = term.readings[j].on(reading.index.following(part))
        return term.readings[0]

    def curvature(self, data: Array, theta: Array, scores: Array) -> Array:
        """Only that of a learnt rate, which nothing else holds at the ends of its range."""
        matrix, each = super().curvature(data, theta, scores), list(self._each(data, theta))
        for j, (margin, margin_data, line) in enumerate(each):
            if margin.learnt and not margin.learnt.index.has_weights:
                along = self._along(j, [m.at(*rest).values for m, *rest in each], theta)
                matrix[self.lines[j], self.lines[j]] = margin.bend(
                    margin_data, line, along * scores
                )
        return matrix

    def places_of(self, data: Array) -> Array:
        return self.margins[self.focus].entries(self.split(data)[self.focus])

    def scanned(self, data: Array) -> Array:
        return super().scanned(self.margins[self.focus].typical(self.split(data)[self.focus]))
