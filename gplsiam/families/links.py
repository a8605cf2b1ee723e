"""statsmodels' links, kept from overflowing."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from statsmodels.genmod.families import links

from gplsiam._typing import Array
from gplsiam.errors import GPLSIAMError, check_choice

# Each link's class, and the range of η in which its inverse stays inside the range of the mean.
_LINKS: dict[str, tuple[type, float, float]] = {
    "identity": (links.Identity, -np.inf, np.inf),
    "log": (links.Log, -200.0, 200.0),
    "logit": (links.Logit, -30.0, 30.0),
    "probit": (links.Probit, -7.4, 7.4),
    "cloglog": (links.CLogLog, -30.0, 3.4),
    "loglog": (links.LogLog, -3.4, 30.0),
    "cauchy": (links.Cauchy, -1e12, 1e12),
    "inverse": (links.InversePower, -np.inf, np.inf),
    "inverse_squared": (links.InverseSquared, 1e-200, np.inf),
    "sqrt": (links.Sqrt, 0.0, np.inf),
    "power": (links.Power, 1e-200, np.inf),
}
_ALIASES = {"cauchit": "cauchy", "1/mu^2": "inverse_squared", "inverse_power": "inverse"}
_POWERS = {1: "identity", -1: "inverse", -2: "inverse_squared", 0.5: "sqrt", 0: "log"}


@dataclass(frozen=True)
class Link:
    """A link function g, by name. `power` is the exponent of the link named "power"."""

    name: str
    power: float | None = None

    @cached_property
    def _link(self) -> Any:
        kind = _LINKS[self.name][0]
        return kind() if self.power is None else kind(self.power)

    def __call__(self, mu: Array) -> Array:
        """Return η = g(μ)."""
        return np.log(mu) if self.name == "log" else np.asarray(self._link(mu))

    def mean(self, eta: Array) -> Array:
        """Return μ, the inverse link of η."""
        return np.asarray(self._link.inverse(self._clip(eta)))

    def slope(self, eta: Array, mu: Array) -> Array:
        """Return dμ/dη."""
        if self.name == "log":
            return mu
        if self.name == "logit":
            return mu * (1 - mu)
        return np.asarray(self._link.inverse_deriv(self._clip(eta)))

    def allows(self, low: float, high: float) -> bool:
        """Tell whether η may span this range: positive where it must be, and no overflow."""
        _, least, most = _LINKS[self.name]
        return (low > 0 or least < 0) and (high < most or self.name != "log")

    def _clip(self, eta: Array) -> Array:
        _, lowest, highest = _LINKS[self.name]
        return np.minimum(np.maximum(eta, lowest), highest)

    def __str__(self) -> str:
        return self.name if self.power is None else f"power {self.power:g}"


def as_link(link: Any) -> Link:
    """Convert a name, or a statsmodels link or link class."""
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
    if isinstance(link, links.Power):
        named = _POWERS.get(link.power)
        return Link(named) if named else Link("power", float(link.power))
    if isinstance(link, links.Link):
        # By exact name: Probit and CLogLog are subclasses of Logit.
        if not type(link).__module__.startswith("statsmodels"):
            raise GPLSIAMError(f"The custom link {type(link).__name__} is not supported.")
        link = type(link).__name__
    name = _ALIASES.get(link.lower(), link.lower()) if isinstance(link, str) else link
    check_choice("link", name, [known for known in _LINKS if known != "power"])
    return Link(name)
