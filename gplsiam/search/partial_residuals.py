"""The working residuals that a direction search looks at, row by row."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from gplsiam._frozen import frozen
from gplsiam._typing import TINY, Array
from gplsiam.fitting.solver import Solver
from gplsiam.fitting.steps.problem import Point, Problem
from gplsiam.likelihoods.likelihood import Likelihood
from gplsiam.linalg.bordered import principal
from gplsiam.linalg.elimination import factor
from gplsiam.search.scanner import Scanner

_LIGHT_SMOOTHING = 0.1  # of the typical ζ, so that plain smooths take what is theirs


@frozen
class View:
    """One index on the rows that it covers: where they are, its data and its present curve.

    Its `multiplier` is a plain 1 unless the term has one.
    """

    rows: Array
    data: Array
    multiplier: Any
    curve: Array

    @property
    def is_plain(self) -> bool:
        return isinstance(self.multiplier, float)


@frozen
class Residuals:
    """Working weights and residuals of all rows, and a view for each index."""

    weights: Array
    values: Array
    views: dict[int, View]

    @cached_property
    def _keys(self) -> Array:
        """A number for each row that depends on neither row order nor the covariates' units."""
        keys = self.values / (np.abs(self.values).sum() / len(self.values) + TINY)
        for view in self.views.values():
            keys[slice(None) if len(view.rows) == len(keys) else view.rows] += np.einsum(
                "ij,ij->j", view.data, view.data
            )
        return keys

    @cached_property
    def _order(self) -> Array:
        return self._keys.argsort()

    def thinned(self, i: int, most: int) -> View:
        """Return one view on at most `most` rows."""
        view = self.views[i]
        n = len(self.views[i].rows)
        if n <= most:
            return view
        order = self._order if n == len(self.values) else self._keys[view.rows].argsort()
        kept = order[np.arange(n, 2 * most * n, 2 * n) // (2 * most)]
        data = view.data.take(kept, axis=1)
        multiplier = view.multiplier if view.is_plain else view.multiplier[kept]
        return View(view.rows[kept], data, multiplier, view.curve[kept])

    def scanner(self, view: View, k: int) -> Scanner:
        """Return a scanner over the rows of a view."""
        return Scanner(view.data, self.weights[view.rows] * view.multiplier**2, k)

    def seen_by(self, view: View) -> Array:
        """Return the residuals on the scale of the view's curve."""
        values = self.values[view.rows]
        if view.is_plain:
            return values
        return values / np.where(view.multiplier == 0, np.inf, view.multiplier)


def before_fit(solver: Solver, point: Point, problem: Problem) -> Residuals:
    """Return what the terms without a direction leave of the starting working response."""
    design = problem.design
    static = np.ones(design.n_free, bool)
    for i in design.moving:
        static[design.free[i]] = False
    typical = design.penalties.balancing(problem.information)
    penalty = design.penalties.combined(_LIGHT_SMOOTHING * typical)
    system = factor(principal(problem.information, np.flatnonzero(static)), penalty.on(static))
    step = np.zeros(design.n_free)
    step[static] = system.solve(problem.score[static])
    return _collect(solver, problem.moved(point.theta, step), point.likelihood, is_start=True)


def after_fit(solver: Solver, point: Point, is_whitened: bool = True) -> Residuals:
    """Return the working residuals of a fit: in a series given their neighbours, or as they are."""
    return _collect(solver, point.theta, point.likelihood, False, is_whitened)


def _collect(
    solver: Solver, theta: Array, likelihood: Likelihood, is_start: bool, is_whitened: bool = True
) -> Residuals:
    design = solver.rows.design
    weights = []
    values = []
    start = 0
    parts: dict[int, list[tuple[Any, ...]]] = {i: [] for i in design.owners}
    for chunk in solver.rows.each_chunk():
        n = chunk.frame.n
        eta = chunk.values(theta) @ chunk.compact(theta)
        if is_start:
            working = likelihood.at_start(chunk.frame, "data", solver.mean).less(eta)
        else:
            working = likelihood.at(chunk.frame, eta + chunk.offset)
        working = working if is_whitened else working.separate()
        weights.append(working.diagonal)
        values.append(working.on_link_scale)
        for position, data, _, rows, multiplier in chunk.moving:
            for i in filter(parts.__contains__, design.keys[position]):
                term = design.moving[i]
                rows = np.arange(n) if rows is None else rows
                curve = term.values(data, theta[design.raw[i]], np.arange(term.width))
                curve = curve if multiplier is None else curve * (multiplier != 0)
                factors = 1.0 if multiplier is None else multiplier
                parts[i].append((rows + start, term.scanned(data), factors, curve))
        start += n
    views = {i: View(*map(_joined, zip(*pieces))) for i, pieces in parts.items()}
    return Residuals(_joined(weights), _joined(values), views)


def _joined(parts: Sequence[Any]) -> Any:
    """Join what the chunks gave for their rows, unless that is one number for all."""
    return parts[0] if len(parts) == 1 or isinstance(parts[0], float) else np.concatenate(parts, -1)
