"""Standard errors from the observed information, as other programs give them for linear terms."""

from dataclasses import replace
from functools import partial

import numpy as np

from gplsiam._typing import Array
from gplsiam.data.frame import Frame
from gplsiam.data.sources.source import Source
from gplsiam.fitting.estimate import Estimate
from gplsiam.inference.predictor import evaluate_blocks, smooths
from gplsiam.likelihoods.likelihood import Likelihood


def with_observed_information(estimate: Estimate, source: Source) -> Estimate:
    """Return the estimate with it, if the model has no smooth and the likelihood asks for it.

    Where a basis function has few rows under it the observed information may be negative, so a
    model with smooths keeps the expected one.
    """
    if smooths(estimate) or type(estimate.family).observed_at is Likelihood.observed_at:
        return estimate
    with np.errstate(all="ignore"):
        raw = source.reduce(partial(_information, estimate))
    if raw is None or not np.isfinite(raw).all():
        return estimate
    information = estimate.to_free(estimate.to_free(raw).T)
    try:
        root = np.linalg.inv(np.linalg.cholesky(information))
    except np.linalg.LinAlgError:
        return estimate
    covariance = root.T @ root
    return replace(estimate, information=information, bayesian=covariance, covariance=covariance)


def _information(estimate: Estimate, frame: Frame, _: int) -> Array | None:
    sums = np.zeros((estimate.design.width,) * 2)
    for each in evaluate_blocks(estimate, frame.counted()):
        if (working := estimate.family.observed_at(each.chunk.frame, each.eta)) is None:
            return None
        sums[np.ix_(*[each.chunk.columns] * 2)] += working.products(each.matrix)[:-1, :-1]
    return sums
