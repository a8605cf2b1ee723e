"""Rubin's (1987) rules for fits to m imputations.

The pooled estimate is their mean. With U the mean of their variances and B the variance between
them, its variance is T = U + (1 + 1/m) B, on the degrees of freedom of Barnard and Rubin (1999).
"""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import scipy

from gplsiam._frozen import frozen
from gplsiam._typing import TINY, Array, Matrix
from gplsiam.fitting.estimate import Estimate
from gplsiam.inference.covariance.coefficients import Coefficients
from gplsiam.inference.covariance.reference import Reference
from gplsiam.inference.predictor import index_terms
from gplsiam.linalg.mixed import as_dense
from gplsiam.linalg.sphere import unit
from gplsiam.terms.moving import MovingTerm

COLUMNS = ["estimate", "se", "lower", "upper", "df", "pvalue", "missing_information"]


def rubin(estimates: Array, errors: Array, df: Any, alpha: float = 0.05) -> pd.DataFrame:
    """Return the `COLUMNS`, from a row for each imputation and the `df` of complete data."""
    m = len(estimates)
    between = (1 + 1 / m) * np.var(estimates, axis=0, ddof=1)
    total = np.mean(np.square(errors), axis=0) + between + TINY
    share = between / total
    observed = (1 - 2 / (df + 3)) * df * np.maximum(1 - share, TINY)
    with np.errstate(divide="ignore"):
        reference = Reference(np.maximum(1 / (share**2 / (m - 1) + 1 / observed), 1))
    mean, se = np.mean(estimates, axis=0), np.sqrt(total)
    reach = reference.critical_value(alpha) * se
    missing = share + (1 - share) * 2 / (reference.df + 3)
    values = [
        mean,
        se,
        mean - reach,
        mean + reach,
        reference.df,
        reference.two_sided(mean / se),
        missing,
    ]
    return pd.DataFrame(np.transpose(values), columns=COLUMNS)


def pooled_pvalues(pvalues: Array) -> Array:
    """Apply the rules to the normal scores of p-values, whose variance is 1 (Licht 2010)."""
    scores = -scipy.special.ndtri(np.clip(pvalues, TINY, 1 - 1e-6))
    table = rubin(scores, np.ones(scores.shape), np.inf)
    return np.asarray(
        scipy.special.stdtr(np.minimum(table["df"], 1e9), -table["estimate"] / table["se"])
    )


def aligned(first: Estimate, other: Estimate) -> dict[str, tuple[str, float, float]]:
    """For each index of the first fit, return the other's label for it, its sign, and their
    correlation.

    Indices of the same covariates and rows may have changed places.
    """
    ours, theirs = index_terms(first), index_terms(other)
    similar = np.zeros((len(ours), len(theirs)))
    for a, (i, term) in enumerate(ours.items()):
        for b, (j, candidate) in enumerate(theirs.items()):
            if _kind(term) == _kind(candidate):
                axes = term.index.axes()
                pair = (
                    np.array(
                        [
                            term.weights(first.term_theta(i))[0],
                            candidate.weights(other.term_theta(j))[0],
                        ]
                    )
                    @ axes
                )
                similar[a, b] = np.prod(unit(pair), axis=0).sum() or TINY
    places = scipy.optimize.linear_sum_assignment(np.abs(similar) + (similar != 0), maximize=True)[
        1
    ]
    labels = [term.label for term in theirs.values()]
    found: dict[str, tuple[str, float, float]] = {}
    for (i, term), row, b in zip(ours.items(), similar, places):
        match = float(np.sign(row[b])), float(abs(row[b]))
        found |= {term.label: (labels[b], *match)} if i >= 0 else {}
        found |= {term.index.key: (term.index.key, *match)} if term.index.key else {}
    return found


def _kind(term: MovingTerm) -> tuple[Any, ...]:
    group = term.group and (term.group.key, term.group.code)
    return (
        [each.source for each in term.variables],
        group,
        term.multiplier,
        term.index.penalty,
        term.index.key and term.label,
    )


def predictive(values: Array, alpha: float) -> Array:
    """Join predictions, of shape (imputations, rows, 3) for the estimate and its two limits.

    The variance between imputations adds to that behind each limit. Whole limits stay whole, and
    none passes a bound of zero that all respect.
    """
    m, mean = len(values), values.mean(axis=0)
    between = scipy.special.ndtri(alpha / 2) ** 2 * (1 + 1 / m) * values[..., 0].var(axis=0, ddof=1)
    ends = mean[:, :1] + [-1, 1] * np.sqrt((mean[:, 1:] - mean[:, :1]) ** 2 + between[:, None])
    ends = np.where((values[..., 1:] >= 0).all(axis=0), np.maximum(ends, 0), ends)
    is_whole = (values[..., 1:] % 1 == 0).all(axis=0)
    return np.column_stack([mean[:, 0], np.where(is_whole, ends.round(), ends)])


def joint_test(gaps: Array, covariances: Array, df: float) -> tuple[float, int, float]:
    """Return χ², its rank and its p-value that some estimates are zero, from a row of each fit.

    This is D₁ (Li, Raghunathan and Rubin 1991). The degrees of freedom of complete data enter as
    in Barnard and Rubin's rule.
    """
    m, within = len(gaps), covariances.mean(axis=0)
    sd = np.sqrt(within.diagonal() + TINY)
    values, vectors = np.linalg.eigh(within / np.outer(sd, sd))
    is_kept = values > 1e-12 * values.max()
    z = gaps / sd @ vectors[:, is_kept] / np.sqrt(values[is_kept])
    rank = z.shape[1]
    increase = (1 + 1 / m) * z.var(axis=0, ddof=1).mean() + TINY**0.25
    statistic, t = float(z.mean(axis=0) @ z.mean(axis=0) / (1 + increase)), rank * (m - 1)
    large = 4 + (t - 4) * (1 + (1 - 2 / t) / increase) ** 2
    large = large if t > 4 else t * (1 + 1 / rank) * (1 + 1 / increase) ** 2 / 2
    observed = (1 - 2 / (df + 3)) * df / (1 + increase)
    left = min(1 / (1 / large + 1 / observed), 1e9)
    return statistic, rank, float(scipy.special.fdtrc(rank, left, statistic / rank))


@frozen
class PooledCoefficients:
    """The linear coefficients of each imputation, and the `df` of complete data.

    Those of a spline mean something else in each fit.
    """

    each: Sequence[Coefficients]
    df: float

    @property
    def estimate(self) -> Estimate:
        return self.each[0].estimate

    @cached_property
    def names(self) -> pd.Index:
        return self.each[0].names[self.each[0].owners != ""]

    @property
    def owners(self) -> Array:
        return self.each[0].owners[self.each[0].owners != ""]

    @cached_property
    def params(self) -> pd.Series:
        return pd.Series(self._whole[0].mean(axis=0), self.names)

    @cached_property
    def _whole(self) -> tuple[Array, Array]:
        return self._combined(np.eye(len(self.names)))

    def _combined(self, matrix: Matrix) -> tuple[Array, Array]:
        """Return the values and the covariance in each fit."""
        values, covariances = zip(
            *(
                coefficients.combined(matrix @ coefficients.from_linear)
                for coefficients in self.each
            )
        )
        return np.array(values), np.array(covariances)

    def _complete(self, matrix: Matrix) -> Reference:
        first = self.each[0]
        if not first.estimate.has_own_df:
            return Reference(self.df)
        return first.reference_for(as_dense(matrix @ first.from_linear))

    @cached_property
    def covariance(self) -> Array:
        values, covariances = self._whole
        between = np.cov(values.T).reshape(covariances.shape[1:])
        return np.asarray(covariances.mean(axis=0) + (1 + 1 / len(values)) * between)

    def table(self, matrix: Matrix = None, alpha: float = 0.05) -> pd.DataFrame:
        """Return `rubin` of some combinations or of each coefficient, and their `inflation`."""
        matrix = np.eye(len(self.names)) if matrix is None else matrix
        values, covariances = self._combined(matrix)
        errors = np.sqrt(covariances.diagonal(axis1=1, axis2=2))
        df, inflation = self._complete(matrix)
        table, se = rubin(values, errors * inflation, df, alpha), rubin(values, errors, df)["se"]
        return table.assign(se=se, inflation=table["se"] / se)

    @property
    def reference(self) -> Reference:
        return self.reference_for(None)

    def reference_for(self, matrix: Matrix) -> Reference:
        return Reference(*self.table(matrix)[["df", "inflation"]].to_numpy().T)

    def joint_test(self, matrix: Matrix, target: Array) -> tuple[float, int, float]:
        values, covariances = self._combined(matrix)
        if len(target) > 1:
            df, inflation = self._complete(matrix)
            return joint_test(values - target, covariances * np.mean(inflation**2), np.mean(df))
        estimate, se, *reference = self.table(matrix)[["estimate", "se", "df", "inflation"]].iloc[0]
        ratio = (estimate - target[0]) / se
        return ratio**2, 1, float(Reference(*reference).two_sided(ratio))
