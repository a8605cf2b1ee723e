"""The margins of a surface: the functions of one variable, and their derivatives in its line."""

from collections.abc import Callable
from dataclasses import replace
from typing import ClassVar, NamedTuple, Self

import numpy as np
import scipy

from gplsiam._frozen import frozen
from gplsiam._typing import Array
from gplsiam.data.encoding.variables import Variable
from gplsiam.data.frame import Frame
from gplsiam.terms.bases.axis import Axis
from gplsiam.terms.bases.bspline import BSplines, eigenbasis
from gplsiam.terms.variables.index import Index

_NORMAL_POINTS = 15  # over which a learnt margin of `ti` is centred


class Functions(NamedTuple):
    """Their `values`, as rows. `pull` takes each row's coefficients to its slopes in the line."""

    values: Array
    pull: Callable[[Array], Array] | None = None


@frozen
class VariableMargin:
    """`data` is what `bind` gives, and `line` holds (a, b) of a learnt variable or else nothing."""

    is_drawn: ClassVar[bool] = True

    @property
    def learnt(self) -> "Learnt | None":
        """The margin of the learnt variable that this one reads, if any."""
        return None

    def on(self, index: Index) -> Self:
        """Return the margin with another form of that variable."""
        raise NotImplementedError

    @property
    def reads(self) -> tuple[Variable, ...]:
        raise NotImplementedError

    @property
    def summands(self) -> list[tuple[Variable, ...]]:
        """The variables behind each of the parts that add up to the functions."""
        return [self.reads]

    @property
    def height(self) -> int:
        """The number of rows of its data."""
        raise NotImplementedError

    @property
    def sizes(self) -> tuple[int, ...]:
        """The number of functions along each of its dimensions."""
        raise NotImplementedError

    def eigenbasis(self) -> tuple[Array, Array]:
        """Return coefficient vectors, the constant first, and the penalties' diagonals as rows."""
        raise NotImplementedError

    def bind(self, frame: Frame) -> Array:
        raise NotImplementedError

    def entries(self, data: Array) -> Array:
        """Return the variable's data at all places at which the rows read it."""
        return data

    def typical(self, data: Array) -> Array:
        """Return the variable's data at one place for each row."""
        return data

    def at(self, data: Array, line: Array) -> Functions:
        raise NotImplementedError

    def bend(self, data: Array, line: Array, coefficients: Array) -> Array:
        """Return the part of Σ ∂²η/∂line² that is due to the variable's own curvature."""
        return np.zeros((len(line), len(line)))

    def shown(self, data: Array, line: Array) -> Functions:
        """Return the functions as a plot of the term has them."""
        return self.at(data, line)

    def probes(self, data: Array, bends: bool = False) -> Array:
        """Return a few simple functions that depend on no direction, for a test or a start."""
        raise NotImplementedError

    def title(self, line: Array) -> str:
        raise NotImplementedError

    def coordinate(self, data: Array, line: Array) -> Array:
        raise NotImplementedError

    def data_at(self, line: Array, values: Array) -> Array:
        raise NotImplementedError

    def grid(self, line: Array, n: int) -> Array:
        """Return values over the training range."""
        raise NotImplementedError

    def shares(self, data: Array, line: Array) -> Array | None:
        """Return the share of the knots below each row, unless a row has several places."""
        return None

    def overshoot(self, data: Array, line: Array) -> Array:
        raise NotImplementedError

    def clamped(self, data: Array, line: Array) -> Array:
        raise NotImplementedError


def _of_splines(splines: BSplines) -> tuple[Array, Array]:
    vectors, penalty = eigenbasis(splines, True)
    return vectors, penalty[None]


@frozen
class Given(VariableMargin):
    """B-splines of a column, less any `means`."""

    variable: Variable
    axis: Axis
    means: Array | None = None

    @property
    def reads(self) -> tuple[Variable, ...]:
        return (self.variable,)

    @property
    def height(self) -> int:
        return 1

    @property
    def sizes(self) -> tuple[int, ...]:
        return (self.axis.splines.k,)

    def eigenbasis(self) -> tuple[Array, Array]:
        return _of_splines(self.axis.splines)

    def bind(self, frame: Frame) -> Array:
        return np.asarray(frame[self.variable.key][None], float)

    def at(self, data: Array, line: Array) -> Functions:
        values = self.axis.splines.dense(self.axis.position(data[0]))
        return Functions(values if self.means is None else values - self.means[:, None])

    def probes(self, data: Array, bends: bool = False) -> Array:
        x = 2 * self.axis.shares(data[0]) - 1
        return np.array([x, x**2])

    def title(self, line: Array) -> str:
        return self.variable.name

    def coordinate(self, data: Array, line: Array) -> Array:
        return np.asarray(data[0])

    def data_at(self, line: Array, values: Array) -> Array:
        return values[None]

    def grid(self, line: Array, n: int) -> Array:
        return self.axis.grid(n)

    def shares(self, data: Array, line: Array) -> Array:
        return self.axis.shares(data[0])

    def overshoot(self, data: Array, line: Array) -> Array:
        return self.axis.splines.overshoot(self.axis.position(data[0]))

    def clamped(self, data: Array, line: Array) -> Array:
        return self.axis.clamped(data)


@frozen
class Learnt(VariableMargin):
    """B-splines of a learnt variable, on even knots between its extreme rows.

    If it `is_centred`, they average zero over a normal variable with its mean and variance.
    """

    index: Index
    splines: BSplines
    is_centred: bool = False

    @property
    def learnt(self) -> Self:
        return self

    def on(self, index: Index) -> Self:
        return replace(self, index=index)

    @property
    def reads(self) -> tuple[Variable, ...]:
        return self.index.covariates

    @property
    def height(self) -> int:
        return self.index.height

    @property
    def sizes(self) -> tuple[int, ...]:
        return (self.splines.k,)

    def eigenbasis(self) -> tuple[Array, Array]:
        return _of_splines(self.splines)

    def bind(self, frame: Frame) -> Array:
        return self.index.bind(frame)

    def at(self, data: Array, line: Array) -> Functions:
        moves = self.index.moves(data, line[:-1])
        t = line @ moves
        values = self.splines.dense(t)
        means, drift = self._means(line) if self.is_centred else (None, None)

        def pull(coefficients: Array) -> Array:
            which, (slopes,) = self.splines.local(t, (1,), inside=False)
            direct = (
                np.einsum("ij,ij->j", np.take_along_axis(coefficients, which, 0), slopes) * moves
            )
            return np.asarray(direct if drift is None else direct - drift @ coefficients)

        return Functions(values if means is None else values - means, pull)

    def bend(self, data: Array, line: Array, coefficients: Array) -> Array:
        slopes = self.splines.dense(self.index.position(data, line), 1)
        return self.index.bend(data, line[:-1], (coefficients * slopes).sum(axis=0))

    def _means(self, line: Array) -> tuple[Array, Array]:
        """Return those of the B-splines, and their derivatives in the line."""
        a = line[:-1]
        points = scipy.special.ndtri((np.arange(_NORMAL_POINTS) + 0.5) / _NORMAL_POINTS)
        moves = self.index.moves(self.index.steady(a, np.linalg.norm(a) * points), a)
        values, slopes = (self.splines.dense(line @ moves, order) for order in (0, 1))
        return values.mean(axis=1, keepdims=True), moves @ slopes.T / _NORMAL_POINTS

    def probes(self, data: Array, bends: bool = False) -> Array:
        z = self.index.probes(data)
        first, second = np.triu_indices(len(z) * bends)
        return np.vstack([z, z[first] * z[second]])

    def title(self, line: Array) -> str:
        return self.index.title(line[:-1])

    def coordinate(self, data: Array, line: Array) -> Array:
        return self.index.values(data, line[:-1])

    def data_at(self, line: Array, values: Array) -> Array:
        return self.index.data_at(line[:-1], values)

    def grid(self, line: Array, n: int) -> Array:
        a = line[:-1]
        return np.sort((self.splines.spread(n) - line[-1]) / self.index.rate(a)) + (
            self.index.centre(a)
        )

    def shares(self, data: Array, line: Array) -> Array:
        return self.splines.shares(self.index.position(data, line))

    def overshoot(self, data: Array, line: Array) -> Array:
        return self.splines.overshoot(self.index.position(data, line))

    def clamped(self, data: Array, line: Array) -> Array:
        return self.index.clamped(data, line, self.splines.data_range)


@frozen
class Straight(Learnt):
    """The centred variable itself, as a `by=` multiplies a curve. `splines` only scale the line."""

    is_drawn = False

    @property
    def sizes(self) -> tuple[int, ...]:
        return ()

    def eigenbasis(self) -> tuple[Array, Array]:
        return np.ones((1, 1)), np.zeros((0, 1))

    def at(self, data: Array, line: Array) -> Functions:
        """The direction has unit length here, so a curve keeps its height as the ends move."""
        a, length = line[:-1], np.linalg.norm(line[:-1])
        z = self.index.moves(data, a)[:-1]
        u = a @ z / length
        moves = np.vstack([(z - np.outer(a / length, u)) / length, 0 * u])
        return Functions(u[None], moves.__mul__)

    def bend(self, data: Array, line: Array, coefficients: Array) -> Array:
        return self.index.bend(data, line[:-1], coefficients[0] / np.linalg.norm(line[:-1]))

    def shown(self, data: Array, line: Array) -> Functions:
        """Return the slope in the variable as it is reported."""
        a, length = line[:-1], np.linalg.norm(line[:-1])
        per_unit = self.index.rate(a) / length
        turns = np.append(self.index.rate_slopes(a) - per_unit * a / length, 0) / length
        return Functions(np.full((1, data.shape[1]), per_unit), turns[:, None].__mul__)
