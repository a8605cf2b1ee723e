"""Add earlier values of a column to a table, as columns of their own."""

from collections.abc import Iterable, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from gplsiam._frozen import frozen
from gplsiam._typing import Array
from gplsiam.data.columns import as_column
from gplsiam.data.series.timeline import (
    APART,
    PLACE,
    check_series_names,
    require_series,
    series_codes,
)
from gplsiam.data.table import Table, with_columns
from gplsiam.errors import GPLSIAMError, count_rows, listing, warn
from gplsiam.formula.limits import check_cells

# Chebyshev's nodes for the half-life of `ewma()`. This many give any other to about four digits,
# also just after a long gap, where the mean turns sharply from the newest value to the older ones.
HALF_LIFE_NODES = np.polynomial.chebyshev.chebpts1(48)
_HALF_LIVES = (0.15, 200.0)  # steps
_TICKS = 10_000  # in a step, since pandas counts time in whole ones


def half_life_at(share: Any) -> Any:
    """Return the half-life from -1 for the shortest to 1 for the longest, evenly in its log."""
    shortest, longest = _HALF_LIVES
    return shortest * (longest / shortest) ** ((share + 1) / 2)


@frozen
class Lag:
    """The value of `column`, `steps` earlier on the timeline or in the rows that share `by`.

    With a `half_life`, it is instead the exponentially weighted mean of all values so far. A
    mark is 1 where that earlier row exists, whether or not it has a value.
    """

    column: str
    steps: int
    by: tuple[str, ...] = ()
    half_life: float = 0.0
    is_mark: bool = False

    @property
    def name(self) -> str:
        groups = self.by[0] if len(self.by) == 1 else f"c({', '.join(self.by)})"
        start = (
            f"ewma({self.column}, half-life {self.half_life:.4g}"
            if self.half_life
            else f"lag({self.column}, {self.steps}"
        )
        start = "the row of " * self.is_mark + start
        return start + (f", by={groups})" if self.by else ")")


def with_lags(table: Table, lags: Sequence[Lag], steady: bool = False) -> Table:
    """Return the table with a column for each lag, missing where the series is short.

    With `steady`, the earliest value at hand stands in for those before it. A frame with the
    column `PLACE` is on a timeline.
    """
    if not lags:
        return table
    data = table.whole
    if not table.is_lazy:
        check_cells(len(data) * len(lags), "The lags", "Use fewer lags, or a Dask DataFrame.")
        if len(data) and not steady:
            _check_lengths(lags, _lengths(lags, data))
        return Table(_lagged(lags, None, data, steady))
    if any(lag.half_life or lag.steps < 0 for lag in lags):
        raise GPLSIAMError(
            "Leads and ewma() cannot be computed on Dask. Use the frame's .compute()."
        )
    from gplsiam.data.sources.gathering import gather

    needed = dict.fromkeys(name for lag in lags for name in (lag.column, *lag.by))
    needed |= {PLACE: None} if PLACE in table.names else {}
    narrow = data[[table.column(name).name for name in needed]]
    tails, lengths = gather(narrow, partial(_tail_and_lengths, lags))
    _check_lengths(lags, lengths)
    # A partition continues the last rows of each series in all earlier ones.
    histories = [tails[0][:0]]
    for tail in tails[:-1]:
        histories.append(
            _tail(lags, pd.concat([histories[-1], tail]) if len(histories[-1]) else tail)
        )

    def task(part: pd.DataFrame, partition_info: Any = None) -> pd.DataFrame:
        return _lagged(lags, histories[partition_info["number"]], part)

    meta = _lagged(lags, None, table.data)
    return Table(data.map_partitions(task, meta=meta, enforce_metadata=False))


def _longest(lags: Iterable[Lag]) -> dict[tuple[str, ...], Lag]:
    """Return the longest lag under each way of grouping the rows."""
    return {lag.by: lag for lag in sorted(lags, key=lambda lag: lag.steps)}


def places_of(table: Table, by: Sequence[str]) -> Array:
    """Return each row's place, or NaN if it has none."""
    if PLACE in table.names:
        return np.asarray(table.column(PLACE), float)
    check_series_names(table, by)
    codes = series_codes(table, by)
    require_series(codes, by)
    order = np.argsort(codes, kind="stable")
    places = np.empty(len(codes))
    places[order] = np.where(np.diff(codes[order], prepend=-2) == 0, 1, APART).cumsum()
    return places


def _lagged(
    lags: Sequence[Lag], history: pd.DataFrame | None, part: pd.DataFrame, steady: bool = False
) -> pd.DataFrame:
    whole = Table(part)
    if history is not None and len(history) and len(part):
        whole = Table(pd.concat([history, part[history.columns]]))
    last_rows = slice(len(whole) - len(part), None)
    columns = {}
    for by in _longest(lags):
        places = places_of(whole, by)
        order = np.argsort(places, kind="stable")
        ordered = places[order]
        for lag in (lag for lag in lags if lag.by == by):
            if lag.half_life:
                columns[lag.name] = _smoothed(whole, lag, order[np.isfinite(ordered)], places)
                continue
            wanted = places[last_rows] - lag.steps
            nearest = order[np.minimum(ordered.searchsorted(wanted), len(order) - 1)]
            is_known = np.isfinite(wanted) if steady else places[nearest] == wanted
            if lag.is_mark:
                columns[lag.name] = np.where(is_known, 1.0, np.nan)
                continue
            rows = np.where(is_known, nearest, -1)
            columns[lag.name] = _with_room_for_gaps(whole.column(lag.column)).take(
                rows, allow_fill=True
            )
    return with_columns(part, columns)


def _smoothed(table: Table, lag: Lag, order: Array, places: Array) -> Array:
    """Return the mean so far in each row that has a value. A weight halves in each half-life."""
    column = as_column(table.column(lag.column), f"Column {lag.column!r}")
    if column.kind != "number":
        raise GPLSIAMError(f"ewma() needs numbers, which {lag.column} does not hold.")
    values = np.where(column.absent, np.nan, np.asarray(column.values, float))
    order = order[~column.absent[order]]
    means = np.full(len(values), np.nan)
    if np.isinf(values).any() or not len(order):
        return values
    times = (
        np.minimum(np.diff(places[order], prepend=0), 100 * _HALF_LIVES[1]).cumsum() * _TICKS
    ).astype("datetime64[ns]")
    half_life = pd.Timedelta(round(lag.half_life * _TICKS))
    means[order] = pd.Series(values[order]).ewm(halflife=half_life, times=times).mean()
    return means


def _with_room_for_gaps(column: pd.Series) -> Any:
    """Return the values in a dtype that is the same whether or not some go missing."""
    if isinstance(column.dtype, np.dtype) and column.dtype.kind in "biu":
        return column.astype("boolean" if column.dtype.kind == "b" else float).array
    return column.array


def _tail(lags: Sequence[Lag], part: pd.DataFrame) -> pd.DataFrame:
    """Return the rows that later ones can reach back to."""
    kept = np.zeros(len(part), bool)
    for by, lag in _longest(lags).items():
        series = pd.Series(series_codes(Table(part), by)).mask(np.isnan(places_of(Table(part), by)))
        kept |= (series.groupby(series).cumcount(ascending=False) < lag.steps).to_numpy()
    return part[kept]


def _lengths(lags: Sequence[Lag], part: pd.DataFrame) -> dict[Any, dict[Any, int]]:
    """Count the rows of each series, for each way of grouping them."""
    table = Table(part)
    lengths: dict[Any, dict[Any, int]] = {}
    for by in _longest(lags):
        groups = pd.DataFrame({name: table.column(name).array for name in by})
        counts = groups.value_counts(sort=False) if by else {(): len(part)}
        lengths[by] = {key: int(count) for key, count in counts.items() if count}
    return lengths


def _tail_and_lengths(lags: Sequence[Lag], part: pd.DataFrame, _: int) -> tuple[Any, ...]:
    return [_tail(lags, part)], _lengths(lags, part)


def _check_lengths(lags: Sequence[Lag], lengths: dict[Any, dict[Any, int]]) -> None:
    for by, lag in _longest(lags).items():
        longest = max(lengths[by].values(), default=0)
        if longest <= lag.steps:
            raise GPLSIAMError(
                f"lags({lag.column}, {lag.steps}) reaches back farther than the "
                f"{'longest ' * bool(by)}series, which has {count_rows(longest)}. A row needs the "
                f"{lag.steps} before it: give those too, or use fewer lags."
            )
        if short := [key for key, count in lengths[by].items() if count <= lag.steps]:
            names = [", ".join(map(str, key)) if isinstance(key, tuple) else key for key in short]
            warn(
                f"lags({lag.column}, {lag.steps}) reaches back farther than the series of "
                f"{', '.join(by)} = {listing(names)}, so none of its rows can be used."
            )
