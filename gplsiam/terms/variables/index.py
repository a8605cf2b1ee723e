"""An index: the learnt variable u = a'z, for whitened covariates z and a unit direction a.

Its parameters are the angles by which a turns in its tangent plane, so no weight need be held
positive or away from zero. Its derivative in them is T'z, for a basis T of that plane. Lags are an
index of the earlier values of a column, whose `structure` makes the weights smooth.
"""

import math
from dataclasses import replace
from functools import cached_property, reduce
from typing import ClassVar, Self

import numpy as np

from gplsiam._frozen import frozen
from gplsiam._typing import Array
from gplsiam.data.encoding.variables import Variable
from gplsiam.data.frame import Frame
from gplsiam.formula.parse import Run
from gplsiam.linalg.constraint import nonnegative_minimum
from gplsiam.linalg.dense import dependent_columns, eigh, inverse
from gplsiam.linalg.sphere import tangent_basis, unit
from gplsiam.terms.bases.shapes import trend
from gplsiam.terms.smooth import Setting
from gplsiam.terms.term import Report
from gplsiam.terms.variables.quantile_groups import grouped
from gplsiam.terms.variables.structure import ZERO, Structure
from gplsiam.terms.variables.whitening import COLLINEAR, robust_whitening, whitening_of

_RIDGE = 1e-3  # penalized weights may have collinear covariates, or more of them than rows
_FEWEST_ROWS = 5  # beyond one for each free weight
_MOST_NAMED = 8  # weights in the title of an axis
LIKELY = 5  # combinations of many penalized covariates that are tested in full
_PENALIZED_AS = 10  # a penalized index needs the rows of this many free weights


@frozen(kw_only=True)
class Index:
    """z = `whitening` @ (x - `mean`), where x holds the `covariates`.

    Attributes
    ----------
    sd : array
        What standardises x over all groups.
    cuts : tuple of arrays or None
        With them, x holds quantile groups.
    runs : tuple of Run
        Which covariates were given together.
    key : str or None
        Terms whose indices have the same one share their weights.
    start : tuple
        The weights to climb from, if the formula gives any.
    """

    covariates: tuple[Variable, ...]
    mean: Array
    whitening: Array
    sd: Array
    structure: Structure | None = None
    cuts: tuple[Array, ...] | None = None
    runs: tuple[Run, ...] = ()
    key: str | None = None
    start: tuple[float, ...] = ()

    has_weights: ClassVar[bool] = True  # whether a holds free weights, so that a'z is linear in it

    @classmethod
    def of(cls, setting: Setting) -> Self:
        """Make the index of a term's covariates, or refuse them."""
        moments = setting.span
        names = [variable.name for variable in setting.variables]
        options = setting.options.weights
        assert options is not None
        ridge = _RIDGE if options.penalty else 0.0
        setting.require_rows(_FEWEST_ROWS + min(len(names), _PENALIZED_AS if ridge else len(names)))

        sd = np.sqrt(moments.scatter.diagonal() / moments.n)
        for name, spread, mean in zip(names, sd, moments.mean):
            if spread <= 1e-14 * abs(mean) + 1e-100:
                raise setting.error(f"{name} is constant, so it has no weight. Remove it.")
        correlation = moments.scatter / moments.n / (sd * sd[:, None])
        if not ridge and len(dependent := dependent_columns(correlation, COLLINEAR)):
            raise setting.error(
                f"{names[dependent[0]]} is collinear with {', '.join(names[: dependent[0]])}, so "
                "their weights cannot be told apart. Remove one, or add a penalty=."
            )
        for name, cuts in zip(names, setting.cuts or ()):
            if len(cuts) + 1 != options.q:
                note = f"{setting.call_label}: ties leave {name} with {len(cuts) + 1} groups."
                setting.notes.append(note)

        pooled_sd = np.sqrt(setting.pooled.scatter.diagonal() / setting.pooled.n)
        return cls(
            covariates=setting.variables,
            mean=moments.mean,
            whitening=whitening_of(moments.scatter / moments.n, ridge),
            sd=pooled_sd,
            structure=Structure.of(options, pooled_sd, bool(trend(setting.options.shape))),
            cuts=setting.cuts,
            runs=options.runs,
            key=options.key,
            start=options.start,
        )

    def following(self, sample: Array) -> Self:
        """Return the index with a whitening that no few rows of a sample decide."""
        mean, whitening = robust_whitening(
            sample, self.mean, self.whitening, _RIDGE * bool(self.penalty)
        )
        return (
            self if whitening is self.whitening else replace(self, mean=mean, whitening=whitening)
        )

    @property
    def n_angles(self) -> int:
        return len(self.whitening) - 1

    def bind(self, frame: Frame) -> Array:
        """Return the rows' data: z, and a row of ones."""
        frame = grouped(frame, [variable.key for variable in self.covariates], self.cuts)
        centred = np.empty((len(self.mean), frame.n))
        for row, variable, mean in zip(centred, self.covariates, self.mean):
            np.subtract(frame[variable.key], mean, out=row)
        data = np.empty((len(self.whitening) + 1, frame.n))
        np.matmul(self.whitening, centred, out=data[:-1])
        data[-1] = 1
        return data

    @property
    def height(self) -> int:
        """The number of rows of those data."""
        return self.n_angles + 2

    def starts(self) -> list[Array]:
        """Return directions to start from, if a scan of the covariates' sums cannot find them."""
        return []

    # The position t = a'z + b of some data, for a *line* (a, b).

    def moves(self, data: Array, a: Array) -> Array:
        """Return ∂t/∂(a, b)."""
        return data

    def bend(self, data: Array, a: Array, pulls: Array) -> Array:
        """Return the sum over rows of `pulls` × ∂²t/∂(a, b)²."""
        return np.zeros((len(a) + 1,) * 2)

    def position(self, data: Array, line: Array) -> Array:
        return np.asarray(line @ self.moves(data, line[:-1]))

    def _step(self, a: Array) -> Array:
        """Return the least change of the data that adds 1 to t."""
        return np.asarray(a / (a @ a))

    def steady(self, a: Array, along: Array) -> Array:
        """Return the average row at each value of t - b."""
        return np.vstack([np.outer(self._step(a), along), np.ones(len(along))])

    def clamped(self, data: Array, line: Array, ends: tuple[float, float]) -> Array:
        """Return the nearest data whose t lies between some ends."""
        t = self.position(data, line)
        moves = np.outer(self._step(line[:-1]), np.clip(t, *ends) - t)
        return np.vstack([data[:-1] + moves, data[-1]])

    def probes(self, data: Array) -> Array:
        """Return z, or of many penalized covariates the few combinations that are favoured."""
        is_wide = self.penalty and self.n_angles >= LIKELY
        return self.likely_directions(LIKELY) @ data[:-1] if is_wide else data[:-1]

    def farthest(self, frame: Frame) -> Array:
        """Return how many standard deviations each row's most unusual covariate lies out."""
        frame = grouped(frame, [variable.key for variable in self.covariates], self.cuts)
        parts = zip(self.covariates, self.mean, self.sd)
        return reduce(np.maximum, (np.abs(frame[v.key] - mean) * (1 / sd) for v, mean, sd in parts))

    def axes(self) -> Array:
        """Return the direction of each covariate alone, as rows."""
        return self._axes

    @cached_property
    def _axes(self) -> Array:
        axes = inverse(self.whitening)
        axes.flags.writeable = False
        return axes

    @cached_property
    def principal_axes(self) -> tuple[Array, Array, Array]:
        """The covariates' standard deviations, and the spectrum of their correlation."""
        covariance = self._axes @ self._axes.T
        sd = np.sqrt(covariance.diagonal())
        return sd, *eigh(covariance / (sd * sd[:, None]))

    # In the data's units, with the sign that is reported. `a` may have any length.

    def zeros(self, a: Array) -> Array:
        """Mark the weights that lie on a bound, or that the lasso left out."""
        if self.penalty != "lasso" and not self.has_signs:
            return np.zeros(len(self.sd), bool)
        sizes = np.abs(self.sd * (a @ self.whitening))
        is_small = sizes < ZERO * np.linalg.norm(sizes)
        return np.asarray(is_small & ((self.signs != 0) | (self.penalty == "lasso")))

    def weights(self, a: Array, standardised: bool = False) -> tuple[Array, Array]:
        """Return the unit-norm α and its Jacobian in a."""
        to_data = self.whitening.T * (self.sd[:, None] if standardised else 1.0)
        raw = to_data @ a
        length = math.copysign(math.sqrt(raw @ raw), self.rate(a))
        alpha = np.where(self.zeros(a), 0.0, raw / length)
        return alpha, (to_data - alpha[:, None] * (alpha @ to_data)) / length

    def rate(self, a: Array) -> float:
        """Return how fast a'z rises with the reported index; negative if that is mirrored."""
        raw = self.whitening.T @ a
        sign = raw[0]
        if self.structure:
            sign = self.structure.orientation or raw[self.zeros(a).argmin()]
        return math.copysign(math.sqrt(raw @ raw), sign)

    def rate_slopes(self, a: Array) -> Array:
        """Return the derivative of that in a."""
        return np.asarray(self.whitening @ self.weights(a)[0])

    def centre(self, a: Array) -> float:
        """Return the value at which a'z is zero."""
        return float(self.weights(a)[0] @ self.mean)

    def values(self, data: Array, a: Array) -> Array:
        return np.asarray(a @ self.moves(data, a)[:-1] / self.rate(a) + self.centre(a))

    def data_at(self, a: Array, values: Array) -> Array:
        """Return the average row at each of some values."""
        return self.steady(a, (values - self.centre(a)) * self.rate(a))

    def report(self, a: Array) -> Report:
        """Return the paper's α̃ = α[1:] / α[0]; with a structure α itself, as α[0] may be zero."""
        names = [variable.name for variable in self.covariates]
        if self.structure:
            return Report(names, *self.weights(a))
        raw = self.whitening.T @ a
        first = raw[0] or 1e-16 * self.rate(a)
        ratios = raw[1:] / first
        slopes = self.whitening.T[1:] - np.outer(ratios, self.whitening.T[0])
        return Report(names[1:], ratios, slopes / first)

    def title(self, a: Array) -> str:
        weights = self.weights(a)[0]
        if np.count_nonzero(weights) > _MOST_NAMED and self.structure:
            return f"Index of {len(weights)} covariates"
        parts = [
            f"{'−' if weight < 0 else '+'} {abs(weight):.3g} {variable.name}"
            for weight, variable in zip(weights, self.covariates)
            if weight or not self.structure
        ]
        return " ".join(parts).removeprefix("+ ")

    # What the structure allows, and favours, in whitened coordinates.

    @property
    def penalty(self) -> str | None:
        """The kind of penalty on the weights."""
        return self.structure.penalty if self.structure else None

    @property
    def signs(self) -> Array:
        return self.structure.signs if self.structure else np.zeros(len(self.sd))

    @property
    def has_signs(self) -> bool:
        return bool(self.structure and self.structure.signs.any())

    def bounds(self, a: Array) -> tuple[Array, Array]:
        """Return rows A on a: for the first Aa stays as it is, and for the second Aa ≥ 0."""
        none = np.zeros((0, len(a)))
        if not self.structure:
            return none, none
        if not self.structure.is_tuned:
            return tangent_basis(a).T, none
        standardised = self.whitening.T * self.sd[:, None]
        standardised /= np.linalg.norm(standardised @ a)
        selected = self.structure.selected
        is_kept = np.ones(len(a), bool) if selected is None else selected
        signed = self.signs[:, None] * standardised
        return standardised[~is_kept], signed[is_kept & (self.signs != 0)]

    def penalty_root(self) -> Array | None:
        """Return R, if the unit direction a has the penalty |Ra|²."""
        if not self.structure or not self.structure.strength:
            return None
        root = self.structure.roots[self.structure.choice]
        return np.asarray(self.structure.strength**0.5 * root @ self.whitening.T)

    def edges(self) -> Array:
        """Return rows whose sums with non-negative factors are the directions that signs allow."""
        axes = self.axes()
        return np.vstack([axes[self.signs >= 0], -axes[self.signs <= 0]])

    def admissible(self, direction: Array) -> Array:
        """Return the nearest direction that the signs allow."""
        if not self.has_signs:
            return direction
        weights = self.sd * (direction @ self.whitening)
        if (self.signs * weights).min() > -ZERO * np.linalg.norm(weights):
            return direction
        edges = self.edges()
        nearest = nonnegative_minimum(edges.T, edges @ direction) @ edges
        return np.asarray(unit(nearest[None])[0]) if nearest.any() else self.even_direction()

    def even_direction(self) -> Array:
        """Return the direction with standardised weights of one size, or none where only free."""
        signs = self.signs if self.has_signs else 1.0
        return np.asarray(unit((signs / self.sd @ self.axes())[None])[0])

    def likely_directions(self, count: int) -> Array:
        """Return orthonormal rows along which the penalty is least; they ignore the response."""
        assert self.structure is not None
        root = np.diag(self.sd) if self.penalty == "lasso" else self.structure.roots[0]
        return np.asarray(np.linalg.svd(root @ self.whitening.T)[2][::-1][:count])
