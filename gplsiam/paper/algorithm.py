"""The algorithm in the appendix of Silva and Paula (arXiv:2605.21641), restarts included.

Comments give the paper's step numbers. Two slips are corrected: a restart follows the smallest α₁,
not the largest, and φ is 1 for the binomial and Poisson families.
"""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from functools import partial
from typing import cast

import numpy as np

from gplsiam._typing import TINY, Array
from gplsiam.errors import GPLSIAMError
from gplsiam.families.base import Family
from gplsiam.fitting.passes.chunks import Chunk
from gplsiam.fitting.solution import Solution
from gplsiam.fitting.solver import Solver
from gplsiam.fitting.steps.problem import Point, linearise
from gplsiam.linalg.elimination import factor
from gplsiam.linalg.penalty import Penalty
from gplsiam.paper.published_index import PaperIndex, fields_of
from gplsiam.terms.index_curve import IndexTerm

# The paper's own constants.
_RIDGE = 1e-7
_RESTART_AFTER = 80
_SMALLEST_FIRST_WEIGHT = 0.05
_LARGEST_CHANGE = 1e6
_ADDED_TO_OBJECTIVE = 1e-4
_LARGEST_STARTING_WEIGHT = 0.8
_SMALLEST_STARTING_FIRST_WEIGHT = 0.2
# Ours, for the fits of step (a), which the paper leaves to R's glm.
_START_ITERATIONS = 25
_START_TOLERANCE = 1e-3
_CURVE_TOLERANCE = 1e-6


def solve_as_published(solver: Solver, start: Mapping[int, Array], seed: int) -> Solution:
    """Return the iterate, over all restarts, whose penalized likelihood changed least."""
    if len(solver.family.free):
        raise GPLSIAMError(
            f"method='paper' cannot estimate the parameters of the {solver.family.name} family. "
            "Use the default method."
        )
    terms = [
        PaperIndex(**fields_of(term)) if isinstance(term, IndexTerm) else term
        for term in solver.rows.design.terms
    ]
    solver = solver.with_terms(terms)
    random = np.random.default_rng(seed)
    best = None
    least = np.inf
    total = 0
    while total < solver.maxiter and not least < solver.tol:
        total += 1
        for count, (solution, change) in enumerate(_run(solver, start, random)):
            total += count > 0
            if best is None or change < least:
                best = solution
                least = change
            if least < solver.tol or total >= solver.maxiter:
                break
        start = {}
    if best is None:
        raise GPLSIAMError("method='paper' found no usable start. Use the default method.")
    return replace(best, converged=least < solver.tol, n_iter=total)


def _run(
    solver: Solver, start: Mapping[int, Array], random: np.random.Generator
) -> Iterator[tuple[Solution, float]]:
    """Yield each iterate from one random start, and its `met`, until a restart is due."""
    design = solver.rows.design
    n = solver.n
    indices = {i: term for i, term in design.moving.items() if isinstance(term, PaperIndex)}
    directions = {i: _draw(term, random) for i, term in indices.items()}
    for i, direction in start.items():
        directions[i] = direction * np.sign(indices[i].rate(indices[i].aim(direction)))
    point = _initial(solver, directions)
    penalties = design.penalties
    estimated = ~penalties.is_fixed
    sp = np.where(estimated, random.uniform(1, 1000, len(estimated)), penalties.fixed_sp)  # (a.8)
    scale = solver.family.scale or 1 / random.uniform(1, 100)
    objective = np.inf
    problem = linearise(design, point, n) if point.sums.is_in_range else None
    for _ in range(_RESTART_AFTER):
        if problem is None:
            return
        penalty = penalties.combined(scale * sp)
        system = factor(problem.information, penalty + _ridge(design.n_free))  # (b.1)
        step = system.solve(problem.gradient(penalty))  # (b.2)
        theta = point.theta + design.is_value * (problem.moved(point.theta, step) - point.theta)
        for i, term in indices.items():
            theta[design.raw[i]] = term.turned(theta[design.raw[i]], step[design.angles[i]])
        if not np.isfinite(theta).all():
            return
        point = _rebuild(solver, theta)
        if not point.sums.is_in_range:
            return
        problem = linearise(design, point, n)
        traces, _, _, roughness = system.forms(penalties, problem.coefficients)
        edf = penalties.ranks(sp)[0] - scale * sp * traces  # (c)
        sp = np.where(estimated, edf / (roughness + TINY), sp)
        df_resid = n - system.trace(problem.information)  # (d)
        scale = solver.family.scale or point.sums.pearson / df_resid
        firsts = [term.weights(theta[design.raw[i]])[0][0] for i, term in indices.items()]
        if not (min(firsts, default=1) >= _SMALLEST_FIRST_WEIGHT and (sp > 0).all() and scale > 0):
            return  # (e)
        likelihood = solver.rows.reduce(
            partial(_likelihood, point.theta, cast(Family, point.family), scale)
        )
        previous = objective
        objective = likelihood - 0.5 * float(sp @ roughness)  # (f)
        change = (
            abs(objective - previous) / (abs(previous) + _ADDED_TO_OBJECTIVE)
            if previous < np.inf
            else 1.0
        )
        if not change <= _LARGEST_CHANGE:
            return
        yield Solution(point, problem, sp * scale, scale, n, False, 0), change


def _ridge(size: int) -> Penalty:
    return Penalty.ridge(np.full(size, _RIDGE))


def _draw(term: PaperIndex, random: np.random.Generator) -> Array:
    """Step (a.3). Beyond some 70 covariates no draw passes, and the last one is used."""
    for _ in range(1000):
        alpha = np.append(1, random.uniform(-1, 1, term.n_angles))
        alpha /= np.linalg.norm(alpha)
        if alpha.max() < _LARGEST_STARTING_WEIGHT and alpha[0] > _SMALLEST_STARTING_FIRST_WEIGHT:
            break
    return alpha @ term.index.axes()


def _initial(solver: Solver, directions: Mapping[int, Array]) -> Point:
    """Steps (a.2) to (a.5): a GLM, and then each curve unpenalized with that GLM as offset."""
    design = solver.rows.design
    theta, anchors = solver.rows.settle(design.aim(directions), {})
    if design.terms[0].width:
        glm = replace(
            solver.with_terms(design.terms[:1]), maxiter=_START_ITERATIONS, tol=_START_TOLERANCE
        )
        theta[design.raw[0]] = glm.solve({}).point.theta
    base = solver.add_up(theta, anchors, solver.likelihood)
    if not base.sums.is_in_range:
        return base
    curves = sum(_fit_alone(solver, base, i) - theta for i in range(1, len(design.terms)))
    return _rebuild(solver, theta + curves)


def _fit_alone(solver: Solver, point: Point, i: int) -> Array:
    design = solver.rows.design
    block = design.curves[i]
    for _ in range(_START_ITERATIONS):
        problem = linearise(design, point, solver.n)
        step = np.zeros(design.n_free)
        system = factor(problem.information[block, block], _ridge(block.stop - block.start))
        step[block] = system.solve(problem.score[block])
        if step @ problem.score < _CURVE_TOLERANCE * abs(point.sums.loss):
            break
        for halvings in range(10):
            theta = problem.moved(point.theta, step / 2**halvings)
            if (
                trial := solver.add_up(theta, point.anchors, point.likelihood)
            ).sums.loss < point.sums.loss:
                point = trial
                break
        else:
            break
    return point.theta


def _rebuild(solver: Solver, theta: Array) -> Point:
    """Recompute the knots, centre each curve and its slope, and add up the rows."""
    design = solver.rows.design
    theta, anchors = solver.rows.settle(theta, {})
    if design.moving:
        totals = solver.rows.reduce(partial(_totals, theta))
        for i, term in design.moving.items():
            coefficients = theta[design.raw[i]]
            sums = totals[design.raw[i]]
            if isinstance(term, PaperIndex) and term.centred:
                coefficients[-1] += sums[-2] / sums[: term.k].sum()
                coefficients[: term.k] -= (
                    coefficients[: term.k] @ sums[: term.k] / sums[: term.k].sum()
                )
    return solver.add_up(theta, anchors, solver.likelihood)


def _totals(theta: Array, batch: Iterable[Chunk]) -> Array:
    totals = np.zeros(len(theta))
    for chunk in batch:
        totals[chunk.columns] += chunk.matrix(theta) @ chunk.weights
    return totals


def _likelihood(theta: Array, family: Family, scale: float, batch: Iterable[Chunk]) -> float:
    total = 0.0
    for chunk in batch:
        y = chunk.frame["y"]
        weights = chunk.weights
        mu = family.link.mean(chunk.predictor(theta))
        if family.has_distribution:
            total += family.log_density(y, mu, weights, scale).sum()
        else:
            total -= 0.5 * float(weights @ family.deviance(y, mu)) / scale
    return total
