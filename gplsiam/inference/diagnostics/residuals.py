"""Residuals of every kind, for the rows of one frame."""

from dataclasses import replace

import numpy as np

from gplsiam._typing import TINY, Array
from gplsiam.data.frame import Frame
from gplsiam.errors import GPLSIAMError
from gplsiam.families.response import Response
from gplsiam.fitting.estimate import Estimate
from gplsiam.inference.predictor import distribution_of, linear_predictor, mean
from gplsiam.likelihoods.likelihood import Likelihood


def residuals(estimate: Estimate, kind: str, frame: Frame, _: int = 0) -> Array:
    """Return "response", "pearson" or "deviance" residuals, without the scale."""
    is_number = estimate.family.response_columns == 1 and not estimate.family.takes_labels
    if kind == "response" and is_number and not estimate.family.takes_strata:
        return frame["y"] - distribution_of(estimate, frame).mean()
    family = estimate.family
    if not family.has_variance:
        raise GPLSIAMError(f"The {family.name} family has no {kind} residuals.")
    y = frame["y"]
    mu = mean(estimate, frame)
    # A row with no weight takes no part in the fit, so its mean may be out of range.
    with np.errstate(invalid="ignore", divide="ignore"):
        if kind == "pearson":
            return (y - mu) * np.sqrt(frame.weights / family.variance(mu))
        return _deviance_residuals(family, y, mu, frame.weights)


def class_residuals(estimate: Estimate, kind: str, frame: Frame, _: int = 0) -> Array:
    """Return "response" or "pearson" residuals of being in each class, as columns."""
    chances = np.array(list(distribution_of(estimate, frame).probabilities().values()))
    gaps = estimate.family.indicators(frame["y"]) - chances
    if kind == "pearson":
        gaps *= np.sqrt(frame.weights / (chances * (1 - chances) + TINY))
    return np.asarray(gaps.T)


def with_working_residuals(estimate: Estimate, predictor: int, frame: Frame) -> Frame:
    """Return whole units with the residuals of one predictor, on its scale, under "working"."""
    values = np.zeros(frame.n)
    rows = frame.counted()
    if rows.n:
        block = estimate.family.unit.block(rows)
        working = estimate.family.at(block, linear_predictor(estimate, block))
        values[frame.weights > 0] = working.on_link_scale.reshape(-1, rows.n)[predictor]
    return Frame(frame.n, frame.columns | {"working": values})


def _deviance_residuals(family: Likelihood, y: Array, mu: Array, weights: Array) -> Array:
    return np.sign(y - mu) * np.sqrt(weights * np.maximum(family.deviance(y, mu), 0))


def why_not_quantile(family: Likelihood, response: Response) -> str | None:
    """Say why deviance residuals must stand in for quantile residuals, if they must."""
    if not family.has_distribution:
        return f"the {family.name} family has no distribution"
    is_whole = response.whole or family.has_frequencies
    return None if is_whole else "the response times the weight is not a whole count"


def quantile_residuals(
    estimate: Estimate, exact: bool, seed: int, replicates: int, frame: Frame, number: int
) -> Array:
    """Return an array of shape (rows, replicates), NaN in rows with no weight.

    Each value comes from its nearer tail. Where that underflows, or without `exact`, the scaled
    deviance residual stands in: the two agree ever better far out.
    """
    out = np.full((frame.n, replicates), np.nan)
    counted = frame.weights > 0
    frame = frame.counted()
    weights = (1 if estimate.family.has_frequencies else frame.own_weights) / frame.scale
    fitted = replace(distribution_of(estimate, frame), sizes=weights)
    if exact:
        out[counted] = fitted.random_scores(
            frame, np.random.default_rng([seed, number]), replicates
        )
    if estimate.family.has_variance:
        values = _deviance_residuals(estimate.family, frame["y"], fitted.mean(), weights)
        scaled = values[:, None] / estimate.noise_scale**0.5
        out[counted] = np.where(np.isfinite(out[counted]), out[counted], scaled)
    return out
