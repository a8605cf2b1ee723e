"""Where the random effects lie among a model's coefficients."""

from typing import Any

import numpy as np
from scipy import sparse

from gplsiam._typing import Array
from gplsiam.errors import GPLSIAMError
from gplsiam.fitting.design import Design
from gplsiam.fitting.solution import Solution
from gplsiam.linalg.bordered import Bordered
from gplsiam.linalg.elimination import AnySystem
from gplsiam.linalg.low_rank import entries
from gplsiam.linalg.penalty import Penalty
from gplsiam.terms.random_effect import RandomEffect

_HELD = 1e12  # times a coefficient's information: a ridge under which it cannot move


def random_terms(design: Design) -> dict[int, RandomEffect]:
    """Return the random effects that have a variance, by position."""
    return {
        i: term
        for i, term in enumerate(design.terms)
        if isinstance(term, RandomEffect) and term.is_random and term.sp
    }


def require_replication(fit: Solution, n: int) -> None:
    """Refuse effects of which some covariance would be that of the n rows' own noise.

    With Gᵢ the information of level i, least squares finds the Σ that brings each ZᵢΣZᵢ' nearest
    to the identity. Of a total of n it explains g'(∑ Gᵢ ⊗ Gᵢ)⁺g, where g holds the sum of the Gᵢ.
    """
    for i, term in random_terms(fit.design).items():
        if fit.point.family.scale is not None or None not in term.sp or term.width < n:
            continue
        blocks = level_information(fit, level_places(fit.design.free[i], term))
        total = blocks.sum(axis=0).ravel()
        products = np.einsum("lij,lkm->ikjm", blocks, blocks).reshape(len(total), -1)
        if total @ np.linalg.pinv(products, hermitian=True) @ total > n - 1e-3:
            raise GPLSIAMError(
                f"The effects of {term.label} could fit every row, so their variance cannot be "
                "told from the residual one. Give each level fewer effects than rows."
            )


def level_information(fit: Solution, places: Array) -> Array:
    """Return the information on each row of `places`, of shape (levels, K, K)."""
    information = among_levels(fit.problem.information, places.ravel())
    own = np.arange(places.size).reshape(places.shape)
    return np.asarray(entries(information, own[:, :, None], own[:, None]))


def among_levels(information: Any, places: Array) -> Any:
    """Return the sparse block of an information at some places of random effects."""
    if isinstance(information, Bordered):
        return information.rest[places][:, places]
    return sparse.csr_array(information[places[:, None], places])


def fixed_places(design: Design) -> Array:
    """Return those of the coefficients that belong to no level, and to none of many groups."""
    is_fixed = design.sets == 0
    for term, free in zip(design.terms, design.free):
        is_fixed[free] &= not getattr(term, "has_levels", False)
    return np.flatnonzero(is_fixed)


def level_places(own: slice, term: RandomEffect) -> Array:
    """Return the places of a term's coefficients, with a row for each level."""
    return np.arange(own.start, own.stop).reshape(-1, len(term.axes))


def given_fixed(fit: Solution, moving: Array) -> AnySystem:
    """Return the equations in which only some coefficients can move."""
    ridge = _HELD * (fit.problem.information.diagonal() + fit.penalty.weights)
    ridge[moving] = 0
    return fit.problem.open_system(fit.penalty + Penalty.ridge(ridge), fit.scale)
