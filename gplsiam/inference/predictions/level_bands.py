"""The errors of a term with many levels, whose covariance is never written out."""

import numpy as np

from gplsiam._typing import TINY, Array, Matrix
from gplsiam.fitting.estimate import Estimate
from gplsiam.inference.predictions.simulation import coefficient_draws
from gplsiam.linalg.low_rank import row_forms
from gplsiam.linalg.mixed import Mixed

_POINTS = 20_000  # at a time
_DRAWS = 1_000
_BATCH = 50


def _gradients(
    estimate: Estimate, i: int, matrix: Matrix, means: Array | None
) -> tuple[Array, Mixed]:
    """Return some raw columns and the gradients in those; `means` adds the mean level."""
    means = np.zeros(0) if means is None else means
    columns = np.r_[: len(means), estimate.design.raw[i]]
    return columns, Mixed(np.outer(means, np.ones(matrix.shape[1])), matrix.tocsc())


def level_variances(estimate: Estimate, i: int, matrix: Matrix, means: Array | None) -> Array:
    """Return the variance and the widening of each column of a term's sparse matrix."""
    columns, gradients = _gradients(estimate, i, matrix, means)
    variances = np.zeros((2, matrix.shape[1]))
    for start in range(0, matrix.shape[1], _POINTS):
        batch = slice(start, start + _POINTS)
        variances[0, batch] = row_forms(estimate.raw_covariance, columns, gradients[:, batch])
        variances[1, batch] = ((estimate.raw_widening[columns].T @ gradients[:, batch]) ** 2).sum(
            axis=0
        )
    return variances


def largest_errors(
    estimate: Estimate, i: int, matrix: Matrix, means: Array | None, seed: int
) -> Array:
    """Return draws of the largest squared error over all points, in standard errors."""
    columns, gradients = _gradients(estimate, i, matrix, means)
    variances = level_variances(estimate, i, matrix, means).sum(axis=0) + TINY
    random = np.random.default_rng(seed)
    largest = []
    for _ in range(_DRAWS // _BATCH):
        errors = coefficient_draws(estimate, random, _BATCH)[columns].T @ gradients
        largest.append((errors**2 / variances).max(axis=1, initial=0))
    return np.concatenate(largest)
