"""The rows at the two ends of an index, which carry its knots with them."""

from dataclasses import dataclass

import numpy as np

from gplsiam._typing import Array

# Rows this close to an end, in knot intervals, count as tied with it.
_TIE = 1e-6


@dataclass(frozen=True)
class Extremes:
    """The smallest and largest position among some rows, and those rows. They add up."""

    low: float
    high: float
    low_row: Array
    high_row: Array

    def __add__(self, other: "Extremes") -> "Extremes":
        lower = self if self.low <= other.low else other
        upper = self if self.high >= other.high else other
        return Extremes(lower.low, upper.high, lower.low_row, upper.high_row)


@dataclass(frozen=True)
class End:
    """The rows lately seen at one end, the present one first, and the mean of those tied there."""

    recent: dict[bytes, Array]
    reference: Array

    @property
    def row(self) -> Array:
        return next(iter(self.recent.values()))

    @property
    def rows(self) -> Array:
        return np.array(list(self.recent.values()))


def advance(end: End | None, row: Array, line: Array) -> End:
    """Record that `row` is now at the end, for positions `line` @ row."""
    recent = {row.tobytes(): row} | (end.recent if end else {})
    if len(recent) == 1:
        return End(recent, row)
    if len(recent) > 2 * len(row):
        recent.popitem()
    rows = np.array(list(recent.values()))
    tied = np.abs((rows - row) @ line) < _TIE
    return End(recent, tied @ rows / np.count_nonzero(tied))
