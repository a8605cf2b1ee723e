"""Fit indices whose knots follow their rows, and so depend on the direction that is sought.

Even knots move with the extreme rows inside the solver. Uneven ones would be thrown about by a
far row, so they are held while it runs, and placed anew between runs until the direction rests.
"""

from collections.abc import Mapping

import numpy as np

from gplsiam._typing import Array
from gplsiam.fitting.solution import Solution
from gplsiam.fitting.solver import Solver
from gplsiam.fitting.steps.edges import near_edges
from gplsiam.terms.boundaries import End

_MOST_PLACEMENTS = 6
# The squared turn, in standard errors, up to which the knots still suit the direction.
_AT_REST = 0.01
_OVER_TOLERANCE = 100  # a rough fit has not found its direction any closer


def solve(solver: Solver, directions: Mapping[int, Array]) -> Solution:
    """Fit from some directions, with the knots placed for them and then for the fitted ones."""
    return refine(solver, placed(solver, directions, {}).solve(directions))


def refine(solver: Solver, solution: Solution) -> Solution:
    """Place the knots for the fitted directions and fit again, until that changes nothing."""
    for _ in range(_MOST_PLACEMENTS):
        present, directions = solver.like(solution), solution.directions
        if (moved := placed(present, directions, solution.point.anchors)) is present:
            break
        solution = resume(moved, solution).after(solution)
        if _squared_turn(solution, directions) < max(_AT_REST, _OVER_TOLERANCE * solver.tol):
            break
    return solution


def resume(solver: Solver, solution: Solution) -> Solution:
    """Go on from a fit that had other knots, or other rows."""
    design, old = solver.rows.design, solution.design
    theta, anchors = solver.rows.settle(solution.point.theta, {})
    for i, term in design.moving.items():
        raw = design.raw[i]
        theta[raw] = term.carry(old.moving[i], solution.point.theta[raw], theta[raw])
    point = solver.add_up(theta, anchors, solution.point.likelihood)
    is_start = solution.converged and not near_edges(solution.point, solver.mean)
    if is_start and point.sums.is_in_range:
        resumed = solver.iterate(point, solution.strengths, solution.scale)
        if resumed.converged:
            return resumed
    return solver.solve(solution.directions)


def placed(
    solver: Solver, directions: Mapping[int, Array], anchors: Mapping[int, tuple[End, End]]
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
