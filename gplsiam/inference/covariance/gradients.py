"""Quantities that are smooth in the coefficients, and their intervals by the delta method."""

import numbers
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from gplsiam._typing import TINY, Array
from gplsiam.data.frame import Frame, blocks
from gplsiam.errors import GPLSIAMError, check_choice, count_rows, listing
from gplsiam.fitting.estimate import Estimate
from gplsiam.fitting.passes.chunks import Chunk, Selection, cut
from gplsiam.inference.covariance.reference import Reference, check_alpha
from gplsiam.inference.laws import Law, category_names, predictors_unit
from gplsiam.inference.predictor import not_estimable
from gplsiam.likelihoods.units import Unit
from gplsiam.linalg.mixed import as_dense

COLUMNS = ["estimate", "se", "lower", "upper"]
_STEP = 1e-4  # of η, for central differences
_MOST_REFERRED = 1_000  # quantities that get degrees of freedom of their own, a matrix for each


@dataclass(frozen=True)
class Scale:
    """The scale on which to report, and one less the level of the intervals."""

    which: str = "linear"
    exponentiate: bool = False
    alpha: float = 0.05
    ratio: bool = False
    q: float | None = None
    category: Any = None

    def __post_init__(self) -> None:
        check_choice("which", self.which, ("linear", "link", "mean", "quantile", "probability"))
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
                "go with which='mean'. For a ratio of means, use ratio=True."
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

    def of(self, law: Law) -> Array:
        """Return the quantity in each row."""
        if self.which != "probability":
            values = law.mean() if self.q is None else law.quantile(self.q)
            if len(law.etas) > 1 and (count := int((~np.isfinite(values)).sum())):
                raise GPLSIAMError(
                    f"The fitted tail is so heavy that the {self.which} is infinite in "
                    f"{count_rows(count)}. "
                    "Ask for which='quantile', q=0.5."
                )
            return values
        names = list(category_names(law.family))
        if self.category not in names:
            raise GPLSIAMError(f"which='probability' needs category=, one of {listing(names)}.")
        return np.asarray(law.probabilities()[names.index(self.category)])


def _chunks(
    estimate: Estimate, frame: Frame, scale: Scale, only: Iterable[int] | None
) -> Iterator[tuple[Selection, Array, Array, Array]]:
    """Yield some rows, their values, the raw columns in use and the gradient in those."""
    only = None if scale.is_mean or only is None else list(only)
    unit = predictors_unit(estimate) if scale.is_mean else Unit()
    for rows in cut(estimate.design, frame):
        chunk = Chunk(estimate.design, frame.take(rows), only, unit)
        matrix = chunk.matrix(estimate.theta, inside=False)
        values = chunk.values(estimate.theta) @ matrix + chunk.offset
        if scale.is_mean:
            law = Law(
                estimate.family, chunk.rows, values.reshape(unit.runs, -1), estimate.noise_scale
            )
            values = scale.of(law)
            matrix = unit.by_row(matrix * _slopes(law, scale, values).ravel())
        values = np.where(not_estimable(estimate, chunk.rows, only), np.nan, values)
        yield rows, values, chunk.columns, matrix


def _slopes(law: Law, scale: Scale, values: Array) -> Array:
    """Return the derivative of a quantity in each predictor."""
    if scale.which == "mean" and len(law.etas) == 1:
        return law.family.link.slope(law.etas[0], values)
    if scale.q is not None and (law.family.discrete or law.family.takes_labels):
        raise GPLSIAMError(
            "A quantile of counts or categories moves in jumps, so it has no error. Use the mean."
        )
    steps = _STEP * np.maximum(np.abs(law.etas), 1)
    shifts = np.eye(len(steps))[:, :, None] * steps
    ends = [[scale.of(replace(law, etas=law.etas + sign * h)) for h in shifts] for sign in (1, -1)]
    return np.asarray(np.diff(ends[::-1], axis=0)[0] / (2 * steps))


def row_intervals(estimate: Estimate, frame: Frame, scale: Scale) -> Array:
    """Return the `COLUMNS` of each row's quantity; if it is positive, by way of its log."""
    tables = [
        intervals(estimate, at_rows(estimate, block, scale), scale)
        for block in blocks(frame, estimate.design.width)
    ]
    table = np.vstack(tables)
    if estimate.family.bounds[0] == 0:
        table[:, 2:] = np.minimum(
            table[:, :1] * np.exp(table[:, 2:] / table[:, :1] - 1), estimate.family.bounds[1]
        )
    return table


def at_rows(estimate: Estimate, frame: Frame, scale: Scale) -> Array:
    """Return each row's value followed by its gradient in θ, of shape (rows, 1 + raw)."""
    out = np.zeros((frame.n, 1 + estimate.design.width))
    for rows, values, columns, matrix in _chunks(estimate, frame, scale, None):
        places = np.arange(frame.n)[rows]
        out[places, 0] = values
        out[places[:, None], 1 + columns] = as_dense(matrix).T
    return out


def summed(
    estimate: Estimate, frame: Frame, scale: Scale, weights: Array, only: Iterable[int] | None
) -> Array:
    """Return the sum of `at_rows` under each column of weights.

    On the link scale, `only` some terms need be counted.
    """
    totals = np.zeros((1 + estimate.design.width, weights.shape[1]))
    for rows, values, columns, matrix in _chunks(estimate, frame, scale, only):
        is_unknown = np.isnan(values)
        totals[0] += np.where(is_unknown, 0, values) @ weights[rows]
        totals[0, weights[rows][is_unknown].any(axis=0)] = np.nan
        totals[1 + columns] += matrix @ weights[rows]
    return totals.T


def intervals(
    estimate: Estimate, quantities: Array, scale: Scale, added: Array | None = None
) -> Array:
    """Return the `COLUMNS` of rows as in `at_rows`, with any `added` variance and widening."""
    values = quantities[:, 0]
    reported, se = _errors(estimate, quantities, added)
    reach = _reference(estimate, quantities).critical_value(scale.alpha) * se
    shown = np.array([values, values - reach, values + reach])
    with np.errstate(over="ignore"):
        shown = np.exp(shown) if scale.exponentiate or scale.ratio else shown
    return np.array([shown[0], np.where(np.isnan(values), np.nan, reported), *shown[1:]]).T


def pvalues(estimate: Estimate, quantities: Array) -> Array:
    """Test that each quantity is zero. The test agrees with its interval."""
    ratios = quantities[:, 0] / (_errors(estimate, quantities, None)[1] + TINY)
    return np.asarray(_reference(estimate, quantities).two_sided(ratios))


def _reference(estimate: Estimate, quantities: Array) -> Reference:
    if not estimate.has_few_clusters or len(quantities) > _MOST_REFERRED:
        return Reference.of(estimate)
    return Reference.of(estimate, estimate.to_free(quantities[:, 1:].T).T)


def _errors(estimate: Estimate, quantities: Array, added: Array | None) -> tuple[Array, Array]:
    gradients = quantities[:, 1:]
    variance = np.einsum("ij,ij->i", gradients @ estimate.raw_covariance, gradients)
    widening = ((gradients @ estimate.raw_widening) ** 2).sum(axis=1)
    return estimate.errors(*(np.array([variance, widening]) + (0 if added is None else added)))
