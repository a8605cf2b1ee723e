"""Turn the solution of a working problem into a step that the directions can take."""

import numpy as np

from gplsiam._typing import Array
from gplsiam.fitting.smoothing import Smoothed
from gplsiam.fitting.working import Point, Problem

_LONGEST_TURN = 0.5  # radians
_FLATTEST = 0.15  # the least curvature allowed, as a share of the expected one


def choose_step(problem: Problem, point: Point, smoothed: Smoothed, kinks: bool) -> Array:
    """Return the free step, allowing for curvature if the point has it, and for `kinks`."""
    root, step = smoothed.root, smoothed.step
    if not problem.design.moving:
        return step
    gradient = problem.gradient(smoothed.penalty)
    if (ridge := _restraint(problem, root, step)) is not None:
        root = problem.inverse_root(smoothed.penalty + ridge, smoothed.scale)
        step = root @ gradient @ root
    elif point.sums.curvature is not None:
        root = _observed(problem, root, point.sums.curvature)
        step = root @ gradient @ root
    if kinks:
        step = _stop_at_kinks(problem, point, root, step)
    longest = max(step[angles] @ step[angles] for angles in problem.design.angles.values()) ** 0.5
    return step if longest <= _LONGEST_TURN else step * (_LONGEST_TURN / longest)


def damp_swing(problem: Problem, step: Array, last_step: Array) -> Array:
    """Shorten a step that undoes the last one, as scoring does where it misjudges the curvature."""
    pull = problem.information @ last_step
    overlap, last_square = step @ pull, last_step @ pull
    if overlap < 0 and overlap**2 > 0.6 * last_square * (step @ problem.information @ step):
        return step / (1 - max(overlap / last_square, -1))
    return step


def _restraint(problem: Problem, root: Array, step: Array) -> Array | None:
    """Return a ridge that reins in each index that would turn too far, leaving the rest free."""
    ridge = None
    for angles in problem.design.angles.values():
        turn = step[angles]
        if (square := turn @ turn) > _LONGEST_TURN**2:
            ridge = np.zeros(len(step)) if ridge is None else ridge
            spread = root[:, angles] @ turn
            ridge[angles] = (square**0.5 / _LONGEST_TURN - 1) * square / (spread @ spread)
    return ridge


def _observed(problem: Problem, root: Array, curvature: Array) -> Array:
    """Replace expected by observed information; scoring alone crawls where a curve is weak."""
    free = problem.constraint.T @ curvature @ problem.constraint
    values, vectors = np.linalg.eigh(root @ free @ root.T)
    return (vectors / np.sqrt(np.maximum(np.abs(1 - values), _FLATTEST))).T @ root


def _stop_at_kinks(problem: Problem, point: Point, root: Array, step: Array) -> Array:
    """Minimise the quadratic plus force × max(rows Δ + gaps) for each kink that pushes back."""
    design, products = problem.design, point.sums.products
    move = problem.moved(point.theta, step) - point.theta
    # The larger of the forces before and after the step makes sure that the step goes downhill.
    scores = np.array([products[-1, :-1], products[-1, :-1] - products[:-1, :-1] @ move])
    rows, gaps, forces = [], [], []
    for i, term in design.moving.items():
        raw = design.raw[i]
        for hinge in term.hinges(point.theta[raw], point.anchors[i]):
            if (force := (-scores[:, raw] @ hinge.relief).max()) > 0:
                rows.append(hinge.rows @ problem.constraint[raw])
                gaps.append(hinge.gaps)
                forces.append(force)
    if not rows:
        return step
    stacked = np.vstack(rows)
    halves = stacked @ root.T
    heights = stacked @ step + np.concatenate(gaps)
    pushes = _balance(halves @ halves.T, heights, forces, [len(each) for each in gaps])
    return step - pushes @ halves @ root


def _balance(coupling: Array, heights: Array, forces: list[float], sizes: list[int]) -> Array:
    """Solve the dual: share each force among its rows until only the highest rows bear any."""
    starts = np.cumsum([0, *sizes[:-1]])
    pushes = np.zeros(len(heights))
    pushes[starts] = forces
    heights = heights - coupling @ pushes
    for _ in range(200):
        level = True
        for start, size in zip(starts, sizes):
            own = slice(start, start + size)
            to = start + heights[own].argmax()
            source = start + np.where(pushes[own] > 0, heights[own], np.inf).argmin()
            if (gap := heights[to] - heights[source]) > 1e-9:
                pull = coupling[to] - coupling[source]
                amount = min(pushes[source], gap / max(pull[to] - pull[source], 1e-300))
                pushes[to] += amount
                pushes[source] -= amount
                heights -= amount * pull
                level = False
        if level:
            break
    return pushes
