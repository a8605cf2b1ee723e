"""Look along each smoothing parameter for another peak of the marginal likelihood.

The update of λ climbs to the nearest peak, and a faint curve often has two: a straight line sees
only its gentlest bend, which an S-shaped curve lacks. Without this look, the start would decide
between them, and with it the order and the grouping of the rows.
"""

from collections.abc import Iterator

import numpy as np

from gplsiam._typing import Array, Matrix
from gplsiam.fitting.criterion import NEAR
from gplsiam.fitting.penalties.smoothing import Limits
from gplsiam.fitting.solution import Solution
from gplsiam.linalg.dense import inverse_root
from gplsiam.linalg.evidence import diagonalised, log_evidence
from gplsiam.linalg.mixed import as_dense

_MOST_COEFFICIENTS = 300
_MOST_PENALTIES = 50  # of more, only those of straight curves are worth a factorisation each
_MOST_WRITTEN_OUT = 1_000  # coefficients, for which dense blocks are quicker to take
_STRAIGHT = 0.1  # edf
_GRID = np.geomspace(1e3, 1e-6, 120)  # times the ζ that halves the best known bend
_APART = np.e  # as a factor on ζ; a nearer point lies on the present peak
_MOST_TIES = 3


def rival_peaks(solution: Solution, limits: Limits, is_rough: bool) -> Iterator[Array]:
    """Yield values of ζ that are worth a fit: with all higher peaks, then with each near tie.

    A fit that `is_rough` could not settle a tie.
    """
    penalties, strengths = solution.design.penalties, solution.strengths
    is_open = ~penalties.is_fixed & (limits.low < limits.high)
    for term, block in zip(solution.design.terms, solution.design.sp_slices):
        is_open[block] &= not term.stiffest
    if len(is_open) > _MOST_PENALTIES:
        is_rough = True
        is_open &= penalties.edf(strengths, solution.system.inverse) < _STRAIGHT
    if not is_open.any():
        return
    problem = solution.problem
    psi = problem.coefficients + solution.system.solve(problem.gradient(solution.penalty))
    inverse = solution.system.inverse
    inverse = as_dense(inverse) if len(psi) <= _MOST_WRITTEN_OUT else inverse
    found = [_rival(solution, inverse, psi, path) for path in penalties.paths(is_open)]
    if higher := [factors for gain, factors in found if gain > NEAR * (not is_rough)]:
        yield strengths * np.prod(higher, axis=0)
    near = [each for each in found if abs(each[0]) <= NEAR and not is_rough]
    yield from (
        strengths * factors for _, factors in sorted(near, key=lambda each: -each[0])[:_MOST_TIES]
    )


def _rival(solution: Solution, inverse: Matrix, psi: Array, path: Array) -> tuple[float, Array]:
    """Return the gain of the highest other peak along a path, and the factors that take ζ there."""
    penalties = solution.design.penalties
    penalty = penalties.combined(solution.strengths * path)
    block = penalty.weights.nonzero()[0]
    if not 1 < len(block) <= _MOST_COEFFICIENTS:
        return -np.inf, path
    penalty, others = penalty.on(block), penalties.combined(solution.strengths * ~path).on(block)
    columns = inverse[:, block]
    root = inverse_root(columns[block])
    precision = root.T @ root
    # With the other coefficients integrated out, these follow a linear model of their own.
    information = (solution.problem.information @ (columns @ precision))[block]
    halving = (information.diagonal() / penalty.weights).max()
    information = others.added_to(information)
    values, rights = diagonalised(
        (information + information.T) / 2, precision @ psi[block], penalty
    )
    if not halving > 0:
        return -np.inf, path
    grid = np.concatenate([[1.0], halving * _GRID])
    evidence = log_evidence(values, rights, grid, solution.scale * penalties.gamma)
    evidence += penalty.log_overlap(others, grid)
    gains, grid = evidence[1:] - evidence[0], grid[1:]
    # The grid starts at a straight line, which is a peak if the likelihood falls from there.
    rises = np.concatenate([[True], gains[1:] > gains[:-1]])
    peaks = [
        (gains.item(j), grid.item(j))
        for j in (rises[:-1] > rises[1:]).nonzero()[0].tolist()
        if not 1 / _APART <= grid[j] / min(1, grid[0]) <= _APART
    ]
    gain, factor = max(peaks, default=(-np.inf, 1.0))
    return gain, np.where(path, factor, 1.0)
