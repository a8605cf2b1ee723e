"""Quantities that are smooth in the coefficients, and their intervals by the delta method."""

import numbers
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import scipy

from gplsiam._frozen import frozen
from gplsiam._typing import Array
from gplsiam.data.frame import Frame, blocks
from gplsiam.errors import GPLSIAMError, check_choice, count_rows, listing
from gplsiam.fitting.estimate import Estimate
from gplsiam.fitting.passes.chunks import Chunk, Selection, cut
from gplsiam.inference.answers import MOMENTS, Answer, exponentiated
from gplsiam.inference.covariance.reference import Reference, check_alpha
from gplsiam.inference.new_levels import as_new, new_covariance, new_variances
from gplsiam.inference.predictor import distribution_of, not_estimable, predictors_unit
from gplsiam.likelihoods.distribution import Distribution
from gplsiam.likelihoods.mixture import Mixture
from gplsiam.likelihoods.units import Unit
from gplsiam.linalg.mixed import Mixed, as_dense

OF_RESPONSE = ("mean", "quantile", "probability")
RISKS = ("risk", "rmst")

_NODES = 32  # for a restricted mean, along the root of the time
_STEP = 1e-4  # of η, for central differences
_MOST_REFERRED = 1_000  # quantities that get degrees of freedom of their own, a matrix for each


class Spread(NamedTuple):
    """What a quantile needs of the scale, where that is no predictor.

    `at` gives some rows with their "scale", and the parts of its log in `size` errors of unit
    variance, as rows. `moves` has the covariance of θ with each of those, if it is not zero.
    """

    at: Callable[[Frame], tuple[Frame, Array]]
    size: int
    moves: Array | None = None


@frozen
class Scale:
    """The scale on which to report, and one less the level of the intervals.

    A quantity is of the rows' own levels or, if there is a set of `given` factors, of the
    population of the levels of all others.

    A risk is by some `times`, and of the `cause` with this number or else of any. `standardized`
    gives its totals over a population. Other quantities are at the one time at risk in `times`, if
    there is one, and else cannot rest on the variables with `timed` keys.
    """

    which: str = "linear"
    exponentiate: bool = False
    alpha: float = 0.05
    ratio: bool = False
    q: float | None = None
    category: Any = None
    level: float = 0.0  # of η in a typical row
    spread: Spread | None = None
    given: frozenset[str | None] | None = None
    times: tuple[float, ...] = ()
    cause: int | None = None
    timed: frozenset[str] = frozenset()
    standardized: Callable[..., Array] | None = None

    def __post_init__(self) -> None:
        check_choice("which", self.which, ("linear", "link", *OF_RESPONSE, *RISKS))
        if (self.which == "quantile") != (self.q is not None):
            raise GPLSIAMError("which='quantile' and q= go together; give both or neither.")
        if self.q is not None and not (isinstance(self.q, numbers.Real) and 0 < self.q < 1):
            raise GPLSIAMError(f"q must lie between 0 and 1, as 0.95 does; it is {self.q!r}.")
        if self.category is not None and self.which != "probability":
            raise GPLSIAMError("category= belongs to which='probability'.")
        check_alpha(self.alpha)
        if self.exponentiate and self.is_mean:
            raise GPLSIAMError(
                "exponentiate=True turns a difference on the link scale into a ratio, so it cannot "
                f"go with which={self.which!r}. For a ratio of means, use ratio=True."
            )
        if self.ratio and not self.is_mean:
            raise GPLSIAMError(
                "ratio=True divides two means, so it needs which='mean'. On the link scale, use "
                "exponentiate=True."
            )

    @property
    def is_mean(self) -> bool:
        """Whether the quantity is the mean, or something else of the response, and not η."""
        return self.which not in ("linear", "link")

    @property
    def is_risk(self) -> bool:
        return self.which in RISKS

    @property
    def follows_course(self) -> bool:
        """Whether a risk depends on when the hazard came, and not on its total alone."""
        return self.which == "rmst" or self.cause is not None

    def at_time(self, time: float) -> "Scale":
        return replace(self, times=(time,))

    def width(self, estimate: Estimate) -> int:
        """Return the length of a quantity: its value, its gradient and its further errors."""
        count = self.n_variance_errors(estimate) + (self.spread.size if self.spread else 0)
        return 1 + estimate.design.width + 2 * count

    def n_variance_errors(self, estimate: Estimate) -> int:
        """Return how many of those are of the random effects' covariances. They come first."""
        errors = estimate.variance_errors
        return len(errors.bias) if errors and self.is_mean and self.given is not None else 0

    def at(self, distribution: Distribution) -> Array:
        """Return the quantity in each row."""
        if self.which == "risk":
            return 1 - distribution.survival(*self.times)
        if self.which == "rmst":
            (time,), (nodes, weights) = self.times, scipy.special.roots_sh_legendre(_NODES)
            areas = (w * u * distribution.survival(time * u**2) for u, w in zip(nodes, weights))
            return np.asarray(2 * time * sum(areas))
        if self.which == "probability":
            chances = distribution.probabilities()
            if self.category not in chances:
                raise GPLSIAMError(
                    f"which='probability' needs category=, one of {listing(chances)}."
                )
            return chances[self.category]
        return distribution.mean() if self.q is None else distribution.quantile(self.q)

    def of(self, distribution: Distribution) -> Array:
        """Likewise, but refuse one that is infinite."""
        values = self.at(distribution)
        if len(distribution.etas) > 1 and (count := int((~np.isfinite(values)).sum())):
            raise GPLSIAMError(
                f"The fitted tail is so heavy that the {self.which} is infinite in "
                f"{count_rows(count)}. Ask for which='quantile', q=0.5."
            )
        return values

    def answer(self, moments: Any, **more: Any) -> Answer:
        """Return the answer of some differences, which for a ratio are of logs."""
        is_log = self.exponentiate or self.ratio
        return Answer(moments, self.alpha, exponentiated if is_log else np.asarray, **more)


def _chunks(
    estimate: Estimate, frame: Frame, scale: Scale, only: Iterable[int] | None
) -> Iterator[tuple[Selection, Array, Array, Array]]:
    """Yield some rows, their values, the raw columns in use and the gradient in those."""
    only = None if scale.is_mean or only is None else list(only)
    unit = predictors_unit(estimate) if scale.is_mean else Unit()
    frame = frame if scale.given is None else as_new(estimate, frame, scale.given)
    for rows in cut(estimate.design, frame):
        subset, parts = (
            scale.spread.at(frame.take(rows)) if scale.spread else (frame.take(rows), None)
        )
        chunk = Chunk(estimate.design, subset, only, unit)
        columns = chunk.columns
        matrix = chunk.matrix(estimate.theta, inside=False)
        values = chunk.values(estimate.theta) @ matrix + chunk.offset
        if scale.is_mean:
            etas = values.reshape(unit.runs, -1) - _arbitrary_level(estimate, scale)
            distribution = distribution_of(estimate, chunk.rows, etas)
            distribution, further = _of_population(estimate, subset, distribution, scale)
            values = scale.of(distribution)
            matrix = unit.by_row(matrix * _slopes(distribution, scale, values).ravel())
            if parts is not None:
                factors = np.exp([-_STEP, _STEP])
                up, down = (
                    scale.of(replace(distribution, sizes=subset.sizes * f)) for f in factors
                )
                further = np.vstack([further, parts * (up - down) / (2 * _STEP)])
            if len(further):
                is_mixed = isinstance(matrix, Mixed)
                dense = np.vstack([further, matrix.dense if is_mixed else matrix])
                matrix = Mixed(dense, matrix.sparse) if is_mixed else dense
                columns = np.r_[estimate.design.width + 2 * np.arange(len(further)), columns]
        values = np.where(not_estimable(estimate, chunk.rows, only), np.nan, values)
        yield rows, values, columns, matrix


def _of_population(
    estimate: Estimate, frame: Frame, one: Distribution, scale: Scale
) -> tuple[Distribution, Array]:
    """Return the distribution over any new levels, and the quantity's parts in their errors."""
    parts = np.zeros((scale.n_variance_errors(estimate), frame.n))
    # Under a link with a pole, a normal effect would give no finite mean.
    if scale.given is None or estimate.family.link.name.startswith("inverse"):
        return one, parts
    variances, changes = new_variances(estimate, frame)
    if not variances.any():
        return one, parts
    mixture = Mixture(one.family, one.etas, one.sizes, one.scale, variances)
    values = scale.of(mixture)
    for j in np.flatnonzero(changes.any(axis=(0, 2))):
        step = _STEP * np.abs(changes[:, j]).max()
        wider = replace(mixture, variances=variances + step * np.eye(len(variances))[j, :, None])
        parts += changes[:, j] * (scale.of(wider) - values) / step
    return mixture, parts


def _arbitrary_level(estimate: Estimate, scale: Scale) -> float:
    """Return a constant that cancels in a ratio, and keeps relative hazards and rates near 1."""
    family = estimate.family
    if not family.takes_strata:
        return 0.0
    if not scale.ratio:
        raise GPLSIAMError(
            f"A {family.name} model gives the {family.quantity} only up to a factor, so a "
            "difference on that scale means nothing. Use exponentiate=True, or ratio=True."
        )
    return scale.level


def _slopes(distribution: Distribution, scale: Scale, values: Array) -> Array:
    """Return the derivative of a quantity in each predictor."""
    family = distribution.family
    if (
        scale.which == "mean"
        and len(distribution.etas) == 1
        and not isinstance(distribution, Mixture)
    ):
        return np.asarray(family.link.slope(distribution.etas[0], values))
    if scale.q is not None and (family.discrete or family.categories):
        raise GPLSIAMError(
            "A quantile of counts or categories moves in jumps, so it has no error. Use the mean."
        )
    return slopes_of(distribution, scale.of)


def slopes_of(distribution: Distribution, quantity: Callable[[Distribution], Array]) -> Array:
    """Return the derivative in each predictor, as rows, by central differences."""
    etas = distribution.etas
    steps = _STEP * np.maximum(np.abs(etas), 1)
    shifts = np.eye(len(steps))[:, :, None] * steps
    up, down = (
        [quantity(replace(distribution, etas=etas + s * h)) for h in shifts] for s in (1, -1)
    )
    return np.asarray(np.subtract(up, down) / (2 * steps))


def row_moments(estimate: Estimate, frame: Frame, scale: Scale) -> Array:
    """Return the `MOMENTS` of each row's quantity."""
    parts = blocks(frame, estimate.design.width)
    return np.vstack(
        [
            moments(estimate, at_rows(estimate, f, scale), of_new_levels(estimate, [f], scale))
            for f in parts
        ]
    )


def of_new_levels(estimate: Estimate, frames: Sequence[Frame], scale: Scale) -> Array | None:
    """Return the variance that new levels add to a quantity in one frame, or to its change between
    two, and no widening.
    """
    if not (covariance := new_covariance(estimate, frames)).any():
        return None
    slopes = []
    for frame, sign in zip(frames, (1, -1)):
        slope = np.eye(len(estimate.design.linear))[:, :1] * np.ones(frame.n)
        if scale.is_mean:
            distribution = distribution_of(estimate, frame)
            values = scale.of(distribution)
            slope = _slopes(distribution, scale, values) / (values if scale.ratio else 1)
        slopes.append(sign * slope.reshape(-1, frame.n))
    stacked = np.vstack(slopes)
    return np.outer([1, 0], np.einsum("ji,ijk,ki->i", stacked, covariance, stacked))


def at_rows(estimate: Estimate, frame: Frame, scale: Scale) -> Array:
    """Return each row's value followed by its gradient in θ, of shape (rows, 1 + raw)."""
    out = np.zeros((frame.n, scale.width(estimate)))
    for rows, values, columns, matrix in _chunks(estimate, frame, scale, None):
        places = np.arange(frame.n)[rows]
        out[places, 0] = values
        out[places[:, None], 1 + columns] = as_dense(matrix).T
    return with_moves(estimate, scale, out)


def with_moves(estimate: Estimate, scale: Scale, quantities: Array) -> Array:
    """The covariance holds what the further errors do through θ, and that is now part of a sum."""
    width, count = estimate.design.width, scale.n_variance_errors(estimate)
    gradients, further = quantities[:, 1 : 1 + width], quantities[:, 1 + width :]
    if count and (errors := estimate.variance_errors):
        further[:, : 2 * count] += (gradients @ estimate.to_raw(errors.moves)).repeat(2, axis=1)
    if scale.spread and scale.spread.moves is not None:
        further[:, 2 * count :] += (gradients @ scale.spread.moves).repeat(2, axis=1)
    return quantities


def summed(
    estimate: Estimate, frame: Frame, scale: Scale, weights: Array, only: Iterable[int] | None
) -> tuple[Array, Array]:
    """Return the sum of `at_rows` under each column of weights, and each row's value.

    On the link scale, `only` some terms need be counted.
    """
    totals, known = np.zeros((scale.width(estimate), weights.shape[1])), np.zeros(frame.n)
    for rows, values, columns, matrix in _chunks(estimate, frame, scale, only):
        is_unknown = np.isnan(values)
        known[rows] = np.where(is_unknown, 0, values)
        totals[0] += known[rows] @ weights[rows]
        totals[0, weights[rows][is_unknown].any(axis=0)] = np.nan
        totals[1 + columns] += matrix @ weights[rows]
    return with_moves(estimate, scale, totals.T), known


def moments(estimate: Estimate, quantities: Array, added: Array | None = None) -> Array:
    """Return the `MOMENTS` of rows as in `at_rows`, with any `added` variance and widening.

    A quantity may go on after its gradient, with its parts in further errors of unit variance.
    Those come in pairs, of which the first adds to the variance and the second takes from it.
    """
    values, gradients, further = np.split(quantities, [1, 1 + estimate.design.width], axis=1)
    variance = np.einsum("ij,ij->i", gradients @ estimate.raw_covariance, gradients)
    variance += (further[:, ::2] ** 2 - further[:, 1::2] ** 2).sum(axis=1)
    widening = ((gradients @ estimate.raw_widening) ** 2).sum(axis=1)
    se, wide = estimate.errors(*(np.array([variance, widening]) + (0 if added is None else added)))
    is_referred = estimate.has_own_df and len(quantities) <= _MOST_REFERRED
    df, inflation = Reference.of(estimate, estimate.to_free(gradients.T).T if is_referred else None)
    shift = gradients @ estimate.raw_shift
    return np.column_stack(np.broadcast_arrays(values[:, 0], se, wide * inflation, shift, df))


def moments_table(estimate: Estimate, quantities: Array) -> pd.DataFrame:
    return pd.DataFrame(moments(estimate, quantities), columns=MOMENTS)
