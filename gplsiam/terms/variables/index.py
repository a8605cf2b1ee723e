"""An index: the learnt variable u = a'z, for whitened covariates z and a unit direction a.

Its parameters are the angles by which a turns in its tangent plane, so no weight need be held
positive or away from zero. Its derivative in them is T'z, for a basis T of that plane. Lags are an
index of the earlier values of a column, whose `structure` makes the weights smooth.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from typing import Self

import numpy as np

from gplsiam._typing import Array
from gplsiam.data.encoding.variables import Variable
from gplsiam.data.frame import Frame
from gplsiam.formula.parse import Run
from gplsiam.linalg.constraint import nonnegative_minimum
from gplsiam.linalg.dense import dependent_columns, eigh, inverse
from gplsiam.linalg.sphere import tangent_basis, unit
from gplsiam.terms.bases.shapes import trend
from gplsiam.terms.smooth import Setting
from gplsiam.terms.variables.quantile_groups import grouped
from gplsiam.terms.variables.structure import ZERO, Structure
from gplsiam.terms.variables.whitening import COLLINEAR, robust_whitening, whitening_of

_RIDGE = 1e-3  # penalized weights may have collinear covariates, or more of them than rows
_FEWEST_ROWS = 5  # beyond one for each free weight
_PENALIZED_AS = 10  # so many free weights, in the rows that they need


@dataclass(frozen=True, kw_only=True)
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
        """Return z and a row of ones: the derivatives of a'z + b, which is linear in a and b."""
        frame = grouped(frame, [variable.key for variable in self.covariates], self.cuts)
        centred = np.empty((len(self.mean), frame.n))
        for row, variable, mean in zip(centred, self.covariates, self.mean):
            np.subtract(frame[variable.key], mean, out=row)
        data = np.empty((len(self.whitening) + 1, frame.n))
        np.matmul(self.whitening, centred, out=data[:-1])
        data[-1] = 1
        return data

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
