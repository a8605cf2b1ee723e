"""The working residuals that a direction search looks at, row by row."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gplsiam._typing import Array
from gplsiam.fitting.chunks import Chunk, chunks, cut
from gplsiam.fitting.scanner import Scanner
from gplsiam.fitting.scoring import Solver
from gplsiam.fitting.smoothing import typical_rho
from gplsiam.fitting.sums import Request, working_rows
from gplsiam.fitting.working import Point, Problem
from gplsiam.linalg import inverse_root


@dataclass(frozen=True)
class View:
    """One index on the rows that it covers: where they are, its data and its present curve."""

    rows: Array
    data: Array
    multiplier: Array
    curve: Array


@dataclass(frozen=True)
class Residuals:
    """Working weights and residuals of all rows, and a view for each index."""

    weights: Array
    values: Array
    views: dict[int, View]

    @cached_property
    def _keys(self) -> Array:
        """A number for each row that depends on neither row order nor the covariates' units."""
        keys = self.values / (np.abs(self.values).mean() + 1e-300)
        for view in self.views.values():
            keys[view.rows] += np.einsum("ij,ij->j", view.data, view.data)
        return keys

    def thinned(self, i: int, most: int) -> View:
        """Return one view on at most `most` rows."""
        view, n = self.views[i], len(self.views[i].rows)
        if n <= most:
            return view
        kept = self._keys[view.rows].argsort()[(2 * np.arange(most) + 1) * n // (2 * most)]
        data = view.data.take(kept, axis=1)
        return View(view.rows[kept], data, view.multiplier[kept], view.curve[kept])

    def scanner(self, view: View, k: int) -> Scanner:
        """Return a scanner over the rows of a view."""
        return Scanner(view.data, self.weights[view.rows] * view.multiplier**2, k)

    def seen_by(self, view: View) -> Array:
        """Return the residuals on the scale of the view's curve."""
        return self.values[view.rows] / np.where(view.multiplier == 0, np.inf, view.multiplier)


def before_fit(solver: Solver, point: Point, problem: Problem) -> Residuals:
    """Return what the terms without a direction leave of the starting working response."""
    design = problem.design
    static = np.ones(design.n_free, bool)
    for i in design.moving:
        static[design.free[i]] = False
    penalty = 0.1 * typical_rho(problem) @ design.penalties
    root = inverse_root((problem.information + np.diag(penalty))[static][:, static])
    step = np.zeros(design.n_free)
    step[static] = root @ problem.score[static] @ root
    request = Request(design, point.theta, point.family, "data", solver.mean)
    return _collect(solver, problem.moved(point.theta, step), request)


def after_fit(solver: Solver, point: Point) -> Residuals:
    """Return the working residuals of a fit."""
    return _collect(solver, point.theta, Request(solver.rows.design, point.theta, point.family))


def _each_chunk(solver: Solver) -> Iterator[Chunk]:
    rows, frame = solver.rows, solver.rows.source.frame
    assert frame is not None
    return iter(rows.cached or chunks(rows.design, frame, cut(rows.design, frame, counted=True)))


def _collect(solver: Solver, theta: Array, request: Request) -> Residuals:
    weights, values, start = [], [], 0
    parts: dict[int, list[tuple[Array, ...]]] = {i: [] for i in solver.rows.design.moving}
    for chunk in _each_chunk(solver):
        matrix, coefficients, n = chunk.matrix(theta), chunk.values(theta), chunk.frame.n
        eta = coefficients @ matrix
        if request.start:
            root, residual = request.starting_rows(chunk)
            residual = residual - root * eta
        else:
            eta += chunk.offset
            mu = request.family.mean(eta)
            root, residual = working_rows(request.family, chunk.frame["y"], eta, mu, chunk.weights)
        weights.append(root * root)
        values.append(residual * root / (weights[-1] + 1e-300))
        for i, data, place, rows, multiplier in chunk.moving:
            rows = np.arange(n) if rows is None else rows
            multiplier = np.ones(len(rows)) if multiplier is None else multiplier
            curve = (coefficients[place] @ matrix[place])[rows]
            curve /= np.where(multiplier == 0, np.inf, multiplier)
            parts[i].append((rows + start, data, multiplier, curve))
        start += n
    views = {i: View(*(np.concatenate(each, -1) for each in zip(*own))) for i, own in parts.items()}
    return Residuals(np.concatenate(weights), np.concatenate(values), views)
