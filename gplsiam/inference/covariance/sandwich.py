"""Covariances that do not rely on the family's variance, or on independent rows.

With V the Bayesian covariance and the *meat* B the measured variance of the score M's, it is

    V + (V / φ) (B - φ M'WM) (V / φ),

which without a penalty is the sandwich of White (1980), of Liang and Zeger (1986) for clusters,
or of Newey and West (1987) for series.
"""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from gplsiam._typing import TINY, Array
from gplsiam.data.frame import Frame
from gplsiam.data.sources.source import Source, merge
from gplsiam.errors import GPLSIAMError
from gplsiam.families.survival.strata import observations
from gplsiam.fitting.estimate import Estimate
from gplsiam.formula.limits import MAX_COEFFICIENTS
from gplsiam.inference.covariance.events import groups_without_events
from gplsiam.inference.covariance.meat import (
    ClusterSums,
    CrossedSums,
    Sandwich,
    ways_in_common,
)
from gplsiam.inference.covariance.nested_levels import (
    marginal,
    nested_in,
    raw_marks,
    require_unweighted_levels,
)
from gplsiam.inference.covariance.reference import COLLAPSED, cluster_factor
from gplsiam.inference.new_levels import level_terms
from gplsiam.inference.predictor import evaluate_blocks, linear_term, smooths
from gplsiam.linalg.dense import covariance_root, inverse_root
from gplsiam.linalg.low_rank import LowRank, plus_squares
from gplsiam.linalg.mixed import as_dense, scaled_rows, square

_FEW_CLUSTERS = 10  # for a note
_LARGEST_CORRELATION = 0.97  # as in Andrews and Monahan (1992)
# The information of each cluster is kept up to these sizes; beyond, all quantities share one t.
_MOST_CLUSTERS_KEPT = 100
_MOST_CELLS_KEPT = 1_000_000


def with_sandwich(
    estimate: Estimate,
    source: Source,
    cov_type: str,
    sandwich: Sandwich,
    spread: Array | None = None,
) -> tuple[Estimate, list[str]]:
    """Return the estimate with an "HC0", "HC1", "HAC" or "cluster" covariance, and notes on it.

    The sandwich replaces the sampling part of the Bayesian covariance. The part that allows for
    smoothing bias stays, or bands would cover too little. The `spread` of any refits under
    replicate weights takes the place of that of the scores.
    """
    added = estimate.added_by_quadrature
    estimate = _written_out(estimate)
    n = estimate.n
    maxlags = sandwich.maxlags
    notes = []
    unmeasured, nested = groups_without_events(estimate, source), list[int]()
    sums, is_nested = _marginal_sums(estimate, source, sandwich, cov_type == "cluster")
    meat = sandwich.meat(sums)
    if survey := sandwich.survey:
        require_unweighted_levels(estimate, source, is_nested)
        estimate = replace(estimate, df=_design_df(estimate, survey.df))
        notes.append(
            f"Standard errors follow the survey's design, which has {survey.df:,.0f} degrees of "
            "freedom."
        )
    elif cov_type == "cluster":
        is_crossed = isinstance(sums, CrossedSums)
        parts, signs = (sums.parts, sums.signs) if is_crossed else ([sums], [1])
        ways = parts[: len(parts).bit_length()]
        counts = [len(each.clusters) for each in ways]
        if min(counts) < 2:
            raise GPLSIAMError("groups= holds a single cluster; at least two are needed.")
        factors = [cluster_factor(len(each.clusters), estimate, is_nested) for each in parts]
        meat = np.sum([s * f * each.meat for s, f, each in zip(signs, factors, parts)], axis=0)
        by_cluster = None if is_crossed else information_by_cluster(estimate, source, sums.clusters)
        estimate = replace(estimate, df=min(counts) - 1.0, by_cluster=by_cluster)
        notes.append(
            f"Standard errors allow for {' and '.join(f'{n:,}' for n in counts)} clusters."
        )
        if min(counts) < _FEW_CLUSTERS:
            notes.append("With so few clusters the standard errors are rough, and intervals wide.")
        for i, raw in enumerate([] if _is_reduced(estimate) else estimate.design.raw[1:], 1):
            if is_nested[estimate.design.free[i]].any():
                continue
            if any(np.count_nonzero(each.sums[raw].any(axis=0)) == 1 for each in ways):
                unmeasured.append(i)
            elif i in smooths(estimate) and any(
                np.count_nonzero(each.sums[raw], axis=1).max(initial=0) == 1 for each in ways
            ):
                nested.append(i)
    elif cov_type == "HAC":
        # Bartlett's window has the degrees of freedom n / Σ weights² (Sun 2014).
        estimate = replace(estimate, df=n / (1 + maxlags * (2 * maxlags + 1) / (3 * maxlags + 3)))
        notes.append(f"Standard errors allow for dependence between rows up to {maxlags:,} apart.")
    elif cov_type == "HC1":
        # A small matched set is one observation, and has given up its total already.
        count, taken = source.reduce(_observations)
        count = min(count, n)  # a subject may have several episodes
        meat *= count / max(count - taken - estimate.edf.sum(), 0.5)
    covariance = estimate.bayesian
    if _is_reduced(estimate):
        loadings = covariance.loadings
        columns = as_dense(loadings).T
        expected = loadings @ (estimate.information @ columns)
        expected += loadings @ ((estimate.penalty.weights * is_nested)[:, None] * columns)
        expected *= estimate.scale
        core = covariance.core
        unmeasured = []
        notes.append("The errors of single levels are the model's own, given the other terms.")
    else:
        meat = estimate.to_free(estimate.to_free(meat).T)
        expected = estimate.scale * marginal(estimate, estimate.information, is_nested)
        core = covariance
    seen = meat
    if spread is not None and not _is_reduced(estimate):
        meat = expected @ spread @ expected / estimate.scale**2
    if survey and survey.sizes is not None and not _is_reduced(estimate):
        # A stratum that was drawn whole has no variance, which is no failure to measure one.
        is_whole = (survey.factors == 0) & np.isfinite(survey.sizes)
        drawn = replace(sandwich, survey=replace(survey, factors=survey.factors + is_whole))
        seen = estimate.to_free(estimate.to_free(drawn.meat(sums)).T) if is_whole.any() else meat
    # The meat goes as the squared weights, so under light ones little is no sign of a collapse.
    unit = min(source.reduce(_weight) / n, 1) if estimate.family.scale and not survey else 1
    if names := _fill_unmeasured(estimate, meat, seen, unit * expected, sorted(set(unmeasured))):
        notes.append(
            f"A sandwich cannot measure the error of {', '.join(names)}, which rests on single "
            "clusters or rows, or on rows with no events. The model's own error stands in."
        )
    if isinstance(sums, CrossedSums):
        meat = _semidefinite(meat, core)
    bread = core / estimate.scale
    robust = core + bread @ (meat - expected) @ bread
    if survey and estimate.family.has_scale:
        # The penalty was raised by the design effect, and so is the bias that it may cause.
        robust += (survey.effect - 1) * (core - bread @ expected @ bread)
    if not _is_reduced(estimate):
        robust += prior_covariance(estimate)
    for i in nested:
        block = estimate.design.free[i]
        robust[block, block] += _within_levels(estimate, block)
        notes.append(
            f"Each level of {estimate.terms[i].label} lies in one cluster, so the model's own "
            "error of that level is added."
        )
    robust = replace(covariance, core=robust) if _is_reduced(estimate) else robust
    return replace(estimate, covariance=plus_squares(robust, added)), notes


def _marginal_sums(
    estimate: Estimate, source: Source, sandwich: Sandwich, is_clustered: bool = False
) -> tuple[Any, Array]:
    """Return the sums of the scores, and marks on the levels that lie in a cluster of any way."""
    is_nested = np.zeros(estimate.design.n_free, bool)
    if is_clustered or sandwich.survey:
        is_nested = nested_in(estimate, source, [0])
    sums = source.reduce(partial(_score_sums, estimate, sandwich, is_nested))
    if isinstance(sums, CrossedSums) and level_terms(estimate):
        parts = list(sums.parts)
        for j, ways in list(enumerate(ways_in_common(len(parts).bit_length())))[1:]:
            nested = nested_in(estimate, source, ways)
            parts[j] = source.reduce(partial(_score_sums, estimate, sandwich, nested)).parts[j]
            is_nested = is_nested | nested
        sums = replace(sums, parts=tuple(parts))
    return sums, is_nested


def _observations(frame: Frame, _: int) -> Array:
    """Return their number, and that of the matched sets that have several."""
    rows = frame.counted()
    if "step" not in rows.columns:
        return np.array([rows.n, 0])
    counts = np.unique(rows["unit"][observations(rows)], return_counts=True)[1]
    return np.array([counts.sum(), np.count_nonzero(counts > 1)])


def _weight(frame: Frame, _: int) -> float:
    return float(frame.weights.sum())


def influences(estimate: Estimate, source: Source, sandwich: Sandwich) -> ClusterSums | None:
    """Return how far each cluster of a survey moves θ, unless its levels are too many for that."""
    if _is_reduced(estimate):
        return None
    sums: ClusterSums = _marginal_sums(estimate, source, sandwich)[0]
    return replace(sums, sums=estimate.raw_bayesian @ sums.sums / estimate.scale)


def _within_levels(estimate: Estimate, block: slice) -> Array:
    """Return the sampling variance of some coefficients under the model, given the others."""
    every, others = estimate.bayesian, np.delete(np.arange(estimate.design.n_free), block)
    sd = np.sqrt(every.diagonal()[others] + TINY)
    cross = every[block, others] / sd
    inverse = np.linalg.pinv(every[np.ix_(others, others)] / np.outer(sd, sd), hermitian=True)
    given = every[block, block] - cross @ inverse @ cross.T
    return np.asarray(given @ as_dense(estimate.information)[block, block] @ given / estimate.scale)


def prior_covariance(estimate: Estimate) -> Array:
    """Return what Firth's prior adds: rows with no events show no spread for a sandwich to see."""
    axes = (
        np.zeros((estimate.design.n_free, 0))
        if estimate.prior_axes is None
        else estimate.prior_axes
    )
    return np.asarray(estimate.scale * axes @ axes.T)


def _semidefinite(meat: Array, covariance: Array) -> Array:
    """A difference of meats can give some combination a negative variance, which becomes zero."""
    root = covariance_root(covariance)
    ratios, axes = np.linalg.eigh(root.T @ meat @ root)
    lacking = np.linalg.pinv(root).T @ axes[:, ratios < 0] * np.sqrt(-ratios[ratios < 0])
    return np.asarray(meat + lacking @ lacking.T)


def _design_df(estimate: Estimate, df: float) -> float:
    """A model with linear terms alone has the reference that it has in R's `survey`."""
    if smooths(estimate):
        return df
    left = df + 1 - estimate.design.n_free
    return np.inf if estimate.family.has_plain_sandwich else left if left >= 1 else df


def information_by_cluster(estimate: Estimate, source: Source, clusters: Array) -> Array | None:
    """Return each cluster's information on ψ, unless that takes too much room."""
    cells = len(clusters) * estimate.design.width**2
    if len(clusters) > _MOST_CLUSTERS_KEPT or cells > _MOST_CELLS_KEPT or _is_reduced(estimate):
        return None
    raw = source.reduce(partial(_cluster_information, estimate, clusters))
    is_nested = nested_in(estimate, source, [0])
    free = (estimate.to_free(estimate.to_free(matrix).T) for matrix in raw)
    return np.array([marginal(estimate, matrix, is_nested) for matrix in free])


def _cluster_information(estimate: Estimate, clusters: Array, frame: Frame, _: int) -> Array:
    sums = np.zeros((len(clusters), *[estimate.design.width] * 2))
    for each in evaluate_blocks(estimate, frame.counted()):
        matrix, columns = as_dense(each.matrix), each.chunk.columns
        left, right = each.working.halves(matrix)
        codes = np.resize(clusters.searchsorted(each.chunk.rows["cluster"]), left.shape[1])
        for code in np.unique(codes):
            sums[code, columns[:, None], columns] += (
                left[:, codes == code] @ right[:, codes == code].T
            )
    return (sums + sums.mT) / 2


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
    estimate: Estimate, meat: Array, seen: Array, expected: Array, terms: list[int]
) -> list[str]:
    """Put the expected meat where the fit forces the scores to zero; return the terms affected.

    That holds for the `terms`, and for any combination of linear columns with no meat `seen`.
    """
    linear = linear_term(estimate)
    block = estimate.design.free[0]
    names = []
    if linear.width:
        root = inverse_root(expected[block, block])
        ratios, axes = np.linalg.eigh(root @ seen[block, block] @ root.T)
        collapsed = root.T @ axes[:, np.abs(ratios) < COLLAPSED]
        spread = expected[:, block] @ collapsed
        meat += spread @ spread.T
        report = linear.report(estimate.term_theta(0)).jacobian
        added = ((report @ collapsed) ** 2).sum(axis=1)
        matters = added > COLLAPSED * ((report @ root.T) ** 2).sum(axis=1)
        names = list(dict.fromkeys(np.array(linear.owners())[matters].tolist()))
    for i in terms:
        free = np.r_[estimate.design.free[i]]
        meat[free] = 0
        meat[:, free] = 0
        meat[free[:, None], free] = square(expected, free)
        names.append(estimate.terms[i].label)
    return names


def _score_sums(
    estimate: Estimate, sandwich: Sandwich, is_nested: Array, frame: Frame, _: int
) -> Any:
    """Add up the products of the rows' scores: in θ, or along the core of a reduced covariance."""
    sums, counts = None, ~raw_marks(estimate, is_nested)
    for each in evaluate_blocks(estimate, frame.counted(), in_order=sandwich.maxlags > 0):
        columns = each.chunk.columns
        scores = each.working.row_scores(each.matrix)
        if _is_reduced(estimate):
            loadings = estimate.raw_bayesian.loadings[:, columns] * counts[columns]
            chunk_sums = sandwich.products(loadings @ scores, each.chunk.rows)
        else:
            scores = scaled_rows(scores, counts[columns]) if is_nested.any() else scores
            chunk_sums = sandwich.products(scores, each.chunk.rows).placed(
                columns, estimate.design.width
            )
        sums = merge(sums, chunk_sums)
    return sums
