"""The risk by some time, or the restricted mean, of rows whose covariates are held.

A row has the hazard Hₖ of cause k in a step, and the total a. It is free of events at the step's
start with the chance S, and the step adds S g to the quantity Q:

    g = (1 - exp(-a)) Hₖ / a        for the incidence of a cause (Aalen and Johansen 1978),
    g = Δ exp(-Σ mₖ Hₖ)             for the restricted mean,

where Δ is the step's width, of which the share m follows the average event. Hazard in step b lowers
all that comes later, so ∂Q(t)/∂Hⱼ = S ∂g/∂Hⱼ + Q(b) - Q(t).
"""

from collections.abc import Iterator

import numpy as np
import scipy

from gplsiam._typing import TINY, Array, Matrix
from gplsiam.data.frame import Frame
from gplsiam.fitting.estimate import Estimate
from gplsiam.fitting.passes.chunks import Chunk
from gplsiam.inference.covariance.gradients import Scale
from gplsiam.inference.predictor import not_estimable, predictors_unit
from gplsiam.inference.survival.baselines import CELLS, Baseline

_CERTAIN = 20.0  # the log of a hazard that nobody outlives
_CACHED = 200_000  # numbers in each array of a course


class Rows:
    """Some rows at each spell that the steps reach: η by cause, spell and row, and its `matrix`."""

    def __init__(self, estimate: Estimate, baseline: Baseline, frame: Frame) -> None:
        follow_up, self.baseline = baseline.cohort.follow_up, baseline
        self.n, count = frame.n, baseline.steps.spells[-1] + 1
        strata = baseline.cohort.strata_of(frame)
        self.strata, self.ends = baseline.strata.searchsorted(strata), baseline.cohort.ends[strata]
        if follow_up.clock:
            frame = frame.take(np.tile(np.arange(self.n), count))
            frame = follow_up.clock.at(frame, follow_up.spells[1, :count].repeat(self.n))
        chunk = Chunk(estimate.design, frame, unit=predictors_unit(estimate))
        self.columns = chunk.columns
        self.matrix: Matrix = chunk.matrix(estimate.theta, inside=False)
        eta = chunk.values(estimate.theta) @ self.matrix + chunk.offset
        self.eta = eta.reshape(-1, count, self.n)
        self.is_unknown = not_estimable(estimate, frame).reshape(count, -1).any(axis=0)

    def by_spell(self, slopes: Array) -> Array:
        """From slopes in the log hazard of each step, return those in η."""
        starts = np.flatnonzero(np.diff(self.baseline.steps.spells, prepend=-1))
        return np.add.reduceat(slopes, starts, axis=1)


def pieces(estimate: Estimate, baseline: Baseline, n: int) -> Iterator[slice]:
    """Cut rows into pieces whose arrays stay small."""
    causes, steps, _ = baseline.shape
    slots = causes * (baseline.steps.spells[-1] + 1)
    size = 1 + min(_CACHED // (causes * steps), CELLS // (slots * (estimate.design.row_width + 1)))
    return (slice(start, start + size) for start in range(0, n, size))


class Course:
    """The quantity of a `scale` after each step, for rows whose η is moved by some `shifts`."""

    def __init__(self, rows: Rows, scale: Scale, shifts: Array | float = 0.0) -> None:
        baseline = rows.baseline
        self._passed = baseline.steps.passed
        logs = (rows.eta + shifts)[:, baseline.steps.spells] + baseline.logs[..., rows.strata]
        self._hazards = hazards = np.exp(np.minimum(logs, _CERTAIN))
        total = hazards.sum(axis=0)
        free = np.ones(total.shape)
        free[1:] = np.exp(-total[:-1].cumsum(axis=0))
        if scale.which == "rmst":
            left = baseline.left[..., rows.strata]
            gains = baseline.steps.widths[:, None] * np.exp(-(left * hazards).sum(axis=0))
            slopes = -left * gains
        else:
            counts = np.arange(len(hazards)) == scale.cause if scale.cause is not None else 1.0
            counts = np.broadcast_to(counts, len(hazards))[:, None, None]
            total_hazard, chance = (counts * hazards).sum(axis=0), scipy.special.exprel(-total)
            gains = chance * total_hazard
            slopes = counts * chance + total_hazard / (total + TINY) * (np.exp(-total) - chance)
        self._values = (free * gains).cumsum(axis=0)
        self._slopes = free * slopes + self._values

    def at(self, j: int) -> tuple[Array, Array]:
        """Return the values at the jth time, and their slopes in the log of each hazard."""
        values = self._values[self._passed[j] - 1]
        slopes = self._hazards * (self._slopes - values)
        slopes[:, self._passed[j] :] = 0
        return values, slopes
