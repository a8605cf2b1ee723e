"""Quantiles of values that each stand for several."""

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
