"""Score tests: would some extra columns improve a fit?"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy import special

from gplsiam._typing import Array
from gplsiam.fitting.chunks import Chunk
from gplsiam.fitting.estimate import Estimate
from gplsiam.formula.frame import Frame
from gplsiam.inference.predictor import evaluate
from gplsiam.inference.sandwich import ClusterSums
from gplsiam.sources.base import Source, merge
from gplsiam.terms.base import Term

# From a term's bound data to stacks of columns, each of shape (tests, columns, rows).
Features = Callable[[Array], list[Array]]


@dataclass(frozen=True)
class Scores:
    """The χ² statistics of a stack of tests, their degrees of freedom and their p-values."""

    statistics: Array
    df: Array
    pvalues: Array


def score_tests(
    null: Estimate, source: Source, term: Term, features: Features, robust: bool = False
) -> list[Scores]:
    """Test features, on the rows of `term`, against a fit with its Bayesian covariance.

    With `robust`, the variance of each score is measured from the rows, or from their clusters if
    the source has any, and not taken from the family.
    """
    stacks = list(source.reduce(partial(_add_up, null, term, features)).values())
    inverse = null.to_raw(null.to_raw(null.bayesian).T) / null.scale
    slopes = [cross @ inverse for _, _, cross in stacks]
    variances = [null.scale * (gram - cross @ s.mT) for (_, gram, cross), s in zip(stacks, slopes)]
    if robust:
        measured = source.reduce(partial(_measure, null, term, features, slopes))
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
    null: Estimate, term: Term, features: Features, frame: Frame
) -> Iterator[tuple[Chunk, Array, Array, list[Array]]]:
    """Yield each chunk with its residuals, and its model matrix and features times root weights."""
    frame = frame.counted()
    if term.group:
        frame = frame.take(np.flatnonzero(frame[term.group.key] == term.group.code))
    for each in evaluate(null, frame):
        (root, residual), own = each.working(null), each.chunk.frame
        factor = root * own[term.multiplier] if term.multiplier else root
        stacks = [stack * factor for stack in features(term.bind(own)[1])]
        yield each.chunk, residual, each.matrix * root, stacks


def _add_up(null: Estimate, term: Term, features: Features, frame: Frame, _: int) -> dict[int, Any]:
    sums: dict[int, Any] = {}
    for chunk, residual, matrix, stacks in _weighted(null, term, features, frame):
        for j, stack in enumerate(stacks):
            flat, shape = stack.reshape(-1, len(residual)), stack.shape[:2]
            cross = np.zeros((*shape, null.design.width))
            cross[:, :, chunk.columns] = (flat @ matrix.T).reshape(*shape, -1)
            sums[j] = merge(
                sums.get(j), ((flat @ residual).reshape(shape), stack @ stack.mT, cross)
            )
    return sums


def _measure(
    null: Estimate, term: Term, features: Features, slopes: list[Array], frame: Frame, _: int
) -> dict[int, Any]:
    """Add up what the model leaves of each feature, squared, and the same for its scores."""
    sums: dict[int, Any] = {}
    for chunk, residual, matrix, stacks in _weighted(null, term, features, frame):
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
