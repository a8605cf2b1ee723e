"""The scale of each row with its error, which a quantile of the response depends on."""

from functools import partial
from typing import Any

import numpy as np

from gplsiam._typing import Array
from gplsiam.data.encoding.encoder import Encoder
from gplsiam.data.frame import Frame
from gplsiam.data.sources.source import Source, merge
from gplsiam.fitting.estimate import Estimate
from gplsiam.fitting.penalties.smoothing import LEAST_DF_RESID
from gplsiam.inference.covariance.gradients import Scale, Spread, at_rows
from gplsiam.inference.covariance.meat import Sandwich
from gplsiam.inference.predictor import evaluate_blocks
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
    root = scale_fit.to_raw(covariance_root(as_dense(scale_fit.covariance)))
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
        rows = each.chunk.rows
        parts = each.residuals**2 - mean * rows.weights / rows.own_weights
        sums = merge(sums, sandwich.products(parts[None], rows))
    return sums
