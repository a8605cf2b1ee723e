"""Choose the smoothing parameters of a working problem: Fellner-Schall with a Newton step length.

The criterion V of `fitting/criterion.py` is level in λⱼ where (Wood and Fasiolo 2017)

    tr(S⁺ζⱼSⱼ) - tr(H⁻¹ζⱼSⱼ) = ζⱼ ψ'Sⱼψ / scale,    with H = M'WM + S.

That proposes each step, which is halved while it raises the working problem's V. Inside the solver
a penalty has the strength ζ = λ × scale, which weighs it against the unscaled information.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from gplsiam import kernels
from gplsiam._frozen import frozen
from gplsiam._typing import TINY, Array
from gplsiam.fitting.criterion import TIE, Held
from gplsiam.fitting.steps.problem import DAMPING, Problem
from gplsiam.linalg.dense import SMALL
from gplsiam.linalg.penalties import Forms, Penalties
from gplsiam.linalg.penalty import Penalty
from gplsiam.linalg.system import System

LEAST_DF_RESID = 0.5  # keeps the scale finite when a fit all but interpolates

_LONGEST_STEP = 2.5  # in log ζ
_NEGLIGIBLE_STEP = 2e-3  # in log ζ
_NEGLIGIBLE_EDF = 3e-4
_NEGLIGIBLE_SCALE_CHANGE = 1e-4
_MOST_HALVINGS = 4
_LEAST_SLOPE = 0.02  # of the gap in log ζ: a Newton step is at most 50 plain ones
# The least share of the present sum of squares that a step is believed to leave. The working
# problem is linear in an index's direction, so it overstates how far a turn lowers that sum. The
# scale would be too small and the curves too rough, so the predicted fall is capped at a half.
# Other steps are exact but for rounding.
_LEFT_BY_A_TURN = 0.5
_LEFT_BY_ROUNDING = 1e-14
# Floors that keep the logarithm finite for a curve that is exactly straight.
_LEAST_EDF = 1e-12
_LEAST_ROUGHNESS = 1e-100


class Limits(NamedTuple):
    """The bounds of each ζ."""

    low: Array
    high: Array


class Plan(NamedTuple):
    """Where the updates begin, and how many there may be. With `n`, they estimate the scale too."""

    strengths: Array
    scale: float
    limits: Limits
    n: int | None
    updates: int


@frozen
class Smoothed:
    """A working problem solved at `strengths`; `settled` says that an update would keep them."""

    strengths: Array
    scale: float
    penalty: Penalty
    system: Any
    step: Array
    edf: float
    settled: bool


class TrustRegion:
    """Gives less and less room to a ζ that swings to and fro between iterations, as at a kink."""

    _SHRINKAGE = 0.5  # of a move that reversed the last one
    _GROWTH = 1.4  # after a move that did not
    _RADIUS_PER_STEP = 0.04  # the least radius, for each standard error that the fit still moves

    def __init__(self, count: int) -> None:
        self._radius = np.full(count, _LONGEST_STEP)
        self._last_move = np.zeros(count)

    def limits(self, strengths: Array, outer: Limits) -> Limits:
        """Return the bounds for the next iteration."""
        factor = np.exp(self._radius)
        return Limits(
            np.maximum(outer.low, strengths / factor), np.minimum(outer.high, strengths * factor)
        )

    def record(self, move: Array, decrement: float) -> None:
        """Note a move in log ζ, and the Newton decrement of the fit itself."""
        grown = np.where(move != 0, self._GROWTH * self._radius, self._radius)
        radius = np.where(move * self._last_move < 0, self._SHRINKAGE * np.abs(move), grown)
        least = self._RADIUS_PER_STEP * max(decrement, 0) ** 0.5
        self._radius = np.minimum(np.maximum(radius, least), _LONGEST_STEP)
        self._last_move = np.where(move != 0, move, self._last_move)


def strength_limits(problem: Problem, held: Held) -> Limits:
    """Return bounds beyond which ζ makes no difference; `held` terms stay at the upper one."""
    design = problem.design
    limits = Limits(*design.penalties.bounds(problem.information))
    bounded = [
        (t.stiffest, places) for t, places in zip(design.terms, design.sp_slices) if t.stiffest
    ]
    typical = design.penalties.balancing(problem.information) if bounded else limits.low
    for most, span in bounded:
        limits.high[span] = np.clip(typical[span] * most, limits.low[span], limits.high[span])
    stiff: list[Any] = [design.sp_slices[i] for i in (*held.straight, *held.zero)]
    for block in [*stiff, *(design.selectors[i] for i in held.zero)]:
        limits.low[block] = limits.high[block]
    return limits


def following_information(limits: Limits, problem: Problem, held: Held) -> Limits:
    """Renew the bounds of each term that has a `stiffest` penalty.

    That is relative to the information, which at the start of a fit may be far from its last value.
    """
    design = problem.design
    is_renewed = np.zeros(len(limits.low), bool)
    for term, span in zip(design.terms, design.sp_slices):
        is_renewed[span] = bool(term.stiffest)
    pairs = zip(strength_limits(problem, held), limits)
    return Limits(*(np.where(is_renewed, new, old) for new, old in pairs))


def smooth(problem: Problem, plan: Plan) -> Smoothed:
    """Solve the problem, and update ζ."""
    return _compiled(problem, plan) or updated(
        problem, plan, lambda _, *arguments: problem.system(*arguments)
    )


def updated(
    problem: Problem, plan: Plan, factor: Callable[[Array, Penalty, float], Any]
) -> Smoothed:
    """`smooth`, with the system that `factor` gives for ζ, its penalty and the scale."""
    strengths, scale, limits, n, updates = plan
    penalties = problem.design.penalties
    fixed = penalties.is_fixed
    last_strengths, last_misfit, last_occam, halvings = strengths, 0.0, np.inf, 0
    while True:
        strengths = np.where(fixed, penalties.fixed_sp * scale, strengths)
        penalty = penalties.combined(strengths)
        system = factor(strengths, penalty, scale)
        gradient = problem.gradient(penalty)
        step = system.solve(gradient)
        misfit = penalty(problem.coefficients) - step @ gradient
        occam = system.log_determinant - penalties.log_determinant(strengths)
        rise = (misfit - last_misfit) / (scale * penalties.gamma) + occam - last_occam
        if rise > TIE and halvings < _MOST_HALVINGS:
            strengths, halvings = np.sqrt(strengths * last_strengths), halvings + 1
            continue
        last_strengths, last_misfit, last_occam, halvings = strengths, misfit, occam, 0
        previous_scale = scale
        if n is not None:
            edf = system.trace(problem.information)
            scale = _scale_after(problem, step, n - edf)
        # The scale matters to the solution only through a fixed λ.
        settled = abs(scale / previous_scale - 1) < _NEGLIGIBLE_SCALE_CHANGE or not fixed.any()
        target = strengths
        if not fixed.all():
            forms = system.forms(penalties, problem.coefficients + step)
            target = np.clip(
                strengths * np.exp(_log_change(penalties, strengths, forms, scale)), *limits
            )
            settled &= bool(
                (fixed | (np.abs(target - strengths) < _NEGLIGIBLE_STEP * strengths)).all()
            )
        if settled or not updates:
            edf = system.trace(problem.information) if n is None else edf
            return Smoothed(strengths, scale, penalty, system, step, edf, settled)
        strengths, updates = target, updates - 1


def _compiled(problem: Problem, plan: Plan) -> Smoothed | None:
    """Do the same in one call, for a small and plain problem whose systems need no mending."""
    strengths, scale, limits, n, updates = plan
    design, penalties = problem.design, problem.design.penalties
    is_plain = not problem.restrictions and penalties.plain is not None and not design.is_blocked
    if not (kernels.compiled and is_plain and 0 < design.n_free <= SMALL):
        return None
    settings = (
        *(scale, np.nan if n is None else n, updates, problem.rss, _least_rss(problem)),
        *(problem.least_scale, penalties.gamma, DAMPING, LEAST_DF_RESID, _LONGEST_STEP),
        *(_NEGLIGIBLE_STEP, _NEGLIGIBLE_EDF, _NEGLIGIBLE_SCALE_CHANGE, _LEAST_SLOPE, _LEAST_EDF),
        *(_LEAST_ROUGHNESS, TINY, TIE, _MOST_HALVINGS),
    )
    strengths, penalty, root, inverse, step, summary = kernels.compiled.smooth(
        *(problem.information, problem.score, problem.coefficients, design.angle_precisions),
        *(penalties.plain, penalties.fixed_sp, strengths, *limits, settings),
    )
    if not root[-1, -1] > 0:
        return None
    scale, edf, settled = summary[:3].tolist()
    system = System.inverted(root, inverse)
    return Smoothed(strengths, scale, Penalty.ridge(penalty), system, step, edf, bool(settled))


def _least_rss(problem: Problem) -> float:
    is_turning = bool(problem.design.moving and np.count_nonzero(problem.coefficients))
    return problem.rss * (_LEFT_BY_A_TURN if is_turning else _LEFT_BY_ROUNDING)


def _scale_after(problem: Problem, step: Array, df_resid: float) -> float:
    """Return Pearson's estimate of the scale, as it will be after a step."""
    rss = problem.rss + step @ (problem.information @ step - 2 * problem.score)
    rss = max(rss, _least_rss(problem))
    return float(max(rss / max(df_resid, LEAST_DF_RESID), problem.least_scale))


def _log_change(penalties: Penalties, strengths: Array, forms: Forms, scale: float) -> Array:
    """Return the step in log ζ towards penalized edf = ζ ψ'Sψ / scale, for each penalty."""
    # Penalized edf = tr(S⁺ζⱼSⱼ) - tr(H⁻¹ζⱼSⱼ): the rank, less what the penalty takes away.
    rank, rank_slope = penalties.ranks(strengths)
    traces, squared_traces, pull_forms, sizes = forms
    shrunk = strengths * traces
    edf_slope = rank_slope + strengths**2 * squared_traces - shrunk
    edf = np.maximum(penalties.pooled(rank - shrunk), _LEAST_EDF)
    shrunk = penalties.pooled(shrunk)
    roughness = penalties.pooled(strengths * sizes) + _LEAST_ROUGHNESS * scale
    gap = np.log(edf * scale * penalties.gamma / roughness)
    # Fellner-Schall takes the slope of the gap in log ζ as -1. Near a straight line it is near 0.
    given_back = penalties.pooled(strengths**2 * pull_forms)
    slope = 1 - 2 * given_back / roughness - penalties.pooled(edf_slope) / edf
    slope = np.maximum(slope, _LEAST_SLOPE)
    change = np.minimum(np.maximum(gap / slope, -_LONGEST_STEP), _LONGEST_STEP)
    # There is no point in going on where no degrees of freedom are left to lose, or to gain.
    return np.asarray(change * (np.where(change > 0, edf, shrunk) > _NEGLIGIBLE_EDF))
