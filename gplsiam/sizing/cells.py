"""Sum a fit's scores in the cells of a grid over each smooth, in one pass over the rows."""

import math
from collections.abc import Collection, Iterable, Mapping, Sequence
from functools import partial

import numpy as np

from gplsiam._frozen import frozen
from gplsiam._typing import TINY, Array
from gplsiam.data.frame import Frame
from gplsiam.data.sources.source import merge
from gplsiam.fitting.passes.chunks import Chunk
from gplsiam.fitting.solution import Solution
from gplsiam.fitting.solver import Solver
from gplsiam.fitting.steps.problem import Point
from gplsiam.likelihoods.likelihood import Likelihood
from gplsiam.mixed.places import random_terms
from gplsiam.terms.smooth import OnGrid, Smooth
from gplsiam.terms.term import Term

_SIDES = {1: 2**16, 2: 64, 3: 16}  # cells along each coordinate, by the number of those
_CELLS_PER_ROW = 2  # which gives each of some evenly spaced values a cell of its own
_CLUSTER_CELLS = 25  # about as many as a first basis has functions


@frozen
class Cells:
    """The sums of one term. They add up.

    Attributes
    ----------
    grids : dict
        By some coordinates, all or one: the scores, their variances, their squares and the number
        of rows, each by level and cell.
    totals : array
        Pearson's statistic, the number of rows, and the sum of the squared scores.
    clustered : list
        If the rows have clusters, a number for each cluster in each coarse cell, and its score.
    """

    grids: dict[tuple[int, ...], Array]
    totals: Array
    clustered: list[tuple[Array, Array]]

    def __add__(self, other: "Cells") -> "Cells":
        grids = merge(self.grids, other.grids)
        return Cells(grids, self.totals + other.totals, self.clustered + other.clustered)

    def calibrated(self, scale: float) -> "Cells":
        """Return the sums with the spread that the cells show, as is needed beside random effects.

        The rows of one level have scores that nearly cancel, so along a covariate that is constant
        within levels the rows' own squares would hide every wave.
        """
        scores, variances, squares, _ = self.grids[max(self.grids, key=len)]
        (pearson, n, total), seen = self.totals, variances > 0
        of_cells, of_rows = (
            np.sum(values[seen] / variances[seen]) for values in (scores**2, squares)
        )
        share, scale = min(of_cells / (of_rows + TINY), 1), min(scale, pearson / max(n, 1))
        factors = np.array([1, of_cells / (scale * seen.sum() + TINY), share, 1])
        grids = {axes: (sums.T * factors).T for axes, sums in self.grids.items()}
        return Cells(grids, np.array([n * scale, n, share * total]), self.clustered)

    def tie_effect(self, noise: float) -> float:
        """Return the factor by which rows at one place raise the variance of a wave.

        What they have in common counts only for its share of `noise`.
        """
        shares = (
            np.divide([sums[0] ** 2, sums[2]], sums[1] + TINY) for sums in self.grids.values()
        )
        return max(
            min(float(share[0].sum() / (share[1].sum() + TINY)) for share in shares) * noise, 1
        )

    def design_effect(self, noise: float) -> float:
        """Return `tie_effect`, or the same factor for the clusters if that is larger."""
        tied = self.tie_effect(noise)
        if not self.clustered:
            return tied
        scores = _by_key(*map(np.concatenate, zip(*self.clustered)))[1]
        return max(float(scores @ scores / (self.totals[2] + TINY)), tied)


def cell_sums(solver: Solver, fit: Solution, among: Collection[int]) -> dict[int, Cells]:
    """Return the sums of those of some terms that lie on a grid, by position."""
    slopes = [i for i in among if levels_of(fit.design.terms, i)]
    totals = solver.rows.reduce(partial(_multipliers, slopes)) if slopes else {}
    centres = dict.fromkeys(among, 0.0) | {i: total[0] / total[1] for i, total in totals.items()}
    is_fixed = np.ones(fit.design.width, bool)
    for i in random_terms(fit.design):
        is_fixed[fit.design.raw[i]] = False
    is_integrated = solver.family.can_integrate and not is_fixed.all()
    of_population = fit.point.theta * is_fixed if is_integrated else None
    add_up = partial(_sums, fit.point, of_population, solver.n, centres)
    sums = solver.rows.reduce(add_up, rows_in_batch=2 * _SIDES[1])
    return sums if is_fixed.all() else {i: each.calibrated(fit.scale) for i, each in sums.items()}


def levels_of(terms: Sequence[Term], i: int) -> list[int]:
    """Return the curves s(x) beside a varying slope s(x, by=z), which take up the mean of z."""
    slope = terms[i]
    if not isinstance(slope, Smooth) or not slope.multiplier or slope.n_angles:
        return []
    return [
        j
        for j, term in enumerate(terms)
        if isinstance(term, Smooth) and not term.multiplier and not term.n_angles
        if (term.variables, term.predictor) == (slope.variables, slope.predictor)
    ]


def _multipliers(among: Collection[int], batch: Iterable[Chunk]) -> dict[int, Array]:
    sums: dict[int, Array] = {}
    for i, *_, values in (
        piece for chunk in batch for piece in chunk.pieces if piece.position in among
    ):
        assert values is not None
        sums[i] = merge(sums.get(i), np.array([values.sum(), len(values)]))
    return sums


def _sums(
    point: Point,
    of_population: Array | None,
    n: int,
    centres: Mapping[int, float],
    batch: Iterable[Chunk],
) -> dict[int, Cells]:
    """Variances are taken at `of_population`, a θ with no random effects, which no score moves."""
    sums: dict[int, Cells] = {}
    for chunk in batch:
        eta = chunk.values(point.theta) @ chunk.compact(point.theta) + chunk.offset
        scores, variances = point.likelihood.innovations(chunk.frame, eta)
        if of_population is not None:
            variances = point.likelihood.innovations(chunk.frame, chunk.predictor(of_population))[1]
        counts = _frequencies(point.likelihood, chunk.frame)
        clusters = chunk.frame.columns.get("cluster")
        of_subjects = chunk.frame.columns.get("subject's variance")
        for i, data, _, rows, multiplier in (p for p in chunk.pieces if p.position in centres):
            term, covered = chunk.design.terms[i], slice(None) if rows is None else rows
            assert isinstance(term, Smooth)
            if seen := term.on_grid(data, point.theta[chunk.design.raw[i]]):
                factors = seen.factors * (1 if multiplier is None else multiplier - centres[i])
                values = scores[covered] * factors, variances[covered] * factors**2, counts[covered]
                of_rows = None if clusters is None else clusters[covered]
                # How many episodes a subject has depends on its response, and a variance must not.
                held: dict[tuple[int, ...], Array] = {
                    (j,): of_subjects[covered] * factors**2
                    for j in range(len(seen.shares))
                    if of_subjects is not None and not term.keys_along(j) & point.family.time_keys
                }
                sums[i] = _added(sums.get(i), seen, *values, of_rows, term.n_rows(n), held)
    return sums


def _frequencies(likelihood: Likelihood, block: Frame) -> Array:
    """Return how many like rows each slot stands for, if counts or categories are tabulated."""
    family, weights = likelihood.family, block.own_weights
    is_table = "weights" in block.columns and (family.discrete or family.categories)
    if (
        not is_table
        or "follows" in block.columns
        or not family.unit.is_divisible
        or (block["y"] % 1).any()
    ):
        return np.ones(block.n)
    return np.where((weights > 0) & (weights % 1 == 0), weights, 1.0)


def _added(
    before: Cells | None,
    seen: OnGrid,
    scores: Array,
    variances: Array,
    counts: Array,
    clusters: Array | None,
    n: int,
    held: Mapping[tuple[int, ...], Array],
) -> Cells:
    """Add some rows to the sums from `before`, whose grids are reused as they may be large.

    `held` has the variances of subjects, for each coordinate on which they do not move.
    """
    squares, every = scores**2 / counts, tuple(range(len(seen.shares)))

    def places(axes: tuple[int, ...], side: int) -> tuple[Array, tuple[int, ...]]:
        shape = (seen.n_levels, *[side] * len(axes))
        along = ((seen.shares[j] * side).astype(np.intp) for j in axes)
        return np.asarray(np.ravel_multi_index((seen.levels, *along), shape, "clip")), shape

    before = before or Cells({}, np.zeros(3), [])
    grids = before.grids
    for axes in {every, *zip(every)} if len(every) in _SIDES else zip(every):
        # A power of two has a fast cosine transform.
        wanted = 2 ** (_CELLS_PER_ROW * n // seen.n_levels).bit_length()
        cells, shape = places(axes, min(_SIDES[len(axes)], wanted))
        spread = held[axes[:1]] if held.keys() >= set(zip(axes)) else variances
        values = scores, spread, squares, counts * (spread > 0)
        if axes not in grids:
            grids[axes] = np.zeros((len(values), *shape))
        for grid, added in zip(grids[axes], values):
            np.add.at(grid.reshape(-1), cells, added)
    totals = [scores**2 @ (1 / (variances + TINY)), counts @ (variances != 0), squares.sum()]
    if clusters is None:
        return Cells(grids, before.totals + totals, [])
    cells, shape = places(every, round(_CLUSTER_CELLS ** (1 / len(every))))
    first = clusters.reshape(len(cells), -1)[:, 0].astype(np.int64)
    clustered = _by_key(first * math.prod(shape) + cells, scores)
    return Cells(grids, before.totals + totals, [*before.clustered, clustered])


def _by_key(keys: Array, values: Array) -> tuple[Array, Array]:
    distinct, places = np.unique(keys, return_inverse=True)
    return distinct, np.bincount(places, values)
