"""The order of the rows: which series each belongs to, and at which step of it.

Lags, AR(1) errors, HAC errors and autocorrelations all read one number for each row, its *place*.
Rows of one series that are d steps apart have places that differ by d, and two series lie `APART`.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from gplsiam._typing import Array
from gplsiam.data.columns import as_column, as_quantity
from gplsiam.data.encoding.levels import as_level, check_spelling, text_error
from gplsiam.data.table import Table
from gplsiam.errors import GPLSIAMError, count_rows

PLACE = "time="  # the column that holds the places, named so that a message about it reads well
APART = 2**24  # steps; no lag or kernel reaches so far
_ROUNDING = 0.05  # of a step: years written as 2001.08, 2001.17, ... are still months
_DAY = 86_400.0
_SHORTEST_MONTH = 28 * _DAY


@dataclass(frozen=True)
class Timeline:
    """The columns that `time=` and `series=` name. Without a time, row order counts in a series.

    Attributes
    ----------
    clock : str
        How times are counted: as a "number", in "months", or in seconds of "local" time or "utc".
    step : float
        The distance between neighbours on that clock.
    """

    time: str | None
    series: tuple[str, ...]
    clock: str = "number"
    step: float = 1.0

    @classmethod
    def of(cls, time: Any, series: Any) -> Self | None:
        """Check what the user gave."""
        names = [] if series is None else [series] if isinstance(series, str) else series
        if not isinstance(names, list | tuple) or not all(isinstance(name, str) for name in names):
            raise GPLSIAMError("series= takes the name of a column, or a list of names.")
        if time is not None and not isinstance(time, str):
            raise GPLSIAMError("time= takes the name of a column. For an index, use reset_index().")
        if time in names:
            raise GPLSIAMError(f"{time!r} cannot be both time= and series=.")
        return None if time is None and not names else cls(time, tuple(names))

    @property
    def columns(self) -> tuple[str, ...]:
        return (*self.series, self.time) if self.time else self.series

    def learnt(self, table: Table) -> Self:
        """Return the timeline with the clock and the step of the training rows."""
        check_series_names(table, self.series)
        if self.time is None:
            return self
        timeline = replace(self, clock=_clock_of(table, self.time))
        gaps = timeline._gaps(table)[1]
        gaps = gaps[np.isfinite(gaps)]
        if not len(gaps):
            raise GPLSIAMError(f"No series has two values of {self.time!r}. Check series=.")
        # Times that were rounded give several gaps near the shortest.
        shortest = gaps[gaps < 1.5 * gaps.min()]
        is_exact = np.ptp(shortest) == 0 or not (shortest % 1).any()
        return replace(timeline, step=float(shortest.min() if is_exact else shortest.mean()))

    def places(self, table: Table) -> Array:
        """Return each row's place, or NaN if its time or its series is missing."""
        order, gaps = self._gaps(table)
        steps = np.minimum(gaps / self.step, APART)
        is_uneven = np.abs(steps - np.maximum(steps.round(), 1)) > _ROUNDING * np.sqrt(steps)
        if is_uneven.any():
            at = int(is_uneven.argmax())
            before, after = table.column(str(self.time)).iloc[order[at - 1 : at + 1]]
            raise GPLSIAMError(
                f"time={self.time!r} is not evenly spaced: from {before} to {after} is no whole "
                f"number of steps of {self.step_in_words}. Round the times, or number the visits."
            )
        places = np.full(len(table), np.nan)
        places[order] = steps.round().cumsum()
        return places

    def steps_left(self, table: Table) -> Array:
        """Return how many steps after each row the last time comes, or its series ends."""
        if self.time is None:
            codes = pd.Series(series_codes(table, self.series))
            return np.asarray(codes.groupby(codes).cumcount(ascending=False))
        times = _times(table, self.time, self.clock)
        return np.asarray(((np.nanmax(times) - times) / self.step).round())

    @property
    def step_in_words(self) -> str:
        if self.clock == "number":
            return f"{self.step:.4g}"
        units = {"day": _DAY, "hour": 3600.0, "minute": 60.0, "second": 1.0}
        units = {"year": 12.0, "month": 1.0} if self.clock == "months" else units
        unit = next((name for name, size in units.items() if self.step % size == 0), [*units][-1])
        count = self.step / units[unit]
        return f"{count:g} {unit}" + "s" * (count != 1)

    def _gaps(self, table: Table) -> tuple[Array, Array]:
        """Return the rows in order, and each one's distance from the last: infinite for a first."""
        codes = series_codes(table, self.series)
        if self.time is None and (count := int((codes < 0).sum())):
            raise GPLSIAMError(
                f"series= is missing in {count_rows(count)}, so their place is unknown. Fill "
                f"{', '.join(self.series)}, or give time= too."
            )
        times = _times(table, self.time, self.clock) if self.time else np.zeros(len(table))
        known = np.flatnonzero((codes >= 0) & np.isfinite(times))
        order = known[np.lexsort((times[known], codes[known]))]
        gaps = np.diff(times[order], prepend=0.0) if self.time else np.ones(len(order))
        gaps[np.diff(codes[order], prepend=-1) != 0] = np.inf
        if (is_repeated := gaps == 0).any():
            row = order[is_repeated.argmax()]
            where = ", ".join(f"{name} = {table.column(name).iloc[row]}" for name in self.columns)
            raise GPLSIAMError(
                f"A time is repeated in {count_rows(int(is_repeated.sum()))}, such as {where}. "
                "Name in series= the columns that tell those rows apart, or merge the rows."
            )
        return order, gaps


def series_codes(table: Table, names: Sequence[str]) -> Array:
    """Number each row's series in the order in which they begin; -1 marks a missing label."""
    codes = np.zeros(len(table), np.int64)
    for name in names:
        own, levels = pd.factorize(table.column(name))
        is_known = (own >= 0) & (codes >= 0)
        codes[is_known] = pd.factorize((codes * len(levels) + own)[is_known])[0]
        codes[~is_known] = -1
    return codes


def check_series_names(table: Table, names: Iterable[str]) -> None:
    """Refuse labels of series that differ only in padding or case, as those of a factor are."""
    for name in names:
        column = as_column(table.column(name), f"Column {name!r}")
        if column.kind == "text" and not column.declared:
            check_spelling(name, [as_level(level) for level in column.values.categories])


def _local_dates(table: Table, name: str) -> pd.DatetimeIndex | None:
    """Return a column as the wall clock shows it, or None if it holds no dates."""
    column = as_quantity(table.column(name))
    converted = as_column(column, f"Column {name!r}")
    if converted.kind != "date":
        return None
    has_zone = getattr(getattr(column.dtype, "pyarrow_dtype", column.dtype), "tz", None)
    dates = pd.DatetimeIndex(column if has_zone else np.asarray(converted.values))
    return dates.tz_localize(None)


def _clock_of(table: Table, name: str) -> str:
    if (dates := _local_dates(table, name)) is None:
        return "number"
    dates = dates.dropna().unique().sort_values()
    # A day on which the clocks change is still one day.
    if (dates - dates.normalize()).nunique() > 1:
        return "utc"
    is_monthly = len(dates) > 1 and np.diff(_seconds(dates)).min() >= _SHORTEST_MONTH
    is_monthly = is_monthly and (dates.day.nunique() == 1 or dates.is_month_end.all())
    return "months" if is_monthly else "local"


def _times(table: Table, name: str, clock: str) -> Array:
    """Return the times on a clock, with NaN where one is missing."""
    column = as_column(as_quantity(table.column(name)), f"Column {name!r}")
    if column.kind == "text":
        raise text_error(name, list(column.values.categories))
    if (column.kind == "number") != (clock == "number") and not column.absent.all():
        wanted = "numbers" if clock == "number" else "dates"
        raise GPLSIAMError(f"Column {name!r} must hold {wanted}, as it did in training.")
    if (dates := _local_dates(table, name)) is None:
        return np.where(column.absent, np.nan, np.asarray(column.values, float))
    if clock == "months":
        return np.asarray(12.0 * dates.year + dates.month)
    return _seconds(pd.DatetimeIndex(np.asarray(column.values)) if clock == "utc" else dates)


def _seconds(dates: pd.DatetimeIndex) -> Array:
    """Counted from the first, so that fractions of a second keep their digits."""
    return np.asarray((dates - dates.min()).total_seconds())
