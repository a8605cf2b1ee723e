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
from gplsiam.likelihoods.working import Factored
from gplsiam.linalg.mixed import as_dense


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


def with_observed_squares(scale_fit: Estimate, source: Source) -> Estimate:
    """Return a model of the scale with its observed information, as the bread of a sandwich.

    The expected one holds only if the model is right. Under the log link, each row's is the
    expected one times its square over the fitted scale, which is never negative.
    """
    covariance = scale_fit.bayesian
    if not isinstance(covariance, np.ndarray):
        return scale_fit
    raw = source.reduce(partial(_of_squares, scale_fit))
    information = scale_fit.to_free(scale_fit.to_free(raw).T)
    gain = covariance @ (information - scale_fit.information) / scale_fit.scale
    covariance = np.linalg.solve(np.eye(len(gain)) + gain, covariance)
    return replace(scale_fit, information=information, bayesian=(covariance + covariance.T) / 2)


def _of_squares(scale_fit: Estimate, frame: Frame, _: int) -> Array:
    sums = np.zeros((scale_fit.design.width,) * 2)
    for each in evaluate_blocks(scale_fit, frame.counted()):
        assert isinstance(each.working, Factored)
        rows, columns = each.chunk.rows, as_dense(each.working.weigh(each.matrix))
        ratios = rows["kept"] * rows["y"] / np.exp(each.eta[: rows.n])
        sums[np.ix_(*[each.chunk.columns] * 2)] += columns * ratios @ columns.T
    return sums
