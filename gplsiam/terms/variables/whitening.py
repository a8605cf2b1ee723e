"""Whiten an index's covariates by a covariance that no few rows can capture."""

from collections.abc import Iterator

import numpy as np

from gplsiam._typing import Array
from gplsiam.linalg.dense import dependent_columns, inverse, inverse_root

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
    correlation = covariance / (sd * sd[:, None])
    correlation.flat[:: len(sd) + 1] += ridge
    return np.ascontiguousarray(inverse_root(correlation) / sd)


def robust_whitening(
    sample: Array, mean: Array, whitening: Array, ridge: float = 0.0
) -> tuple[Array, Array]:
    """Return the mean and the whitening, changed if a few rows would otherwise decide them."""
    medians, sd, farthest = _spreads(sample)
    if all(sd) and any(distance > _FAR * each for distance, each in zip(farthest, sd)):
        outlyingness = np.abs((sample.T - medians) / sd).max(axis=1) / _FAR
        weights = np.maximum(outlyingness, 1) ** -_DECAY
        centre = sample @ weights / weights.sum()
        centred = sample - centre[:, None]
        covariance = (centred * weights) @ centred.T / weights.sum()
        if ridge or not len(dependent_columns(covariance, COLLINEAR)):
            mean, whitening = centre, whitening_of(covariance, ridge)

    # A covariate that is nearly always the same has next to no variance. Scaled by that, almost
    # any direction would throw its few other rows far out, and the knots with them.
    least = np.square(sd) / _FAR**2
    # The variance that earlier covariates leave unexplained is a lower bound, and is at hand.
    if (least * whitening.diagonal() ** 2).max() < 1:
        return mean, whitening
    axes = inverse(whitening)
    lacking = np.maximum(least - (axes**2).sum(axis=1), 0)
    return mean, whitening_of(axes @ axes.T + np.diag(lacking)) if lacking.any() else whitening


def _spreads(sample: Array) -> Iterator[tuple[float, ...]]:
    """Return the covariates' medians, robust standard deviations, and farthest distances."""
    return zip(*map(_spread, np.sort(sample, axis=1)))


def _spread(ordered: Array) -> tuple[float, float, float]:
    n = len(ordered)
    median = (ordered.item((n - 1) // 2) + ordered.item(n // 2)) / 2
    # Rows tied at the median are left out, or a mostly constant covariate would have no spread.
    ties = int(ordered.searchsorted(median, "right") - ordered.searchsorted(median))
    place = min(ties + int(_QUANTILE * (n - 1 - ties)), n - 1)
    # The nearest rows are neighbours, so that quantile is the least reach of any run that long.
    reaches = np.maximum(median - ordered[: n - place], ordered[place:] - median)
    farthest = max(median - ordered.item(0), ordered.item(-1) - median)
    return median, reaches.item(reaches.argmin()) / _NORMAL_QUANTILE, farthest
