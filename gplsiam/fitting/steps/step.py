"""Turn the solution of a working problem into a step that the directions can take."""

import math

import numpy as np

from gplsiam._typing import Array
from gplsiam.fitting.penalties.smoothing import Smoothed
from gplsiam.fitting.steps.problem import Point, Problem
from gplsiam.linalg.constraint import shared_forces
from gplsiam.linalg.elimination import AnySystem
from gplsiam.linalg.penalty import Penalty

_LONGEST_TURN = 0.5  # radians
_FLATTEST = 0.15  # the least curvature allowed, as a share of the expected one
_OPPOSED = 0.6  # the squared cosine from which a step counts as undoing the last one


def choose_step(problem: Problem, point: Point, smoothed: Smoothed, kinks: bool) -> Array:
    """Return the free step, allowing for curvature if the point has it, and for `kinks`."""
    system = smoothed.system
    step = smoothed.step
    is_exact = point.sums.excess is None and not point.sums.ties
    if not problem.design.moving and not problem.restrictions and is_exact:
        return step
    gradient = problem.gradient(smoothed.penalty)
    if problem.restrictions:
        system = _free_system(problem, smoothed.penalty, smoothed.scale)
        step = _allowed(problem, system, system.solve(gradient))[0]
    ridge = _levenberg_ridge(problem, system, step)
    if point.sums.curvature is not None:
        # Scoring crawls where a curve is weak, or the observed information far from the expected.
        raw = problem.design.on_diagonal(point.sums.curvature)
        raw = raw if point.sums.excess is None else raw + point.sums.excess
        observed = system.less(problem.constraint.T @ raw @ problem.constraint, _FLATTEST)
        newton = observed.solve(gradient)
        if ridge is None or _longest_turn(problem, newton) <= _LONGEST_TURN:
            system, step, ridge = observed, newton, None
    if ridge is not None:
        system = _free_system(problem, smoothed.penalty + ridge, smoothed.scale)
        step = system.solve(gradient)
    if point.sums.ties and not problem.restrictions:
        # By Woodbury's identity, the step under H - UU'.
        ties = problem.constraint.T @ np.hstack(point.sums.ties)
        pulls = system.solve(ties)
        step = step + pulls @ np.linalg.solve(np.eye(ties.shape[1]) - ties.T @ pulls, ties.T @ step)
    if problem.restrictions:
        step, binding = _allowed(problem, system, system.solve(gradient))
        if kinks:
            step = _stop_at_kinks(problem, point, system.holding(binding), step)
            step = _allowed(problem, system, step)[0]
    elif kinks:
        step = _stop_at_kinks(problem, point, system, step)
    longest = _longest_turn(problem, step)
    return step if longest <= _LONGEST_TURN else step * (_LONGEST_TURN / longest)


def _longest_turn(problem: Problem, step: Array) -> float:
    return max(
        (math.hypot(*step[angles].tolist()) for angles in problem.design.angles.values()), default=0
    )


def first_step(problem: Problem, system: AnySystem, step: Array) -> Array:
    """Return an allowed step from flat curves, which as yet say nothing of their directions."""
    if not problem.restrictions:
        return step
    angles = np.flatnonzero(problem.design.is_angle)
    system = system.holding(1.0 * (angles[:, None] == np.arange(len(step))))
    return problem.restrictions.shapes.nearest(system, system.solve(problem.score))[0]


def _free_system(problem: Problem, penalty: Penalty, scale: float) -> AnySystem:
    """Return the system in which a weight may leave its bound."""
    within = problem.restrictions.open_steps if problem.restrictions else None
    return problem.open_system(penalty, scale, within)


def _allowed(problem: Problem, system: AnySystem, step: Array) -> tuple[Array, Array]:
    """Return the nearest step within the bounds, and the rows of those that bind it."""
    assert problem.restrictions is not None
    bounds = problem.restrictions.bounds
    step, binds = bounds.nearest(system, step)
    return step, bounds.rows[binds]


def damp_oscillation(problem: Problem, step: Array, last_step: Array) -> Array:
    """Shorten a step that undoes the last one, as scoring does where it misjudges the curvature."""
    pull = problem.information @ last_step
    overlap = step @ pull
    last_square = last_step @ pull
    if overlap < 0 and overlap**2 > _OPPOSED * last_square * (step @ problem.information @ step):
        # Steps in the ratio r add up to step / (1 - r).
        return step / (1 - max(overlap / last_square, -1))
    return step


def _levenberg_ridge(problem: Problem, system: AnySystem, step: Array) -> Penalty | None:
    """Return a ridge that reins in each index that would turn too far, leaving the rest free."""
    if _longest_turn(problem, step) <= _LONGEST_TURN:
        return None
    strengths = np.zeros(len(step))
    for angles in problem.design.angles.values():
        turn = step[angles]
        square = turn @ turn
        if square > _LONGEST_TURN**2:
            # One Newton step on 1 / |turn| = 1 / longest, as in Moré and Sorensen (1983).
            variance = turn @ system.inverse[angles, angles] @ turn
            strengths[angles] = (square**0.5 / _LONGEST_TURN - 1) * square / variance
    return Penalty.ridge(strengths)


def _stop_at_kinks(problem: Problem, point: Point, system: AnySystem, step: Array) -> Array:
    """Minimise the quadratic plus force × max(rows Δ + gaps) for each kink that pushes back."""
    design = problem.design
    move = problem.moved(point.theta, step) - point.theta
    # The larger of the forces before and after the step makes sure that the step goes downhill.
    scores = np.array([point.sums.score, point.sums.score - point.sums.information @ move])
    pushing = []
    for i, term in design.moving.items():
        raw = design.raw[i]
        for kink in term.kinks(point.theta[raw], point.anchors[i]):
            force = (-scores[:, raw] @ kink.rescaling).max()
            if force > 0:
                pushing.append((kink.rows @ problem.constraint[raw], kink.gaps, force))
    if not pushing:
        return step
    rows, gaps, forces = zip(*pushing)
    stacked = np.vstack(rows)
    heights = stacked @ step + np.concatenate(gaps)
    sizes = [len(each) for each in gaps]
    multipliers = shared_forces(system.inverse_form(stacked), heights, list(forces), sizes)
    return step - system.solve(multipliers @ stacked)
