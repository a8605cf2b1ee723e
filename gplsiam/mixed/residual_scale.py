"""The scale of the rows beside random effects, and its part in the marginal likelihood."""

from collections.abc import Iterable
from functools import partial

import numpy as np

from gplsiam._typing import Array
from gplsiam.families.integrated import Integrated
from gplsiam.families.squared_residuals import squares
from gplsiam.fitting.passes.chunks import Chunk
from gplsiam.fitting.penalties.smoothing import LEAST_DF_RESID
from gplsiam.fitting.solution import Solution
from gplsiam.fitting.solver import Solver
from gplsiam.fitting.steps.problem import Point

_MOST_CHANGE = 3.0  # as a factor, in one step


def next_scale(solver: Solver, fit: Solution, df: float) -> float:
    """Return the scale after a scoring step of the marginal likelihood, under the fit's posterior.

    `df` is the number of rows, less the degrees of freedom of all but the random effects. The
    fitted effects' own residuals would give too small a scale where levels have few rows.
    """
    excess, shares = solver.rows.reduce(partial(_excess, fit.point, fit.scale))
    left = max(fit.n - fit.system.trace(fit.problem.information), LEAST_DF_RESID)
    # Maximum likelihood holds the coefficients that have no penalty, and integrates the curves.
    of_curves = max(fit.n - df - np.count_nonzero(fit.design.penalties.covered == 0), 0)
    step = (excess / shares * fit.n + of_curves) / left
    return float(fit.scale * np.clip(1 + step, 1 / _MOST_CHANGE, _MOST_CHANGE))


def _excess(point: Point, scale: float, batch: Iterable[Chunk]) -> Array:
    """Return the posterior mean of the score of the log of the scale, and of its information."""
    sums, likelihood, family = np.zeros(2), point.likelihood, point.family
    assert isinstance(likelihood, Integrated) and likelihood.posterior is not None
    for chunk in batch:
        eta, rows = chunk.predictor(point.theta), chunk.frame
        sizes, scales = rows.own_weights, np.full(rows.n, scale)
        for chances, move in likelihood.posterior.points(rows):
            values, shares = squares(family, rows["y"], family.mean(eta + move), sizes, scales)
            shares = shares * chances * rows.weights / sizes
            sums += shares @ (values / scale - 1), shares.sum()
    return sums


def of_noise(solver: Solver, fit: Solution) -> float:
    """Return what V lacks to compare fits whose scales or correlations differ."""
    family, penalties = fit.point.family, fit.design.penalties
    has_scale = family.has_variance and family.has_scale and fit.point.sums.stencil is None
    if not has_scale and fit.point.likelihood.has_value:
        return 0.0
    lacking = solver.rows.reduce(partial(_normalising, fit.point, fit.scale, has_scale))
    if family.scale is None:
        # V has profiled the scale out as that of a normal response.
        n_flat = len(fit.design.flat)
        roughness = fit.penalty(fit.problem.coefficients) + fit.design.weight_penalty(
            fit.point.theta
        )
        total = max(fit.point.sums.loss + roughness, fit.n * fit.problem.least_scale)
        lacking += total / fit.scale - n_flat * np.log(fit.scale)
        lacking -= (family.residual_df(fit.n) - n_flat) * np.log(total)
    return float(lacking / penalties.gamma)


def _normalising(point: Point, scale: float, has_scale: bool, batch: Iterable[Chunk]) -> float:
    total = 0.0
    for chunk in batch:
        totals = point.likelihood.totals(chunk.frame, chunk.predictor(point.theta), scale)
        total += totals.log_determinant
        if has_scale and point.family.has_distribution:
            total -= 2 * totals.llf + totals.deviance / scale
        elif has_scale:
            total += np.log(scale * chunk.rows.scale).sum()
    return total
