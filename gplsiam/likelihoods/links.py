"""statsmodels' links, kept from overflowing. The three usual ones are written out for speed."""

from functools import cached_property
from typing import Any

import numpy as np

from gplsiam._frozen import frozen
from gplsiam._typing import TINY, Array
from gplsiam.errors import GPLSIAMError, check_choice

# Each link's class, and the range of η in which its inverse stays inside the range of the mean.
_LINKS: dict[str, tuple[str, float, float]] = {
    "identity": ("Identity", -np.inf, np.inf),
    "log": ("Log", -200.0, 200.0),
    "logit": ("Logit", -30.0, 30.0),
    "probit": ("Probit", -7.4, 7.4),
    "cloglog": ("CLogLog", -30.0, 3.4),
    "loglog": ("LogLog", -3.4, 30.0),
    "cauchy": ("Cauchy", -1e12, 1e12),
    "inverse": ("InversePower", -np.inf, np.inf),
    "inverse_squared": ("InverseSquared", 1e-200, np.inf),
    "sqrt": ("Sqrt", 0.0, np.inf),
    "power": ("Power", 1e-200, np.inf),
}
_EPSILON = np.finfo(float).eps
_ALIASES = {"cauchit": "cauchy", "1/mu^2": "inverse_squared", "inverse_power": "inverse"}
_POWERS = {1: "identity", -1: "inverse", -2: "inverse_squared", 0.5: "sqrt", 0: "log"}


@frozen
class Link:
    """A link function g, by name. `power` is the exponent of the link named "power"."""

    name: str
    power: float | None = None

    @cached_property
    def _link(self) -> Any:
        kind = getattr(_statsmodels_links(), _LINKS[self.name][0])
        return kind() if self.power is None else kind(self.power)

    def __call__(self, mu: Array) -> Array:
        """Return η = g(μ)."""
        if self.name == "identity":
            return mu + 0.0
        if self.name == "logit":
            mu = np.clip(mu, _EPSILON, 1 - _EPSILON)
            return np.asarray(np.log(mu / (1 - mu)))
        return np.log(mu) if self.name == "log" else np.asarray(self._link(mu))

    def mean(self, eta: Array) -> Array:
        """Return μ, the inverse link of η."""
        if self.name == "identity":
            return eta + 0.0
        if self.name == "log":
            return np.asarray(np.exp(self._clip(eta)))
        if self.name == "logit":
            return np.asarray(1 / (1 + np.exp(-self._clip(eta))))
        return np.asarray(self._link.inverse(self._clip(eta)))

    def slope(self, eta: Array, mu: Array) -> Array:
        """Return dμ/dη."""
        if self.name == "identity":
            return np.ones_like(mu)
        if self.name == "log":
            return mu
        if self.name == "logit":
            return mu * (1 - mu)
        return np.asarray(self._link.inverse_deriv(self._clip(eta)))

    def moved(self, eta: Array, change: Array) -> Array:
        """Return η plus a change, without crossing the pole of the inverse link."""
        if self.name != "inverse":
            return np.asarray(eta + change)
        return np.where(eta > 0, np.maximum(eta + change, TINY), np.minimum(eta + change, -TINY))

    def allows(self, low: float, high: float) -> bool:
        """Tell whether η may span this range: positive where it must be, and no overflow."""
        _, least, most = _LINKS[self.name]
        return (low > 0 or least < 0) and (high < most or self.name != "log")

    def _clip(self, eta: Array) -> Array:
        _, lowest, highest = _LINKS[self.name]
        return np.minimum(np.maximum(eta, lowest), highest)

    def __str__(self) -> str:
        return self.name if self.power is None else f"power {self.power:g}"


def _statsmodels_links() -> Any:
    from statsmodels.genmod.families import links

    return links


def as_link(link: Any) -> Link:
    """Convert a name, or a statsmodels link or link class."""
    if isinstance(link, str):
        return _named(link)
    links = _statsmodels_links()
    if isinstance(link, type) and issubclass(link, links.Link):
        link = link()
    found = _as_link(link)
    if isinstance(link, links.Link):
        # A link is known by its name, but it may have been given another distribution or method.
        means = np.array([0.05, 0.3, 0.6, 0.95])
        eta = found(means)
        if not (np.allclose(link(means), eta) and np.allclose(link.inverse(eta), means)):
            raise GPLSIAMError(
                f"This {type(link).__name__} link differs from the {found} link. A custom link is "
                "not supported."
            )
    return found


def _as_link(link: Any) -> Link:
    links = _statsmodels_links()
    if isinstance(link, links.Power):
        named = _POWERS.get(link.power)
        return Link(named) if named else Link("power", float(link.power))
    if isinstance(link, links.Link):
        # By exact name: Probit and CLogLog are subclasses of Logit.
        if not type(link).__module__.startswith("statsmodels"):
            raise GPLSIAMError(f"The custom link {type(link).__name__} is not supported.")
        link = type(link).__name__
    return _named(link)


def _named(link: Any) -> Link:
    name = _ALIASES.get(link.lower(), link.lower()) if isinstance(link, str) else link
    check_choice("link", name, [known for known in _LINKS if known != "power"])
    return Link(name)
