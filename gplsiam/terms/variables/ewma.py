"""`ewma(x)`: an exponentially weighted mean of x, whose rate is learnt.

The mean e is smooth in the log of its half-life, so Chebyshev's polynomial through its values at a
few fixed half-lives gives it at any other. It is thus an index of those values, whose weights
follow from one angle. The half-life is held as a direction a = |a| (cos φ, sin φ), with sin φ from
-1 for the shortest to 1 for the longest. A row's position among the knots is t = |a| e(sin φ) + b.
"""

import re
from dataclasses import field
from functools import cache
from typing import Any, Self

import numpy as np
from numpy.polynomial import chebyshev

from gplsiam._frozen import frozen
from gplsiam._typing import Array
from gplsiam.data.frame import Frame
from gplsiam.data.series.lags import half_life_at
from gplsiam.terms.smooth import Setting
from gplsiam.terms.term import Report
from gplsiam.terms.variables.index import Index

_STARTS = (0.0, -0.7, 0.7)  # as sin φ


@cache
def _to_polynomial(nodes: int, order: int) -> Array:
    """Return the map from values at Chebyshev's nodes to the coefficients of a derivative."""
    inverse = np.linalg.inv(chebyshev.chebvander(chebyshev.chebpts1(nodes), nodes - 1))
    return np.asarray(chebyshev.chebder(inverse, order))


def _mean_at(sine: float, data: Array, order: int) -> Array:
    """Return a derivative in sin φ of the mean, from its values at the nodes."""
    return np.asarray(chebyshev.chebval(sine, _to_polynomial(len(data) - 1, order)) @ data[:-1])


def rate_at(sine: Any) -> Any:
    """Return the weight of the newest row."""
    return 1 - 0.5 ** (1 / half_life_at(sine))


@frozen(kw_only=True)
class Ewma(Index):
    """`covariates` are the means at the nodes. Its data are those less `origin`, over `spread`."""

    origin: float
    spread: float
    name: str

    mean: Array = field(default_factory=lambda: np.zeros(2))
    whitening: Array = field(default_factory=lambda: np.eye(2))
    sd: Array = field(default_factory=lambda: np.ones(2))

    has_weights = False

    @classmethod
    def of(cls, setting: Setting) -> Self:
        moments, fast = setting.span, len(setting.variables) // 3
        name = re.sub(r", half-life [^,)]*", "", setting.variables[0].name)
        setting.require_rows(7)
        spread = float(moments.scatter[fast, fast] / moments.n) ** 0.5
        if spread <= 1e-14 * abs(moments.mean[fast]):
            raise setting.error(f"{name} is constant. Remove it.")
        assert setting.options.weights is not None
        return cls(
            covariates=setting.variables,
            origin=float(moments.mean[fast]),
            spread=spread,
            name=name,
            key=setting.options.weights.key,
        )

    def following(self, sample: Array) -> Self:
        return self

    def starts(self) -> list[Array]:
        return [np.array([(1 - sine**2) ** 0.5, sine]) for sine in _STARTS]

    def bind(self, frame: Frame) -> Array:
        means = np.array([frame[each.key] for each in self.covariates])
        return np.vstack([(means - self.origin) / self.spread, np.ones(frame.n)])

    @property
    def height(self) -> int:
        return len(self.covariates) + 1

    def farthest(self, frame: Frame) -> Array:
        return np.asarray(np.abs(self.bind(frame)[len(self.covariates) // 3]))

    def moves(self, data: Array, a: Array) -> Array:
        """As t is homogeneous in a, this times the line is t itself."""
        cosine, sine = a / np.linalg.norm(a)
        mean, slope = (_mean_at(sine, data, order) for order in (0, 1))
        return np.array([cosine * (mean - sine * slope), sine * mean + cosine**2 * slope, data[-1]])

    def bend(self, data: Array, a: Array, pulls: Array) -> Array:
        """At the fastest and the slowest rate the column of φ vanishes, and only this holds φ."""
        cosine, sine = a / np.linalg.norm(a)
        slope, bend = (_mean_at(sine, data, order) for order in (1, 2))
        turn = np.array([-sine, cosine, 0])
        size = pulls @ (cosine**2 * bend - sine * slope) / np.linalg.norm(a)
        return np.asarray(size * np.outer(turn, turn))

    def probes(self, data: Array) -> Array:
        return data[:-1][3::12]

    def _step(self, a: Array) -> Array:
        return np.full(len(self.covariates), 1 / np.linalg.norm(a))

    # In the data's units.

    def centre(self, a: Array) -> float:
        return self.origin

    def rate(self, a: Array) -> float:
        return float(np.linalg.norm(a) / self.spread)

    def rate_slopes(self, a: Array) -> Array:
        return np.asarray(a / np.linalg.norm(a) / self.spread)

    def report(self, a: Array) -> Report:
        cosine, sine = a / np.linalg.norm(a)
        slope = (rate_at(sine + 1e-6) - rate_at(sine - 1e-6)) / 2e-6
        jacobian = slope * cosine * np.array([[-sine, cosine]]) / np.linalg.norm(a)
        return Report(["rate"], np.array([rate_at(sine)]), jacobian)

    def title(self, a: Array) -> str:
        return f"{self.name}, at the rate {self.report(a).values[0]:.3g}"


def rate_limits(direction: Array, reach: float) -> tuple[float, float]:
    """Return the least and the greatest rate within a given angle, in radians."""
    angle = np.arcsin(direction[1]) + np.array([reach, -reach])
    low, high = rate_at(np.sin(np.clip(angle, -np.pi / 2, np.pi / 2)))
    return float(low), float(high)


def learnt_variable(setting: Setting) -> Index:
    """Return the index or the weighted mean that a call asks for."""
    assert setting.options.weights is not None
    return (Ewma if setting.options.weights.runs[0].kind == "ewma" else Index).of(setting)
