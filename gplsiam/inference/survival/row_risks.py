"""The risks of single rows under a Cox model, with several causes or effects that vary with time.

With the slopes c in the baseline's cells and the whole gradient g in θ, a quantity has the variance
g'Vg + c'Σc + 2 c'Cg. Under the model Σ is diagonal and C is zero. A sandwich measures both.
"""

from collections.abc import Sequence
from functools import partial

import numpy as np
import pandas as pd

from gplsiam._typing import TINY, Array
from gplsiam.data.frame import Frame
from gplsiam.inference.answers import MOMENTS
from gplsiam.inference.covariance import gradients
from gplsiam.inference.covariance.gradients import Scale
from gplsiam.inference.new_levels import new_covariance
from gplsiam.inference.survival.baselines import Baseline, Cohort, Steps
from gplsiam.inference.survival.courses import Course, Rows, pieces
from gplsiam.inference.survival.curves import Centring
from gplsiam.linalg.mixed import Mixed, as_dense


def row_moments(cohort: Cohort, scale: Scale, frames: Sequence[Frame]) -> Array:
    """Return the `MOMENTS` by row and time: of one frame, or of its change from a second."""
    steps = Steps.of(cohort.follow_up, np.array(scale.times), scale.follows_course)
    out = np.empty((frames[0].n, len(scale.times), len(MOMENTS)))
    strata = pd.DataFrame(np.transpose([cohort.strata_of(each) for each in frames]))
    for stratum, places in strata.groupby(list(strata)).indices.items():
        numbers = np.unique(stratum)
        errors = _Errors(Baseline(cohort, cohort.within(numbers), numbers, steps))
        for piece in pieces(cohort.estimate, errors.baseline, len(places)):
            out[places[piece]] = _moments(errors, scale, [f.take(places[piece]) for f in frames])
    return out


class _Errors:
    """Those of the cells that hold events: their `gradients`, and Σ and C."""

    def __init__(self, baseline: Baseline) -> None:
        self.baseline, cohort = baseline, baseline.cohort
        self.cells = np.flatnonzero(baseline.variances)
        units = 1.0 * (self.cells[:, None] == np.arange(baseline.logs.size))
        self._modelled = baseline.variances[self.cells]
        self.gradients = np.zeros((0, cohort.estimate.design.width))
        self._centring = None
        if len(self.cells):
            self.gradients = baseline.gradients(units)
        if len(self.cells) and (sandwich := cohort.sandwich):
            fit, count = cohort.fit, len(self.cells)
            scores = fit.scores.dense if isinstance(fit.scores, Mixed) else fit.scores
            stacked = np.vstack([baseline.influences(units), cohort.by_subject(scores, fit.rows)])
            meat = cohort.meat(sandwich, stacked)
            self._measured, self._cross = meat[:count, :count], fit.with_theta(meat[count:, :count])
            is_in = np.isin(cohort.subjects["unit"][fit.rows["subject"]], baseline.strata)
            self._centring = Centring.of(fit, sandwich, is_in)

    def moments(self, quantities: Array, slopes: Array, of_new: Array) -> Array:
        """Return the `MOMENTS` of quantities that have some slopes in the cells."""
        estimate = self.baseline.cohort.estimate
        modelled = variance = slopes**2 @ self._modelled
        cross = 0.0
        if self._centring:
            measured = (slopes @ self._measured * slopes).sum(axis=1)
            variance = self._centring.variance(measured, modelled)
            cross = 2 * (quantities[:, 1:] @ self._cross * slopes).sum(axis=1)
        moments = gradients.moments(
            estimate, quantities, np.outer([1, 0], variance + cross + of_new)
        )
        if self._centring:
            df = self._centring.df(variance, modelled, moments[:, 2] ** 2)
            moments[:, 4] = np.minimum(moments[:, 4], df)
        return moments


def _moments(errors: _Errors, scale: Scale, frames: Sequence[Frame]) -> Array:
    baseline, estimate = errors.baseline, errors.baseline.cohort.estimate
    sides = list(map(partial(Rows, estimate, baseline), frames))
    courses = [Course(rows, scale) for rows in sides]
    matrices = [as_dense(rows.matrix).reshape(len(rows.columns), -1, rows.n) for rows in sides]
    of_new, n = new_covariance(estimate, frames), frames[0].n
    found = []
    for j, time in enumerate(scale.times):
        quantities = np.zeros((n, 1 + estimate.design.width))
        of_cells, of_levels = np.zeros((n, *baseline.shape)), []
        for rows, course, matrix, sign in zip(sides, courses, matrices, (1, -1)):
            values, slopes = course.at(j)
            slopes *= sign / (values + TINY if scale.ratio else 1)
            values = np.log(np.where(values > 0, values, np.nan)) if scale.ratio else values
            quantities[:, 0] += np.where(
                rows.is_unknown | (time > rows.ends), np.nan, sign * values
            )
            of_eta = rows.by_spell(slopes)
            quantities[:, 1 + rows.columns] += np.einsum(
                "psi,si->ip", matrix, of_eta.reshape(-1, n)
            )
            of_cells[..., rows.strata[0]] += slopes.transpose(2, 0, 1)
            of_levels.append(of_eta.sum(axis=1))
        slopes, levels = of_cells.reshape(n, -1)[:, errors.cells], np.vstack(of_levels)
        quantities[:, 1:] += slopes @ errors.gradients
        added = np.einsum("ji,ijk,ki->i", levels, of_new, levels)
        found.append(errors.moments(quantities, slopes, added))
    return np.stack(found, axis=1)


def on_log_hazard(moments: Array) -> Array:
    """Return the `MOMENTS` of log(-log(1 - F)) from those of some risks F."""
    risks = np.clip(moments[..., :1], TINY**0.5, 1 - np.finfo(float).eps)
    hazards = -np.log1p(-risks)
    errors = moments[..., 1:4] / (hazards * (1 - risks))
    return np.concatenate([np.log(hazards), errors, moments[..., 4:]], axis=-1)
