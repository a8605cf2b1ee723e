"""The degrees of freedom of predictions that rest on the variances of random effects."""

import numpy as np

from gplsiam._typing import Array
from gplsiam.data.frame import Frame
from gplsiam.fitting.estimate import Estimate
from gplsiam.inference.covariance.reference import Reference
from gplsiam.inference.new_levels import level_terms, new_variances
from gplsiam.inference.predictor import evaluate


def of_rows(estimate: Estimate, frame: Frame, variances: Array) -> Reference:
    """Return the reference of each row's η, which is normal if the row has a fitted level."""
    errors = estimate.variance_errors
    if errors is None or np.isfinite(estimate.df):
        return Reference.of(estimate)
    to_raw = np.zeros((estimate.design.n_free, len(errors.fixed)))
    to_raw[errors.fixed, np.arange(len(errors.fixed))] = 1
    to_raw, is_level = estimate.to_raw(to_raw), np.zeros(estimate.design.width)
    for i in level_terms(estimate):
        is_level[estimate.design.raw[i]] = 1
    changes = new_variances(estimate, frame)[1][:, 0]
    for each in evaluate(estimate, frame):
        gradients = (to_raw[each.chunk.columns].T @ each.matrix).T
        row_changes = changes[:, each.rows] + errors.changes(gradients)
        changes[:, each.rows] = row_changes * (is_level[each.chunk.columns] @ each.matrix == 0)
    return Reference.of_changes(variances, changes, errors.bias)
