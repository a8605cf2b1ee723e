"""Move a smoothing parameter to the highest peak of the marginal likelihood along it.

The update of λ climbs to the nearest peak, and a faint curve often has two: a straight line sees
only its gentlest bend, which an S-shaped curve lacks. Without this look, the start would decide
between them, and with it the order and the grouping of the rows.
"""

import numpy as np

from gplsiam._typing import Array
from gplsiam.fitting.penalties.smoothing import Limits, Smoothed
from gplsiam.fitting.steps.problem import Problem
from gplsiam.linalg.dense import inverse_root
from gplsiam.linalg.evidence import diagonalised, log_evidence, log_overlap

_MOST_COEFFICIENTS = 300
_MOST_PENALTIES = 50  # of more, only those of straight curves are worth a factorisation each
_STRAIGHT = 0.1  # edf
_GRID = np.geomspace(1e2, 1e-6, 160)  # times the ρ that halves the best known bend
_LEAST_GAIN = 0.02  # in twice the log; less is within the tolerance of the fit
_APART = 1.0  # in log ρ; a nearer point lies on the present peak


def rho_at_highest_peaks(problem: Problem, smoothed: Smoothed, limits: Limits) -> Array | None:
    """Return ρ with each curve at its highest peak, or None if all are there."""
    penalties = problem.design.penalties
    is_open = ~penalties.is_fixed & (limits.low < limits.high)
    if len(is_open) > _MOST_PENALTIES:
        is_open &= penalties.edf(smoothed.rho, smoothed.system.inverse) < _STRAIGHT
    ties = np.arange(len(is_open)) if penalties.ties is None else penalties.ties
    rho = smoothed.rho.copy()
    for tie in sorted(set(ties[is_open].tolist())):
        is_tied = ties == tie
        diagonal = penalties.diagonals[is_tied].sum(axis=0)
        if 1 < np.count_nonzero(diagonal) <= _MOST_COEFFICIENTS:
            others = penalties.combined(smoothed.rho * ~is_tied).diagonal
            rho[is_tied] = _best_rho(problem, smoothed, diagonal, others, rho[tie])
    return rho if (rho != smoothed.rho).any() else None


def _best_rho(
    problem: Problem, smoothed: Smoothed, penalty: Array, others: Array, rho: float
) -> float:
    """`penalty` is the diagonal that ρ multiplies, and `others` that of all other penalties."""
    own = np.flatnonzero(penalty)
    penalty, others = penalty[own], others[own]
    columns = smoothed.system.inverse[:, own]
    root = inverse_root(columns[own])
    # With the other coefficients integrated out, these follow a linear model of their own.
    information = (problem.information @ (columns @ root.T @ root))[own] + np.diag(others)
    right = root.T @ root @ (problem.coefficients + smoothed.step)[own]
    precisions, rights = diagonalised((information + information.T) / 2, right, penalty)
    if not precisions[-1] > 0:
        return rho
    grid = np.append(rho, precisions[-1] * _GRID)
    evidence = log_evidence(
        precisions, rights, grid, smoothed.scale * problem.design.penalties.gamma
    )
    evidence += log_overlap(others, penalty, grid)
    best = evidence.argmax()
    is_better = evidence[best] > evidence[0] + _LEAST_GAIN
    return float(grid[best]) if is_better and abs(np.log(grid[best] / rho)) > _APART else rho
