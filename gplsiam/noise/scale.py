"""Turn the rows of a fit into those of the model for its scale, and back."""

from functools import partial

import numpy as np

from gplsiam._typing import Array
from gplsiam.data.encoding.encoder import Encoder
from gplsiam.data.frame import Frame
from gplsiam.data.series.predecessors import on_both
from gplsiam.data.sources.source import Source
from gplsiam.families.ar1 import correlated
from gplsiam.families.squared_residuals import Dispersion, squares
from gplsiam.fitting.estimate import Estimate
from gplsiam.inference.predictor import evaluate_blocks, mean
from gplsiam.likelihoods.likelihood import Likelihood
from gplsiam.likelihoods.links import Link
from gplsiam.likelihoods.working import Factored
from gplsiam.linalg.low_rank import row_forms

_MOST_LEVERAGE = 0.999
_LEAST_SQUARE = 1e-8  # of the scale; a residual of exactly zero has no log


def with_scale(scale_fit: Estimate, encoder: Encoder, source: Source) -> Source:
    """Return the rows with their "scale", from its own model and that model's encoder."""
    return source.mapped(partial(on_both, partial(_add_scale, scale_fit, encoder)))


def _add_scale(scale_fit: Estimate, encoder: Encoder, frame: Frame) -> Frame:
    return Frame(
        frame.n, frame.columns | {"scale": mean(scale_fit, scale_covariates(encoder, frame))}
    )


def scale_covariates(encoder: Encoder, frame: Frame) -> Frame:
    """Return the rows with the offset of the scale, and without what belongs to the mean."""
    others = ("y", "weights", "trials", "offset", "scale")
    columns = {key: column for key, column in frame.columns.items() if key not in others}
    if encoder.offsets:
        columns["offset"] = np.sum([frame[offset.key] for offset in encoder.offsets], axis=0)
    return Frame(frame.n, columns)


def squared_residuals(mean_fit: Estimate, encoder: Encoder, source: Source) -> Source:
    """Return the rows to which the scale is fitted, given the fit of the mean and its rows."""
    return source.mapped(partial(on_both, partial(squared_rows, mean_fit, encoder)))


def likelihood_of_squares(mean_fit: Estimate, spread: float) -> Likelihood:
    """Return the likelihood of `squared_residuals`, with the variance `spread` × mean²."""
    # The squares of two normal values with the correlation ρ have the correlation ρ².
    return correlated(Dispersion(Link("log"), known_scale=spread), mean_fit.rho**2)


def squared_rows(mean_fit: Estimate, encoder: Encoder, frame: Frame) -> Frame:
    """A fit leaves the share 1 - leverage of a row's variance; allowing for that gives REML."""
    counted = frame.counted()
    scale = mean_fit.noise_scale * counted.scale
    values, shares, leverage = _squares_and_leverages(mean_fit, counted, scale)
    left = 1 - np.minimum(leverage, _MOST_LEVERAGE)
    # A row that the mean goes through says nothing of its scale, which therefore stays.
    values = np.where(leverage < _MOST_LEVERAGE, values / left, scale)
    counts = frame.weights > 0
    y, weights, kept = np.ones(frame.n), np.zeros(frame.n), np.ones(frame.n)
    y[counts] = np.maximum(values, _LEAST_SQUARE * scale)
    weights[counts] = shares * left * counted.weights / counted.own_weights
    if mean_fit.variance_errors:
        # A greater scale also shrinks the row's effects, so its information has that share twice.
        kept[counts] = left
    columns = {"y": y, "weights": weights, "kept": kept}
    return Frame(frame.n, scale_covariates(encoder, frame).columns | columns)


def _squares_and_leverages(estimate: Estimate, frame: Frame, scale: Array) -> Array:
    """Return the values and the shares of `squares`, and the leverages, as rows."""
    found, family = np.empty((3, frame.n)), estimate.family
    posterior = getattr(estimate.likelihood, "posterior", None)
    for each in evaluate_blocks(estimate, frame, likelihood=family):
        assert isinstance(each.working, Factored)
        rows, row_scale = each.chunk.rows, scale[each.rows]
        columns = each.working.weigh(each.matrix)
        leverage = row_forms(estimate.raw_inverse, each.chunk.columns, columns)
        at = partial(squares, family, rows["y"], weights=rows.own_weights, scale=row_scale)
        values, shares = at(family.mean(each.eta))
        if posterior:
            # The posterior mean of a square holds what the leverage of the effects has taken.
            total = np.zeros((2, rows.n))
            for chances, move in posterior.points(rows):
                values, shares = at(family.mean(each.eta + move))
                total += chances * shares * values, chances * shares
            values, shares = total[0] / total[1] - row_scale * leverage, total[1]
        found[:, each.rows] = values, shares, leverage
    return found
