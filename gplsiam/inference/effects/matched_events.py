"""The events that matched sets would have had under another exposure.

Given its set's total, a row expects μᵢ events. Each set keeps the baseline that this implies, so
under a change the row expects μᵢ rᵢ, for rᵢ = exp(ηᵢ' - ηᵢ). The derivative of μ in η is the
information W. The totals themselves count as known.
"""

import numpy as np

from gplsiam._typing import Array
from gplsiam.data.frame import Frame
from gplsiam.fitting.estimate import Estimate
from gplsiam.inference.predictor import evaluate, evaluate_blocks, not_estimable


def expected_events(
    estimate: Estimate, frame: Frame, changed: Frame, weights: Array
) -> tuple[Array, Array]:
    """Return what `gradients.summed` does, for the mean of the `changed` rows."""
    totals, means = np.zeros((1 + estimate.design.width, weights.shape[1])), np.zeros(frame.n)
    members = (weights > 0).T
    for actual, other in zip(evaluate_blocks(estimate, frame), evaluate(estimate, changed)):
        ratios = np.exp(other.eta - actual.eta) * members[:, actual.rows]
        events = actual.working.diagonal * ratios
        totals[0] += events.sum(axis=1)
        totals[1 + other.chunk.columns] += other.matrix @ events.T
        totals[1 + actual.chunk.columns] += (
            actual.matrix @ (actual.working.times(ratios) - events).T
        )
        means[actual.rows] = events.sum(axis=0) / frame.weights[actual.rows]
    totals[0, members[:, not_estimable(estimate, changed)].any(axis=1)] = np.nan
    return totals.T, means
