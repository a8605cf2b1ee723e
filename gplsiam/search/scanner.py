"""Score many directions at once by how much of a residual a cheap curve along each explains."""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from gplsiam import kernels
from gplsiam._typing import TINY, Array
from gplsiam.linalg.dense import SMALL_FOR_EIGH, eigh, span
from gplsiam.linalg.sphere import unit
from gplsiam.terms.bases.bspline import BSplines

_BINS = 48
_REACH = 3.3  # standard deviations; rows beyond share the end bins, and cannot stretch the others
_FAR = 4.0  # standard deviations, which normal rows pass only once in 16,000
_EDGE = 1.5
_LONG_TAILED = 10.0  # standard deviations
_LINEAR_REACH = 0.7  # standard deviations, within which the bins of long-tailed rows are even
_FEWEST_EFFECTIVE = 15  # rows for each covariate; with fewer, any direction can fit the heaviest
_SMOOTHING = 0.02  # of one row's weight: just enough to bridge empty bins
_RIDGE = 1e-6  # for rows that all share a bin
_DAMPING = 1e-4  # of a Gauss-Newton step, whose system is singular along the direction itself
_LONGEST_TURN = 0.5  # radians
_MOST_CELLS = 250_000  # directions × rows binned at a time


@lru_cache
def _bin_basis(k: int) -> tuple[Array, Array, Array, Array]:
    """Return B-splines at the bins' centres, their slopes, their products and their penalty."""
    basis = BSplines(k)
    centres = (np.arange(_BINS) + 0.5) * basis.intervals / _BINS
    values = basis.dense(centres)
    slopes = basis.dense(centres, 1) * basis.intervals
    products = (values[:, None] * values).reshape(k * k, _BINS).T.copy()
    return (
        values,
        slopes,
        products,
        basis.penalty_root().T @ basis.penalty_root() + _RIDGE * np.eye(k),
    )


class Binned(NamedTuple):
    """For each of some directions: a curve's gain and coefficients, and the bins of the rows.

    The `cells` are numbered on through all directions, and cover the `spans` of the index.
    """

    gains: Array
    coefficients: Array
    spans: Array
    cells: Array


class Scanner:
    """Fits lightly penalized curves with `k` B-splines to binned rows.

    `data` holds whitened covariates and a row of ones. A *gain* is the fall in the weighted sum
    of squares.
    """

    def __init__(self, data: Array, weights: Array, k: int) -> None:
        self.data = data
        low, high = span(data)
        farthest = max(-low, high)
        self.has_outliers = bool(farthest > _FAR)
        self._median_row = None
        if self.has_outliers:
            # No row may have more leverage than one at the edge of a normal cloud.
            squares = np.einsum("ij,ij->j", data, data)
            weights = weights / np.maximum(squares / (_EDGE * (len(data) + _FAR**2)), 1)
        if farthest > _LONG_TAILED:
            self._median_row = np.median(data[:-1], axis=1)
        self.weights = _tempered(weights, min(len(weights) / 4, _FEWEST_EFFECTIVE * len(data)))
        self.is_tempered = self.weights is not weights
        self.total = self.weights.sum() + TINY
        self.values, self.slopes, self._products, penalty = _bin_basis(k)
        self._penalty = penalty * (_SMOOTHING * self.total / len(weights))

    def fit(self, directions: Array, residual: Array) -> Binned:
        """Fit a curve along each direction."""
        return self._fit(self._positions(directions), self.weights * self.centre(residual))

    def _positions(self, directions: Array) -> Array:
        """Return each row's index, on the scale on which the bins are even."""
        u = directions @ self.data[:-1]
        if self._median_row is not None:
            # Bins widen along the tails, as the knots will.
            u = np.arcsinh((u - (directions @ self._median_row)[:, None]) / _LINEAR_REACH)
        return u.clip(-_REACH, _REACH, out=u) if self.has_outliers else u

    def _stretches(self, directions: Array) -> Array:
        """Return the slope of that scale in the index, for long-tailed rows."""
        u = directions @ self.data[:-1] - (directions @ self._median_row)[:, None]
        return np.asarray(1 / np.sqrt(_LINEAR_REACH**2 + u * u))

    def _fit(self, u: Array, weighted: Array) -> Binned:
        if kernels.compiled:
            given = u, self.weights, weighted, self.values, self._penalty
            return Binned(*kernels.compiled.fit_binned(*given))
        count, k = len(u), len(self.values)
        low = u.min(axis=1)
        spans = u.max(axis=1) - low + 1e-9
        rates = (_BINS - 1e-3) / spans
        u *= rates[:, None]
        u += (np.arange(count) * _BINS + 1e-4 - low * rates)[:, None]
        cells = u.astype(np.intp)

        def by_bin(values: Array) -> Array:
            u[:] = values
            return np.bincount(cells.ravel(), u.ravel(), count * _BINS).reshape(count, _BINS)

        systems = (by_bin(self.weights) @ self._products).reshape(count, k, k) + self._penalty
        right = by_bin(weighted) @ self.values.T
        coefficients = np.linalg.solve(systems, right[:, :, None])[:, :, 0]
        return Binned(np.einsum("ij,ij->i", right, coefficients), coefficients, spans, cells)

    def curve(self, binned: Binned, which: int) -> Array:
        """Return one fitted curve at each row."""
        return (binned.coefficients[which] @ self.values)[binned.cells[which] - which * _BINS]

    def centre(self, residual: Array) -> Array:
        """Subtract the weighted mean."""
        return residual - self.weights @ residual / self.total

    def gains(self, directions: Array, residual: Array) -> Array:
        """Return the gain along any number of directions."""
        size = max(_MOST_CELLS // len(residual), 1)
        weighted = self.weights * self.centre(residual)
        parts = (self._positions(directions[i : i + size]) for i in range(0, len(directions), size))
        return np.concatenate([self._fit(part, weighted).gains for part in parts])

    def pair_gains(self, directions: Array, residual: Array) -> tuple[Array, Array]:
        """Return each pair of positions among the directions, and the gain of its two curves."""
        count = len(directions)
        k = len(self.values)
        root = np.sqrt(self.weights)
        cells = self.fit(directions, residual).cells
        columns = (self.values[:, cells % _BINS] * root).swapaxes(0, 1)
        columns = columns.reshape(count * k, -1)
        gram = columns @ columns.T + np.kron(np.eye(count), self._penalty)
        pairs = np.transpose(np.triu_indices(count, 1))
        places = (pairs[:, :, None] * k + np.arange(k)).reshape(len(pairs), -1)
        right = (columns @ (root * self.centre(residual)))[places]
        solved = np.linalg.solve(gram[places[:, :, None], places[:, None]], right[:, :, None])
        return pairs, np.einsum("ij,ij->i", right, solved[:, :, 0])

    def hints(self, residual: Array) -> Array:
        """Return the direction of the linear fit, then the axes of the quadratic part.

        They do not depend on how the covariates were ordered, signed or scaled.
        """
        data, ridge = self.data, 1e-9 * self.total
        hints = np.empty((len(data), len(data) - 1))
        if is_compiled := kernels.compiled and len(data) <= SMALL_FOR_EIGH:
            kernels.compiled.hints(data, self.weights, residual, ridge, hints)
        if not is_compiled or math.isnan(hints[0, 0]):
            weighted = data * self.weights
            gram = weighted @ data.T + ridge * np.eye(len(data))
            line = np.linalg.solve(gram, weighted @ residual)
            axes = eigh((weighted[:-1] * (residual - line @ data)) @ data[:-1].T)[1].T
            hints[0], hints[1:] = line[:-1], axes * np.copysign(1, axes @ line[:-1])[:, None]
        slopes = hints[0] + 1e-30
        hints[0] = slopes / math.sqrt(slopes @ slopes + TINY)
        return hints

    def climb(self, directions: Array, residual: Array, steps: int) -> tuple[Array, Array]:
        """Take Gauss-Newton steps from each direction; return the best met and their gains."""
        data = self.data
        residual = self.centre(residual)
        weighted = self.weights * residual
        best = directions.copy()
        best_gains = np.full(len(directions), -np.inf)
        for remaining in range(steps, -1, -1):
            gains, coefficients, spans, cells = self._fit(self._positions(directions), weighted)
            better = gains > best_gains
            best[better] = directions[better]
            best_gains[better] = gains[better]
            if not remaining:
                break
            by_bin = coefficients @ self.slopes / spans[:, None]
            by_bin[:, [0, -1]] = 0
            slopes = by_bin.take(cells)
            if self._median_row is not None:
                slopes *= self._stretches(directions)
            left = residual - (coefficients @ self.values).take(cells)
            pull = slopes * self.weights
            gram = (pull * slopes)[:, None] * data @ data.T
            gram += (_DAMPING * gram[:, -1:, -1:] + TINY) * np.eye(len(data))
            turn = np.linalg.solve(gram, (pull * left @ data.T)[:, :, None])[:, :-1, 0]
            turn -= directions * np.einsum("ij,ij->i", turn, directions)[:, None]
            turn /= np.maximum(np.linalg.norm(turn, axis=1, keepdims=True) / _LONGEST_TURN, 1)
            directions = np.where(better[:, None], unit(directions + turn), unit(best + directions))
        return best, best_gains


def _tempered(weights: Array, fewest: float) -> Array:
    """Cap the weights, if need be, so that Kish's effective number of rows is at least `fewest`."""
    if weights.sum() ** 2 >= fewest * (weights @ weights):
        return weights
    ordered = np.sort(weights)
    above = np.arange(len(weights))[::-1]
    sums = ordered.cumsum() + above * ordered
    squares = (ordered**2).cumsum() + above * ordered**2
    enough = np.flatnonzero((sums**2 >= fewest * squares) & (ordered > 0))
    return np.minimum(weights, ordered[enough[-1]]) if len(enough) else weights
