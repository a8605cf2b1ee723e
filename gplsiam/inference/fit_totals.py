"""Deviances and the log-likelihood, as R's `glm` defines them."""

from dataclasses import replace
from functools import partial

import numpy as np

from gplsiam._frozen import frozen
from gplsiam._typing import TINY, Array
from gplsiam.data.encoding.contrasts import Block
from gplsiam.data.frame import Frame
from gplsiam.data.sources.memory import reduce_quickly
from gplsiam.data.sources.source import Source
from gplsiam.errors import GPLSIAMError
from gplsiam.families.response import Response
from gplsiam.fitting.estimate import Estimate
from gplsiam.fitting.passes.chunks import reduce_by_group
from gplsiam.fitting.refit import refit
from gplsiam.inference.predictor import linear_predictor
from gplsiam.likelihoods.likelihood import Likelihood, RowTotals
from gplsiam.terms.linear import LinearTerm


@frozen
class Totals:
    """`llf` is NaN for a quasi family. `dependence` is what correlation adds to the deviance.

    `squares` is the weighted sum of the squared response residuals, about their weighted mean.
    """

    llf: float
    deviance: float
    pearson_chi2: float
    dependence: float = 0.0
    squares: float = np.nan


def totals(estimate: Estimate, source: Source, response: Response) -> Totals:
    """Add up the deviance, and then the log-likelihood at the scale that follows from it."""
    family = estimate.family
    # Where the scale is known, one pass serves for all.
    scale = estimate.noise_scale if family.known_scale else family.scale
    sums = _add_up(estimate, source, scale)
    final = family.likelihood_scale(
        sums.deviance + sums.dependence, response.n, response.total_weight
    )
    final = estimate.noise_scale if family.known_scale else max(final, TINY)
    llf = (
        _add_up(estimate, source, final).llf
        if final != scale and family.has_distribution
        else sums.llf
    )
    llf -= (sums.dependence / final + sums.log_determinant) / 2
    squares = sums.squares - sums.residuals**2 / response.total_weight
    return Totals(*map(float, (llf, sums.deviance, sums.pearson, sums.dependence, squares)))


def null_deviance(estimate: Estimate, source: Source, response: Response, offset: bool) -> float:
    """Return the deviance of the intercepts and the offset, whichever of them the model has."""
    family = estimate.family.frozen()
    constant = LinearTerm.of([Block("Intercept", ())])
    terms = [
        replace(constant, predictor=term.predictor)
        for term in estimate.design.linear.values()
        if "Intercept" in term.owners()
        or (family.has_intercept and not all(b.codings for b in term.blocks))
    ]
    if not terms:
        return float(source.reduce(partial(_deviance_at, family, None)))
    if not offset:
        deviance = reduce_quickly(source, partial(_deviance_at, family, response.mean))
        if not np.isnan(deviance):
            return float(deviance)
    try:
        null = refit(estimate, source, response, terms, family)
    except GPLSIAMError:
        return np.nan  # with this offset, no intercept keeps the means in range
    return float(_add_up(null, source, None).deviance)


def _add_up(estimate: Estimate, source: Source, scale: float | None) -> RowTotals:
    return RowTotals(*reduce_by_group(estimate.design, source, partial(_totals, estimate, scale)))


def _totals(estimate: Estimate, scale: float | None, frame: Frame, _: int) -> Array:
    block = estimate.likelihood.unit.block(frame.counted())
    if not block.n:
        return np.zeros(len(RowTotals._fields))
    return np.array(estimate.likelihood.totals(block, linear_predictor(estimate, block), scale))


def _deviance_at(family: Likelihood, mean: float | None, frame: Frame, _: int) -> float:
    """Return the deviance at a constant mean, NaN if that needs a fit, or else at the offset."""
    block = family.unit.block(frame.counted())
    with np.errstate(all="ignore"):
        if mean is None:
            return family.totals(block, block.offset, None).deviance if block.n else 0.0
        deviance = family.constant_deviance(block, mean)
    return np.nan if deviance is None else deviance
