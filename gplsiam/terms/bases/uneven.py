"""B-splines on knots that follow the rows, with a penalty and an extrapolation to match."""

import math
from dataclasses import replace
from functools import cached_property

import numpy as np

from gplsiam._frozen import frozen
from gplsiam._typing import Array
from gplsiam.terms.bases import knots
from gplsiam.terms.bases.bspline import BSplines

# The penalty on a trend along the coefficients, over that on their gentlest bend. It is light,
# since such a trend is the log-like curve that skewed covariates so often have.
_TREND_PENALTY = 0.1
# How far beyond the data a curve takes to level off, in widths of the last interval.
_LEVELLING = 0.5


@frozen(kw_only=True)
class UnevenBSplines(BSplines):
    """B-splines of the same position t, with knots anywhere from 0 to `intervals`.

    As `unevenness` falls to 0, all that they do tends to what even B-splines do.
    """

    knots: tuple[float, ...]

    @property
    def data_range(self) -> tuple[float, float]:
        margin = super().data_range[0] * (1 - self.unevenness)
        return margin, self.intervals - margin

    @cached_property
    def _all_knots(self) -> Array:
        """The knots, continued on each side at the last spacing."""
        inner = np.array(self.knots)
        steps = np.arange(1, self.degree + 1)
        before = inner[0] - (inner[1] - inner[0]) * steps[::-1]
        return np.concatenate([before, inner, inner[-1] + (inner[-1] - inner[-2]) * steps])

    @cached_property
    def _pieces(self) -> Array:
        """Taylor coefficients at each interval's start, of shape (power, B-spline, interval)."""
        from scipy.interpolate import BSpline

        splines = BSpline(self._all_knots, np.eye(self.k), self.degree)
        cells = np.arange(self.intervals)
        powers = np.arange(self.degree + 1)
        derivatives = np.array([splines(self.knots[:-1], power) for power in powers])
        factorials = np.maximum(powers, 1).cumprod()
        return derivatives[:, cells, cells + powers[:, None]] / factorials[:, None, None]

    def local(self, t: Array, orders: tuple[int, ...], inside: bool) -> tuple[Array, list[Array]]:
        """As for even B-splines, but a curve levels off beyond the knots.

        Its slope there rests on the few rows of a long tail. Rows of an index can leave the knots
        while it turns, so `inside` is not trusted.
        """
        inner = self._all_knots[self.degree : -self.degree]
        clipped = np.minimum(np.maximum(t, 0), self.intervals)
        cell = np.searchsorted(inner[1:-1], clipped, side="right")
        offset = clipped - inner[cell]
        pieces = self._pieces.take(cell, axis=2)
        values = [_polynomial(pieces, offset, order) for order in orders]
        if len(far := np.flatnonzero(t != clipped)):
            # f(end) + f'(end) × reach × tanh(distance / reach)
            reach = _LEVELLING * np.diff(inner)[cell[far]] / self.unevenness**2
            level = np.tanh((t - clipped)[far] / reach)
            factors = [reach * level, 1 - level**2, -2 * level * (1 - level**2) / reach]
            if self.keeps_slope:
                factors = [(t - clipped)[far], 1, 0]
            slopes = _polynomial(pieces[:, :, far], offset[far], 1)
            for order, value in zip(orders, values):
                value[:, far] = (order == 0) * value[:, far] + factors[order] * slopes
        return cell + np.arange(self.degree + 1)[:, None], values

    def overshoot(self, t: Array) -> Array:
        """At the crowded end, the range counts as if all intervals were as narrow as there."""
        widths = np.diff(self.knots)[np.where(t < self.knots[1], 0, -1)]
        return np.asarray(super().overshoot(t) / np.minimum(widths, 1))

    def spread(self, count: int) -> Array:
        steps = np.arange(self.intervals + 1)
        ends = np.interp(self.data_range, self.knots, steps)
        return np.asarray(np.interp(np.linspace(ends[0], ends[1], count), steps, self.knots))

    def shares(self, t: Array) -> Array:
        return np.asarray(np.interp(t, self.knots, np.linspace(0, 1, len(self.knots))))

    def abscissae(self) -> Array:
        # They are in proportion to the means of the knots (Greville's abscissae).
        return np.convolve(self._all_knots[1:-1], np.ones(self.degree), "valid")

    def unpenalized(self) -> Array:
        line = self.abscissae()
        scaled = 2 * (line - line[0]) / (line[-1] - line[0]) - 1
        return np.asarray(np.polynomial.legendre.legvander(scaled, self.diff - 1))

    def penalty_root(self) -> Array:
        """Penalize what differences of the coefficients are left by the best straight line.

        Plain differences would leave free a trend along the coefficients, which on these knots
        is no straight line; it gets a light penalty. Differences divided by the spacing would
        carry a slope across a gap, and so let the curve swing by thousands within it.
        """
        differences = super().penalty_root()
        if self.diff == 1:
            return differences
        trends = np.linalg.qr(super().unpenalized())[0][:, 1:]
        gentlest = np.linalg.svd(differences, compute_uv=False)[-1]
        root = np.vstack([differences, _TREND_PENALTY**0.5 * gentlest * trends.T])
        free = np.linalg.qr(root @ self.unpenalized()[:, 1:])[0]
        return np.asarray(root - free @ (free.T @ root))

    def with_size(self, k: int) -> "UnevenBSplines":
        positions = np.linspace(0, self.intervals, k - self.degree + 1)
        inner = np.interp(positions, np.arange(self.intervals + 1), self.knots)
        inner *= (k - self.degree) / self.intervals
        return replace(self, k=k, knots=tuple(inner.tolist()))


def following(splines: BSplines, values: Array) -> BSplines:
    """Return B-splines of the same size that suit some values, whose range is `data_range`."""
    even = splines
    if isinstance(splines, UnevenBSplines):
        even = BSplines(splines.k, splines.degree, splines.diff, keeps_slope=splines.keeps_slope)
    values = knots.distinct(values)
    unevenness = 0.0 if splines.cyclic or len(values) < 3 else knots.unevenness(values)
    if not unevenness:
        return even
    shares = (knots.place(values, even.intervals, unevenness) - values[0]) / np.ptp(values)
    inner = tuple((shares * even.intervals).tolist())
    return UnevenBSplines(
        even.k,
        even.degree,
        even.diff,
        knots=inner,
        unevenness=unevenness,
        keeps_slope=even.keeps_slope,
    )


def _polynomial(pieces: Array, offset: Array, order: int) -> Array:
    """Return a derivative of Σ pieces[p] offsetᵖ, by Horner's rule."""
    value = np.zeros(pieces.shape[1:])
    for power in range(len(pieces) - 1, order - 1, -1):
        value *= offset
        value += pieces[power] if not order else math.perm(power, order) * pieces[power]
    return value
