"""Score tests that the effects or curves of some levels have no variance."""

import numpy as np
import scipy
from scipy import sparse

from gplsiam._typing import Array
from gplsiam.fitting.estimate import Estimate
from gplsiam.inference.covariance.reference import Reference, hotelling
from gplsiam.linalg.bordered import MOST_COUPLED, Bordered, principal
from gplsiam.linalg.elimination import BlockSystem, factor
from gplsiam.linalg.low_rank import LowRank
from gplsiam.linalg.mixed import Mixed, as_dense
from gplsiam.linalg.penalties import roughness
from gplsiam.linalg.penalty import Penalty
from gplsiam.linalg.system import System

Test = tuple[float, float]  # a statistic and its p-value

_SPANNED = 1e-8  # the share of its information below which other terms span a random effect


def tail(statistic: float, df: float, estimate: Estimate, along: Array | None = None) -> float:
    """Return the p-value of a χ², or if the scale is estimated of the F that goes with it.

    Beside random effects, that has the degrees of freedom of the quantity with a gradient `along`.
    """
    if np.isfinite(estimate.df):
        return hotelling(statistic, min(df, estimate.df), estimate.df)
    if along is not None and estimate.variance_errors:
        left, inflation = Reference.of(estimate, along[None])
        return scipy.special.fdtrc(df, left, statistic / (df * inflation**2)).item()
    if estimate.family.scale is None:
        return float(scipy.special.fdtrc(df, max(estimate.df_resid, 0.5), statistic / df))
    return float(scipy.special.chdtrc(df, statistic))


def _tail_of_sum(statistic: float, df: float, estimate: Estimate) -> float:
    """A sum of squared scores inverts no sandwich, so it may have more terms than that has df."""
    if np.isfinite(estimate.df):
        return float(scipy.special.fdtrc(df, estimate.df, statistic / df))
    return tail(statistic, df, estimate)


def levels_test(estimate: Estimate, i: int, is_sparse: bool) -> Test:
    """Test that a term of levels is nil: under quadrature, by the likelihood ratio.

    There the working model depends on the variance, and its score test would lose its level.
    """
    statistic, pvalue = (sparse_variance_test if is_sparse else variance_test)(estimate, i)
    if (errors := estimate.variance_errors) is None or np.isnan(pvalue):
        return statistic, pvalue
    if i in errors.ratios:
        size = errors.covariances[i].shape[1]
        by_ratio = on_boundary(errors.ratios[i], size * (size + 1) // 2, True)
        # Under clusters the likelihood may not hold, and only the score test allows for that.
        if by_ratio > pvalue or np.isinf(estimate.df):
            statistic, pvalue = errors.ratios[i], by_ratio
    return statistic, errors.allowing_for_noise(pvalue, [i])


def on_boundary(statistic: float, df: int, has_variance: bool) -> float:
    """Return the p-value of a likelihood ratio, if a variance is among df (Stram and Lee 1994)."""
    ranks = np.array([df, df - has_variance])
    return float(np.mean((ranks > 0) * scipy.special.chdtrc(np.maximum(ranks, 1), statistic)))


def variance_test(estimate: Estimate, i: int) -> Test:
    """The score test that a random effect has no variance, in the working model of the fit."""
    block = estimate.design.curves[i]
    information = estimate.information
    others = np.delete(np.arange(len(information)), block)
    penalty = estimate.penalty + estimate.angle_penalty
    rest = factor(principal(information, others), penalty.on(others))
    # The information on the effects, once the other terms have taken their part.
    precision = information[block, block] - rest.inverse_form(information[block, others])
    effects = estimate.terms[i].free(estimate.term_theta(i))
    score = precision @ effects + penalty.on(block).times(effects)
    # A sandwich may add to the variance of the score. It cannot take away, since the fit has
    # absorbed the very residuals that would measure it.
    penalized = penalty.on(block).added_to(precision)
    root = estimate.added_by_quadrature[block]
    by_sandwich = (
        estimate.covariance[block, block] - estimate.bayesian[block, block] - root @ root.T
    )
    added = penalized @ by_sandwich @ penalized
    variance = precision + added / estimate.scale if added.trace() > 0 else precision
    first = np.trace(variance)
    second = np.vdot(variance, variance)
    if first < _SPANNED * np.trace(information[block, block]) or not 0 < second < np.inf:
        return np.nan, np.nan
    statistic = float(score @ score / estimate.scale * (first / second))
    return statistic, _tail_of_sum(statistic, first * (first / second), estimate)


def sparse_variance_test(estimate: Estimate, i: int) -> Test:
    """The same for many levels. Curves of levels count each function by its prior variance."""
    information = estimate.information
    block = np.arange(len(information))[estimate.design.curves[i]]
    others = np.delete(np.arange(len(information)), block)
    penalty = estimate.penalty + estimate.angle_penalty
    taken = _taken_by_others(information, block, others, penalty.on(others))
    local = information.rest[block][:, block] - taken.local
    precision = LowRank(local.tocsr(), taken.loadings, -taken.core)
    term = estimate.terms[i]
    effects = term.free(estimate.term_theta(i))
    score = precision @ effects + penalty.on(block).times(effects)
    weights = 1 / np.maximum(roughness(term.penalties), 1)
    first, second = precision.traces(weights)
    if first < _SPANNED * (weights @ information.diagonal()[block]):
        return np.nan, np.nan
    statistic = float(weights @ score**2 / estimate.scale * first / second)
    return statistic, _tail_of_sum(statistic, first**2 / second, estimate)


def _taken_by_others(
    information: Bordered, block: Array, others: Array, penalty: Penalty
) -> LowRank:
    """Return B H⁻¹ B', with H the others' penalized information and B their coupling."""
    coupling = information.sparse_part(others, block).tocsr()
    rest = principal(information, others)
    is_local = information.sets[others] > 0
    # Eliminating a crossed factor would link all the levels that share one of its own.
    fill = min((np.diff(coupling.indptr)[is_local].astype(float) ** 2).sum(), len(block) ** 2)
    if isinstance(rest, Bordered) and (fill < len(others) ** 2 or len(others) > MOST_COUPLED):
        return BlockSystem.factor(rest, penalty).inverse.mapped(coupling.T)
    order = np.argsort(is_local, kind="stable")
    inverse = System.factor(as_dense(rest), penalty).inverse[order[:, None], order]
    loadings = Mixed(coupling[~is_local].toarray(), coupling[is_local])
    return LowRank(sparse.csr_array((len(block),) * 2), loadings, inverse)
