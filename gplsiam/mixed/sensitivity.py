"""What the error of the estimated covariances does to everything else.

Each is moved by a fraction of its standard error, and the fit with it. That gives the observed
information, and how the coefficients and their covariance follow.
"""

from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy

from gplsiam._typing import TINY, Array
from gplsiam.fitting.estimate import Estimate
from gplsiam.fitting.solution import Solution
from gplsiam.fitting.solver import Solver
from gplsiam.fitting.variance_errors import VarianceErrors
from gplsiam.linalg.dense import FitOverflowError, inverse_root, overflow_as_error
from gplsiam.linalg.low_rank import plus_squares
from gplsiam.linalg.mixed import square
from gplsiam.mixed.covariance_steps import packed, units, unpacked
from gplsiam.mixed.covariances import State, climbed, without
from gplsiam.mixed.missing_information import missing_information
from gplsiam.mixed.places import fixed_places, random_terms

# In standard errors: long enough to stand out from the tolerance of a fit.
_EXACT_STEP = 0.002
_ROUGH_STEP = 0.1
_NEGLIGIBLE = 1e-4  # as a share of a variance or of an information
_SINGULAR = 1e-10
_MOST_MISSING = 0.999


class _Measures(NamedTuple):
    """The gradient in the covariances, those, ψ, and the covariance of its fixed part."""

    gradient: Array
    covariances: Array
    psi: Array
    of_fixed: Array


def marginal_estimate(solver: Solver, fit: Solution) -> Estimate:
    """Return the estimate that maximises the marginal likelihood of any random effects."""
    if not random_terms(fit.design) or not (fit.converged or solver.likelihood.can_integrate):
        return Estimate.of(fit)
    state = climbed(solver, fit)
    estimate = Estimate.of(state.fit)
    if not state.fit.converged:
        return estimate
    fixed = fixed_places(state.fit.design)
    errors = _errors(state, fixed) if state.model.groups else None
    # For a normal response the coefficients are orthogonal to the covariances, as `lmer` takes it.
    if not state.quadrature:
        return replace(estimate, variance_errors=errors)
    # With the missing information D = RR', a covariance V gains VR (I - R'VR)⁻¹ R'V.
    missing = missing_information(state, fixed)
    spread = estimate.bayesian @ missing
    shares, axes = np.linalg.eigh(missing.T @ spread)
    axes = (
        axes[:, shares > _NEGLIGIBLE]
        / np.sqrt(1 - np.minimum(shares, _MOST_MISSING))[shares > _NEGLIGIBLE]
    )
    root = spread @ axes
    if errors:
        moves = errors.moves + root @ (errors.moves.T @ missing @ axes).T
        errors = replace(errors, moves=moves, missing=root, ratios=_ratios(state, errors))
        root = np.hstack([root, errors.moves])
    return replace(
        estimate, covariance=plus_squares(estimate.covariance, root), variance_errors=errors
    )


def _ratios(state: State, errors: VarianceErrors) -> dict[int, float]:
    """Return twice the log-likelihood that each term's covariance gains, where that is known."""
    ratios = {}
    for j, group in enumerate(state.model.groups):
        with suppress(FitOverflowError), overflow_as_error():
            if len(group) == 1 and (null := without(state, j)).fit.converged:
                ratios[group[0]] = max(null.criterion - errors.criterion, 0)
    return ratios


def _errors(state: State, fixed: Array) -> VarianceErrors:
    fit, model, slope = state.fit, state.model, state.slope
    # One more node can change the gradient as much as a step does.
    start = replace(state, model=replace(model, keeps_grid=True))
    steps = _steps(slope.sizes)
    steps /= np.linalg.norm(steps @ slope.root, axis=1, keepdims=True)
    steps *= _ROUGH_STEP if model.integrates else _EXACT_STEP
    # Equations that are made anew lack any Firth's prior, so those of the base must lack it too.
    base = _measures(state, start.under(slope.covariances), state, fixed)
    moved = (start.under(unpacked(packed(slope.covariances) + step, slope.sizes)) for step in steps)
    found = [
        _measures(state, neighbour, neighbour.settled(model.tolerance), fixed)
        for neighbour in moved
    ]
    changes = _Measures(
        *(np.array(measures) - at_base for measures, at_base in zip(zip(*found), base))
    )
    # From the steps to errors of unit variance.
    mixing = inverse_root(_information(state, -np.linalg.solve(steps, changes.gradient)))
    unit = _Measures(
        *(np.tensordot(mixing @ np.linalg.inv(steps), of_measure, 1) for of_measure in changes)
    )
    # Where the likelihood was not restricted, one Newton step leads towards REML.
    flat = np.flatnonzero(~fit.design.penalties.covered[fixed])
    whitening = _whitening(base.of_fixed[flat[:, None], flat])
    ratios = whitening @ unit.of_fixed[:, flat[:, None], flat] @ whitening.T
    bias = np.einsum("aii->a", ratios) / 2 * model.integrates
    if fit.point.family.scale is None:
        share = (2 / state.df_of_scale) ** 0.5
        of_scale = base._replace(psi=0 * base.psi)
        unit = _Measures(*(np.concatenate([a, share * b[None]]) for a, b in zip(unit, of_scale)))
        bias = np.append(bias, 0)
    by_term, floors = {}, {}
    for j, change in enumerate(unpacked(unit.covariances, slope.sizes)):
        within = (np.linalg.inv(slope.precisions[j]) - slope.covariances[j]) * fit.scale
        for i in model.groups[j]:
            axes = model.first[i].axes
            by_term[i], floors[i] = axes @ change @ axes.T, (axes @ within @ axes.T).diagonal()
    return VarianceErrors(by_term, floors, unit.psi.T, fixed, unit.of_fixed, bias, state.criterion)


def _whitening(covariance: Array) -> Array:
    """Leave out what cannot move, as an index weight that rests at zero."""
    sd = np.sqrt(covariance.diagonal()) + TINY**0.5
    values, vectors = np.linalg.eigh(covariance / sd / sd[:, None])
    moves = values > _SINGULAR
    return np.asarray((vectors[:, moves] / np.sqrt(values[moves])).T / sd)


def _information(state: State, observed: Array) -> Array:
    """Return the observed information. For a component with no variance that is no guide, so
    the parameters that involve one have the expected information.
    """
    observed, slope = (observed + observed.T) / 2, state.slope
    changes, marks = [], []
    for precision, covariance in zip(slope.precisions, slope.covariances):
        root = np.linalg.cholesky(precision)
        shares, vectors = np.linalg.eigh(root.T @ covariance @ root)
        axes = np.linalg.solve(root.T, vectors)
        changes.append([packed([axes @ each @ axes.T]) for each in units(len(axes))])
        marks.append(packed([np.minimum.outer(shares, shares) > _NEGLIGIBLE]))
    basis, is_inside = scipy.linalg.block_diag(*changes), np.concatenate(marks)
    seen, expected = (basis @ each @ basis.T for each in (observed, slope.information))
    mixed = seen * np.outer(is_inside, is_inside) + expected * np.outer(~is_inside, ~is_inside)
    if scipy.linalg.eigvalsh(mixed, expected)[0] <= _NEGLIGIBLE:
        return slope.information
    return np.asarray(np.linalg.solve(basis, np.linalg.solve(basis, mixed).T))


def _steps(sizes: list[int]) -> Array:
    """Return changes of rank one, as rows, which keep any covariance semi-definite."""
    blocks = []
    for size in sizes:
        vectors = units(size).max(axis=1)
        blocks.append([packed([np.outer(each, each)]) for each in vectors])
    return np.asarray(scipy.linalg.block_diag(*blocks))


def _measures(base: State, before: State, after: State, fixed: Array) -> _Measures:
    """Take ψ and its covariance from the equations `before` a fit, in which no index has turned."""
    fit, scale = before.fit, after.scale
    psi = fit.problem.coefficients + before.step
    for group, ours, theirs in zip(base.model.groups, before.rotations, base.rotations):
        for places in (fit.design.free[i] for i in group):
            psi[places] = (psi[places].reshape(-1, len(ours)) @ ours.T @ theirs).ravel()
    of_fixed = square(fit.system.inverse, fixed) * scale
    return _Measures(after.slope.gradient, packed(after.covariances) * scale, psi, of_fixed)
