"""Weigh down the few rows that hold most of the information on a direction, if there are such.

Where a curve is very steep over a handful of rows, as over the days of one heat wave, many weights
can place each of those rows just where its noise asks. The likelihood takes that for detail in the
weights, so the strength of their penalty is chosen without it.
"""

from collections.abc import Iterable
from dataclasses import replace
from functools import partial

import numpy as np

from gplsiam._frozen import frozen
from gplsiam._typing import TINY, Array
from gplsiam.fitting.design import Design
from gplsiam.fitting.passes.chunks import Chunk
from gplsiam.fitting.passes.sums import Sums
from gplsiam.fitting.solver import Solver
from gplsiam.fitting.steps.problem import Point, Problem, linearise
from gplsiam.likelihoods.working import Working

_ROWS_PER_WEIGHT = 15  # the effective number of rows that each weight should rest on
_LARGEST_SHARE = 0.05  # of the rows; information on that many is never taken for a few


@frozen
class _Loads:
    """The rows' information on a direction: its sum, its sum of squares, the largest `count`."""

    count: int
    total: float
    squares: float
    largest: Array

    def __add__(self, other: "_Loads") -> "_Loads":
        largest = np.sort(np.append(self.largest, other.largest))[::-1][: self.count]
        return _Loads(self.count, self.total + other.total, self.squares + other.squares, largest)


def tempered(solver: Solver, point: Point, i: int, n: int) -> Problem | None:
    """Return the working problem with the heaviest of an index's `n` rows capped, or None."""
    design = solver.rows.design
    wanted = int(min(_ROWS_PER_WEIGHT * design.moving[i].n_angles, _LARGEST_SHARE * n))
    loads = solver.rows.reduce(partial(_loads, point, i, wanted))
    # Kish's effective number of rows, with the loads capped at each of the largest in turn.
    caps = loads.largest
    above = np.arange(1, len(caps) + 1)
    totals = loads.total - caps.cumsum() + above * caps
    squares = loads.squares - (caps**2).cumsum() + above * caps**2
    is_enough = totals**2 >= wanted * squares
    if not is_enough.any() or is_enough[0] or not (cap := caps[is_enough.argmax()]):
        return None
    sums = solver.rows.reduce(partial(_capped_sums, design, point, i, cap))
    return linearise(design, replace(point, sums=sums), solver.n)


def _evaluate(point: Point, i: int, chunk: Chunk) -> tuple[Array, Working, Array]:
    """Return a chunk's matrix, its working rows, and w f'² for each row."""
    matrix = chunk.matrix(point.theta)
    eta = chunk.values(point.theta) @ matrix + chunk.offset
    working = point.likelihood.at(chunk.frame, eta)
    slopes = [matrix[piece.place][-1] for piece in chunk.moving if piece.position == i]
    return matrix, working, working.diagonal * (slopes[0] ** 2 if slopes else 0)


def _loads(point: Point, i: int, count: int, batch: Iterable[Chunk]) -> _Loads:
    found = _Loads(count, 0.0, 0.0, np.zeros(0))
    for chunk in batch:
        loads = _evaluate(point, i, chunk)[2]
        found += _Loads(count, float(loads.sum()), float(loads @ loads), loads)
    return found


def _capped_sums(design: Design, point: Point, i: int, cap: float, batch: Iterable[Chunk]) -> Sums:
    sums = Sums.empty(design)
    for chunk in batch:
        matrix, working, loads = _evaluate(point, i, chunk)
        factors = np.sqrt(np.minimum(cap / (loads + TINY), 1))
        sums.add_products(chunk, matrix, working.scaled(factors))
    return sums
