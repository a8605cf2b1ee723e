"""Choose the smoothing parameters of a working problem: Fellner-Schall with a Newton step length.

Inside the solver a smoothing parameter is ρ = λ × scale, which multiplies the penalty when it is
added to the unscaled information.
"""

from dataclasses import dataclass

import numpy as np

from gplsiam._typing import Array
from gplsiam.fitting.working import Problem

_LONGEST_STEP = 2.5  # in log ρ
_STILL = 2e-3  # a step in log ρ too small to matter
_NO_EDF = 3e-4  # degrees of freedom too few to matter


@dataclass(frozen=True)
class Smoothed:
    """A working problem solved at `rho`; `settled` says that an update would not change it."""

    rho: Array
    scale: float
    penalty: Array
    root: Array
    step: Array
    edf: float
    settled: bool


class Leash:
    """Gives less and less room to a ρ that swings to and fro between iterations, as at a kink."""

    def __init__(self, count: int) -> None:
        self._reach, self._last = np.full(count, _LONGEST_STEP), np.zeros(count)

    def limits(self, rho: Array, outer: tuple[Array, Array]) -> tuple[Array, Array]:
        """Return the bounds for the next iteration."""
        factor = np.exp(self._reach)
        return np.maximum(outer[0], rho / factor), np.minimum(outer[1], rho * factor)

    def record(self, move: Array, gain: float) -> None:
        """Note a move in log ρ. While the fit itself still gains much, the leash stays long."""
        reach = np.where(
            move * self._last < 0, 0.5 * np.abs(move), self._reach * (1 + 0.4 * (move != 0))
        )
        self._reach = np.minimum(np.maximum(reach, 0.04 * max(gain, 0) ** 0.5), _LONGEST_STEP)
        self._last = np.where(move != 0, move, self._last)


def typical_rho(problem: Problem) -> Array:
    """Return the ρ at which each penalty weighs as much as the data."""
    penalties = problem.design.penalties
    weight = (penalties > 0) @ problem.information.diagonal()
    return np.maximum(weight, 1e-200) / np.maximum(penalties.sum(axis=1), 1e-200)


def rho_limits(problem: Problem) -> tuple[Array, Array]:
    """Return bounds beyond which a curve is unpenalized or a polynomial, to all purposes."""
    penalties, typical = problem.design.penalties, typical_rho(problem)
    softest = np.where(penalties > 0, penalties, 1.0).min(axis=1, initial=1.0)
    return 1e-9 * typical, 1e9 * typical / softest


def smooth(
    problem: Problem,
    rho: Array,
    scale: float,
    limits: tuple[Array, Array],
    n: int | None,
    updates: int,
) -> Smoothed:
    """Solve the problem, updating ρ up to `updates` times. With `n`, estimate the scale too."""
    design = problem.design
    fixed = design.fixed_sp == design.fixed_sp
    turning = bool(design.moving) and problem.coefficients.any()
    for remaining in range(updates, -1, -1):
        rho = np.where(fixed, design.fixed_sp * scale, rho)
        parts = rho[:, None] * design.penalties
        penalty = rho @ design.penalties
        root = problem.inverse_root(penalty, scale)
        inverse = root.T @ root
        step = inverse @ problem.gradient(penalty)
        edf = float(np.vdot(inverse, problem.information))
        previous = scale
        if n is not None:
            rss = problem.rss + step @ (problem.information @ step - 2 * problem.score)
            # A turn promises more than it keeps, which would make curves too rough.
            rss = max(rss, problem.rss * (0.5 if turning else 1e-14))
            scale = max(rss / max(n - edf, 0.5), problem.least_scale)
        settled = abs(scale / previous - 1) < 1e-4 or not fixed.any()
        target = rho
        if not fixed.all():
            change = _log_change(parts, penalty, inverse, problem.coefficients + step, scale)
            target = np.minimum(np.maximum(rho * np.exp(change), limits[0]), limits[1])
            settled = settled and bool((fixed | (np.abs(target - rho) < _STILL * rho)).all())
        if settled or not remaining:
            break
        rho = target
    return Smoothed(rho, scale, penalty, root, step, edf, settled)


def _log_change(parts: Array, penalty: Array, inverse: Array, psi: Array, scale: float) -> Array:
    """Return the step in log ρ towards penalized edf = ρ ψ'Pψ / scale, for each penalty."""
    shares = parts / (penalty + 1e-300)
    shrunk = parts @ inverse.diagonal()
    edf = np.maximum(shares.sum(axis=1) - shrunk, 1e-12)
    pulls = parts * psi
    roughness = pulls @ psi + 1e-100 * scale
    gap = np.log(edf * scale / roughness)
    # Fellner-Schall takes the slope of the gap in log ρ as -1. Near a straight line it is near 0.
    edf_slope = (shares * (1 - shares) + parts @ (inverse * inverse) * parts).sum(axis=1) - shrunk
    slope = 1 - 2 * (pulls @ inverse * pulls).sum(axis=1) / roughness - edf_slope / edf
    change = np.minimum(np.maximum(gap / np.maximum(slope, 0.02), -_LONGEST_STEP), _LONGEST_STEP)
    return change * (np.where(change > 0, edf, shrunk) > _NO_EDF)
