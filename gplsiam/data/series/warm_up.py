"""`ewma()` on new rows: a mean of all values so far is unknown until enough of them are at hand."""

import math
from typing import Any, Self

import numpy as np
import pandas as pd

from gplsiam._frozen import frozen
from gplsiam._typing import Array
from gplsiam.data.columns import as_column, as_quantity
from gplsiam.data.series.lags import Lag, places_of
from gplsiam.data.series.timeline import APART, PLACE, Timeline
from gplsiam.data.table import Table
from gplsiam.errors import count_rows, warn

_FORGOTTEN = 0.01  # the weight that the unseen past may still have
_TELLING_ROWS = 20  # whose mean identifies the start of a series
_VARIED = 10  # different values among those
_LOOSE_BITS = np.uint64(16)  # of a mean, which may differ between machines


@frozen
class WarmUp:
    """The history that a mean at this `rate` needs, unless it has one of the `starts` of training.

    `lag` is one of the means that the term reads, and `by` names the series. The starts that are
    `unguessable` hold so many different values that no search could find them from their hash. A
    series that begins no later than `first_time`, in the column `time`, has its history too.
    """

    lag: Lag
    by: tuple[str, ...]
    rate: float
    starts: Array
    unguessable: Array
    time: str | None
    first_time: Any

    @classmethod
    def of(cls, table: Table, lag: Lag, timeline: Timeline | None, rate: float) -> Self:
        """Learn from the training table, and the share of its weight that a value loses a step."""
        by, time = (timeline.series, timeline.time) if timeline else (lag.by, None)
        rows = _openings(table, lag, by)
        rows["value"] = np.asarray(table.column(lag.column))[rows.index]
        first = rows[rows["count"] < _TELLING_ROWS].groupby("series")
        starts, is_varied = first["mark"].last(), first["value"].nunique() >= _VARIED
        first_time = _times(table, time)[rows.index].min() if time else None
        dated = _dated(table, by, time)[first.head(1).index] if time else starts[:0]
        marks = np.union1d(starts, dated), np.unique(starts[is_varied])
        return cls(lag, by, float(rate), *marks, time, first_time)

    @property
    def steps(self) -> int:
        """The length of a series without gaps at whose end the mean is known."""
        return math.ceil(math.log(_FORGOTTEN) / math.log1p(-self.rate))

    def early_rows(self, table: Table) -> Array:
        """Return the positions of the rows that lack their history."""
        rows = _openings(table, self.lag, self.by)
        is_start = rows["mark"].isin(self.starts)
        if self.time:
            is_start |= _times(table, self.time)[rows.index] <= self.first_time
            is_start |= np.isin(_dated(table, self.by, self.time)[rows.index], self.starts)
        is_known = is_start.groupby(rows["series"]).transform("any")
        # Each value's weight, over that of the whole unseen past. A gap adds nothing to their sum.
        with np.errstate(over="ignore"):
            ratios = self.rate * (1 - self.rate) ** -(rows["age"] + 1)
        seen = ratios.clip(upper=1 / _FORGOTTEN).groupby(rows["series"]).cumsum()
        return np.asarray(rows.index[~is_known & (1 / (1 + seen) > _FORGOTTEN)])


def without_warm_up(table: Table, warm_up: WarmUp) -> Table:
    """Return the table with the mean missing where it lacks its history."""
    if not len(early := warm_up.early_rows(table)):
        return table
    warn(
        f"ewma({warm_up.lag.column}) needs the {warm_up.steps - 1} steps before a row, so it is "
        f"NaN in {count_rows(len(early))}. Give the earlier rows too, or use forecast()."
    )
    means = np.array(table.column(warm_up.lag.name))
    means[early] = np.nan
    return table.with_columns({warm_up.lag.name: means})


def _times(table: Table, name: str) -> Array:
    return np.asarray(as_column(as_quantity(table.column(name)), f"Column {name!r}").values)


def _dated(table: Table, by: tuple[str, ...], time: str) -> Array:
    """Return a hash of each row's series and time."""
    keys = {name: np.asarray(table.column(name), object) for name in by} | {
        time: _times(table, time)
    }
    hashes = pd.util.hash_pandas_object(pd.DataFrame(keys), index=False).to_numpy()
    return np.asarray(hashes >> _LOOSE_BITS, np.int64)


def _openings(table: Table, lag: Lag, by: tuple[str, ...]) -> pd.DataFrame:
    """By position: each row's series, its `count` and `age` in it, and a hash of its mean."""
    places = places_of(table, () if PLACE in table.names else by)
    means = np.asarray(table.column(lag.name), float)
    order = np.argsort(places, kind="stable")
    order = order[np.isfinite(places + means)[order]]
    series = (np.diff(places[order], prepend=-APART) >= APART).cumsum()
    rows = pd.DataFrame({"series": series, "place": places[order]}, index=order)
    rows["count"] = rows.groupby("series").cumcount()
    rows["age"] = rows["place"] - rows.groupby("series")["place"].transform("first")
    bits = (means[order].view(np.uint64) >> _LOOSE_BITS) ^ rows["count"].to_numpy(np.uint64) << 48
    rows["mark"] = (pd.util.hash_array(bits) >> _LOOSE_BITS).astype(np.int64)
    return rows
