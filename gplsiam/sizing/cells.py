"""Sum a fit's scores in the cells of a grid over each smooth, in one pass over the rows."""

import math
from collections.abc import Collection, Iterable
from functools import partial

import numpy as np

from gplsiam._typing import Array
from gplsiam.data.sources.source import merge
from gplsiam.fitting.passes.chunks import Chunk
from gplsiam.fitting.solution import Solution
from gplsiam.fitting.solver import Solver
from gplsiam.fitting.steps.problem import Point
from gplsiam.terms.smooth import Smooth

_SIDES = {1: 2**16, 2: 64, 3: 16}  # cells along each of so many coordinates
_CELLS_PER_ROW = 2  # which gives each of some evenly spaced values a cell of its own

# By a term's position and some of its coordinates: scores and variances, by level and cell.
# With no coordinate, Pearson's statistic and the number of rows.
Cells = dict[tuple[int, tuple[int, ...]], Array]


def cell_sums(solver: Solver, fit: Solution, among: Collection[int]) -> Cells:
    """Return the sums on the whole grid of some terms, and along each coordinate alone."""
    return solver.rows.reduce(partial(_sums, fit.point, solver.n, set(among)))


def _sums(point: Point, n: int, among: set[int], batch: Iterable[Chunk]) -> Cells:
    sums: Cells = {}
    for chunk in batch:
        eta = chunk.values(point.theta) @ chunk.compact(point.theta) + chunk.offset
        scores, variances = point.likelihood.at(chunk.frame, eta).innovations()
        for i, data, _, rows, multiplier in chunk.pieces:
            term = chunk.design.terms[i]
            if i not in among or not isinstance(term, Smooth):
                continue
            if (seen := term.on_grid(data, point.theta[chunk.design.raw[i]])) is None:
                continue
            own = slice(None) if rows is None else rows
            factors = seen.factors * (1 if multiplier is None else multiplier)
            values = scores[own] * factors, variances[own] * factors**2
            counts = values[1] > 0
            pearson = np.array([values[0][counts] ** 2 @ (1 / values[1][counts]), counts.sum()])
            sums[i, ()] = merge(sums.get((i, ())), pearson)
            every = tuple(range(len(seen.shares)))
            for axes in {every, *zip(every)} if len(every) in _SIDES else zip(every):
                side = min(_SIDES[len(axes)], _CELLS_PER_ROW * term.n_rows(n) // seen.n_levels + 1)
                shape = (seen.n_levels, *[side] * len(axes))
                places = (seen.levels, *((seen.shares[j] * side).astype(np.intp) for j in axes))
                cells = np.ravel_multi_index(places, shape, "clip")
                counted = [np.bincount(cells, each, math.prod(shape)) for each in values]
                sums[i, axes] = merge(sums.get((i, axes)), np.reshape(counted, (2, *shape)))
    return sums
