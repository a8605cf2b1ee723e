"""Counts with a model of their zeros or of their spread (Lambert 1992; Mullahy 1986)."""

from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple

import numpy as np
import scipy

from gplsiam._frozen import frozen
from gplsiam._typing import TINY, Array
from gplsiam.data.frame import Frame
from gplsiam.families.distributional.distributional import Distributional, diagonal
from gplsiam.likelihoods.links import Link
from gplsiam.likelihoods.units import Unit
from gplsiam.likelihoods.working import Working

_NIL = -12.0  # as a logit


class Zeros(NamedTuple):
    """A distribution of counts whose chances above zero are times `factor`; the rest is at zero."""

    counts: Any
    factor: Array

    def mean(self) -> Array:
        return np.asarray(self.factor * self.counts.mean())

    def cdf(self, y: Array) -> Array:
        return np.where(y < 0, 0, 1 - self.factor * self.counts.sf(y))

    def ppf(self, level: Array) -> Array:
        return np.asarray(np.maximum(self.counts.isf(np.minimum((1 - level) / self.factor, 1)), 0))


def poisson(y: Array, log_mean: Array) -> tuple[Array, Array]:
    """Return the log-probability, and its derivative as one row."""
    mean = np.exp(log_mean)
    return y * log_mean - mean - scipy.special.gammaln(y + 1), (y - mean)[None]


def negative_binomial(y: Array, log_mean: Array, log_size: Array) -> tuple[Array, Array]:
    """Return the log-probability, and its derivatives in both logs."""
    mean, size = np.exp(log_mean), np.exp(log_size)
    lost = np.log1p(mean / size)
    value = (
        y * (log_mean - log_size)
        - (y + size) * lost
        - np.log(y + size)
        - scipy.special.betaln(size, y + 1)
    )
    in_mean = (y - mean) / (1 + mean / size)
    return value, np.array(
        [
            in_mean,
            size * (scipy.special.digamma(y + size) - scipy.special.digamma(size) - lost) - in_mean,
        ]
    )


def _without_zeros(block: Frame, unit: Unit) -> Working:
    """Return even weights, but none for the count of a row that is zero."""
    bears = 1.0 * ((block["y"] > 0) | (block["predictor"] > 0))
    return Working(bears, bears, unit)


def information_on_size(log_mean: Array, log_size: Array) -> Array:
    """Return about that of log θ, the size: a gamma's on its shape, times the squared share of that
    in the variance.
    """
    size = np.exp(log_size)
    share = scipy.special.expit(log_mean - log_size)
    # For a small θ, even a few counts tell much of the gamma.
    return np.asarray(share**2 * np.minimum(size * (size * scipy.special.zeta(2, size) - 1), 1))


@frozen
class Counts(Distributional):
    links = ("log",)
    bounds = (0.0, np.inf)
    support = "a whole number, zero or more"
    discrete = True

    def outside(self, y: Array) -> Array:
        return np.asarray((y < 0) | (y % 1 != 0))

    def _rough_zeros(self, rows: Frame) -> tuple[float, float]:
        """Return the log of the mean of the positive counts, and the share of zeros."""
        y = rows["y"]
        return np.log((y.sum() + 1) / (np.count_nonzero(y) + 1)), (np.sum(y == 0) + 0.5) / (
            len(y) + 1
        )


@frozen
class NegativeBinomialLS(Counts):
    """The logs of the mean and of the scale 1 / θ."""

    name = "negative_binomial with dispersion"
    further_predictors = (("scale", "log"),)
    predictor_bounds: ClassVar[Sequence[tuple[int, float]]] = ((1, -18.0),)

    def log_density(self, rows: Frame, etas: Array) -> Array:
        return negative_binomial(rows["y"], etas[0], -etas[1])[0]

    def scores(self, rows: Frame, etas: Array) -> Array:
        return np.asarray(negative_binomial(rows["y"], etas[0], -etas[1])[1] * [[1], [-1]])

    def information(self, rows: Frame, etas: Array) -> Array:
        return diagonal(
            1 / (np.exp(-etas[0]) + np.exp(etas[1])), information_on_size(etas[0], -etas[1])
        )

    def distribution(self, etas: Array) -> Any:
        return scipy.stats.nbinom(np.exp(-etas[1]), scipy.special.expit(-etas[1] - etas[0]))

    def rough(self, rows: Frame) -> Sequence[float]:
        return np.log(rows["y"].mean()), 0.0


@frozen
class ZeroInflatedPoisson(Counts):
    """The log of the mean of the count, and the logit of an extra zero."""

    name = "zip"
    further_predictors = (("zero", "logit"),)
    predictor_bounds: ClassVar[Sequence[tuple[int, float]]] = ((1, -60.0),)

    def doubts(self, low: Array) -> list[str]:
        return [
            "The chance of an extra zero is all but nil in some rows, so the coefficients of the "
            "zeros and their errors are unreliable. Compare the aic with that of 'poisson' or 'nb'."
        ] * bool(low[1] < _NIL)

    def bearing(self, block: Frame) -> Working:
        return _without_zeros(block, self.unit)

    def _count(self, y: Array, etas: Array) -> tuple[Array, Array]:
        return poisson(y, etas[0])

    def _count_information(self, etas: Array) -> Array:
        return diagonal(np.exp(etas[0]))

    def log_density(self, rows: Frame, etas: Array) -> Array:
        count = self._count(rows["y"], etas)[0]
        return np.asarray(
            np.where(rows["y"] == 0, np.logaddexp(count, etas[1]), count)
            + scipy.special.log_expit(-etas[1])
        )

    def scores(self, rows: Frame, etas: Array) -> Array:
        count, count_scores = self._count(rows["y"], etas)
        is_extra = scipy.special.expit(etas[1] - count) * (rows["y"] == 0)
        return np.insert(
            count_scores * (1 - is_extra), 1, is_extra - scipy.special.expit(etas[1]), axis=0
        )

    def information(self, rows: Frame, etas: Array) -> Array:
        """That of the complete data, less what is lost by not knowing which zeros are extra."""
        at_zero, count_scores = self._count(np.zeros(rows.n), etas)
        extra = scipy.special.expit(etas[1])
        blocks = (1 - extra) * self._count_information(etas)
        blocks = np.insert(np.insert(blocks, 1, 0, axis=0), 1, 0, axis=1)
        blocks[1, 1] = extra * (1 - extra)
        gap = np.insert(count_scores, 1, -1, axis=0)
        blocks -= extra * scipy.special.expit(at_zero - etas[1]) * gap * gap[:, None]
        return blocks

    def distribution(self, etas: Array) -> Any:
        return Zeros(scipy.stats.poisson(np.exp(etas[0])), scipy.special.expit(-etas[1]))

    def rough(self, rows: Frame) -> Sequence[float]:
        log_mean, zeros = self._rough_zeros(rows)
        return log_mean, scipy.special.logit(0.75 * zeros)


@frozen
class ZeroInflatedNegativeBinomial(ZeroInflatedPoisson):
    name = "zinb"
    predictor_bounds: ClassVar[Sequence[tuple[int, float]]] = ((1, -60.0), (2, 18.0))

    @property
    def constants(self) -> Sequence[tuple[str, str]]:
        return (("theta", "log"),)

    def _count(self, y: Array, etas: Array) -> tuple[Array, Array]:
        return negative_binomial(y, etas[0], etas[2])

    def _count_information(self, etas: Array) -> Array:
        """It is at least what telling zero from the rest gives, so `information` is positive."""
        at_zero, count_scores = self._count(np.zeros(etas.shape[1]), etas)
        in_mean, odds = 1 / (np.exp(-etas[0]) + np.exp(-etas[2])), 1 / np.expm1(-at_zero)
        least = (
            odds
            * count_scores[1] ** 2
            / np.maximum(1 - odds * count_scores[0] ** 2 / in_mean, TINY**0.25)
        )
        return diagonal(in_mean, np.maximum(information_on_size(etas[0], etas[2]), least))

    def distribution(self, etas: Array) -> Any:
        return Zeros(
            scipy.stats.nbinom(np.exp(etas[2]), scipy.special.expit(etas[2] - etas[0])),
            scipy.special.expit(-etas[1]),
        )

    def rough(self, rows: Frame) -> Sequence[float]:
        log_mean, zeros = self._rough_zeros(rows)
        return log_mean, scipy.special.logit(0.5 * zeros), 0.0


@frozen
class Hurdle(Counts):
    """The log of the mean of a Poisson that is cut off at zero, and the chance of a count above
    zero.
    """

    name = "hurdle"
    further_predictors: ClassVar[tuple[tuple[str, str], ...]] = (("presence", "logit"),)

    def _presence(self, etas: Array) -> tuple[Array, Array]:
        link = Link(self.further_predictors[0][1])
        chance = link.mean(etas[1])
        return chance, link.slope(etas[1], chance)

    def log_density(self, rows: Frame, etas: Array) -> Array:
        chance = self._presence(etas)[0]
        count = poisson(rows["y"], etas[0])[0] - np.log(-np.expm1(-np.exp(etas[0])))
        return np.where(rows["y"] > 0, np.log(chance) + count, np.log1p(-chance))

    def derivatives(self, rows: Frame, etas: Array) -> tuple[Array, Array]:
        is_positive, rate = rows["y"] > 0, np.exp(etas[0])
        chance, slope = self._presence(etas)
        mean, pull = rate / -np.expm1(-rate), slope / (chance * (1 - chance))
        scores = np.array([is_positive * (rows["y"] - mean), (is_positive - chance) * pull])
        return scores, diagonal(is_positive * mean * (1 + rate - mean), slope * pull)

    def scores(self, rows: Frame, etas: Array) -> Array:
        return self.derivatives(rows, etas)[0]

    def plain(self, block: Frame) -> Working:
        return _without_zeros(block, self.unit)

    def distribution(self, etas: Array) -> Any:
        rate = np.exp(etas[0])
        return Zeros(scipy.stats.poisson(rate), self._presence(etas)[0] / -np.expm1(-rate))

    def rough(self, rows: Frame) -> Sequence[float]:
        log_mean, zeros = self._rough_zeros(rows)
        return log_mean, float(Link(self.further_predictors[0][1])(np.array(1 - zeros)))


@frozen
class CloglogHurdle(Hurdle):
    name = "ziplss"
    further_predictors = (("presence", "cloglog"),)
