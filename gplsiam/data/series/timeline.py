"""The order of the rows: which series each belongs to, and at which step of it.

Lags, AR(1) errors, HAC errors and autocorrelations all read one number for each row, its *place*.
Rows of one series that are d steps apart have places that differ by d, and two series lie `APART`.
"""

import numbers
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np
import pandas as pd

from gplsiam._frozen import frozen
from gplsiam._typing import Array
from gplsiam.data.columns import as_column
from gplsiam.data.encoding.levels import check_column
from gplsiam.data.frame import Frame
from gplsiam.data.series.clocks import CALENDAR, DAY, Times, clocks_of, drifts
from gplsiam.data.table import Table
from gplsiam.errors import GPLSIAMError, count_rows

PLACE = "time="  # the column that holds the places, named so that a message about it reads well
APART = 2**24  # steps; no lag or kernel reaches so far
_ROUNDING = 0.05  # of a step: years written as 2001.08, 2001.17, ... are still months
# If this share of the gaps are multiples of a longer step, that may be the one that is meant. Of
# rows that are absent at random, at most half leave a gap that is a multiple of any other.
_MOSTLY = 0.75
_TELLING = 10  # equal gaps in a row, which absences at random do not leave


@frozen
class Timeline:
    """The columns that `time=` and `series=` name. Without a time, row order counts in a series.

    Attributes
    ----------
    clock, is_shifted : how times are counted; see `Times.on`.
    step : the distance between neighbours on that clock.
    freq : what the user gave for the step: a number or one of pandas' offsets.
    """

    time: str | None
    series: tuple[str, ...]
    clock: str = "number"
    step: float = 1.0
    is_shifted: bool = False
    freq: Any = None

    @classmethod
    def of(cls, time: Any, series: Any, freq: Any = None) -> Self | None:
        """Check what the user gave."""
        names = [] if series is None else [series] if isinstance(series, str) else series
        if not isinstance(names, list | tuple) or not all(isinstance(name, str) for name in names):
            raise GPLSIAMError("series= takes the name of a column, or a list of names.")
        if time is not None and not isinstance(time, str):
            raise GPLSIAMError("time= takes the name of a column. For an index, use reset_index().")
        if time in names:
            raise GPLSIAMError(f"{time!r} cannot be both time= and series=.")
        if freq is not None and time is None:
            raise GPLSIAMError("freq= is the step of time=; name that column too.")
        freq = None if freq is None else _as_step(freq)
        return None if time is None and not names else cls(time, tuple(names), freq=freq)

    @property
    def columns(self) -> tuple[str, ...]:
        return (*self.series, self.time) if self.time else self.series

    def learnt(self, table: Table) -> Self:
        """Return the timeline on the clock on which the training rows have the fewest gaps."""
        if self.time is None:
            return self
        times = self._times(table)
        own_freq = getattr(table.column(self.time).dtype, "freq", None)
        if self.freq is None and isinstance(own_freq, pd.offsets.BusinessDay):
            return replace(self, freq=own_freq).learnt(table)
        if self.freq is None:
            times.require_counted()
        exact = replace(self, clock="utc" if times.numbers is None else "number")
        order, gaps = exact._gaps(table)
        is_next = np.isfinite(gaps)
        if not is_next.any():
            raise GPLSIAMError(f"No series has two values of {self.time!r}. Check series=.")
        best = (-1.0, False), exact._with_step(gaps[is_next]), gaps[is_next]
        for number, timeline in enumerate(self._candidates(times, np.median(gaps[is_next]))):
            differences = np.diff(timeline._read(times)[order], prepend=0.0)[is_next]
            if differences.min() > 0 and self.freq is None:
                timeline = timeline._with_step(differences)
            steps = differences / timeline.step
            is_chance = self.freq is None and drifts(timeline.clock, differences, gaps[is_next])
            if differences.min() > 0 and not _is_uneven(steps).any() and not is_chance:
                merit = float((steps.round() == 1).mean()), not (steps % 1).any()
                best = (merit, timeline, differences) if merit > best[0] else best
            elif self.freq is not None and not number:
                best = best[0], timeline, differences
            if best[0] == (1, True):
                break
        if self.freq is None and best[0][0] >= 0:
            best[1]._require_one_step(best[2], table, order[is_next], (~is_next).cumsum()[is_next])
        return best[1]

    def _candidates(self, times: Times, usual_gap: float) -> Iterator[Self]:
        """Yield the clocks to try. Of two that suit the rows as well, the earlier is taken."""
        if self.freq is not None:
            clocks = clocks_of(self.freq, times)
        elif times.numbers is not None:
            clocks = [("number", 1.0)]
        else:
            units = [unit for unit, days in CALENDAR.items() if days * DAY < 2 * usual_gap]
            months = ["months"] * ("months" in units and times.keeps_its_day)
            clocks = [(name, 1.0) for name in (*months, *units[:1], "local", "utc", *units[1:])]
        for clock, step in clocks:
            for is_shifted in (False, True)[: 1 + (clock in CALENDAR)]:
                yield replace(self, clock=clock, step=float(step), is_shifted=is_shifted)

    def _with_step(self, gaps: Array) -> Self:
        # Times that were rounded give several gaps near the shortest.
        shortest = gaps[gaps < 1.5 * gaps.min()]
        is_exact = np.ptp(shortest) == 0 or not (shortest % 1).any()
        return replace(self, step=float(shortest.min() if is_exact else shortest.mean()))

    def _require_one_step(self, gaps: Array, table: Table, rows: Array, series: Array) -> None:
        """Refuse to let a few late rows, or some of the series, shorten the step of the others."""
        steps = (gaps / self.step).round()
        distinct, counts = np.unique(steps, return_counts=True)
        usual = distinct[counts.argmax()]
        if usual > 1 and (is_on := steps % usual == 0).mean() > _MOSTLY:
            longer = replace(self, step=float(self.step * usual)).step_in_words
            odd = table.column(str(self.time)).iloc[rows[is_on.argmin()]]
            raise GPLSIAMError(
                f"time={self.time!r} mostly moves in steps of {longer}, but not at {odd}. For "
                f"steps of {longer}, round or drop such times; for steps of {self.step_in_words}, "
                "give that as freq=."
            )
        by_series = pd.Series(steps).groupby(series).agg(["min", "max", "size"])
        apart = by_series.index[
            (by_series["min"] > 1)
            & (by_series["min"] == by_series["max"])
            & (by_series["size"] >= _TELLING)
        ]
        if len(apart):
            row = rows[(series == apart[0]).argmax()]
            where = ", ".join(f"{name} = {table.column(name).iloc[row]}" for name in self.series)
            raise GPLSIAMError(
                f"Some series move in steps of {self.step_in_words}, but that of {where} in longer "
                "ones. To count the short steps in all, give them as freq=; to count each series' "
                "own, number its rows."
            )

    def places(self, table: Table) -> Array:
        """Return each row's place, or NaN if its time or its series is missing."""
        check_series_names(table, self.series)
        order, gaps = self._gaps(table)
        steps = np.minimum(gaps / self.step, APART)
        if (is_uneven := _is_uneven(steps)).any():
            at = int(is_uneven.argmax())
            before, after = table.column(str(self.time)).iloc[order[at - 1 : at + 1]]
            raise GPLSIAMError(
                f"time={self.time!r} is not evenly spaced: from {before} to {after} is no whole "
                f"number of steps of {self.step_in_words}. Round the times, as with "
                ".dt.floor(), give another step as freq=, or number the visits."
            )
        places = np.full(len(table), np.nan)
        places[order] = steps.round().cumsum()
        return places

    def is_other(self, table: Table, taken: Table) -> Array:
        """Mark the rows of a table at times that another does not have."""
        ours, theirs = (
            pd.MultiIndex.from_arrays([each.column(name) for name in self.columns])
            for each in (table, taken)
        )
        return np.asarray(~ours.isin(theirs))

    def steps_left(self, table: Table) -> Array:
        """Return how many steps after each row the last time comes, or its series ends."""
        if self.time is None:
            codes = pd.Series(series_codes(table, self.series))
            return np.asarray(codes.groupby(codes).cumcount(ascending=False))
        times = self._read(self._times(table))
        return np.asarray(((np.nanmax(times) - times) / self.step).round())

    @property
    def step_in_words(self) -> str:
        if self.clock in ("number", "offset"):
            return f"{self.step:.4g}" if self.clock == "number" else repr(self.freq.freqstr)
        units = {"day": DAY, "hour": 3600.0, "minute": 60.0, "second": 1.0}
        if self.clock in CALENDAR:
            units = {"year": 12.0} if self.clock == "months" else {}
            units[self.clock[:-1]] = 1.0
        unit = next((name for name, size in units.items() if self.step % size == 0), [*units][-1])
        count = self.step / units[unit]
        return f"{count:g} {unit}" + "s" * (count != 1)

    def _times(self, table: Table) -> Times:
        return Times.of(str(self.time), table.column(str(self.time)))

    def _read(self, times: Times) -> Array:
        return times.on(self.clock, self.is_shifted, self.freq)

    def _gaps(self, table: Table) -> tuple[Array, Array]:
        """Return the rows in order, and each one's distance from the last: infinite for a first."""
        codes = series_codes(table, self.series)
        if self.time is None:
            require_series(codes, self.series)
        times = self._read(self._times(table)) if self.time else np.zeros(len(table))
        known = np.flatnonzero((codes >= 0) & np.isfinite(times))
        order = known[np.lexsort((times[known], codes[known]))]
        gaps = np.diff(times[order], prepend=0.0) if self.time else np.ones(len(order))
        gaps[np.diff(codes[order], prepend=-1) != 0] = np.inf
        if (is_repeated := gaps == 0).any():
            row = order[is_repeated.argmax()]
            where = ", ".join(f"{name} = {table.column(name).iloc[row]}" for name in self.columns)
            what = f"One of the {self.clock}" if self.clock in CALENDAR else "A time"
            raise GPLSIAMError(
                f"{what} is repeated in {count_rows(int(is_repeated.sum()))}, such as {where}. "
                "Name in series= the columns that tell those rows apart, or merge the rows."
            )
        return order, gaps


def _as_step(freq: Any) -> Any:
    is_number = isinstance(freq, numbers.Real) and not isinstance(freq, bool)
    try:
        step: Any = float(freq) if is_number else pd.tseries.frequencies.to_offset(freq)
    except (TypeError, ValueError) as error:
        raise GPLSIAMError(f"Cannot read freq={freq!r}: {error}") from None
    if not 0 < (step if is_number else step.n) < np.inf:
        raise GPLSIAMError(f"freq= must be a step forward in time, not {freq!r}.")
    return step


def _is_uneven(steps: Array) -> Array:
    return np.asarray(np.abs(steps - np.maximum(steps.round(), 1)) > _ROUNDING * np.sqrt(steps))


def require_series(codes: Array, names: Sequence[str]) -> None:
    """Refuse rows that belong to no series, if only their order could tell where they stand."""
    if count := int((codes < 0).sum()):
        raise GPLSIAMError(
            f"The series is missing in {count_rows(count)}, so later rows may or may not follow "
            f"them. Fill {', '.join(names)}, drop those rows, or give time= too."
        )


def series_codes(table: Table, names: Sequence[str]) -> Array:
    """Number each row's series in the order in which they begin; -1 marks a missing label."""
    codes = np.zeros(len(table), np.int64)
    for name in names:
        column_codes, levels = pd.factorize(table.column(name))
        is_known = (column_codes >= 0) & (codes >= 0)
        codes[is_known] = pd.factorize((codes * len(levels) + column_codes)[is_known])[0]
        codes[~is_known] = -1
    return codes


def check_series_names(table: Table, names: Iterable[str]) -> None:
    """Refuse labels of series that differ only in padding or case, as those of a factor are."""
    for name in names:
        check_column(name, as_column(table.column(name), f"Column {name!r}"))


def places_of(rows: Frame, numbers: Array) -> Array:
    """Return the rows' places, or else their `numbers`, with each new series far from the last."""
    places = rows.columns.get("place", numbers)
    return places + APART * rows["starts"].cumsum() if "starts" in rows.columns else places
