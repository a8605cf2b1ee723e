"""Rows in series: each carries the columns of the row before it.

So a row and its predecessor stay together however rows are sorted, sampled or cut into chunks.

| Key | Holds |
| --- | --- |
| "previous:<key>" | That column in the row before; a row that starts a series repeats itself. |
| "follows" | 1 if the row continues a series, else 0. |
| "after_gap" | 1 if it would, but for a row that is absent or was left out. |
| "starts" | 1 where `ar_start=` begins a series. |
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from gplsiam._typing import Array
from gplsiam.data.columns import as_column
from gplsiam.data.frame import Frame
from gplsiam.data.series.timeline import APART
from gplsiam.data.table import Table
from gplsiam.errors import GPLSIAMError, count_rows

_PREVIOUS = "previous:"


@dataclass(frozen=True)
class Linking:
    """Says that rows are to be linked. `ar_start` is None, a column's name or an array."""

    ar_start: Any


def with_predecessors(
    frame: Frame,
    table: Table,
    ar_start: Any,
    kept: Array | None,
    is_continued: bool = False,
    first_place: float | None = None,
) -> Frame:
    """Link the `kept` rows of a table. A row that is left out or has no weight breaks a series.

    The table `is_continued` if its first row, at `first_place`, is the last of an earlier one.
    """
    positions = np.arange(frame.n) if kept is None else kept
    places = frame.columns.get("place", positions)
    counts = frame.weights > 0
    is_start = starts(table, ar_start)
    marked = (
        is_start[positions].cumsum() if "place" in frame.columns else is_start.cumsum()[positions]
    )
    first = places[:1] if first_place is None else first_place
    series = marked + (np.diff(places, prepend=first) >= APART).cumsum()

    # A row may follow if an earlier row of its series counts.
    latest = np.maximum.accumulate(np.r_[0 if is_continued else -1, np.where(counts, series, -1)])
    may_follow = (latest[:-1] == series) & counts & ((positions > 0) | (not is_continued))
    is_next = np.zeros(frame.n, bool)
    is_next[1:] = (np.diff(places) == 1) & counts[:-1]
    follows = may_follow & is_next
    before = frame.take(np.arange(frame.n) - follows)
    flags = {"follows": follows.astype(float), "after_gap": (may_follow & ~is_next).astype(float)}
    if ar_start is not None:
        flags["starts"] = 1.0 * (counts & ~may_follow)
    return _joined(Frame(frame.n, frame.columns | flags), before)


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


def continues(frame: Frame) -> Array:
    """Mark the rows that come one step after the row before them."""
    if "follows" in frame.columns:
        return frame["follows"] > 0
    return np.diff(frame.columns.get("place", np.arange(frame.n)), prepend=-APART) == 1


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
        added[_PREVIOUS + key] = values[np.arange(frame.n) - continues(frame)]
    return Frame(frame.n, frame.columns | added)
