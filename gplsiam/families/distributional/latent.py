"""A latent variable z that is known only to lie in an interval, which may be a point or open.

For a log-concave density the log-probability is concave in the two ends (Pratt 1981), so its
curvature there, carried to the predictors by the ends' derivatives, is a positive information.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy

from gplsiam._typing import Array

FAR = 1e30  # stands for an open end


class Standard(NamedTuple):
    """A standard distribution: its log-density with two derivatives, and the logs of its tails."""

    log_pdf: Callable[[Array], Array]
    slope: Callable[[Array], Array]
    bend: Callable[[Array], Array]
    log_cdf: Callable[[Array], Array]
    log_sf: Callable[[Array], Array]


def _exp(z: Array) -> Array:
    return np.asarray(np.exp(np.minimum(z, 300)))


def _log_ndtr(z: Array) -> Array:
    return np.asarray(scipy.special.log_ndtr(z))


def _log_expit(z: Array) -> Array:
    return np.asarray(np.minimum(z, 0) - np.log1p(np.exp(-np.abs(z))))


STANDARDS = {
    "probit": Standard(
        lambda z: -(z**2 + np.log(2 * np.pi)) / 2,
        np.negative,
        lambda z: -np.ones_like(z),
        _log_ndtr,
        lambda z: _log_ndtr(-z),
    ),
    "logit": Standard(
        lambda z: _log_expit(z) + _log_expit(-z),
        lambda z: -np.tanh(z / 2),
        lambda z: (np.tanh(z / 2) ** 2 - 1) / 2,
        _log_expit,
        lambda z: _log_expit(-z),
    ),
    "cloglog": Standard(
        lambda z: np.minimum(z, 300) - _exp(z),
        lambda z: 1 - _exp(z),
        lambda z: -_exp(z),
        lambda z: np.where(z < -30, z, np.log(-np.expm1(-_exp(np.maximum(z, -30))))),
        lambda z: -_exp(z),
    ),
}


def log_probability(distribution: Standard, ends: Array) -> Array:
    """Return that of each interval, from its nearer tail, or the log-density at a point."""
    low, high = ends
    is_upper, is_point = low > 0, low == high
    outer = np.where(is_upper, distribution.log_sf(low), distribution.log_cdf(high))
    inner = np.where(is_upper, distribution.log_sf(high), distribution.log_cdf(low))
    within = outer + np.log(-np.expm1(np.where(is_point, -1, inner - outer)))
    return np.where(is_point, distribution.log_pdf(low), within)


def chained(distribution: Standard, ends: Array, slopes: Array) -> tuple[Array, Array]:
    """Return scores and information, given the ends' derivatives of shape (2, K, rows)."""
    is_point, is_open = ends[0] == ends[1], np.abs(ends) >= FAR
    near = np.where(is_open, 0, ends)
    shares = np.exp(
        np.where(is_open, -np.inf, distribution.log_pdf(near) - log_probability(distribution, ends))
    )
    first = shares * [[-1], [1]]
    second = first[:, None] * first - np.eye(2)[:, :, None] * first * distribution.slope(near)
    first = np.where(is_point, distribution.slope(near) / 2, first)
    second = np.where(is_point, -distribution.bend(near[0]) / 4, second)
    through = np.einsum("abi,bki->aki", second, slopes)
    return np.einsum("ai,aki->ki", first, slopes), np.einsum("aji,aki->jki", slopes, through)
