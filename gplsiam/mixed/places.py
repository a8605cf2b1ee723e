"""Where the random effects lie among a model's coefficients."""

from itertools import combinations
from typing import Any

import numpy as np
from scipy import sparse

from gplsiam._typing import TINY, Array
from gplsiam.errors import GPLSIAMError
from gplsiam.fitting.design import Design
from gplsiam.fitting.solution import Solution
from gplsiam.linalg.bordered import Bordered
from gplsiam.linalg.elimination import AnySystem
from gplsiam.linalg.low_rank import entries
from gplsiam.linalg.penalty import Penalty
from gplsiam.mixed.covariance_steps import units
from gplsiam.terms.random_effect import RandomEffect

_SINGULAR = 1e-11
_HELD = 1e12  # times a coefficient's information: a ridge under which it cannot move


def random_terms(design: Design) -> dict[int, RandomEffect]:
    """Return the random effects that have a variance, by position."""
    return {
        i: term
        for i, term in enumerate(design.terms)
        if isinstance(term, RandomEffect) and term.is_random and term.sp
    }


def require_identified(fit: Solution, n: int) -> None:
    """Refuse covariances that the n rows cannot tell apart, or from their own noise.

    With Gᵢ the information of level i, least squares finds the Σ that brings each ZᵢΣZᵢ' nearest
    to the identity. Of a total of n it explains g'(∑ Gᵢ ⊗ Gᵢ)⁺g, where g holds the sum of the Gᵢ.
    """
    terms = [(i, term) for i, term in random_terms(fit.design).items() if None in term.sp]
    for (_, one), (_, other) in combinations(terms, 2):
        ours, theirs = ((t.predictor, t.grouping, t.group, t.multiplier) for t in (one, other))
        if ours == theirs and (both := one.spanned & other.spanned):
            raise GPLSIAMError(
                f"{one.label} and {other.label} both give each level its own {min(both)}, so only "
                "the sum of those variances is known. Leave it out of one, as in (0 + t | id)."
            )
    for i, term in terms:
        # The categories of an ordinal response have noise of their own, whose unit is arbitrary.
        is_latent = bool(fit.point.family.categories)
        is_crowded = (fit.point.family.scale is None or is_latent) and term.width >= n
        if not is_crowded and len(term.axes) == 1:
            continue
        blocks = level_information(fit.problem.information, level_places(fit.design.free[i], term))
        # Each level counts alike, so that a few heavy ones cannot hide the others.
        shapes = blocks / (np.einsum("lii->l", blocks)[:, None, None] + TINY)
        changes = units(len(term.axes)).reshape(-1, len(term.axes) ** 2)
        values = np.linalg.eigvalsh(changes @ _products(shapes) @ changes.T)
        if values[0] < _SINGULAR * values[-1]:
            raise GPLSIAMError(
                f"The effects of {term.label} vary too little within its levels to show their "
                "covariance. For a variance in each group g, write s(id, bs='re', by=g)."
            )
        blocks = shapes if is_latent else blocks
        total = blocks.sum(axis=0).ravel()
        if is_crowded and total @ np.linalg.pinv(_products(blocks)) @ total > n - 1e-3:
            raise GPLSIAMError(
                f"The effects of {term.label} could fit every row, so their variance cannot be "
                "told from the residual one. Give each level fewer effects than rows."
            )


def _products(blocks: Array) -> Array:
    return np.asarray(np.einsum("lij,lkm->ikjm", blocks, blocks).reshape(blocks[0].size, -1))


def level_information(information: Any, places: Array) -> Array:
    """Return the information on each row of `places`, of shape (levels, K, K)."""
    information = among_levels(information, places.ravel())
    numbers = np.arange(places.size).reshape(places.shape)
    return np.asarray(entries(information, numbers[:, :, None], numbers[:, None]))


def among_levels(information: Any, places: Array) -> Any:
    """Return the sparse block of an information at some places of random effects."""
    if isinstance(information, Bordered):
        information = information.rest
    return sparse.csr_array(information[places][:, places])


def fixed_places(design: Design) -> Array:
    """Return those of the coefficients that belong to no level, and to none of many groups."""
    is_fixed = design.sets == 0
    for term, free in zip(design.terms, design.free):
        is_fixed[free] &= not getattr(term, "has_levels", False)
    return np.flatnonzero(is_fixed)


def level_places(block: slice, term: RandomEffect) -> Array:
    """Return the places of a term's coefficients, with a row for each level."""
    return np.arange(block.start, block.stop).reshape(-1, len(term.axes))


def given_fixed(fit: Solution, moving: Array) -> AnySystem:
    """Return the equations in which only some coefficients can move."""
    ridge = _HELD * (fit.problem.information.diagonal() + fit.penalty.weights)
    ridge[moving] = 0
    return fit.problem.open_system(fit.penalty + Penalty.ridge(ridge), fit.scale)
