"""Where the random effects lie among a model's coefficients."""

import numpy as np

from gplsiam._typing import Array
from gplsiam.fitting.design import Design
from gplsiam.fitting.solution import Solution
from gplsiam.linalg.elimination import AnySystem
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
