"""One column of any dtype as plain numbers, dates or labels."""

import numbers
import re
from decimal import Decimal
from typing import Any, Literal

import numpy as np
import pandas as pd

from gplsiam._frozen import frozen
from gplsiam._typing import Array
from gplsiam.errors import GPLSIAMError

Kind = Literal["number", "date", "text"]
_NUMBERS = ("integer", "floating", "mixed-integer-float", "decimal", "boolean", "empty")
_NUMERAL = re.compile(r"[-+]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?")
# `read_csv` takes these for missing unless they are padded.
_MISSING_WORDS = ("", "NA", "N/A", "n/a", "NaN", "nan", "NULL", "null", "#N/A")


@frozen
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

    @property
    def absent(self) -> Array:
        """Mark the rows that have no value."""
        return np.zeros(len(self.values), bool) if self.missing is None else self.missing


def as_column(values: Any, name: str) -> Column:
    """Convert a Series or array of any dtype."""
    dtype = getattr(values, "dtype", None)
    if isinstance(dtype, np.dtype) and dtype.kind in "biuf":
        array = values.values if isinstance(values, pd.Series) else np.asarray(values)
        if dtype.kind == "f":
            array = array.astype(float, copy=False)
            has_gaps = np.isnan(sum_of_squares(array))
            return Column(array, np.isnan(array) if has_gaps else None)
        if dtype == np.uint64 and (array > np.iinfo(np.int64).max).any():
            return Column(array)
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
        dtype: type = bool if kind == "b" or held == "boolean" else np.int64 if whole else float
        present = series[~missing]
        if whole and len(present) and int(present.max()) > np.iinfo(np.int64).max:
            dtype = np.uint64
        array: Array = np.zeros(len(series), dtype)
        array[~missing] = present.to_numpy(dtype)
        return Column(array, _if_any(missing | (array != array)))
    codes, labels = pd.factorize(series)
    categories = pd.Index(list(labels), dtype=object)
    return Column(pd.Categorical.from_codes(codes, categories), _if_any(missing))


def as_quantity(series: pd.Series) -> pd.Series:
    """Read periods as dates, and text as numbers if nothing but padding is in the way."""
    if isinstance(series.dtype, pd.PeriodDtype):
        return series.dt.to_timestamp()
    if series.dtype.kind not in "OU" or not pd.api.types.is_string_dtype(series.dtype):
        return series
    try:
        codes, labels = pd.factorize(series)
    except TypeError:
        return series
    if not any(isinstance(label, str) for label in labels):
        return series
    values = []
    for label in labels:
        text = str(label).strip()
        if _NUMERAL.fullmatch(text):
            values.append(float(text))
        elif text in _MISSING_WORDS and text != label:
            values.append(np.nan)
        else:
            return series
    return pd.Series(np.array([*values, np.nan])[codes], series.index, name=series.name)


def sum_of_squares(values: Array) -> float:
    """One quick pass that shows any value that is NaN, infinite or huge."""
    flat = values.ravel("K")
    return float(np.einsum("i,i", flat, flat))  # BLAS would wake its threads


def _if_any(mask: Array) -> Array | None:
    return mask if np.count_nonzero(mask) else None
