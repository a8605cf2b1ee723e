"""The one place where data enter: evaluate a model's expressions under one row mask."""

import copy
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd

from gplsiam._typing import Array
from gplsiam.errors import GPLSIAMError, count_rows
from gplsiam.formula.expressions import State, captured, compiled, evaluate, written_name
from gplsiam.formula.functions import DEFAULTS, AsFactor, AsNumber
from gplsiam.formula.levels import text_error
from gplsiam.formula.named import Named, by_name
from gplsiam.formula.spelling import alias, display
from gplsiam.formula.table import Column, Table, as_column

_KIND_WORDS = {"number": "numbers", "date": "dates", "text": "text"}


@dataclass(frozen=True)
class Value:
    """An evaluated expression. `fields` names the columns of a matrix such as `poly(x, 2)`."""

    column: Column
    factor: AsFactor | None = None
    forced_number: bool = False
    fields: tuple[str, ...] = ()


@dataclass(frozen=True)
class Values:
    """Expressions evaluated on the complete rows of a table. `kept` is None if all are."""

    by_source: dict[str, Value]
    n: int
    kept: Array | None
    missing: dict[str, int]


@dataclass(frozen=True)
class Reader:
    """What it takes to evaluate a model's expressions the same way on any table.

    Attributes
    ----------
    columns : the identifiers that each expression reads from the table.
    scope : the caller's variables and functions.
    states : what `center()` and the like learned, by expression.
    kinds : whether each column held numbers, dates or text in training.
    unportable : expressions such as `x - x.mean()`, whose value depends on the other rows.
    """

    columns: dict[str, tuple[str, ...]]
    scope: dict[str, Any]
    states: dict[str, State] = field(default_factory=dict)
    kinds: dict[str, str] = field(default_factory=dict)
    unportable: list[str] = field(default_factory=list)

    def __getstate__(self) -> dict[str, Any]:
        # Modules do not pickle.
        scope = {
            name: by_name(v) if isinstance(v, ModuleType) else v for name, v in self.scope.items()
        }
        return vars(self) | {"scope": scope}

    def __setstate__(self, state: dict[str, Any]) -> None:
        scope = {
            name: v.find() if isinstance(v, Named) else v for name, v in state["scope"].items()
        }
        vars(self).update(state, scope=scope)

    def read(
        self,
        table: Table,
        sources: Collection[str],
        beside: Mapping[str, Any],
        learn: bool = False,
    ) -> Values:
        """Evaluate `sources`. `beside` holds arrays that stand in for columns of the table."""
        raw, kept, missing = self.complete_rows(table, sources, beside)
        n = len(table) if kept is None else len(kept)
        values = {}
        for source in sources if n else ():
            for name in self.columns[source]:
                self._check_kind(name, raw[name], learn)
            if learn:
                self.states.setdefault(source, {})
            elif source in self.unportable:
                raise GPLSIAMError(
                    f"{display(source)} depends on the other rows of the table, so it would mean "
                    "something else on other rows. Use center() or scale(), or compute it as a "
                    "column before fitting."
                )
            values[source] = self._value(source, raw, n, learn)
            self._check_finite(source, values[source].column)
            if learn and source not in raw and not self._is_rowwise(source, raw, values[source]):
                self.unportable.append(source)
        return Values(values, n, kept, missing)

    def complete_rows(
        self, table: Table, sources: Iterable[str], beside: Mapping[str, Any]
    ) -> tuple[dict[str, Column], Array | None, dict[str, int]]:
        """Return the columns that `sources` read, less every row that lacks one of them."""
        raw = {}
        for name in dict.fromkeys(name for source in sources for name in self.columns[source]):
            shown = display(name)
            raw[name] = (
                table.aligned(beside[name], shown) if name in beside else table.column(shown)
            )
        masks = {name: column.missing for name, column in raw.items() if column.missing is not None}
        if not masks:
            return raw, None, {}
        kept = np.flatnonzero(~np.logical_or.reduce(list(masks.values())))
        missing = {display(name): int(mask.sum()) for name, mask in masks.items()}
        return {name: column.take(kept) for name, column in raw.items()}, kept, missing

    def inputs(self, source: str, raw: Mapping[str, Column]) -> dict[str, pd.Series]:
        """Return the columns of one expression as it sees them."""
        as_levels = source.startswith(("C(", "factor("))
        return {name: raw[name].series(as_levels) for name in self.columns[source]}

    def _check_kind(self, name: str, column: Column, learn: bool) -> None:
        trained = self.kinds.setdefault(name, column.kind) if learn else self.kinds[name]
        if column.kind != trained:
            raise GPLSIAMError(
                f"Column {display(name)!r} holds {_KIND_WORDS[column.kind]}, such as "
                f"{str(column.values[0])!r}, where the model was fitted to "
                f"{_KIND_WORDS[trained]}. Convert it first."
            )

    def _value(self, source: str, raw: Mapping[str, Column], n: int, learn: bool) -> Value:
        if source in raw:
            return Value(raw[source])
        state = self.states[source] if learn else copy.deepcopy(self.states[source])
        try:
            result = evaluate(source, self.inputs(source, raw), self.scope, state)
        except GPLSIAMError as error:
            for name in self.columns[source]:
                if raw[name].kind == "text" and isinstance(error.__cause__, TypeError):
                    raise text_error(name, list(raw[name].values.categories)) from error
            raise
        return _as_value(result, display(source), n)

    def _check_finite(self, source: str, column: Column) -> None:
        if column.missing is not None:
            bad = column.missing
        elif (
            column.is_categorical
            or column.values.dtype.kind != "f"
            or not (bad := ~(np.abs(column.values) < 1e100)).any()
        ):
            return
        count = int(bad.reshape(len(bad), -1).any(axis=1).sum())
        names = ", ".join(repr(display(name)) for name in self.columns[source])
        raise GPLSIAMError(
            f"{display(source)} is infinite, undefined or beyond 1e100 in {count_rows(count)}. "
            f"Correct or drop those rows of {names or 'the data'}."
        )

    def _is_rowwise(self, source: str, raw: Mapping[str, Column], whole: Value) -> bool:
        """Check that a few rows alone give the values that they have in the whole table."""
        n = len(whole.column.values)
        for rows in (slice(n // 2, n // 2 + 5), slice(0, 1)):
            part = {name: raw[name].take(rows) for name in self.columns[source]}
            expected = np.asarray(whole.column.values[rows])
            try:
                found = np.asarray(self._value(source, part, len(expected), False).column.values)
            except GPLSIAMError:
                return False
            if found.shape != expected.shape:
                return False
            numeric = expected.dtype.kind == "f" and found.dtype.kind == "f"
            if not (
                np.isclose(found, expected, 1e-9, 1e-13) if numeric else found == expected
            ).all():
                return False
        return True


def make_reader(
    sources: Iterable[str], table: Table, scope: Mapping[str, Any], beside: Mapping[str, Any]
) -> tuple[Reader, dict[str, Any]]:
    """Resolve every name in `sources`: to a column first, then to the caller's scope.

    Also returns `beside`, extended by the caller's arrays that have a value for each row.
    """
    available = {alias(name): None for name in table.names} | dict(beside)
    columns: dict[str, tuple[str, ...]] = {}
    kept, beside = {}, dict(beside)
    for source in sources:
        if source in available:
            columns[source] = (source,)
            continue
        found = captured(source, scope, available)
        names = []
        for name in compiled(source).values:
            value = found.get(name)
            if isinstance(value, np.ndarray | pd.Series | list) and _length(value) == len(table):
                beside[name] = found.pop(name)
            if name in available or name in beside:
                names.append(name)
            elif name == source or (name not in found and name not in DEFAULTS):
                raise table.not_found(written_name(name, source))
        columns[source] = tuple(names)
        kept.update(found)
    return Reader(dict(columns), kept), beside


def _length(values: Any) -> int:
    return len(values) if getattr(values, "ndim", 1) else -1


def _as_value(result: Any, name: str, n: int) -> Value:
    if isinstance(result, AsFactor):
        column = _as_value(result.values, name, n).column
        if column.values.ndim > 1:
            raise GPLSIAMError(f"{name} must be a single column to be read as levels.")
        return Value(column, factor=AsFactor(None, result.contrasts, result.levels))
    if isinstance(result, AsNumber):
        return Value(_as_value(result.values, name, n).column, forced_number=True)
    metadata = getattr(result, "__formulaic_metadata__", None)
    fields = getattr(metadata, "column_names", None)
    if metadata is not None:
        result = result.__wrapped__
    try:
        if isinstance(result, dict | pd.DataFrame):
            fields = [key for key in result if not str(key).startswith("__")]
            result = np.column_stack([np.asarray(result[key], dtype=float) for key in fields])
        shape = np.shape(result)
        if len(shape) == 2 and shape[0] == n and shape[1]:
            names = tuple(map(str, fields or range(shape[1])))
            return Value(Column(np.asarray(result, dtype=float)), fields=names)
    except (TypeError, ValueError) as error:
        raise GPLSIAMError(f"{name} does not give numeric columns: {error}.") from None
    if shape != (n,):
        raise GPLSIAMError(f"{name} must give one value for each row of the data.")
    is_factor = metadata is not None and metadata.kind.value == "categorical"
    return Value(as_column(result, name), factor=AsFactor(None) if is_factor else None)
