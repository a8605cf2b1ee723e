"""The functions and constants that every formula can use. R's names mean what they do in R."""

import builtins
from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS

from gplsiam._typing import Array
from gplsiam.data.columns import as_quantity
from gplsiam.data.expressions import factors
from gplsiam.data.expressions.factors import AsFactor
from gplsiam.data.expressions.operators import (
    Vector,
    as_float,
    like_column,
    operate,
    require_spelling,
)
from gplsiam.data.expressions.r_transforms import cut_into_intervals, natural_spline
from gplsiam.data.expressions.surv import surv
from gplsiam.formula.bars import INTERACTION
from gplsiam.formula.spelling import R_FUNCTIONS


def _as_numeric(values: Any) -> Any:
    """A factor gives the places of its levels, from 1."""
    if isinstance(values, AsFactor):
        values = factors.with_known_levels(values)
    if isinstance(getattr(values, "dtype", None), pd.CategoricalDtype):
        codes = pd.Series(values).cat.codes
        return (codes + 1.0).mask(codes < 0)
    return as_float(as_quantity(values) if isinstance(values, pd.Series) else values)


def _combine(*values: Any) -> Vector:
    nested = (value if isinstance(value, Vector) else [value] for value in values)
    return Vector(item for items in nested for item in items)


def _cbind(*columns: Any) -> Array:
    return np.column_stack([np.asarray(as_float(column), dtype=float) for column in columns])


def _ifelse(test: Any, yes: Any, no: Any) -> Any:
    """Where the test is missing, so is the result."""
    truth = np.asarray(as_float(test), dtype=float)
    branches = [_branch(yes), _branch(no)]
    if any(branch.dtype.kind in "OU" for branch in branches):
        branches = [branch.astype(object) for branch in branches]
    chosen = np.where(truth != 0, *branches)
    if chosen.ndim != 1:
        return chosen[()]
    index = next((each.index for each in (test, yes, no) if isinstance(each, pd.Series)), None)
    result = pd.Series(chosen, index)
    if np.isnan(truth).any():
        # A nullable dtype keeps whole numbers whole, whichever rows are missing.
        result = result.convert_dtypes() if chosen.dtype.kind in "biu" else result
        result = result.mask(np.broadcast_to(np.isnan(truth), len(result)))
    return result if index is not None else result.array


def _select(condlist: Sequence[Any], choicelist: Sequence[Any], default: Any = 0) -> Any:
    pairs = list(zip(condlist, choicelist, strict=True))
    return reduce(lambda rest, pair: _ifelse(pair[0], pair[1], rest), pairs[::-1], default)


def _where_or_ifelse(*args: Any) -> Any:
    return _ifelse(*args) if len(args) == 3 and np.ndim(args[0]) == 1 else np.where(*args)


def _branch(value: Any) -> Array:
    is_nullable = not isinstance(getattr(value, "dtype", np.dtype(float)), np.dtype)
    return np.asarray(as_float(value) if is_nullable else value)


def _is_element(values: Any, table: Any) -> Any:
    wanted = list(table) if np.iterable(table) and not isinstance(table, str) else [table]
    require_spelling(values, wanted)
    wanted = like_column(values, wanted)
    if isinstance(values, pd.Series):
        return values.isin(wanted)
    return pd.Series(values).isin(wanted).to_numpy()


def _isin(element: Any, test_elements: Any, **options: Any) -> Any:
    if not isinstance(element, pd.Series):
        return np.isin(element, test_elements, **options)
    return _is_element(element, test_elements) ^ options.get("invert", False)


def _either(first: Any, second: Any) -> Any:
    return operate("or_", first, second)


def _both(first: Any, second: Any) -> Any:
    return operate("and_", first, second)


def _log(x: Any, base: Any = None) -> Any:
    natural = np.log(as_float(x))
    return natural if base is None else natural / np.log(as_float(base))


def _round(x: Any, digits: int | None = None) -> Any:
    return np.round(x, digits or 0) if np.ndim(x) else round(x, digits)


def _in_doubles(function: Callable[[Any], Any], x: Any) -> Any:
    """Take one argument only: a second would be NumPy's `out=`."""
    return function(as_float(x))


def _exp10(x: Any) -> Any:
    return 10.0 ** as_float(x)


def _extreme(name: str, *values: Any, **options: Any) -> Any:
    """Return the least or greatest of all values; NaN if one of a column's is missing."""
    if not any(isinstance(value, pd.Series | np.ndarray) for value in values):
        return vars(builtins)[name](*values, **options)
    parts = [pd.Series(value) for value in values]
    return getattr(pd.concat(parts), name)(skipna=False, **options)


def _parallel(function: np.ufunc, *values: Any) -> Any:
    return reduce(function, map(as_float, values))


def _subset(*conditions: Any) -> Array:
    values = np.array([np.asarray(as_float(each), float) for each in conditions])
    if not np.isin(values[~np.isnan(values)], (0, 1)).all():
        raise ValueError("it must be true or false in each row")
    return np.where((values == 1).all(axis=0), 1.0, np.nan)


def _interaction(*columns: Any) -> pd.Categorical:
    """Label each combination that occurs, the same whether an id is held as 2 or as 2.0."""
    codes, found = pd.factorize(pd.MultiIndex.from_arrays(list(map(pd.Series, columns))))
    labels = [":".join(map(_label, each)) for each in found]
    return pd.Categorical(np.array(labels, object)[codes])


def _label(value: Any) -> str:
    is_whole = isinstance(value, float | np.floating) and float(value).is_integer()
    return str(int(value) if is_whole else value).replace(":", "::")


def identity(values: Any) -> Any:
    """R's `I()`."""
    return values


_UNARY = {
    name: partial(_in_doubles, vars(np)[name])
    for name in (
        *("exp", "exp2", "expm1", "log2", "log10", "log1p", "sqrt", "floor", "trunc", "sign"),
        *("sin", "cos", "tan", "sinh", "cosh", "tanh", "asin", "acos", "atan"),
    )
}

SUBSET = "subset_"  # the function that makes the rows outside `subset=` missing
# These keep their meaning whatever the caller has bound to the same name.
RESERVED: dict[str, Any] = {
    "C": factors.categorical,
    "factor": factors.factor,
    "I": identity,
    "c": _combine,
    "cbind": _cbind,
    SUBSET: _subset,
    INTERACTION: _interaction,
    R_FUNCTIONS["as.numeric"]: _as_numeric,
    R_FUNCTIONS["is.na"]: pd.isna,
    R_FUNCTIONS["is.element"]: _is_element,
}

# These know what a factor is, and the next ones see its labels. All others refuse it.
TAKE_FACTORS = (factors.categorical, factors.factor, factors.relevel, identity, _as_numeric, surv)
TAKE_LABELS = (pd.isna, pd.notna, _is_element, _isin, _interaction)

# These mean what NumPy's do, and know that a condition can be missing.
IN_PLACE_OF = (
    *((np.where, _where_or_ifelse), (np.select, _select), (np.isin, _isin)),
    *((np.logical_or, _either), (np.logical_and, _both)),
)

# Each works row by row, on any of its arguments.
ARITHMETIC: dict[str, Any] = {
    **_UNARY,
    "abs": abs,
    "ceiling": partial(_in_doubles, np.ceil),
    "exp10": _exp10,
    "log": _log,
    "pmax": partial(_parallel, np.maximum),
    "pmin": partial(_parallel, np.minimum),
    "pow": partial(operate, "pow"),
    "round": _round,
}

DEFAULTS: dict[str, Any] = {
    **{name: vars(builtins)[name] for name in ("bool", "float", "int", "len", "list")},
    **{name: vars(builtins)[name] for name in ("range", "str")},
    **{name: value for name, value in TRANSFORMS.items() if name not in RESERVED},
    **ARITHMETIC,
    "ifelse": _ifelse,
    "interaction": _interaction,
    "ns": natural_spline,
    "cut": cut_into_intervals,
    "relevel": factors.relevel,
    "Surv": surv,
    "max": partial(_extreme, "max"),
    "min": partial(_extreme, "min"),
    "pd": pd,
    "pi": np.pi,
    "TRUE": True,
    "FALSE": False,
    "T": True,
    "F": False,
    "NA": np.nan,
    "Inf": np.inf,
}
