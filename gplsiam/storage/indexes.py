"""Take a pandas index apart into plain values, and put it together again."""

from typing import Any

import numpy as np
import pandas as pd


def index_to_parts(index: pd.Index) -> tuple[Any, ...]:
    """Return the index's kind, its name and what it is made of."""
    if isinstance(index, pd.MultiIndex):
        return "multi", list(index.names), list(index.levels), [np.asarray(c) for c in index.codes]
    if isinstance(index, pd.RangeIndex):
        return "range", index.name, index.start, index.stop, index.step
    if isinstance(index, pd.CategoricalIndex):
        return "categorical", index.name, np.asarray(index.codes), index.categories, index.ordered
    if isinstance(index, pd.IntervalIndex):
        return "interval", index.name, index.left, index.right, index.closed
    if isinstance(index, pd.PeriodIndex):
        return "period", index.name, index.asi8, index.freqstr
    if isinstance(index, pd.DatetimeIndex):
        zone = None if index.tz is None else str(index.tz)
        values = (index.tz_convert(None) if zone else index).to_numpy()
        return "dates", index.name, values, zone, index.freqstr
    return "plain", index.name, index.to_numpy(), str(index.dtype)


def index_from_parts(parts: tuple[Any, ...]) -> pd.Index:
    """Undo `index_to_parts`."""
    match parts:
        case "multi", names, levels, codes:
            return pd.MultiIndex(levels, codes, names=names)
        case "range", name, start, stop, step:
            return pd.RangeIndex(start, stop, step, name=name)
        case "categorical", name, codes, categories, ordered:
            return pd.CategoricalIndex(
                pd.Categorical.from_codes(codes, categories, ordered), name=name
            )
        case "interval", name, left, right, closed:
            return pd.IntervalIndex.from_arrays(left, right, closed, name=name)
        case "period", name, ordinals, freq:
            return pd.PeriodIndex.from_ordinals(ordinals, freq=freq, name=name)
        case "dates", name, values, zone, freq:
            dates = pd.DatetimeIndex(values, name=name)
            return pd.DatetimeIndex(
                dates.tz_localize("UTC").tz_convert(zone) if zone else dates, freq=freq
            )
    _, name, values, dtype = parts
    return pd.Index(values, dtype=dtype, name=name, tupleize_cols=False)
