"""The rows at the two ends of an index, which carry its knots with them."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gplsiam._typing import Array

# Rows this close to an end, in knot intervals, count as tied with it.
_TIE = 1e-6


@dataclass(slots=True)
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


class End(NamedTuple):
    """The rows lately seen at one end, the present one first, and the mean of those tied there."""

    recent: dict[bytes, Array]
    rows: Array
    reference: Array

    @property
    def row(self) -> Array:
        return self.rows[0]


def advance(end: End | None, row: Array, line: Array) -> End:
    """Record that `row` is now at the end, for positions `line` @ row."""
    key = row.tobytes()
    if end is None:
        return End({key: row}, row[None], row)
    recent, rows, _ = end
    if key != next(iter(recent)):
        recent = {key: row} | recent
        if len(recent) > 2 * len(row):
            recent.popitem()
        rows = np.array(list(recent.values()))
    if len(recent) == 1:
        return end
    positions = (rows @ line).tolist()
    tied = [j for j, position in enumerate(positions) if abs(position - positions[0]) < _TIE]
    return End(recent, rows, rows[tied].mean(axis=0) if len(tied) > 1 else row)
