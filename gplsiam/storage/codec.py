"""Turn a model into JSON and arrays, and back. Only the classes listed here can be rebuilt."""

import dataclasses
import datetime
import math
from collections.abc import Callable, Mapping
from decimal import Decimal
from functools import cache
from typing import Any

import numpy as np
import pandas as pd

from gplsiam._typing import Array
from gplsiam.errors import GPLSIAMError
from gplsiam.families.links import Link
from gplsiam.families.registry import FAMILIES
from gplsiam.families.response import Response
from gplsiam.fitting.estimate import Estimate
from gplsiam.fitting.paper import PaperIndex
from gplsiam.formula import encoder
from gplsiam.formula.contrasts import Block, Coding
from gplsiam.formula.frame import Frame
from gplsiam.formula.named import Named, by_name
from gplsiam.formula.reader import Reader
from gplsiam.formula.variables import Variable
from gplsiam.inference.likelihood import Likelihood
from gplsiam.record import Record, Statistics
from gplsiam.sources.memory import MemorySource
from gplsiam.storage.indexes import index_from_parts, index_to_parts
from gplsiam.terms.base import Group
from gplsiam.terms.bspline import Basis
from gplsiam.terms.build import SMOOTHS
from gplsiam.terms.linear import LinearTerm
from gplsiam.terms.spline import Axis

_CLASSES: dict[str, type] = {
    kind.__name__: kind
    for kind in (
        *(Record, Statistics, Likelihood, Estimate, Response, Link, *FAMILIES.values()),
        *(encoder.Encoder, Reader, Variable, MemorySource, Frame),
        *(LinearTerm, Block, Coding, Group, Basis, Axis, PaperIndex, *SMOOTHS.values()),
    )
}
_CONTAINERS: dict[str, type] = {"tuple": tuple, "list": list, "set": set, "frozenset": frozenset}
# Values stored as text, and what reads each back. A subclass comes before its base.
_AS_TEXT: dict[str, tuple[type, Callable[[str], Any]]] = {
    "float": (float, float),
    "decimal": (Decimal, Decimal),
    "timestamp": (datetime.datetime, pd.Timestamp),
    "date": (datetime.date, datetime.date.fromisoformat),
    "time": (datetime.time, datetime.time.fromisoformat),
    "timedelta": (pd.Timedelta, pd.Timedelta),
}


class Encoder:
    """Collects `arrays`, each once, while it encodes."""

    def __init__(self) -> None:
        self.arrays: list[Array] = []
        self._numbers: dict[int, int] = {}

    def encode(self, value: Any) -> Any:
        """Return JSON: a plain value, or a list that starts with the name of a kind."""
        if isinstance(value, np.bool_ | np.number):
            value = value.item()
        if (
            value is None
            or isinstance(value, int | str)
            or (isinstance(value, float) and math.isfinite(value))
        ):
            return value
        if isinstance(value, np.ndarray):
            return self._array(value)
        if type(value) in _CONTAINERS.values():
            return [type(value).__name__, *map(self.encode, value)]
        if isinstance(value, dict):
            return ["dict", *([self.encode(key), self.encode(item)] for key, item in value.items())]
        if type(value) in _CLASSES.values():
            fields = {f.name: getattr(value, f.name) for f in dataclasses.fields(value)}
            own = {
                name: self._scope(x) if name == "scope" else self.encode(x)
                for name, x in fields.items()
            }
            return ["object", type(value).__name__, own]
        if isinstance(value, pd.Index):
            return ["index", self.encode(index_to_parts(value))]
        if isinstance(value, pd.Series):
            return ["series", self.encode(value.to_numpy()), self.encode(value.index)]
        if value is pd.NA or value is pd.NaT:
            return ["missing", str(value)]
        for name, (kind, _) in _AS_TEXT.items():
            if isinstance(value, kind):
                return [name, str(value)]
        if named := by_name(value):
            return ["named", named.module, named.path]
        raise GPLSIAMError(
            f"The model holds a {type(value).__name__}, which cannot be saved. If it is in the "
            "data's index, reset the index or use include_data=False."
        )

    def _array(self, array: Array) -> Any:
        if array.dtype.hasobject:
            return ["objects", list(array.shape), *map(self.encode, array.ravel())]
        if id(array) not in self._numbers:
            self._numbers[id(array)] = len(self.arrays)
            self.arrays.append(array)
        return ["array", self._numbers[id(array)]]

    def _scope(self, scope: Mapping[str, Any]) -> Any:
        """What cannot be stored, such as a notebook's function, is looked up again on loading."""
        items = []
        for name, value in scope.items():
            try:
                items.append([name, self.encode(value)])
            except GPLSIAMError:
                items.append([name, ["caller", name]])
        return ["dict", *items]


@dataclasses.dataclass(frozen=True)
class Absent:
    """Stands in for something that a formula needs and the loader could not find."""

    name: str

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        raise GPLSIAMError(
            f"the saved model does not hold {self.name!r}. Define or import it before load(), or "
            "pass it in context=."
        )

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__") or name == "name":
            raise AttributeError(name)
        return self()

    __getitem__ = __call__


class Decoder:
    """Rebuilds values, given a reader of numbered arrays and the caller's variables."""

    def __init__(self, array: Callable[[int], Array], scope: Mapping[str, Any]) -> None:
        self._array, self._scope = cache(array), scope

    def decode(self, node: Any) -> Any:
        """Undo `Encoder.encode`."""
        if not isinstance(node, list):
            return node
        match node:
            case ["array", number]:
                return self._array(number)
            case ["objects", shape, *items]:
                return np.fromiter(map(self.decode, items), object, len(items)).reshape(shape)
            case ["dict", *items]:
                return {self.decode(key): self.decode(item) for key, item in items}
            case ["object", name, fields]:
                return _CLASSES[name](**{key: self.decode(item) for key, item in fields.items()})
            case ["index", parts]:
                return index_from_parts(self.decode(parts))
            case ["series", values, index]:
                return pd.Series(self.decode(values), self.decode(index))
            case ["missing", text]:
                return pd.NaT if text == "NaT" else pd.NA
            case ["named", module, path]:
                try:
                    return Named(module, path).find()
                except (ImportError, AttributeError):
                    return self._scope.get(path or module, Absent(f"{module}.{path}".rstrip(".")))
            case ["caller", name]:
                return self._scope.get(name, Absent(name))
            case [kind, text] if kind in _AS_TEXT:
                return _AS_TEXT[kind][1](text)
        return _CONTAINERS[node[0]](map(self.decode, node[1:]))
