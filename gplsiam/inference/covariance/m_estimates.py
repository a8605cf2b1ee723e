"""Errors of a robust location, whose heavy tails stand in for wild rows and are not to be believed.

For the score ψ of the location, Huber's (1981) variance is E ψ² / (E ψ')². It equals that of the
family's expected information only if the residuals have the family's shape.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from gplsiam._typing import Array
from gplsiam.data.frame import Frame
from gplsiam.data.sources.source import Source
from gplsiam.fitting.estimate import Estimate
from gplsiam.inference.predictor import evaluate_blocks, smooths
from gplsiam.linalg.elimination import factor


def as_m_estimate(estimate: Estimate, source: Source) -> Estimate:
    """Return the estimate with both means measured. A model with no smooth keeps R's errors."""
    if not estimate.family.is_robust or not smooths(estimate):
        return estimate
    if estimate.posterior or estimate.design.is_blocked:
        return estimate  # much of the information is then that of the levels' distribution
    count, slope, squares = source.reduce(partial(_moments, estimate))
    if not slope > 0:
        return estimate
    is_location = np.zeros(estimate.design.n_free, bool)
    for term, free in zip(estimate.terms, estimate.design.free):
        is_location[free] |= not term.predictor
    of_location = estimate.information * np.outer(is_location, is_location)
    information = estimate.information + (slope / count - 1) * of_location
    bayesian = factor(information, estimate.penalty + estimate.angle_penalty).inverse
    covariance = bayesian + (squares - slope) / count * (bayesian @ of_location @ bayesian)
    return replace(estimate, information=information, bayesian=bayesian, covariance=covariance)


def _moments(estimate: Estimate, frame: Frame, _: int) -> Array:
    """Return the sum of the weights, and those of ψ' and ψ² over the expected information."""
    sums = np.zeros(3)
    for each in evaluate_blocks(estimate, frame.counted()):
        observed = estimate.family.observed_at(each.chunk.frame, each.eta)
        assert observed is not None
        weights, rows = each.chunk.rows.weights, slice(each.chunk.rows.n)
        expected = each.working.diagonal[rows]
        ratios = (
            observed.diagonal[rows] * weights / expected,
            each.working.scores[rows] ** 2 / expected,
        )
        sums += np.sum([weights, *ratios], axis=1)
    return sums
