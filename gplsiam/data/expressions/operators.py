"""Arithmetic and comparisons in a formula, where they differ from those of pandas.

Booleans count as 0 and 1, as in R, and integers give way to floats before they overflow. Products
are in double precision.
"""

import operator
from typing import Any

import numpy as np
import pandas as pd

from gplsiam.data.encoding.levels import check_against
from gplsiam.data.expressions.factors import refuse_factors, with_labels

_LARGEST_INTEGER = 2.0**62  # with room for the rounding of the floats that foretell it
_DIGITS = (8, 7, 6, 3)  # significant ones; a float32 keeps any decimal of 6, and a float16 of 3


class Vector(tuple[Any, ...]):
    """The value of R's `c()`: a tuple on which arithmetic works element by element."""


def operate(name: str, *operands: Any) -> Any:
    """Apply the function of `operator` that has this name."""
    refuse_factors(*operands)
    function = getattr(operator, name)
    values = [np.array(each) if isinstance(each, Vector) else each for each in operands]
    kinds = {_kind(value) for value in values}
    if name in ("and_", "or_"):
        return function(*(map(_as_truth, values) if kinds <= set("biuf") else operands))
    if name == "mul" and kinds == {"b"}:
        return function(*values)
    values = [as_count(value) for value in values]
    if name in ("mul", "truediv", "pow"):
        values = list(map(widened, values))
    has_rows = any(np.ndim(value) for value in values)
    if has_rows and kinds <= {"b", "i", "u"} and name in ("add", "sub", "mul", "pow"):
        rough = function(*map(as_float, values))
        is_fraction = name == "pow" and np.any(as_float(values[1]) < 0)
        if is_fraction or np.any(abs(rough) > _LARGEST_INTEGER):
            return rough
    return function(*values)


def compare(name: str, left: Any, right: Any) -> Any:
    """Compare as R does: where either side is missing, so is the result."""
    if name in ("eq", "ne"):
        left, right = with_labels(left, right)
        right, left = with_labels(right, left)
        require_spelling(*((left, right) if np.ndim(left) else (right, left)))
    refuse_factors(left, right)
    result = getattr(operator, name)(left, right)
    if np.ndim(result) != 1:
        return result
    unknown = np.asarray(pd.isna(left)) | np.asarray(pd.isna(right))
    if not unknown.any():
        return result
    result = pd.array(result, dtype="boolean") if isinstance(result, np.ndarray) else result
    result = result.astype("boolean")
    result[unknown] = pd.NA
    return result


def require_spelling(column: Any, wanted: Any) -> None:
    """Refuse to look for "a" in a column that holds it as "A" or "a ", or for 2 where it is "2"."""
    if np.ndim(column) != 1 or _kind(column) not in "OUiuf":
        return
    wanted = wanted if np.iterable(wanted) and not isinstance(wanted, str) else [wanted]
    if _kind(column) in "iuf" and _kind(wanted) in "biuf":
        return
    wanted = pd.Series(wanted).unique() if hasattr(wanted, "dtype") else wanted
    _require_same_type(column, wanted)
    if _kind(column) in "iuf":
        return
    labels = [each for each in wanted if isinstance(each, str)]
    name = str(getattr(column, "name", "A column"))
    if labels and isinstance(column.dtype, pd.CategoricalDtype):
        # Declared categories are all meant, so only a label that is none of them can be wrong.
        check_against(name, labels, column.dtype.categories)
        joined = {str(each).replace(":", "."): each for each in column.dtype.categories}
        for label in joined.keys() & set(labels) - set(column.dtype.categories):
            raise ValueError(f"the level that R calls {label!r} is {joined[label]!r}")
    elif labels:
        check_against(name, pd.Series(column).dropna().unique(), labels)


def _require_same_type(column: Any, wanted: Any) -> None:
    """To R, 2 equals "2", and to pandas it does not."""
    numbers = [each for each in wanted if _kind(each) in "iuf"]
    texts = [each for each in wanted if isinstance(each, str)]
    has_numerals = bool(texts) and pd.to_numeric(pd.Series(texts), errors="coerce").notna().any()
    if not (has_numerals or (numbers and _kind(column) in "OU")):
        return
    held = pd.Series(pd.Series(column).dropna().unique(), dtype=object)
    if has_numerals and len(held) and all(_kind(each) in "iuf" for each in held):
        raise ValueError("the column holds numbers, which never equal text; leave out the quotes")
    is_text = np.array([isinstance(each, str) for each in held], bool)
    if pd.to_numeric(held[is_text], errors="coerce").isin(numbers).any():
        raise ValueError("the column holds text, which never equals a number; put that in quotes")


def _as_truth(value: Any) -> Any:
    """As in R, any number but zero is true."""
    return value if _kind(value) == "b" else compare("ne", value, 0)


def is_short_float(value: Any) -> bool:
    """Tell a column of float32 or float16."""
    return _kind(value) == "f" and bool(np.ndim(value)) and value.dtype.itemsize < 8


def widened(value: Any) -> Any:
    """Return short floats as the doubles of their shortest decimals, so that 0.7 stays 0.7.

    In single precision, the cube of a year is off by hundreds.
    """
    if not is_short_float(value):
        return value
    exact = np.asarray(as_float(value))
    short, wide = f"f{value.dtype.itemsize}", exact.copy()
    with np.errstate(all="ignore"):
        exponents = np.floor(np.log10(np.abs(exact)))
        for digits in _DIGITS:
            scale = 10.0 ** np.maximum(digits - 1 - exponents, 0)
            rounded = np.rint(exact * scale) / scale
            np.copyto(wide, rounded, where=rounded.astype(short) == exact)
    return pd.Series(wide, value.index, name=value.name) if isinstance(value, pd.Series) else wide


def like_column(column: Any, values: Any) -> Any:
    """Round some numbers as a column of short floats would hold them, as `==` does."""
    if not is_short_float(column):
        return values
    short = np.dtype(f"f{column.dtype.itemsize}").type
    return [float(short(each)) if _kind(each) == "f" else each for each in values]


def as_count(value: Any) -> Any:
    """Return NumPy's and pandas' booleans as integers, and anything else as it is."""
    dtype = getattr(value, "dtype", None)
    if dtype is None or dtype.kind != "b":
        return value
    return value.astype(np.int64 if isinstance(dtype, np.dtype) else "Int64")


def as_float(value: Any) -> Any:
    """Return numbers of any dtype as doubles, with NaN for those that are missing."""
    if _kind(value) not in ("b", "i", "u", "f"):
        return value
    if isinstance(value, int | float):
        return float(value)
    if isinstance(value, pd.Series):
        return pd.Series(value.to_numpy(float, na_value=np.nan), value.index, name=value.name)
    if isinstance(value, pd.api.extensions.ExtensionArray):
        return value.to_numpy(float, na_value=np.nan)
    return value.astype(float)


def _kind(value: Any) -> str:
    if isinstance(value, bool | int | float):
        return "b" if isinstance(value, bool) else "i" if isinstance(value, int) else "f"
    return str(getattr(getattr(value, "dtype", None), "kind", "O"))
