"""The distribution of a response in a population whose predictors have normal effects added."""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from gplsiam._typing import Array
from gplsiam.likelihoods.distribution import Distribution

_NODES_PER_SD = 8  # of η; a link bends over about one unit
_MOST_NODES = 64
_NODES_OF_SHAPE = 8  # for a predictor after the first
_BISECTIONS = 55


@dataclass(frozen=True)
class Mixture(Distribution):
    """`variances` are those of the effects in each predictor, in the shape of `etas`."""

    variances: Array

    def _parts(self, count: int | None = None) -> list[tuple[float, Distribution]]:
        """Return the weights and the distributions of a Gauss-Hermite rule."""
        sds = np.sqrt(self.variances)
        count = count or min(_NODES_PER_SD * math.ceil(1 + sds[0].max(initial=0)), _MOST_NODES)
        counts = [
            size if sd.any() else 1 for size, sd in zip([count, *[_NODES_OF_SHAPE] * len(sds)], sds)
        ]
        rules = [zip(*np.polynomial.hermite_e.hermegauss(size)) for size in counts]
        parts = []
        for point in itertools.product(*rules):
            nodes, weights = np.transpose(point)
            own = self.family.fitted(self.etas + nodes[:, None] * sds, self.sizes, self.scale)
            parts.append((float(np.prod(weights / math.sqrt(2 * math.pi))), own))
        return parts

    def _mean_of(self, quantity: Callable[[Distribution], Any], count: int | None = None) -> Array:
        return np.asarray(sum(weight * quantity(own) for weight, own in self._parts(count)))

    def mean(self) -> Array:
        # Under the identity link η has no natural unit, and the mean is straight in it.
        is_plain = self.family.link.name == "identity"
        return self._mean_of(lambda own: own.mean(), _NODES_PER_SD if is_plain else None)

    def probabilities(self) -> dict[Any, Array]:
        chances = self._mean_of(lambda own: np.array([*own.probabilities().values()]))
        return dict(zip(self.family.categories, chances))

    def survival(self, y: Any) -> Array:
        return self._mean_of(lambda own: own.survival(y), _MOST_NODES)

    def quantile(self, level: Any) -> Array:
        parts = self._parts(_MOST_NODES // 2)
        ends = np.array([own.quantile(level) for _, own in parts])
        low, high = ends.min(axis=0), ends.max(axis=0)
        is_positive = bool((low > 0).all())
        for _ in range(_BISECTIONS):
            middle = np.sqrt(low * high) if is_positive else (low + high) / 2
            is_below = sum(weight * own.survival(middle) for weight, own in parts) > 1 - level
            low, high = np.where(is_below, middle, low), np.where(is_below, high, middle)
        return np.asarray(middle)
