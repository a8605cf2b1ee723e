"""The default solver: penalized Fisher scoring on the sphere, with step halving.

With M = ∂η/∂ψ, the score s, the information W and the penalty S, each iteration solves

    (M'WM + S) Δ = M's - Sψ,

updates λ on those same equations, and halves Δ until the penalized loss does not rise. Among ψ are
the angles by which each index turns (Silva and Paula 2026, with the changes in docs/method.md).
"""

import operator
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import field, replace
from functools import partial
from typing import Any

import numpy as np

from gplsiam._frozen import frozen
from gplsiam._typing import Array
from gplsiam.data.sources.source import Source
from gplsiam.errors import GPLSIAMError
from gplsiam.families.response import Response
from gplsiam.fitting.criterion import FREE, TIE, Held, improved
from gplsiam.fitting.design import Design
from gplsiam.fitting.passes.rows import Rows
from gplsiam.fitting.passes.sums import Request, loss_at
from gplsiam.fitting.penalties.peaks import rival_peaks
from gplsiam.fitting.penalties.smoothing import (
    LEAST_DF_RESID,
    Limits,
    Plan,
    Smoothed,
    TrustRegion,
    following_information,
    smooth,
    strength_limits,
)
from gplsiam.fitting.penalties.wide_term import warm_start
from gplsiam.fitting.solution import Solution
from gplsiam.fitting.steps.adjustments import firth_score, is_within_reach, spread_score, whitened
from gplsiam.fitting.steps.family_parameters import update_parameters
from gplsiam.fitting.steps.problem import Point, Problem, linearise
from gplsiam.fitting.steps.step import choose_step, damp_oscillation, first_step
from gplsiam.likelihoods.likelihood import Likelihood, Start
from gplsiam.likelihoods.units import Sets
from gplsiam.terms.moving import with_one_index_each
from gplsiam.terms.term import Term

# Most fits end before these iterations, at which the costlier safeguards begin.
_KINKS_FROM = 3
_CURVATURE_FROM = 5
_TRUST_REGION_FROM = 8
_STUCK_FROM = 20

# From the stiff side, the updates can settle on a straight line and miss a sharp bend.
_STARTING_SHARE_OF_STRENGTH = 0.03
_UPDATES_AT_START = 3
_UPDATES_PER_PASS = 2
_MOST_ESCAPES = 3  # from one peak of λ to a higher one
_MOST_HALVINGS = 30
_LOSS_ALONE_FROM = 2  # halvings, after which most steps are refused and need no products
_SLOW = 0.05  # a Newton decrement that falls no lower than this share of the last one
_STALLED = 0.9
_ROUGH = 0.1  # a tolerance from which λ may still creep, once that no longer moves the fit
_DRIFT = 0.1  # in log |H| over a step of polishing; on the way to infinity it is about 1
_LOOSER_FOR_PARAMETERS = 10  # θ and its like come from finite differences
_FULL_PRECISION = 1e-11  # of the tolerance
_EXACT_FIT = 1e-4  # a residual variance below this share of the rounding errors
# How far the loss may rise by rounding: as shares of the scale and of the loss itself.
_ABSOLUTE_SLACK = 1e-7
_RELATIVE_SLACK = 1e-13


@frozen
class Solver:
    """Fits one design to `n` rows whose response has the given `mean`.

    `samples` holds some rows of each smooth's covariates, by position, if knots are to follow them.
    The columns of `infinite` span the coefficients that have Firth's prior, which `prior_scale`
    weighs, times any scale of the family. A solver that `guards_spread` makes the other adjustment
    of `steps/adjustments.py`.
    """

    rows: Rows
    likelihood: Likelihood
    n: int
    mean: float
    maxiter: int
    tol: float
    samples: Mapping[int, Array] = field(default_factory=dict)
    held: Held = FREE
    infinite: Array | None = None
    prior_scale: float = 1.0
    guards_spread: bool = False

    @classmethod
    def of(
        cls,
        terms: Sequence[Term],
        source: Source,
        likelihood: Likelihood,
        response: Response,
        *limits: Any,
    ) -> "Solver":
        """Return a solver for some terms. `limits` are `maxiter`, `tol` and any `samples`."""
        rows = Rows(Design(terms, likelihood.eliminates), source, likelihood.unit)
        return cls(rows, likelihood, response.n, response.mean, *limits)

    @property
    def family(self) -> Likelihood:
        return self.likelihood.family

    def with_terms(self, terms: Collection[Term]) -> "Solver":
        """Return a solver for other terms on the same rows."""
        present = self.rows.design.terms
        if len(terms) == len(present) and all(map(operator.is_, terms, present)):
            return self
        return replace(self, rows=self.rows.with_terms(with_one_index_each(list(terms))))

    def like(self, solution: Solution) -> "Solver":
        """Return a solver for the terms of a fit, held as they are there."""
        return replace(self.with_terms(solution.design.terms), held=solution.held)

    @property
    def has_spread(self) -> bool:
        """Whether a second predictor gives the spread of the response."""
        return self.family.unit.runs > 1 and not self.family.is_nominal

    def needs_guard(self, solution: Solution) -> bool:
        """Tell whether a fit may have failed because its curves sent the spread to zero."""
        is_open = self.has_spread and not self.guards_spread and not solution.converged
        return is_open and bool(solution.design.penalties.covered.any())

    def start(self, directions: Mapping[int, Array], start: Start = "data") -> Point:
        """Return flat curves along some directions, with sums at rough starting means."""
        theta, anchors = self.rows.settle(self.rows.design.aim(directions), {})
        request = Request(self.rows.design, theta, self.likelihood, start, self.mean)
        return Point(theta, anchors, self.likelihood, self.rows.reduce(request))

    def evaluate(
        self,
        theta: Array,
        anchors: Mapping[int, Any],
        likelihood: Likelihood,
        previous: Point | None = None,
        curvature: bool = False,
    ) -> Point:
        """Settle the boundaries at θ and add up the rows, comparably with a `previous` point."""
        return self.add_up(*self.rows.settle(theta, anchors), likelihood, previous, curvature)

    def add_up(
        self,
        theta: Array,
        anchors: dict[int, Any],
        likelihood: Likelihood,
        previous: Point | None = None,
        curvature: bool = False,
    ) -> Point:
        """Add up the rows at a θ whose boundaries are settled."""
        before = (previous.theta, previous.likelihood) if previous else None
        request = Request(self.rows.design, theta, likelihood, curvature=curvature, previous=before)
        return Point(theta, anchors, likelihood, self.rows.reduce(request))

    def solve(self, directions: Mapping[int, Array], first: Point | None = None) -> Solution:
        """Fit from some directions. `first` is their `start`, if it is at hand."""
        point = first or self.start(directions)
        problem = linearise(self.rows.design, point, self.n)
        limits = strength_limits(problem, self.held)
        strengths = _first_strengths(problem, limits)
        scale = self.family.scale or problem.rss / self.n
        smoothed = self._smooth(problem, point, strengths, scale, limits, 0)
        step = first_step(problem, smoothed.system, smoothed.step)
        if not isinstance(self.likelihood.unit, Sets):
            moved = self.evaluate(problem.moved(point.theta, step), {}, self.likelihood)
        else:
            # This start is the null model and not the data, so its step can overshoot.
            flat = self.evaluate(point.theta, {}, self.likelihood)
            none = np.zeros_like(point.theta)
            moved, _ = self._line_search(
                problem, flat, smoothed, step, none, self.likelihood, False
            )
        if not moved.sums.is_in_range:
            moved = self._constant_mean(directions, smoothed)
        return self.iterate(moved, smoothed.strengths, smoothed.scale, limits)

    def iterate(
        self, point: Point, strengths: Array, scale: float, limits: Limits | None = None
    ) -> Solution:
        """Go from a point at which the means are in range to the highest peak of the likelihood.

        A ζ that is NaN starts where it would in `solve`.
        """

        def other_peaks(fit: Solution) -> Iterator[Solution]:
            bounds = limits or strength_limits(fit.problem, self.held)
            for likelihood in fit.point.likelihood.other_peaks():
                moved = self.add_up(fit.point.theta, fit.point.anchors, likelihood)
                yield self.descend(moved, fit.strengths, fit.scale, bounds).after(fit)
            for other in rival_peaks(fit, bounds, self.tol > TIE) if fit.converged else ():
                yield self.descend(fit.point, other, fit.scale, bounds).after(fit)

        return improved(self.descend(point, strengths, scale, limits), other_peaks, _MOST_ESCAPES)

    def descend(
        self, point: Point, strengths: Array, scale: float, limits: Limits | None
    ) -> Solution:
        """Take steps until they are negligible."""
        design = self.rows.design
        previous_point = point
        previous_decrement = np.inf
        previous_step = np.zeros(design.n_free)
        region = TrustRegion(len(strengths))
        log_determinant, edf, step_size = np.nan, 0.0, 1.0
        for iteration in range(1, self.maxiter + 1):
            problem = linearise(design, point, self.n)
            limits = limits or strength_limits(problem, self.held)
            if iteration == 1 and np.isnan(strengths).any():
                strengths = np.where(
                    np.isnan(strengths), _first_strengths(problem, limits), strengths
                )
            if any(term.stiffest for term in design.terms):
                limits = following_information(limits, problem, self.held)
                strengths = np.minimum(strengths, limits.high)
            prior = np.zeros(design.width)
            if self.infinite is not None:
                axes = whitened(self.infinite, problem, design.penalties.combined(strengths))
                weight = self.prior_scale * (point.family.scale or 1)
                prior = firth_score(self.rows, point, problem, axes, weight)
            if self.guards_spread:
                prior = prior + self.rows.reduce(partial(spread_score, point, edf / self.n))
            if prior.any():
                problem = replace(problem, score=problem.score + problem.constraint.T @ prior)
            near = region.limits(strengths, limits) if iteration >= _TRUST_REGION_FROM else limits
            # After a long step was cut, the quadratic is too poor a guide to λ. With several
            # predictors, following it then can send the coefficients and λ round without end.
            waits = step_size < 1 < previous_decrement and self.family.unit.runs > 1
            near = Limits(strengths, strengths) if waits else near
            smoothed = self._smooth(problem, point, strengths, scale, near, iteration)
            step = choose_step(problem, point, smoothed, kinks=iteration >= _KINKS_FROM)
            # The Newton decrement Δ'HΔ / scale is the step's squared length in standard errors.
            pull = problem.information @ step + smoothed.penalty.times(step)
            decrement = step @ pull / smoothed.scale
            likelihood, family_decrement = update_parameters(
                point.likelihood, point.sums.stencil, smoothed.edf / self.n
            )
            # However small, a step that makes a weight exactly zero is taken, and taken whole.
            lands = bool(problem.restrictions and problem.restrictions.changes_zeros(step))
            converged = (
                (smoothed.settled or (self.tol >= _ROUGH and iteration > 1))
                and (iteration > 1 or not self.guards_spread)
                and not (lands or waits)
                and decrement < self.tol
                and family_decrement < _LOOSER_FOR_PARAMETERS * self.tol
            )
            # When only rounding errors are left, no step is small beside the scale.
            is_exact = point.sums.pearson < _EXACT_FIT * self.n * problem.least_scale
            converged |= is_exact and point.likelihood.is_factored
            if iteration >= _TRUST_REGION_FROM:
                region.record(np.log(smoothed.strengths / strengths), decrement)
            strengths, scale, edf = smoothed.strengths, smoothed.scale, smoothed.edf
            drift = abs(smoothed.system.log_determinant - log_determinant)
            if converged and (
                drift > _DRIFT or not self._can_polish(decrement, previous_decrement)
            ):
                break
            # With λ at rest, a point that no step could leave would be tried again to no end.
            is_stuck = point is previous_point and smoothed.settled and iteration > _STUCK_FROM
            if iteration == self.maxiter or point.sums.has_diverged or is_stuck:
                break
            is_slow = decrement > _SLOW * previous_decrement or point.sums.curvature is not None
            is_curved = bool(design.moving) or not point.likelihood.is_factored
            curvature = is_curved and iteration >= _CURVATURE_FROM and is_slow
            if iteration >= _KINKS_FROM and not lands:
                step = damp_oscillation(problem, step, previous_step)
            previous_point = point
            previous_decrement = decrement
            previous_step = step
            log_determinant = smoothed.system.log_determinant if converged else np.nan
            point, step_size = self._line_search(
                problem, point, smoothed, step, prior, likelihood, curvature
            )
        # Only through directions do the equations depend on the scale, which changes once more.
        kept = None if design.moving else smoothed.system
        solution = Solution(
            point,
            problem,
            strengths,
            scale,
            self.n,
            converged,
            iteration,
            self.held,
            self.infinite,
            kept,
        )
        if point.family.scale is not None:
            return solution
        if design.is_restricted:
            edf = solution.bound_system.trace(problem.information)
        df_resid = max(self.family.residual_df(self.n) - edf, LEAST_DF_RESID)
        return replace(solution, scale=max(point.sums.pearson / df_resid, problem.least_scale))

    def _smooth(
        self,
        problem: Problem,
        point: Point,
        strengths: Array,
        scale: float,
        limits: Limits,
        passes: int,
    ) -> Smoothed:
        n = None if point.family.scale else round(self.family.residual_df(self.n))
        updates = _UPDATES_PER_PASS if passes else _UPDATES_AT_START
        plan = Plan(strengths, point.family.scale or scale, limits, n, updates)
        return smooth(problem, warm_start(problem, point, plan, passes))

    def _constant_mean(self, directions: Mapping[int, Array], smoothed: Smoothed) -> Point:
        """Start at the overall mean, for links under which a first step can leave the range."""
        point = self.start(directions, "mean")
        problem = linearise(self.rows.design, point, self.n)
        system = problem.system(smoothed.penalty, smoothed.scale)
        step = first_step(problem, system, system.solve(problem.score))
        for halvings in range(_MOST_HALVINGS):
            trial = self.evaluate(
                problem.moved(point.theta, step / 2**halvings), {}, self.likelihood
            )
            if trial.sums.is_in_range:
                return trial
        raise GPLSIAMError(
            f"No coefficients were found that keep the mean in the range of the "
            f"{self.family.name} family under the {self.family.link} link. Add an intercept, "
            "check the offset, or use the family's default link."
        )

    def _line_search(
        self,
        problem: Problem,
        point: Point,
        smoothed: Smoothed,
        step: Array,
        prior: Array,
        likelihood: Likelihood,
        curvature: bool,
    ) -> tuple[Point, float]:
        """Halve the step until the penalized loss does not rise, and return the share taken too.

        `prior` adjusts the score. If no share will do, the point stays, and the share counts as 1.
        """
        psi = problem.coefficients
        on_weights = problem.design.weight_penalty
        allowed = point.sums.objective + smoothed.penalty(psi) + on_weights(point.theta)
        allowed += _ABSOLUTE_SLACK * smoothed.scale + _RELATIVE_SLACK * abs(allowed)
        move = problem.moved(point.theta, step) - point.theta
        anchors = point.anchors
        for halvings in range(_MOST_HALVINGS):
            step_size = 0.5**halvings
            theta = point.theta + step_size * move
            # Even a refused step shows which rows may take over a boundary.
            theta, anchors = self.rows.settle(theta, anchors)
            penalty = smoothed.penalty(psi + step_size * step) + on_weights(theta)
            penalty -= 2 * step_size * (prior @ move)
            if halvings >= _LOSS_ALONE_FROM and likelihood.has_value:
                loss = self.rows.reduce(partial(loss_at, point.likelihood, theta))
                if not loss + penalty <= allowed:
                    continue
            trial = self.add_up(theta, anchors, likelihood, point, curvature)
            if trial.sums.comparable_loss + penalty <= allowed and (
                self.infinite is None or is_within_reach(problem, point, trial, self.infinite)
            ):
                return trial, step_size
        return point, 1.0

    def _can_polish(self, decrement: float, previous_decrement: float) -> bool:
        """With nothing but coefficients to estimate, go on to full precision, as a GLM does."""
        design = self.rows.design
        is_plain = not design.moving and bool(design.penalties.is_fixed.all())
        return is_plain and _FULL_PRECISION * self.tol < decrement < _STALLED * previous_decrement


def _first_strengths(problem: Problem, limits: Limits) -> Array:
    typical = problem.design.penalties.balancing(problem.information)
    return np.asarray(np.maximum(_STARTING_SHARE_OF_STRENGTH * typical, limits.low))
