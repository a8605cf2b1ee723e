"""Forecasts of rows that follow some whose response is known.

Under AR(1) errors, a row h steps after the last known one has a standardised residual with the
mean ρʰr and the variance 1 - ρ²ʰ (Box and Jenkins 1970, chapter 5). The mean of the forecast takes
r as Pearson's residual. Its interval takes r as the normal score, so that it follows the family.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd
import scipy

from gplsiam._typing import Array
from gplsiam.data.frame import Frame
from gplsiam.data.series.timeline import APART
from gplsiam.families.base import rowwise
from gplsiam.families.exponential import Gaussian
from gplsiam.fitting.estimate import Estimate
from gplsiam.formula.limits import check_cells
from gplsiam.inference.laws import inside_bounds
from gplsiam.inference.predictions.prediction import mean_range
from gplsiam.inference.predictions.simulation import coefficient_draws, in_series
from gplsiam.inference.predictor import evaluate, mean, with_errors

COLUMNS = ["estimate", "lower", "upper"]
_DRAWS = 1_000
_ROWS_AT_ONCE = 2_000
_FARTHEST = 7.5  # normal scores beyond have no probability that a double can tell from 0 or 1


@dataclass(frozen=True)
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
    def _fit(self) -> tuple[Array, Array, Array, Array]:
        """η, its error, μ, and the standard deviation of the noise."""
        eta, _, se = with_errors(self.estimate, self.rows)
        mu = inside_bounds(self.estimate.family, self.estimate.family.mean(eta))
        return eta, se, mu, _deviation(self.estimate, mu, self.rows.sizes)

    @property
    def mean(self) -> Array:
        _, _, mu, sd = self._fit
        return np.asarray(
            np.clip(mu + self.memory * self.pearson * sd, *self.estimate.family.bounds)
        )

    def limits(self, reach: Any) -> list[Array]:
        """Share a normal quantile between the error of the mean and the noise that is to come."""
        family = self.estimate.family
        eta, se, mu, sd = self._fit
        unknown = np.sqrt(1 - self.memory**2)
        angle = np.arctan2(se * np.abs(family.link.slope(eta, mu)), unknown * sd)
        means = inside_bounds(family, np.array(mean_range(family, eta, reach * np.sin(angle) * se)))
        noise = reach * np.cos(angle) * unknown
        centre = self.memory * self.scores
        return [
            _response_at(self.estimate, centre + sign * noise, own, self.rows.sizes)
            for sign, own in zip((-1, 1), means)
        ]

    def total_limits(self, members: Array, alpha: float, widening: Array, seed: int) -> Array:
        """Return the limits of each group's sum, as two rows, from joint draws of its rows."""
        random = np.random.default_rng(seed)
        changes = coefficient_draws(self.estimate, random, _DRAWS)
        groups, members = np.unique(members, return_inverse=True)
        check_cells(len(groups) * _DRAWS, "The draws of the totals", "Forecast fewer at a time.")
        totals = np.zeros((len(groups), _DRAWS))
        for rows, noise in self._noise_draws(random):
            draws = self._draws(rows, changes, noise, widening[rows, None])
            sums = pd.DataFrame(draws).groupby(members[rows]).sum()
            totals[sums.index] += sums.to_numpy()
        return np.quantile(totals, [alpha / 2, 1 - alpha / 2], axis=1)

    def _noise_draws(self, random: np.random.Generator) -> Iterator[tuple[slice, Array]]:
        """Yield the noise that is to come, for some rows at a time. A known row ends it."""
        gaps = np.diff(self.places, prepend=-APART)
        links = np.where(self.steps > gaps, self.estimate.rho ** np.minimum(gaps, self.steps), 0)
        fresh = np.where(links == 0, np.sqrt(1 - self.memory**2), 1)
        noise = np.zeros((1, _DRAWS))
        for start in range(0, self.rows.n, _ROWS_AT_ONCE):
            rows = slice(start, start + _ROWS_AT_ONCE)
            shocks = random.standard_normal((len(fresh[rows]), _DRAWS)) * fresh[rows, None]
            noise = in_series(np.vstack([noise[-1:], shocks]), np.append(0, links[rows]))[1:]
            yield rows, noise

    def _draws(self, rows: slice, changes: Array, noise: Array, widening: Array) -> Array:
        family, frame = self.estimate.family, self.rows.take(rows)
        moves = np.empty(noise.shape)
        for each in evaluate(self.estimate, frame):
            moves[each.rows] = (changes[each.chunk.columns].T @ each.matrix).T
        means = inside_bounds(family, family.link.mean(self._fit[0][rows, None] + widening * moves))
        scores = (self.memory * self.scores)[rows, None] + widening * noise
        sizes = np.repeat(frame.sizes, _DRAWS)
        return _response_at(self.estimate, scores.ravel(), means.ravel(), sizes).reshape(
            noise.shape
        )


def _deviation(estimate: Estimate, mu: Array, weights: Array) -> Array:
    return np.sqrt(
        estimate.noise_scale * rowwise(estimate.family, "forecasts").variance(mu) / weights
    )


def _residuals(estimate: Estimate, rows: Frame) -> Array:
    """Return Pearson's residuals and the normal scores, which for a quasi family are the same."""
    family = rowwise(estimate.family, "forecasts")
    mu, weights = inside_bounds(family, mean(estimate, rows)), rows.sizes
    scores = pearson = (rows["y"] - mu) / _deviation(estimate, mu, weights)
    if family.has_distribution and not isinstance(family, Gaussian):
        below, equal, _ = family.tails(rows["y"], mu, weights, estimate.noise_scale)
        scores = np.clip(
            scipy.special.ndtri(np.minimum(below + equal / 2, 1)), -_FARTHEST, _FARTHEST
        )
    return np.array([pearson, scores])


def _response_at(estimate: Estimate, scores: Array, mu: Array, weights: Array) -> Array:
    family = rowwise(estimate.family, "forecasts")
    if not family.has_distribution or isinstance(family, Gaussian):
        return np.asarray(np.clip(mu + scores * _deviation(estimate, mu, weights), *family.bounds))
    levels = scipy.special.ndtr(np.clip(scores, -_FARTHEST, _FARTHEST))
    return family.quantile(levels, mu, weights, estimate.noise_scale)
