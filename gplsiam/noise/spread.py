"""The scale of each row with its error, which a quantile of the response depends on."""

from functools import partial
from typing import Any

import numpy as np

from gplsiam._typing import TINY, Array
from gplsiam.data.encoding.encoder import Encoder
from gplsiam.data.frame import Frame
from gplsiam.data.sources.source import Source, merge
from gplsiam.fitting.estimate import Estimate
from gplsiam.fitting.penalties.smoothing import LEAST_DF_RESID
from gplsiam.inference.covariance.gradients import Scale, Spread, at_rows
from gplsiam.inference.covariance.meat import Sandwich
from gplsiam.inference.covariance.nested_levels import nested_in, raw_marks
from gplsiam.inference.new_levels import level_terms
from gplsiam.inference.predictor import Evaluated, evaluate_blocks
from gplsiam.linalg.dense import covariance_root
from gplsiam.linalg.mixed import as_dense
from gplsiam.noise.scale import scale_covariates


def constant_spread(variance: float) -> Spread:
    """Return that of one scale for all rows, whose log has the given variance."""
    return Spread(partial(_constant, variance**0.5), 1)


def _constant(se: float, frame: Frame) -> tuple[Frame, Array]:
    return frame, np.full((1, frame.n), se)


def modelled_spread(scale_fit: Estimate, encoder: Encoder) -> Spread:
    """Return that of a model of the log of the scale."""
    root = _root(scale_fit)
    return Spread(partial(_modelled, scale_fit, encoder, root), root.shape[1])


def _modelled(fit: Estimate, encoder: Encoder, root: Array, frame: Frame) -> tuple[Frame, Array]:
    logs = at_rows(fit, scale_covariates(encoder, frame), Scale())
    return Frame(frame.n, frame.columns | {"scale": np.exp(logs[:, 0])}), (logs[:, 1:] @ root).T


def variance_of_log_scale(estimate: Estimate, source: Source | None, sandwich: Sandwich) -> float:
    """Measure it from the squared residuals, or without the rows take that of a normal response."""
    family, df = estimate.family, max(estimate.df_resid, LEAST_DF_RESID)
    if not family.has_variance or not family.has_distribution or family.discrete:
        return 0.0
    if source is None:
        return 2 / df
    total, weight = source.reduce(partial(_squares, estimate))
    sums = source.reduce(partial(_deviations, estimate, sandwich, total / weight))
    return float(sandwich.meat(sums).item() / total**2 * estimate.n / df) if total else 0.0


def _squares(estimate: Estimate, frame: Frame, _: int) -> Array:
    rows = frame.counted()
    total = sum(each.residuals @ each.residuals for each in evaluate_blocks(estimate, rows))
    return np.array([total, (rows.weights / rows.own_weights).sum()])


def _deviations(estimate: Estimate, sandwich: Sandwich, mean: float, frame: Frame, _: int) -> Any:
    sums = None
    for each in evaluate_blocks(estimate, frame.counted(), in_order=sandwich.maxlags > 0):
        sums = merge(sums, sandwich.products(_excess(each, mean)[None], each.chunk.rows))
    return sums


def moves_with_scale(
    estimate: Estimate,
    source: Source,
    sandwich: Sandwich,
    is_clustered: bool,
    model: tuple[Estimate, Encoder] | None,
) -> Array:
    """Return the covariance of θ with each error of a `Spread`, whose scale may have a `model`.

    A family's own variance makes it zero. Clusters whose level goes with their spread do not.
    """
    total, weight = source.reduce(partial(_squares, estimate))
    is_fixed = estimate.design.raw_sets == 0
    for i in level_terms(estimate):
        is_fixed[estimate.design.raw[i]] = False
    fixed = np.flatnonzero(is_fixed)
    is_nested = np.zeros(estimate.design.n_free, bool)
    if sandwich.survey or is_clustered:
        is_nested = nested_in(estimate, source, [0])
    on_mean = estimate.raw_inverse[fixed[:, None], np.arange(len(is_fixed))]
    on_mean = as_dense(on_mean) * ~raw_marks(estimate, is_nested)
    pulls = partial(_pulls, estimate, sandwich, on_mean, total / weight, model)
    meat = sandwich.meat(source.reduce(pulls))
    shared, own = meat[: len(fixed), len(fixed) :], meat[len(fixed) :, len(fixed) :]
    moves = np.zeros((len(is_fixed), len(own)))
    if model:
        moves[fixed] = shared @ np.linalg.pinv(_root(model[0])).T * weight / total
    else:
        moves[fixed] = shared / np.sqrt(np.abs(own) + TINY)
    return moves


def _pulls(
    estimate: Estimate,
    sandwich: Sandwich,
    on_mean: Array,
    mean: float,
    model: tuple[Estimate, Encoder] | None,
    frame: Frame,
    _: int,
) -> Any:
    """Add up the products of how far each row moves the coefficients of the mean and the scale."""
    sums = None
    for each in evaluate_blocks(estimate, frame.counted(), in_order=sandwich.maxlags > 0):
        rows = each.chunk.rows
        first = on_mean[:, each.chunk.columns] @ each.working.row_scores(each.matrix)
        second = _excess(each, mean)[None]
        if model:
            columns = at_rows(model[0], scale_covariates(model[1], rows), Scale())[:, 1:]
            second = second * (columns @ model[0].raw_inverse).T
        sums = merge(sums, sandwich.products(np.vstack([first, second]), rows))
    return sums


def _excess(each: Evaluated, mean: float) -> Array:
    rows = each.chunk.rows
    return np.asarray(each.residuals**2 - mean * rows.weights / rows.own_weights)


def _root(scale_fit: Estimate) -> Array:
    return scale_fit.to_raw(covariance_root(as_dense(scale_fit.covariance)))
