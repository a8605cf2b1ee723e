"""Estimate the correlation ρ of neighbouring working residuals r, as REML would.

Over the pairs of rows that are h steps apart, let Cₕ = Σ E(rᵢ rᵢ₋₁) and Sₕ = Σ E(rᵢ² + rᵢ₋₁²) / 2,
where the expectation over the coefficients adds what the fit took from the residuals: mᵢ'V mⱼ. An
EM step (Dempster, Laird and Rubin 1977) solves

    Σₕ h ρʰ⁻¹ (Cₕ - ρʰ Sₕ) / (1 - ρ²ʰ) = 0,

which weighs each h by its information on ρ. Without gaps, ρ = C₁ / S₁.
"""

import math
from functools import partial
from typing import Any

import numpy as np
import scipy

from gplsiam._typing import TINY, Array
from gplsiam.data.frame import Frame
from gplsiam.data.series.predecessors import predecessors
from gplsiam.data.sources.source import Source, merge
from gplsiam.families.ar1 import correlated
from gplsiam.fitting.estimate import Estimate
from gplsiam.inference.predictor import evaluate_blocks
from gplsiam.likelihoods.likelihood import Likelihood
from gplsiam.likelihoods.working import Factored
from gplsiam.linalg.low_rank import row_forms

LARGEST_RHO = 0.999
_LARGEST_FIRST_RHO = 0.8
_LARGEST_FIRST_RHO_OF_EVENTS = 0.3  # rows whose chances differ cannot be strongly correlated
_ANY_RHO = 0.5  # only the residuals of each row and of its predecessor are read
_GRID = np.sin(np.linspace(1, -1, 400) * np.arcsin(LARGEST_RHO))  # finest near ±1

# By the number of steps between two linked rows.
BySteps = dict[int, Array]


def count_links(source: Source) -> BySteps:
    """Return how many rows follow another."""
    return source.reduce(lambda part, _: _by_steps(part["follows"], np.ones((1, part.n))))


def _by_steps(steps: Array, values: Array) -> BySteps:
    if steps.max(initial=0) <= 1:
        return {1: values @ steps} if steps.any() else {}
    distinct, codes = np.unique(steps.astype(np.int64), return_inverse=True)
    sums = np.array([np.bincount(codes, each) for each in values]).T
    return {h: total for h, total in zip(distinct.tolist(), sums) if h}


def first_rho(source: Source, mean: float, family: Likelihood) -> float:
    """Return the correlation of the response itself, which is as a rule too large.

    From zero, a curve of time would take up the correlation and leave none to be found.
    """

    def products(part: Frame, _: int) -> BySteps:
        residuals, before = part["y"] - mean, predecessors(part)["y"] - mean
        return _by_steps(
            part["follows"], np.array([residuals * before, (residuals**2 + before**2) / 2])
        )

    largest = _LARGEST_FIRST_RHO_OF_EVENTS if family.takes_trials else _LARGEST_FIRST_RHO
    return float(np.clip(_solved(source.reduce(products)), -largest, largest))


def next_rho(estimate: Estimate, source: Source) -> float:
    """Return ρ after one step."""
    rho = _solved(source.reduce(partial(_expected_products, estimate)))
    return float(np.clip(rho, -LARGEST_RHO, LARGEST_RHO))


def _solved(sums: BySteps) -> float:
    h, (cross, squares) = np.array(list(sums)), np.array(list(sums.values())).T
    if (h == 1).all():
        return float(cross[0] / (squares[0] + TINY))

    def score(rho: Any) -> Any:
        power = np.power.outer(rho, h - 1)
        linked = power * np.expand_dims(rho, -1)
        return (h * power * (cross - linked * squares) / (1 - linked**2)).sum(axis=-1)

    # Of several roots, take the one where the integral of the score is greatest. If all gaps are
    # even, ρ and -ρ are the same model, and the positive one is reported.
    grid = _GRID if (h % 2).any() else _GRID[_GRID > 0]
    scores = score(grid)
    best = scipy.integrate.cumulative_trapezoid(scores, grid, initial=0).argmax()
    other = best - 1 if scores[best] > 0 else best + 1
    if not 0 <= other < len(grid) or scores[other] * scores[best] > 0:
        return float(grid[best])
    return float(scipy.optimize.brentq(score, grid[best], grid[other]))


def _expected_products(estimate: Estimate, frame: Frame, _: int) -> BySteps:
    linked = frame.take(np.flatnonzero(frame["follows"]))
    sums: BySteps = {}
    for each in evaluate_blocks(estimate, linked, likelihood=correlated(estimate.family, _ANY_RHO)):
        working = each.working
        assert isinstance(working, Factored)
        columns = each.matrix * working.roots
        forms = partial(row_forms, estimate.raw_inverse, each.chunk.columns)
        n = each.chunk.frame.n // 2
        left = working.pearson
        cross = left[:n] * left[n:] + estimate.scale * forms(columns[:, :n], columns[:, n:])
        squares = left**2 + estimate.scale * forms(columns)
        values = np.array([cross, (squares[:n] + squares[n:]) / 2])
        sums = merge(sums, _by_steps(each.chunk.frame["follows"][:n], values))
    return sums


def rho_error(rho: float, links: BySteps, n: int) -> float:
    """Return the standard error of ρ from the information, with the scale unknown."""
    h, counts = np.array(list(links)), np.concatenate(list(links.values()))
    linked = rho**h
    slopes = h * rho ** (h - 1) / (1 - linked**2)
    information = counts @ (slopes**2 * (1 + linked**2)) - 2 * (counts @ (linked * slopes)) ** 2 / n
    return 1 / math.sqrt(information + TINY)
