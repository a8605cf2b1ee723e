"""Estimate the covariances of the random effects, and with them the rest of the model anew.

The search has treated each effect as a smooth, which is penalized quasi-likelihood (Breslow and
Clayton 1993). That is exact for a normal response, and shrinks everything where levels have few
binary rows or low counts. From there the marginal likelihood is climbed: REML for a normal
response, as in `lmer`, and maximum likelihood by quadrature for the others, as in `glmer`.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np
import scipy

from gplsiam._frozen import frozen
from gplsiam._typing import TINY, Array
from gplsiam.fitting.penalties.smoothing import LEAST_DF_RESID, strength_limits
from gplsiam.fitting.solution import Solution
from gplsiam.fitting.solver import Solver
from gplsiam.fitting.steps.family_parameters import derivatives
from gplsiam.fitting.steps.problem import linearise
from gplsiam.linalg.elimination import AnySystem
from gplsiam.linalg.low_rank import entries
from gplsiam.linalg.mixed import square
from gplsiam.mixed.covariance_steps import Slope, learnt, next_covariances, units
from gplsiam.mixed.places import given_fixed, level_places, random_terms
from gplsiam.mixed.quadrature import Quadrature, with_posterior
from gplsiam.mixed.residual_scale import next_scale, of_noise
from gplsiam.terms.random_effect import RandomEffect

_MOST_STEPS = 40
_MOST_ROUNDS = 30  # of quadrature and fitting in turn, at one set of covariances
_MOST_FAILURES = 2  # a new posterior or covariance may mend one fit that did not converge
_LEAST_VARIANCE = 1e-8  # of that of a level's own estimate; it stands for zero
_INNER_SHARE = 1e-3  # of the last step's squared length, to which the next fit is made
_TIGHTER = 0.01  # than the solver's tolerance, where steps are cheap and exact
_LOOSER = 10.0  # under quadrature
_OF_A_TEST = 1e-3  # the tolerance of a fit whose likelihood alone is wanted


@frozen
class Mixed:
    """A model with random effects. The terms of each of its `groups` share a covariance.

    Covariances are over the scale, and of the free coefficients that the `first` terms have.
    One that `keeps_grid` adds no nodes to its quadrature.
    """

    solver: Solver
    first: dict[int, RandomEffect]
    groups: list[list[int]]
    floors: list[float]
    keeps_grid: bool = False

    @classmethod
    def of(cls, solver: Solver, fit: Solution) -> "Mixed":
        terms, groups = random_terms(fit.design), dict[object, list[int]]()
        for i, term in terms.items():
            if term.sp[0] is None:
                groups.setdefault(term.tie or i, []).append(i)
        diagonal = fit.problem.information.diagonal()
        sizes = [diagonal[fit.design.free[group[0]]].mean() for group in groups.values()]
        floors = [_LEAST_VARIANCE / (size + TINY) for size in sizes]
        weight = fit.prior_scale / (fit.point.family.scale or 1)
        solver = replace(solver.like(fit), infinite=fit.infinite, prior_scale=weight)
        if solver.likelihood.can_integrate:
            # The guard makes up for the spread that fitted levels take, which the average holds.
            solver = replace(solver, guards_spread=False)
        return cls(solver, terms, list(groups.values()), floors)

    @property
    def integrates(self) -> bool:
        return self.solver.likelihood.can_integrate

    @property
    def tolerance(self) -> float:
        return self.solver.tol * (_LOOSER if self.integrates else _TIGHTER)

    def start(self, fit: Solution) -> "State":
        covariances = [
            np.diag(1 / fit.strengths[fit.design.sp_slices[group[0]]]) for group in self.groups
        ]
        return State(self, self.solver, fit, covariances, [np.eye(len(c)) for c in covariances])


@frozen
class State:
    """A fit under some `covariances`, whose principal components are the columns of `rotations`."""

    model: Mixed
    solver: Solver
    fit: Solution
    covariances: list[Array]
    rotations: list[Array]
    quadrature: Quadrature | None = None

    def under(self, covariances: list[Array]) -> "State":
        """Return the same point under other covariances, with any posterior brought up to date."""
        model, fit = self.model, self.fit
        terms, strengths, rotations = list(fit.design.terms), fit.strengths.copy(), []
        for group, covariance, floor in zip(model.groups, covariances, model.floors):
            variances, rotation = np.linalg.eigh(covariance)
            rotations.append(rotation)
            for i in group:
                terms[i] = model.first[i].turned(rotation)
                strengths[fit.design.sp_slices[i]] = 1 / np.maximum(variances, floor)
        solver = self.solver.with_terms(terms)
        problem = (
            fit.problem
            if solver is self.solver
            else linearise(solver.rows.design, fit.point, fit.n)
        )
        fit = replace(fit, problem=problem, strengths=strengths, factored=None)
        return State(model, solver, fit, covariances, rotations, self.quadrature).averaged()

    def averaged(self) -> "State":
        """Return the same point with its posterior brought up to date."""
        if not self.model.integrates:
            return self
        count = self.quadrature.count if self.quadrature else 0
        point, quadrature = with_posterior(self.solver, self.fit, count, self.model.keeps_grid)
        problem = linearise(self.fit.design, point, self.fit.n)
        fit = replace(self.fit, point=point, problem=problem, factored=None)
        return replace(self, fit=fit, quadrature=quadrature)

    @cached_property
    def step(self) -> Array:
        """What is left for the coefficients to do."""
        fit = self.fit
        return fit.bound_system.solve(fit.problem.gradient(fit.penalty))

    def settled(self, tolerance: float) -> "State":
        """Return the fit of all else. Under quadrature, that and the posterior take turns."""
        state, last, failures = self, self.fit, 0
        for _ in range(_MOST_ROUNDS):
            before = state.fit
            limits = strength_limits(before.problem, before.held)
            for i in self.model.first:
                block = before.design.sp_slices[i]
                limits.low[block] = limits.high[block] = before.strengths[block]
            solver = replace(self.solver, tol=tolerance)
            fit = solver.descend(before.point, before.strengths, before.scale, limits).after(before)
            if self.model.integrates and fit.point.family.scale is None:
                fit = replace(fit, scale=before.scale, factored=None)
                fit = replace(
                    fit, scale=next_scale(solver, fit, replace(state, fit=fit).df_of_scale)
                )
            state = replace(state, fit=replace(fit, prior_scale=before.prior_scale))
            if not self.model.integrates or _squared_move(last, fit) < tolerance:
                return state
            if (failures := failures + (not fit.converged)) == _MOST_FAILURES:
                return state
            state, last = state.averaged(), fit
        return replace(state, fit=replace(state.fit, converged=False))

    @cached_property
    def _system(self) -> AnySystem:
        """REML lets all coefficients move. Maximum likelihood holds those that have no penalty."""
        fit = self.fit
        if not self.model.integrates:
            return fit.system
        return given_fixed(fit, np.flatnonzero(fit.design.penalties.covered))

    @cached_property
    def _places(self) -> Array:
        return np.r_[tuple(self.fit.design.free[i] for i in self.model.first)]

    @cached_property
    def df_of_scale(self) -> float:
        """The rows, less the degrees of freedom of all but the random effects."""
        fit, places = self.fit, self._places
        of_levels = (
            len(places) - fit.penalty.weights[places] @ fit.system.inverse.diagonal()[places]
        )
        edf = fit.system.trace(fit.problem.information) - of_levels
        return max(fit.point.family.residual_df(fit.n) - edf, LEAST_DF_RESID)

    @cached_property
    def scale(self) -> float:
        """The scale that is best for these covariances. At their peak it is the fit's own."""
        fit, places = self.fit, self._places
        if fit.point.family.scale is not None or self.quadrature:
            return fit.scale
        problem, step = fit.problem, self.step
        rss = problem.rss + step @ (problem.information @ step - 2 * problem.score)
        squares = fit.penalty.weights[places] @ (problem.coefficients + step)[places] ** 2
        scale = (rss + squares / fit.design.penalties.gamma) / self.df_of_scale
        return max(float(scale), problem.least_scale)

    @cached_property
    def slope(self) -> Slope:
        fit, design = self.fit, self.fit.design
        psi, weights = fit.problem.coefficients + self.step, fit.penalty.weights
        gradients, blocks, precisions = [], [], []
        for group, rotation in zip(self.model.groups, self.rotations):
            places = np.vstack([level_places(design.free[i], self.model.first[i]) for i in group])
            prior = weights[places[0]]
            inverse = entries(self._system.inverse, places[:, :, None], places[:, None])
            each = np.diag(prior) - inverse * np.outer(prior, prior)
            scores = psi[places] * prior
            gradient = scores.T @ scores / (self.scale * design.penalties.gamma) - each.sum(axis=0)
            for i in group if self.quadrature else ():
                gradient += self._excess(i) * np.outer(prior, prior)
            each, changes = rotation @ each @ rotation.T, units(len(prior))
            products = np.einsum("lij,lkm->ijkm", each, each, optimize=True)
            gradients.append(np.tensordot(changes, rotation @ gradient @ rotation.T) / 2)
            blocks.append(np.einsum("ijkm,ajk,bmi->ab", products, changes, changes) / 2)
            # A level whose rows all have the weight zero does not count.
            is_seen = fit.problem.information.diagonal()[places].any(axis=1)
            precisions.append(each.sum(axis=0) / max(is_seen.sum(), 1))
        information = scipy.linalg.block_diag(*blocks)
        return Slope(self.covariances, np.concatenate(gradients), information, precisions)

    def _excess(self, i: int) -> Array | float:
        assert self.quadrature is not None
        block, first = self.fit.design.free[i], self.quadrature.places[0]
        is_own = (block.start <= first) & (first < block.stop)
        if not is_own.any():
            return 0.0
        return self.quadrature.excess(self.solver, self.fit)[np.ix_(is_own, is_own)]

    @property
    def criterion(self) -> float:
        """V, with the integral over the effects as the quadrature gives it."""
        fit = self.fit
        value = fit.criterion + of_noise(self.solver, fit)
        if not self.quadrature:
            return value
        # V integrates over the coefficients that maximum likelihood holds.
        places, flat = self._places, fit.design.flat
        value += np.linalg.slogdet(square(fit.system.inverse, flat) * fit.scale)[1]
        shrunk = fit.penalty.weights * given_fixed(fit, places).inverse.diagonal()
        return float(value + shrunk[places].sum() - len(places) + self.quadrature.correction)


def _squared_move(before: Solution, after: Solution) -> float:
    """Return the distance between two fits, in squared standard errors."""
    change = after.point.theta - before.point.theta
    of_theta = change @ (after.point.sums.information @ change) / after.scale
    return float(of_theta + after.n / 2 * (after.scale / before.scale - 1) ** 2)


def roughly_averaged(solver: Solver, fit: Solution) -> tuple[Solver, Solution]:
    """Return a solver and its fit under a first posterior, whose residuals have no bias."""
    if not (solver.likelihood.can_integrate and random_terms(fit.design)):
        return solver, fit
    model = Mixed.of(solver, fit)
    fit = model.start(fit).averaged().settled(_INNER_SHARE * fit.n**0.5).fit
    solver = replace(solver, likelihood=fit.point.likelihood, guards_spread=False)
    # A rival with a finer basis will choose its own variances, so this fit must too.
    return solver, solver.like(fit).descend(fit.point, fit.strengths, fit.scale, None).after(fit)


def _off_plateau(solver: Solver, fit: Solution) -> Solution:
    """Start a family's parameters anew if they are vague, as θ is once counts look Poisson.

    The fitted effects hide overdispersion, and on the plateau of a large θ no step leads back.
    """
    point, first = fit.point, solver.likelihood.free
    if not len(first) or point.sums.stencil is None:
        return fit
    if np.linalg.eigvalsh(-derivatives(point.sums.stencil[0], len(first))[1])[0] > 1:
        return fit
    return replace(fit, point=replace(point, likelihood=point.likelihood.with_free(first)))


def climbed(solver: Solver, fit: Solution) -> State:
    """Return the fit at the peak of the marginal likelihood."""
    model = Mixed.of(solver, fit)
    return _climbed(model.start(_off_plateau(solver, fit) if model.integrates else fit))


def without(peak: State, group: int) -> State:
    """Return the best fit in which one group of terms has no variance, roughly."""
    fit, strengths = peak.fit, peak.fit.strengths.copy()
    for i in peak.model.groups[group]:
        strengths[fit.design.sp_slices[i]] = 1 / peak.model.floors[group]
    model = Mixed.of(replace(peak.model.solver, tol=_OF_A_TEST / _LOOSER), fit)
    rest = [j for j in range(len(model.groups)) if j != group]
    model = replace(
        model, groups=[model.groups[j] for j in rest], floors=[model.floors[j] for j in rest]
    )
    return _climbed(model.start(replace(fit, strengths=strengths, factored=None)))


def _climbed(state: State) -> State:
    model, fit = state.model, state.fit
    if not model.groups:
        return state.averaged().settled(model.tolerance)
    decrement = float(fit.n**0.5 * model.integrates)  # the first step grows with the sample
    state = state.under(state.covariances).settled(max(_INNER_SHARE * decrement, model.tolerance))
    correction, failures = np.eye(len(state.slope.gradient)), 0
    for _ in range(_MOST_STEPS):
        if (failures := failures + (not state.fit.converged)) == _MOST_FAILURES:
            return state
        slope, was_rough = state.slope, _INNER_SHARE * decrement > model.tolerance
        if not all(np.linalg.eigvalsh(each)[0] > 0 for each in slope.precisions):
            break  # the fit has diverged, and its levels are left with rounding errors
        curvature = slope.root @ correction @ slope.root.T
        covariances, decrement = next_covariances(slope, curvature)
        if decrement < model.tolerance and not was_rough:
            return state
        state = state.under(covariances).settled(max(_INNER_SHARE * decrement, model.tolerance))
        if decrement > model.tolerance:
            correction = learnt(correction, slope, state.slope)
    return replace(state, fit=replace(state.fit, converged=False))
