"""Maxima and excesses (Coles 2001). Both rest on t = log(1 + ξz) / ξ, for z = (y - μ) / σ.

For maxima t has Gumbel's distribution, and for excesses the exponential. The support ends where
1 + ξz = 0, and a step that would put a row beyond is halved.
"""

from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np
import scipy

from gplsiam._frozen import frozen
from gplsiam._typing import Array
from gplsiam.data.frame import Frame
from gplsiam.families.distributional.distributional import Distributional

_NEAR_ZERO = 1e-4  # of ξz, below which a series takes over
_LOWEST_SHAPE = -1.0  # below, the likelihood has no maximum (Smith 1985)
_LOWEST_REGULAR = -0.45  # the information is infinite from -0.5 on


def _stretched(z: Array, shape: Array) -> tuple[Array, Array, Array]:
    """Return t, and its derivatives in z and in ξ."""
    u = shape * z
    is_small = np.abs(u) < _NEAR_ZERO
    safe = np.where(is_small, 1.0, u)
    ratio = np.where(is_small, 1 - u / 2 + u**2 / 3, np.log1p(safe) / safe)
    slope = np.where(is_small, 2 * u / 3 - 0.5, (1 / (1 + safe) - ratio) / safe)
    return z * ratio, 1 / (1 + u), z**2 * slope


@frozen
class ExtremeValues(Distributional):
    """The shape ξ is the last predictor."""

    def doubts(self, low: Array) -> list[str]:
        return [
            f"The shape falls to {low[-1]:.2f}, so the support ends at about the largest values. "
            "Below -0.5, standard errors and tests do not hold."
        ] * bool(low[-1] < -0.5)


@frozen
class GeneralizedExtremeValue(ExtremeValues):
    """The location, the log of the scale, and the shape ξ."""

    name = "gev"
    quantity = "location"
    further_predictors: ClassVar[tuple[tuple[str, str], ...]] = (
        ("scale", "log"),
        ("shape", "identity"),
    )

    def log_density(self, rows: Frame, etas: Array) -> Array:
        t = _stretched((rows["y"] - etas[0]) * np.exp(-etas[1]), etas[2])[0]
        return np.where(etas[2] > _LOWEST_SHAPE, -etas[1] - (1 + etas[2]) * t - np.exp(-t), np.nan)

    def scores(self, rows: Frame, etas: Array) -> Array:
        precision = np.exp(-etas[1])
        z = (rows["y"] - etas[0]) * precision
        t, in_z, in_shape = _stretched(z, etas[2])
        in_t = np.exp(-t) - 1 - etas[2]
        return np.array([-in_t * in_z * precision, -in_t * in_z * z - 1, in_t * in_shape - t])

    def information(self, rows: Frame, etas: Array) -> Array:
        return super().information(
            rows, np.vstack([etas[:-1], np.maximum(etas[-1], _LOWEST_REGULAR)])
        )

    def distribution(self, etas: Array) -> Any:
        return scipy.stats.genextreme(-etas[2], etas[0], np.exp(etas[1]))

    def rough(self, rows: Frame) -> Sequence[float]:
        scale = rows["y"].std() * np.sqrt(6) / np.pi
        return rows["y"].mean() - np.euler_gamma * scale, np.log(scale), 0.0


@frozen
class GeneralizedPareto(ExtremeValues):
    """The log of the scale of the excesses over a threshold, and the shape ξ."""

    name = "gpd"
    links = ("log",)
    quantity = "scale"
    further_predictors = (("shape", "identity"),)
    bounds = (0.0, np.inf)
    reaches_bounds = True
    support = "an excess over the threshold, zero or more"

    def log_density(self, rows: Frame, etas: Array) -> Array:
        t = _stretched(rows["y"] * np.exp(-etas[0]), etas[1])[0]
        return np.where(etas[1] > _LOWEST_SHAPE, -etas[0] - (1 + etas[1]) * t, np.nan)

    def scores(self, rows: Frame, etas: Array) -> Array:
        z = rows["y"] * np.exp(-etas[0])
        t, in_z, in_shape = _stretched(z, etas[1])
        return np.array([(1 + etas[1]) * in_z * z - 1, -(1 + etas[1]) * in_shape - t])

    def information(self, rows: Frame, etas: Array) -> Array:
        shape = np.maximum(etas[1], _LOWEST_REGULAR)
        ones = np.ones(rows.n)
        return np.asarray(
            np.array([[1 + shape, ones], [ones, 2 * ones]]) / ((1 + shape) * (1 + 2 * shape))
        )

    def distribution(self, etas: Array) -> Any:
        return scipy.stats.genpareto(etas[1], scale=np.exp(etas[0]))

    def rough(self, rows: Frame) -> Sequence[float]:
        return np.log(rows["y"].mean()), 0.0
