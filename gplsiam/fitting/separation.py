"""Find the combinations of coefficients that the data send to infinity, under any likelihood.

A fit stops on its way there once the information along such a combination has all but vanished.
So it is among those that have lost most of their information, and the likelihood is no parabola
along it even within a fraction of a standard error.
"""

from collections.abc import Iterable
from dataclasses import replace
from functools import partial

import numpy as np

from gplsiam._typing import Array
from gplsiam.fitting.criterion import Held
from gplsiam.fitting.passes.chunks import Chunk
from gplsiam.fitting.passes.rows import Rows
from gplsiam.fitting.penalties import tuning
from gplsiam.fitting.solution import Solution
from gplsiam.fitting.solver import Solver
from gplsiam.fitting.steps.adjustments import prior_scale
from gplsiam.fitting.steps.edges import near_edges
from gplsiam.fitting.steps.problem import DAMPING, Point, linearise
from gplsiam.linalg.dense import eigh, inverse_root
from gplsiam.linalg.penalty import Penalty

_LOST = 30.0  # times the variance that a combination has about a constant mean
# So many standard errors away, the loss is so many times the parabola's if they move η by over 5.
_PROBE = 0.2
_STEEPER = 10.0


def finite(solver: Solver, solution: Solution) -> Solution:
    """Return the fit itself if its maximum is finite, and else the one under Firth's prior."""
    if (axes := infinite_axes(solver, solution)) is None:
        return solution
    # Once a line explains its rows in full, they say nothing of any bend.
    design = solution.design
    lines = (
        i for i, own in enumerate(design.curves) if axes[own][~design.penalties.covered[own]].any()
    )
    held = solution.held + Held(
        tuple(i for i in lines if design.terms[i].sp and i not in solution.held.straight)
    )
    return tuning.solve(
        replace(solver.like(solution), infinite=axes, held=held), solution.directions
    )


def is_separated(solver: Solver, solution: Solution) -> bool:
    """Tell whether the fitted predictor splits the rows in full, though a penalty holds it back."""
    point = solution.point
    if len(near_edges(point, solver.mean)) < 2:
        return False
    steep = point.theta * (1 + _STEEPER**2 * solution.design.is_value)
    return solver.like(solution).add_up(steep, point.anchors, point.likelihood).sums.loss < 1


def infinite_axes(solver: Solver, solution: Solution) -> Array | None:
    """Return the combinations as columns, or None if there is none."""
    point, family = solution.point, solution.point.family
    # With one mean for each row, the information vanishes only as that mean nears a bound.
    may_vanish = family.reaches_bounds and near_edges(point, solver.mean, 1 / _LOST)
    if family.is_factored and not may_vanish:
        return None
    solver = solver.like(solution)
    if point.likelihood is not family:
        # The equations of correlated rows can have a root there, by the luck of the neighbours.
        rows = Rows(solution.design, solver.rows.source, family.unit)
        solver = replace(solver, rows=rows, likelihood=family)
        return infinite_axes(solver, solver.solve(solution.directions))
    axes, variances = _with_lost_information(solver, solution)
    if not axes.size:
        return None
    scale = prior_scale(family, solution.scale)
    moves = solution.problem.constraint @ axes * (_PROBE * scale**0.5)
    rises = solver.rows.reduce(partial(_losses, point, moves)) / 2 - point.sums.loss
    axes = axes[:, ~(rises < _STEEPER * _PROBE**2 * scale)]
    # The variance of a coefficient that has a part in them is all theirs.
    axes[(axes**2).sum(axis=1) < variances / _LOST] = 0
    return axes if axes.size else None


def _with_lost_information(solver: Solver, solution: Solution) -> tuple[Array, Array]:
    """Return combinations of unit variance, and the variances of all coefficients."""
    design, family = solution.design, solution.point.family
    start = linearise(design, solver.start(solution.directions, "mean"), solver.n)
    penalty = solution.penalty + Penalty.ridge(DAMPING * start.information.diagonal())
    before, after = (
        problem.open_system(penalty, solution.scale).inverse
        for problem in (start, solution.problem)
    )
    own = np.flatnonzero((after.diagonal() > _LOST * before.diagonal()) & (design.is_angle == 0))
    if not len(own):
        return own, own
    root = inverse_root(before[own[:, None], own])
    ratios, vectors = eigh(root @ after[own[:, None], own] @ root.T)
    axes = after[:, own] @ root.T @ (vectors[:, ratios > _LOST] / np.sqrt(ratios[ratios > _LOST]))
    axes[design.is_angle > 0] = 0
    # A family's own constants, such as θ, may be infinite.
    shares = axes**2 / after.diagonal()[:, None]
    for term, free in zip(design.terms, design.free):
        shares[free] *= term.predictor <= len(family.further_predictors)
    return axes[:, shares.max(axis=0) > 0.5 / axes.shape[1]], after.diagonal()


def _losses(point: Point, moves: Array, batch: Iterable[Chunk]) -> Array:
    """Return the sum of the losses on both sides, for each move."""
    losses = np.zeros(moves.shape[1])
    for chunk in batch:
        matrix = chunk.matrix(point.theta)
        eta = chunk.values(point.theta) @ matrix + chunk.offset
        for j, move in enumerate(own @ matrix for own in moves[chunk.columns].T):
            losses[j] += sum(
                point.likelihood.evaluate(chunk.frame, eta + m)[0] for m in (move, -move)
            )
    return losses
