"""Rank the moves of a search by score tests at the present fit, so that few need be fitted.

The tests allow for what the fit's terms already span, which with correlated covariates is most of
any product.
"""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from gplsiam._typing import Array
from gplsiam.data.frame import Frame
from gplsiam.data.series.predecessors import with_column
from gplsiam.inference.testing.score import score_tests
from gplsiam.linalg.dense import inverse_root
from gplsiam.linalg.sphere import lattice

_KEY = "candidates"
_BATCH = 200  # tests in one pass
_REACH = 3.0  # standard deviations; powers are held level beyond, or one row would decide
_ANGLES = 16


class Screen:
    """`values` holds each numeric candidate on the fitted rows, in the order of the table."""

    def __init__(self, values: Mapping[str, Array]) -> None:
        self.names = list(values)
        self._columns = np.array(list(values.values())).reshape(len(values), -1)
        self._sd = self._columns.std(axis=1)
        self._columns = (self._columns.T - self._columns.mean(axis=1)) / self._sd

    def pairs(self, res: Any, pairs: Sequence[tuple[str, ...]]) -> Array:
        """Return the χ² of the lowest products of each pair that no two curves can give."""
        places = np.array([self._places(pair) for pair in pairs])
        starts = range(0, len(pairs), _BATCH)
        found = (self._test(res, partial(_products, places[j : j + _BATCH])) for j in starts)
        return np.concatenate(list(found))

    def direction(self, res: Any, pair: tuple[str, ...]) -> list[float]:
        """Return the weights of a pair along which the residuals bend most."""
        places = self._places(pair)
        weights = lattice(2, _ANGLES) @ inverse_root(np.cov(self._columns[:, places].T))
        best = self._test(res, partial(_bends, places, weights)).argmax()
        return list(weights[best] / self._sd[places])

    def turns(self, res: Any, label: str, names: Sequence[str]) -> Array:
        """Return the χ² with which an index would turn towards each of some covariates."""
        i = [term.label for term in res._joint.terms].index(label)
        term, theta = res._joint.terms[i], res._joint.own(i)

        def features(z: Array, frame: Frame) -> Array:
            slopes = term.matrix(term.bind(frame)[1], theta)[-1]
            own = z[self._places(names)]
            return np.stack([slopes * own, own], axis=1)

        return self._test(res, features)

    def _places(self, names: Sequence[str]) -> list[int]:
        return [self.names.index(name) for name in names]

    def _test(self, res: Any, features: Callable[[Array, Frame], Array]) -> Array:
        rows = res._rows
        columns = self._columns if rows.kept is None else self._columns[rows.kept]
        source = rows.mapped(partial(with_column, _KEY, columns))

        def stacks(frame: Frame) -> list[Array]:
            return [features(frame[_KEY].T, frame)]

        (found,) = score_tests(res._joint, source, stacks, res._joint.terms[0])
        assert found.is_usable is not None
        statistics = np.zeros(len(found.is_usable))
        statistics[found.is_usable] = found.statistics
        return statistics


def _products(places: Array, z: Array, _: Frame) -> Array:
    first, second = np.clip(z, -_REACH, _REACH)[places.T]
    return np.stack([first * second, first**2 * second, first * second**2], axis=1)


def _bends(places: Sequence[int], weights: Array, z: Array, _: Frame) -> Array:
    u = np.clip(weights @ z[places], -_REACH, _REACH)
    return np.stack([u, u**2, np.sin(u), np.cos(1.5 * u), np.sin(2 * u)], axis=1)
