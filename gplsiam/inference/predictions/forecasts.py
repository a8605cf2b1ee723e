"""Forecasts of rows that follow some whose response is known.

Under AR(1) errors, a row h steps after the last known one has a standardised residual with the
mean ρʰr and the variance 1 - ρ²ʰ (Box and Jenkins 1970, chapter 5). The mean of the forecast takes
r as Pearson's residual. Its interval takes r as the normal score, so that it follows the family.
"""

from collections.abc import Iterator
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from gplsiam._frozen import frozen
from gplsiam._typing import Array
from gplsiam.data.frame import Frame
from gplsiam.data.series.timeline import APART
from gplsiam.fitting.estimate import Estimate
from gplsiam.formula.limits import check_cells
from gplsiam.inference.covariance.gradients import Scale
from gplsiam.inference.predictions.observations import Predictive
from gplsiam.inference.predictions.simulation import (
    coefficient_draws,
    drawn_distribution,
    in_series,
)
from gplsiam.inference.predictor import distribution_of
from gplsiam.likelihoods.distribution import Distribution

COLUMNS = ["estimate", "lower", "upper"]
DRAWS = 1_000
_ROWS_AT_ONCE = 2_000


@frozen
class Outlook:
    """The `rows` to forecast, in order, and what the last known row before each says of it.

    `memory` is ρʰ, and `pearson` and `scores` are that row's residuals. `steps` is h, or in a
    series with no known row the count from its start.
    """

    estimate: Estimate
    rows: Frame
    places: Array
    steps: Array
    memory: Array
    pearson: Array
    scores: Array

    @classmethod
    def of(cls, estimate: Estimate, known: Frame, rows: Frame) -> Self:
        """Both frames are in the order of their "place"."""
        places = rows["place"]
        last = known["place"].searchsorted(places) - 1
        gaps = places - np.append(known["place"], -APART)[last]
        is_continued = gaps < APART
        starts = np.maximum.accumulate(
            np.where(np.diff(places, prepend=-APART) >= APART, places, 0)
        )
        steps = np.where(is_continued, gaps, places - starts + 1)
        memory = estimate.rho**steps * is_continued
        residuals = np.zeros((2, rows.n))
        if (has := memory != 0).any():
            residuals[:, has] = _residuals(estimate, known.take(last[has]))
        return cls(estimate, rows, places, steps.astype(int), memory, *residuals)

    @cached_property
    def _predictive(self) -> Predictive:
        return Predictive.of(self.estimate, self.rows)

    @property
    def mean(self) -> Array:
        return self.carried(self._predictive.distribution, self.memory * self.pearson)

    def carried(self, distribution: Distribution, residuals: Array) -> Array:
        """Return the mean of a distribution, given what is carried on of a Pearson residual."""
        mean = Scale("mean").of(distribution)
        if not self.estimate.rho:
            return mean
        moved = mean + residuals * distribution.deviation()
        return np.asarray(np.clip(moved, *self.estimate.family.bounds))

    def limits(self, reach: Any) -> list[Array]:
        """Return those that lie a given number of standard deviations out."""
        unknown = np.sqrt(1 - self.memory**2)
        return self._predictive.limits(reach, self.memory * self.scores, unknown)

    @property
    def trials(self) -> Array:
        """What each row counts for in a total: its trials if it is a proportion, and else 1."""
        is_share = self.estimate.family.takes_trials
        return self.rows.sizes * self.rows.scale if is_share else np.ones(self.rows.n)

    def total_limits(self, members: Array, alpha: float, widening: Array, seed: int) -> Array:
        """Return the limits of each group's sum, as two rows, from joint draws of its rows."""
        groups, members = np.unique(members, return_inverse=True)
        check_cells(len(groups) * DRAWS, "The draws of the totals", "Forecast fewer at a time.")
        totals = np.zeros((len(groups), DRAWS))
        for rows, draws in self._draws(widening, np.random.default_rng(seed)):
            sums = pd.DataFrame(draws * self.trials[rows, None]).groupby(members[rows]).sum()
            totals[sums.index] += sums.to_numpy()
        return np.quantile(totals, [alpha / 2, 1 - alpha / 2], axis=1)

    def _draws(self, widening: Array, random: np.random.Generator) -> Iterator[tuple[slice, Array]]:
        changes = coefficient_draws(self.estimate, random, DRAWS)
        for rows, noise in self.noise_draws(random):
            factors = widening[rows, None]
            drawn = drawn_distribution(self.estimate, self.rows.take(rows), changes, factors)
            scores = (self.memory * self.scores)[rows, None] + factors * noise
            yield rows, drawn.at_score(scores.ravel()).reshape(noise.shape)

    def noise_draws(self, random: np.random.Generator) -> Iterator[tuple[slice, Array]]:
        """Yield the noise that is to come, for some rows at a time. A known row ends it."""
        gaps = np.diff(self.places, prepend=-APART)
        links = np.where(self.steps > gaps, self.estimate.rho ** np.minimum(gaps, self.steps), 0)
        fresh = np.where(links == 0, np.sqrt(1 - self.memory**2), 1)
        noise = np.zeros((1, DRAWS))
        for start in range(0, self.rows.n, _ROWS_AT_ONCE):
            rows = slice(start, start + _ROWS_AT_ONCE)
            shocks = random.standard_normal((len(fresh[rows]), DRAWS)) * fresh[rows, None]
            noise = in_series(np.vstack([noise[-1:], shocks]), np.append(0, links[rows]))[1:]
            yield rows, noise


def _residuals(estimate: Estimate, rows: Frame) -> Array:
    """Return Pearson's residuals and the normal scores, which for a quasi family are the same."""
    distribution = distribution_of(estimate, rows)
    pearson = (rows["y"] - distribution.mean()) / distribution.deviation()
    return np.array([pearson, distribution.score_of(rows["y"])])
