"""`(1 + t | id)`: several normal effects for each level, with any covariance (Laird and Ware 1982).

The raw parameters are the effects, level after level. The free ones are their principal components,
which are independent, so that each has a plain ridge as its penalty.
"""

import itertools
import math
from dataclasses import replace
from typing import Any, Self

import numpy as np
from scipy import sparse

from gplsiam._frozen import frozen
from gplsiam._typing import Array, Matrix
from gplsiam.data.encoding.variables import Role
from gplsiam.data.frame import Frame
from gplsiam.formula.parse import SmoothCall
from gplsiam.linalg.mixed import MOST_DENSE
from gplsiam.terms.call_options import Options
from gplsiam.terms.random_effect import RandomEffect
from gplsiam.terms.smooth import Setting, Smooth

_MOST_EFFECTS = 10  # of one level, which have 55 variances and covariances
_COLLINEAR = 1e-13  # the least eigenvalue of the columns' products, when each has a length of 1

# A column is a product. Each factor is a variable's place and a level's code, or -1 for its value.
Column = tuple[tuple[int, int], ...]


@frozen(kw_only=True)
class EffectOptions(Options):
    products: tuple[tuple[int, ...], ...]


@frozen(kw_only=True)
class CorrelatedEffects(RandomEffect):
    """The first variable holds the levels. A level's effects are `components` @ its free ones.

    Its data are the place of each row's first effect (-1 if its level is unseen), and the columns.
    """

    columns: tuple[Column, ...]
    components: Array

    @classmethod
    def check(cls, call: SmoothCall) -> Options:
        given: Any = dict(call.options)
        if "products" not in given:
            raise call.error("write correlated effects as in (1 + t | id).")
        products = tuple(map(tuple, given.pop("products")))
        return EffectOptions(**vars(super().check(replace(call, options=given))), products=products)

    @classmethod
    def role(cls, call: SmoothCall) -> Role:
        return "slope"

    @classmethod
    def size(cls, setting: Setting) -> int:
        return len(setting.variables[0].levels or ()) * len(_columns(setting))

    @classmethod
    def factors(cls, setting: Setting) -> list[Any]:
        return [setting.variables[0]]

    @classmethod
    def build(cls, setting: Setting) -> Self:
        columns, count = _columns(setting), len(setting.variables[0].levels or ())
        if count < 2:
            raise setting.error("a random effect needs at least two levels.")
        if len(columns) > _MOST_EFFECTS:
            raise setting.error(
                f"each level has {len(columns)} effects; the limit is {_MOST_EFFECTS}."
            )
        components = _whitening(setting, _evaluated(columns, setting.span.sample))
        setting = replace(setting, options=replace(setting.options, sp=(None,) * len(columns)))
        penalties = np.tile(np.eye(len(columns)), count)
        fields = setting.fields(_for_each_level(components, count), penalties, centre=False)
        return cls(columns=columns, components=components, **fields)

    @property
    def axes(self) -> Array:
        return self.components

    def turned(self, rotation: Array) -> Self:
        components = self.components @ rotation
        basis = _for_each_level(components, self.width // len(components))
        return replace(self, components=components, basis=basis)

    @property
    def factor_variables(self) -> list[Any]:
        return [self.variables[0]]

    @property
    def column_names(self) -> list[str]:
        def name(j: int, code: int) -> str:
            levels = self.variables[j].levels
            return self.variables[j].name + (f"[{levels[code]}]" if levels else "")

        return [":".join(name(*each) for each in column) or "Intercept" for column in self.columns]

    @property
    def spanned(self) -> set[str]:
        factors = ((j, len(each.levels)) for j, each in enumerate(self.variables) if each.levels)
        has_all = any(all(((j, c),) in self.columns for c in range(k)) for j, k in factors)
        return {*self.column_names, *["Intercept"] * has_all}

    @property
    def coefficient_levels(self) -> list[Any]:
        return [level for level in self.levels for _ in self.columns]

    def bind(self, frame: Frame) -> tuple[Array, Array]:
        values = np.array([frame[each.key] for each in self.variables], float)
        first = np.where(values[0] < 0, -1, values[0] * len(self.columns))
        return np.arange(self.width), np.vstack([first, _evaluated(self.columns, values)])

    def entries(self, data: Array) -> tuple[Array, Array]:
        if len(data) == 1:
            return super().entries(data)
        which = np.maximum(data[0], 0).astype(np.intp) + np.arange(len(self.columns))[:, None]
        return which, data[1:] * (data[0] >= 0)

    def matrix(self, data: Array, theta: Array, derivative: bool = False) -> Matrix:
        return Smooth.matrix(self, data, theta, derivative)

    def free(self, theta: Array) -> Array:
        effects = theta.reshape(-1, len(self.columns)).T
        return np.asarray(np.linalg.solve(self.components, effects).T.ravel())


def _columns(setting: Setting) -> tuple[Column, ...]:
    """Code factors as R does: without the first level if the product has a margin beside it."""
    assert isinstance(setting.options, EffectOptions)
    spanned: set[frozenset[int]] = set()
    columns: list[Column] = []
    for product in setting.options.products:
        choices = []
        for j in product:
            levels, margin = setting.variables[j].levels, frozenset(product) - {j}
            choices.append(
                [(j, c) for c in range(margin in spanned, len(levels))] if levels else [(j, -1)]
            )
            spanned |= {margin} if levels else set()
        spanned.add(frozenset(product))
        if math.prod(map(len, choices)) > _MOST_EFFECTS**2:
            raise setting.error(
                "a factor left of the bar has too many levels; put it on the right."
            )
        columns += itertools.product(*choices)
    return tuple(columns)


def _evaluated(columns: tuple[Column, ...], values: Array) -> Array:
    out = np.ones((len(columns), values.shape[1]))
    for row, column in zip(out, columns):
        for j, code in column:
            row *= values[j] if code < 0 else values[j] == code
    return out


def _whitening(setting: Setting, columns: Array) -> Array:
    """Return the combinations with a mean square of 1, so that no origin or unit of t matters."""
    squares = columns @ columns.T / columns.shape[1]
    # A rare level may have no row in the sample.
    squares += np.diag(squares.diagonal() == 0)
    sizes = np.sqrt(squares.diagonal())
    squares /= np.outer(sizes, sizes)
    if not len(columns) or np.linalg.eigvalsh(squares)[0] < _COLLINEAR:
        raise setting.error(
            "these effects cannot be told apart, since their columns are collinear."
        )
    return np.asarray(np.linalg.inv(np.linalg.cholesky(squares)).T / sizes[:, None])


def _for_each_level(block: Array, count: int) -> Matrix:
    matrix = sparse.csr_array(sparse.kron(sparse.eye_array(count), block))
    return matrix.toarray() if matrix.shape[0] <= MOST_DENSE else matrix
