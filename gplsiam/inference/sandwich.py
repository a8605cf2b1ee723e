"""Covariances that do not rely on the family's variance, or on independent rows."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from gplsiam._typing import Array
from gplsiam.data.frame import Frame
from gplsiam.data.source import Source, merge
from gplsiam.errors import GPLSIAMError
from gplsiam.fitting.chunks import Chunk
from gplsiam.fitting.estimate import Estimate
from gplsiam.inference.events import groups_without_events
from gplsiam.inference.meat import ClusterSums, SerialSums
from gplsiam.inference.predictor import evaluate_pairs, linear_term
from gplsiam.linalg.dense import inverse_root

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
        for i, raw in enumerate(estimate.design.raw[1:], 1):
            if np.count_nonzero(scores[:, raw].any(axis=1)) == 1:
                unmeasured.append(i)
    elif cov_type == "HAC":
        meat = source.reduce(partial(_serial_products, estimate, maxlags)).meat
        notes.append(f"Standard errors allow for dependence between rows up to {maxlags:,} apart.")
    else:
        meat = source.reduce(partial(_score_products, estimate))
        meat *= n / df_resid if cov_type == "HC1" else 1
    meat = estimate.to_free(estimate.to_free(meat).T)
    if names := _fill_unmeasured(estimate, meat, sorted(set(unmeasured))):
        notes.append(
            f"A sandwich cannot measure the error of {', '.join(names)}, which rests on single "
            "clusters or rows, or on rows with no events. The model's own error stands in."
        )
    # V + (V / φ) (meat - φ M'WM) (V / φ)
    excess = meat - estimate.scale * estimate.information
    bread = estimate.bayesian / estimate.scale
    return replace(estimate, covariance=estimate.bayesian + bread @ excess @ bread), notes


def default_maxlags(correlation: float, n: int) -> int:
    """Return Andrews' (1991) lags for AR(1) scores, and at least Newey and West's (1994)."""
    rho = min(abs(correlation), _LARGEST_CORRELATION)
    andrews = 1.1447 * (4 * rho**2 / (1 - rho**2) ** 2 * n) ** (1 / 3)
    return int(min(max(andrews, 4 * (n / 100) ** (2 / 9)), n / 4))


def _fill_unmeasured(estimate: Estimate, meat: Array, terms: list[int]) -> list[str]:
    """Put the expected meat where the fit forces the scores to zero; return the terms affected.

    That holds for the `terms`, and for any combination of linear columns with no meat.
    """
    expected = estimate.scale * estimate.information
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
) -> Iterator[tuple[Chunk, Array]]:
    for each in evaluate_pairs(estimate, frame.counted(), in_order):
        working = each.working(estimate)
        yield each.chunk, working.weigh(each.matrix) * working.residuals


def _score_products(estimate: Estimate, frame: Frame, _: int) -> Array:
    meat = np.zeros((estimate.design.width,) * 2)
    for chunk, scores in _row_scores(estimate, frame):
        meat[chunk.columns[:, None], chunk.columns] += scores @ scores.T
    return meat


def _serial_products(estimate: Estimate, maxlags: int, frame: Frame, _: int) -> Any:
    sums = None
    for chunk, scores in _row_scores(estimate, frame, in_order=True):
        wide = np.zeros((estimate.design.width, scores.shape[1]))
        wide[chunk.columns] = scores
        sums = merge(sums, SerialSums.of(wide, maxlags))
    return sums


def _cluster_scores(estimate: Estimate, frame: Frame, _: int) -> ClusterSums:
    clusters = [np.zeros(0, np.uint64)]
    blocks = [np.zeros((0, estimate.design.width))]
    for chunk, scores in _row_scores(estimate, frame):
        own = ClusterSums.of(chunk.frame["cluster"][chunk.own], scores.T)
        clusters.append(own.clusters)
        blocks.append(np.zeros((len(own.clusters), estimate.design.width)))
        blocks[-1][:, chunk.columns] = own.sums
    return ClusterSums.of(np.concatenate(clusters), np.vstack(blocks))
