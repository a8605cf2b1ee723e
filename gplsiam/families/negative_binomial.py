"""The negative binomial family, with variance μ + μ²/θ."""

from dataclasses import replace
from typing import Any, Self

import numpy as np
import scipy

from gplsiam._frozen import frozen
from gplsiam._typing import Array
from gplsiam.families.base import Family, y_log_ratio
from gplsiam.families.exponential import Poisson


@frozen
class NegativeBinomial(Poisson):
    """Its `weighting` changes the estimate of θ."""

    theta: float = 1.0
    fixed: bool = False

    name = "negative_binomial"
    parameter = "theta"

    def variance(self, mu: Array) -> Array:
        return mu + mu * mu / self.theta

    def deviance(self, y: Array, mu: Array) -> Array:
        return 2 * (y_log_ratio(y, mu) - (y + self.theta) * self._log_ratio(y, mu))

    def _log_ratio(self, y: Array, mu: Array) -> Array:
        """Return log((y + θ) / (μ + θ)), accurate for large θ."""
        return np.log1p(y / self.theta) - np.log1p(mu / self.theta)

    def log_density(self, y: Array, mu: Array, weights: Array, scale: float) -> Array:
        size: Any = self.theta
        if self.weighting == "mean":
            y, mu, size, weights = y * weights, mu * weights, size * weights, np.ones(1)
        ways = -np.log(y + size) - scipy.special.betaln(size, y + 1)
        return weights * (ways + y * np.log(mu / size) - (y + size) * np.log1p(mu / size))

    def distribution(self, mu: Array, weights: Array, scale: float) -> Any:
        return scipy.stats.nbinom(self.theta * weights, self.theta / (self.theta + mu))

    chance_of = Family.chance_of

    @property
    def free(self) -> Array:
        return np.zeros(0) if self.fixed else np.log([self.theta])

    def with_free(self, free: Array) -> Self:
        return replace(self, theta=float(np.clip(np.exp(free[0]), 1e-4, 1e6)))

    def initialised(self, mean: float, variance: float) -> Self:
        if self.fixed:
            return self
        return self.with_free(np.log([mean**2 / max(variance - mean, 0.05 * mean**2)]))
