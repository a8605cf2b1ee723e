"""Score many directions at once by how much of a residual a cheap curve along each explains."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from gplsiam._typing import TINY, Array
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


@dataclass(frozen=True)
class Binned:
    """Rows binned along some directions, with the matrix of each direction's smoother."""

    directions: Array
    cells: Array
    spans: Array
    systems: Array
    stretches: Array | None  # at each row, the slope of the binned scale in the index


class Scanner:
    """Fits lightly penalized curves with `k` B-splines to binned rows.

    `data` holds whitened covariates and a row of ones. A *gain* is the fall in the weighted sum
    of squares.
    """

    def __init__(self, data: Array, weights: Array, k: int) -> None:
        self.data = data
        farthest = np.abs(data).max()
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

    def bin(self, directions: Array) -> Binned:
        """Bin the rows along each direction."""
        count = len(directions)
        k = len(self.values)
        u = directions @ self.data[:-1]
        stretches = None
        if self._median_row is not None:
            # Bins widen along the tails, as the knots will.
            u -= (directions @ self._median_row)[:, None]
            stretches = 1 / np.sqrt(_LINEAR_REACH**2 + u * u)
            u = np.arcsinh(u / _LINEAR_REACH)
        if self.has_outliers:
            np.clip(u, -_REACH, _REACH, out=u)
        low = u.min(axis=1)
        spans = u.max(axis=1) - low + 1e-9
        rates = (_BINS - 1e-3) / spans
        u *= rates[:, None]
        u += (np.arange(count) * _BINS + 1e-4 - low * rates)[:, None]
        cells = u.astype(np.intp)
        u[:] = self.weights
        mass = np.bincount(cells.ravel(), u.ravel(), count * _BINS).reshape(count, _BINS)
        systems = (mass @ self._products).reshape(count, k, k) + self._penalty
        return Binned(directions, cells, spans, systems, stretches)

    def fit(self, binned: Binned, residual: Array) -> tuple[Array, Array]:
        """Return the gain and the coefficients along each direction."""
        count = len(binned.cells)
        spread = np.empty(binned.cells.shape)
        spread[:] = self.weights * self.centre(residual)
        sums = np.bincount(binned.cells.ravel(), spread.ravel(), count * _BINS)
        right = sums.reshape(count, _BINS) @ self.values.T
        coefficients = np.linalg.solve(binned.systems, right[:, :, None])[:, :, 0]
        return np.einsum("ij,ij->i", right, coefficients), coefficients

    def curve(self, binned: Binned, coefficients: Array, which: int) -> Array:
        """Return one fitted curve at each row."""
        return (coefficients[which] @ self.values)[binned.cells[which] - which * _BINS]

    def centre(self, residual: Array) -> Array:
        """Subtract the weighted mean."""
        return residual - self.weights @ residual / self.total

    def gains(self, directions: Array, residual: Array) -> Array:
        """Return the gain along any number of directions."""
        size = max(_MOST_CELLS // len(residual), 1)
        parts = (directions[i : i + size] for i in range(0, len(directions), size))
        return np.concatenate([self.fit(self.bin(part), residual)[0] for part in parts])

    def pair_gains(self, directions: Array, residual: Array) -> tuple[Array, Array]:
        """Return each pair of positions among the directions, and the gain of its two curves."""
        count = len(directions)
        k = len(self.values)
        root = np.sqrt(self.weights)
        columns = (self.values[:, self.bin(directions).cells % _BINS] * root).swapaxes(0, 1)
        columns = columns.reshape(count * k, -1)
        gram = columns @ columns.T + np.kron(np.eye(count), self._penalty)
        pairs = np.transpose(np.triu_indices(count, 1))
        own = (pairs[:, :, None] * k + np.arange(k)).reshape(len(pairs), -1)
        right = (columns @ (root * self.centre(residual)))[own]
        solved = np.linalg.solve(gram[own[:, :, None], own[:, None]], right[:, :, None])
        return pairs, np.einsum("ij,ij->i", right, solved[:, :, 0])

    def hints(self, residual: Array) -> Array:
        """Return the direction of the linear fit, then the axes of the quadratic part.

        They do not depend on how the covariates were ordered, signed or scaled.
        """
        data = self.data
        weighted = self.data * self.weights
        gram = weighted @ data.T
        gram.reshape(-1)[:: len(gram) + 1] += 1e-9 * self.total
        line = np.linalg.solve(gram, weighted @ residual)
        axes = np.linalg.eigh((weighted[:-1] * (residual - line @ data)) @ data[:-1].T)[1].T
        axes *= np.copysign(1, axes @ line[:-1])[:, None]
        return np.vstack([unit(line[None, :-1] + 1e-30), axes])

    def climb(self, directions: Array, residual: Array, steps: int) -> tuple[Array, Array]:
        """Take Gauss-Newton steps from each direction; return the best met and their gains."""
        data = self.data
        residual = self.centre(residual)
        best = directions.copy()
        best_gains = np.full(len(directions), -np.inf)
        for remaining in range(steps, -1, -1):
            binned = self.bin(directions)
            gains, coefficients = self.fit(binned, residual)
            better = gains > best_gains
            best[better] = directions[better]
            best_gains[better] = gains[better]
            if not remaining:
                break
            by_bin = coefficients @ self.slopes / binned.spans[:, None]
            by_bin[:, [0, -1]] = 0
            slopes = by_bin.ravel()[binned.cells]
            if binned.stretches is not None:
                slopes *= binned.stretches
            left = residual - (coefficients @ self.values).ravel()[binned.cells]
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
