"""Choose the smoothing parameters of a working problem: Fellner-Schall with a Newton step length.

The marginal likelihood is level in λⱼ where (Wood and Fasiolo 2017)

    tr(S⁺ρⱼSⱼ) - tr(H⁻¹ρⱼSⱼ) = ρⱼ ψ'Sⱼψ / scale,    with H = M'WM + S.

Inside the solver a smoothing parameter is ρ = λ × scale, which multiplies the penalty when it is
added to the unscaled information.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from gplsiam._typing import TINY, Array
from gplsiam.fitting.steps.problem import Problem
from gplsiam.linalg.elimination import AnySystem
from gplsiam.linalg.penalty import Forms, Penalties, Penalty

LEAST_DF_RESID = 0.5  # keeps the scale finite when a fit all but interpolates

_LONGEST_STEP = 2.5  # in log ρ
_NEGLIGIBLE_STEP = 2e-3  # in log ρ
_NEGLIGIBLE_EDF = 3e-4
_NEGLIGIBLE_SCALE_CHANGE = 1e-4
_RHO_RANGE = 1e9  # so far from the balance, a curve is unpenalized or a polynomial to all purposes
_LEAST_SLOPE = 0.02  # of the gap in log ρ: a Newton step is at most 50 plain ones
# The least share of the present sum of squares that a step is believed to leave. A turn promises
# more than it keeps, which would make curves too rough; other steps are exact but for rounding.
_LEFT_BY_A_TURN = 0.5
_LEFT_BY_ROUNDING = 1e-14
# Floors that keep the logarithm finite for a curve that is exactly straight.
_LEAST_EDF = 1e-12
_LEAST_ROUGHNESS = 1e-100


class Limits(NamedTuple):
    """The bounds of each ρ."""

    low: Array
    high: Array


@dataclass(frozen=True)
class Held:
    """The terms, by position, that are held to a `straight` line or, under `select=`, at `zero`."""

    straight: tuple[int, ...] = ()
    zero: tuple[int, ...] = ()

    def __add__(self, other: "Held") -> "Held":
        return Held(self.straight + other.straight, self.zero + other.zero)

    def __len__(self) -> int:
        return len(self.straight) + len(self.zero)


FREE = Held()


@dataclass(frozen=True)
class Smoothed:
    """A working problem solved at `rho`; `settled` says that an update would not change it."""

    rho: Array
    scale: float
    penalty: Penalty
    system: AnySystem
    step: Array
    edf: float
    settled: bool


class TrustRegion:
    """Gives less and less room to a ρ that swings to and fro between iterations, as at a kink."""

    _SHRINKAGE = 0.5  # of a move that reversed the last one
    _GROWTH = 1.4  # after a move that did not
    _RADIUS_PER_STEP = 0.04  # the least radius, for each standard error that the fit still moves

    def __init__(self, count: int) -> None:
        self._radius = np.full(count, _LONGEST_STEP)
        self._last_move = np.zeros(count)

    def limits(self, rho: Array, outer: Limits) -> Limits:
        """Return the bounds for the next iteration."""
        factor = np.exp(self._radius)
        return Limits(np.maximum(outer.low, rho / factor), np.minimum(outer.high, rho * factor))

    def record(self, move: Array, decrement: float) -> None:
        """Note a move in log ρ, and the Newton decrement of the fit itself."""
        grown = np.where(move != 0, self._GROWTH * self._radius, self._radius)
        radius = np.where(move * self._last_move < 0, self._SHRINKAGE * np.abs(move), grown)
        least = self._RADIUS_PER_STEP * max(decrement, 0) ** 0.5
        self._radius = np.minimum(np.maximum(radius, least), _LONGEST_STEP)
        self._last_move = np.where(move != 0, move, self._last_move)


def typical_rho(problem: Problem) -> Array:
    """Return the ρ at which each penalty weighs as much as the data."""
    return problem.design.penalties.balancing(problem.information)


def rho_limits(problem: Problem, held: Held = FREE) -> Limits:
    """Return bounds beyond which ρ makes no difference; `held` terms stay at the upper one."""
    design = problem.design
    typical = typical_rho(problem)
    limits = Limits(
        typical / _RHO_RANGE, _RHO_RANGE * typical / design.penalties.least_eigenvalues()
    )
    stiff: list[Any] = [design.sp_slices[i] for i in (*held.straight, *held.zero)]
    for own in [*stiff, *(design.selectors[i] for i in held.zero)]:
        limits.low[own] = limits.high[own]
    return limits


def smooth(
    problem: Problem, rho: Array, scale: float, limits: Limits, n: int | None, updates: int
) -> Smoothed:
    """Solve the problem, updating ρ up to `updates` times. With `n`, estimate the scale too."""
    penalties = problem.design.penalties
    for remaining in range(updates, -1, -1):
        if penalties.n_fixed:
            rho = np.where(penalties.is_fixed, penalties.fixed_sp * scale, rho)
        penalty = penalties.combined(rho)
        system = problem.system(penalty, scale)
        step = system.inverse @ problem.gradient(penalty)
        previous_scale = scale
        if n is not None:
            edf = system.trace(problem.information)
            scale = scale_after(problem, step, n - edf)
        # The scale matters to the solution only through a fixed λ.
        settled = (
            not penalties.n_fixed or abs(scale / previous_scale - 1) < _NEGLIGIBLE_SCALE_CHANGE
        )
        target = rho
        if penalties.n_fixed < len(rho):
            forms = penalties.forms(problem.coefficients + step, system.inverse)
            target, is_still = next_rho(penalties, rho, forms, scale, limits)
            settled = settled and is_still
        if settled or not remaining:
            break
        rho = target
    edf = system.trace(problem.information) if n is None else edf
    return Smoothed(rho, scale, penalty, system, step, edf, settled)


def scale_after(problem: Problem, step: Array, df_resid: float) -> float:
    """Return Pearson's estimate of the scale, as it will be after a step."""
    is_turning = bool(problem.design.moving and np.count_nonzero(problem.coefficients))
    rss = problem.rss + step @ (problem.information @ step - 2 * problem.score)
    rss = max(rss, problem.rss * (_LEFT_BY_A_TURN if is_turning else _LEFT_BY_ROUNDING))
    return float(max(rss / max(df_resid, LEAST_DF_RESID), problem.least_scale))


def next_rho(
    penalties: Penalties, rho: Array, forms: Forms, scale: float, limits: Limits
) -> tuple[Array, bool]:
    """Return the updated ρ, and whether that is as good as unchanged."""
    # Penalties are few and updates many, so plain floats are faster than arrays.
    given = (each.tolist() for each in (rho, *penalties.ranks(rho), *forms))
    balances = list(map(_balance, *given))
    if penalties.ties is not None:
        pooled = np.array([penalties.pooled(each) for each in np.transpose(balances)])
        balances = pooled.T.tolist()
    targets = []
    is_still = True
    given = (each.tolist() for each in (rho, *limits, penalties.is_fixed))
    for balance, own, low, high, is_fixed in zip(balances, *given):
        target = own * math.exp(_log_change(balance, float(scale), penalties.gamma))
        targets.append(min(max(target, low), high))
        is_still &= is_fixed or abs(targets[-1] - own) < _NEGLIGIBLE_STEP * own
    return np.array(targets), is_still


def _balance(
    rho: float,
    rank: float,
    rank_slope: float,
    trace: float,
    square: float,
    pull: float,
    size: float,
) -> Sequence[float]:
    """Return the two sides of one penalty's equation, and what their slopes in log ρ need."""
    # Penalized edf = tr(S⁺ρⱼSⱼ) - tr(H⁻¹ρⱼSⱼ): the rank, less what the penalty takes away.
    shrunk = rho * trace
    edf_slope = rank_slope + rho * rho * square - shrunk
    return rank - shrunk, rho * size, shrunk, edf_slope, rho * rho * pull


def _log_change(balance: Sequence[float], scale: float, gamma: float) -> float:
    """Return the step in log ρ towards penalized edf = ρ ψ'Sψ / scale."""
    edf, roughness, shrunk, edf_slope, given_back = balance
    edf = max(edf, _LEAST_EDF)
    roughness = roughness + _LEAST_ROUGHNESS * scale or TINY
    gap = math.log(max(edf * scale * gamma / roughness, TINY))
    # Fellner-Schall takes the slope of the gap in log ρ as -1. Near a straight line it is near 0.
    slope = max(1 - 2 * given_back / roughness - edf_slope / edf, _LEAST_SLOPE)
    change = min(max(gap / slope, -_LONGEST_STEP), _LONGEST_STEP)
    # There is no point in going on where no degrees of freedom are left to lose, or to gain.
    return change * ((edf if change > 0 else shrunk) > _NEGLIGIBLE_EDF)
