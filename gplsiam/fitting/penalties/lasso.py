"""Choose the weights of an index that are not zero.

The lasso's path proposes sets by their extended BIC, and the criterion of their fits decides.
The weights that stay are not shrunk (the relaxed lasso), so effects are not biased towards zero.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from gplsiam._typing import TINY, Array
from gplsiam.fitting.criterion import NEAR
from gplsiam.fitting.penalties.weight_problem import WeightProblem
from gplsiam.linalg.subsets import RIDGE, best_set, near_sets
from gplsiam.terms.moving import MovingTerm

_MOST_RIVALS = 2
_MISSED = 3.0  # standard errors: the size of a weight that may well have been left out


def selected(term: MovingTerm, problem: WeightProblem, n: int) -> tuple[MovingTerm, Array]:
    """Return the term with the weights that it has, or else the best, and their direction."""
    present = term.structure.selected
    if present is not None:
        return _keeping(term, problem, np.flatnonzero(present))
    _, _, gram, right = _standardised(term, problem)
    return _keeping(term, problem, best_set(gram, right, term.index.signs, n, None))


def other_sets(
    term: MovingTerm, problem: WeightProblem, n: int
) -> Iterator[tuple[MovingTerm, Array]]:
    """Yield `selected` for the best set, or one with a weight more or less, if it comes near."""
    assert term.structure.selected is not None
    _, _, gram, right = _standardised(term, problem)
    present = np.flatnonzero(term.structure.selected)
    near = near_sets(gram, right, term.index.signs, n, present, NEAR)
    return (_keeping(term, problem, kept) for kept in near[:_MOST_RIVALS])


def _standardised(term: MovingTerm, problem: WeightProblem) -> tuple[Array, Array, Array, Array]:
    """Measure each coefficient in the standard errors that it would have alone.

    Return those units, the covariates' axes in them, and the normal equations.
    """
    axes = term.index.axes()
    information = np.einsum("ij,ij->i", axes @ problem.information, axes) / problem.scale
    units = 1 / np.sqrt(np.maximum(information, RIDGE * information.max()) + TINY)
    axes = axes * units[:, None]
    gram = axes @ problem.information @ axes.T / problem.scale + RIDGE * np.eye(len(axes))
    return units, axes, gram, axes @ problem.right / problem.scale


def _keeping(term: MovingTerm, problem: WeightProblem, kept: Array) -> tuple[MovingTerm, Array]:
    signs = term.index.signs
    units, axes, gram, right = _standardised(term, problem)
    coefficients = np.linalg.solve(gram[kept[:, None], kept], right[kept])
    if len(kept) == 1:
        coefficients[0] = signs[kept[0]] or np.copysign(1, coefficients[0])
    direction = coefficients @ axes[kept]
    is_kept = np.isin(np.arange(len(axes)), kept)
    explained = np.linalg.solve(gram[kept[:, None], kept], gram[kept]) * gram[kept]
    errors = units / np.sqrt(np.maximum(1 - explained.sum(axis=0), RIDGE))
    root = np.diag(1 / (_MISSED * errors))[~is_kept]
    structure = replace(term.structure, selected=is_kept, roots=(root,), strength=problem.scale)
    return term.with_index(structure=structure), direction / np.linalg.norm(direction)
