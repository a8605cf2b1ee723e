"""Deviances and the log-likelihood, as R's `glm` defines them."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from gplsiam._typing import Array
from gplsiam.data.encoding.contrasts import Block
from gplsiam.data.frame import Frame
from gplsiam.data.series.predecessors import leading, paired, with_correlation
from gplsiam.data.sources.source import Source
from gplsiam.errors import GPLSIAMError
from gplsiam.families.base import Family
from gplsiam.families.response import Response
from gplsiam.fitting.estimate import Estimate
from gplsiam.fitting.passes.chunks import reduce_by_group
from gplsiam.fitting.refit import refit
from gplsiam.inference.predictor import linear_predictor, linear_term
from gplsiam.likelihoods.working import WorkingModel
from gplsiam.terms.linear import LinearTerm


@dataclass(frozen=True)
class Likelihood:
    """`llf` is NaN for a quasi family. `dependence` is what correlation adds to the deviance.

    `squares` is the weighted sum of the squared response residuals, about their weighted mean.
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
    # Where the scale is known, one pass serves for all.
    scale = estimate.noise_scale if family.known_scale else family.scale
    add_up = partial(reduce_by_group, estimate.design, source)
    sums = add_up(partial(_sums, estimate, scale if family.has_distribution else None))
    deviance, pearson, dependence, log_determinant, residuals, squares, llf = sums
    if not family.has_distribution:
        llf = np.nan
    else:
        final = family.likelihood_scale(deviance + dependence, response.n, response.total_weight)
        final = estimate.noise_scale if family.known_scale else max(final, 1e-300)
        if final != scale:
            llf = add_up(partial(_sums, estimate, final))[-1]
        llf -= (dependence / final + log_determinant) / 2
    squares -= residuals**2 / response.total_weight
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
    return float(source.reduce(partial(_sums, null, None))[0])


def _sums(estimate: Estimate, scale: float | None, frame: Frame, _: int) -> Array:
    """Return the deviance, Pearson's statistic, `dependence`, log |correlation|, Σ w r and Σ w r².

    Last is the log-likelihood of independent rows, if a `scale` is given.
    """
    family = estimate.family
    rows = frame.counted()
    both = paired(rows)
    eta = linear_predictor(estimate, both)
    means = family.mean(eta)
    mu = means[leading(both)]
    y = rows["y"]
    weights = rows.weights
    sums = np.zeros(7)
    sums[0] = rows.precisions @ np.maximum(family.deviance(y, mu), 0)
    weighted = np.sqrt(weights) * (y - mu)
    sums[1] = (weighted**2 / (family.variance(mu) * rows.scale)).sum()
    if "pairing" in both.columns:
        model = WorkingModel(family)
        sums[2] = model.dependence(both, means, model.at(both, eta, means))
        sums[3] = np.log1p(-(both["pairing"][leading(both)] ** 2)).sum()
    sums[4:6] = weights @ (y - mu), weighted @ weighted
    if scale is not None:
        own = scale * rows.scale if "scale" in rows.columns else scale
        constant = family.constant(y, weights, rows.columns.get("trials", weights))
        sums[6] = np.sum(family.log_density(y, mu, weights, own) + constant)
    return sums


def _constant_deviance(family: Family, value: float | None, frame: Frame, _: int) -> float:
    frame = frame.counted()
    with np.errstate(all="ignore"):
        mu = family.link.mean(frame.offset) if value is None else np.full(frame.n, value)
        return float(frame.precisions @ family.deviance(frame["y"], mu))
