"""Quantiles of values that each stand for several, and round ends of their range."""

from typing import Any

import numpy as np

from gplsiam._typing import Array


def quantiles(values: Array, levels: Any, counts: Array | None = None) -> Array:
    """Return NumPy's quantiles of the values, each repeated `counts` times.

    Counts that are not whole are scaled so that the least is 1.
    """
    if counts is None or (counts == 1).all():
        return np.asarray(np.quantile(values, levels))
    order = np.argsort(values, kind="stable")
    ends = (counts[order] / (counts.min() if (counts % 1).any() else 1)).cumsum()
    places = np.asarray(levels) * (ends[-1] - 1)
    low, high = (
        values[order][np.minimum(ends.searchsorted(side(places), side="right"), len(ends) - 1)]
        for side in (np.floor, np.ceil)
    )
    return np.asarray(low + places % 1 * (high - low))


def rounded_out(low: float, high: float) -> tuple[float, float]:
    """Return round numbers just beyond the ends of a range, at most a hundredth of it away."""
    digits = 2 - int(np.floor(np.log10(high - low))) if high > low else 0
    scale = 10.0**digits
    return float(np.floor(low * scale) / scale), float(np.ceil(high * scale) / scale)
