"""Estimate the strength of each penalty on weights, between runs of the solver.

Like uneven knots, a strength is held while the solver runs, so that each run goes downhill on one
criterion. Until it has a first value, the direction is held too.
"""

from dataclasses import replace

import numpy as np

from gplsiam._typing import Array
from gplsiam.fitting import knot_placement
from gplsiam.fitting.penalties.lasso import runner_up, selected
from gplsiam.fitting.penalties.smoothing import FREE, LEAST_DF_RESID, Held
from gplsiam.fitting.penalties.tempering import tempered
from gplsiam.fitting.penalties.weight_problem import (
    WeightProblem,
    extended_bic,
    shrunk,
    weight_problem,
)
from gplsiam.fitting.solution import Solution
from gplsiam.fitting.solver import Solver
from gplsiam.terms.index_curve import IndexTerm
from gplsiam.terms.term import Term
from gplsiam.terms.variables.structure import Structure

_MOST_ROUNDS = 12
_SAME_STRENGTH = 0.15  # in log ρ, which the data fix to about ±1
_SAME_EDF = 0.02
_WORSE = 10.0  # in the criterion, which near a tie need not agree with the BIC


def tuned(term: IndexTerm, problem: WeightProblem, n: int) -> tuple[IndexTerm, Array]:
    """Return the term with its penalty tuned to a problem, and the direction that follows."""
    return selected(term, problem, n) if term.index.penalty == "lasso" else shrunk(term, problem)


def refine(solver: Solver, solution: Solution, held: Held = FREE) -> Solution:
    """Place the knots and tune the penalties on weights, until the fit rests."""
    solution = _tune(solver, knot_placement.refine(solver, solution, held), held)
    for i, term in solution.problem.design.owners.items():
        if isinstance(term, IndexTerm) and term.index.penalty == "lasso":
            solution = _settle_tie(solver, solution, i, held)
    return solution


def _tune(solver: Solver, solution: Solution, held: Held) -> Solution:
    tried: set[tuple[int, bytes]] = set()
    for _ in range(_MOST_ROUNDS):
        design = solution.problem.design
        terms: list[Term] = list(design.terms)
        directions = design.directions(solution.point.theta)
        changed = []
        for i, term in design.owners.items():
            if isinstance(term, IndexTerm) and term.index.penalty:
                new, direction = tuned(term, _problem(solver, solution, i), _count(solver, term))
                if _is_new(solution, i, term, new, tried):
                    terms[i] = new
                    directions[i] = direction if direction.any() else directions[i]
                    changed.append(i)
        if not changed:
            break
        before = solution
        solution = _after(before, solver.with_terms(terms), directions, held)
        # A set of weights is proposed by a linear approximation, which can mislead.
        was_chosen = (_structure(design.terms[i]).selected is not None for i in changed)
        if all(was_chosen) and solution.criterion > before.criterion + _WORSE:
            return before
    return solution


def _settle_tie(solver: Solver, solution: Solution, i: int, held: Held) -> Solution:
    """Fit the runner-up among a lasso's sets, and keep the fit with the lower extended BIC.

    Near a tie the linear approximation at either set can favour that set, so the path would decide.
    """
    design = solution.problem.design
    term = design.terms[i]
    assert isinstance(term, IndexTerm)
    n = _count(solver, term)
    problem = _problem(solver, solution, i)
    if (found := runner_up(term, problem, n)) is None:
        return solution
    terms = [*design.terms[:i], found[0], *design.terms[i + 1 :]]
    directions = design.directions(solution.point.theta) | {i: found[1]}
    rival = _after(solution, solver.with_terms(terms), directions, held)
    scale = (problem.scale + _dispersion(rival)) / 2

    def bic(fit: Solution) -> float:
        kept = _structure(fit.problem.design.terms[i]).selected
        assert kept is not None
        return extended_bic(-fit.misfit / scale, int(kept.sum()), len(kept), n)

    return min([solution, *[rival] * bool(rival.converged)], key=bic)


def _after(before: Solution, solver: Solver, directions: dict[int, Array], held: Held) -> Solution:
    solution = knot_placement.refine(solver, knot_placement.solve(solver, directions, held), held)
    return replace(solution, n_iter=before.n_iter + solution.n_iter)


def _count(solver: Solver, term: IndexTerm) -> int:
    return min(term.group.n if term.group else solver.n, solver.n)


def _dispersion(solution: Solution) -> float:
    """Return the scale, with any overdispersion, which would pass for detail in the weights."""
    if not solution.point.family.measures_dispersion:
        return solution.scale
    df_resid = max(solution.n - solution.system.trace(solution.problem.information), LEAST_DF_RESID)
    return max(solution.scale, solution.point.sums.pearson / df_resid)


def _structure(term: Term) -> Structure:
    assert isinstance(term, IndexTerm) and term.index.structure is not None
    return term.index.structure


def _problem(solver: Solver, solution: Solution, i: int) -> WeightProblem:
    problem = solution.problem
    point = solution.point
    term = problem.design.terms[i]
    assert isinstance(term, IndexTerm)
    solver = solver.with_terms(problem.design.terms)
    system = solution.system
    if (capped := tempered(solver, point, i, _count(solver, term))) is not None:
        problem = capped
        system = capped.system(solution.penalty, solution.scale)
    scores = (problem.score, problem.gradient(solution.penalty))
    return weight_problem(
        problem.design, i, point.theta, problem.information, system, scores, _dispersion(solution)
    )


def _is_new(
    solution: Solution, i: int, old: IndexTerm, new: IndexTerm, tried: set[tuple[int, bytes]]
) -> bool:
    assert old.index.structure is not None and new.index.structure is not None
    if new.index.structure.selected is not None:
        choice = (i, new.index.structure.selected.tobytes())
        is_new = choice not in tried
        tried.add(choice)
        return is_new
    tried.add((i, bytes([old.index.structure.choice])))
    if old.index.structure.is_tuned and old.index.structure.choice != new.index.structure.choice:
        return (i, bytes([new.index.structure.choice])) not in tried
    if not old.index.structure.strength or not new.index.structure.strength:
        return old.index.structure.strength != new.index.structure.strength
    # Each component keeps the share s of its size, and ds / d log ρ = -s (1 - s).
    angles = solution.problem.design.angles[i]
    kept = solution.system.inverse[angles] @ solution.problem.information[:, angles]
    slope = kept.trace() - np.vdot(kept, kept.T)
    change = abs(np.log(new.index.structure.strength / old.index.structure.strength))
    return bool(change > _SAME_STRENGTH and slope * np.expm1(min(change, 50)) > _SAME_EDF)
