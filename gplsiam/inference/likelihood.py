"""Deviances and the log-likelihood, as R's `glm` defines them."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from gplsiam.data.contrasts import Block
from gplsiam.data.frame import Frame
from gplsiam.data.source import Source
from gplsiam.errors import GPLSIAMError
from gplsiam.families.base import Family
from gplsiam.families.response import Response
from gplsiam.fitting.estimate import Estimate
from gplsiam.fitting.refit import refit
from gplsiam.inference.predictor import linear_term, mean
from gplsiam.terms.linear import LinearTerm


@dataclass(frozen=True)
class Likelihood:
    """`llf` is NaN for a quasi family."""

    llf: float
    deviance: float
    pearson_chi2: float


def likelihood(estimate: Estimate, source: Source, response: Response) -> Likelihood:
    """Add up the deviance, and then the log-likelihood at the scale that follows from it."""
    family = estimate.family
    deviance, pearson = source.reduce(partial(_deviance, estimate))
    llf = np.nan
    if family.has_distribution:
        scale = max(family.likelihood_scale(deviance, response.n, response.total_weight), 1e-300)
        llf = source.reduce(partial(_log_likelihood, estimate, scale))
    return Likelihood(float(llf), float(deviance), float(pearson))


def null_deviance(estimate: Estimate, source: Source, response: Response, offset: bool) -> float:
    """Return the deviance of the intercept and the offset, whichever of them the model has."""
    intercept = any(not block.codings for block in linear_term(estimate).blocks)
    family = estimate.family.frozen()
    if intercept and not offset and family.mean_is_average:
        return float(source.reduce(partial(_constant_deviance, family, response.mean)))
    if not intercept:
        return float(source.reduce(partial(_constant_deviance, family, None)))
    try:
        null = refit([LinearTerm.of([Block("Intercept", ())])], {}, source, family, response)
    except GPLSIAMError:
        return np.nan  # with this offset, no intercept keeps the means in range
    return float(source.reduce(partial(_deviance, null))[0])


def _deviance(estimate: Estimate, frame: Frame, _: int) -> tuple[float, float]:
    frame = frame.counted()
    family = estimate.family
    y = frame["y"]
    mu = mean(estimate, frame)
    deviance = frame.weights @ np.maximum(family.deviance(y, mu), 0)
    return float(deviance), frame.weights @ ((y - mu) ** 2 / family.variance(mu))


def _constant_deviance(family: Family, value: float | None, frame: Frame, _: int) -> float:
    frame = frame.counted()
    with np.errstate(all="ignore"):
        mu = family.link.mean(frame.offset) if value is None else np.full(frame.n, value)
        return float(frame.weights @ family.deviance(frame["y"], mu))


def _log_likelihood(estimate: Estimate, scale: float, frame: Frame, _: int) -> float:
    frame = frame.counted()
    family = estimate.family
    y = frame["y"]
    weights = frame.weights
    density = family.log_density(y, mean(estimate, frame), weights, scale)
    return np.sum(density + family.constant(y, weights, frame.columns.get("trials", weights)))
