"""Read the user's table, whatever its library and dtypes, as plain columns."""

import numbers
from collections.abc import Mapping
from dataclasses import dataclass
from decimal import Decimal
from typing import Any, Literal

import numpy as np
import pandas as pd

from gplsiam._typing import Array
from gplsiam.errors import GPLSIAMError, listing, suggestion

Kind = Literal["number", "date", "text"]
_NUMBERS = ("integer", "floating", "mixed-integer-float", "decimal", "boolean", "empty")


@dataclass(frozen=True)
class Column:
    """One column: a NumPy array of numbers, booleans or dates, or a `pd.Categorical`.

    `missing` is None if no value is; `declared` says that the user chose the categories.
    """

    values: Any
    missing: Array | None = None
    declared: bool = False

    @property
    def is_categorical(self) -> bool:
        return isinstance(self.values, pd.Categorical)

    @property
    def kind(self) -> Kind:
        values = self.values.categories if self.is_categorical else self.values
        if values.dtype.kind in "biuf":
            return "number"
        return "date" if values.dtype.kind == "M" else "text"

    def take(self, rows: Array | slice) -> "Column":
        """Return some rows, all of which hold a value."""
        return Column(self.values[rows], None, self.declared)

    def series(self, keep_integers: bool) -> pd.Series:
        """Return the column as an expression sees it."""
        if self.declared and (keep_integers or self.kind == "text"):
            return pd.Series(self.values)
        values = np.asarray(self.values)
        # Powers and products of integers overflow without a word.
        widen = values.dtype.kind in "iu" and not keep_integers
        return pd.Series(values, dtype=float if widen else None, copy=True)


def as_column(values: Any, name: str) -> Column:
    """Convert a Series or array of any dtype."""
    dtype = getattr(values, "dtype", None)
    if isinstance(dtype, np.dtype) and dtype.kind in "biuf":
        array = np.asarray(values)
        if dtype.kind == "f":
            return Column(array.astype(float, copy=False), _if_any(np.isnan(array)))
        return Column(array if dtype.kind == "b" else array.astype(np.int64, copy=False))
    try:
        return _convert(pd.Series(values))
    except (TypeError, ValueError, OverflowError, NotImplementedError) as error:
        raise GPLSIAMError(
            f"{name} does not hold one number, date or label in each row ({error})."
        ) from None


def _convert(series: pd.Series) -> Column:
    missing = series.isna().to_numpy()
    if isinstance(series.dtype, pd.CategoricalDtype):
        return Column(series.array, _if_any(missing), declared=True)
    kind = series.dtype.kind
    if kind == "c":
        raise TypeError("complex numbers")
    held = pd.api.types.infer_dtype(series[~missing].astype(object)) if kind == "O" else ""
    if kind == "M" or held in ("date", "datetime", "datetime64"):
        dates = pd.DatetimeIndex(pd.to_datetime(series, utc=True)).tz_localize(None)
        return Column(dates.to_numpy("datetime64[us]"), _if_any(missing))
    if kind == "m":
        days = pd.TimedeltaIndex(series) / pd.Timedelta(days=1)
        return Column(days.to_numpy(float), _if_any(missing))
    if held.startswith("mixed") and all(
        isinstance(value, numbers.Real | Decimal) for value in series[~missing]
    ):
        held = "floating"
    if kind in "biuf" or held in _NUMBERS:
        whole = kind in "iu" or held == "integer"
        dtype = bool if kind == "b" or held == "boolean" else np.int64 if whole else float
        array = np.zeros(len(series), dtype)
        array[~missing] = series[~missing].to_numpy(dtype)
        return Column(array, _if_any(missing | (array != array)))
    codes, labels = pd.factorize(series)
    categories = pd.Index(list(labels), dtype=object)
    return Column(pd.Categorical.from_codes(codes, categories), _if_any(missing))


def _if_any(mask: Array) -> Array | None:
    return mask if mask.any() else None


class Table:
    """Named columns on an index: a pandas or polars frame, an Arrow table or a dict of arrays."""

    def __init__(self, data: Any) -> None:
        self.data = data if isinstance(data, pd.DataFrame) else _to_pandas(data)
        self.index = self.data.index
        self._labels = self.data.columns.tolist()
        self.names = {str(label): label for label in self._labels}

    def __len__(self) -> int:
        return len(self.index)

    def column(self, name: str) -> Column:
        """Return a column by name."""
        if name not in self.names:
            raise self.not_found(name)
        if self._labels.count(self.names[name]) > 1:
            raise GPLSIAMError(f"The data has several columns named {name!r}; rename one.")
        return as_column(self.data[self.names[name]], f"Column {name!r}")

    def aligned(self, values: Any, name: str) -> Column:
        """Convert values given beside the table, one for each row."""
        if isinstance(values, pd.Series) and not values.index.equals(self.index):
            if not (values.index.is_unique and self.index.isin(values.index).all()):
                raise GPLSIAMError(
                    f"{name} is a Series whose index differs from the data's. Give it the same "
                    "index, or pass .to_numpy() to match rows by position."
                )
            values = values.loc[self.index]
        shape = (len(values),) if isinstance(values, list | tuple) else np.shape(values)
        if shape != (len(self),):
            raise GPLSIAMError(
                f"{name} must have one value for each of the {len(self):,} rows; its shape is "
                f"{shape}."
            )
        return as_column(values if isinstance(values, pd.Series) else np.asarray(values), name)

    def not_found(self, name: str) -> GPLSIAMError:
        """Explain a missing column, with the usual causes in files read from spreadsheets."""
        start = f"Column {name!r} is not in the data."
        for other in self.names:
            if other.strip().removeprefix("ï»¿").strip('\ufeff\xa0 "') == name:
                return GPLSIAMError(
                    f"{start} The header {other!r} is padded with spaces or a byte-order mark; "
                    "use data.columns.str.strip(), or read the file with encoding='utf-8-sig'."
                )
            for separator, word in ((";", "semicolons"), ("\t", "tabs"), ("|", "bars")):
                if separator in other and name in other:
                    return GPLSIAMError(
                        f"{start} The header {other[:60]!r} is separated by {word}; read the "
                        f"file with sep={separator!r} (and decimal=',' for decimal commas)."
                    )
        if name in self.index.names:
            return GPLSIAMError(f"{start} It is in the index; call data.reset_index().")
        top = self.data.head(10)
        cells = [*top.to_numpy(object).ravel(), *np.ravel(top.index.tolist()[:10])]
        if any(isinstance(cell, str) and name in map(str.strip, cell.split(";")) for cell in cells):
            return GPLSIAMError(
                f"{start} That name stands in one of the first rows, so the file seems to have a "
                "title row above its header; read it with skiprows=."
            )
        nearest = suggestion(name, self.names)
        return GPLSIAMError(start + (nearest or f" Its columns are {listing(self.names, 12)}."))


def _to_pandas(data: Any) -> pd.DataFrame:
    if type(data).__module__.startswith("polars") and hasattr(data, "get_columns"):
        data = {column.name: _from_polars(column) for column in data.get_columns()}
    elif hasattr(data, "to_pandas"):
        data = data.to_pandas()
    if isinstance(data, Mapping) and not any(np.ndim(value) for value in data.values()):
        data = {name: [value] for name, value in data.items()}
    if not (isinstance(data, Mapping | pd.DataFrame) or getattr(_dtype(data), "names", None)):
        raise GPLSIAMError(
            f"data must be a data frame or a dict of arrays, not {type(data).__name__}."
        )
    try:
        return pd.DataFrame(data)
    except (ValueError, TypeError) as error:
        raise GPLSIAMError(f"The columns of data do not form a table: {error}.") from None


def _dtype(data: Any) -> Any:
    return getattr(data, "dtype", None)


def _from_polars(column: Any) -> Any:
    if type(column.dtype).__name__ == "Enum":
        return pd.Categorical(column.to_list(), column.dtype.categories.to_list())
    if column.dtype.is_integer() and column.null_count():
        return pd.array(column.to_list(), dtype="Int64")
    return column.to_list() if column.dtype.is_nested() else column.to_numpy()
