"""The distribution of a response in a population whose predictors have normal effects added."""

import itertools
import math
from typing import Any

import numpy as np
import scipy

from gplsiam._frozen import frozen
from gplsiam._typing import Array
from gplsiam.likelihoods.distribution import Distribution
from gplsiam.linalg.even_points import even_points

_NODES_PER_SD = 8  # of η; a link bends over about one unit
_MOST_NODES = 64
_NODES_OF_SHAPE = 8  # for a predictor after the first
_MOST_POINTS = 2048  # of a product rule, which grows as a power of the number of predictors
_EVEN_POINTS = 512
_BISECTIONS = 55


@frozen
class Mixture(Distribution):
    """`variances` are those of the effects in each predictor, in the shape of `etas`."""

    variances: Array

    def _stacked(self, count: int | None = None) -> tuple[Array, Distribution]:
        """Return the weights of a Gauss-Hermite rule, and the rows at each of its nodes in turn."""
        sds = np.sqrt(self.variances)
        count = count or min(_NODES_PER_SD * math.ceil(1 + sds[0].max(initial=0)), _MOST_NODES)
        counts = np.where(sds.any(axis=1), [count] + [_NODES_OF_SHAPE] * (len(sds) - 1), 1)
        nodes, weights = _rule(counts.tolist())
        etas = (self.etas[:, None] + nodes[:, :, None] * sds[:, None]).reshape(len(sds), -1)
        stacked = self.family.fitted(etas, np.tile(self.sizes, len(weights)), self.scale)
        return weights / weights.sum(), stacked

    def mean(self) -> Array:
        # Under the identity link η has no natural unit, and the mean is straight in it.
        weights, each = self._stacked(_NODES_PER_SD * (self.family.link.name == "identity"))
        return _averaged(weights, each.mean())

    def survival(self, y: Array | float) -> Array:
        weights, each = self._stacked()
        values = np.broadcast_to(y, self.etas.shape[1])
        return _averaged(weights, each.survival(np.tile(values, len(weights))))

    def chance_of(self, y: Array) -> Array:
        weights, each = self._stacked()
        return _averaged(weights, each.chance_of(np.tile(y, len(weights))))

    def probabilities(self) -> dict[Any, Array]:
        weights, each = self._stacked()
        return {
            label: _averaged(weights, chances) for label, chances in each.probabilities().items()
        }

    def quantile(self, level: Array | float) -> Array:
        weights, each = self._stacked(_MOST_NODES // 2)
        ends = each.quantile(level).reshape(len(weights), -1)
        low, high = ends.min(axis=0), ends.max(axis=0)
        is_positive = bool((low > 0).all())
        for _ in range(_BISECTIONS):
            middle = np.sqrt(low * high) if is_positive else (low + high) / 2
            is_below = _averaged(weights, each.survival(np.tile(middle, len(weights)))) > 1 - level
            low, high = np.where(is_below, middle, low), np.where(is_below, high, middle)
        return np.asarray(middle)


def _rule(counts: list[int]) -> tuple[Array, Array]:
    """Return nodes as columns, and their weights: a product rule, or else evenly spread points."""
    if math.prod(counts) > _MOST_POINTS:
        half = scipy.special.ndtri(even_points(len(counts))[: _EVEN_POINTS // 2]).T
        half /= np.sqrt((half**2).mean(axis=1, keepdims=True))
        return np.hstack([half, -half]), np.ones(_EVEN_POINTS)
    rules = [zip(*np.polynomial.hermite_e.hermegauss(size)) for size in counts]
    nodes, weights = np.transpose(list(itertools.product(*rules)))
    return nodes, weights.prod(axis=0)


def _averaged(weights: Array, values: Array) -> Array:
    return np.asarray(weights @ values.reshape(len(weights), -1))
