"""Fit indices whose knots follow their rows, and so depend on the direction that is sought.

Even knots move with the extreme rows inside the solver. Uneven ones would be thrown about by a
far row, so they are held while it runs, and placed anew between runs until the direction rests.
"""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from gplsiam._typing import Array
from gplsiam.fitting.penalties.smoothing import FREE, Held
from gplsiam.fitting.solution import Solution
from gplsiam.fitting.solver import Solver
from gplsiam.fitting.steps.problem import Point

_MOST_PLACEMENTS = 6
# The squared turn, in standard errors, up to which the knots still suit the direction.
_AT_REST = 0.01
_OVER_TOLERANCE = 100  # a rough fit has not found its direction any closer


def solve(solver: Solver, directions: Mapping[int, Array], held: Held = FREE) -> Solution:
    """Fit from some directions, with the knots placed for them."""
    return placed(solver, directions, {}).solve(directions, held=held)


def refine(solver: Solver, solution: Solution, held: Held = FREE) -> Solution:
    """Place the knots for the fitted directions and fit again, until that changes nothing."""
    for _ in range(_MOST_PLACEMENTS):
        design = solution.problem.design
        directions = design.directions(solution.point.theta)
        present = solver.with_terms(design.terms)
        moved = placed(present, directions, solution.point.anchors)
        if moved is present:
            break
        before = solution
        solution = resume(moved, before, held)
        solution = replace(solution, n_iter=before.n_iter + solution.n_iter)
        if _squared_turn(solution, directions) < max(_AT_REST, _OVER_TOLERANCE * solver.tol):
            break
    return solution


def resume(solver: Solver, solution: Solution, held: Held = FREE) -> Solution:
    """Go on from a fit that had other knots, or other rows."""
    design = solver.rows.design
    old = solution.problem.design
    if not solution.at_edge:
        theta, anchors = solver.rows.settle(solution.point.theta, {})
        for i, term in design.moving.items():
            raw = design.raw[i]
            theta[raw] = term.carry(old.moving[i], solution.point.theta[raw], theta[raw])
        point: Point = solver.add_up(theta, anchors, solution.point.likelihood)
        if point.sums.is_in_range:
            return solver.iterate(point, solution.rho, solution.scale, held=held)
    return solver.solve(old.directions(solution.point.theta), held=held)


def placed(
    solver: Solver, directions: Mapping[int, Array], anchors: Mapping[int, object]
) -> Solver:
    """Return the solver with each index's knots where they suit its direction."""
    design = solver.rows.design
    terms = list(design.terms)
    for i, term in design.moving.items():
        if i in solver.samples:
            terms[i] = term.with_knots_for(
                directions[design.owner_of[i]], solver.samples[i], anchors.get(i)
            )
    return solver.with_terms(terms)


def _squared_turn(solution: Solution, start: Mapping[int, Array]) -> float:
    design = solution.problem.design
    largest = 0.0
    for i, term in design.owners.items():
        angles = design.angles[i]
        turn = term.angles_to(solution.point.theta[design.raw[i]], start[i])
        covariance = solution.system.inverse[angles, angles] * solution.scale
        largest = max(largest, float(turn @ np.linalg.lstsq(covariance, turn)[0]))
    return largest
