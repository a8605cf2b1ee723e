"""The dtype in which an expression sees a column: the one that it had in training."""

import re
from typing import Any

import numpy as np
import pandas as pd

from gplsiam.data.columns import Column, as_quantity
from gplsiam.data.encoding.levels import check_against
from gplsiam.data.expressions.operators import widened
from gplsiam.errors import GPLSIAMError

# Expressions whose value tells 2 from 2.0, and those that count a category's place.
_PRINTS_NUMBERS = re.compile(r"\b(?:str|string|format|repr)\b|\bf['\"]")
_COUNTS_CATEGORIES = re.compile(r"\b(?:codes|as_numeric)\b")
_NAMES_LEVELS = re.compile(r"(?:(?:C|factor|relevel)\()+\w+[,)]")


def own_form(series: pd.Series, column: Column) -> pd.Series:
    """Return a column as it is, but with narrow integers widened and objects given a dtype."""
    dtype = series.dtype
    if isinstance(dtype, pd.SparseDtype):
        return own_form(series.sparse.to_dense(), column)
    if dtype.kind in "iu" and column.values.dtype == np.int64:
        # Differences of unsigned integers and products of small ones overflow without a word.
        return series.astype(np.int64 if isinstance(dtype, np.dtype) else "Int64")
    if pd.api.types.is_object_dtype(dtype) and column.kind == "number":
        return _numbers(column, series)
    if pd.api.types.is_object_dtype(dtype) and column.kind == "date":
        zones = {str(getattr(value, "tzinfo", None)) for value in series.dropna()}
        return pd.to_datetime(series) if len(zones) == 1 else series
    return series


def plain_form(series: pd.Series, column: Column) -> pd.Series:
    """Return quantities as floats, for an expression that fails on the column's own dtype."""
    if column.kind != "number":
        return as_quantity(series)
    values = np.asarray(column.values)
    if values.dtype.kind != "b" or column.missing is not None:
        values = np.where(column.absent, np.nan, values.astype(float))
    return pd.Series(values, series.index, name=series.name)


def conform(series: pd.Series, dtype: Any, name: str, source: str) -> pd.Series:
    """Return a new column in the `dtype` of training, where no value changes by that."""
    if isinstance(dtype, pd.CategoricalDtype):
        return _as_categories(series, dtype, name, source)
    if series.dtype == dtype:
        return series
    if series.isna().all():
        return pd.Series(index=series.index, dtype=_nullable(dtype), name=series.name)
    if isinstance(series.dtype, pd.CategoricalDtype):
        series = pd.Series(np.asarray(series), series.index, name=series.name)
    if dtype.kind == "M":
        return in_zone(series, dtype, name)
    if dtype.kind in "biu":
        return _as_whole(series, dtype, name, source)
    if (dtype.kind == "m") != (series.dtype.kind == "m"):
        raise _changed(name, series, dtype)
    try:
        return widened(series).astype(dtype)
    except (TypeError, ValueError):
        raise _changed(name, series, dtype) from None


def _numbers(column: Column, like: pd.Series) -> pd.Series:
    series = pd.Series(column.values, like.index, name=like.name)
    if column.missing is None:
        return series
    return series.astype(_nullable(series.dtype)).mask(column.missing)


def _nullable(dtype: Any) -> Any:
    if isinstance(dtype, np.dtype):
        return {"b": "boolean", "i": "Int64", "u": "UInt64"}.get(dtype.kind, dtype)
    return dtype


def needs_places(dtype: pd.CategoricalDtype, source: str) -> bool:
    """Tell whether an expression's value may depend on where a category stands among the rest."""
    counts = dtype.ordered or _COUNTS_CATEGORIES.search(source)
    return bool(counts) and not _NAMES_LEVELS.match(source)


def _as_categories(series: pd.Series, dtype: Any, name: str, source: str) -> pd.Series:
    codes, values = pd.factorize(series)
    labels = pd.Index(np.asarray(values, dtype=object), dtype=object)
    known = dtype.categories.astype(object)
    unseen = labels[known.get_indexer(labels) < 0]
    categories = dtype.categories
    if len(unseen):
        if not isinstance(series.dtype, pd.CategoricalDtype):
            check_against(name, unseen, known)
        if needs_places(dtype, source):
            raise GPLSIAMError(
                f"Column {name!r} holds {unseen[0]!r}, which has no place among the categories "
                "that the model was fitted to. Recode it, or drop those rows."
            )
        known = known.append(unseen).astype(object)
        categories = known.infer_objects()
    places = np.append(known.get_indexer(labels), -1)[codes]
    conformed = pd.Categorical.from_codes(places, categories, dtype.ordered)
    return pd.Series(conformed, series.index, name=series.name)


def in_zone(series: pd.Series, dtype: Any, name: str) -> pd.Series:
    """Return dates in the time zone of a dtype. Both must have one, or neither."""
    try:
        dates = pd.DatetimeIndex(series)
    except (TypeError, ValueError):
        raise _changed(name, series, dtype) from None
    zone = getattr(getattr(dtype, "pyarrow_dtype", dtype), "tz", None)
    if (zone is None) != (dates.tz is None):
        raise _changed(name, series, dtype)
    dates = dates if zone is None else dates.tz_convert(zone)
    return pd.Series(dates, series.index, name=series.name)


def _as_whole(series: pd.Series, dtype: Any, name: str, source: str) -> pd.Series:
    if series.dtype.kind not in "biuf":
        raise _changed(name, series, dtype)
    present = series.dropna().to_numpy(float)
    if dtype.kind == "b":
        fits = bool(np.isin(present, (0, 1)).all())
    else:
        fits = bool((np.abs(present) < 2.0**63).all()) and not (present % 1).any()
    if fits:
        return series.astype(dtype if len(present) == len(series) else _nullable(dtype))
    if _PRINTS_NUMBERS.search(source) or (dtype.kind == "b" and re.search("[~&|]", source)):
        raise _changed(name, series, dtype)
    return series


def _changed(name: str, series: pd.Series, dtype: Any) -> GPLSIAMError:
    return GPLSIAMError(
        f"Column {name!r} is of type {series.dtype}, where the formula was evaluated on {dtype}. "
        "Convert it first."
    )
