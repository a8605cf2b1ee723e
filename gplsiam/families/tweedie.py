"""The Tweedie family for 1 < p < 2: a Poisson number of gamma amounts, with variance φ μ^p."""

from dataclasses import replace
from typing import Self

import numpy as np
import scipy

from gplsiam._frozen import frozen
from gplsiam._typing import Array
from gplsiam.errors import GPLSIAMError
from gplsiam.families.base import Family

_SPIKY = 1.1


def _counts(centre: Array, spread: Array, resolution: Array, reach: int) -> tuple[Array, Array]:
    """Return numbers of amounts around `centre`, of shape (2 reach + 1, n), and their stride.

    A summand that varies slowly in the count sums as accurately on a coarse grid, so the series
    has the same length however large the count is.
    """
    stride = np.maximum(np.floor(np.maximum(resolution, 7 * spread / reach)), 1)
    first = np.maximum(np.round(centre) - reach * stride, 1)
    return first + stride * np.arange(2 * reach + 1)[:, None], stride


@frozen
class Tweedie(Family):
    """The scale is estimated with `p` by likelihood, since the distribution depends on both.

    An estimated `p` stays between `a` and `b`.
    """

    p: float = 1.5
    fixed: bool = False
    dispersion: float = 1.0
    a: float = 1.01
    b: float = 1.99
    is_count: bool = False

    name = "tweedie"
    support = "zero or more"
    reaches_bounds = True
    parameter = "p"
    parameter_range = (1.0, 2.0)
    settings = ("a", "b")

    def __post_init__(self) -> None:
        if not 1 < self.a < self.b < 2:
            raise GPLSIAMError(
                f"The bounds of p need 1 < a < b < 2, not {self.a:g} and {self.b:g}."
            )

    @property
    def scale(self) -> float:
        return self.dispersion

    @property
    def has_scale(self) -> bool:
        return True

    def variance(self, mu: Array) -> Array:
        return mu**self.p

    def deviance(self, y: Array, mu: Array) -> Array:
        a = 1 - self.p
        b = 2 - self.p
        return 2 * (y**b / (a * b) - (y / a - mu / b) * mu**a)

    def start(self, y: Array, weights: Array, mean: float) -> Array:
        return 0.8 * y + 0.2 * mean

    def _compound(self, mu: Array, weights: Array, scale: float) -> tuple[Array, float, Array]:
        """Return the Poisson rate, and the shape and scale of one gamma amount."""
        p = self.p
        dispersion = scale / weights
        rate = mu ** (2 - p) / (dispersion * (2 - p))
        return rate, (2 - p) / (p - 1), dispersion * (p - 1) * mu ** (p - 1)

    def log_density(self, y: Array, mu: Array, weights: Array, scale: float) -> Array:
        rate, shape, size = self._compound(mu, weights, scale)
        result = -rate
        positive = y > 0
        x = y[positive] / size[positive]
        log_base = np.log(rate[positive]) + shape * np.log(x)
        peak = np.exp((log_base - shape * np.log(shape)) / (1 + shape))
        spread = np.sqrt(peak / (1 + shape))
        counts, stride = _counts(peak, spread, 0.8 * spread, 16)
        terms = (
            counts * log_base
            - scipy.special.gammaln(counts + 1)
            - scipy.special.gammaln(counts * shape)
        )
        top = terms.max(axis=0)
        series = top + np.log(np.exp(terms - top).sum(axis=0) * stride)
        result[positive] += series - x - np.log(y[positive])
        return result

    def tails(
        self, y: Array, mu: Array, weights: Array, scale: float
    ) -> tuple[Array, Array, Array]:
        rate, shape, size = self._compound(mu, weights, scale)
        x = y / size
        # The smaller tail draws on counts near the most likely count given y.
        peak = (rate * (x / shape) ** shape) ** (1 / (1 + shape))
        spread = np.sqrt(np.maximum(rate, peak))
        counts, stride = _counts(peak, spread, 0.5 * np.sqrt(peak / (1 + shape)), 40)
        chance = stride * np.exp(counts * np.log(rate) - rate - scipy.special.gammaln(counts + 1))
        zero = np.exp(-rate)
        lower = zero + (chance * scipy.special.gammainc(counts * shape, x)).sum(axis=0)
        upper = (chance * scipy.special.gammaincc(counts * shape, x)).sum(axis=0)
        below = np.where(y == 0, 0.0, np.where(y < mu, lower, 1 - upper))
        above = np.where(y == 0, -np.expm1(-rate), np.where(y < mu, 1 - lower, upper))
        return below, np.where(y == 0, zero, 0.0), above

    def quantile(self, level: Array, mu: Array, weights: Array, scale: float) -> Array:
        # Chebyshev's inequality brackets the quantile; bisection runs on its fourth root.
        low = np.zeros_like(mu)
        high = (mu + np.sqrt(scale * self.variance(mu) / weights / (1 - level))) ** 0.25
        for _ in range(24):
            middle = (low + high) / 2
            short = self.tails(middle**4, mu, weights, scale)[0] < level
            low = np.where(short, middle, low)
            high = np.where(short, high, middle)
        return np.where(np.exp(-self._compound(mu, weights, scale)[0]) >= level, 0.0, high**4)

    def draw(self, random: np.random.Generator, mu: Array, weights: Array, scale: float) -> Array:
        rate, shape, size = self._compound(mu, weights, scale)
        return random.gamma(shape * random.poisson(rate), size)

    @property
    def free(self) -> Array:
        power = [] if self.fixed else [scipy.special.logit(self.p - 1)]
        return np.array([np.log(self.dispersion), *power])

    def with_free(self, free: Array) -> Self:
        p = (
            self.p
            if self.fixed
            else float(np.clip(1 + scipy.special.expit(free[1]), self.a, self.b))
        )
        return replace(self, p=p, dispersion=float(np.exp(free[0])))

    def for_response(self, is_integer: bool, is_weighted: bool) -> Self:
        return replace(self, is_count=is_integer)

    def other_peaks(self) -> list[Self]:
        """Near p = 1 the density has a spike at each multiple of φ, so counts suit 1, 1/2, ..."""
        is_spiky = self.is_count and self.p < _SPIKY and abs(self.dispersion - 1) > _SPIKY - 1
        return [replace(self, dispersion=1.0, p=self.p if self.fixed else self.a)] * is_spiky

    def shifted(self, shift: Array) -> Self:
        return replace(self, a=Tweedie.a, b=Tweedie.b).with_free(self.free + shift)

    def initialised(self, mean: float, variance: float) -> Self:
        p = self.p if self.fixed else min(max(self.p, self.a), self.b)
        return replace(self, p=p, dispersion=variance / mean**p)

    @property
    def n_estimated(self) -> int:
        return int(not self.fixed)
