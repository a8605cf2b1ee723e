"""The exponential families and their quasi versions. Log-likelihoods are those of R's `glm`."""

from dataclasses import field, replace
from typing import Any, Self

import numpy as np
import scipy

from gplsiam._frozen import frozen
from gplsiam._typing import Array
from gplsiam.families.base import UNIT_LINKS, Family, y_log_ratio
from gplsiam.families.one_mean import OneMean


def _log_factorial(y: Array) -> Array:
    """Many small counts are looked up, which is ten times as fast."""
    if np.ndim(y) == 1 and len(y) and 0 <= y.min() <= y.max() < len(y) / 4:
        counts = y.astype(np.intp)
        if (counts == y).all():
            return np.asarray(scipy.special.gammaln(np.arange(counts.max() + 1) + 1.0)[counts])
    return np.asarray(scipy.special.gammaln(y + 1))


class Gaussian(Family):
    name = "gaussian"
    links = ("identity", "log", "inverse", "sqrt", "power")
    bounds = (-np.inf, np.inf)

    def variance(self, mu: Array) -> Array:
        return np.ones_like(mu)

    def deviance(self, y: Array, mu: Array) -> Array:
        return (y - mu) ** 2

    def start(self, y: Array, weights: Array, mean: float) -> Array:
        if self.link.name == "identity":
            return y
        sign = -1.0 if self.link.name == "inverse" and mean < 0 else 1.0
        return sign * np.maximum(sign * y, 0.1 * abs(mean) or 0.1)

    def log_density(self, y: Array, mu: Array, weights: Array, scale: float) -> Array:
        return -0.5 * (weights * (y - mu) ** 2 / scale + np.log(2 * np.pi * scale / weights))

    def likelihood_scale(self, deviance: float, n: int, total_weight: float) -> float:
        return deviance / n

    def distribution(self, mu: Array, weights: Array, scale: float) -> Any:
        return scipy.stats.norm(mu, np.sqrt(scale / weights))


class Gamma(Family):
    name = "gamma"

    def variance(self, mu: Array) -> Array:
        return mu * mu

    def deviance(self, y: Array, mu: Array) -> Array:
        ratio = y / mu
        return 2 * (ratio - 1 - np.log(ratio))

    def log_density(self, y: Array, mu: Array, weights: Array, scale: float) -> Array:
        x = y / (mu * scale)
        return weights * (np.log(x) / scale - x - np.log(y) - scipy.special.gammaln(1 / scale))

    def distribution(self, mu: Array, weights: Array, scale: float) -> Any:
        return scipy.stats.gamma(weights / scale, scale=mu * scale / weights)


class InverseGaussian(Family):
    name = "inverse_gaussian"

    def variance(self, mu: Array) -> Array:
        return mu * mu * mu

    def deviance(self, y: Array, mu: Array) -> Array:
        return (y / mu - 1) ** 2 / y

    def start(self, y: Array, weights: Array, mean: float) -> Array:
        # The smallest values would otherwise take nearly all of the first step's weight.
        return (y + mean) / 2

    def log_density(self, y: Array, mu: Array, weights: Array, scale: float) -> Array:
        logs = np.log(2 * np.pi * scale) + 3 * np.log(y)
        return -0.5 * weights * (self.deviance(y, mu) / scale + logs)

    def distribution(self, mu: Array, weights: Array, scale: float) -> Any:
        return scipy.stats.invgauss(mu * scale / weights, scale=weights / scale)


class QuasiPoisson(Family):
    name = "quasipoisson"
    support = "zero or more"
    reaches_bounds = True
    has_distribution = False

    def variance(self, mu: Array) -> Array:
        return mu

    def deviance(self, y: Array, mu: Array) -> Array:
        return 2 * (y_log_ratio(y, mu) - y + mu)

    def start(self, y: Array, weights: Array, mean: float) -> Array:
        return y + 0.5 * min(mean, 1.0)


@frozen
class Poisson(QuasiPoisson):
    """`weighting` says what a weight w means: that y is the "mean" of w counts, or a count that
    "repeats" w times, as in R. The two give the same equations for the mean.
    """

    weighting: str | None = field(default=None, kw_only=True)

    name = "poisson"
    has_distribution = True
    discrete = True

    @property
    def scale(self) -> float:
        return 1.0

    def log_density(self, y: Array, mu: Array, weights: Array, scale: float) -> Array:
        if self.weighting == "mean":
            y, mu, weights = y * weights, mu * weights, np.ones(1)
        return weights * (y * np.log(mu) - mu - _log_factorial(y))

    def distribution(self, mu: Array, weights: Array, scale: float) -> Any:
        return scipy.stats.poisson(mu * weights)

    def chance_of(self, y: Array, mu: Array, weights: Array, scale: float) -> Array | float:
        """Every summary asks for the chance of zero, and need not import `scipy.stats` for it."""
        if np.any(y):
            return super().chance_of(y, mu, weights, scale)
        return np.asarray(np.exp(y - mu * weights))

    @property
    def has_frequencies(self) -> bool:
        return self.weighting == "repeats"

    def fitted(self, etas: Array, sizes: Array, scale: float) -> OneMean:
        return super().fitted(etas, np.ones_like(sizes) if self.has_frequencies else sizes, scale)

    def for_response(self, is_integer: bool, is_weighted: bool) -> Self:
        return replace(self, weighting="repeats" if is_integer else "mean") if is_weighted else self


class QuasiBinomial(Family):
    name = "quasibinomial"
    links = UNIT_LINKS
    bounds = (0.0, 1.0)
    support = "between 0 and 1 (give counts as cbind(successes, failures))"
    reaches_bounds = True
    has_distribution = False
    takes_trials = True

    def variance(self, mu: Array) -> Array:
        return mu * (1 - mu)

    def deviance(self, y: Array, mu: Array) -> Array:
        return 2 * (y_log_ratio(y, mu) + y_log_ratio(1 - y, 1 - mu))

    def start(self, y: Array, weights: Array, mean: float) -> Array:
        trials = np.clip(weights, 1, 20)
        return (trials * y + 0.5) / (trials + 1)


class Binomial(QuasiBinomial):
    name = "binomial"
    has_distribution = True
    discrete = True

    @property
    def scale(self) -> float:
        return 1.0

    def log_density(self, y: Array, mu: Array, weights: Array, scale: float) -> Array:
        return weights * (y * np.log(mu) + (1 - y) * np.log1p(-mu))

    def constant(self, y: Array, weights: Array, trials: Array) -> Array:
        ways = -np.log1p(trials) - scipy.special.betaln(trials * y + 1, trials * (1 - y) + 1)
        return np.asarray(ways * weights / trials)

    def distribution(self, mu: Array, weights: Array, scale: float) -> Any:
        return scipy.stats.binom(np.round(weights), mu)
