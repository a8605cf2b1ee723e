"""B-splines on equally spaced knots, in closed form, and their difference penalties."""

import math
from dataclasses import field, replace
from functools import cached_property, lru_cache

import numpy as np

from gplsiam import kernels
from gplsiam._frozen import frozen
from gplsiam._typing import Array

# The knots reach this share of the range beyond the data on each side (the paper's ε).
MARGIN = 0.001
_WORST_CONDITION = 1e4  # of values as coordinates; beyond, the coefficients serve instead


@lru_cache
def _pieces(degree: int, order: int) -> Array:
    """Return the `order`-th derivatives of the B-splines that cover one interval.

    Row j holds the power coefficients of the j-th of them, in the position within the interval.
    """
    table = np.zeros((degree + 1, degree + 1))
    for j in range(degree + 1):
        shift = degree - j
        for power in range(order, degree + 1):
            total = sum(
                (-1) ** i * math.comb(degree + 1, i) * (shift - i) ** (degree - power)
                for i in range(shift + 1)
            )
            factor = math.comb(degree, power) * math.perm(power, order)
            table[j, power - order] = total * factor / math.factorial(degree)
    return table


@frozen
class BSplines:
    """`k` B-splines of a position t that runs from 0 to `intervals`, with knots at the integers.

    Beyond that range a cyclic basis repeats, and any other continues as a straight line.
    """

    k: int
    degree: int = 3
    diff: int = 2
    cyclic: bool = False

    # How far the knots follow the rows, from 0 to 1.
    unevenness: float = field(default=0.0, kw_only=True)
    # Whether even uneven knots leave the curve straight beyond them, as a convex one must be.
    keeps_slope: bool = field(default=False, kw_only=True)

    @cached_property
    def intervals(self) -> int:
        return self.k if self.cyclic else self.k - self.degree

    @cached_property
    def data_range(self) -> tuple[float, float]:
        """The positions of the smallest and the largest training value."""
        margin = 0.0 if self.cyclic else self.intervals * MARGIN / (1 + 2 * MARGIN)
        return margin, self.intervals - margin

    def local(self, t: Array, orders: tuple[int, ...], inside: bool) -> tuple[Array, list[Array]]:
        """Return which B-splines are non-zero at each position, and their derivatives.

        All arrays have shape (degree + 1, n); order 0 gives the values.
        """
        beyond = None
        if self.cyclic:
            t = t % self.k
        elif not inside and (t.min(initial=0) < 0 or t.max(initial=0) >= self.intervals):
            clipped = np.clip(t, 0, self.intervals)
            t, beyond = clipped, t - clipped
        cell, powers = self._cells(t, self.cyclic or beyond is not None)
        values = [_pieces(self.degree, order) @ powers for order in orders]
        if beyond is not None and beyond.any():
            for order, value in zip(orders, values):
                if order == 0:
                    value += beyond * (_pieces(self.degree, 1) @ powers)
                elif order > 1:
                    value *= beyond == 0
        which = cell + np.arange(self.degree + 1)[:, None]
        return which % self.k if self.cyclic else which, values

    def _cells(self, t: Array, may_reach_end: bool) -> tuple[Array, Array]:
        """Return each position's interval, and the powers of its place within that."""
        cell = t.astype(np.intp)
        if may_reach_end:
            np.minimum(cell, self.intervals - 1, out=cell)
        powers = np.empty((self.degree + 1, len(t)))
        powers[0] = 1
        np.subtract(t, cell, out=powers[1])
        for power in range(2, self.degree + 1):
            np.multiply(powers[power - 1], powers[1], out=powers[power])
        return cell, powers

    @cached_property
    def is_plain_cubic(self) -> bool:
        """Whether the kernels know these B-splines."""
        return self.degree == 3 and not self.cyclic and not self.unevenness

    @property
    def band_columns(self) -> Array | None:
        """The B-spline at each place that a `band` can reach, if that holds four."""
        return np.arange(self.intervals + 3) % self.k if self.degree == 3 else None

    def band(
        self, t: Array, coefficients: Array, out: Array, order: int = 0, inside: bool = False
    ) -> tuple[Array, Array]:
        """Write the values of `local` into `out`.

        Return the first B-spline at each position, and the next derivative of a curve.
        """
        if kernels.compiled and self.is_plain_cubic:
            return kernels.compiled.cubic_band(t, coefficients[: self.k], order, out)
        which, (out[:], higher) = self.local(t, (order, order + 1), inside)
        return which[0], np.einsum("ij,ij->j", higher, coefficients.take(which))

    def fill(
        self, t: Array, coefficients: Array, out: Array, order: int = 0, inside: bool = False
    ) -> Array:
        """As `band`, for B-splines that are not cyclic, with all of them in the zeros `out`."""
        n = len(t)
        values = np.empty((self.degree + 1, n))
        starts, higher = self.band(t, coefficients, values, order, inside)
        places = starts * n + np.arange(n)
        flat = out.reshape(-1)
        for j, column in enumerate(values):
            flat[j * n :][places] = column
        return higher

    def curve(self, t: Array, coefficients: Array) -> Array:
        """Return the values of a curve."""
        if kernels.compiled and self.is_plain_cubic:
            return kernels.compiled.cubic_curve(t, coefficients[: self.k])
        which, (values,) = self.local(t, (0,), inside=False)
        return np.asarray(np.einsum("ij,ij->j", values, coefficients.take(which)))

    def dense(self, t: Array, order: int = 0) -> Array:
        """Return all B-splines, or a derivative of them, as an array of shape (k, n)."""
        which, (values,) = self.local(t, (order,), inside=False)
        out = np.zeros((self.k, len(t)))
        scatter(which, values, out)
        return out

    def overshoot(self, t: Array) -> Array:
        """Return how far positions lie outside the data range, as a share of that range."""
        if self.cyclic:
            return np.zeros(len(t))
        first, last = self.data_range
        return np.asarray(np.maximum(np.maximum(first - t, t - last), 0) / (last - first))

    def spread(self, count: int) -> Array:
        """Return positions over the data range, with as many in each knot interval."""
        return np.linspace(*self.data_range, count, endpoint=not self.cyclic)

    def shares(self, t: Array) -> Array:
        """Return the share of the knots that lie below each position."""
        return t / self.intervals % 1 if self.cyclic else t / self.intervals

    def abscissae(self) -> Array:
        """Return the coefficients of a rising straight line."""
        return np.arange(self.k, dtype=float)

    def unpenalized(self) -> Array:
        """Return the coefficients, as columns, of the polynomials that have no penalty."""
        degree = 0 if self.cyclic else self.diff - 1
        return np.asarray(np.polynomial.legendre.legvander(np.linspace(-1, 1, self.k), degree))

    def penalty_root(self) -> Array:
        """Return the difference matrix D of the penalty D'D."""
        matrix = np.eye(self.k)
        for _ in range(self.diff):
            matrix = np.roll(matrix, -1, 0) - matrix if self.cyclic else np.diff(matrix, axis=0)
        return matrix

    def with_size(self, k: int) -> "BSplines":
        """Return `k` B-splines over the same range."""
        return replace(self, k=k)


def scatter(which: Array, values: Array, out: Array) -> None:
    """Write the result of `BSplines.local` into the contiguous zeros `out`. Overwrites `which`."""
    n = out.shape[1]
    which *= n
    which += np.arange(n)
    out.reshape(-1)[which] = values


def value_metric(basis: BSplines) -> Array:
    """Return the map from coefficients to a curve's values at k equal steps, if that is sound."""
    sampled = basis.dense(basis.spread(basis.k)).T
    return sampled if np.linalg.cond(sampled) < _WORST_CONDITION else np.eye(basis.k)


@lru_cache(maxsize=32)
def eigenbasis(basis: BSplines, on_values: bool = False) -> tuple[Array, Array]:
    """Return coefficient vectors, as columns, that make the penalty diagonal, and that diagonal.

    The unpenalized ones come first: constant, straight line, and so on. The columns are
    orthonormal as coefficients or, with `on_values`, as curves sampled at k equal steps.
    """
    metric = value_metric(basis) if on_values else np.eye(basis.k)
    null = basis.unpenalized()
    n_null = null.shape[1]
    vectors = np.linalg.solve(metric, np.linalg.qr(metric @ null, mode="complete")[0])
    _, singular, rotation = np.linalg.svd(
        basis.penalty_root() @ vectors[:, n_null:], full_matrices=False
    )
    vectors[:, n_null:] = vectors[:, n_null:] @ rotation[::-1].T
    return vectors, np.concatenate([np.zeros(n_null), singular[::-1] ** 2])
