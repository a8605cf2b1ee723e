"""Score tests: would some extra columns F improve a fit with the model matrix M?

The score U = F's has, given the fitted coefficients, the variance

    φ (F'WF - F'WM H⁻¹ M'WF),    with H = M'WM + S,

and U' Var(U)⁻¹ U is χ² (Rao 1948). U is taken after the step that the fit has left undone, which
makes this Neyman's C(α) test: a fit that is a little off changes it only to the second order.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import scipy

from gplsiam._frozen import frozen
from gplsiam._typing import TINY, Array, Matrix
from gplsiam.data.frame import Frame
from gplsiam.data.sources.source import Source, merge
from gplsiam.fitting.estimate import Estimate
from gplsiam.inference.covariance.meat import ClusterSums, Sandwich
from gplsiam.inference.predictor import Evaluated, evaluate_blocks
from gplsiam.linalg.elimination import factor
from gplsiam.linalg.mixed import cross as cross_product
from gplsiam.terms.term import Term

# The penalty that stays, as a share of the information, for B-splines that cover no rows.
_STABILISER = 1e-7
# Shares of a feature's square below which the model spans it: by rounding, or as a spline does.
_SPANNED = 1e-7
_NEARLY_SPANNED = 1e-4
_LEAST_LEFT = 1e-6  # degrees of freedom; with as many columns as clusters, none is left

# From some rows to stacks of columns, each of shape (tests, columns, rows).
Features = Callable[[Frame], list[Array]]


@frozen
class Scores:
    """The χ² statistics of a stack of tests, their degrees of freedom and their p-values.

    Those are left out whose columns the model spans; `is_usable` marks the others in the stack.
    """

    statistics: Array
    df: Array
    pvalues: Array
    is_usable: Array | None = None


def of_term(term: Term, features: Callable[[Array], list[Array]]) -> Features:
    """Make features from a function of a term's bound data, times the term's multiplier."""
    return partial(_of_term, term, features)


def _of_term(term: Term, features: Callable[[Array], list[Array]], frame: Frame) -> list[Array]:
    stacks = features(term.bind(frame)[1])
    return [stack * frame[term.multiplier] for stack in stacks] if term.multiplier else stacks


def join(tests: Sequence[Scores], shares: Sequence[float] | None = None) -> tuple[float, float]:
    """Join single tests by Šidák's rule, which is exact if they are independent.

    Return the statistic of the strongest test, and the joint p-value. Each test has its share of
    the level, by default an equal one.
    """
    pairs = [
        (each, share) for each, share in zip(tests, shares or [1.0] * len(tests)) if len(each.df)
    ]
    if not pairs:
        return np.nan, np.nan
    pvalues = np.array([each.pvalues[0] for each, _ in pairs])
    statistics = np.array([each.statistics[0] for each, _ in pairs])
    weights = np.array([share for _, share in pairs])
    # -log(1 - p) / weight is exponential with rate `weight`, and so is the least with their sum.
    times = -np.log1p(-np.minimum(pvalues, 1 - 1e-16)) / weights
    strongest = np.lexsort((-statistics, times))[0]
    return float(statistics[strongest]), -math.expm1(-times[strongest] * weights.sum())


def strongest(tests: Scores) -> Scores:
    """Return the strongest of a stack of tests, with Šidák's p-value."""
    best = np.lexsort((-tests.statistics, tests.pvalues))[:1]
    pvalues = -np.expm1(len(tests.df) * np.log1p(-np.minimum(tests.pvalues[best], 1 - 1e-16)))
    return Scores(tests.statistics[best], tests.df[best], pvalues)


def score_tests(
    null: Estimate,
    source: Source,
    features: Features,
    within: Term | None,
    robust: Sandwich | None = None,
    overlapping: Sequence[int] = (),
) -> list[Scores]:
    """Test features, on the slots `within` a term or on all, against a fit.

    With `robust`, the variance of each score is measured from the rows, or from their clusters if
    the source has any, and not taken from the family. What the smooths at the positions
    `overlapping` could fit of a feature without their penalty is left out of it: that part would
    test their λ, and not the feature.
    """
    scores, variances, slopes, grams = _given_the_fit(null, source, features, within, overlapping)
    least = [
        null.scale * (_NEARLY_SPANNED if overlapping else _SPANNED) * np.einsum("tii->t", gram)
        for gram in grams
    ]
    if not robust:
        df_resid = np.inf if null.family.scale else null.df_resid
        return [_test(*each, df_resid) for each in zip(scores, variances, least)]
    measured = source.reduce(partial(_measure, null, within, features, slopes, robust)).values()
    tests = []
    for score, variance, floor, (expected, products) in zip(scores, variances, least, measured):
        variance += robust.meat(products) - null.scale * expected
        if isinstance(products, ClusterSums) and not robust.survey:
            tests.append(_test_of_clusters(score, variance, floor, products.sums))
        else:
            # With the variance measured about zero, this statistic is a form of Hotelling's T².
            tests.append(_test(score, variance, floor, robust.df + 1, bool(robust.survey)))
    return tests


def efficient_scores(
    null: Estimate, source: Source, features: Features
) -> list[tuple[Array, Array]]:
    """Return U and its variance under the family, for each stack of features."""
    return list(zip(*_given_the_fit(null, source, features, None, ())[:2]))


def _given_the_fit(
    null: Estimate,
    source: Source,
    features: Features,
    within: Term | None,
    overlapping: Sequence[int],
) -> tuple[list[Array], ...]:
    """Return, by stack, U, its variance, the slopes on the fit's columns, and F'WF."""
    stacks = list(source.reduce(partial(_add_up, null, within, features)).values())
    inverse, unspent = _projection(null, overlapping)
    slopes = [cross @ inverse for _, _, cross in stacks]
    scores = [score - cross @ unspent for score, _, cross in stacks]
    variances = [null.scale * (gram - cross @ s.mT) for (_, gram, cross), s in zip(stacks, slopes)]
    return scores, variances, slopes, [gram for _, gram, _ in stacks]


def _test_of_clusters(score: Array, variance: Array, least: Array, parts: Array) -> Scores:
    """Refer each statistic to its distribution when the signs of the clusters' `parts` are random.

    That is the wild score bootstrap (Kline and Santos 2012). With G clusters whose leverages are h,
    a statistic on q columns lies from 0 to G, with the mean q and the variance 2q (1 - Σh² / Σh). A
    beta distribution with those stands in, down to the chance 2¹⁻ᴳ of a single choice of signs.
    """
    values, vectors = np.linalg.eigh(variance)
    sizes = np.where(values > least[:, None], values, np.inf)[..., None]
    leverages = ((vectors.mT @ parts) ** 2 / sizes).sum(axis=1)
    left = 1 - ((leverages**2).sum(axis=1) + TINY) / (leverages.sum(axis=1) + TINY)
    count = np.count_nonzero(leverages > _SPANNED, axis=1)
    found = _test(score, variance, least, np.where(left > _LEAST_LEFT, count, 0))
    q, count, left = found.df, count[found.is_usable], left[found.is_usable]
    size = np.maximum((count - q) / (2 * left) - 1, _LEAST_LEFT) / count
    rest = np.maximum(1 - found.statistics / count, 0)
    pvalues = scipy.special.betainc(size * (count - q), size * q, rest)
    return replace(found, pvalues=np.maximum(pvalues, 0.5 ** np.minimum(count - 1, 1000)))


def _projection(null: Estimate, overlapping: Sequence[int]) -> tuple[Matrix, Array]:
    """Return the inverse information, and the step in θ, with some penalties all but lifted."""
    penalty = null.penalty
    inverse = null.bayesian / null.scale
    if overlapping or null.design.is_restricted:
        on_angles, diagonal = null.angle_penalty, null.information.diagonal()
        for i in overlapping:
            block = null.design.curves[i]
            penalty = penalty.capped(block, _STABILISER * diagonal[block].mean())
            if i in null.design.owners and not null.terms[i].is_restricted:
                # A weak direction was fitted as freely as any, whatever keeps its error finite.
                block = null.design.angles[i]
                if least := _STABILISER * diagonal[block].min():
                    on_angles = on_angles.capped(block, least)
        inverse = factor(null.information, penalty + on_angles).inverse
    step = inverse @ null.gradient(null.score, penalty)
    return null.raw_form(inverse), null.to_raw(step)


def _evaluated(
    null: Estimate, within: Term | None, features: Features, frame: Frame, in_order: bool = False
) -> Iterator[tuple[Evaluated, list[Array]]]:
    """Yield each chunk with the features of its slots."""
    frame = frame.counted()
    unit = null.likelihood.unit
    if within and within.group:
        frame = unit.touching(frame, within.covers)
    for each in evaluate_blocks(null, frame, in_order):
        stacks = features(each.chunk.frame)
        if within and not (is_covered := within.covers(each.chunk.frame)).all():
            stacks = [stack * is_covered for stack in stacks]
        yield each, stacks


def _add_up(
    null: Estimate, within: Term | None, features: Features, frame: Frame, _: int
) -> dict[int, Any]:
    sums: dict[int, Any] = {}
    width = null.design.width
    for each, stacks in _evaluated(null, within, features, frame):
        for j, stack in enumerate(stacks):
            shape = stack.shape[:2]
            if j not in sums:
                sums[j] = tuple(np.zeros((*shape, *last)) for last in ((), shape[1:], (width,)))
            scores, gram, cross = sums[j]
            weighted = each.working.times(stack)
            scores += stack @ each.working.scores
            gram += weighted @ stack.mT
            flat = weighted.reshape(-1, stack.shape[-1])
            cross[:, :, each.chunk.columns] += cross_product(flat, each.matrix).reshape(*shape, -1)
    return sums


def _measure(
    null: Estimate,
    within: Term | None,
    features: Features,
    slopes: list[Array],
    robust: Sandwich,
    frame: Frame,
    _: int,
) -> dict[int, Any]:
    """Add up what the model leaves of each feature, squared, and the same for its scores."""
    sums: dict[int, Any] = {}
    is_by_row = not (
        robust.maxlags or robust.survey or {"cluster", "observation"} & frame.columns.keys()
    )
    for each, stacks in _evaluated(null, within, features, frame, in_order=robust.maxlags > 0):
        for j, (stack, slope) in enumerate(zip(stacks, slopes)):
            left = stack - slope[:, :, each.chunk.columns] @ each.matrix
            parts = each.working.row_scores(left)
            if is_by_row and (known := null.family.squared_scores(each.chunk.frame)) is not None:
                # A few rows beyond an outer quantile would measure it badly.
                parts = left * np.sqrt(known)
            products = robust.products(parts, each.chunk.rows)
            sums[j] = merge(sums.get(j), (each.working.times(left) @ left.mT, products))
    return sums


def _test(
    score: Array, variance: Array, least: Array, df_resid: Array | float, is_apart: bool = False
) -> Scores:
    """Leave out what the model already spans, and allow for a variance estimated on `df_resid`.

    That `is_apart` if it was measured about the mean score, and so does not hold the statistic.
    """
    values, vectors = np.linalg.eigh(variance)
    new = values > least[:, None]
    squares = np.einsum("tij,ti->tj", vectors, score) ** 2
    statistics = (squares / np.where(new, values, np.inf)).sum(axis=1)
    df = new.sum(axis=1)
    usable = (df > 0) & (df < df_resid - _LEAST_LEFT)
    statistics = statistics[usable]
    df = df[usable]
    df_resid = np.broadcast_to(df_resid, usable.shape)[usable]
    if np.isinf(df_resid).all():
        return Scores(statistics, df, scipy.special.chdtrc(df, statistics), usable)
    # The statistic is part of the sum of squares that estimates the scale.
    rest = np.maximum(1 - statistics / (df_resid - 1 + statistics if is_apart else df_resid), 0)
    return Scores(statistics, df, scipy.special.betainc((df_resid - df) / 2, df / 2, rest), usable)
