"""Sets of the coefficients of a linear model, given its normal equations `gram` x = `right`.

The lasso's path proposes sets, and the extended BIC of each one's unshrunk fit ranks them.
"""

import math

import numpy as np

from gplsiam._typing import Array
from gplsiam.linalg.constraint import nonnegative_minimum
from gplsiam.linalg.dense import covariance_root

_PATH_POINTS = 20
_LAST_THRESHOLD = 0.2  # standard errors; no weight that enters below would be kept
_MOST_ROW_SHARE = 0.3  # with more weights for each row, a fit of noise looks like signal
_PATIENCE = 15  # weights beyond twice the best set, after which the path ends
_LOOKAHEAD = 4
RIDGE = 1e-9  # of a correlation matrix


def extended_bic(gain: float, kept: int, among: int, n: int) -> float:
    """Return Chen and Chen's (2008) criterion of a set of weights from its gain in χ².

    The choice of the set counts in full once there are as many covariates as rows, and else down
    to a half.
    """
    choices = math.lgamma(among + 1) - math.lgamma(kept + 1) - math.lgamma(among - kept + 1)
    return kept * math.log(n) + 2 * min(max(among / n, 0.5), 1) * choices - gain


def near_sets(
    gram: Array, right: Array, signs: Array, n: int, present: Array, near: float
) -> list[Array]:
    """Return the best set, and those with one more or less, if they come `near` the present one."""

    def bic(kept: Array) -> float:
        coefficients = np.linalg.solve(gram[kept[:, None], kept], right[kept])
        criterion = extended_bic(float(coefficients @ right[kept]), len(kept), len(right), n)
        return np.inf if (coefficients * signs[kept] < 0).any() else criterion

    sets = [np.delete(present, j) for j in range(len(present)) if len(present) > 1]
    sets += [_extended(gram, right, present, 1), best_set(gram, right, signs, n, present)]
    others = map(np.array, {tuple(kept) for kept in sets} - {tuple(present)})
    return sorted((kept for kept in others if bic(kept) < bic(present) + near), key=bic)


def best_set(gram: Array, right: Array, signs: Array, n: int, present: Array | None) -> Array:
    """Return the best set that is found under some signs, with each error scaled to 1."""
    among = len(right)
    rising = np.flatnonzero(signs >= 0)
    falling = np.flatnonzero(signs <= 0)
    columns = np.append(rising, falling)
    sides = np.append(np.ones(len(rising)), -np.ones(len(falling)))
    root = covariance_root(gram).T[:, columns] * sides
    pulls = right[columns] * sides
    best = columns[[pulls.argmax()]]
    least = extended_bic(max(pulls.max(), 0) ** 2, 1, among, n)
    if present is not None:
        other = _pruned(gram, right, signs, present, n)
        least, best = min((least, best), other, key=lambda each: each[0])
    previous = best
    for threshold in np.geomspace(max(pulls.max(), 1), _LAST_THRESHOLD, _PATH_POINTS)[1:]:
        active = np.unique(columns[nonnegative_minimum(root, pulls - threshold) > 0])
        if len(active) > min(_MOST_ROW_SHARE * n, 2 * len(best) + _PATIENCE):
            break
        if len(active) and not np.array_equal(active, previous):
            previous = active
            criterion, pruned = _pruned(gram, right, signs, active, n)
            if criterion < least:
                least = criterion
                best = pruned
    # The path is slow to admit a covariate whose effect a correlated one masks.
    while True:
        criterion, pruned = _pruned(gram, right, signs, _extended(gram, right, best), n)
        if not criterion < least - RIDGE * abs(least):
            return best
        least = criterion
        best = pruned


def _extended(gram: Array, right: Array, kept: Array, count: int = _LOOKAHEAD) -> Array:
    """Add the few weights that gain most, one after another."""
    for _ in range(min(count, len(right) - len(kept))):
        slopes = np.linalg.solve(gram[kept[:, None], kept], gram[kept])
        left = np.maximum(gram.diagonal() - (slopes * gram[kept]).sum(axis=0), RIDGE)
        gains = (right - right[kept] @ slopes) ** 2 / left
        gains[kept] = -1
        kept = np.sort(np.append(kept, gains.argmax()))
    return kept


def _pruned(gram: Array, right: Array, signs: Array, kept: Array, n: int) -> tuple[float, Array]:
    """Drop the weakest weight again and again; return the best set met, after its criterion."""
    best = (np.inf, kept)
    inverse = np.linalg.inv(gram[kept[:, None], kept])
    while len(kept):
        coefficients = inverse @ right[kept]
        is_wrong = coefficients * signs[kept] < 0
        criterion = extended_bic(float(coefficients @ right[kept]), len(kept), len(right), n)
        if criterion < best[0] and not is_wrong.any() and len(kept) <= max(_MOST_ROW_SHARE * n, 1):
            best = (criterion, kept)
        weakest = int((coefficients**2 / inverse.diagonal() * np.where(is_wrong, -1, 1)).argmin())
        inverse = inverse - np.outer(inverse[weakest], inverse[weakest]) / inverse[weakest, weakest]
        others = np.arange(len(kept)) != weakest
        inverse = inverse[others][:, others]
        kept = kept[others]
    return best
