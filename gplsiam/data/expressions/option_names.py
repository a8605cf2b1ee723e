"""R's names that are known in a term's options, unless the caller has variables so named."""

from typing import Any

import numpy as np
import pandas as pd

_ROUNDING = 1e-10  # of a step: seq(0, 0.3, 0.1) reaches its end


def _list(*values: Any, **named: Any) -> Any:
    """R's `list`, which is also Python's for one iterable that is no list of numbers."""
    if len(values) == 1 and not named and np.iterable(values[0]):
        is_numeric = all(isinstance(value, int | float) for value in values[0])
        return [values[0]] if is_numeric and isinstance(values[0], list) else list(values[0])
    return named or list(values)


def _seq(start: float, to: float | None = None, by: float = 0, length: int | None = None) -> Any:
    start, to = (1, start) if to is None else (start, to)
    if length:
        return np.linspace(start, to, length)
    by = by or (1 if to >= start else -1)
    return start + by * np.arange(int((to - start) / by + _ROUNDING) + 1, dtype=float)


OPTION_NAMES: dict[str, Any] = {
    "NULL": None,
    "T": True,
    "F": False,
    "length": lambda x: x.shape[1] if isinstance(x, pd.DataFrame) else np.size(x),
    "nrow": len,
    "ncol": lambda x: np.shape(x)[1],
    "unique": lambda x: pd.unique(pd.Series(x)),
    "nlevels": lambda x: len(pd.Categorical(x).categories),
    "rep": lambda x, times: np.tile(x, times).tolist(),
    "seq": _seq,
    "list": _list,
}
