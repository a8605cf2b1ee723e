"""The sinh-arcsinh family (Jones and Pewsey 2009): sinh(δ asinh(z) - ε) is standard normal.

As in mgcv, z = (y - μ) / (σδ), and the predictors are μ, log σ, the skewness ε and log δ.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy

from gplsiam._frozen import frozen
from gplsiam._typing import Array
from gplsiam.data.frame import Frame
from gplsiam.families.distributional.distributional import Distributional

_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(40)
_PULL = 1e-3  # on each row's (log δ)², as in mgcv: the likelihood is all but flat for large δ


class SinhArcsinh(NamedTuple):
    location: Array
    width: Array
    skew: Array
    delta: Array

    def at_score(self, normal: Any) -> Array:
        return np.asarray(
            self.location + self.width * np.sinh((np.arcsinh(normal) + self.skew) / self.delta)
        )

    def mean(self) -> Array:
        return np.asarray(
            sum(w * self.at_score(z) for z, w in zip(_NODES, _WEIGHTS / _WEIGHTS.sum()))
        )

    def ppf(self, level: Array) -> Array:
        return self.at_score(scipy.special.ndtri(level))

    def cdf(self, y: Array) -> Array:
        return np.asarray(
            scipy.special.ndtr(
                np.sinh(self.delta * np.arcsinh((y - self.location) / self.width) - self.skew)
            )
        )


@frozen
class Shash(Distributional):
    name = "shash"
    quantity = "location"
    further_predictors = (("scale", "log"), ("skewness", "identity"), ("kurtosis", "log"))
    # Under a strong skew the likelihood can rise for ever, as ε grows and σ shrinks to match.
    predictor_bounds = ((2, -14.0), (2, 14.0))

    def _parts(self, rows: Frame, etas: Array) -> tuple[SinhArcsinh, Array, Array]:
        distribution = self.distribution(etas)
        z = (rows["y"] - distribution.location) / distribution.width
        return distribution, z, distribution.delta * np.arcsinh(z) - distribution.skew

    def log_density(self, rows: Frame, etas: Array) -> Array:
        _, z, w = self._parts(rows, etas)
        return np.asarray(
            np.log(np.cosh(w)) - (np.sinh(w) ** 2 + np.log(2 * np.pi * (1 + z**2))) / 2 - etas[1]
        )

    def scores(self, rows: Frame, etas: Array) -> Array:
        distribution, z, w = self._parts(rows, etas)
        in_w = np.tanh(w) - np.sinh(2 * w) / 2
        in_z = in_w * distribution.delta / np.sqrt(1 + z**2) - z / (1 + z**2)
        return np.array(
            [
                -in_z / distribution.width,
                -in_z * z - 1,
                -in_w,
                in_w * (w + distribution.skew) - in_z * z,
            ]
        )

    def derivatives(self, rows: Frame, etas: Array) -> tuple[Array, Array]:
        scores, information = super().derivatives(rows, etas)
        scores[3] -= 2 * _PULL * etas[3]
        information[3, 3] += 2 * _PULL
        return scores, information

    def value(self, block: Frame, eta: Array) -> float:
        rows, etas = self._split(block, eta)
        return super().value(block, eta) + float(2 * _PULL * rows.weights @ etas[3] ** 2)

    def distribution(self, etas: Array) -> SinhArcsinh:
        return SinhArcsinh(etas[0], np.exp(etas[1] + etas[3]), etas[2], np.exp(etas[3]))

    def rough(self, rows: Frame) -> Sequence[float]:
        return rows["y"].mean(), np.log(rows["y"].std()), 0.0, 0.0
