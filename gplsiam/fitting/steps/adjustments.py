"""Two adjustments of the score, each for a likelihood that has no finite maximum.

Firth's (1993) prior is |A'HA|^½, on the span A of the coefficients that would run to infinity. For
axes a that make A'HA the identity, its score is ½ Σ M' (∂W/∂a) M a. It adds half an event to a
level that has none, whatever the coding of the levels and the units of the covariates.

A mean that can pass through many rows sends their spread to zero. Then the second predictor follows
V, whose -½ log |H| has the score -½ Σ leverage × ∂ log W₁₁ / ∂η in it (Cox and Reid 1987).
"""

from collections.abc import Iterable
from functools import partial

import numpy as np

from gplsiam._typing import TINY, Array
from gplsiam.fitting.passes.chunks import Chunk
from gplsiam.fitting.passes.rows import Rows
from gplsiam.fitting.steps.problem import Point, Problem
from gplsiam.linalg.dense import inverse_root
from gplsiam.linalg.penalty import Penalty

_STEP = 1e-4  # in standard errors or else in η, for the derivative of W
_LEAST_KEPT = 0.05  # of the information; a step that loses more has left the prior's tangent behind


def whitened(axes: Array, problem: Problem, penalty: Penalty) -> Array:
    """Return columns with the same span, and with A'HA = I."""
    pulls = problem.information @ axes + np.transpose([penalty.times(a) for a in axes.T])
    return axes @ inverse_root(axes.T @ pulls).T


def firth_score(rows: Rows, point: Point, problem: Problem, axes: Array, scale: float) -> Array:
    """Return what the prior adds to the score of θ, for `whitened` axes."""
    moves = problem.constraint @ axes * scale**0.5
    return np.asarray(rows.reduce(partial(_raw_score, point, moves)))


def is_within_reach(problem: Problem, point: Point, trial: Point, axes: Array) -> bool:
    """Tell whether a step has kept enough of the information along each axis."""
    moves = problem.constraint @ axes
    before, after = (((each.sums.information @ moves) * moves).sum(0) for each in (point, trial))
    return bool((after >= _LEAST_KEPT * before).all())


def _raw_score(point: Point, moves: Array, batch: Iterable[Chunk]) -> Array:
    score = np.zeros(len(moves))
    for chunk in batch:
        matrix = chunk.matrix(point.theta)
        eta = chunk.values(point.theta) @ matrix + chunk.offset
        slopes = np.zeros(len(eta))
        for move in (direction @ matrix for direction in moves[chunk.columns].T):
            move -= move[0] * point.family.takes_strata  # there a constant changes nothing
            if largest := np.abs(move).max():
                step = _STEP / max(largest, 1)
                up, down = (point.likelihood.at(chunk.frame, eta + h * move) for h in (step, -step))
                slopes += (up.times(move) - down.times(move)) / (2 * step)
        score[chunk.columns] += matrix @ slopes / 2
    return score


def spread_score(point: Point, leverage: float, batch: Iterable[Chunk]) -> Array:
    """Return what log |H| adds to the score of θ in the second predictor, at a mean `leverage`."""
    score, runs = np.zeros(len(point.theta)), point.likelihood.unit.runs
    for chunk in batch:
        matrix, n = chunk.matrix(point.theta), chunk.rows.n
        eta = chunk.values(point.theta) @ matrix + chunk.offset
        move = np.zeros((runs, n))
        move[1] = _STEP
        before, after = (
            np.log(point.likelihood.at(chunk.frame, at).diagonal[:n] + TINY)
            for at in (eta, eta + move.ravel())
        )
        score[chunk.columns] -= (
            matrix @ (move / _STEP**2 * (after - before) * chunk.rows.weights).ravel()
        )
    return score * leverage / 2
