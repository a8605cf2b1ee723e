"""Put the training rows on their timeline, or refuse a row order that is not that of time."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from gplsiam._typing import Array
from gplsiam.data.columns import as_column, as_quantity
from gplsiam.data.encoding.encoder import Encoder
from gplsiam.data.series.lags import Lag, with_lags
from gplsiam.data.series.predecessors import starts
from gplsiam.data.series.timeline import (
    PLACE,
    Timeline,
    check_series_names,
    require_series,
    series_codes,
)
from gplsiam.data.table import Table
from gplsiam.errors import GPLSIAMError, count_rows

_HEAD = 200  # rows that tell whether a numeric column may be a clock
_FEWEST_TICKS = 20
_MOSTLY = 0.6  # of the steps of a clock are single ones; weekdays alone give 0.8
_LONG_STEP = 1.5  # times the usual one; a month of 31 days is none
_CLOCK_NAMES = ("t", "time", "date")
_CALENDAR_NAMES = (*_CLOCK_NAMES, "year", "week", "day")
_ISO_DATE = r"\d{4}-\d\d(?:-\d\d.*)?"
_FEWEST_FALLS = 2  # that show a table to be sorted from the newest row
_SHUFFLED = 0.3  # of the steps go backwards; half do in a random order


def on_timeline(
    table: Table, declared: Timeline | None, lags: Sequence[Lag], is_correlated: bool
) -> tuple[Table, Timeline | None]:
    """Return the training table with its places and lags, and its timeline.

    The series that `lags(by=)` names are those of the errors too. Only for a model that
    `is_correlated` is a Dask frame sorted into them unasked.
    """
    timeline = _with_series_of(lags, declared)
    if declared is None and (groups := [name for lag in lags for name in lag.by]):
        labels = table.gathered(groups)
        check_series_names(labels, groups)
        require_series(codes := series_codes(labels, groups), list(dict.fromkeys(groups)))
        is_shared = all(lag.by for lag in lags)
        if (np.diff(codes) < 0).any() and table.is_lazy and is_shared and not is_correlated:
            timeline = None
    if timeline:
        gathered = table.gathered(timeline.columns)
        timeline = timeline.learnt(gathered)
        table = with_places(table, timeline, gathered)
    return with_lags(table, lags), timeline


def _with_series_of(lags: Sequence[Lag], declared: Timeline | None) -> Timeline | None:
    named = {frozenset(lag.by): lag.by for lag in lags}
    named.pop(frozenset(), None)
    if declared is None:
        return Timeline(None, next(iter(named.values()))) if len(named) == 1 else None
    series = declared.series or next(iter(named.values()), ())
    if named.keys() - {frozenset(series)}:
        raise GPLSIAMError(
            "With time= or series=, all lags follow the same series. Name its columns in series=, "
            "and leave by= out of lags()."
        )
    return replace(declared, series=series)


def with_places(table: Table, timeline: Timeline, gathered: Table | None = None) -> Table:
    """Return the table with the column `PLACE`. A Dask frame is sorted by it.

    `gathered` holds the timeline's columns, if they are at hand.
    """
    places = timeline.places(table.gathered(timeline.columns) if gathered is None else gathered)
    if not table.is_lazy:
        return table.with_columns({PLACE: places})
    from gplsiam.data.sources.gathering import sorted_by

    return Table(sorted_by(table.whole, PLACE, places))


def require_time_order(table: Table, encoder: Encoder, ar_start: Any, links_errors: bool) -> None:
    """Refuse rows whose order decides lags or errors, and yet is not the order of their dates."""
    reader, timeline = encoder.reader, encoder.reader.timeline
    by_row = [each.code for each in reader.readings.values() if each.goes_by_row]
    has_lags = reader.looks_back or bool(by_row)
    if (timeline and timeline.time) or not (links_errors or has_lags):
        return
    groups = list(dict.fromkeys(name for lag in reader.lags for name in lag.by))
    if links_errors and groups and not timeline and ar_start is None:
        raise GPLSIAMError(
            f"The lags follow several sets of series, so the errors may follow those of "
            f"{groups[0]} or of another column. Mark the first row of each series in ar_start=."
        )
    head = table.head(_HEAD)
    used = sorted(encoder.columns() & set(head.names))
    clocks = [name for name in used if _may_be_clock(head, name)]
    series = [name for name in (timeline.series if timeline else groups) if name in head.names]
    strata = [name for name in encoder.strata_columns() if name in head.names]
    factors = [name for name in used if not len(_values(head, name)[0])]
    # A table that is sorted by its strata steps back in time only once for each.
    finding: tuple[str, ...] | None = _out_of_order(table, head, series, 0 if strata else _SHUFFLED)
    finding = finding or _interleaved(head, [*factors, *strata], series)
    if clocks and not finding:
        marks = [ar_start] if isinstance(ar_start, str) else []
        table = table.gathered([*clocks, *series, *marks])
        codes = series_codes(table, series) if series else starts(table, ar_start).cumsum()
        # `x.groupby(g).shift()` keeps its own series apart, which are not known here.
        is_grouped = not (links_errors or reader.lags) and not timeline
        is_grouped = is_grouped and all(".groupby(" in code for code in by_row)
        findings = [] if is_grouped else [_disorder(table, name, codes) for name in clocks]
        # One clock in order is enough: the others may be birthdays, or an hour of the day.
        finding = next(filter(None, findings), None) if None not in findings else None
    if finding:
        name, fault = finding
        raise GPLSIAMError(
            f"Lags and errors may follow the order of the rows or {name}, which {fault}. To follow "
            f"it, fit with time={name!r}, with series= if there are several, and freq='B' if "
            "weekends do not count. To follow the rows, give time= a column that numbers them."
        )


def _out_of_order(
    table: Table, head: Table, series: Sequence[str], allowed: float
) -> tuple[str, str] | None:
    """Find dates, used by the model or not, that step back in more than an `allowed` share."""
    codes = series_codes(head, series)
    order = np.argsort(codes, kind="stable")
    found = []
    for name, column in _columns_and_index(head):
        if not _holds_dates(name, column):
            continue
        ranks = pd.factorize(column, sort=True)[0][order]
        steps = np.diff(ranks)[
            (np.diff(codes[order]) == 0) & (np.minimum(ranks[1:], ranks[:-1]) >= 0)
        ]
        falls, rises = np.sum(steps < 0), np.sum(steps > 0)
        if falls < max(allowed * (falls + rises), rises > 0):
            return None
        # Birthdays are in no order either, but they are not evenly spaced.
        if falls >= _FEWEST_FALLS and (
            rises < _SHUFFLED * (falls + rises) or _is_even(table, name, column)
        ):
            found.append((name, "runs backwards"))
    return found[0] if found else None


def _interleaved(
    head: Table, labels: Sequence[str], series: Sequence[str]
) -> tuple[str, str] | None:
    """Find a date that comes once for each label of one of the model's factors."""
    dates = [str(name) for name, column in head.data.items() if _holds_dates("", column)]
    for date, label in product(dates, labels):
        once, each = (series_codes(head, [*series, date, *more]) for more in ([], [label]))
        if each.max() + 1 == len(head) >= 2 * (once.max() + 1):
            return date, f"repeats for each {label}"
    return None


def _columns_and_index(table: Table) -> list[tuple[str, pd.Series]]:
    index = (str(table.index.name or "the index"), table.index.to_series())
    return [*((str(name), column) for name, column in table.data.items()), index]


def _is_even(table: Table, name: str, head: pd.Series) -> bool:
    if name in table.names:
        head = table.gathered([name]).column(name)
    elif not table.is_lazy:
        head = table.index.to_series()
    column = as_quantity(head.dropna().drop_duplicates())
    if len(column) <= _FEWEST_TICKS or column.dtype.kind != "M":
        return False
    ticks = column.sort_values().diff().dropna()
    return bool((ticks < _LONG_STEP * ticks.min()).mean() > _MOSTLY)


def _holds_dates(name: str, column: pd.Series) -> bool:
    held = pd.api.types.infer_dtype(column)
    if held == "string":
        return bool(column.dropna().str.fullmatch(_ISO_DATE).all())
    is_named = held in ("integer", "floating") and name.lower() in _CALENDAR_NAMES
    return is_named or held in ("datetime64", "datetime", "date", "period")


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


def _disorder(table: Table, name: str, codes: Array) -> tuple[str, ...] | None:
    """Return the name and the fault of a clock, None if it has none, or () if it is no clock."""
    values, is_date = _values(table, name)
    known = np.flatnonzero(np.isfinite(values))
    order = known[np.argsort(codes[known], kind="stable")]
    is_same_series = np.diff(codes[order]) == 0
    ticks = np.diff(np.unique(values[known]))
    if len(ticks) < _FEWEST_TICKS * (not is_date) + 1:
        return ()
    step = np.median(ticks)
    if not is_date:
        # An hour of the day or an age is evenly spaced too, but repeats itself.
        repeats = pd.DataFrame({"series": codes[known], "time": values[known]}).duplicated().any()
        is_even = np.isclose(ticks, step).mean() > _MOSTLY
        if not is_even or (repeats and name.lower() not in _CLOCK_NAMES):
            return ()
    steps = np.diff(values[order])[is_same_series]
    if count := int((steps < 0).sum()):
        return name, f"runs backwards in {count_rows(count)}"
    # A row whose time is missing is still there, and fills its step.
    rows = np.diff(order)[is_same_series] if len(known) < len(values) else 1
    if count := int((steps > (rows + _LONG_STEP - 1) * step).sum()):
        return name, f"has a gap before {count_rows(count)}"
    return None
