"""`ridge(a, b, g)`: linear effects of any covariates, all drawn towards zero by one λ.

The penalty is the sum of the squared effects of one standard deviation of each number, and of each
level of each factor (Hoerl and Kennard 1970). So a rare level is shrunk most, and one that the fit
has not seen has the effect zero, which is that of the average level.
"""

from typing import Any, Self

import numpy as np

from gplsiam._frozen import frozen
from gplsiam._typing import TINY, Array, Matrix
from gplsiam.data.encoding.variables import Role, Variable
from gplsiam.data.frame import Frame
from gplsiam.formula.parse import SmoothCall
from gplsiam.terms.call_options import Options, read_options
from gplsiam.terms.random_effect import RandomEffect
from gplsiam.terms.smooth import Setting, Smooth
from gplsiam.terms.term import Report


@frozen(kw_only=True)
class Ridge(RandomEffect):
    """A number's column is (x - centre) / unit. Its data are each variable's column, then value."""

    centres: Array
    units: Array

    option_names = ("sp", "name", "id")
    is_random = False

    @classmethod
    def check(cls, call: SmoothCall) -> Options:
        if call.by:
            raise call.error("ridge() takes no by=. List the product, as in I(x * z).")
        return read_options(call, cls.option_names, 1)

    @classmethod
    def role(cls, call: SmoothCall) -> Role:
        return "slope"

    @classmethod
    def size(cls, setting: Setting) -> int:
        return sum(len(each.levels or "1") for each in setting.variables)

    @classmethod
    def factors(cls, setting: Setting) -> list[Variable]:
        return []

    @classmethod
    def build(cls, setting: Setting) -> Self:
        size, moments = cls.size(setting), setting.moments
        # A flag is shrunk as a factor of two levels is, and no less for being rare.
        is_flag = np.array([len(distinct) <= 2 for distinct in moments.distinct])
        ranges, variances = moments.high - moments.low, moments.scatter.diagonal() / moments.n
        units = np.where(ranges > 0, np.sqrt(np.where(is_flag, ranges**2 / 2, variances)), np.inf)
        fields = setting.fields(np.eye(size), np.ones((1, size)), centre=False)
        return cls(centres=moments.mean, units=units, **fields)

    @property
    def _counts(self) -> list[int]:
        return [len(each.levels or "1") for each in self.variables]

    @property
    def levels(self) -> list[Any]:
        """The name of each column."""
        return [
            each.name if level is None else f"{each.name}[{level}]"
            for each in self.variables
            for level in each.levels or [None]
        ]

    @property
    def set_name(self) -> Any:
        return None

    @property
    def is_sparse(self) -> bool:
        return False

    def bind(self, frame: Frame) -> tuple[Array, Array]:
        given = np.array([frame[each.key] for each in self.variables], float)
        is_factor = np.array([[bool(each.levels)] for each in self.variables])
        starts = np.cumsum([0, *self._counts[:-1]])[:, None]
        numbers = (given - self.centres[:, None]) / self.units[:, None]
        places = starts + is_factor * np.maximum(given, 0)
        return np.arange(self.width), np.vstack([places, np.where(is_factor, given >= 0, numbers)])

    def entries(self, data: Array) -> tuple[Array, Array]:
        places, values = np.split(data, 2)
        return places.astype(np.intp), values

    def axis_names(self, theta: Array) -> list[str]:
        return ["covariate"]

    def grid(self, theta: Array, n: int) -> Any:
        return np.array([np.arange(self.width), np.ones(self.width)])

    def matrix(self, data: Array, theta: Array, derivative: bool = False) -> Matrix:
        return Smooth.matrix(self, data, theta, derivative)

    def shares(self, theta: Array) -> Array:
        """Return the spread of each variable's effect, over its levels or its values."""
        parts = np.split(theta, np.cumsum(self._counts)[:-1])
        sizes = np.array([part.std() if len(part) > 1 else abs(part[0]) for part in parts]) + TINY
        return np.asarray(sizes / sizes.sum())

    def report(self, theta: Array) -> Report:
        """Return the slopes in the units of the data."""
        units = np.where([bool(each.levels) for each in self.variables], 1, self.units)
        jacobian = np.diag(1 / units.repeat(self._counts))
        return Report([f"ridge({name})" for name in self.levels], jacobian @ theta, jacobian)
