"""B-splines laid over the range, or the period, of a covariate."""

import numpy as np

from gplsiam._frozen import frozen
from gplsiam._typing import Array
from gplsiam.terms.bases.bspline import BSplines
from gplsiam.terms.bases.uneven import following


@frozen
class Axis:
    """`splines` whose data range runs from `low` to `high`, in the covariate's units."""

    splines: BSplines
    low: float
    high: float

    @property
    def rate(self) -> float:
        """Knot intervals per unit of the covariate."""
        first, last = self.splines.data_range
        return (last - first) / (self.high - self.low)

    def following(self, values: Array) -> "Axis":
        """Return the axis with knots that suit a sample, which includes both ends."""
        splines = following(self.splines, values)
        return self if splines is self.splines else Axis(splines, self.low, self.high)

    def grid(self, n: int) -> Array:
        """Return `n` values from `low` to `high`, as dense as the knots are."""
        if not self.splines.unevenness:
            return np.linspace(self.low, self.high, n)
        return self.low + (self.splines.spread(n) - self.splines.data_range[0]) / self.rate

    def position(self, x: Array) -> Array:
        """Return the position among the knots."""
        return (x - self.low) * self.rate + self.splines.data_range[0]

    def shares(self, x: Array) -> Array:
        """Return the share of the knots that lie below each value."""
        return self.splines.shares(self.position(x))

    def clamped(self, x: Array) -> Array:
        """Return the nearest values within the range. A period has no ends."""
        return x if self.splines.cyclic else np.clip(x, self.low, self.high)
