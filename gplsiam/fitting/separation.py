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
from gplsiam.data.frame import Frame
from gplsiam.fitting.criterion import Held
from gplsiam.fitting.passes.chunks import Chunk
from gplsiam.fitting.passes.rows import Rows
from gplsiam.fitting.penalties import tuning
from gplsiam.fitting.solution import Solution
from gplsiam.fitting.solver import Solver
from gplsiam.fitting.steps.edges import near_edges
from gplsiam.fitting.steps.problem import DAMPING, Point, linearise
from gplsiam.linalg.dense import eigh, inverse_root
from gplsiam.linalg.penalty import Penalty

_LOST = 30.0  # times the variance that a combination has about a constant mean
_HELD = 0.1  # the share of its curvature that a combination has from the penalty
_PROBE = 0.2  # standard errors
_STEEPER = 10.0  # a probe that moves η by over 5 raises the loss by twice this many parabolas


def finite(solver: Solver, solution: Solution) -> Solution:
    """Return the fit itself if its maximum is finite, and else the one under Firth's prior."""
    if (axes := infinite_axes(solver, solution)) is None:
        return solution
    # Once a line explains all the rows of its smooth, they say nothing of any bend.
    design, solver = solution.design, solver.like(solution)
    before = linearise(design, solver.start(solution.directions, "mean"), solver.n).information
    kept = _LOST * solution.problem.information.diagonal() - before.diagonal()
    lines = (
        i
        for i, block in enumerate(design.curves)
        if design.terms[i].sp and i not in solution.held.straight and kept[block].sum() < 0
        if axes[block][~design.penalties.covered[block]].any()
    )
    held = solution.held + Held(tuple(lines))
    # A family's own scale changes its units with Tweedie's power, so the prior keeps in step.
    share = _prior_scale(solver, solution) / (solution.point.family.scale or 1)
    solver = replace(solver, infinite=axes, prior_scale=share, held=held)
    fit = tuning.solve(solver, solution.directions)
    return replace(fit, prior_scale=share * (fit.point.family.scale or 1))


def _prior_scale(solver: Solver, solution: Solution) -> float:
    """Return what one event weighs, in the units of the weights and of the response."""
    family = solution.point.family
    if family.scale is not None:
        weight, n, fractions, rates = solver.rows.source.reduce(partial(_weights, family.discrete))
        # Whole weights count rows, and those of a rate or a proportion turn it into events.
        return float(family.scale * (weight / n if fractions and not rates else 1))
    if is_separated(solver, solution):
        # No residual is left to give the scale.
        return _spread_about_mean(solver, solution)
    return solution.scale


def _spread_about_mean(solver: Solver, solution: Solution) -> float:
    return solver.like(solution).start(solution.directions, "mean").sums.pearson / solver.n


def _weights(is_discrete: bool, frame: Frame, _: int) -> Array:
    """Return the sum of the weights, the rows, and those whose weight or rate is not whole."""
    frame = frame.counted()
    weights, rates = frame.own_weights, frame["y"] * is_discrete
    return np.array(
        [weights.sum(), frame.n, *(np.count_nonzero(values % 1) for values in (weights, rates))]
    )


def is_separated(solver: Solver, solution: Solution) -> bool:
    """Tell whether the fitted predictor splits the rows in full, though a penalty holds it back."""
    point = solution.point
    if len(near_edges(point, solver.mean)) < 2:
        return False
    weight = _spread_about_mean(solver, solution)
    steep = point.theta * (1 + _STEEPER**2 * solution.design.is_value)
    return solver.like(solution).add_up(steep, point.anchors, point.likelihood).sums.loss < weight


def infinite_axes(solver: Solver, solution: Solution) -> Array | None:
    """Return the combinations as columns, or None if there is none."""
    point, family = solution.point, solution.point.family
    # With one mean for each row, the information vanishes only as that mean nears a bound.
    may_vanish = family.reaches_bounds and near_edges(point, solver.mean, 1 / _LOST)
    is_cut_off = family.link.name == "log" and family.bounds[0] < 0
    if family.is_factored and not (may_vanish or is_cut_off):
        return None
    solver = solver.like(solution)
    if point.likelihood.unit != family.unit:
        # The equations of correlated rows can have a root there, by the luck of the neighbours.
        rows = Rows(solution.design, solver.rows.source, family.unit)
        solver = replace(solver, rows=rows, likelihood=family)
        return infinite_axes(solver, solver.solve(solution.directions))
    axes, variances = _with_lost_information(solver, solution)
    if not axes.size:
        return None
    scale = _prior_scale(solver, solution)
    if scale < solution.scale / _STEEPER:
        # Under such light weights the fit stopped early, and the probe needs the very end.
        solver = replace(solver, tol=solver.tol * scale / solution.scale)
        solution = solver.iterate(point, solution.strengths, solution.scale)
        point, (axes, variances) = solution.point, _with_lost_information(solver, solution)
        if not axes.size:
            return None
    steps = np.hstack([axes, -axes]) * (_PROBE * scale**0.5)
    rises = solver.rows.reduce(partial(_losses, point, solution.problem.constraint @ steps))
    rises += 2 * solution.problem.score @ steps - point.sums.loss
    shares = (rises + [solution.penalty(step) for step in steps.T]) / (_PROBE**2 * scale)
    is_parabola = (shares > 1 / _STEEPER) & (shares < 2 * _STEEPER)
    axes = axes[:, ~is_parabola.reshape(2, -1).all(axis=0)]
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
    informed = np.flatnonzero(
        (after.diagonal() > _LOST * before.diagonal()) & (design.is_angle == 0)
    )
    if not len(informed):
        return informed, informed
    root = inverse_root(before[informed[:, None], informed])
    ratios, vectors = eigh(root @ after[informed[:, None], informed] @ root.T)
    axes = (
        after[:, informed] @ root.T @ (vectors[:, ratios > _LOST] / np.sqrt(ratios[ratios > _LOST]))
    )
    # What a penalty holds is finite, however little the rows say of it.
    axes = axes[:, np.array([solution.penalty(axis) < _HELD for axis in axes.T], bool)]
    axes[design.is_angle > 0] = 0
    # A family's own constants, such as θ, may be infinite.
    shares = axes**2 / after.diagonal()[:, None]
    kept = shares.copy()
    for term, free in zip(design.terms, design.free):
        kept[free] *= term.predictor <= len(family.further_predictors)
    return axes[:, kept.max(axis=0) > shares.max(axis=0) / _STEEPER], after.diagonal()


def _losses(point: Point, moves: Array, batch: Iterable[Chunk]) -> Array:
    """Return the loss after each move."""
    losses = np.zeros(moves.shape[1])
    for chunk in batch:
        matrix = chunk.matrix(point.theta)
        eta = chunk.values(point.theta) @ matrix + chunk.offset
        for j, move in enumerate(direction @ matrix for direction in moves[chunk.columns].T):
            losses[j] += point.likelihood.evaluate(chunk.frame, eta + move)[0]
    return losses
