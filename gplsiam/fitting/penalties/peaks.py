"""Look along each smoothing parameter for another peak of the marginal likelihood.

The update of λ climbs to the nearest peak, and a faint curve often has two: a straight line sees
only its gentlest bend, which an S-shaped curve lacks. Without this look, the start would decide
between them, and with it the order and the grouping of the rows.
"""

from collections.abc import Iterator

import numpy as np

from gplsiam._typing import Array, Matrix
from gplsiam.fitting.penalties.smoothing import Limits
from gplsiam.fitting.solution import Solution
from gplsiam.linalg.dense import inverse_root
from gplsiam.linalg.evidence import diagonalised, log_evidence, log_overlap
from gplsiam.linalg.mixed import as_dense

_MOST_COEFFICIENTS = 300
_MOST_PENALTIES = 50  # of more, only those of straight curves are worth a factorisation each
_MOST_WRITTEN_OUT = 1_000  # coefficients, for which dense blocks are quicker to take
_STRAIGHT = 0.1  # edf
_GRID = np.geomspace(1e3, 1e-6, 120)  # times the ρ that halves the best known bend
_APART = np.e  # as a factor on ρ; a nearer point lies on the present peak
# In twice the log. The working problem is that of the present peak, and can misjudge another by so
# much.
_NEAR_TIE = 1.0
_MOST_TIES = 3


def rival_peaks(solution: Solution, limits: Limits, is_rough: bool) -> Iterator[Array]:
    """Yield values of ρ that are worth a fit: with all higher peaks, then with each near tie.

    A fit that `is_rough` could not settle a tie.
    """
    penalties = solution.problem.design.penalties
    is_open = ~penalties.is_fixed & (limits.low < limits.high)
    if len(is_open) > _MOST_PENALTIES:
        is_rough = True
        is_open &= penalties.edf(solution.rho, solution.system.inverse) < _STRAIGHT
    if not is_open.any():
        return
    problem = solution.problem
    psi = problem.coefficients + solution.system.solve(problem.gradient(solution.penalty))
    ties = np.arange(len(is_open)) if penalties.ties is None else penalties.ties
    masks = [ties == j for j in set(ties[is_open].tolist())]
    inverse = solution.system.inverse
    inverse = as_dense(inverse) if len(psi) <= _MOST_WRITTEN_OUT else inverse
    found = [(*_rival(solution, inverse, psi, is_tied), is_tied) for is_tied in masks]
    higher = solution.rho.copy()
    for gain, rho, is_tied in found:
        if gain > (0 if is_rough else _NEAR_TIE):
            higher[is_tied] = rho
    if (higher != solution.rho).any():
        yield higher
    near = [each for each in found if abs(each[0]) <= _NEAR_TIE and not is_rough]
    for _, rho, is_tied in sorted(near, key=lambda each: -each[0])[:_MOST_TIES]:
        yield np.where(is_tied, rho, solution.rho)


def _rival(solution: Solution, inverse: Matrix, psi: Array, is_tied: Array) -> tuple[float, float]:
    """Return the gain and the ρ of the highest other peak along the λ of some penalties."""
    penalties = solution.problem.design.penalties
    rho = float(solution.rho[is_tied][0])
    penalty = penalties.diagonals[is_tied].sum(axis=0)
    own = penalty.nonzero()[0]
    if not 1 < len(own) <= _MOST_COEFFICIENTS:
        return -np.inf, rho
    penalty, others = penalty[own], solution.rho * ~is_tied @ penalties.diagonals[:, own]
    columns = inverse[:, own]
    root = inverse_root(columns[own])
    precision = root.T @ root
    # With the other coefficients integrated out, these follow a linear model of their own.
    information = (solution.problem.information @ (columns @ precision))[own]
    information.flat[:: len(own) + 1] += others
    values, rights = diagonalised((information + information.T) / 2, precision @ psi[own], penalty)
    if not values[-1] > 0:
        return -np.inf, rho
    grid = np.concatenate([[rho], values[-1] * _GRID])
    evidence = log_evidence(values, rights, grid, solution.scale * penalties.gamma)
    evidence += log_overlap(others, penalty, grid) if others.any() else 0
    gains, grid = evidence[1:] - evidence[0], grid[1:]
    # The grid starts at a straight line, which is a peak if the likelihood falls from there.
    rises = np.concatenate([[True], gains[1:] > gains[:-1]])
    present = min(rho, grid[0])
    peaks = [
        (gains.item(j), grid.item(j))
        for j in (rises[:-1] > rises[1:]).nonzero()[0].tolist()
        if not 1 / _APART <= grid[j] / present <= _APART
    ]
    return max(peaks, default=(-np.inf, rho))
