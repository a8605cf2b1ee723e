"""Put the training rows on their timeline, or look for signs that row order is not time order."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from gplsiam._typing import Array
from gplsiam.data.columns import as_column, as_quantity
from gplsiam.data.encoding.encoder import Encoder
from gplsiam.data.series.lags import Lag, doubts_on_groups, with_lags
from gplsiam.data.series.predecessors import starts
from gplsiam.data.series.timeline import PLACE, Timeline, series_codes
from gplsiam.data.table import Table
from gplsiam.errors import GPLSIAMError, count_rows

_HEAD = 200  # rows that tell whether a numeric column may be a clock
_FEWEST_TICKS = 20
_MOSTLY = 0.6  # of the steps of a clock are single ones; weekdays alone give 0.8
_LONG_STEP = 1.5  # times the usual one; a month of 31 days is none
_CLOCK_NAMES = ("t", "time", "date")


def on_timeline(
    table: Table, declared: Timeline | None, lags: Sequence[Lag], is_correlated: bool
) -> tuple[Table, Timeline | None, list[str]]:
    """Return the training table with its places and lags, its timeline, and any doubts.

    The series that `lags(by=)` names are those of the errors too. Only for a model that
    `is_correlated` is a Dask frame sorted into them unasked.
    """
    timeline = _with_series_of(lags, declared)
    doubts = []
    if declared is None and (groups := [name for lag in lags for name in lag.by]):
        labels = table.gathered(groups)
        doubts = doubts_on_groups(labels, lags)
        is_mixed = (np.diff(series_codes(labels, groups)) < 0).any()
        if doubts or (is_mixed and table.is_lazy and not is_correlated):
            timeline = None
    if timeline:
        own = table.gathered(timeline.columns)
        timeline = timeline.learnt(own)
        table = with_places(table, timeline, own)
    return with_lags(table, lags), timeline, doubts


def _with_series_of(lags: Sequence[Lag], declared: Timeline | None) -> Timeline | None:
    named = {frozenset(lag.by): lag.by for lag in lags}
    if declared is None:
        return Timeline(None, lags[0].by) if len(named) == 1 and lags[0].by else None
    named.pop(frozenset(), None)
    series = declared.series or next(iter(named.values()), ())
    if named.keys() - {frozenset(series)}:
        raise GPLSIAMError(
            "With time= or series=, all lags follow the same series. Name its columns in series=, "
            "and leave by= out of lags()."
        )
    return replace(declared, series=series)


def with_places(table: Table, timeline: Timeline, own: Table | None = None) -> Table:
    """Return the table with the column `PLACE`. A Dask frame is sorted by it.

    `own` holds the timeline's columns, if they are at hand.
    """
    places = timeline.places(table.gathered(timeline.columns) if own is None else own)
    if not table.is_lazy:
        return table.with_columns({PLACE: places})
    from gplsiam.data.sources.gathering import sorted_by

    return Table(sorted_by(table.whole, PLACE, places))


def doubts_on_order(table: Table, encoder: Encoder, ar_start: Any, links_errors: bool) -> list[str]:
    """Say if row order decides lags or errors, and yet does not look like the order of time."""
    timeline = encoder.reader.timeline
    groups = list(dict.fromkeys(name for lag in encoder.reader.lags for name in lag.by))
    if (timeline and timeline.time) or not (links_errors or encoder.reader.lags):
        return []
    if links_errors and groups and not timeline and ar_start is None:
        return [f"The errors link rows of different series of {groups[0]}. Name it in series=."]

    head = table.head(_HEAD)
    clocks = [
        name for name in sorted(encoder.columns() & set(head.names)) if _may_be_clock(head, name)
    ]
    if not clocks:
        return []
    series = timeline.series if timeline else groups
    table = table.gathered([*clocks, *series, *([ar_start] if isinstance(ar_start, str) else [])])
    codes = series_codes(table, series) if series else starts(table, ar_start).cumsum()
    for name in clocks:
        if finding := _disorder(table, name, codes):
            return [
                f"Rows are taken in their order, but {name} {finding}. Give time={name!r}, and "
                "series= if there are several, so that lags and errors follow the time."
            ]
    return []


def _values(table: Table, name: str) -> tuple[Array, bool]:
    """Return a column as numbers, and whether it holds dates."""
    column = as_column(as_quantity(table.column(name)), f"Column {name!r}")
    if column.kind == "text":
        return np.zeros(0), False
    values = np.asarray(column.values).astype(float)
    return np.where(column.absent, np.nan, values), column.kind == "date"


def _may_be_clock(head: Table, name: str) -> bool:
    values, is_date = _values(head, name)
    values = values[np.isfinite(values)]
    if is_date or len(values) < _FEWEST_TICKS:
        return is_date
    return name.lower() in _CLOCK_NAMES or not (values % 1).any()


def _disorder(table: Table, name: str, codes: Array) -> str | None:
    values, is_date = _values(table, name)
    known = np.flatnonzero(np.isfinite(values))
    order = known[np.argsort(codes[known], kind="stable")]
    is_same_series = np.diff(codes[order]) == 0
    ticks = np.diff(np.unique(values[known]))
    if len(ticks) < _FEWEST_TICKS * (not is_date) + 1:
        return None
    step = np.median(ticks)
    if not is_date:
        # An hour of the day or an age is evenly spaced too, but repeats itself.
        repeats = pd.DataFrame({"series": codes[known], "time": values[known]}).duplicated().any()
        is_even = np.isclose(ticks, step).mean() > _MOSTLY
        if not is_even or (repeats and name.lower() not in _CLOCK_NAMES):
            return None
    steps = np.diff(values[order])[is_same_series]
    if count := int((steps < 0).sum()):
        return f"runs backwards in {count_rows(count)}, so they are out of order"
    # A row whose time is missing is still there, and fills its step.
    rows = np.diff(order)[is_same_series] if len(known) < len(values) else 1
    if count := int((steps > (rows + _LONG_STEP - 1) * step).sum()):
        return f"has a gap before {count_rows(count)}, which is stepped over"
    return None
