"""Covariances that do not rely on the family's variance, or on independent rows."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from gplsiam._typing import Array, Matrix
from gplsiam.data.frame import Frame
from gplsiam.data.sources.source import Source, merge
from gplsiam.errors import GPLSIAMError
from gplsiam.fitting.estimate import Estimate
from gplsiam.fitting.passes.chunks import Chunk
from gplsiam.formula.limits import MAX_COEFFICIENTS
from gplsiam.inference.covariance.events import groups_without_events
from gplsiam.inference.covariance.meat import ClusterSums, SerialSums
from gplsiam.inference.predictor import evaluate_pairs, linear_term
from gplsiam.linalg.dense import inverse_root
from gplsiam.linalg.low_rank import LowRank
from gplsiam.linalg.mixed import as_dense, cross

_FEW_CLUSTERS = 10
_LARGEST_CORRELATION = 0.97
# Meat below this share of what the model expects is zero but for the fit's tolerance.
_COLLAPSED = 1e-4


def with_sandwich(
    estimate: Estimate, source: Source, cov_type: str, maxlags: int = 0
) -> tuple[Estimate, list[str]]:
    """Return the estimate with an "HC0", "HC1", "HAC" or "cluster" covariance, and notes on it.

    The sandwich replaces the sampling part of the Bayesian covariance. The part that allows for
    smoothing bias stays, or bands would cover too little.
    """
    estimate = _written_out(estimate)
    n = estimate.n
    df_resid = max(estimate.df_resid, 0.5)
    notes = []
    unmeasured = groups_without_events(estimate, source)
    if cov_type == "cluster":
        scores = source.reduce(partial(_cluster_scores, estimate)).sums
        if (count := len(scores)) < 2:
            raise GPLSIAMError("groups= holds a single cluster; at least two are needed.")
        meat = scores.T @ scores * (count / (count - 1) * (n - 1) / df_resid)
        notes.append(f"Standard errors allow for {count:,} clusters.")
        if count < _FEW_CLUSTERS:
            notes.append("With so few clusters the standard errors are rough, and often too small.")
        for i, raw in enumerate([] if _is_reduced(estimate) else estimate.design.raw[1:], 1):
            if np.count_nonzero(scores[:, raw].any(axis=1)) == 1:
                unmeasured.append(i)
    elif cov_type == "HAC":
        meat = source.reduce(partial(_serial_products, estimate, maxlags)).meat
        notes.append(f"Standard errors allow for dependence between rows up to {maxlags:,} apart.")
    else:
        meat = source.reduce(partial(_score_products, estimate))
        meat *= n / df_resid if cov_type == "HC1" else 1
    covariance = estimate.bayesian
    if _is_reduced(estimate):
        loadings = covariance.loadings
        expected = estimate.scale * (loadings @ (estimate.information @ as_dense(loadings).T))
        core = covariance.core
        unmeasured = []
        notes.append("The errors of single levels are the model's own, given the other terms.")
    else:
        meat = estimate.to_free(estimate.to_free(meat).T)
        expected = estimate.scale * estimate.information
        core = covariance
    if names := _fill_unmeasured(estimate, meat, expected, sorted(set(unmeasured))):
        notes.append(
            f"A sandwich cannot measure the error of {', '.join(names)}, which rests on single "
            "clusters or rows, or on rows with no events. The model's own error stands in."
        )
    # V + (V / φ) (meat - φ M'WM) (V / φ)
    bread = core / estimate.scale
    robust = core + bread @ (meat - expected) @ bread
    robust = replace(covariance, core=robust) if _is_reduced(estimate) else robust
    return replace(estimate, covariance=robust), notes


def _written_out(estimate: Estimate) -> Estimate:
    """A sandwich links all levels. Where they are too many for that, it is of the rest alone."""
    if not _is_reduced(estimate):
        return estimate
    if estimate.design.n_free <= MAX_COEFFICIENTS:
        bound = None if estimate.bound is None else as_dense(estimate.bound)
        dense: Any = {
            name: as_dense(getattr(estimate, name)) for name in ("information", "bayesian")
        }
        return replace(estimate, **dense, bound=bound)
    if any(term.group for term in estimate.terms):
        raise GPLSIAMError(
            f"With by= groups, a sandwich takes at most {MAX_COEFFICIENTS:,} coefficients; this "
            f"model has {estimate.design.n_free:,}. Use a smaller k, or leave out cov_type=."
        )
    return estimate


def _is_reduced(estimate: Estimate) -> bool:
    return isinstance(estimate.bayesian, LowRank)


def default_maxlags(correlation: float, n: int) -> int:
    """Return Andrews' (1991) lags for AR(1) scores, and at least Newey and West's (1994)."""
    rho = min(abs(correlation), _LARGEST_CORRELATION)
    andrews = 1.1447 * (4 * rho**2 / (1 - rho**2) ** 2 * n) ** (1 / 3)
    return int(min(max(andrews, 4 * (n / 100) ** (2 / 9)), n / 4))


def _fill_unmeasured(
    estimate: Estimate, meat: Array, expected: Array, terms: list[int]
) -> list[str]:
    """Put the expected meat where the fit forces the scores to zero; return the terms affected.

    That holds for the `terms`, and for any combination of linear columns with no meat.
    """
    linear = linear_term(estimate)
    own = estimate.design.free[0]
    names = []
    if linear.width:
        root = inverse_root(expected[own, own])
        ratios, axes = np.linalg.eigh(root @ meat[own, own] @ root.T)
        collapsed = root.T @ axes[:, ratios < _COLLAPSED]
        spread = expected[:, own] @ collapsed
        meat += spread @ spread.T
        report = linear.report(estimate.own(0)).jacobian
        added = ((report @ collapsed) ** 2).sum(axis=1)
        matters = added > _COLLAPSED * ((report @ root.T) ** 2).sum(axis=1)
        names = list(dict.fromkeys(np.array(linear.owners())[matters].tolist()))
    for i in terms:
        free = estimate.design.free[i]
        meat[free] = 0
        meat[:, free] = 0
        meat[free, free] = expected[free, free]
        names.append(estimate.terms[i].label)
    return names


def _row_scores(
    estimate: Estimate, frame: Frame, in_order: bool = False
) -> Iterator[tuple[Chunk, Array, Matrix]]:
    """Yield each chunk, the columns in use among `_width`, and each row's scores for those."""
    for each in evaluate_pairs(estimate, frame.counted(), in_order):
        working = each.working(estimate)
        columns = each.chunk.columns
        scores = working.weigh(each.matrix) * working.residuals
        if _is_reduced(estimate):
            scores = estimate.raw_bayesian.loadings[:, columns] @ scores
            columns = np.arange(len(scores))
        yield each.chunk, columns, scores


def _width(estimate: Estimate) -> int:
    return len(estimate.bayesian.core) if _is_reduced(estimate) else estimate.design.width


def _score_products(estimate: Estimate, frame: Frame, _: int) -> Array:
    meat = np.zeros((_width(estimate),) * 2)
    for _chunk, columns, scores in _row_scores(estimate, frame):
        meat[columns[:, None], columns] += cross(scores, scores)
    return meat


def _serial_products(estimate: Estimate, maxlags: int, frame: Frame, _: int) -> Any:
    sums = None
    for chunk, columns, scores in _row_scores(estimate, frame, in_order=True):
        wide = np.zeros((_width(estimate), scores.shape[1]))
        wide[columns] = as_dense(scores)
        sums = merge(sums, SerialSums.of(wide, maxlags, chunk.frame.take(chunk.own)))
    return sums


def _cluster_scores(estimate: Estimate, frame: Frame, _: int) -> ClusterSums:
    clusters = np.unique(frame.counted()["cluster"])
    sums = np.zeros((len(clusters), _width(estimate)))
    for chunk, columns, scores in _row_scores(estimate, frame):
        own, codes = np.unique(chunk.frame["cluster"][chunk.own], return_inverse=True)
        members = sparse.csr_array((np.ones(len(codes)), (np.arange(len(codes)), codes)))
        sums[np.searchsorted(clusters, own)[:, None], columns] += as_dense(scores @ members).T
    return ClusterSums(clusters, sums)
