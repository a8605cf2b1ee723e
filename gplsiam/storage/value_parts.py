"""Take the values of Python and pandas apart into simpler ones, and put them together again."""

import datetime
import re
from collections import OrderedDict
from collections.abc import Callable
from decimal import Decimal
from fractions import Fraction
from typing import Any
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
from dateutil import tz
from scipy import sparse


def take_apart(value: Any) -> tuple[Any, ...] | None:
    """Return a key of `BUILDERS` and its arguments, or None for a value of no known type."""
    if sparse.issparse(value):
        rows = value.tocsr()
        return "sparse", rows.data, rows.indices, rows.indptr, rows.shape
    if isinstance(value, pd.MultiIndex):
        codes = [np.asarray(each) for each in value.codes]
        return "MultiIndex", list(value.levels), codes, list(value.names)
    if isinstance(value, pd.RangeIndex):
        return "RangeIndex", value.start, value.stop, value.step, value.name
    if isinstance(value, pd.Index):
        has_frequency = isinstance(value, pd.DatetimeIndex | pd.TimedeltaIndex)
        return "Index", _values(value), value.name, value.freq if has_frequency else None
    if isinstance(value, pd.Series):
        return "Series", _values(value), value.index, value.name
    if isinstance(value, pd.DataFrame):
        columns = [_values(value.iloc[:, j]) for j in range(value.shape[1])]
        return "DataFrame", columns, value.index, value.columns
    if isinstance(value, pd.api.extensions.ExtensionArray):
        return _array_apart(value)
    if isinstance(value, np.dtype | pd.api.extensions.ExtensionDtype):
        return "dtype", _values(pd.Series([], dtype=value))
    if isinstance(value, datetime.tzinfo):
        return _zone_apart(value)
    return _scalar_apart(value)


def _values(labelled: Any) -> Any:
    return labelled.to_numpy() if isinstance(labelled.dtype, np.dtype) else labelled.array


def _array_apart(array: Any) -> tuple[Any, ...]:
    dtype = array.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        return "Categorical", np.asarray(array.codes), array.categories, array.ordered
    if isinstance(dtype, pd.IntervalDtype):
        return "intervals", array.left, array.right, array.closed
    if isinstance(dtype, pd.PeriodDtype):
        return "periods", array.asi8, array.freqstr
    if isinstance(dtype, pd.DatetimeTZDtype):
        return "zoned", array.tz_convert(None).to_numpy(), dtype.tz
    return "typed", array.to_numpy(object), str(dtype)


def _zone_apart(zone: Any) -> tuple[Any, ...] | None:
    if isinstance(zone, ZoneInfo):
        return "ZoneInfo", zone.key
    if name := getattr(zone, "zone", None):
        return "zone", name
    if path := getattr(zone, "_filename", None):
        return "zone", "dateutil/" + path.rpartition("zoneinfo/")[2]
    offset = zone.utcoffset(None)
    if offset is None:
        return None
    return "tzoffset" if isinstance(zone, tz.tzoffset) else "timezone", offset


def _scalar_apart(value: Any) -> tuple[Any, ...] | None:
    if value is pd.NA or value is pd.NaT:
        return "missing", str(value)
    if isinstance(value, pd.Timestamp):
        return "Timestamp", value.to_datetime64(), value.tzinfo
    if isinstance(value, pd.Timedelta):
        return "Timedelta", value.to_timedelta64()
    if isinstance(value, pd.Period):
        return "Period", value.ordinal, value.freqstr
    if isinstance(value, pd.Interval):
        return "Interval", value.left, value.right, value.closed
    if isinstance(value, pd.offsets.BaseOffset):
        options = {name: item for name, item in value.kwds.items() if name != "calendar"}
        return "offset", type(value).__name__, value.n, value.normalize, options
    if isinstance(value, datetime.datetime):
        return "datetime", value.replace(tzinfo=None).isoformat(), value.tzinfo, value.fold
    if isinstance(value, datetime.date | datetime.time):
        return "date" if isinstance(value, datetime.date) else "time", value.isoformat()
    if isinstance(value, datetime.timedelta):
        return "duration", value.days, value.seconds, value.microseconds
    if isinstance(value, Decimal | Fraction | complex | float):
        return type(value).__name__.lower(), str(value)
    if isinstance(value, range | slice):
        return type(value).__name__, value.start, value.stop, value.step
    if isinstance(value, bytes):
        return "bytes", value.hex()
    if isinstance(value, re.Pattern):
        return "pattern", value.pattern, value.flags
    if isinstance(value, OrderedDict):
        return "OrderedDict", dict(value)
    return None


def _index(values: Any, name: Any, frequency: Any) -> pd.Index:
    index = pd.Index(values, dtype=values.dtype, name=name, tupleize_cols=False)
    return index if frequency is None else type(index)(index, freq=frequency)


def _frame(columns: list[Any], index: pd.Index, labels: pd.Index) -> pd.DataFrame:
    series = {j: pd.Series(values, dtype=values.dtype) for j, values in enumerate(columns)}
    return pd.DataFrame(series).set_axis(index).set_axis(labels, axis=1)


def _offset(name: str, n: int, normalize: bool, options: dict[str, Any]) -> Any:
    kind = getattr(pd.offsets, name)
    if not issubclass(kind, pd.offsets.BaseOffset):
        raise TypeError(f"{name} is no offset")
    return kind(n, normalize, **options)


def _timestamp(moment: np.datetime64, zone: Any) -> pd.Timestamp:
    stamp = pd.Timestamp(moment)
    return stamp if zone is None else stamp.tz_localize("UTC").tz_convert(zone)


def _datetime(text: str, zone: Any, fold: int) -> datetime.datetime:
    return datetime.datetime.fromisoformat(text).replace(tzinfo=zone, fold=fold)


def _sparse(data: Any, indices: Any, starts: Any, shape: tuple[int, int]) -> Any:
    matrix = sparse.csr_array((data, indices, starts), shape)
    matrix.check_format()
    return matrix


BUILDERS: dict[str, Callable[..., Any]] = {
    "sparse": _sparse,
    "MultiIndex": lambda levels, codes, names: pd.MultiIndex(levels, codes, names=names),
    "RangeIndex": lambda start, stop, step, name: pd.RangeIndex(start, stop, step, name=name),
    "Index": _index,
    "Series": lambda values, index, name: pd.Series(values, index, values.dtype, name),
    "DataFrame": _frame,
    "Categorical": pd.Categorical.from_codes,
    "intervals": pd.arrays.IntervalArray.from_arrays,
    "periods": lambda ordinals, freq: pd.PeriodIndex.from_ordinals(ordinals, freq=freq).array,
    "zoned": lambda utc, zone: pd.DatetimeIndex(utc, tz="UTC").tz_convert(zone).array,
    "typed": lambda values, dtype: _values(pd.Series(values, dtype=dtype)),
    "dtype": lambda empty: empty.dtype,
    "ZoneInfo": ZoneInfo,
    "zone": lambda name: pd.DatetimeTZDtype(tz=name).tz,
    "timezone": datetime.timezone,
    "tzoffset": lambda offset: tz.tzoffset(None, offset),
    "missing": lambda text: pd.NaT if text == "NaT" else pd.NA,
    "Timestamp": _timestamp,
    "Timedelta": pd.Timedelta,
    "Period": lambda ordinal, freq: pd.Period(ordinal=ordinal, freq=freq),
    "Interval": pd.Interval,
    "offset": _offset,
    "datetime": _datetime,
    "date": datetime.date.fromisoformat,
    "time": datetime.time.fromisoformat,
    "duration": datetime.timedelta,
    "decimal": Decimal,
    "fraction": Fraction,
    "complex": complex,
    "float": float,
    "range": range,
    "slice": slice,
    "bytes": bytes.fromhex,
    "pattern": re.compile,
    "OrderedDict": OrderedDict,
}
