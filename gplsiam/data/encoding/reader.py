"""The one place where data enter: evaluate a model's expressions under one row mask."""

from collections.abc import Collection, Iterable, Mapping
from dataclasses import field
from typing import Any, Literal

import numpy as np
import pandas as pd

from gplsiam._frozen import frozen
from gplsiam._typing import Array
from gplsiam.data.columns import Column, as_column, as_quantity, sum_of_squares
from gplsiam.data.encoding.stand_ins import asks_for_gaps, filled
from gplsiam.data.expressions import rowwise
from gplsiam.data.expressions.capture import snapshot
from gplsiam.data.expressions.evaluation import captured, compiled, written_name
from gplsiam.data.expressions.functions import DEFAULTS, SUBSET
from gplsiam.data.expressions.lookback import Steps
from gplsiam.data.expressions.named import modules_by_name, modules_found
from gplsiam.data.expressions.reading import Reading, depends_on_others
from gplsiam.data.expressions.surv import count_statuses
from gplsiam.data.expressions.values import Value, Values
from gplsiam.data.series.lags import Lag
from gplsiam.data.series.timeline import PLACE, Timeline
from gplsiam.data.series.warm_up import WarmUp
from gplsiam.data.table import Table
from gplsiam.errors import GPLSIAMError, count_rows
from gplsiam.formula.spelling import alias, display, refuse_unlike_r

# learn: the training rows. new: any others. again: rows that have passed as new before.
Purpose = Literal["learn", "new", "again"]

_KIND_WORDS = {"number": "numbers", "date": "dates", "text": "text"}
_LARGEST = 1e100  # squares and sums of anything larger could overflow


@frozen
class Reader:
    """What it takes to evaluate a model's expressions the same way on any table.

    Attributes
    ----------
    readings : by source.
    scope : copies of the caller's variables and functions.
    kinds : whether each column held numbers, dates or text in training.
    quantities : the columns that must be numbers or dates, so that `" 3"` is 3.
    weights : the source of the prior weights. A row of weight zero need not be finite.
    lags : the columns that are computed from earlier rows, before anything is read.
    timeline : the order of the rows, unless that is the table's.
    warm_ups : how much history each `ewma()` needs on new rows.
    stand_ins : by column, the value that fills its gaps.
    """

    readings: dict[str, Reading]
    scope: dict[str, Any]
    kinds: dict[str, str] = field(default_factory=dict)
    quantities: tuple[str, ...] = ()
    weights: str | None = None
    lags: tuple[Lag, ...] = ()
    timeline: Timeline | None = None
    warm_ups: tuple[WarmUp, ...] = ()
    stand_ins: dict[str, Any] = field(default_factory=dict)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"scope": modules_by_name(self.scope)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, scope=modules_found(state["scope"]))

    def read(
        self,
        table: Table,
        sources: Collection[str],
        beside: Mapping[str, Any],
        purpose: Purpose = "new",
    ) -> Values:
        """Evaluate `sources`. `beside` holds arrays that stand in for columns of the table."""
        given = self.fetch(table, sources, beside, purpose == "learn")
        if not len(table):
            return Values({}, 0, None, {}, {})
        columns = self._filled(*given, given[1])[1]
        readings = [self.readings[source] for source in sources]
        values = {each.source: Value(columns[each.source]) for each in readings if each.is_column}
        computed = [each for each in readings if not each.is_column]
        untrained = [each for each in computed if purpose == "learn" and not each.state]
        has_places = bool(computed and self.timeline and PLACE in table.names)
        steps = Steps(np.asarray(table.column(PLACE), float)) if has_places else None

        def inputs(source: str) -> tuple[dict[str, pd.Series], dict[str, Column]]:
            if not self.stand_ins or source.startswith(SUBSET):
                return given
            return self._filled(*given, set(self.columns([source])) - asks_for_gaps(source))

        def evaluate(reading: Reading, rows: Array) -> Value:
            rows, learn = rows if rows.any() else ~rows, purpose == "learn"
            return reading.value(
                *inputs(reading.source), table.index, self.scope, rows, learn, steps
            )

        in_columns = _present(values.values(), len(table))
        # Transforms come last, so that a row that is lost anyway may lie beyond their knots.
        for reading in sorted(computed, key=lambda each: bool(each.state)):
            if purpose == "new":
                reading.require_usable(self.scope, has_places)
            rows = _present(values.values(), len(table)) if reading.state else in_columns
            values[reading.source] = evaluate(reading, rows)
        kept = self._kept(values, columns, len(table))
        # `center()` and its like learn from the rows that the model keeps.
        if kept.any() and (kept != in_columns).any():
            for reading in [each for each in untrained if each.state]:
                reading.state = {}
                values[reading.source] = evaluate(reading, kept)
        for reading in computed if kept.any() and purpose != "again" else ():
            source = reading.source
            self._check_rowwise(reading, *inputs(source), values[source], purpose, steps)
        return self._collect(values, columns, kept)

    def fetch(
        self, table: Table, sources: Iterable[str], beside: Mapping[str, Any], learn: bool = False
    ) -> tuple[dict[str, pd.Series], dict[str, Column]]:
        """Return the columns that `sources` read: as the user has them, and converted."""
        series = {}
        columns = {}
        for name in self.columns(sources):
            shown = display(name)
            column = table.aligned(beside[name], shown) if name in beside else table.column(shown)
            series[name] = as_quantity(column) if name in self.quantities else column
            columns[name] = as_column(
                series[name], shown if name in beside else f"Column {shown!r}"
            )
            self._check_kind(name, columns[name], learn)
        return series, columns

    def _filled(
        self, series: dict[str, pd.Series], columns: dict[str, Column], names: Iterable[str]
    ) -> tuple[dict[str, pd.Series], dict[str, Column]]:
        gappy = (name for name in names if columns[name].missing is not None)
        new = {n: filled(series[n], self.stand_ins[n]) for n in gappy if n in self.stand_ins}
        return series | new, columns | {
            n: as_column(column, display(n)) for n, column in new.items()
        }

    def columns(self, sources: Iterable[str]) -> list[str]:
        """Return the identifiers of the columns that some expressions read."""
        names = (name for source in sources for name in self.readings[source].columns)
        return list(dict.fromkeys(names))

    def origin(self, name: str) -> str:
        """Return the user's column behind a lag, or else the name itself."""
        return next((lag.column for lag in self.lags if lag.name == name), name)

    def lags_of(self, sources: Iterable[str]) -> list[Lag]:
        """Return the lags that some expressions read."""
        names = set(map(display, self.columns(sources))) if self.lags else set()
        return [lag for lag in self.lags if lag.name in names]

    @property
    def looks_back(self) -> bool:
        """Whether any lag or window of the model needs earlier rows."""
        return bool(self.lags) or self.has_windows(self.readings)

    def has_windows(self, sources: Iterable[str]) -> bool:
        """Tell whether some expressions need the places of the rows."""
        return any(self.readings[source].has_windows for source in sources)

    def _check_kind(self, name: str, column: Column, learn: bool) -> None:
        if not len(column.values) or (column.missing is not None and column.missing.all()):
            return
        if learn:
            self.kinds.setdefault(name, column.kind)
        trained = self.kinds.get(name, column.kind)
        if column.kind != trained:
            raise GPLSIAMError(
                f"Column {display(name)!r} holds {_KIND_WORDS[column.kind]}, such as "
                f"{str(column.values[column.absent.argmin()])!r}, where the model was fitted to "
                f"{_KIND_WORDS[trained]}. Convert it first."
            )

    def _check_rowwise(
        self,
        reading: Reading,
        series: Mapping[str, pd.Series],
        columns: Mapping[str, Column],
        value: Value,
        purpose: Purpose,
        steps: Steps | None,
    ) -> None:
        if purpose == "new" and reading.has_windows:
            return
        inputs = reading.inputs(series, columns)
        is_rowwise = reading.is_rowwise(inputs, value, self.scope)
        if purpose == "learn":
            reading.portable = is_rowwise
            reading.remember(inputs, self.scope)
            if not is_rowwise:
                reading.note_order(inputs, value, self.scope, steps)
        elif not is_rowwise:
            raise depends_on_others(reading.source)

    def _kept(self, values: Mapping[str, Value], columns: Mapping[str, Column], n: int) -> Array:
        """Mark the rows where every expression has a value; refuse those where one is undefined."""
        undefined = {source: self._undefined(source, values[source], columns) for source in values}
        kept = np.ones(n, bool)
        for source, value in values.items():
            if value.column.missing is not None:
                kept &= ~value.column.missing | undefined[source]
        weightless = np.zeros(n, bool)
        if self.weights and self.weights in values and values[self.weights].column.kind == "number":
            weightless = np.asarray(values[self.weights].column.values) == 0
        for source, bad in undefined.items():
            if _count(bad) and (count := _count(bad & kept & ~weightless)):
                names = ", ".join(repr(display(name)) for name in self.readings[source].columns)
                raise GPLSIAMError(
                    f"{display(source)} is infinite, undefined or beyond 1e100 in "
                    f"{count_rows(count)}. Correct or drop those rows of {names or 'the data'}."
                )
            kept &= ~bad
        return kept

    def _undefined(self, source: str, value: Value, columns: Mapping[str, Column]) -> Array:
        """Mark what is infinite, and what arithmetic made NaN, as a negative root is."""
        column = value.column
        n = len(column.values)
        if column.is_categorical or column.values.dtype.kind != "f":
            return np.zeros(n, bool)
        if column.missing is None and sum_of_squares(column.values) < _LARGEST**2:
            return np.zeros(n, bool)
        bad = (np.abs(column.values) >= _LARGEST).reshape(n, -1).any(axis=1)
        reading = self.readings[source]
        if column.missing is None or reading.is_column:
            return bad
        if rowwise.is_arithmetic(reading.code, reading.columns, self.scope):
            return (bad | column.missing) & ~reading.gaps(columns, n)
        return bad & ~column.missing

    def _collect(
        self, values: dict[str, Value], columns: Mapping[str, Column], kept: Array
    ) -> Values:
        missing: dict[str, int] = {}
        statuses = {
            (source, code): count
            for source, value in values.items()
            for code, count in count_statuses(value.column.values, value.fields).items()
        }
        wanted = _present(
            [column for s, column in values.items() if s.startswith(SUBSET)], len(kept)
        )
        excluded = _count(~wanted)
        has_gaps = any(column.missing is not None for column in columns.values())
        for source, value in values.items() if has_gaps or not kept.all() else ():
            if source.startswith(SUBSET):
                continue
            reading = self.readings[source]
            gaps = reading.gaps(columns, len(kept))
            lost = value.column.absent & ~self._undefined(source, value, columns) & wanted
            for name in reading.columns:
                if count := _count(columns[name].absent & lost):
                    missing[display(name)] = max(count, missing.get(display(name), 0))
            if count := _count(lost & ~gaps):
                missing[display(source)] = count
        if kept.all():
            return Values(values, len(kept), None, missing, statuses)
        rows = np.flatnonzero(kept)
        taken = {source: value.take(rows) for source, value in values.items()}
        return Values(taken, len(rows), rows, missing, statuses, excluded)


def make_reader(
    sources: Iterable[str], table: Table, scope: Mapping[str, Any], beside: Mapping[str, Any]
) -> tuple[Reader, dict[str, Any]]:
    """Resolve every name in `sources`: to a column first, then to the caller's scope.

    Also returns `beside`, extended by the caller's arrays that have a value for each row.
    """
    available = {alias(name): None for name in table.names} | dict(beside)
    readings = {}
    needed = {}
    beside = dict(beside)
    for source in sources:
        if source in available:
            readings[source] = Reading(source, (source,))
            continue
        refuse_unlike_r(source)
        found = captured(source, scope, available)
        names = []
        for name in compiled(source).values:
            if _has_rows(found.get(name), len(table)) and not _is_lookup(name, source):
                beside[name] = found.pop(name)
            if name in available or name in beside:
                names.append(name)
            elif name == source or (name not in found and name not in DEFAULTS):
                raise table.not_found(written_name(name, source))
        readings[source] = Reading(source, tuple(names))
        needed.update(found)
    return Reader(readings, {name: snapshot(value) for name, value in needed.items()}), beside


def _count(marked: Array) -> int:
    return int(np.count_nonzero(marked))


def _present(values: Iterable[Value], n: int) -> Array:
    gaps = [value.column.missing for value in values if value.column.missing is not None]
    return ~np.logical_or.reduce(gaps) if gaps else np.ones(n, bool)


def _has_rows(value: Any, n: int) -> bool:
    is_array = isinstance(value, np.ndarray | pd.Series) and value.ndim > 0
    return (is_array or isinstance(value, list)) and len(value) == n > 0


def _is_lookup(name: str, source: str) -> bool:
    """A table to look values up in is no column, whatever its length."""
    return f".map({name})" in source or f".isin({name})" in source
