"""Call formulaic's stateful transforms, such as `scale` and `bs`, on columns that have gaps."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS

from gplsiam._typing import Array
from gplsiam.data.expressions.operators import as_float, is_short_float
from gplsiam.data.expressions.r_transforms import cut_into_intervals
from gplsiam.formula.limits import check_coefficients

# The second argument of these is the number of columns that they allocate.
_EXPANDING = tuple(TRANSFORMS[name] for name in ("poly", "bs", "cr", "cc"))


def is_transform(function: Any) -> bool:
    """Tell whether a function learns from the training rows."""
    return getattr(function, "__is_stateful_transform__", False) is True


def apply_transform(
    function: Any,
    args: tuple[Any, ...],
    kwargs: Mapping[str, Any],
    state: dict[str, Any],
    rows: Array | None,
    label: str,
) -> Any:
    """Return the transform's value, NaN where its input is not finite.

    An empty `state` learns from the `rows` that the model keeps.
    """
    if function in _EXPANDING:
        for size in (*args[1:2], kwargs.get("df"), kwargs.get("degree")):
            check_coefficients(float(size) if isinstance(size, int | np.integer) else 0, label)
        if np.ndim(kwargs.get("knots", 0)) == 1 and not state:
            kwargs = {**kwargs, "knots": sorted(kwargs["knots"])}
    data = as_float(args[0] if args else None)
    if function is cut_into_intervals and args and is_short_float(args[0]):
        data = args[0]  # its breaks are rounded to the column's precision
    if getattr(getattr(data, "dtype", None), "kind", "") != "f" or not np.ndim(data):
        return function(*args, **kwargs, _state=state)

    def apply(values: Any) -> Any:
        return function(values, *args[1:], **kwargs, _state=state)

    numbers = np.asarray(data)
    finite = np.isfinite(numbers).reshape(len(numbers), -1).all(axis=1)
    kept = finite & rows if rows is not None and len(rows) == len(finite) else finite
    if kept.all():
        return apply(data)
    if not kept.any():
        raise ValueError("no row has a value")
    if not state:
        apply(numbers[kept])
    try:
        return _apply_where(apply, numbers, finite)
    except ValueError:
        # A row that is left out anyway may lie beyond the knots.
        return _apply_where(apply, numbers, kept)


def _apply_where(apply: Any, numbers: Array, usable: Array) -> Any:
    """Let a usable row stand in for the others, and blank them in the result."""
    stand_ins = np.where(usable, np.arange(len(usable)), usable.argmax())
    result = apply(numbers[stand_ins])
    held = getattr(result, "__wrapped__", result)
    for values in held.values() if isinstance(held, dict) else [held]:
        if isinstance(values, np.ndarray | pd.Categorical):
            values[~usable] = np.nan
    return result
