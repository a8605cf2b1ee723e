"""What all penalized terms share: how they are built, centred, reported and drawn."""

from dataclasses import replace
from functools import cached_property
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
from scipy import sparse

from gplsiam._frozen import frozen
from gplsiam._typing import Array, Matrix
from gplsiam.data.encoding.variables import Role, Variable
from gplsiam.errors import GPLSIAMError, count_rows
from gplsiam.formula.parse import SmoothCall
from gplsiam.linalg.mixed import from_entries, identity
from gplsiam.linalg.penalties import restricted, roughness, softened
from gplsiam.terms.bases.axis import Axis
from gplsiam.terms.bases.bspline import BSplines, eigenbasis
from gplsiam.terms.bases.cycles import natural_period
from gplsiam.terms.bases.shapes import shape_rows
from gplsiam.terms.call_options import SPLINE_OPTIONS, Margin, Options, read_options
from gplsiam.terms.moments import MANY_VALUES, Moments
from gplsiam.terms.term import Group, Report, Term

MOST_FILLED = 120  # columns of a term; with more, only the non-zero entries are built


class OnGrid(NamedTuple):
    """Where rows lie along each coordinate, from 0 to 1, their level, and the term's factor."""

    shares: list[Array]
    levels: Any = 0
    n_levels: int = 1
    factors: Any = 1.0


@frozen
class Setting:
    """All that one smooth, for one group, is built from. Building may append to `notes`.

    `moments` covers the group's rows and `pooled` those of all groups; `budget` is the largest
    default number of coefficients that these rows can support. With `cuts`, the moments are those
    of quantile groups.
    """

    label: str
    call_label: str
    options: Options
    variables: tuple[Variable, ...]
    moments: Moments
    pooled: Moments
    group: Group | None
    multiplier: str | None
    budget: int
    notes: list[str]
    cuts: tuple[Array, ...] | None = None

    def error(self, message: str) -> GPLSIAMError:
        """Make an error that names the term and its group."""
        return GPLSIAMError(f"In {self.label}: {message}")

    @property
    def span(self) -> Moments:
        """The rows that a basis must cover. Groups that share a λ share a basis, as in mgcv."""
        weights = self.options.weights
        return self.pooled if (weights.key if weights else self.options.tie) else self.moments

    def require_rows(self, needed: int) -> None:
        """Refuse a term, or a group, with too few rows."""
        if self.moments.n < needed:
            what, advice = ("this group", " Merge or drop it.") if self.group else ("the data", "")
            raise self.error(
                f"{what} has too few rows: {count_rows(self.moments.n)}, where the term needs at "
                f"least {needed}.{advice}"
            )

    def basis(
        self, margin: Margin, default: int, distinct: int, name: str, budget: int
    ) -> BSplines:
        """Return the B-splines of one margin, with a default k that the data can support."""
        if distinct < 3:
            raise self.error(
                f"{name} has only {distinct} distinct value{'s' * (distinct > 1)}, too few for a "
                "curve. Use it as a linear term."
            )
        k = margin.k or max(min(default, distinct, budget), margin.smallest_k)
        if margin.k is None and k < default:
            cause = (
                f"{distinct} distinct values" if distinct <= budget else count_rows(self.moments.n)
            )
            self.notes.append(f"{self.label}: k is reduced from {default} to {k} for {cause}.")
        elif distinct < min(k, MANY_VALUES):
            self.notes.append(f"{self.label}: k={k} exceeds the {distinct} distinct values.")
        keeps_slope = bool({"convex", "concave"} & set(self.options.shape))
        return BSplines(k, margin.degree, margin.diff, margin.cyclic, keeps_slope=keeps_slope)

    def axis(self, i: int, default: int, budget: int) -> Axis:
        """Return the B-splines of the i-th covariate, laid over its range or its period."""
        margin = self.options.margins[i]
        name = self.variables[i].name
        splines = self.basis(margin, default, len(self.span.distinct[i]), name, budget)
        is_shared = margin.cyclic and margin.period is None
        moments = self.pooled if is_shared else self.span
        low = float(moments.low[i])
        high = float(moments.high[i])
        if is_shared:
            if (ends := natural_period(moments.sample[i], name)) is None:
                raise self.error(
                    f"the ends of {name}, {low:g} and {high:g}, may be one point of the cycle or "
                    f"two. Give its period, such as period=({low:g}, {high:g}) if they are one."
                )
            low, high = ends
            self.notes.append(
                f"{self.call_label}: no period= was given; {name} = {low:g} is taken to be the "
                f"same point as {high:g}."
            )
        elif margin.period and (low < margin.period[0] or high > margin.period[1]):
            fate = (
                "the period and is wrapped"
                if margin.cyclic
                else "its knots; the curve runs straight there"
            )
            self.notes.append(f"{self.call_label}: {name} leaves {fate}.")
        return Axis(splines, *(margin.period or (low, high)))

    def fields(self, vectors: Matrix, penalties: Array, centre: bool) -> dict[str, Any]:
        """Return the fields of a `Smooth` whose first vector, if it is centred, is the constant."""
        centred = centre and (self.multiplier is None or bool(self.options.pc))
        if self.options.pc and not centred:
            raise self.error("this term has no constant to fix by pc=.")
        on = [value != 0 for value in self.options.sp]
        return {
            "label": self.label,
            "call_label": self.call_label,
            "variables": self.variables,
            "basis": vectors[:, 1:] if centred else vectors,
            "penalties": restricted(penalties[on], slice(int(centred), None)),
            "sp": tuple(value for value in self.options.sp if value != 0),
            "group": self.group,
            "multiplier": self.multiplier,
            "centred": centred,
            "shape": self.options.shape,
            "tie": self.options.tie,
            "pc": self.options.pc,
        }


@frozen(kw_only=True)
class Smooth(Term):
    """A penalized term. `call_label` is shared by the terms of one call's groups.

    A `centred` term is zero at the point `pc`, or on average over the rows that have its
    `column_means`, or else over its own. Its penalties are the usual ones to some `power`.
    """

    call_label: str
    variables: tuple[Variable, ...]
    centred: bool
    shape: tuple[str, ...] = ()
    pc: tuple[float, ...] = ()
    column_means: Array | None = None
    power: float = 1.0

    option_names: ClassVar[tuple[str, ...]] = SPLINE_OPTIONS
    default_k: ClassVar[int] = 20
    is_random: ClassVar[bool] = False
    has_common_centre: ClassVar[bool] = True  # whether the groups of a call are centred alike

    @classmethod
    def check(cls, call: SmoothCall) -> Options:
        """Check a call before any data is read."""
        return read_options(call, cls.option_names, 1)

    @classmethod
    def role(cls, call: SmoothCall) -> Role:
        """Say how the call's variables are read."""
        return "number"

    @classmethod
    def size(cls, setting: Setting) -> int:
        """Return the number of coefficients, without allocating anything."""
        raise NotImplementedError

    @classmethod
    def build(cls, setting: Setting) -> Self:
        """Make the term."""
        raise NotImplementedError

    @property
    def call_name(self) -> str:
        """`call_label` with the `by`, which tells `s(x)` from `s(x, by=g)`."""
        return f"{self.call_label} {self.group.key if self.group else self.multiplier or ''}"

    @property
    def reads(self) -> tuple[Variable, ...]:
        """All variables that the term's columns depend on."""
        return self.variables

    @property
    def summands(self) -> list[tuple[Variable, ...]]:
        """Those variables, for each of the parts that add up to the term."""
        return [self.reads]

    @property
    def exposures(self) -> list[tuple[Variable, ...]]:
        """The lags of each variable whose effect the term spreads smoothly over those."""
        return []

    @property
    def n_coordinates(self) -> int:
        """The number of dimensions along which the term is smooth."""
        return len(self.variables)

    @classmethod
    def factors(cls, setting: Setting) -> list[Variable]:
        """Return the variables whose levels each have coefficients of their own."""
        return []

    @property
    def set_name(self) -> str | None:
        return self.call_name if self.group else None

    @property
    def has_levels(self) -> bool:
        """Whether each level of a factor has random coefficients of its own."""
        return self.is_random

    @property
    def k(self) -> int:
        """The number of basis functions before the constraint."""
        return int(self.basis.shape[0])

    @cached_property
    def log_flat_prior(self) -> float:
        # Orthonormal coefficients of k B-splines give functions with a mean square of 1 / k.
        n_flat = np.count_nonzero(roughness(self.penalties) == 0) * (not self.is_selectable)
        return float(n_flat * np.log(self.k))

    def constraint(self, theta: Array, totals: Array, anchors: Any) -> Array:
        # B-splines add up to one, so a constant is subtracted by subtracting it from each of them.
        if not self.centred:
            return self.basis
        totals = self._zero_for(theta, totals)
        return self.basis - totals @ self.basis / (totals.sum() or 1.0)

    @property
    def is_whole(self) -> bool:
        """Whether no coefficient was dropped as aliased."""
        return bool(self.basis.shape[1] + self.centred == self.width)

    def _zero_for(self, theta: Array, totals: Array) -> Array:
        """Return the sums of the columns at which the term is zero, given those of its rows."""
        if self.pc:
            return self.matrix(np.array(self.pc)[:, None], theta)[:, 0]
        return totals if self.column_means is None else self.column_means

    @property
    def is_restricted(self) -> bool:
        return bool(self.shape) and not self.is_zero

    def _shape_bounds(self, splines: BSplines) -> Array:
        if not self.shape or self.is_zero:
            return np.zeros((0, self.width))
        return np.pad(shape_rows(splines, self.shape), ((0, 0), (0, self.width - self.k)))

    def without(self, dropped: Array) -> tuple[Self, str]:
        term, name = super().without(dropped)
        is_line = list(dropped) == [0] and self.centred and len(self.sp) == 1
        return term, f"the straight-line part of {self.label}" if is_line else name

    def report(self, theta: Array) -> Report:
        """Return the paper's γ̃: coefficients of centred B-splines, the last fixed at zero."""
        if sparse.issparse(self.basis):
            return self._reported(identity(self.width), theta)
        jacobian = np.eye(self.k - self.centred, self.width)
        if self.centred:
            jacobian[:, self.k - 1] = -1
        return self._reported(jacobian, theta)

    def _reported(self, jacobian: Matrix, theta: Array) -> Report:
        names = [f"{self.label}.{i + 1}" for i in range(jacobian.shape[0])]
        return Report(names, jacobian @ theta, jacobian)

    def zeroed(self) -> Self:
        """Return the term with no free coefficients, so that it is zero everywhere."""
        emptied = self.without(np.arange(self.basis.shape[1]))[0]
        return replace(emptied, penalties=np.zeros((0, 0)), sp=())

    @property
    def is_zero(self) -> bool:
        """Whether the term has no free coefficients, as a reference level has none."""
        return not self.basis.shape[1]

    def sp_by_margin(self, sp: Array) -> list[float]:
        """Return the λ to report, given that of each penalty; it is 0 where there is none."""
        return list(sp) or [0.0]

    # For a basis that sizes itself.

    @property
    def resolutions(self) -> list[tuple[int, int]]:
        """The k of each margin that is no factor, and its number of coordinates."""
        return [(self.k, 1)]

    def open_margins(self, setting: Setting) -> list[tuple[int, ...]]:
        """Return the variables behind each of those margins, or none if it was given its size."""
        return [()]

    def places(self, setting: Setting) -> Array:
        """Return a sample of those variables, as rows."""
        return setting.span.sample

    def with_sizes(self, setting: Setting, sizes: tuple[int, ...]) -> Setting:
        """Return the term's setting with a k for each of those margins."""
        margins = tuple(replace(margin, k=k) for margin, k in zip(setting.options.margins, sizes))
        return replace(setting, options=replace(setting.options, margins=margins))

    def keys_along(self, axis: int) -> set[str]:
        """Return those of the variables that place a row along one coordinate of `on_grid`."""
        variables = [each for each in self.variables if not each.levels]
        along = variables if self.n_angles else variables[axis : axis + 1]
        return {each.key for each in along} | ({self.group.key} if self.group else set())

    def on_grid(self, data: Array, theta: Array) -> OnGrid | None:
        """Return where some bound rows lie, unless each has several places."""
        return None

    def doubled(self) -> Self:
        """Return the term with twice the basis and λ to estimate, or itself if it has none."""
        return self

    def _with_splines(self, splines: BSplines) -> Self:
        """Return the term on other B-splines, still without any unpenalized part it has lost."""
        vectors, penalty = eigenbasis(splines)
        skipped = min(self.k - self.basis.shape[1], np.count_nonzero(penalty == 0))
        penalties = softened(np.tile(penalty[skipped:], (len(self.sp), 1)), self.power)
        return replace(self, basis=vectors[:, skipped:], penalties=penalties, column_means=None)

    def overshoot(self, data: Array, theta: Array) -> Array:
        """Return how far each row lies outside the training range, as a share of that range."""
        return np.zeros(data.shape[1])

    # For curves and plots. `data` is what `bind` returns, or its like on a grid.

    def axis_names(self, theta: Array) -> list[str]:
        """Return a title for each coordinate."""
        return [variable.name for variable in self.variables]

    @property
    def drawn_axes(self) -> list[int]:
        """The coordinates along which `grid` varies."""
        return [0]

    @property
    def is_isotropic(self) -> bool:
        """Whether the term is a map, whose coordinates have one unit."""
        return False

    def grid(self, theta: Array, n: int) -> Any:
        """Return data for `n` points along each coordinate, over the training range."""
        raise NotImplementedError

    def data_at(self, theta: Array, coordinates: Array) -> Any:
        """Return data for some coordinates, of shape (coordinates, points)."""
        return coordinates

    def coordinates(self, data: Array, theta: Array) -> Array:
        """Return the coordinates of some rows, of shape (coordinates, rows)."""
        return np.asarray(data)

    def matrix(self, data: Array, theta: Array, derivative: bool = False) -> Matrix:
        """Return ∂f/∂θ, or that of its slope, of shape (width, rows); sparse if `basis` is."""
        if derivative:
            raise GPLSIAMError(f"{self.label} has no derivative: it is not a curve.")
        if sparse.issparse(self.basis):
            return from_entries(*self.entries(data), self.width)
        out = np.zeros((self.width, data.shape[1]))
        self.fill(data, theta, out)
        return out

    def scatter(self, matrix: Array, theta: Array) -> tuple[Array, Array]:
        """Return slopes and L: the columns of `matrix` at one grid point vary as slope L N(0, I).

        Only an index has rows that differ at one point.
        """
        return np.zeros(matrix.shape[1]), np.zeros((self.width, 0))
