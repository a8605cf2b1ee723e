"""The negative binomial family, with variance μ + μ²/θ."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import scipy

from gplsiam._typing import Array
from gplsiam.families.base import y_log_ratio
from gplsiam.families.exponential import Poisson


@dataclass(frozen=True)
class NegativeBinomial(Poisson):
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
        theta = self.theta
        ways = -np.log(y + theta) - scipy.special.betaln(theta, y + 1)
        return weights * (ways + y * np.log(mu / theta) - (y + theta) * np.log1p(mu / theta))

    def distribution(self, mu: Array, weights: Array, scale: float) -> Any:
        return scipy.stats.nbinom(self.theta * weights, self.theta / (self.theta + mu))

    @property
    def free(self) -> Array:
        return np.zeros(0) if self.fixed else np.log([self.theta])

    def with_free(self, free: Array) -> Self:
        return replace(self, theta=float(np.clip(np.exp(free[0]), 1e-4, 1e6)))

    def initialised(self, mean: float, variance: float) -> Self:
        if self.fixed:
            return self
        return self.with_free(np.log([mean**2 / max(variance - mean, 0.05 * mean**2)]))
