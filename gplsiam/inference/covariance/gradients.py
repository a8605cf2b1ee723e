"""Quantities that are smooth in the coefficients, and their intervals by the delta method."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from gplsiam._typing import TINY, Array
from gplsiam.data.frame import Frame
from gplsiam.errors import GPLSIAMError, check_choice
from gplsiam.fitting.estimate import Estimate
from gplsiam.fitting.passes.chunks import Chunk, Selection, cut
from gplsiam.inference.covariance.coefficients import critical_value, two_sided
from gplsiam.inference.predictor import linear_term
from gplsiam.linalg.mixed import as_dense

COLUMNS = ["estimate", "se", "lower", "upper"]


@dataclass(frozen=True)
class Scale:
    """The scale on which to report, and one less the level of the intervals."""

    which: str = "linear"
    exponentiate: bool = False
    alpha: float = 0.05
    ratio: bool = False

    def __post_init__(self) -> None:
        check_choice("which", self.which, ("linear", "link", "mean"))
        critical_value(self.alpha)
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
        return self.which == "mean"


def _chunks(
    estimate: Estimate, frame: Frame, scale: Scale, only: Iterable[int] | None
) -> Iterator[tuple[Selection, Array, Array, Array]]:
    """Yield some rows, their values, the raw columns in use and the gradient in those."""
    only = None if scale.is_mean or only is None else list(only)
    for rows in cut(estimate.design, frame):
        chunk = Chunk(estimate.design, frame.take(rows), only)
        matrix = chunk.matrix(estimate.theta, inside=False)
        values = chunk.values(estimate.theta) @ matrix + chunk.offset
        if scale.is_mean:
            mu = estimate.family.mean(values)
            matrix = matrix * estimate.family.link.slope(values, mu)
            values = mu
        if only is None or 0 in only:
            values = np.where(linear_term(estimate).not_estimable(chunk.frame), np.nan, values)
        yield rows, values, chunk.columns, matrix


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
    reach = critical_value(scale.alpha) * se
    shown = np.array([values, values - reach, values + reach])
    with np.errstate(over="ignore"):
        shown = np.exp(shown) if scale.exponentiate or scale.ratio else shown
    return np.array([shown[0], np.where(np.isnan(values), np.nan, reported), *shown[1:]]).T


def pvalues(estimate: Estimate, quantities: Array) -> Array:
    """Test that each quantity is zero. The test agrees with its interval."""
    return two_sided(quantities[:, 0] / (_errors(estimate, quantities, None)[1] + TINY))


def _errors(estimate: Estimate, quantities: Array, added: Array | None) -> tuple[Array, Array]:
    gradients = quantities[:, 1:]
    variance = np.einsum("ij,ij->i", gradients @ estimate.raw_covariance, gradients)
    widening = ((gradients @ estimate.raw_widening) ** 2).sum(axis=1)
    return estimate.errors(*(np.array([variance, widening]) + (0 if added is None else added)))
