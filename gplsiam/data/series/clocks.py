"""How times are counted: as numbers, in seconds, or in the days, weeks or months of a calendar."""

from typing import Any, Self

import numpy as np
import pandas as pd

from gplsiam._frozen import frozen
from gplsiam._typing import Array
from gplsiam.data.columns import as_column, as_quantity
from gplsiam.data.encoding.levels import text_error
from gplsiam.errors import GPLSIAMError

DAY = 86_400.0
# The least length of each unit of the calendar, in days.
CALENDAR = {"days": 1, "weeks": 7, "months": 28, "quarters": 90, "years": 365}
_IN_MONTHS = {"months": 1, "quarters": 3, "years": 12}
_MONDAY = pd.Timestamp("1970-01-05")
_SECOND = pd.Timedelta(seconds=1)
# How far the last digits of a date count: to 4 quarters, 59 minutes and so on, or 366 days.
_LAST_DIGITS = {10: 4, 100: 59, 1000: 366}
_DRIFT = 0.1  # of a unit
_FIRST_YEAR = 1800
_ROUNDING = 1e-4


@frozen
class Times:
    """A column of times: as `numbers`, or as `dates` in their own time zone."""

    name: str
    column: pd.Series
    numbers: Array | None
    dates: pd.DatetimeIndex

    @classmethod
    def of(cls, name: str, series: pd.Series) -> Self:
        series = as_quantity(series)
        column = as_column(series, f"Column {name!r}")
        if column.kind == "text":
            raise text_error(name, list(column.values.categories))
        if column.kind == "number":
            numbers = np.where(column.absent, np.nan, np.asarray(column.values, float))
            return cls(name, series, numbers, pd.DatetimeIndex([]))
        dates = pd.DatetimeIndex(series if series.dtype.kind == "M" else np.asarray(column.values))
        return cls(name, series, None, dates)

    def on(self, clock: str, is_shifted: bool = False, freq: Any = None) -> Array:
        """Return the times on a clock, with NaN where one is missing.

        "utc" and "local" count seconds, and "offset" the dates of pandas' `freq`. If a calendar
        `is_shifted`, its days begin at noon, which suits local midnights that are stored in UTC.
        """
        if self.column.isna().all():
            return np.full(len(self.column), np.nan)
        if (self.numbers is None) == (clock == "number"):
            wanted = "numbers" if clock == "number" else "dates"
            raise GPLSIAMError(f"Column {self.name!r} must hold {wanted}, as it did in training.")
        if self.numbers is not None:
            return self.numbers
        dates = self.dates if clock == "utc" else self.dates.tz_localize(None)
        if clock in ("utc", "local"):
            # Counted from the first, so that fractions of a second keep their digits.
            return np.asarray((dates - dates.min()) / _SECOND)
        dates = dates + pd.Timedelta(hours=12) if is_shifted else dates
        if clock == "offset":
            return self._on_offset(dates, freq)
        if clock in _IN_MONTHS:
            return np.asarray((12.0 * dates.year + dates.month - 1) // _IN_MONTHS[clock])
        days = np.asarray((dates.normalize() - _MONDAY).days, float)
        return np.asarray(days // CALENDAR[clock])

    def _on_offset(self, dates: pd.DatetimeIndex, freq: Any) -> Array:
        dates = dates if isinstance(freq, pd.offsets.BusinessHour) else dates.normalize()
        places = pd.date_range(dates.min(), dates.max(), freq=freq.base).get_indexer(dates)
        if (is_off := (places < 0) & dates.notna()).any():
            raise GPLSIAMError(
                f"{self.name} = {self.column.iloc[is_off.argmax()]} is no date of "
                f"freq={freq.freqstr!r}. Drop such rows, or give another freq=."
            )
        return np.where(places < 0, np.nan, places)

    @property
    def keeps_its_day(self) -> bool:
        """Whether all dates have one day of the month, or are all the last of theirs."""
        dates = self.dates.dropna()
        return bool(dates.day.nunique() == 1 or dates.is_month_end.all())

    def require_counted(self) -> None:
        """Refuse numbers such as 202412, 202501, whose differences are no spans of time."""
        if self.numbers is None:
            return
        values = np.unique(self.numbers[~np.isnan(self.numbers)])
        if len(values) > 2 and _are_digits(values):
            raise GPLSIAMError(
                f"time={self.name!r} holds numbers such as {values[-1]:.12g}, which may be dates "
                "written as digits, or a count of steps with long gaps. Convert them with "
                "pd.to_datetime, or to count, give the step as freq=."
            )


def _are_digits(values: Array) -> bool:
    """Tell numbers whose last digits count some way, and then carry over to the others."""
    counts = values / 10 ** np.floor(np.log10(np.diff(values).min()) + _ROUNDING)
    if np.abs(counts - counts.round()).max() > _ROUNDING:
        return False
    for base, most in _LAST_DIGITS.items():
        blocks, last = np.divmod(counts.round(), base)
        is_dense = len(values) > 2 * (count := len(np.unique(blocks)))
        is_long = count > 2 or (count == 2 and blocks[0] >= _FIRST_YEAR)
        if last.max() <= most and is_dense and is_long:
            return True
    return False


def drifts(clock: str, units: Array, seconds: Array) -> bool:
    """Tell whether rows have a step of their own, which only drifts through those of a calendar.

    Rows ten days apart lie in different weeks. But where they skip one, two weeks have not passed.
    """
    if clock not in CALENDAR or units.min() <= 0:
        return False
    length = DAY * (_IN_MONTHS[clock] * 365.25 / 12 if clock in _IN_MONTHS else CALENDAR[clock])
    distinct, codes, counts = np.unique(units, return_inverse=True, return_counts=True)
    excess = np.bincount(codes, seconds / length) / counts - distinct
    # Two times that fall anywhere in their units have a gap with the variance 1 / 6.
    return bool((np.abs(excess) > _DRIFT + 3.5 / np.sqrt(6 * counts)).any())


def clocks_of(freq: Any, times: Times) -> list[tuple[str, float]]:
    """Return the clocks, with their steps, on which `freq=` can be counted."""
    is_offset = isinstance(freq, pd.offsets.BaseOffset)
    if times.column.dtype.kind == "m" and isinstance(freq, pd.offsets.Tick | pd.offsets.Day):
        return [("number", freq.nanos / 1e9 / DAY)]
    if is_offset != (times.numbers is None):
        wanted = "a number" if is_offset else "a step in pandas' spelling, such as 'D' or 'B'"
        raise GPLSIAMError(f"For the values of {times.name!r}, freq= takes {wanted}.")
    if not is_offset:
        return [("number", float(freq))]
    if isinstance(freq, pd.offsets.Day):
        return [("days", freq.n)]
    if isinstance(freq, pd.offsets.Tick):
        return [("utc", freq.nanos / 1e9), ("local", freq.nanos / 1e9)]
    if isinstance(freq, pd.offsets.Week):
        return [("days", 7 * freq.n), ("weeks", freq.n)]
    kind = type(freq).__name__
    for unit, months in _IN_MONTHS.items():
        if unit[:-1].title() in kind and not kind.startswith(("Semi", "FY")):
            return [("months", months * freq.n), (unit, freq.n)]
    return [("offset", freq.n)]
