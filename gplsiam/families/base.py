"""The protocol of a family, with defaults for the exponential family."""

from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Self

import numpy as np

from gplsiam._typing import Array
from gplsiam.families.links import Link

POSITIVE_LINKS = ("log", "identity", "inverse", "inverse_squared", "sqrt", "power")
UNIT_LINKS = ("logit", "probit", "cloglog", "loglog", "cauchy", "log", "identity")
_ROUNDING = 1e-8
_LAST_DIGIT = np.finfo(float).eps


@dataclass(frozen=True)
class Family:
    """A response distribution with its link. Arrays have one value for each row.

    `weights` are prior weights: they divide the variance. A subclass gives `variance`,
    `deviance` and, unless it is a quasi family, `log_density` and `distribution`.
    """

    link: Link
    known_scale: float | None = field(default=None, kw_only=True)

    name: ClassVar[str]
    links: ClassVar[tuple[str, ...]] = POSITIVE_LINKS  # the default comes first
    bounds: ClassVar[tuple[float, float]] = (0.0, np.inf)  # of the mean, open
    support: ClassVar[str] = "positive"  # the range of y, in words
    reaches_bounds: ClassVar[bool] = False  # whether y may equal a bound
    has_distribution: ClassVar[bool] = True
    discrete: ClassVar[bool] = False  # whether y × weight is a count
    mean_is_average: ClassVar[bool] = True  # whether the average of y estimates a constant mean
    takes_trials: ClassVar[bool] = False  # whether y may be two labels or cbind()
    parameter: ClassVar[str | None] = None  # the field that a user may fix
    parameter_range: ClassVar[tuple[float, float]] = (0.0, np.inf)
    settings: ClassVar[tuple[str, ...]] = ()  # other fields that a call such as tw(a=1.2) may set

    @property
    def scale(self) -> float | None:
        """The scale 1/φ, or None where the Pearson estimate is used."""
        return self.known_scale

    @property
    def has_scale(self) -> bool:
        """Whether the scale is a parameter of the family."""
        return self.scale == self.known_scale

    def mean(self, eta: Array) -> Array:
        """Return μ, moved back inside a bound that it reaches only by rounding.

        A fit may end a last digit short of a bound, and η added up in another order then crosses.
        """
        mu = self.link.mean(eta)
        if self.reaches_bounds:
            low, high = self.bounds
            mu = np.where((mu <= low) & (mu > low - _ROUNDING), low + _LAST_DIGIT, mu)
            mu = np.where((mu >= high) & (mu < high + _ROUNDING), high - _LAST_DIGIT, mu)
        return mu

    def variance(self, mu: Array) -> Array:
        """Return V(μ)."""
        raise NotImplementedError

    def deviance(self, y: Array, mu: Array) -> Array:
        """Return the unit deviances."""
        raise NotImplementedError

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

    def outside(self, y: Array) -> Array:
        """Mark the values that the family cannot take."""
        low, high = self.bounds
        return (y < low) | (y > high) if self.reaches_bounds else (y <= low) | (y >= high)

    def observed(self, y: Array) -> Array:
        """Return the response as it is fitted."""
        return y

    def for_response(self, is_integer: bool, is_weighted: bool) -> Self:
        """Return the family as it suits a response that is, or is not, whole and weighted."""
        return self

    # The likelihood and the distribution.

    def log_density(self, y: Array, mu: Array, weights: Array, scale: Any) -> Array:
        """Return each row's log-likelihood."""
        raise NotImplementedError

    def constant(self, y: Array, weights: Array, trials: Array) -> Array | float:
        """Return the part of the log-likelihood that depends on the number of trials."""
        return 0.0

    def likelihood_scale(self, deviance: float, n: int, total_weight: float) -> float:
        """Return the scale at which R's `glm` evaluates the log-likelihood."""
        return self.scale or deviance / total_weight

    def distribution(self, mu: Array, weights: Array, scale: float) -> Any:
        """Return a SciPy-like distribution of y, or of y × weight if `discrete`."""
        raise NotImplementedError

    def tails(
        self, y: Array, mu: Array, weights: Array, scale: float
    ) -> tuple[Array, Array | float, Array]:
        """Return P(Y < y), P(Y = y) and P(Y > y)."""
        law = self.distribution(mu, weights, scale)
        if not self.discrete:
            return law.cdf(y), 0.0, law.sf(y)
        count = np.round(y * weights)
        return law.cdf(count - 1), law.pmf(count), law.sf(count)

    def quantile(self, level: Array, mu: Array, weights: Array, scale: float) -> Array:
        """Return quantiles of y."""
        value = self.distribution(mu, weights, scale).ppf(level)
        return np.asarray(value / weights if self.discrete else value)

    # Parameters beside the mean, such as the negative binomial's θ.

    @property
    def free(self) -> Array:
        """The parameters to estimate, on an unbounded scale."""
        return np.zeros(0)

    def with_free(self, free: Array) -> Self:
        """Return the family at other values of `free`, moved inside their bounds."""
        return self

    def unbounded(self) -> Self:
        """Return the family without the bounds that the user put on `free`."""
        return self

    def initialised(self, mean: float, variance: float) -> Self:
        """Return the family with rough values of `free` from the moments of y."""
        return self

    def frozen(self) -> Self:
        """Return the family with its parameter fixed at the present value."""
        fixed: Any = {"fixed": True} if self.parameter else {}
        return replace(self, **fixed)

    @property
    def params(self) -> dict[str, float]:
        """The parameters beside the mean and the scale, by name."""
        return {self.parameter: getattr(self, self.parameter)} if self.parameter else {}

    @property
    def n_estimated(self) -> int:
        """How many of `params` are estimated."""
        return len(self.free)


def y_log_ratio(y: Array, mu: Array) -> Array:
    """Return y log(y / μ), which is 0 at y = 0."""
    return y * np.log(np.maximum(y, 1e-200) / mu)
