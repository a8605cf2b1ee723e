"""A family: the likelihood of independent rows that each have one mean.

With the link g, the variance function V and the prior weight w, a row has

    W = w (dμ/dη)² / V(μ)    and    s = W (y - μ) dη/dμ

(McCullagh and Nelder 1989, section 2.5).
"""

from typing import Any, ClassVar

import numpy as np

from gplsiam._frozen import frozen
from gplsiam._typing import Array
from gplsiam.data.frame import Frame
from gplsiam.families.one_mean import OneMean
from gplsiam.likelihoods.likelihood import Likelihood, RowTotals, Start
from gplsiam.likelihoods.working import Factored
from gplsiam.linalg.dense import span

POSITIVE_LINKS = ("log", "identity", "inverse", "inverse_squared", "sqrt", "power")
UNIT_LINKS = ("logit", "probit", "cloglog", "loglog", "cauchy", "log", "identity")
_ROUNDING = 1e-8
_LAST_DIGIT = np.finfo(float).eps


@frozen
class Family(Likelihood):
    """A response distribution with its link. Arrays have one value for each row.

    `weights` are prior weights: they divide the variance. A subclass gives `variance`,
    `deviance` and, unless it is a quasi family, `log_density` and `distribution`.
    """

    links: ClassVar[tuple[str, ...]] = POSITIVE_LINKS
    bounds: ClassVar[tuple[float, float]] = (0.0, np.inf)
    support: ClassVar[str] = "positive"
    is_factored: ClassVar[bool] = True
    has_distribution: ClassVar[bool] = True
    has_variance: ClassVar[bool] = True
    mean_is_average: ClassVar[bool] = True  # whether the average of y estimates a constant mean

    @property
    def scale(self) -> float | None:
        return self.known_scale

    @property
    def has_scale(self) -> bool:
        return self.scale == self.known_scale

    @property
    def measures_dispersion(self) -> bool:
        return not self.takes_trials

    def mean(self, eta: Array) -> Array:
        """Return μ, moved back inside a bound that it reaches only by rounding.

        A fit may end a last digit short of a bound, and η added up in another order then crosses.
        """
        mu = self.link.mean(eta)
        low, high = self.bounds
        if self.reaches_bounds and np.any((mu <= low) | (mu >= high)):
            mu = np.where((mu <= low) & (mu > low - _ROUNDING), low + _LAST_DIGIT, mu)
            mu = np.where((mu >= high) & (mu < high + _ROUNDING), high - _LAST_DIGIT, mu)
        return mu

    def fitted(self, etas: Array, sizes: Array, scale: float) -> OneMean:
        return OneMean(self, etas, sizes, scale)

    def constant_deviance(self, block: Frame, mean: float) -> float | None:
        if not self.mean_is_average or self.known_scale is not None:
            return None
        return float(block.precisions @ self.deviance(block["y"], np.full(block.n, mean)))

    def loss(self, y: Array, mu: Array) -> Array:
        """Return the unit deviances up to a term in y: what the solver minimises."""
        return self.deviance(y, mu)

    def scoring(self, y: Array, mu: Array, weights: Array) -> tuple[Array, Array]:
        """Return the root of the information about μ, and the score divided by that root."""
        root = np.sqrt(weights / self.variance(mu))
        return root, (y - mu) * root

    def start(self, y: Array, weights: Array, mean: float) -> Array:
        """Return means close to y, inside the bounds, to start from."""
        return y

    # The likelihood and the distribution.

    def log_density(self, y: Array, mu: Array, weights: Array, scale: Any) -> Array:
        """Return each row's log-likelihood."""
        raise NotImplementedError

    def constant(self, y: Array, weights: Array, trials: Array) -> Array | float:
        """Return the part of the log-likelihood that depends on the number of trials."""
        return 0.0

    def distribution(self, mu: Array, weights: Array, scale: float) -> Any:
        """Return a SciPy-like distribution of y, or of y × weight if `discrete`."""
        raise NotImplementedError

    def tails(
        self, y: Array, mu: Array, weights: Array, scale: float
    ) -> tuple[Array, Array | float, Array]:
        """Return P(Y < y), P(Y = y) and P(Y > y)."""
        distribution = self.distribution(mu, weights, scale)
        if not self.discrete:
            return distribution.cdf(y), 0.0, distribution.sf(y)
        count = np.round(y * weights)
        return distribution.cdf(count - 1), distribution.pmf(count), distribution.sf(count)

    def chance_of(self, y: Array, mu: Array, weights: Array, scale: float) -> Array | float:
        """Return P(Y = y)."""
        return self.tails(y, mu, weights, scale)[1]

    def quantile(self, level: Array, mu: Array, weights: Array, scale: float) -> Array:
        """Return quantiles of y."""
        value = self.distribution(mu, weights, scale).ppf(level)
        return np.asarray(value / weights if self.discrete else value)

    def draw(self, random: np.random.Generator, mu: Array, weights: Array, scale: float) -> Array:
        """Return a random y for each mean."""
        return self.quantile(random.random(len(mu)), mu, weights, scale)

    # What the solver sees.

    def at(self, block: Frame, eta: Array) -> Factored:
        return self._working(block, block["y"], eta, self.mean(eta))

    def at_start(self, block: Frame, start: Start, mean: float) -> Factored:
        y = block["y"] if start == "data" else np.full(block.n, mean)
        mu = self.start(y, block.weights, mean)
        eta = self.link(mu)
        return self._working(block, y, eta, mu).less(block.offset - eta)

    def value(self, block: Frame, eta: Array) -> float:
        return self._value(block, eta, self.link.mean(eta))

    @property
    def can_integrate(self) -> bool:
        links = UNIT_LINKS[:5] if self.bounds[1] < np.inf else ("log",)
        return self.link.name in links

    def losses(self, block: Frame, eta: Array) -> Array:
        return np.asarray(block.precisions * self.loss(block["y"], self.mean(eta)))

    def evaluate(self, block: Frame, eta: Array) -> tuple[float, Factored | None]:
        mu = self.link.mean(eta)
        value = self._value(block, eta, mu)
        return value, self._working(block, block["y"], eta, mu) if value < np.inf else None

    def _working(self, block: Frame, y: Array, eta: Array, mu: Array) -> Factored:
        roots, pearson = self.scoring(y, mu, block.precisions)
        return Factored(roots * self.link.slope(eta, mu), pearson)

    def _value(self, block: Frame, eta: Array, mu: Array) -> float:
        low, high = span(mu)
        if not (self.bounds[0] < low and high < self.bounds[1] and self.link.allows(*span(eta))):
            return np.inf
        value = float(block.precisions @ self.loss(block["y"], mu))
        return value if value < np.inf else np.inf

    def totals(self, block: Frame, eta: Array, scale: float | None) -> RowTotals:
        y, mu, weights = block["y"], self.mean(eta), block.weights
        llf = np.nan
        if scale is not None and self.has_distribution:
            row_scale = scale * block.scale if "scale" in block.columns else scale
            constant = self.constant(y, weights, block.columns.get("trials", weights))
            llf = np.sum(self.log_density(y, mu, weights, row_scale) + constant)
        squares = weights * (y - mu) ** 2
        return RowTotals(
            llf,
            deviance=float(block.precisions @ np.maximum(self.deviance(y, mu), 0)),
            pearson=(squares / (self.variance(mu) * block.scale)).sum(),
            residuals=weights @ (y - mu),
            squares=squares.sum(),
        )

    def near(self, shifts: Array, block: Frame, eta: Array) -> Array:
        y, mu, weights = block["y"], self.link.mean(eta), block.precisions
        columns = []
        for shift in shifts:
            other = self.shifted(shift)
            scale = other.scale or 1.0
            information = other.scoring(y, mu, weights)[0] ** 2 / scale
            densities = other.log_density(y, mu, weights, scale)
            columns.append([densities.sum(), np.log(information).sum()])
        return np.array(columns).T


def y_log_ratio(y: Array, mu: Array) -> Array:
    """Return y log(y / μ), which is 0 at y = 0."""
    return y * np.log(np.maximum(y, 1e-200) / mu)
