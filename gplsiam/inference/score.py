"""Score tests: would some extra columns improve a fit?"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy import special

from gplsiam._typing import Array
from gplsiam.data.frame import Frame
from gplsiam.data.source import Source, merge
from gplsiam.fitting.chunks import Chunk
from gplsiam.fitting.estimate import Estimate
from gplsiam.inference.predictor import evaluate
from gplsiam.inference.sandwich import ClusterSums
from gplsiam.terms.base import Group, Term

# From some rows to stacks of columns, each of shape (tests, columns, rows).
Features = Callable[[Frame], list[Array]]


@dataclass(frozen=True)
class Scores:
    """The χ² statistics of a stack of tests, their degrees of freedom and their p-values."""

    statistics: Array
    df: Array
    pvalues: Array


def of_term(term: Term, features: Callable[[Array], list[Array]]) -> Features:
    """Make features from a function of a term's bound data, times the term's multiplier."""
    return partial(_of_term, term, features)


def _of_term(term: Term, features: Callable[[Array], list[Array]], frame: Frame) -> list[Array]:
    stacks = features(term.bind(frame)[1])
    return [stack * frame[term.multiplier] for stack in stacks] if term.multiplier else stacks


def cauchy_rule(
    tests: Sequence[Scores], shares: Sequence[float] | None = None
) -> tuple[float, float]:
    """Join stacks of tests by Liu and Xie's (2020) rule, which holds however they are correlated.

    Return the statistic of the strongest test, and the joint p-value. Each stack has its share of
    the weight, by default an equal one.
    """
    pairs = [
        (each, share) for each, share in zip(tests, shares or [1.0] * len(tests)) if len(each.df)
    ]
    if not pairs:
        return np.nan, np.nan
    pvalues = np.concatenate([each.pvalues for each, _ in pairs])
    statistics = np.concatenate([each.statistics for each, _ in pairs])
    weights = np.concatenate([np.full(len(each.df), share / len(each.df)) for each, share in pairs])
    # A p-value near 1 would otherwise cancel any evidence in the others.
    variates = 1 / np.tan(np.pi * np.clip(pvalues, 1e-300, 0.99))
    strongest = np.lexsort((-statistics, pvalues))[0]
    return float(statistics[strongest]), math.atan2(weights.sum(), weights @ variates) / math.pi


def score_tests(
    null: Estimate, source: Source, features: Features, group: Group | None, robust: bool = False
) -> list[Scores]:
    """Test features, on the rows of `group` or on all, against a fit with its Bayesian covariance.

    With `robust`, the variance of each score is measured from the rows, or from their clusters if
    the source has any, and not taken from the family.
    """
    stacks = list(source.reduce(partial(_add_up, null, group, features)).values())
    inverse = null.to_raw(null.to_raw(null.bayesian).T) / null.scale
    slopes = [cross @ inverse for _, _, cross in stacks]
    variances = [null.scale * (gram - cross @ s.mT) for (_, gram, cross), s in zip(stacks, slopes)]
    if robust:
        measured = source.reduce(partial(_measure, null, group, features, slopes))
        for variance, (expected, products) in zip(variances, measured.values()):
            if isinstance(products, ClusterSums):
                sums = products.sums.T.reshape(*variance.shape[:2], -1)
                products = sums @ sums.mT
            variance += products - null.scale * expected
    df_resid = None if null.family.scale or robust else null.df_resid
    return [
        _test(score, variance, null.scale * np.trace(gram, axis1=1, axis2=2), df_resid)
        for (score, gram, _), variance in zip(stacks, variances)
    ]


def _weighted(
    null: Estimate, group: Group | None, features: Features, frame: Frame
) -> Iterator[tuple[Chunk, Array, Array, list[Array]]]:
    """Yield each chunk with its residuals, and its model matrix and features times root weights."""
    frame = frame.counted()
    if group:
        frame = frame.take(np.flatnonzero(frame[group.key] == group.code))
    for each in evaluate(null, frame):
        root, residual = each.working(null)
        stacks = [stack * root for stack in features(each.chunk.frame)]
        yield each.chunk, residual, each.matrix * root, stacks


def _add_up(
    null: Estimate, group: Group | None, features: Features, frame: Frame, _: int
) -> dict[int, Any]:
    sums: dict[int, Any] = {}
    for chunk, residual, matrix, stacks in _weighted(null, group, features, frame):
        for j, stack in enumerate(stacks):
            flat, shape = stack.reshape(-1, len(residual)), stack.shape[:2]
            cross = np.zeros((*shape, null.design.width))
            cross[:, :, chunk.columns] = (flat @ matrix.T).reshape(*shape, -1)
            sums[j] = merge(
                sums.get(j), ((flat @ residual).reshape(shape), stack @ stack.mT, cross)
            )
    return sums


def _measure(
    null: Estimate,
    group: Group | None,
    features: Features,
    slopes: list[Array],
    frame: Frame,
    _: int,
) -> dict[int, Any]:
    """Add up what the model leaves of each feature, squared, and the same for its scores."""
    sums: dict[int, Any] = {}
    for chunk, residual, matrix, stacks in _weighted(null, group, features, frame):
        for j, (stack, slope) in enumerate(zip(stacks, slopes)):
            left = stack - slope[:, :, chunk.columns] @ matrix
            scores = left * residual
            products: Any = scores @ scores.mT
            if "cluster" in frame.columns:
                products = ClusterSums.of(
                    chunk.frame["cluster"], scores.reshape(-1, len(residual)).T
                )
            sums[j] = merge(sums.get(j), (left @ left.mT, products))
    return sums


def _test(score: Array, variance: Array, size: Array, df_resid: float | None) -> Scores:
    """Leave out what the model already spans. With `df_resid`, allow for an estimated scale."""
    values, vectors = np.linalg.eigh(variance)
    new = values > 1e-7 * size[:, None]
    squares = np.einsum("tij,ti->tj", vectors, score) ** 2
    statistics = (squares / np.where(new, values, np.inf)).sum(axis=1)
    df = new.sum(axis=1)
    usable = (df > 0) & (df < (df_resid or np.inf))
    statistics, df = statistics[usable], df[usable]
    if df_resid is None:
        return Scores(statistics, df, special.chdtrc(df, statistics))
    # The statistic is part of the sum of squares that estimates the scale.
    rest = np.maximum(1 - statistics / df_resid, 0)
    return Scores(statistics, df, special.betainc((df_resid - df) / 2, df / 2, rest))
