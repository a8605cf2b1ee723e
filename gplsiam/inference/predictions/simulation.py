"""Draws from the posterior of the predictions, and of new responses."""

from functools import partial
from typing import Any

import numpy as np
import scipy

from gplsiam._typing import Array
from gplsiam.data.frame import Frame
from gplsiam.data.series.predecessors import continues
from gplsiam.data.sources.source import Source
from gplsiam.errors import GPLSIAMError
from gplsiam.families.base import rowwise
from gplsiam.fitting.estimate import Estimate
from gplsiam.inference.predictions.prediction import checked, inside_bounds
from gplsiam.inference.predictor import evaluate, not_estimable
from gplsiam.linalg.dense import covariance_root
from gplsiam.linalg.low_rank import LowRank


def sample(estimate: Estimate, source: Source, n: int, which: str, seed: int, rho: float) -> Any:
    """Return a column for each draw of the coefficients, which all rows share.

    Responses are joined by a normal copula in which neighbours have the correlation `rho`.
    """
    family = estimate.family
    if which == "response" and not family.has_distribution:
        raise GPLSIAMError(
            f"The {family.name} family has no distribution to draw a response from. Use a full "
            "family, such as 'nb' for overdispersed counts."
        )
    changes = coefficient_draws(estimate, np.random.default_rng(seed), n)
    compute = partial(_draws, estimate, changes, which, seed, rho)
    return checked(estimate, source, blank=True).table(compute, range(n))


def coefficient_draws(estimate: Estimate, random: np.random.Generator, n: int) -> Array:
    """Return draws of θ less its estimate, as columns."""
    root = estimate.raw_widening
    if isinstance(estimate.covariance, LowRank):
        changes = estimate.to_raw(estimate.covariance.draws(random, n))
        return np.asarray(changes + root @ random.standard_normal((root.shape[1], n)))
    root = np.hstack([estimate.to_raw(covariance_root(estimate.covariance)), root])
    return np.asarray(root @ random.standard_normal((root.shape[1], n)))


def _draws(
    estimate: Estimate, changes: Array, which: str, seed: int, rho: float, frame: Frame, number: int
) -> Array:
    family = estimate.family
    draws = np.empty((frame.n, changes.shape[1]))
    for each in evaluate(estimate, frame):
        draws[each.rows] = each.eta[:, None] + (changes[each.chunk.columns].T @ each.matrix).T
    if which != "linear":
        with np.errstate(divide="ignore", over="ignore", invalid="ignore"):
            draws = inside_bounds(family, family.link.mean(draws))
    if which == "response":
        weights = frame.columns.get("trials", frame.weights)
        weights = np.repeat(np.where(weights > 0, weights, 1.0) / frame.scale, draws.shape[1])
        levels = np.random.default_rng([seed, 1, number]).random(draws.size)
        if rho:
            levels = _in_series(levels.reshape(draws.shape), rho * continues(frame)).ravel()
        draws = (
            rowwise(family, "responses to draw")
            .quantile(levels, draws.ravel(), weights, estimate.noise_scale)
            .reshape(draws.shape)
        )
    draws[not_estimable(estimate, frame)] = np.nan
    return draws


def _in_series(levels: Array, correlation: Array) -> Array:
    """Return uniform values whose normal scores follow zᵢ = ρᵢ zᵢ₋₁ + √(1 - ρᵢ²) εᵢ."""
    correlation = np.append(0, correlation[1:])
    shocks = scipy.special.ndtri(levels) * np.sqrt(1 - correlation**2)[:, None]
    bands = np.array([np.ones(len(levels)), -np.roll(correlation, -1)])
    return np.asarray(scipy.special.ndtr(scipy.linalg.solve_banded((1, 0), bands, shocks)))
