"""`s(g, bs="re")`: independent normal intercepts or slopes, one for each level."""

import itertools
import math
from dataclasses import replace
from typing import Any, ClassVar, Self

import numpy as np

from gplsiam._frozen import frozen
from gplsiam._typing import Array, Matrix
from gplsiam.data.encoding.variables import Role, Variable
from gplsiam.data.frame import Frame
from gplsiam.formula.bars import joined_factors
from gplsiam.formula.parse import SmoothCall
from gplsiam.formula.spelling import bare
from gplsiam.linalg.mixed import identity
from gplsiam.terms.call_options import Options
from gplsiam.terms.smooth import MOST_FILLED, Setting, Smooth


@frozen(kw_only=True)
class RandomEffect(Smooth):
    """The variance of the effects is 1/λ. Numeric variables multiply them, giving slopes.

    Its data are the codes of the levels (-1 if unseen) and the slope.
    """

    option_names: ClassVar[tuple[str, ...]] = ("bs", "sp", "name", "id")
    is_random = True

    @classmethod
    def check(cls, call: SmoothCall) -> Options:
        # As in mgcv, the levels decide the size.
        return super().check(replace(call, options=call.options | {"k": None}))

    @classmethod
    def role(cls, call: SmoothCall) -> Role:
        return "effect" if len(call.variables) == 1 else "slope"

    @classmethod
    def size(cls, setting: Setting) -> int:
        return math.prod(len(each.levels) for each in setting.variables if each.levels)

    @classmethod
    def factors(cls, setting: Setting) -> list[Variable]:
        return [each for each in setting.variables if each.levels]

    @classmethod
    def build(cls, setting: Setting) -> Self:
        size = cls.size(setting)
        if not any(each.levels for each in setting.variables):
            raise setting.error("mark the variable that holds the groups: s(x, C(g), bs='re').")
        if setting.variables[0].has_fractions:
            name = setting.variables[0].name
            raise setting.error(
                f"{name} holds fractions, which may name levels or, as in mgcv, have one shrunk "
                f"slope. For levels write s(C({name}), bs='re'); for a slope, the term {name}."
            )
        if size < 2:
            raise setting.error("a random effect needs at least two levels.")
        return cls(**setting.fields(identity(size), np.ones((1, size)), centre=False))

    @property
    def axes(self) -> Array:
        """The map from a level's free coefficients, each with a λ of its own, to its effects."""
        return np.eye(1)

    def turned(self, rotation: Array) -> Self:
        """Return the term with its `axes` times an orthogonal matrix."""
        return self

    @property
    def column_names(self) -> list[str]:
        """What each of a level's effects multiplies."""
        return [":".join(each.name for each in self.variables if not each.levels) or "Intercept"]

    @property
    def spanned(self) -> set[str]:
        """The columns whose variance is part of the term's covariance."""
        return set(self.column_names)

    @property
    def effect_names(self) -> list[str]:
        count = len(self.axes)
        return [self.name_of(j) for j in range(count)] if count > 1 else [self.label]

    def name_of(self, *effects: int) -> str:
        """Return the label with some effects alone left of its bar."""
        names = ", ".join(self.column_names[j] for j in effects)
        return f"({names} | {self.label.rpartition(' | ')[2]}"

    @property
    def coefficient_levels(self) -> list[Any]:
        return self.levels

    @property
    def grouping(self) -> tuple[str, ...]:
        """What makes the levels, the same for `g` and for `C(g)`."""
        return tuple(bare(each.source) for each in self.factor_variables)

    def groups_like(self, other: "RandomEffect") -> bool:
        """Tell whether two terms group the same rows alike, as `id` and `site:id` may."""
        ours, theirs = (
            {name for each in term.grouping for name in joined_factors(each)}
            for term in (self, other)
        )
        is_within = ours <= theirs or theirs <= ours
        return ours == theirs or (is_within and len(self.levels) == len(other.levels))

    def has_levels_of(self, other: "RandomEffect") -> bool:
        ours, theirs = ([each.levels for each in term.factor_variables] for term in (self, other))
        return self.grouping == other.grouping and ours == theirs

    @property
    def factor_variables(self) -> list[Variable]:
        return [variable for variable in self.variables if variable.levels]

    @property
    def levels(self) -> list[Any]:
        """The name of each level."""
        combined = itertools.product(*(factor.levels or () for factor in self.factor_variables))
        return [each[0] if len(each) == 1 else ":".join(map(str, each)) for each in combined]

    @property
    def set_name(self) -> str:
        return self.call_name

    @property
    def is_sparse(self) -> bool:
        return self.width > MOST_FILLED // 2

    def bind(self, frame: Frame) -> tuple[Array, Array]:
        codes = np.zeros(frame.n, np.intp)
        slope = np.ones(frame.n)
        seen = np.ones(frame.n, bool)
        for variable in self.variables:
            if variable.levels:
                codes = codes * len(variable.levels) + frame[variable.key]
                seen &= frame[variable.key] >= 0
            else:
                slope = slope * frame[variable.key]
        return np.arange(self.width), np.array([np.where(seen, codes, -1), slope * seen])

    def entries(self, data: Array) -> tuple[Array, Array]:
        return np.maximum(data[:1], 0).astype(np.intp), data[1:] if len(data) > 1 else 1.0 * (
            data >= 0
        )

    def fill(self, data: Array, theta: Array, out: Array, inside: bool = False) -> None:
        which, values = self.entries(data)
        out[which, np.arange(data.shape[1])] = values

    def axis_names(self, theta: Array) -> list[str]:
        return [":".join(factor.name for factor in self.factor_variables)]

    def grid(self, theta: Array, n: int) -> Any:
        return np.arange(self.width, dtype=float)[None]

    def coordinates(self, data: Array, theta: Array) -> Array:
        return np.asarray(data[:1])

    def matrix(self, data: Array, theta: Array, derivative: bool = False) -> Matrix:
        return super().matrix(data[:1], theta, derivative)
