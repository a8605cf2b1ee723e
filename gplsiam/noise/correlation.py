"""Estimate the correlation ρ of neighbouring working residuals r, as REML would.

ρ = 2 Σ E(rᵢ rᵢ₋₁) / Σ E(rᵢ² + rᵢ₋₁²), where the expectation over the coefficients adds what the
fit took from the residuals: mᵢ'V mⱼ. It is an EM step (Dempster, Laird and Rubin 1977).
"""

import math
from functools import partial

import numpy as np

from gplsiam._typing import TINY, Array
from gplsiam.data.frame import Frame
from gplsiam.data.series.predecessors import predecessors
from gplsiam.data.sources.source import Source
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


def count_links(source: Source) -> tuple[int, int]:
    """Return how many rows continue a series, and how many would but for a gap."""
    return source.reduce(lambda part, _: (int(part["follows"].sum()), int(part["after_gap"].sum())))


def first_rho(source: Source, mean: float, family: Likelihood) -> float:
    """Return the correlation of the response itself, which is as a rule too large.

    From zero, a curve of time would take up the correlation and leave none to be found.
    """

    def products(part: Frame, _: int) -> tuple[float, float]:
        own = (part["y"] - mean) * part["follows"]
        before = (predecessors(part)["y"] - mean) * part["follows"]
        return float(2 * own @ before), float(own @ own + before @ before)

    cross, total = source.reduce(products)
    largest = _LARGEST_FIRST_RHO_OF_EVENTS if family.takes_trials else _LARGEST_FIRST_RHO
    return float(np.clip(cross / (total + TINY), -largest, largest))


def next_rho(estimate: Estimate, source: Source) -> float:
    """Return ρ after one step."""
    cross, total = source.reduce(partial(_expected_products, estimate))
    return float(np.clip(cross / (total + TINY), -LARGEST_RHO, LARGEST_RHO))


def _expected_products(estimate: Estimate, frame: Frame, _: int) -> Array:
    linked = frame.take(np.flatnonzero(frame["follows"]))
    sums = np.zeros(2)
    for each in evaluate_blocks(estimate, linked, likelihood=correlated(estimate.family, _ANY_RHO)):
        working = each.working
        assert isinstance(working, Factored)
        columns = each.matrix * working.roots
        forms = partial(row_forms, estimate.raw_inverse, each.chunk.columns)
        n = each.chunk.frame.n // 2
        taken = np.array([2 * forms(columns[:, :n], columns[:, n:]).sum(), forms(columns).sum()])
        left = working.pearson
        sums += estimate.scale * taken + (2 * left[:n] @ left[n:], left @ left)
    return sums


def rho_error(rho: float, links: int, n: int) -> float:
    """Return the standard error of ρ from the information, with the scale unknown."""
    information = links * (1 + rho**2 - 2 * rho**2 * links / n) / (1 - rho**2) ** 2
    return 1 / math.sqrt(information)
