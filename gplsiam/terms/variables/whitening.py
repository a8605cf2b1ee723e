"""Whiten an index's covariates by a covariance that no few rows can capture."""

import numpy as np

from gplsiam._typing import Array
from gplsiam.linalg.dense import dependent_columns

_FAR = 5.0  # robust standard deviations; one normal value in two million lies beyond
_QUANTILE = 0.8  # of the distances from the median, so a fifth of the rows may be wrong
_NORMAL_QUANTILE = 1.28
_DECAY = 4  # a weight falls so fast that a row's part in the covariance falls too
COLLINEAR = 1e-10  # the share of a covariate's variance that the others leave unexplained


def whitening_of(covariance: Array, ridge: float = 0.0) -> Array:
    """Return the triangular matrix that takes covariates to uncorrelated ones of variance 1.

    `ridge` is added to their correlations, which need then not be regular.
    """
    sd = np.sqrt(covariance.diagonal())
    correlation = covariance / np.outer(sd, sd) + ridge * np.eye(len(sd))
    return np.asarray(np.linalg.inv(np.linalg.cholesky(correlation)) / sd)


def robust_whitening(
    sample: Array, mean: Array, whitening: Array, ridge: float = 0.0
) -> tuple[Array, Array]:
    """Return the mean and the whitening, changed if a few rows would otherwise decide them."""
    sd, outlyingness = _spreads(sample)
    if outlyingness.max() > 1:
        weights = np.maximum(outlyingness, 1) ** -_DECAY
        centre = sample @ weights / weights.sum()
        centred = sample - centre[:, None]
        covariance = (centred * weights) @ centred.T / weights.sum()
        if ridge or not len(dependent_columns(covariance, COLLINEAR)):
            mean, whitening = centre, whitening_of(covariance, ridge)

    # A covariate that is nearly always the same has next to no variance. Scaled by that, almost
    # any direction would throw its few other rows far out, and the knots with them.
    axes = np.linalg.inv(whitening)
    lacking = np.maximum((sd / _FAR) ** 2 - (axes**2).sum(axis=1), 0)
    return mean, whitening_of(axes @ axes.T + np.diag(lacking)) if lacking.any() else whitening


def _spreads(sample: Array) -> tuple[Array, Array]:
    """Return each covariate's robust standard deviation, and each row's distance over `_FAR`."""
    n = sample.shape[1]
    ordered = np.sort(sample, axis=1)
    medians = (ordered[:, (n - 1) // 2] + ordered[:, n // 2]) / 2
    distances = np.abs(sample - medians[:, None])
    # Rows tied at the median are left out, or a mostly constant covariate would have no spread.
    ties = n - np.count_nonzero(distances, axis=1)
    places = np.minimum(ties + (_QUANTILE * (n - 1 - ties)).astype(np.intp), n - 1)
    sd = np.sort(distances, axis=1)[np.arange(len(sample)), places] / _NORMAL_QUANTILE
    return sd, (distances / (_FAR * sd[:, None])).max(axis=0) if sd.all() else np.zeros(n)
