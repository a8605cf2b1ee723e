"""The scale of each row with its error, which a quantile of the response depends on."""

from collections.abc import Callable, Sequence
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
from gplsiam.noise.scale import scale_covariates, squared_rows

_STEP = 1e-4

# How far each row of a chunk moves some estimates, with a column for each row.
Pull = Callable[[Evaluated], Array]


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


def _root(scale_fit: Estimate) -> Array:
    return scale_fit.to_raw(covariance_root(as_dense(scale_fit.covariance)))


def variance_of_log_scale(estimate: Estimate, source: Source | None, sandwich: Sandwich) -> float:
    """Measure it from the squared residuals, or without the rows take that of a normal response."""
    family, df = estimate.family, max(estimate.df_resid, LEAST_DF_RESID)
    if not family.has_variance or not family.has_distribution or family.discrete:
        return 0.0
    if source is None:
        return 2 / df
    sums = source.reduce(partial(_products, estimate, sandwich, [_on_constant(estimate, source)]))
    return float(sandwich.meat(sums).item() * estimate.n / df)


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
    is_fixed = estimate.design.raw_sets == 0
    for i in level_terms(estimate):
        is_fixed[estimate.design.raw[i]] = False
    fixed = np.flatnonzero(is_fixed)
    on_mean = as_dense(estimate.raw_inverse[fixed[:, None], np.arange(len(is_fixed))])
    if sandwich.survey or is_clustered:
        on_mean = on_mean * ~raw_marks(estimate, nested_in(estimate, source, [0]))
    on_scale = partial(_on_model, estimate, *model) if model else _on_constant(estimate, source)
    pulls = [partial(_through_scores, on_mean), on_scale]
    meat = sandwich.meat(source.reduce(partial(_products, estimate, sandwich, pulls)))
    shared, scale_meat = meat[: len(fixed), len(fixed) :], meat[len(fixed) :, len(fixed) :]
    to_units = np.linalg.pinv(_root(model[0]) if model else np.sqrt(np.abs(scale_meat)))
    moves = np.zeros((len(is_fixed), len(to_units)))
    moves[fixed] = shared @ to_units.T
    return moves


def _products(
    estimate: Estimate, sandwich: Sandwich, pulls: Sequence[Pull], frame: Frame, _: int
) -> Any:
    sums = None
    for each in evaluate_blocks(estimate, frame.counted(), in_order=sandwich.maxlags > 0):
        stacked = np.vstack([pull(each) for pull in pulls])
        sums = merge(sums, sandwich.products(stacked, each.chunk.rows))
    return sums


def _through_scores(inverse: Array, each: Evaluated) -> Array:
    return np.asarray(inverse[:, each.chunk.columns] @ each.working.row_scores(each.matrix))


def _on_model(mean_fit: Estimate, fit: Estimate, encoder: Encoder, each: Evaluated) -> Array:
    squares = squared_rows(mean_fit, encoder, each.chunk.rows)
    logs = at_rows(fit, squares, Scale())
    scores = squares.weights * (squares["y"] / np.exp(logs[:, 0]) - 1)
    return np.asarray(scores * (logs[:, 1:] @ fit.raw_inverse).T)


def _on_constant(estimate: Estimate, source: Source) -> Pull:
    """A row moves Pearson's statistic by its own square, and by moving the fitted variances."""
    sums = source.reduce(partial(_pearson, estimate))
    total, weight = sums[:2]
    lever = estimate.raw_inverse @ sums[2:] / weight
    return partial(_on_pearson, total + TINY, weight, lever[None])


def _on_pearson(total: float, weight: float, lever: Array, each: Evaluated) -> Array:
    rows = each.chunk.rows
    direct = each.residuals**2 / total - rows.weights / rows.own_weights / weight
    return np.asarray(direct - _through_scores(lever, each))


def _pearson(estimate: Estimate, frame: Frame, _: int) -> Array:
    """Return the statistic, the sampling weights' sum, and that of the gradients of log V(μ)."""
    total, weight, slope, family = 0.0, 0.0, np.zeros(estimate.design.width), estimate.family
    for each in evaluate_blocks(estimate, frame.counted()):
        rows, slopes = each.chunk.rows, np.zeros(len(each.eta))
        shares, eta = rows.weights / rows.own_weights, each.eta[: rows.n]
        steps = _STEP * np.maximum(np.abs(eta), _STEP)
        up, down = (family.variance(family.link.mean(eta + s * steps)) for s in (1, -1))
        slopes[: rows.n] = shares * np.log(up / down) / (2 * steps)
        slope[each.chunk.columns] += each.matrix @ slopes
        total, weight = total + each.residuals @ each.residuals, weight + shares.sum()
    return np.r_[total, weight, slope]
