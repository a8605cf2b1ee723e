"""Fit a variant of a fitted model from the fit at hand: with other rows, weights or terms.

Null models, replicates, folds, imputations and the moves of `discover` all start here. A term
takes over the coefficients, λ and direction of the term with its label, and a new term starts
flat. If some basis has changed, only the directions are taken over.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from gplsiam._typing import Array
from gplsiam.data.sources.source import Source
from gplsiam.families.response import Response
from gplsiam.fitting.design import Design
from gplsiam.fitting.estimate import Estimate
from gplsiam.fitting.large_mean import level_to_remove, restored, shifted
from gplsiam.fitting.passes.runtime import one_blas_thread
from gplsiam.fitting.separation import finite
from gplsiam.fitting.solution import Solution
from gplsiam.fitting.solver import Solver
from gplsiam.likelihoods.likelihood import Likelihood
from gplsiam.linalg.dense import overflow_as_error
from gplsiam.terms.linear import LinearTerm
from gplsiam.terms.term import Term

_TOLERANCE = 1e-3
_MOST_ITERATIONS = 50
_LEAST_KEPT = 0.95  # of the degrees of freedom of the fit at hand


def refit(
    at_hand: Estimate,
    source: Source,
    response: Response,
    terms: Sequence[Term] | None = None,
    likelihood: Likelihood | None = None,
    tol: float = _TOLERANCE,
) -> Estimate:
    """Fit terms that are known to be identifiable, by default the fit's own, with no search."""
    terms = at_hand.terms if terms is None else terms
    likelihood = likelihood or at_hand.likelihood
    if level := level_to_remove(terms, likelihood.family, response):
        centred = replace(response, mean=response.mean - level)
        start = restored(at_hand, -level)
        return restored(
            refit(start, shifted(source, level), centred, terms, likelihood, tol), level
        )
    with one_blas_thread(), overflow_as_error():
        terms = [term.with_true_derivative() for term in terms]
        solver = Solver.of(terms, source, likelihood, response, _MOST_ITERATIONS, tol)
        directions = directions_from(at_hand, solver.rows.design)
        solution = resumed(solver, at_hand, directions)
        solution = solution if solution and solution.converged else solver.solve(directions)
        # A rough fit stops long before a coefficient is far on its way to infinity.
        return Estimate.of(solution if tol > _TOLERANCE else finite(solver, solution))


def resumed(solver: Solver, at_hand: Estimate, directions: Mapping[int, Array]) -> Solution | None:
    """Go on from the fit at hand, with any new term flat. Return None if that is no start."""
    design, old = solver.rows.design, at_hand.design
    theta = design.aim(directions)
    sp = np.full(len(design.penalties.fixed_sp), np.nan)
    shared = _by_label(at_hand, design)
    kept = sum(at_hand.edf[old.curves[j]].sum() for j in shared.values())
    if kept < _LEAST_KEPT * at_hand.edf.sum() and solver.family.is_nominal:
        # What is left may give some rows of a rare class no chance, and then steps overshoot.
        return None
    for i, j in shared.items():
        if (coefficients := _coefficients(design.terms[i], at_hand, j)) is None:
            return None
        theta[design.raw[i]][: len(coefficients)] = coefficients
        sp[design.sp_slices[i]] = at_hand.sp[old.sp_slices[j]]
        if i in design.selectors and j in old.selectors:
            sp[design.selectors[i]] = at_hand.sp[old.selectors[j]]
    likelihood = solver.likelihood
    if len(likelihood.free) and len(likelihood.free) == len(at_hand.family.free):
        likelihood = likelihood.with_free(at_hand.family.free)
    point = solver.evaluate(theta, {}, likelihood)
    if not point.sums.is_in_range:
        return None
    scale = likelihood.family.scale or at_hand.scale
    return solver.iterate(point, sp * scale, scale)


def directions_from(at_hand: Estimate, design: Design) -> dict[int, Array]:
    """Return, by position, the direction that each learnt variable has in the fit at hand."""
    found = {}
    for i, j in _by_label(at_hand, design).items():
        for ours, theirs in zip(design.keys.get(i, ()), at_hand.design.keys.get(j, ())):
            term, before = design.moving[ours], at_hand.design.moving[theirs]
            direction = before.direction(at_hand.term_theta(j))
            if term.index.whitening is not before.index.whitening:
                direction = direction @ before.index.whitening @ term.index.axes()
            found[ours] = direction / np.linalg.norm(direction)
    return found


def _by_label(at_hand: Estimate, design: Design) -> dict[int, int]:
    def key(term: Term) -> tuple[int, str, int]:
        return term.predictor, term.label, term.n_angles

    places = {key(term): j for j, term in enumerate(at_hand.terms)}
    return {i: places[key(term)] for i, term in enumerate(design.terms) if key(term) in places}


def _coefficients(term: Term, at_hand: Estimate, j: int) -> Array | None:
    """Return the raw coefficients of a basis, if those of the j-th term mean about the same."""
    before, theta = at_hand.terms[j], at_hand.term_theta(j)
    if not isinstance(term, LinearTerm) or not isinstance(before, LinearTerm) or term is before:
        is_alike = term.basis.shape == before.basis.shape and len(term.sp) == len(before.sp)
        return theta[: term.basis.shape[0]] if is_alike else None
    if term.rotation is not None or before.rotation is not None:
        return None
    known = dict(zip(before.names(), theta))
    is_gone = ~np.isin(before.names(), term.names())
    if is_gone.any():
        if j or "Intercept" not in known or at_hand.linear_totals is None:
            return None
        # The intercept takes over the mean of what is gone.
        totals = at_hand.linear_totals
        known["Intercept"] += theta @ (totals * is_gone) / totals[list(known).index("Intercept")]
    return np.array([known.get(name, 0.0) for name in term.names()])
