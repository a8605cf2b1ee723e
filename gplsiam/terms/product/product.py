"""`s(a, b)`, `ti`, `t2`, `te` in general, and `bs="fs"` or `"sz"`: all products of the margins."""

import math
from dataclasses import replace
from typing import Any, Self

import numpy as np

from gplsiam._frozen import frozen
from gplsiam._typing import Array, Matrix
from gplsiam.data.encoding.variables import Role, Variable
from gplsiam.formula.parse import SmoothCall
from gplsiam.linalg.mixed import identity
from gplsiam.linalg.quantiles import rounded_out
from gplsiam.terms.bases.axis import Axis
from gplsiam.terms.call_options import Options, is_sequence
from gplsiam.terms.product.kronecker import Kronecker, Local
from gplsiam.terms.product.margin_options import (
    MarginSpec,
    ProductOptions,
    margin_specs,
    read_product,
)
from gplsiam.terms.product.margins import Factor, build_margin
from gplsiam.terms.product.product_penalties import product_penalties
from gplsiam.terms.smooth import MOST_FILLED, OnGrid, Setting
from gplsiam.terms.term import Report

_FEWEST_ROWS = 5
_SLOPE_STEP = 1e-5  # of the range


@frozen(kw_only=True)
class ProductTerm(Kronecker):
    """The raw columns are the free ones, and if the term is centred a constant before them.

    `spans` holds the least, the median and the greatest value of each variable, as columns.
    """

    margins: tuple[Factor, ...]
    spans: Array
    form: str

    @classmethod
    def check(cls, call: SmoothCall) -> Options:
        return read_product(call)

    @classmethod
    def role(cls, call: SmoothCall) -> Role:
        bs: Any = call.options.get("bs")
        bases = list(bs) if is_sequence(bs) else [bs]
        return "slope" if any(basis in ("re", "fs", "sz") for basis in bases) else "number"

    @staticmethod
    def _specs(setting: Setting, notes: list[str]) -> list[MarginSpec]:
        assert isinstance(setting.options, ProductOptions)
        return margin_specs(setting.options, [bool(v.levels) for v in setting.variables], notes)

    @classmethod
    def size(cls, setting: Setting) -> int:
        specs = cls._specs(setting, [])
        return math.prod(s.k or len(setting.variables[s.places[0]].levels or "1") for s in specs)

    @classmethod
    def factors(cls, setting: Setting) -> list[Variable]:
        specs = cls._specs(setting, [])
        return [setting.variables[s.places[0]] for s in specs if s.bs in ("re", "fs")]

    @classmethod
    def build(cls, setting: Setting) -> Self:
        options = setting.options
        assert isinstance(options, ProductOptions)
        setting.require_rows(_FEWEST_ROWS)
        notes: list[str] = []
        specs = cls._specs(setting, notes)
        if options.form == "sz" and len(specs) > 1 and not options.tie:
            notes.append("all levels share one λ, as with id= in mgcv.")
        if options.form in ("fs", "sz") and len(specs) == 1:
            notes.append(_without_factor(setting, options.form))
        setting.notes.extend(f"{setting.call_label}: {note}" for note in notes)
        sample = setting.span.sample
        margins = tuple(build_margin(spec, setting, sample) for spec in specs)
        penalties = product_penalties(options.form, [margin.penalty for margin in margins])
        if len(options.sp) not in (1, len(penalties)):
            raise setting.error(f"sp= has {len(options.sp)} values for {len(penalties)} penalties.")
        sp = options.sp * (len(penalties) // len(options.sp))
        eye = identity if any(margin.is_levels for margin in margins) else np.eye
        fields = replace(setting, options=replace(options, sp=sp)).fields(
            eye(penalties.shape[1]), penalties, all(margin.has_constant for margin in margins)
        )
        spans = np.quantile(setting.moments.sample, [0, 0.5, 1], axis=1, method="nearest").T
        for margin in margins:
            # The extremes of a map are coordinates of some rows, which a saved model must not hold.
            for j in margin.places if len(margin.places) > 1 else ():
                low, high = rounded_out(*spans[j, [0, 2]])
                spans[j] = low, setting.moments.mean[j], high
            if isinstance(margin.basis, Axis) and margin.basis.splines.cyclic:
                spans[margin.places[0], [0, 2]] = margin.basis.low, margin.basis.high
        return cls(margins=margins, spans=spans, form=options.form, **fields)

    def local(self, data: Array, inside: bool) -> list[Local]:
        return [Local(*margin.entries(data), len(margin.penalty)) for margin in self.margins]

    @property
    def log_flat_prior(self) -> float:
        return 0.0  # the margins are orthonormal over the rows

    @property
    def resolutions(self) -> list[tuple[int, int]]:
        return [
            (len(margin.transform), len(margin.places)) for margin in self.margins if margin.basis
        ]

    def open_margins(self, setting: Setting) -> list[tuple[int, ...]]:
        specs = (spec for spec in self._specs(setting, []) if spec.k)
        return [spec.places * (spec.is_default and spec.knots is None) for spec in specs]

    def with_sizes(self, setting: Setting, sizes: tuple[int, ...]) -> Setting:
        options, remaining = setting.options, iter(sizes)
        assert isinstance(options, ProductOptions)
        # mgcv counts both ends of a cyclic cubic spline.
        k = [
            next(remaining) + (spec.bs == "cc") if spec.k else None
            for spec in self._specs(setting, [])
        ]
        changed = options.call.options | {"k": k[0] if options.call.function == "s" else k}
        return replace(
            setting, options=replace(options, call=replace(options.call, options=changed))
        )

    def on_grid(self, data: Array, theta: Array) -> OnGrid | None:
        shares, levels, count = [], 0, 1
        for margin, j in ((factor, j) for factor in self.margins for j in factor.places):
            if margin.basis is None:
                levels = levels * margin.transform.shape[0] + data[j].astype(np.intp)
                count *= margin.transform.shape[0]
            elif isinstance(margin.basis, Axis):
                shares.append(margin.basis.shares(data[j]))
            else:
                shares.append((data[j] - self.spans[j, 0]) / np.ptp(self.spans[j]))
        return OnGrid(shares, levels, count)

    @property
    def has_levels(self) -> bool:
        return any(margin.is_levels for margin in self.margins)

    @property
    def set_name(self) -> str | None:
        return self.call_name if self.has_levels else super().set_name

    @property
    def is_sparse(self) -> bool:
        return self.width > MOST_FILLED and self.has_levels

    def constraint(self, theta: Array, totals: Array, anchors: Any) -> Array:
        if not self.centred:
            return self.basis
        totals = self._zero_for(theta, totals)
        matrix = self.basis.copy()
        matrix[0] -= totals @ self.basis / (totals[0] or 1.0)
        return matrix

    def report(self, theta: Array) -> Report:
        eye = identity if self.has_levels else np.eye
        return self._reported(eye(self.width)[int(self.centred) :], theta)

    @property
    def is_isotropic(self) -> bool:
        return self.form == "s" and len(self.spans) > 1

    def overshoot(self, data: Array, theta: Array) -> Array:
        low, _, high = self.spans.T[:, :, None]
        beyond = np.abs(data - ProductTerm.clamped(self, data, theta))
        return np.asarray((beyond / np.where(high > low, high - low, 1)).max(axis=0))

    def clamped(self, data: Array, theta: Array) -> Array:
        data = data.copy()
        for margin in self.margins:
            is_cyclic = isinstance(margin.basis, Axis) and margin.basis.splines.cyclic
            for j in () if is_cyclic or margin.basis is None else margin.places:
                data[j] = np.clip(data[j], self.spans[j, 0], self.spans[j, 2])
        return data

    def grid(self, theta: Array, n: int) -> Any:
        """Return a grid over `drawn_axes`, with any other variables at their medians."""
        lines = [span[1:2] for span in self.spans]
        for j in self.drawn_axes:
            levels = self.variables[j].levels
            low, _, high = self.spans[j]
            lines[j] = np.arange(len(levels)) if levels else np.linspace(low, high, n)
        return np.array([plane.ravel() for plane in np.meshgrid(*lines, indexing="ij")], float)

    @property
    def drawn_axes(self) -> list[int]:
        """The first two numeric variables, or the only one and a factor."""
        return sorted(range(len(self.spans)), key=lambda j: bool(self.variables[j].levels))[:2]

    def matrix(self, data: Array, theta: Array, derivative: bool = False) -> Matrix:
        numeric = [
            j for j, variable in enumerate(self.variables[: len(data)]) if not variable.levels
        ]
        if not derivative or len(numeric) != 1:
            return super().matrix(data, theta, derivative)
        step = np.zeros((len(data), 1))
        step[numeric] = _SLOPE_STEP * np.ptp(self.spans[numeric])
        above, below = (self.matrix(data + sign * step, theta) for sign in (1, -1))
        return (above - below) / (2 * step.sum())


def _without_factor(setting: Setting, form: str) -> str:
    """Refuse numbered subjects, which would become a coordinate of a surface."""
    for variable, values in zip(setting.variables[::-1], setting.moments.sample[::-1]):
        if len(setting.variables) > 1 and not (values % 1).any():
            raise setting.error(
                f"bs={form!r} needs a factor. If {variable.name} numbers the levels, write "
                f"C({variable.name})."
            )
    return f"bs={form!r} has no factor here, so this is a plain smooth, as in mgcv."
