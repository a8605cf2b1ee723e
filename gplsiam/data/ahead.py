"""Prepare the rows that are to be forecast, whose response is still to come."""

from collections.abc import Callable
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from gplsiam._frozen import frozen
from gplsiam._typing import Array
from gplsiam.data.encoding.encoder import PLACES, Encoder
from gplsiam.data.expressions.dtypes import in_zone
from gplsiam.data.frame import Frame
from gplsiam.data.new_rows import load_new
from gplsiam.data.series.lags import places_of
from gplsiam.data.series.timeline import APART, PLACE
from gplsiam.data.sources.memory import MemorySource
from gplsiam.data.table import Table
from gplsiam.errors import GPLSIAMError
from gplsiam.formula.limits import check_cells
from gplsiam.formula.spelling import display


def in_zones_of(past: Table, table: Table) -> Table:
    """Return the rows with their dates in the time zones of the history, or refuse them."""
    shared = [name for name in table.names if name in past.names]
    dates = [n for n in shared if {past.column(n).dtype.kind, table.column(n).dtype.kind} == {"M"}]
    moved = {table.names[n]: in_zone(table.column(n), past.column(n).dtype, n).array for n in dates}
    return table.with_columns(moved) if moved else table


def _response_columns(encoder: Encoder) -> list[str]:
    return [display(name) for name in encoder.reader.columns([encoder.response.source])]


def _with(table: Table, name: str, values: Any) -> Table:
    return table.with_columns({table.names.get(name, name): np.full(len(table), values)})


def _gives_trials_alone(table: Table, encoder: Encoder) -> bool:
    """Tell a response such as `cbind(k, n - k)`, whose trials do not need its first column."""
    names = _response_columns(encoder)
    if not encoder.has_trials or len(names) < 2 or any(n not in table.names for n in names[1:]):
        return False
    tables = (_with(table, names[0], count) for count in (0, 1))
    none, one = (load_new(each, encoder, [encoder.response]).frame for each in tables)
    return bool(none and one and none.n and np.array_equal(none.sizes, one.sizes))


def without_response(table: Table, encoder: Encoder) -> Table:
    """Hide a response that is still to come from the terms and offsets that look back to it."""
    names, read = _response_columns(encoder), encoder.columns_with_offsets()
    if _gives_trials_alone(table, encoder):
        return _with(table, names[0], 0)
    if not encoder.has_trials:
        # Of `y / population` and its like, the other columns are covariates.
        return _with(table, names[0], np.nan) if names[0] in read else table
    if absent := [n for n in names if n not in table.names or table.column(n).isna().all()]:
        raise GPLSIAMError(
            f"A forecast needs the number of trials, which {encoder.response.name} does not give "
            f"without {' and '.join(absent)}. Give any values that add up to the trials."
        )
    if read.intersection(names):
        raise GPLSIAMError(
            f"To forecast lags of {encoder.response.name}, write it as cbind(k, n - k), so that "
            "the trials are known without the successes."
        )
    return table


def apart_at_starts(places: Array, positions: Array, table: Table, marks: str | None) -> Array:
    """Return the places of some rows of a table, with a new series at each row that is marked."""
    if marks is None or marks not in table.names:
        return places
    is_start = np.asarray(table.column(marks).astype("boolean").fillna(False), bool)
    is_in_order = (np.diff(positions) > 0).all()
    counts = is_start.cumsum()[positions] if is_in_order else is_start[positions].cumsum()
    return np.asarray(places + APART * counts)


@frozen
class Paths:
    """A history and the rows after its `first`, for a model that looks back to its response.

    That is the column `name`. `read` encodes a table, and `numbered` takes the codes of labels to
    the numbers that paths hold.
    """

    table: Table
    first: int
    name: str
    encoder: Encoder
    read: Callable[[Any], Any]
    numbered: Callable[[Array], Array]

    @classmethod
    def of(cls, table: Table, first: int, encoder: Encoder, *more: Any) -> Self | None:
        """Return None unless the response is a column, or its successes, and the model reads it."""
        name = _response_columns(encoder)[0]
        is_column = encoder.has_trials or encoder.response.name in (name, f"Surv({name})")
        is_read = is_column and name in encoder.columns_with_offsets() and first > 0
        return cls(table, first, name, encoder, *more) if is_read else None

    @cached_property
    def filled(self) -> Table:
        """The table with a stand-in for each response that is to come."""
        column = self.table.column(self.name)
        if self.encoder.has_trials or column[: self.first].isna().all():
            return self.table
        is_past = np.arange(len(column)) < self.first
        return self._with(self.table, column.where(is_past, column[is_past].mode().iloc[-1]))

    def _with(self, table: Table, values: Any) -> Table:
        return table.with_columns({table.names[self.name]: pd.Series(values).array})

    def _as_written(self, paths: Array, rows: Array) -> Array:
        """Return the responses of some rows of the table as the column has them."""
        if self.encoder.has_trials:
            source = load_new(self.filled, self.encoder, [self.encoder.response])
            trials = np.asarray(source.series(lambda frame, _: frame.sizes))
            return np.asarray(np.round(paths * trials[rows, None]))
        levels = self.encoder.response.levels
        if not levels or all(isinstance(each, bool) for each in levels):
            return paths
        numbers = self.numbered(np.arange(len(levels), dtype=float))
        labels = pd.Series(levels, numbers, object)[np.isfinite(numbers)]
        return np.asarray(labels.reindex(paths.ravel())).reshape(paths.shape)

    @cached_property
    def _places(self) -> Array:
        reader = self.encoder.reader
        if not reader.timeline:
            return places_of(self.table, next((lag.by for lag in reader.lags), ()))
        rows = load_new(self.table, self.encoder, [PLACES]).series
        return np.asarray(rows(lambda frame, _: frame["place"]))

    def _encoded(self, targets: Array, reach: int, responses: Array) -> Frame:
        """Encode some rows under each column of `responses`, from some steps before them."""
        order, count = np.argsort(self._places), responses.shape[1]
        ends = self._places[targets]
        starts = self._places[order].searchsorted([ends - reach, ends + 0.5])
        window = np.concatenate([order[low:high] for low, high in starts.T])
        owners = np.repeat(np.arange(len(targets)), starts[1] - starts[0])
        check_cells(len(window) * count, "The paths of the response", "Forecast fewer series.")
        # Each copy of each window is a series of its own.
        series = owners[:, None] * count + np.arange(count)
        places = (self._places[window] - ends[owners])[:, None] + 2.0 * (reach + 1) * (series + 1)
        column, is_own = self.filled.column(self.name), window == targets[owners]
        # No term reads a row's own response, but its trials may need one.
        is_drawn = (window >= self.first) & ~(is_own & self.encoder.has_trials)
        written = column.to_numpy(object if responses.dtype == object else float, na_value=np.nan)
        y = np.repeat(written[window, None], count, axis=1)
        y[is_drawn] = responses[window[is_drawn] - self.first]
        rows = np.argsort(places, axis=None)
        copies = Table(self.table.data.iloc[window[rows // count]].reset_index(drop=True))
        drawn = pd.Series(y.ravel()[rows])
        drawn = (
            drawn.astype(column.dtype) if isinstance(column.dtype, pd.CategoricalDtype) else drawn
        )
        copies = self._with(copies, drawn).with_columns({PLACE: places.ravel()[rows]})
        source: MemorySource = self.read(copies)
        kept = np.arange(source.frame.n) if source.kept is None else source.kept
        is_target = is_own[rows // count]
        frame = source.frame.take(np.flatnonzero(is_target[kept]))
        return Frame(frame.n, frame.columns | {"path": series.ravel()[rows][kept][is_target[kept]]})

    def rows(self, positions: Array, chosen: Array, responses: Array) -> Frame:
        """Return the `chosen` among the rows at some `positions`, under each path of `responses`.

        Those have a row for each position. A row is left out where what it looks back to is NaN,
        and "path" numbers the others by row and then by path.
        """
        every = np.full((len(self.table) - self.first, responses.shape[1]), np.nan)
        every[positions - self.first] = responses
        every = self._as_written(every, np.arange(self.first, len(self.table)))
        return self._encoded(positions[chosen], self._reach, every)

    @cached_property
    def _reach(self) -> int:
        """How many steps back the terms look, as far as doubling that shows."""
        reader = self.encoder.reader
        reach = max((abs(lag.steps) for lag in reader.lags), default=1)
        if any(lag.half_life for lag in reader.lags):
            return len(self.table)
        if not reader.has_windows(reader.readings):
            return reach
        ahead = np.arange(self.first, len(self.table))
        y = self.filled.column(self.name).to_numpy(na_value=np.nan)[ahead, None]
        complete = np.count_nonzero(
            self.read(self.filled).series(lambda f, _: f.weights)[ahead] >= 0
        )
        while reach < len(self.table) and self._encoded(ahead, reach, y).n < complete:
            reach *= 2
        return reach
