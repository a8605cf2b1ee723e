"""The formula language: all that is run of a file that is not trusted.

It has columns, operators, the package's functions, ufuncs, and the attributes listed here. None of
those reaches a file, a process or a module, or calls a method whose name it is given as text.
"""

import ast
import importlib
import math
from collections.abc import Collection, Mapping
from functools import cache
from typing import Any

import numpy as np
import pandas as pd
import scipy

from gplsiam.data.expressions.functions import DEFAULTS
from gplsiam.data.expressions.named import Named, by_name
from gplsiam.formula.spelling import syntax_tree

_MODULES = ("numpy", "pandas", "math", "scipy.special", "scipy")
_SYNTAX = (
    *(ast.Name, ast.Constant, ast.BinOp, ast.UnaryOp, ast.BoolOp, ast.Compare, ast.IfExp, ast.Call),
    *(ast.Attribute, ast.Subscript, ast.Slice, ast.Tuple, ast.List, ast.Dict, ast.Set, ast.Starred),
    *(ast.keyword, ast.Load, ast.operator, ast.unaryop, ast.boolop, ast.cmpop),
)
_ATTRIBUTES = """
    abs add astype between clip combine_first div eq fillna floordiv ge gt isin isna isnull le lt
    map mask mod mul ne notna notnull pow replace round sub truediv where array values to_numpy loc
    iloc str dt cat codes categories ordered days seconds microseconds nanoseconds total_seconds
    week all any count max mean median min quantile std sum var percentile nanmean nanmax nanmin
    nansum shift diff pct_change rolling ewm expanding groupby cumsum cumprod cummax cummin ffill
    bfill rank arange linspace asarray around column_stack digitize interp nan_to_num searchsorted
    select sinc isclose polyval logspace float32 float64 int32 int64 bool_ datetime64 timedelta64 pi
    e inf nan tau cut qcut to_datetime to_numeric to_timedelta Categorical CategoricalDtype
    DateOffset Series Timedelta Timestamp NA NaT special treatment helmert poly SAS custom
    corr cov sort unique
"""


@cache
def _attributes() -> frozenset[str]:
    modules = (np, scipy.special)
    ufuncs = [
        name for module in modules for name, f in vars(module).items() if isinstance(f, np.ufunc)
    ]
    accessors = [*dir(pd.Series.str), *dir(pd.Series([pd.NaT]).dt), *dir(pd.Series.cat), *dir(math)]
    return frozenset(n for n in (*_ATTRIBUTES.split(), *ufuncs, *accessors) if n[0] != "_")


def is_in_language(code: str, supplied: Mapping[str, Any]) -> bool:
    """Tell whether an expression may be run. The caller has `supplied` some of its names."""
    for node in ast.walk(syntax_tree(code)):
        if not isinstance(node, _SYNTAX):
            return False
        if isinstance(node, ast.Attribute) and node.attr not in _attributes():
            owner = node.value
            while isinstance(owner, ast.Attribute):
                owner = owner.value
            if not _offers(supplied.get(getattr(owner, "id", "")), node.attr):
                return False
    return True


def _offers(value: Any, attribute: str) -> bool:
    """Supplied code offers its public attributes. Supplied data offer their columns alone."""
    is_data = isinstance(value, Collection) or pd.api.types.is_scalar(value)
    return attribute in getattr(value, "columns", ()) if is_data else attribute[0] != "_"


def listed(named: Named) -> Any:
    """Return the module or function of the language that has a name, or None."""
    default = DEFAULTS.get(named.path)
    if callable(default) and by_name(default) == named:
        return default
    if not named.path:
        return importlib.import_module(named.module) if named.module in _MODULES else None
    top = next((each for each in _MODULES if f"{named.module}.".startswith(f"{each}.")), None)
    if top and named.path in _attributes():
        return getattr(importlib.import_module(top), named.path, None)
    return None
