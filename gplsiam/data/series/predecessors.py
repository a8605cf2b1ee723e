"""Rows in series: each carries the columns of the row before it.

So a row and its predecessor stay together however rows are sorted, sampled or cut into chunks.

| Key | Holds |
| --- | --- |
| "previous:<key>" | That column in the last row before that counts; a first row repeats itself. |
| "follows" | How many steps after that row it comes; 0 if it starts a series. |
| "starts" | 1 where `ar_start=` begins a series. |
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from gplsiam._frozen import frozen
from gplsiam._typing import Array
from gplsiam.data.columns import as_column
from gplsiam.data.frame import Frame
from gplsiam.data.series.timeline import APART
from gplsiam.data.table import Table
from gplsiam.errors import GPLSIAMError, count_rows

_PREVIOUS = "previous:"


@frozen
class Linking:
    """Says that rows are to be linked. `ar_start` is None, a column's name or an array."""

    ar_start: Any


def with_predecessors(
    frame: Frame, table: Table, ar_start: Any, kept: Array | None, skipped: int = 0
) -> Frame:
    """Link the `kept` rows of a table, across those that are absent, left out or of no weight.

    `skipped` counts the rows between the first row of the table and the second.
    """
    positions = np.arange(frame.n) if kept is None else kept
    places = frame.columns.get("place", positions + skipped * (positions > 0))
    is_start = starts(table, ar_start)
    marked = (
        is_start[positions].cumsum() if "place" in frame.columns else is_start.cumsum()[positions]
    )
    series = marked + (np.diff(places, prepend=places[:1]) >= APART).cumsum()
    counts = frame.weights > 0
    last = _last_counted(frame)
    follows = counts & (last >= 0) & (series[last] == series)
    flags = {"follows": np.where(follows, places - places[last], 0.0)}
    if ar_start is not None:
        flags["starts"] = 1.0 * (counts & ~follows)
    before = frame.take(np.where(follows, last, np.arange(frame.n)))
    return _joined(Frame(frame.n, frame.columns | flags), before)


def _last_counted(frame: Frame) -> Array:
    """Return the position of the last row before each that has a weight, or -1."""
    positions = np.where(frame.weights > 0, np.arange(frame.n), -1)
    return np.maximum.accumulate(np.r_[-1, positions])[:-1]


def starts(table: Table, ar_start: Any) -> Array:
    """Mark the rows in which `ar_start=` begins a series."""
    if ar_start is None:
        return np.zeros(len(table), bool)
    is_name = isinstance(ar_start, str)
    given = table.column(ar_start) if is_name else table.aligned(ar_start, "ar_start=")
    column = as_column(given, "ar_start=")
    if column.missing is not None and (count := int(column.missing.sum())):
        raise GPLSIAMError(f"ar_start= is missing in {count_rows(count)}. Fill them.")
    values = np.asarray(column.values)
    if values.dtype.kind not in "biuf" or not np.isin(values, (0, 1)).all():
        raise GPLSIAMError(
            "ar_start= must be true in the first row of each series, and false elsewhere. For "
            "series named in a column, use series='id'."
        )
    return values.astype(bool)


def correlations(rho: float, steps: Array) -> Array:
    """Return the correlation of each row with the one `steps` before it; 0 steps mean none."""
    is_linked = (steps > 0) & (steps < APART)
    return np.asarray((rho if steps.max(initial=0) <= 1 else rho**steps) * is_linked)


def steps_from_last(frame: Frame) -> Array:
    """Return how many steps each row comes after the one above it; 0 if it starts a series."""
    steps = np.diff(frame.columns.get("place", np.arange(frame.n)), prepend=-APART)
    steps = np.where(steps < APART, steps, 0)
    if "follows" not in frame.columns:
        return steps
    # A row of no weight lies between two that are linked, one step from each unless it has a place.
    is_counted, walked = frame.weights > 0, steps.cumsum()
    left = frame["follows"] - (walked - steps - walked[np.maximum(_last_counted(frame), 0)])
    return np.where(is_counted, np.maximum(left, 0), steps)


def own_columns(frame: Frame) -> Frame:
    """Return the rows without their predecessors."""
    return Frame(frame.n, {k: v for k, v in frame.columns.items() if not k.startswith(_PREVIOUS)})


def predecessors(frame: Frame) -> Frame:
    """Return the row before each. Columns that were added after the linking are the row's own."""
    keys = own_columns(frame).columns
    return Frame(frame.n, {key: frame.columns.get(_PREVIOUS + key, keys[key]) for key in keys})


def _joined(frame: Frame, before: Frame) -> Frame:
    return Frame(frame.n, frame.columns | {_PREVIOUS + k: v for k, v in before.columns.items()})


def on_both(change: Callable[[Frame], Frame], frame: Frame) -> Frame:
    """Change the columns of the rows, and those of any predecessors alike."""
    if "follows" not in frame.columns:
        return change(frame)
    return _joined(change(own_columns(frame)), change(predecessors(frame)))


def with_column(key: str, values: Array, frame: Frame) -> Frame:
    """Return all rows with one more column, which linked rows also get from the row before."""
    added = {key: values}
    if "follows" in frame.columns:
        before = np.where(frame["follows"] > 0, _last_counted(frame), np.arange(frame.n))
        added[_PREVIOUS + key] = values[before]
    return Frame(frame.n, frame.columns | added)
