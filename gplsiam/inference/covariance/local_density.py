"""The information of a quantile fit, with the density at the quantile measured row by row.

The fit has one kernel for all rows, which catches few of those whose spread is wide. So the log of
the residuals' sizes is regressed on the model's columns, and each row's kernel is widened to its
own spread (after Powell 1991).
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from gplsiam._typing import Array, Matrix
from gplsiam.data.frame import Frame
from gplsiam.data.sources.source import Source
from gplsiam.fitting.estimate import Estimate
from gplsiam.fitting.passes.sums import Sums
from gplsiam.inference.predictor import Evaluated, evaluate_blocks
from gplsiam.likelihoods.working import Factored, Working
from gplsiam.linalg.elimination import factor

_LEAST_SIZE = 0.1  # of the loss's unit; a fit goes through some rows, whose logs would be infinite


def with_local_density(estimate: Estimate, source: Source) -> Estimate:
    """Return the estimate with that information, if its loss is that of a quantile."""
    if (unit := estimate.family.loss_unit) is None:
        return estimate

    def logs(each: Evaluated) -> Array:
        return np.log(np.abs(each.chunk.frame["y"] - each.eta) / unit + _LEAST_SIZE)

    level = _mean(estimate, source, logs)
    precision = _mean(
        estimate, source, lambda each: each.working.diagonal / each.chunk.frame.weights
    )

    def regression(each: Evaluated) -> Working:
        roots = np.sqrt(precision * each.chunk.frame.weights)
        return Factored(roots, roots * (logs(each) - level))

    penalty = estimate.penalty + estimate.angle_penalty
    information, score = _products(estimate, source, regression)
    slopes = estimate.to_raw(factor(information, penalty).solve(score))

    def densities(each: Evaluated) -> Array:
        return np.asarray(np.exp(-(slopes[each.chunk.columns] @ each.matrix)))

    typical = _mean(estimate, source, densities)

    def local(each: Evaluated) -> Working:
        rows = each.chunk.frame
        rows = Frame(rows.n, rows.columns | {"scale": typical / densities(each)})
        return estimate.family.at(rows, each.eta)

    information = _products(estimate, source, local)[0]
    bayesian = factor(information, penalty).inverse
    return replace(estimate, information=information, bayesian=bayesian, covariance=bayesian)


def _mean(estimate: Estimate, source: Source, values: Callable[[Evaluated], Array]) -> float:
    def sums(frame: Frame, _: int) -> Array:
        total = np.zeros(2)
        for each in evaluate_blocks(estimate, frame.counted()):
            total += each.chunk.frame.weights @ values(each), each.chunk.frame.weights.sum()
        return total

    return float(np.divide(*source.reduce(sums)))


def _products(
    estimate: Estimate, source: Source, working: Callable[[Evaluated], Working]
) -> tuple[Matrix, Array]:
    """Return M'WM and M's, in the free parameters."""
    design, sums = estimate.design, source.reduce(partial(_sums, estimate, working))
    information = design.to_free(sums.information, design.joined(estimate.constraints))
    return information, estimate.to_free(sums.score)


def _sums(
    estimate: Estimate, working: Callable[[Evaluated], Working], frame: Frame, _: int
) -> Sums:
    sums = Sums.empty(estimate.design)
    for each in evaluate_blocks(estimate, frame.counted()):
        sums.add_products(each.chunk, each.matrix, working(each))
    return sums
