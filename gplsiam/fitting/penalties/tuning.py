"""Estimate each penalty on weights, between runs of the solver.

Like uneven knots, a strength is held while the solver runs, so that each run goes downhill on one
objective. Until it has a first value, the direction is held too.
"""

from collections.abc import Iterator, Mapping
from functools import partial

import numpy as np

from gplsiam._typing import Array
from gplsiam.fitting import knot_placement
from gplsiam.fitting.criterion import NEAR, improved
from gplsiam.fitting.penalties.lasso import other_sets, selected
from gplsiam.fitting.penalties.tempering import tempered
from gplsiam.fitting.penalties.weight_problem import (
    WeightProblem,
    other_horizons,
    shrunk,
    weight_problem,
)
from gplsiam.fitting.solution import Solution
from gplsiam.fitting.solver import Solver
from gplsiam.terms.moving import MovingTerm, with_indices

_MOST_ROUNDS = 12
_SAME_STRENGTH = 0.15  # in log ζ, which the data fix to about ±1
_SAME_EDF = 0.02


def tuned(term: MovingTerm, problem: WeightProblem, n: int) -> tuple[MovingTerm, Array]:
    """Return the term with its penalty tuned to a problem, and the direction that follows."""
    return selected(term, problem, n) if term.index.penalty == "lasso" else shrunk(term, problem)


def solve(solver: Solver, directions: Mapping[int, Array]) -> Solution:
    """Fit from some directions, with all that is estimated between runs of the solver."""
    return _tune(solver, knot_placement.solve(solver, directions))


def refine(solver: Solver, solution: Solution) -> Solution:
    """Do the same from the end of one run."""
    return _tune(solver, knot_placement.refine(solver, solution))


def _tune(solver: Solver, solution: Solution) -> Solution:
    tried: set[tuple[int, int]] = set()
    for _ in range(_MOST_ROUNDS):
        if solver.needs_guard(solution):
            return solution
        found = {i: tuned(*arguments) for i, arguments in _problems(solver, solution).items()}
        if not (
            changes := {i: new for i, new in found.items() if _is_new(solution, i, new[0], tried)}
        ):
            break
        solution = _with(changes, solver, solution)
    solution = improved(solution, partial(_rivals, solver), _MOST_ROUNDS)
    # What the weights that were left out may be, for the intervals, follows from the last fit.
    lassos = _problems(solver, solution, "lasso")
    return (
        _with({i: selected(*arguments) for i, arguments in lassos.items()}, solver, solution)
        if lassos
        else solution
    )


def _rivals(solver: Solver, solution: Solution) -> Iterator[Solution]:
    """The working problem favours the penalty that it was made under, so near ties are fitted."""
    for i, arguments in _problems(solver, solution, "lasso").items():
        yield from (_with({i: other}, solver, solution) for other in other_sets(*arguments))
    for i, arguments in _problems(solver, solution, "smooth").items():
        yield from (
            _with({i: other}, solver, solution) for other in other_horizons(*arguments[:2], NEAR)
        )


def _with(
    changes: Mapping[int, tuple[MovingTerm, Array]], solver: Solver, fit: Solution
) -> Solution:
    """Fit again with some other terms, from their directions."""
    terms = with_indices(fit.design.terms, {i: term.index for i, (term, _) in changes.items()})
    directions = fit.directions | {i: change for i, (_, change) in changes.items() if change.any()}
    return knot_placement.solve(solver.with_terms(terms), directions).after(fit)


def _problems(
    solver: Solver, solution: Solution, kind: str | None = None
) -> dict[int, tuple[MovingTerm, WeightProblem, int]]:
    """Return each index with a penalty, or with one `kind`, its problem and its number of rows."""
    found = {}
    for i, term in solution.design.owners.items():
        if term.index.penalty and kind in (None, term.index.penalty):
            n, problem, system = term.n_rows(solver.n), solution.problem, solution.system
            if capped := tempered(solver.like(solution), solution.point, i, n):
                problem, system = capped, capped.system(solution.penalty, solution.scale)
            scores = problem.score, problem.gradient(solution.penalty)
            given = solution.point.theta, problem.information, system, scores, solution.dispersion
            found[i] = term, weight_problem(problem.design, i, *given), n
    return found


def _is_new(solution: Solution, i: int, term: MovingTerm, tried: set[tuple[int, int]]) -> bool:
    """Tell a penalty that would change the fit. `tried` keeps two from taking turns for good."""
    old, new = solution.design.owners[i].structure, term.structure
    if new.selected is not None:
        return old.selected is None
    tried.add((i, old.choice))
    if old.is_tuned and old.choice != new.choice:
        return (i, new.choice) not in tried
    if not old.strength or not new.strength:
        return old.strength != new.strength
    # Each component keeps the share s of its size, and ds / d log ζ = -s (1 - s).
    angles = solution.design.angles[i]
    kept = solution.system.inverse[angles] @ solution.problem.information[:, angles]
    slope = kept.trace() - np.vdot(kept, kept.T)
    change = abs(np.log(new.strength / old.strength))
    return bool(change > _SAME_STRENGTH and slope * np.expm1(min(change, 50)) > _SAME_EDF)
