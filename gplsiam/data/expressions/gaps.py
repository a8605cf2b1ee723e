"""Keep a missing value missing through calls that would give it a value.

To pandas and NumPy a missing x is not `between` 1 and 2, starts with no letter and lies in the
last bin. Here such a row has no value, unless the call is one that says what a gap gives.
"""

import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from functools import reduce
from types import CodeType
from typing import Any

import numpy as np
import pandas as pd

from gplsiam._typing import Array
from gplsiam.data.expressions.operators import as_float

_FAR = 1e300
ACCESSORS = ("str", "dt", "cat")
_HIDING_METHODS = ("astype", "between", "clip", "map", "apply", "eq", "ne", "lt", "le", "gt", "ge")
# A function with such a name, or with one in its code, has a use for missing values.
_WORDS = (
    r"fillna|isna|isnull|notna|notnull|is_na_|isnan|isnat|isfinite|nan_to_num|fmax|fmin|ifelse|na|"
    r"is_element_|interval2|combine_first"
)
_MINDS_GAPS = re.compile(rf"\b(?:{_WORDS})\b")
_PASSES_GAPS = re.compile(
    rf"_?(?:{_WORDS}|nan\w+|isin|is_element|select|where_or_ifelse|subset|surv|either|both|lag|shift|rolling|ewm|[fb]fill|interpolate)"
)


def minds_gaps(source: str) -> bool:
    """Tell whether an expression says itself what a missing value gives."""
    return _MINDS_GAPS.search(source) is not None


def is_column(value: Any, n: int | None) -> bool:
    """Tell a value that has one entry for each of `n` rows."""
    is_array = isinstance(value, pd.Series | np.ndarray | pd.api.extensions.ExtensionArray)
    return is_array and value.shape == (n,)


def call_function(
    function: Any, args: Sequence[Any], kwargs: Mapping[str, Any], n: int | None
) -> Any:
    """Call a function, with no value in a row where one of its arguments has none."""
    gaps = _gaps([*args, *kwargs.values()], n)
    if gaps is None:
        return function(*args, **kwargs)
    if not _handles_gaps(function):
        return _around(gaps, function, args, kwargs)
    if isinstance(function, np.ufunc):
        return function(*map(as_float, args), **kwargs)
    try:
        value = function(*args, **kwargs)
    except TypeError:  # as NumPy raises for the gaps of a nullable dtype
        args = [as_float(each) if is_column(each, n) else each for each in args]
        value = function(*args, **kwargs)
    for j in () if _is_library(function) else range(len(args)):
        if (is_gap := _gaps([args[j]], n)) is not None and _compares(
            function, args, kwargs, j, value
        ):
            value = _blanked(value, is_gap, args[j] if isinstance(args[j], pd.Series) else None)
    return value


def _compares(
    function: Any, args: Sequence[Any], kwargs: Mapping[str, Any], j: int, value: Any
) -> bool:
    """Tell whether a function that fills some gaps only compares those of its j-th argument.

    It then takes them for values beyond all others, and fails if a comparison can be missing.
    """
    if args[j].dtype != float:
        return False
    column, gaps = pd.Series(args[j]), np.isnan(np.asarray(args[j]))

    def in_gaps(other: pd.Series) -> Array:
        return np.asarray(function(*args[:j], other, *args[j + 1 :], **kwargs), object)[gaps]

    with suppress(TypeError, ValueError):
        if not pd.isna(in_gaps(column.astype("Float64"))).any():
            return False
    with suppress(TypeError, ValueError):
        found = np.asarray(value, object)[gaps]
        known = ~pd.isna(found)
        extremes = (in_gaps(column.fillna(far))[known] for far in (-_FAR, _FAR))
        return any((each == found[known]).all() for each in extremes)
    return False


def call_method(
    column: Any, path: Sequence[str], args: Sequence[Any], kwargs: Mapping[str, Any]
) -> Any:
    """Call a column's method, such as `.between` or `.str.contains`."""

    def method(receiver: Any, /, *args: Any, **kwargs: Any) -> Any:
        return reduce(getattr, path, receiver)(*args, **kwargs)

    given = [*args, *kwargs.values()]
    if path[0] in ("where", "mask"):
        inputs = given[:1]
    elif path[0] in ("map", "apply"):
        inputs = [column] * any(callable(each) and not _handles_gaps(each) for each in given)
    else:
        hides = path[0] in (*ACCESSORS, *_HIDING_METHODS) and not {"na", "na_rep"} & kwargs.keys()
        inputs = [column, *given] * hides
    if (gaps := _gaps(inputs, len(column))) is None:
        return method(column, *args, **kwargs)
    return _around(gaps, method, [column, *args], kwargs)


def attribute(owner: Any, path: Sequence[str], n: int | None) -> Any:
    """Return the likes of `t.dt.is_month_end` and `g.cat.codes`."""
    value = reduce(getattr, path, owner)
    gaps = _gaps([owner], n) if path[0] in ACCESSORS else None
    return value if gaps is None else _blanked(value, gaps, owner)


def _gaps(values: Sequence[Any], n: int | None) -> Array | None:
    marks = [np.asarray(pd.isna(value)) for value in values if is_column(value, n)]
    return gaps if marks and (gaps := np.logical_or.reduce(marks)).any() else None


def _around(
    gaps: Array, function: Callable[..., Any], args: Sequence[Any], kwargs: Mapping[str, Any]
) -> Any:
    """Apply to all rows, or if the gaps make that fail, to the others."""
    like = next((each for each in args if isinstance(each, pd.Series)), None)
    try:
        return _blanked(function(*args, **kwargs), gaps, like)
    except (TypeError, ValueError, AttributeError):
        if gaps.all():
            return _spread(pd.Series([], dtype=float), gaps, like)

        def present(value: Any) -> Any:
            return value[~gaps] if is_column(value, len(gaps)) else value

        found = function(*map(present, args), **{k: present(v) for k, v in kwargs.items()})
        if not is_column(found, int((~gaps).sum())):
            raise
        return _spread(pd.Series(found), gaps, like)


def _blanked(value: Any, gaps: Array, like: Any) -> Any:
    if not is_column(value, len(gaps)) or np.asarray(pd.isna(value))[gaps].all():
        return value
    if isinstance(value, pd.Series) and like is not None and not value.index.equals(like.index):
        return value  # in another order, so it is no function of each row
    return _spread(pd.Series(value)[~gaps], gaps, like)


def _spread(present: pd.Series, gaps: Array, like: Any) -> pd.Series:
    present = present.infer_objects()
    present = present.convert_dtypes() if present.dtype.kind in "biu" else present
    values = present.array.take(np.where(gaps, -1, (~gaps).cumsum() - 1), allow_fill=True)
    return pd.Series(values, like.index if is_column(like, len(gaps)) else None)


def _handles_gaps(function: Any) -> bool:
    function = getattr(function, "frozen", function)
    names = [str(getattr(function, "__name__", ""))]
    if not _is_library(function) and (code := getattr(function, "__code__", None)):
        names += _words(code)
    return any(map(_PASSES_GAPS.fullmatch, names))


def _is_library(function: Any) -> bool:
    module = getattr(getattr(function, "frozen", function), "__module__", "")
    return str(module).startswith(("numpy", "pandas", "gplsiam", "formulaic"))


def _words(part: Any) -> Iterator[str]:
    """Yield the names in some code. A formula's own lambda holds those of methods as text."""
    if isinstance(part, str):
        yield part.removeprefix("_function_")
    elif isinstance(part, CodeType | tuple):
        for each in (part.co_names, part.co_consts) if isinstance(part, CodeType) else part:
            yield from _words(each)
