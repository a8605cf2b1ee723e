"""Families of a mean and its spread. The two are orthogonal."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy

from gplsiam._frozen import frozen
from gplsiam._typing import Array
from gplsiam.data.frame import Frame
from gplsiam.families.distributional.distributional import Distributional, diagonal


@frozen
class GaussianLS(Distributional):
    """The mean, and the log of the standard deviation."""

    name = "gaulss"
    further_predictors = (("scale", "log"),)

    def log_density(self, rows: Frame, etas: Array) -> Array:
        z = (rows["y"] - etas[0]) * np.exp(-etas[1])
        return np.asarray(-(z**2 + np.log(2 * np.pi)) / 2 - etas[1])

    def scores(self, rows: Frame, etas: Array) -> Array:
        precision = np.exp(-etas[1])
        z = (rows["y"] - etas[0]) * precision
        return np.array([z * precision, z**2 - 1])

    def information(self, rows: Frame, etas: Array) -> Array:
        return diagonal(np.exp(-2 * etas[1]), 2.0)

    def distribution(self, etas: Array) -> Any:
        return scipy.stats.norm(etas[0], np.exp(etas[1]))

    def rough(self, rows: Frame) -> Sequence[float]:
        return rows["y"].mean(), np.log(rows["y"].std())


@frozen
class GammaLS(Distributional):
    """The logs of the mean μ and of the scale φ, for the variance φμ²."""

    name = "gammals"
    links = ("log",)
    further_predictors = (("scale", "log"),)
    bounds = (0.0, np.inf)
    support = "positive"

    def log_density(self, rows: Frame, etas: Array) -> Array:
        shape, ratio = np.exp(-etas[1]), rows["y"] * np.exp(-etas[0])
        return np.asarray(
            shape * (np.log(shape * ratio) - ratio)
            - np.log(rows["y"])
            - scipy.special.gammaln(shape)
        )

    def scores(self, rows: Frame, etas: Array) -> Array:
        shape, ratio = np.exp(-etas[1]), rows["y"] * np.exp(-etas[0])
        return np.asarray(
            shape
            * np.array(
                [ratio - 1, ratio - 1 - np.log(shape * ratio) + scipy.special.digamma(shape)]
            )
        )

    def information(self, rows: Frame, etas: Array) -> Array:
        shape = np.exp(-etas[1])
        return diagonal(shape, shape * (shape * scipy.special.zeta(2, shape) - 1))

    def distribution(self, etas: Array) -> Any:
        return scipy.stats.gamma(np.exp(-etas[1]), scale=np.exp(etas[0] + etas[1]))

    def rough(self, rows: Frame) -> Sequence[float]:
        y = rows["y"]
        return np.log(y.mean()), np.log(2 * (np.log(y.mean()) - np.log(y).mean()))


@frozen
class BetaLS(Distributional):
    """The logit of the mean, and the log of the scale 1 / φ."""

    name = "beta with dispersion"
    links = ("logit",)
    further_predictors = (("scale", "log"),)
    bounds = (0.0, 1.0)
    support = "strictly between 0 and 1"

    def _shapes(self, etas: Array) -> tuple[Array, Array, Array]:
        """Return a and b, and their derivatives in the predictors, of shape (2, K, rows)."""
        a, b = scipy.special.expit([etas[0], -etas[0]]) * np.exp(-etas[1])
        slope = a * b / (a + b)
        return a, b, np.array([[slope, -a], [-slope, -b]])

    def log_density(self, rows: Frame, etas: Array) -> Array:
        a, b, _ = self._shapes(etas)
        return np.asarray(
            (a - 1) * np.log(rows["y"])
            + (b - 1) * np.log1p(-rows["y"])
            - scipy.special.betaln(a, b)
        )

    def scores(self, rows: Frame, etas: Array) -> Array:
        a, b, slopes = self._shapes(etas)
        shape_scores = (
            np.log([rows["y"], 1 - rows["y"]])
            - scipy.special.digamma([a, b])
            + scipy.special.digamma(a + b)
        )
        return np.asarray((shape_scores[:, None] * slopes).sum(axis=0))

    def information(self, rows: Frame, etas: Array) -> Array:
        a, b, slopes = self._shapes(etas)
        shape_information = diagonal(
            scipy.special.zeta(2, a), scipy.special.zeta(2, b)
        ) - scipy.special.zeta(2, a + b)
        return np.asarray(np.einsum("aji,abi,bki->jki", slopes, shape_information, slopes))

    def distribution(self, etas: Array) -> Any:
        return scipy.stats.beta(*self._shapes(etas)[:2])

    def rough(self, rows: Frame) -> Sequence[float]:
        mean = rows["y"].mean()
        return scipy.special.logit(mean), np.log(rows["y"].var() / (mean * (1 - mean)))
