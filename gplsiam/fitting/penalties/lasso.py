"""Choose the weights of an index that are not zero.

The lasso's path proposes sets by their extended BIC, and the criterion of their fits decides.
The weights that stay are not shrunk (the relaxed lasso), so effects are not biased towards zero.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from gplsiam._typing import TINY, Array
from gplsiam.fitting.criterion import NEAR
from gplsiam.fitting.penalties.weight_problem import WeightProblem, extended_bic
from gplsiam.linalg.constraint import nonnegative_minimum
from gplsiam.linalg.dense import covariance_root
from gplsiam.terms.index_curve import IndexTerm

_PATH_POINTS = 20
_LAST_THRESHOLD = 0.2  # standard errors; no weight that enters below would be kept
_MOST_ROW_SHARE = 0.3  # with more weights for each row, a fit of noise looks like signal
_PATIENCE = 15  # weights beyond twice the best set, after which the path ends
_LOOKAHEAD = 4
_RIDGE = 1e-9  # of a correlation matrix
_MISSED = 3.0  # standard errors: the size of a weight that may well have been left out


def selected(term: IndexTerm, problem: WeightProblem, n: int) -> tuple[IndexTerm, Array]:
    """Return the term with the weights that it has, or else the best, and their direction."""
    present = term.structure.selected
    if present is not None:
        return _keeping(term, problem, np.flatnonzero(present))
    _, _, gram, right = _standardised(term, problem)
    return _keeping(term, problem, _best_set(gram, right, term.index.signs, n, None))


def other_sets(
    term: IndexTerm, problem: WeightProblem, n: int
) -> Iterator[tuple[IndexTerm, Array]]:
    """Yield `selected` for the best set, or one with a weight more or less, if it comes near."""
    assert term.structure.selected is not None
    _, _, gram, right = _standardised(term, problem)
    present = np.flatnonzero(term.structure.selected)

    def bic(kept: Array) -> float:
        coefficients = np.linalg.solve(gram[kept[:, None], kept], right[kept])
        own = extended_bic(float(coefficients @ right[kept]), len(kept), len(right), n)
        return np.inf if (coefficients * term.index.signs[kept] < 0).any() else own

    sets = [np.delete(present, j) for j in range(len(present)) if len(present) > 1]
    sets += [
        _extended(gram, right, present, 1),
        _best_set(gram, right, term.index.signs, n, present),
    ]
    others = map(np.array, {tuple(kept) for kept in sets} - {tuple(present)})
    near = sorted((kept for kept in others if bic(kept) < bic(present) + NEAR), key=bic)
    return (_keeping(term, problem, kept) for kept in near[:2])


def _standardised(term: IndexTerm, problem: WeightProblem) -> tuple[Array, Array, Array, Array]:
    """Measure each coefficient in the standard errors that it would have alone.

    Return those units, the covariates' axes in them, and the normal equations.
    """
    axes = term.index.axes()
    information = np.einsum("ij,ij->i", axes @ problem.information, axes) / problem.scale
    units = 1 / np.sqrt(np.maximum(information, _RIDGE * information.max()) + TINY)
    axes = axes * units[:, None]
    gram = axes @ problem.information @ axes.T / problem.scale + _RIDGE * np.eye(len(axes))
    return units, axes, gram, axes @ problem.right / problem.scale


def _keeping(term: IndexTerm, problem: WeightProblem, kept: Array) -> tuple[IndexTerm, Array]:
    signs = term.index.signs
    units, axes, gram, right = _standardised(term, problem)
    coefficients = np.linalg.solve(gram[kept[:, None], kept], right[kept])
    if len(kept) == 1:
        coefficients[0] = signs[kept[0]] or np.copysign(1, coefficients[0])
    direction = coefficients @ axes[kept]
    is_kept = np.isin(np.arange(len(axes)), kept)
    explained = np.linalg.solve(gram[kept[:, None], kept], gram[kept]) * gram[kept]
    errors = units / np.sqrt(np.maximum(1 - explained.sum(axis=0), _RIDGE))
    root = np.diag(1 / (_MISSED * errors))[~is_kept]
    structure = replace(term.structure, selected=is_kept, roots=(root,), strength=problem.scale)
    return term.with_index(structure=structure), direction / np.linalg.norm(direction)


def _best_set(gram: Array, right: Array, signs: Array, n: int, present: Array | None) -> Array:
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
        if not criterion < least - _RIDGE * abs(least):
            return best
        least = criterion
        best = pruned


def _extended(gram: Array, right: Array, kept: Array, count: int = _LOOKAHEAD) -> Array:
    """Add the few weights that gain most, one after another."""
    for _ in range(min(count, len(right) - len(kept))):
        slopes = np.linalg.solve(gram[kept[:, None], kept], gram[kept])
        left = np.maximum(gram.diagonal() - (slopes * gram[kept]).sum(axis=0), _RIDGE)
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
