"""The beta family, with variance μ(1 - μ) / (1 + φ)."""

from dataclasses import replace
from typing import Any, Self

import numpy as np
import scipy

from gplsiam._frozen import frozen
from gplsiam._typing import Array
from gplsiam.errors import GPLSIAMError
from gplsiam.families.base import Family


@frozen
class Beta(Family):
    """Prior weights multiply the log-likelihood and leave the distribution of a row as it is.

    The response is moved into [`eps`, 1 - `eps`].
    """

    phi: float = 1.0
    fixed: bool = False
    eps: float = 0.0

    name = "beta"
    links = ("logit", "probit", "cloglog", "loglog", "cauchy")
    bounds = (0.0, 1.0)
    support = "strictly between 0 and 1"
    mean_is_average = False
    parameter = "phi"
    settings = ("eps",)

    def __post_init__(self) -> None:
        if not 0 <= self.eps < 0.5:
            raise GPLSIAMError(f"The beta family needs 0 <= eps < 0.5, not {self.eps:g}.")

    def observed(self, y: Array) -> Array:
        return np.where((y >= 0) & (y <= 1), np.clip(y, self.eps, 1 - self.eps), y)

    @property
    def scale(self) -> float:
        return 1.0

    def variance(self, mu: Array) -> Array:
        return mu * (1 - mu) / (1 + self.phi)

    def loss(self, y: Array, mu: Array) -> Array:
        a = mu * self.phi
        b = (1 - mu) * self.phi
        return 2 * (scipy.special.betaln(a, b) - (a - 1) * np.log(y) - (b - 1) * np.log1p(-y))

    def deviance(self, y: Array, mu: Array) -> Array:
        # The mean that fits y best is not y itself, but lies between y and 1/2.
        logit = scipy.special.logit((self.phi * y + 0.1) / (self.phi + 0.2))
        for _ in range(12):
            best = scipy.special.expit(logit)
            root, residual = self.scoring(y, best, np.ones(1))
            logit += np.clip(residual / (root * best * (1 - best)), -1, 1)
        return np.maximum(self.loss(y, mu) - self.loss(y, scipy.special.expit(logit)), 0)

    def scoring(self, y: Array, mu: Array, weights: Array) -> tuple[Array, Array]:
        a = mu * self.phi
        b = (1 - mu) * self.phi
        spread = np.sqrt(scipy.special.zeta(2, a) + scipy.special.zeta(2, b))
        residual = (
            scipy.special.logit(y) - scipy.special.digamma(a) + scipy.special.digamma(b)
        ) / spread
        return np.sqrt(weights) * self.phi * spread, np.sqrt(weights) * residual

    def start(self, y: Array, weights: Array, mean: float) -> Array:
        return 0.8 * y + 0.2 * mean

    def log_density(self, y: Array, mu: Array, weights: Array, scale: float) -> Array:
        return -0.5 * weights * self.loss(y, mu)

    def distribution(self, mu: Array, weights: Array, scale: float) -> Any:
        return scipy.stats.beta(mu * self.phi, (1 - mu) * self.phi)

    @property
    def free(self) -> Array:
        return np.zeros(0) if self.fixed else np.log([self.phi])

    def with_free(self, free: Array) -> Self:
        return replace(self, phi=float(np.clip(np.exp(free[0]), 1e-3, 1e9)))

    def initialised(self, mean: float, variance: float) -> Self:
        return self if self.fixed else self.with_free(np.log([mean * (1 - mean) / variance]))
