"""How much each row decides the fit: one scoring step without it."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from gplsiam._typing import Array
from gplsiam.data.frame import Frame
from gplsiam.fitting.estimate import Estimate
from gplsiam.fitting.passes.chunks import Selection
from gplsiam.inference.predictor import evaluate_pairs, index_terms
from gplsiam.linalg.low_rank import row_forms

_MOST_LEVERAGE = 1 - 1e-6  # a row with more has a coefficient of its own, and no residual


@dataclass(frozen=True)
class Deletions:
    """Without a row m, ψ moves by -H⁻¹m × residual / (1 - leverage).

    `turns` holds each index's angles of H⁻¹m, of shape (angles, rows).
    """

    rows: Selection
    leverage: Array
    residuals: Array
    turns: dict[int, Array]


def deletions(estimate: Estimate, frame: Frame) -> Iterator[Deletions]:
    """Yield the effect of leaving out each row, chunk by chunk."""
    covariance = estimate.bayesian if estimate.bound is None else estimate.bound
    design = estimate.design
    on_angles = estimate.to_raw(covariance[:, np.flatnonzero(design.is_angle)] / estimate.scale)
    ends = np.cumsum([term.n_angles for term in design.moving.values()])
    for each in evaluate_pairs(estimate, frame):
        working = each.working(estimate)
        used = each.chunk.columns
        columns = working.weigh(each.matrix)
        leverage = row_forms(estimate.raw_inverse, used, columns)
        turns = dict(zip(design.moving, np.split(on_angles[used].T @ columns, ends[:-1])))
        yield Deletions(each.rows, np.minimum(leverage, _MOST_LEVERAGE), working.residuals, turns)


def column_names(estimate: Estimate) -> list[str]:
    """Return the columns of `row_influence`."""
    turns = [f"turn:{term.label}" for term in index_terms(estimate).values()]
    return ["leverage", "cooks_distance", *turns]


def row_influence(estimate: Estimate, frame: Frame, _: int) -> Array:
    """Return each row's leverage, its Cook's distance, and the degrees it turns each index."""
    out = np.zeros((frame.n, len(column_names(estimate))))
    for each in deletions(estimate, frame):
        size = np.abs(each.residuals) / (1 - each.leverage)
        cooks = size**2 * each.leverage / (estimate.scale * estimate.edf.sum())
        turns = [np.linalg.norm(own, axis=0) * size for own in each.turns.values()]
        out[each.rows] = np.array([each.leverage, cooks, *np.degrees(np.arctan(turns))]).T
    return out
