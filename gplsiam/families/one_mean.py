"""The distribution of a family with one mean and a variance function."""

from functools import cached_property

import numpy as np
import scipy

from gplsiam._frozen import frozen
from gplsiam._typing import Array
from gplsiam.data.frame import Frame
from gplsiam.likelihoods.distribution import FARTHEST, Distribution


@frozen
class OneMean(Distribution):
    """A quasi family has no more than its two moments, so its scores are taken as normal."""

    @cached_property
    def _mu(self) -> Array:
        return np.asarray(self.family.inside_bounds(self.mean()))

    def _given(self, needed: str) -> tuple[Array, Array, float]:
        if not self.family.has_distribution:
            self._refuse(needed)
        return self._mu, self.sizes, self.scale

    @property
    def _is_normal(self) -> bool:
        return bool(self.family.name == "gaussian" or not self.family.has_distribution)

    def quantile(self, level: Array | float) -> Array:
        levels = np.broadcast_to(level, self._mu.shape)
        return np.asarray(self.family.quantile(levels, *self._given("quantiles")))

    def survival(self, y: Array | float) -> Array:
        return np.asarray(self.family.tails(y, *self._given("probabilities"))[2])

    def chance_of(self, y: Array) -> Array:
        return np.asarray(self.family.chance_of(y, *self._given("probabilities")))

    def draw(self, random: np.random.Generator) -> Array:
        return np.asarray(self.family.draw(random, *self._given("responses to draw")))

    def deviation(self) -> Array:
        return np.asarray(np.sqrt(self.scale * self.family.variance(self._mu) / self.sizes))

    def at_score(self, scores: Array | float) -> Array:
        if not self._is_normal:
            return super().at_score(scores)
        return np.asarray(np.clip(self._mu + scores * self.deviation(), *self.family.bounds))

    def score_of(self, y: Array) -> Array:
        if self._is_normal:
            return np.asarray((y - self._mu) / self.deviation())
        below, equal, _ = self.family.tails(y, *self._given("normal scores"))
        scores = scipy.special.ndtri(np.minimum(below + equal / 2, 1))
        return np.asarray(np.clip(scores, -FARTHEST, FARTHEST))

    def random_scores(self, rows: Frame, random: np.random.Generator, count: int) -> Array:
        """Each value comes from its nearer tail, and is infinite where that underflows."""
        with np.errstate(all="ignore"):
            tails = self.family.tails(rows["y"], *self._given("quantile residuals"))
            below, equal, above = (np.reshape(each, (-1, 1)) for each in tails)
            share = random.random((count, rows.n)).T
            lower, upper = below + share * equal, above + (1 - share) * equal
            sizes = scipy.special.ndtri(np.minimum(lower, upper))
        return np.asarray(np.where(lower < upper, sizes, -sizes))
