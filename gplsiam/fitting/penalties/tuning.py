"""Estimate the strength of each penalty on weights, between runs of the solver.

Like uneven knots, a strength is held while the solver runs, so that each run goes downhill on one
criterion. Until it has a first value, the direction is held too.
"""

from dataclasses import replace

import numpy as np

from gplsiam._typing import Array
from gplsiam.fitting import knot_placement
from gplsiam.fitting.penalties.lasso import selected
from gplsiam.fitting.penalties.smoothing import FREE, LEAST_DF_RESID, Held
from gplsiam.fitting.penalties.tempering import tempered
from gplsiam.fitting.penalties.weight_problem import WeightProblem, shrunk, weight_problem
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
    solution = knot_placement.refine(solver, solution, held)
    tried: set[tuple[int, bytes]] = set()
    for _ in range(_MOST_ROUNDS):
        design = solution.problem.design
        terms: list[Term] = list(design.terms)
        directions = design.directions(solution.point.theta)
        changed = []
        for i, term in design.owners.items():
            if isinstance(term, IndexTerm) and term.index.penalty:
                n = min(term.group.n if term.group else solver.n, solver.n)
                new, direction = tuned(
                    term, _problem(solver.with_terms(design.terms), solution, i, n), n
                )
                if _is_new(solution, i, term, new, tried):
                    terms[i] = new
                    directions[i] = direction if direction.any() else directions[i]
                    changed.append(i)
        if not changed:
            break
        before = solution
        solution = knot_placement.solve(solver.with_terms(terms), directions, held)
        solution = knot_placement.refine(solver, solution, held)
        solution = replace(solution, n_iter=before.n_iter + solution.n_iter)
        # A set of weights is proposed by a linear approximation, which can mislead.
        was_chosen = (_structure(design.terms[i]).selected is not None for i in changed)
        if all(was_chosen) and solution.criterion > before.criterion + _WORSE:
            return before
    return solution


def _structure(term: Term) -> Structure:
    assert isinstance(term, IndexTerm) and term.index.structure is not None
    return term.index.structure


def _problem(solver: Solver, solution: Solution, i: int, n: int) -> WeightProblem:
    problem = solution.problem
    point = solution.point
    scale = solution.scale
    if point.family.measures_dispersion:
        # Overdispersion would otherwise pass for detail in the weights.
        df_resid = max(solution.n - solution.system.trace(problem.information), LEAST_DF_RESID)
        scale = max(scale, point.sums.pearson / df_resid)
    system = solution.system
    if (capped := tempered(solver, point, i, n)) is not None:
        problem = capped
        system = capped.system(solution.penalty, solution.scale)
    scores = (problem.score, problem.gradient(solution.penalty))
    return weight_problem(
        problem.design, i, point.theta, problem.information, system, scores, scale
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
