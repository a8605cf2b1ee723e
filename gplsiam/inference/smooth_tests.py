"""Test whether each smooth is zero."""

import math
from functools import partial

import numpy as np
from scipy import special

from gplsiam._typing import Array
from gplsiam.families.response import Response
from gplsiam.fitting.driver import refit
from gplsiam.fitting.estimate import Estimate
from gplsiam.fitting.runtime import one_blas_thread
from gplsiam.fitting.scanner import lattice
from gplsiam.inference.predictor import index_terms, smooths
from gplsiam.inference.score import score_tests
from gplsiam.linalg import covariance_root, inverse_root
from gplsiam.sources.base import Source
from gplsiam.terms.base import Term

Test = tuple[float, float]  # a statistic and its p-value

_MOST_NULL_FITS = 8  # with more indices, the groups of one call share a null fit
_FREQUENCIES = (1.3, 2.6, 3.9)  # radians per standard deviation of the index
_MOST_WAVES, _MOST_WAVE_CELLS = 600, 30_000_000


def smooth_tests(estimate: Estimate, source: Source, response: Response, robust: bool) -> Array:
    """Return a statistic and a p-value for each smooth, as rows."""
    indices, nulls, tests = index_terms(estimate), {}, []
    for i, term in smooths(estimate).items():
        if i not in indices:
            tests.append(variance_test(estimate, i) if term.is_random else curve_test(estimate, i))
            continue
        shared = len(indices) > _MOST_NULL_FITS
        gone = tuple(
            j for j, t in indices.items() if j == i or (shared and t.call_label == term.call_label)
        )
        if gone not in nulls:
            nulls = {gone: fit_without(estimate, gone, source, response)}
        tests.append(index_test(nulls[gone], source, term, robust))
    return np.array(tests).reshape(-1, 2)


def fit_without(
    estimate: Estimate, gone: tuple[int, ...], source: Source, response: Response
) -> Estimate:
    """Fit the model less some terms, with the other indices starting where they are."""
    kept = [i for i in range(len(estimate.terms)) if i not in gone]
    old = estimate.design.directions(estimate.theta)
    directions = {new: old[i] for new, i in enumerate(kept) if i in old}
    return refit([estimate.terms[i] for i in kept], directions, source, estimate.family, response)


def _tail(statistic: float, df: float, estimate: Estimate) -> float:
    if estimate.family.scale is None:
        return float(special.fdtrc(df, max(estimate.df_resid, 0.5), statistic / df))
    return float(special.chdtrc(df, statistic))


def curve_test(estimate: Estimate, i: int) -> Test:
    """Wood's (2013) Wald test, whose rank is the curve's degrees of freedom and may be fractional.

    Its null distribution has the mean and variance of χ² at that rank, which stands in for it.
    """
    own = estimate.design.curves[i]
    root = covariance_root(estimate.information[own, own]).T
    values, vectors = np.linalg.eigh(root @ estimate.covariance[own, own] @ root.T)
    usable = values > 1e-12 * values.max(initial=0)
    fitted = root @ estimate.terms[i].free(estimate.own(i))
    z = (fitted @ vectors[:, usable] / np.sqrt(values[usable]))[::-1]
    if not len(z):
        return np.nan, np.nan
    rank = min(max(float(estimate.test_edf[own].sum()), 1.0), len(z))
    whole, part = int(rank), rank % 1
    statistic, cross = z[:whole] @ z[:whole], 0.0
    if part:
        statistic += part * z[whole] ** 2
        cross = abs(math.sqrt(2 * part * (1 - part)) * z[whole - 1] * z[whole])
    # The sign of an eigenvector is arbitrary, so the two signs of the cross term are averaged.
    tails = [_tail(max(statistic + sign * cross, 0), rank, estimate) for sign in (-1, 1)]
    return float(statistic), sum(tails) / 2


def variance_test(estimate: Estimate, i: int) -> Test:
    """The score test that a random effect has no variance, in the working model of the fit."""
    own, information = estimate.design.curves[i], estimate.information
    others = np.delete(np.arange(len(information)), own)
    ridge = estimate.penalty + 0.1 * estimate.scale * estimate.design.is_angle
    root = inverse_root((information + np.diag(ridge))[others[:, None], others])
    shared = root @ information[others, own]
    precision = information[own, own] - shared.T @ shared
    effects = estimate.terms[i].free(estimate.own(i))
    score = precision @ effects + estimate.penalty[own] * effects
    first, second = np.trace(precision), np.vdot(precision, precision)
    if first < 1e-8 * np.trace(information[own, own]):
        return np.nan, np.nan
    statistic = float(score @ score / estimate.scale * first / second)
    return statistic, _tail(statistic, first**2 / second, estimate)


def index_test(null: Estimate, source: Source, term: Term, robust: bool) -> Test:
    """Test for any effect of an index's covariates, with no fitted direction.

    Score tests for a plane, a quadratic surface, and waves along many fixed directions are joined
    by Liu and Xie's (2020) Cauchy rule, which holds however they are correlated.
    """
    d, n = term.n_angles + 1, term.group.n if term.group else null.n
    share = min(_MOST_WAVES, max(_MOST_WAVE_CELLS // n, 24)) / sum(f**2 for f in _FREQUENCIES)
    counts = [
        min(math.ceil((1.3 * f) ** (d - 1) * 2), math.ceil(share * f**2)) for f in _FREQUENCIES
    ]
    waves = np.vstack([f * lattice(d, count) for f, count in zip(_FREQUENCIES, counts)])
    with one_blas_thread():
        stacks = score_tests(null, source, term, partial(_features, waves, n), robust)
    stacks = [stack for stack in stacks if len(stack.df)]
    if not stacks:
        return np.nan, np.nan
    pvalues = np.concatenate([stack.pvalues for stack in stacks])
    weights = np.concatenate([np.full(len(stack.df), 1 / len(stack.df)) for stack in stacks])
    statistics = np.concatenate([stack.statistics for stack in stacks])
    cauchy = weights @ (1 / np.tan(np.pi * np.clip(pvalues, 1e-300, 0.99))) / len(stacks)
    return float(statistics[np.lexsort((-statistics, pvalues))[0]]), math.atan2(1, cauchy) / math.pi


def _features(waves: Array, n: int, data: Array) -> list[Array]:
    # Bounded features keep a few outlying rows from spoiling the χ² approximation.
    z = np.clip(data[:-1], -3, 3)
    if len(z) * (len(z) + 1) / 2 <= min(n / 10, 120):
        first, second = np.triu_indices(len(z))
    else:
        first = second = np.arange(len(z))
    phases = (waves @ data[:-1]).astype(np.float32)
    return [data[None], (z[first] * z[second])[None], np.stack([np.cos(phases), np.sin(phases)], 1)]
