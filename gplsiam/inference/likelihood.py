"""Deviances and the log-likelihood, as R's `glm` defines them."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from gplsiam._typing import Array
from gplsiam.data.contrasts import Block
from gplsiam.data.frame import Frame
from gplsiam.data.series import with_correlation
from gplsiam.data.source import Source
from gplsiam.errors import GPLSIAMError
from gplsiam.families.base import Family
from gplsiam.families.response import Response
from gplsiam.fitting.estimate import Estimate
from gplsiam.fitting.refit import refit
from gplsiam.fitting.working import WorkingModel
from gplsiam.inference.predictor import evaluate_pairs, linear_term, mean
from gplsiam.terms.linear import LinearTerm


@dataclass(frozen=True)
class Likelihood:
    """`llf` is NaN for a quasi family. `dependence` is what correlation adds to the deviance.

    `squares` is the weighted sum of the squared response residuals, about their mean.
    """

    llf: float
    deviance: float
    pearson_chi2: float
    dependence: float = 0.0
    squares: float = np.nan


def likelihood(estimate: Estimate, source: Source, response: Response) -> Likelihood:
    """Add up the deviance, and then the log-likelihood at the scale that follows from it.

    Correlation enters as a normal copula of the deviance residuals, which is exact for a normal
    response.
    """
    family = estimate.family
    sums = source.reduce(partial(_deviance, estimate))
    deviance, pearson, dependence, log_determinant, residuals, squares = sums
    llf = np.nan
    if family.has_distribution:
        scale = family.likelihood_scale(deviance + dependence, response.n, response.total_weight)
        scale = estimate.noise_scale if family.known_scale else max(scale, 1e-300)
        llf = source.reduce(partial(_log_likelihood, estimate, scale))
        llf -= (dependence / scale + log_determinant) / 2
    squares -= residuals**2 / response.n
    return Likelihood(*map(float, (llf, deviance, pearson, dependence, squares)))


def null_deviance(estimate: Estimate, source: Source, response: Response, offset: bool) -> float:
    """Return the deviance of the intercept and the offset, whichever of them the model has."""
    intercept = any(not block.codings for block in linear_term(estimate).blocks)
    family = estimate.family.frozen()
    source = source.mapped(partial(with_correlation, 0.0))
    if intercept and not offset and family.mean_is_average and family.known_scale is None:
        return float(source.reduce(partial(_constant_deviance, family, response.mean)))
    if not intercept:
        return float(source.reduce(partial(_constant_deviance, family, None)))
    try:
        null = refit([LinearTerm.of([Block("Intercept", ())])], {}, source, family, response)
    except GPLSIAMError:
        return np.nan  # with this offset, no intercept keeps the means in range
    return float(source.reduce(partial(_deviance, null))[0])


def _deviance(estimate: Estimate, frame: Frame, _: int) -> Array:
    """Return the deviance, Pearson's statistic, `dependence`, log |correlation|, Σ √w r, Σ w r²."""
    frame = frame.counted()
    family = estimate.family
    sums = np.zeros(6)
    for each in evaluate_pairs(estimate, frame):
        rows = each.chunk.frame
        mu = family.mean(each.eta)
        y = rows["y"]
        weights = each.chunk.weights / rows.scale
        sums[0] += weights @ np.maximum(family.deviance(y, mu), 0)
        sums[1] += weights @ ((y - mu) ** 2 / family.variance(mu))
        weighted = np.sqrt(each.chunk.weights) * (y - mu)
        sums[4:] += weighted.sum(), weighted @ weighted
        if "pairing" in rows.columns:
            sums[2] += WorkingModel(family).dependence(rows, mu, each.working(estimate))
            sums[3] += np.log1p(-(rows["pairing"][each.chunk.own] ** 2)).sum()
    return sums


def _constant_deviance(family: Family, value: float | None, frame: Frame, _: int) -> float:
    frame = frame.counted()
    with np.errstate(all="ignore"):
        mu = family.link.mean(frame.offset) if value is None else np.full(frame.n, value)
        return float(frame.precisions @ family.deviance(frame["y"], mu))


def _log_likelihood(estimate: Estimate, scale: float, frame: Frame, _: int) -> float:
    frame = frame.counted()
    family = estimate.family
    y = frame["y"]
    weights = frame.weights
    own = scale * frame.scale if "scale" in frame.columns else scale
    density = family.log_density(y, mean(estimate, frame), weights, own)
    return np.sum(density + family.constant(y, weights, frame.columns.get("trials", weights)))
