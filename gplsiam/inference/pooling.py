"""Rubin's (1987) rules for fits to m imputations.

The pooled estimate is their mean. With U the mean of their variances and B the variance between
them, its variance is T = U + (1 + 1/m) B, on the degrees of freedom of Barnard and Rubin (1999).
"""

from typing import Any

import numpy as np
import pandas as pd
import scipy

from gplsiam._typing import TINY, Array
from gplsiam.fitting.estimate import Estimate
from gplsiam.inference.covariance.reference import Reference
from gplsiam.inference.predictor import index_terms
from gplsiam.linalg.sphere import unit
from gplsiam.terms.index_curve import IndexTerm

COLUMNS = ["estimate", "se", "lower", "upper", "df", "pvalue", "missing_information"]


def rubin(estimates: Array, errors: Array, df: float, alpha: float = 0.05) -> pd.DataFrame:
    """Return the `COLUMNS`, from a row for each imputation and the `df` of complete data."""
    m = len(estimates)
    between = (1 + 1 / m) * np.var(estimates, axis=0, ddof=1)
    total = np.mean(np.square(errors), axis=0) + between + TINY
    share = between / total
    observed = (df + 1) / (df + 3) * df * (1 - share) if np.isfinite(df) else np.inf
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
        for b, (j, own) in enumerate(theirs.items()):
            if _kind(term) == _kind(own):
                axes = term.index.axes()
                pair = (
                    np.array([term.weights(first.own(i))[0], own.weights(other.own(j))[0]]) @ axes
                )
                similar[a, b] = np.prod(unit(pair), axis=0).sum() or TINY
    places = scipy.optimize.linear_sum_assignment(np.abs(similar) + (similar != 0), maximize=True)[
        1
    ]
    labels = [term.label for term in theirs.values()]
    found = {
        term.label: (labels[b], float(np.sign(own[b])), float(abs(own[b])))
        for term, own, b in zip(ours.values(), similar, places)
    }
    shared = {t.index.key: (t.index.key, *found[t.label][1:]) for t in ours.values() if t.index.key}
    return found | shared


def _kind(term: IndexTerm) -> tuple[Any, ...]:
    group = term.group and (term.group.key, term.group.code)
    return (
        [each.source for each in term.variables],
        group,
        term.multiplier,
        term.index.penalty,
        term.index.key and term.label,
    )
