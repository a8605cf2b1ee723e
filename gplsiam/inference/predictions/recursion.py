"""Forecast a response that the model looks back to, by simulating its paths a step at a time.

Half of the paths have the fitted coefficients, and give the mean. Their shocks come in opposite
pairs, so for a linear model that mean is exact. The others each draw their coefficients, and give
the limits.
"""

from collections.abc import Callable, Iterator
from dataclasses import fields
from typing import Any

import numpy as np
import scipy

from gplsiam._frozen import frozen
from gplsiam._typing import Array
from gplsiam.data.frame import Frame
from gplsiam.errors import GPLSIAMError
from gplsiam.inference.predictions.forecasts import DRAWS, Outlook
from gplsiam.inference.predictions.simulation import coefficient_draws
from gplsiam.inference.predictor import distribution_of, evaluate, predictors_unit
from gplsiam.linalg.mixed import as_dense

_FARTHEST = 2.6  # normal scores; beyond, too few of the paths are left, and limits run on straight


class NoHistoryError(GPLSIAMError):
    """Every row lacks a value, or a response that it looks back to."""


@frozen
class Simulated(Outlook):
    """`means` and `paths` are of all rows. One that `is_direct` looks back to no forecast."""

    means: Array
    paths: Array
    is_direct: Array

    @property
    def mean(self) -> Array:
        return self.means

    def limits(self, reach: Any) -> list[Array]:
        reach, ordered = np.broadcast_to(reach, self.rows.n), np.sort(self.paths, axis=1)
        middle, near, found = ordered[:, DRAWS // 2], np.minimum(reach, _FARTHEST), []
        for sign, direct in zip((-1, 1), super().limits(reach)):
            ranks = (scipy.special.ndtr(sign * near) * DRAWS).astype(int)
            ends = ordered[np.arange(self.rows.n), ranks]
            ends = np.clip(middle + (ends - middle) * reach / near, *self.estimate.family.bounds)
            found.append(np.where(self.is_direct, direct, ends))
        return found

    def _draws(self, widening: Array, random: np.random.Generator) -> Iterator[tuple[slice, Array]]:
        means = self.means[:, None]
        yield slice(None), means + widening[:, None] * (self.paths - means)


def in_turn(
    outlook: Outlook, encoded: Callable[[Array, Array], Frame], seed: int
) -> tuple[Simulated, Array]:
    """Return the outlook of the rows that can be forecast, and their marks.

    `encoded` gives some of the rows under each path of the responses, as `Paths.rows` does.
    """
    estimate, n, random = outlook.estimate, outlook.rows.n, np.random.default_rng(seed)
    family = estimate.family
    is_direct = np.isin(np.arange(n), encoded(np.arange(n), np.full((n, 1), np.nan))["path"])
    changes = coefficient_draws(estimate, random, DRAWS)
    changes = np.hstack([0 * changes, changes])
    noise = np.vstack([draws for _, draws in outlook.noise_draws(random)])
    noise = np.hstack([noise[:, ::2], -noise[:, ::2], noise])
    scores = (outlook.memory * outlook.scores)[:, None] + noise
    paths, means = np.full(noise.shape, np.nan), np.full(noise.shape, np.nan)
    # A quantile has no distribution to draw from, so it goes as far as the history reaches.
    can_draw = family.has_distribution or family.has_variance
    for step in np.unique(outlook.steps):
        chosen = np.flatnonzero((outlook.steps == step) & (can_draw | is_direct))
        frame = encoded(chosen, paths) if len(chosen) else Frame(0, {})
        if not frame.n:
            continue
        row, path = np.divmod(frame["path"], 2 * DRAWS)
        row, unit = chosen[row], predictors_unit(estimate)
        etas, of_slots = np.empty(unit.runs * frame.n), np.tile(path, unit.runs)
        for each in evaluate(estimate, unit.block(frame)):
            moves = changes[each.chunk.columns][:, of_slots[each.rows]] * as_dense(each.matrix)
            etas[each.rows] = each.eta + moves.sum(axis=0)
        distribution = distribution_of(estimate, frame, etas.reshape(unit.runs, -1))
        paths[row, path] = distribution.at_score(scores[row, path])
        means[row, path] = outlook.carried(distribution, (outlook.memory * outlook.pearson)[row])
    is_known = np.isfinite(paths).all(axis=1)
    if not is_known.any():
        raise NoHistoryError(
            "No row of data has the history of its response. Give the rows between the last known "
            "response and these as well, so that they are forecast in turn."
        )
    kept = np.flatnonzero(is_known)
    by_row = [getattr(outlook, each.name)[kept] for each in fields(outlook)[2:]]
    by_row += [means[kept, :DRAWS].mean(axis=1), paths[kept, DRAWS:], is_direct[kept]]
    return Simulated(estimate, outlook.rows.take(kept), *by_row), is_known
