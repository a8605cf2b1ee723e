"""The algorithm in the appendix of Silva and Paula (arXiv:2605.21641), restarts included.

Comments give the paper's step numbers. Two slips are corrected: a restart follows the smallest α₁,
not the largest, and φ is 1 for the binomial and Poisson families.
"""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from gplsiam._typing import Array
from gplsiam.errors import GPLSIAMError
from gplsiam.families.base import Family
from gplsiam.fitting.chunks import Chunk
from gplsiam.fitting.design import Design
from gplsiam.fitting.rows import Rows
from gplsiam.fitting.scoring import Solver
from gplsiam.fitting.solution import Solution
from gplsiam.fitting.working import Point, linearise
from gplsiam.linalg import inverse_root
from gplsiam.terms.base import Term
from gplsiam.terms.index import IndexTerm

_RIDGE, _RESTART_AFTER, _SMALLEST_FIRST_WEIGHT = 1e-7, 80, 0.05


@dataclass(frozen=True, kw_only=True)
class PaperIndex(IndexTerm):
    """An index with the paper's T = diag(f' - mean(f')) Z J. Its last raw parameter is mean(f')."""

    @property
    def width(self) -> int:
        return super().width + 1

    def fill(self, data: Any, theta: Array, out: Array, inside: bool = False) -> None:
        super().fill(data, theta, out, inside)
        out[self.line] -= theta[-1] * data

    def constraint(self, theta: Array, totals: Array, anchors: Any) -> Array:
        """The last columns move α̃, with the knots held still."""
        (k, q), alpha = self.basis.shape, self.weights(theta)[0]
        jacobian = alpha[0] * (np.eye(len(alpha)) - np.outer(alpha, alpha))[:, 1:]
        matrix = np.zeros((self.width, q + self.n_angles))
        matrix[:k, :q] = self.basis - self.centred * (totals[:k] @ self.basis) / totals[:k].sum()
        matrix[self.line, q:] = np.vstack([self.axes().T, self.mean]) @ jacobian * self.rate(theta)
        return matrix

    def turned(self, theta: Array, step: Array) -> Array:
        """Return θ with `step` added to α̃."""
        alpha, theta = self.weights(theta)[0], theta.copy()
        theta[self.line] = np.append(np.append(1, alpha[1:] / alpha[0] + step) @ self.axes(), 0)
        return theta


def exact(term: Term) -> Term:
    """Return a term with the true derivative in place of the paper's, if it has that."""
    return IndexTerm(**vars(term)) if isinstance(term, PaperIndex) else term


def solve_as_published(solver: Solver, start: Mapping[int, Array], seed: int) -> Solution:
    """Return the iterate, over all restarts, whose penalized likelihood changed least."""
    if len(solver.family.free):
        raise GPLSIAMError(
            f"method='paper' cannot estimate the parameters of the {solver.family.name} family. "
            "Use the default method."
        )
    terms = [
        PaperIndex(**vars(term)) if isinstance(term, IndexTerm) else term
        for term in solver.rows.design.terms
    ]
    solver = replace(solver, rows=Rows(Design(terms), solver.rows.source, solver.rows.tick))
    random, best, least, total = np.random.default_rng(seed), None, np.inf, 0
    while total < solver.maxiter and not least < solver.tol:
        total += 1
        for count, (solution, change) in enumerate(_run(solver, start, random)):
            total += count > 0
            if best is None or change < least:
                best, least = solution, change
            if least < solver.tol or total >= solver.maxiter:
                break
        start = {}
    if best is None:
        raise GPLSIAMError("method='paper' found no usable start. Use the default method.")
    at_edge = solver.edge_gap(best.point) < 1e-9 and best.point.family.reaches_bounds
    return replace(best, converged=least < solver.tol, n_iter=total, at_edge=at_edge)


def _run(
    solver: Solver, start: Mapping[int, Array], random: np.random.Generator
) -> Iterator[tuple[Solution, float]]:
    """Yield each iterate from one random start, and its `met`, until a restart is due."""
    design, n = solver.rows.design, solver.n
    indices = {i: term for i, term in design.moving.items() if isinstance(term, PaperIndex)}
    directions = {i: _draw(term, random) for i, term in indices.items()}
    for i, direction in start.items():
        directions[i] = direction * np.sign(indices[i].rate(indices[i].aim(direction)))
    point = _initial(solver, directions)
    estimated = np.isnan(design.fixed_sp)
    sp = np.where(estimated, random.uniform(1, 1000, len(estimated)), design.fixed_sp)  # (a.8)
    scale, objective = solver.family.scale or 1 / random.uniform(1, 100), np.inf
    problem = linearise(design, point, n) if point.sums.loss < np.inf else None
    for _ in range(_RESTART_AFTER):
        if problem is None:
            return
        penalty = sp @ design.penalties
        root = inverse_root(problem.information + np.diag(scale * penalty + _RIDGE))  # (b.1)
        step = root @ problem.gradient(scale * penalty) @ root  # (b.2)
        theta = point.theta + design.is_value * (problem.moved(point.theta, step) - point.theta)
        for i, term in indices.items():
            theta[design.raw[i]] = term.turned(theta[design.raw[i]], step[design.angles[i]])
        if not np.isfinite(theta).all():
            return
        point = _rebuild(solver, theta)
        if not point.sums.loss < np.inf:
            return
        problem, inverse = linearise(design, point, n), root.T @ root
        squares = problem.coefficients**2
        traces = design.penalties @ (1 / (penalty + 1e-300) - scale * inverse.diagonal())  # (c)
        sp = np.where(estimated, sp * traces / (design.penalties @ squares + 1e-300), sp)
        df_resid = n - np.vdot(inverse, problem.information)  # (d)
        scale = solver.family.scale or point.sums.products[-1, -1] / df_resid
        firsts = [term.weights(theta[design.raw[i]])[0][0] for i, term in indices.items()]
        if not (min(firsts, default=1) >= _SMALLEST_FIRST_WEIGHT and (sp > 0).all() and scale > 0):
            return  # (e)
        likelihood = solver.rows.reduce(partial(_likelihood, point.theta, point.family, scale))
        previous, objective = objective, likelihood - 0.5 * sp @ design.penalties @ squares  # (f)
        change = abs(objective - previous) / (abs(previous) + 1e-4) if previous < np.inf else 1.0
        if not change <= 1e6:
            return
        yield Solution(point, problem, sp * scale, scale, n, False, 0), change


def _draw(term: PaperIndex, random: np.random.Generator) -> Array:
    """Step (a.3). Beyond some 70 covariates no draw passes, and the last one is used."""
    for _ in range(1000):
        alpha = np.append(1, random.uniform(-1, 1, term.n_angles))
        alpha /= np.linalg.norm(alpha)
        if alpha.max() < 0.8 and alpha[0] > 0.2:
            break
    return alpha @ term.axes()


def _initial(solver: Solver, directions: Mapping[int, Array]) -> Point:
    """Steps (a.2) to (a.5): a GLM, and then each curve unpenalized with that GLM as offset."""
    design = solver.rows.design
    theta, anchors = solver.rows.settle(design.aim(directions), {})
    if design.terms[0].width:
        rows = Rows(Design(design.terms[:1]), solver.rows.source, solver.rows.tick)
        theta[design.raw[0]] = (
            replace(solver, rows=rows, maxiter=25, tol=1e-3).solve({}).point.theta
        )
    base = solver.add_up(theta, anchors, solver.family)
    if not base.sums.loss < np.inf:
        return base
    curves = sum(_fit_alone(solver, base, i) - theta for i in range(1, len(design.terms)))
    return _rebuild(solver, theta + curves)


def _fit_alone(solver: Solver, point: Point, i: int) -> Array:
    design = solver.rows.design
    own = design.curves[i]
    for _ in range(25):
        problem, step = linearise(design, point, solver.n), np.zeros(design.n_free)
        root = inverse_root(problem.information[own, own] + _RIDGE * np.eye(own.stop - own.start))
        step[own] = root @ problem.score[own] @ root
        if step @ problem.score < 1e-6 * abs(point.sums.loss):
            break
        for halvings in range(10):
            theta = problem.moved(point.theta, step / 2**halvings)
            if (
                trial := solver.add_up(theta, point.anchors, point.family)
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
            own, sums = theta[design.raw[i]], totals[design.raw[i]]
            if isinstance(term, PaperIndex) and term.centred:
                own[-1] += sums[-2] / sums[: term.k].sum()
                own[: term.k] -= own[: term.k] @ sums[: term.k] / sums[: term.k].sum()
    return solver.add_up(theta, anchors, solver.family)


def _totals(theta: Array, batch: Iterable[Chunk]) -> Array:
    totals = np.zeros(len(theta))
    for chunk in batch:
        totals[chunk.columns] += chunk.matrix(theta) @ chunk.weights
    return totals


def _likelihood(theta: Array, family: Family, scale: float, batch: Iterable[Chunk]) -> float:
    total = 0.0
    for chunk in batch:
        y, weights = chunk.frame["y"], chunk.weights
        mu = family.link.mean(chunk.values(theta) @ chunk.matrix(theta) + chunk.offset)
        if family.has_distribution:
            total += family.log_density(y, mu, weights, scale).sum()
        else:
            total -= 0.5 * float(weights @ family.deviance(y, mu)) / scale
    return total
