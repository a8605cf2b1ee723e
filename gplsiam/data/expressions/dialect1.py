"""Evaluate expressions as the models in files of format 1 were fitted.

Their coefficients belong to these values: integers as floats, dates in UTC, rows dropped for a
missing input, and NumPy's meaning of each function.
"""

import builtins
import operator
from typing import Any

import numpy as np
import pandas as pd

from gplsiam.data.columns import Column
from gplsiam.data.expressions.evaluation import Dialect
from gplsiam.data.expressions.functions import DEFAULTS, RESERVED, identity


def _apply(name: str, *operands: Any) -> Any:
    return getattr(operator, name)(*operands)


DIALECT_1 = Dialect(
    RESERVED | {"as_numeric": identity, "c": lambda *values: values},
    DEFAULTS
    | {name: vars(builtins)[name] for name in ("max", "min", "pow", "round")}
    | {"exp10": lambda x: np.power(x, 10), "ifelse": np.where, "log": np.log},
    _apply,
    _apply,
)


def input_of(column: Column, source: str) -> pd.Series:
    """Return a column without gaps as the expression saw it."""
    as_levels = source.startswith(("C(", "factor("))
    if column.declared and (as_levels or column.kind == "text"):
        return pd.Series(column.values)
    values = np.asarray(column.values)
    widen = values.dtype.kind in "iu" and not as_levels
    return pd.Series(values, dtype=float if widen else None, copy=True)
