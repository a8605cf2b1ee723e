"""The functions and constants that every formula can use."""

import builtins
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS

from gplsiam._typing import Array


@dataclass(frozen=True)
class AsFactor:
    """The value of `C(x)`: values to be read as levels."""

    values: Any
    contrasts: Any = None
    levels: Sequence[Any] | None = None


@dataclass(frozen=True)
class AsNumber:
    """The value of `as.numeric(x)`: values never to be read as levels."""

    values: Any


def _cbind(*columns: Any) -> Array:
    return np.column_stack([np.asarray(column, dtype=float) for column in columns])


def _factor(values: Any, levels: Sequence[Any] | None = None) -> AsFactor:
    return AsFactor(values, levels=levels)


# These keep their meaning whatever the caller has bound to the same name.
RESERVED: dict[str, Any] = {
    "C": AsFactor,
    "factor": _factor,
    "as_numeric": AsNumber,
    "I": lambda values: values,
    "c": lambda *values: values,
    "cbind": _cbind,
}

DEFAULTS: dict[str, Any] = {
    **{name: vars(builtins)[name] for name in ("abs", "bool", "float", "int", "len", "list")},
    **{name: vars(builtins)[name] for name in ("max", "min", "pow", "range", "round", "str")},
    **{name: vars(np)[name] for name in ("sqrt", "log1p", "sin", "cos", "tan", "tanh", "pi")},
    **{name: value for name, value in TRANSFORMS.items() if name not in RESERVED},
    "pd": pd,
    "floor": np.floor,
    "ifelse": np.where,
    "TRUE": True,
    "FALSE": False,
    "T": True,
    "F": False,
}
