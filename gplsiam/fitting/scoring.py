"""The default solver: penalized Fisher scoring on the sphere, with step halving."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from gplsiam._typing import Array
from gplsiam.errors import GPLSIAMError
from gplsiam.families.base import Family
from gplsiam.fitting.rows import Rows
from gplsiam.fitting.shape import update_shape
from gplsiam.fitting.smoothing import Leash, Smoothed, rho_limits, smooth, typical_rho
from gplsiam.fitting.solution import Solution
from gplsiam.fitting.steps import choose_step, damp_swing
from gplsiam.fitting.sums import Request, Start
from gplsiam.fitting.working import Point, Problem, linearise

# Most fits end before these iterations, at which the costlier safeguards begin.
_KINKS_FROM, _CURVATURE_FROM, _LEASH_FROM = 3, 5, 8
_MOST_HALVINGS = 30


@dataclass(frozen=True)
class Solver:
    """Fits one design to `n` rows whose response has the given `mean`."""

    rows: Rows
    family: Family
    n: int
    mean: float
    maxiter: int
    tol: float

    def start(self, directions: Mapping[int, Array], start: Start = "data") -> Point:
        """Return flat curves along some directions, with sums at rough starting means."""
        theta, anchors = self.rows.settle(self.rows.design.aim(directions), {})
        request = Request(self.rows.design, theta, self.family, start, self.mean)
        return Point(theta, anchors, self.family, self.rows.reduce(request))

    def evaluate(
        self,
        theta: Array,
        anchors: Mapping[int, Any],
        family: Family,
        judge: Family | None = None,
        curvature: bool = False,
    ) -> Point:
        """Settle the boundaries at θ and add up the rows."""
        return self.add_up(*self.rows.settle(theta, anchors), family, judge, curvature)

    def add_up(
        self,
        theta: Array,
        anchors: dict[int, Any],
        family: Family,
        judge: Family | None = None,
        curvature: bool = False,
    ) -> Point:
        """Add up the rows at a θ whose boundaries are settled."""
        request = Request(self.rows.design, theta, family, judge=judge, curvature=curvature)
        return Point(theta, anchors, family, self.rows.reduce(request))

    def solve(
        self,
        directions: Mapping[int, Array],
        first: Point | None = None,
        straight: Collection[int] = (),
    ) -> Solution:
        """Fit from some directions. `first` is their `start`, if it is at hand.

        The terms at the positions `straight` are held at their largest smoothing parameter.
        """
        point = first or self.start(directions)
        problem = linearise(self.rows.design, point, self.n)
        # From the stiff side, the updates can settle on a straight line and miss a sharp bend.
        limits, rho = rho_limits(problem), 0.03 * typical_rho(problem)
        for i in straight:
            own = problem.design.sp_slices[i]
            rho[own] = limits[0][own] = limits[1][own]
        scale = self.family.scale or problem.rss / self.n
        smoothed = self._smooth(problem, point, rho, scale, limits, 3)
        moved = self.evaluate(problem.moved(point.theta, smoothed.step), {}, self.family)
        if not moved.sums.loss < np.inf:
            moved = self._constant_mean(directions, smoothed)
        return self.iterate(moved, smoothed.rho, smoothed.scale, limits)

    def iterate(
        self, point: Point, rho: Array, scale: float, limits: tuple[Array, Array] | None = None
    ) -> Solution:
        """Take steps from a point at which the means are in range, until they are negligible."""
        design = self.rows.design
        before, previous_gain, last_step = point, np.inf, np.zeros(design.n_free)
        leash = Leash(len(rho))
        for iteration in range(1, self.maxiter + 1):
            problem = linearise(design, point, self.n)
            limits = limits or rho_limits(problem)
            near = leash.limits(rho, limits) if iteration >= _LEASH_FROM else limits
            smoothed = self._smooth(problem, point, rho, scale, near, 2)
            step = choose_step(problem, point, smoothed, iteration >= _KINKS_FROM)
            gain = step @ (problem.information @ step + smoothed.penalty * step) / smoothed.scale
            family, shape_gain = point.family, 0.0
            if point.sums.shape is not None:
                family, shape_gain = update_shape(family, point.sums.shape, smoothed.edf / self.n)
            converged = smoothed.settled and gain < self.tol and shape_gain < 10 * self.tol
            # When only rounding errors are left, no step is small beside the scale.
            converged |= point.sums.products[-1, -1] < 1e-4 * self.n * problem.least_scale
            if iteration >= _LEASH_FROM:
                leash.record(np.log(smoothed.rho / rho), gain)
            rho, scale = smoothed.rho, smoothed.scale
            if converged and not self._worth_polishing(point, gain, previous_gain):
                break
            if iteration < self.maxiter:
                slow = gain > 0.05 * previous_gain or point.sums.curvature is not None
                curvature = bool(design.moving) and iteration >= _CURVATURE_FROM and slow
                step = damp_swing(problem, step, last_step) if iteration >= _KINKS_FROM else step
                before, previous_gain, last_step = point, gain, step
                point = self._descend(problem, point, smoothed, step, family, curvature)
        if point.family.scale is None:
            pearson = point.sums.products[-1, -1]
            scale = max(pearson / max(self.n - smoothed.edf, 0.5), problem.least_scale)
        at_edge = self._runs_to_edge(before, point)
        return Solution(point, problem, rho, scale, self.n, converged, iteration, at_edge)

    def _smooth(
        self,
        problem: Problem,
        point: Point,
        rho: Array,
        scale: float,
        limits: tuple[Array, Array],
        updates: int,
    ) -> Smoothed:
        known = point.family.scale
        return smooth(problem, rho, known or scale, limits, None if known else self.n, updates)

    def _constant_mean(self, directions: Mapping[int, Array], smoothed: Smoothed) -> Point:
        """Start at the overall mean, for links under which a first step can leave the range."""
        point = self.start(directions, "mean")
        problem = linearise(self.rows.design, point, self.n)
        root = problem.inverse_root(smoothed.penalty, smoothed.scale)
        point = self.evaluate(
            problem.moved(point.theta, root @ problem.score @ root), {}, self.family
        )
        if not point.sums.loss < np.inf:
            raise GPLSIAMError(
                f"No coefficients were found that keep the mean in the range of the "
                f"{self.family.name} family under the {self.family.link} link. Add an intercept, "
                "check the offset, or use the family's default link."
            )
        return point

    def _descend(
        self,
        problem: Problem,
        point: Point,
        smoothed: Smoothed,
        step: Array,
        family: Family,
        curvature: bool,
    ) -> Point:
        """Halve the step until the penalized loss, at fixed λ and family, does not rise."""
        psi, judge = problem.coefficients, None if family is point.family else point.family
        allowed = point.sums.loss + smoothed.penalty @ psi**2
        allowed += 1e-7 * smoothed.scale + 1e-13 * abs(allowed)
        move, anchors = problem.moved(point.theta, step) - point.theta, point.anchors
        for halvings in range(_MOST_HALVINGS):
            share = 0.5**halvings
            trial = self.evaluate(point.theta + share * move, anchors, family, judge, curvature)
            if trial.sums.judged_loss + smoothed.penalty @ (psi + share * step) ** 2 <= allowed:
                return trial
            # Even a refused step shows which rows may take over a boundary.
            anchors = trial.anchors
        return point

    def _worth_polishing(self, point: Point, gain: float, previous_gain: float) -> bool:
        """With nothing but coefficients to estimate, go on to full precision, as a GLM does."""
        design = self.rows.design
        if design.moving or np.isnan(design.fixed_sp).any() or self.edge_gap(point) < 1e-4:
            return False
        return 1e-11 * self.tol < gain < 0.9 * previous_gain

    def edge_gap(self, point: Point) -> float:
        """Return how near a mean comes to a bound, as a share of the overall mean's distance."""
        means = point.family.link.mean(np.array([point.sums.low, point.sums.high]))
        bounds = [bound for bound in point.family.bounds if np.isfinite(bound)]
        return min([1.0, *(np.abs(means - b).min() / min(abs(self.mean - b), 1) for b in bounds)])

    def _runs_to_edge(self, before: Point, point: Point) -> bool:
        """Tell means that head for a bound from means that are just small."""
        if not point.family.reaches_bounds or (gap := self.edge_gap(point)) > 1e-4:
            return False
        drift = max(before.sums.low - point.sums.low, point.sums.high - before.sums.high)
        return bool(drift > 0.05 or gap < 1e-11 or point.family.link.name in ("identity", "sqrt"))
