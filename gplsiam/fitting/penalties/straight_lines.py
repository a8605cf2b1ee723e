"""Let a curve leave the straight line if the marginal likelihood has a higher peak elsewhere.

The update of λ sees only the gentlest bend of a curve that is straight. An S-shaped curve has none
of that one, so its likelihood has a second peak, which no small step would find.
"""

import numpy as np

from gplsiam._typing import Array
from gplsiam.fitting.penalties.smoothing import Limits, Smoothed
from gplsiam.fitting.steps.problem import Problem
from gplsiam.linalg.dense import inverse_root
from gplsiam.linalg.evidence import diagonalised, log_evidence

_STRAIGHT = 0.1  # the edf of a curve's bends
_MOST_COEFFICIENTS = 300
_GRID_POINTS = 40
_LEAST_GAIN = 0.1  # in twice the log; less is within the error of the working problem


def rho_off_the_line(problem: Problem, smoothed: Smoothed, limits: Limits) -> Array | None:
    """Return ρ with each such curve at its higher peak, or None if there is no such curve."""
    penalties = problem.design.penalties
    edf = penalties.edf(smoothed.rho, smoothed.system.inverse)
    is_stuck = (edf < _STRAIGHT) & ~penalties.is_fixed & (limits.low < limits.high)
    ties = np.arange(len(edf)) if penalties.ties is None else penalties.ties
    rho = smoothed.rho.copy()
    for tie in np.unique(ties[is_stuck]):
        diagonal = penalties.diagonals[ties == tie].sum(axis=0)
        # Where another penalty acts too, that one holds the coefficient back in any case.
        is_alone = smoothed.penalty.diagonal <= rho[tie] * diagonal * (1 + 1e-9)
        own = np.flatnonzero((diagonal > 0) & is_alone)
        if 1 < len(own) <= _MOST_COEFFICIENTS:
            rho[ties == tie] = _best_rho(problem, smoothed, own, diagonal[own], rho[tie])
    return rho if (rho < smoothed.rho).any() else None


def _best_rho(
    problem: Problem, smoothed: Smoothed, own: Array, penalty: Array, rho: float
) -> float:
    columns = smoothed.system.inverse[:, own]
    root = inverse_root(columns[own])
    # With the other coefficients integrated out, these follow a linear model of their own.
    information = (problem.information @ (columns @ root.T @ root))[own]
    right = root.T @ root @ (problem.coefficients + smoothed.step)[own]
    precisions, rights, _ = diagonalised((information + information.T) / 2, right, penalty)
    if not precisions[-1] > 0:
        return rho
    grid = np.append(rho, precisions[-1] * np.geomspace(1, 1e-6, _GRID_POINTS))
    evidence = log_evidence(
        precisions, rights, grid, smoothed.scale * problem.design.penalties.gamma
    )
    return float(grid[evidence.argmax()]) if evidence.max() > evidence[0] + _LEAST_GAIN else rho
