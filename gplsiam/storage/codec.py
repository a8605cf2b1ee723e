"""Turn a model into JSON and arrays, and back. Only the records of the schema can be rebuilt."""

import math
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np

from gplsiam._typing import Array
from gplsiam.data.expressions.capture import Absent
from gplsiam.data.expressions.named import Named, by_name
from gplsiam.errors import GPLSIAMError
from gplsiam.storage.language import listed
from gplsiam.storage.schema import record_kinds
from gplsiam.storage.value_parts import BUILDERS, take_apart

_CONTAINERS: dict[str, type] = {"tuple": tuple, "list": list, "set": set, "frozenset": frozenset}


class Writer:
    """Collects `arrays`, each once, while it encodes."""

    def __init__(self) -> None:
        self.arrays: list[Array] = []
        self._numbers: dict[int, int] = {}
        self._kinds = {kind.python_class: kind for kind in record_kinds()}

    def encode(self, value: Any) -> Any:
        """Return JSON: a plain value, a record, or a list that starts with the name of a type."""
        if isinstance(value, np.generic):
            return self._scalar(value)
        if value is None or isinstance(value, int | str):
            return value
        if isinstance(value, float) and math.isfinite(value):
            return value
        if isinstance(value, np.ndarray):
            return self._array(value)
        if type(value) in _CONTAINERS.values():
            return [type(value).__name__, *map(self.encode, value)]
        if type(value) is dict:
            return ["dict", *([self.encode(key), self.encode(item)] for key, item in value.items())]
        if kind := self._kinds.get(type(value)):
            pairs = kind.attributes.items()
            fields = {field: self.encode(getattr(value, attribute)) for field, attribute in pairs}
            return {"kind": kind.name} | fields
        if isinstance(value, Absent):
            return ["caller", value.name]
        if parts := take_apart(value):
            return [parts[0], *map(self.encode, parts[1:])]
        if named := by_name(value):
            return ["named", named.module, named.path]
        raise GPLSIAMError(f"The model holds a {type(value).__name__}, which cannot be saved.")

    def _scalar(self, value: np.generic) -> Any:
        if value.dtype.kind in "biuf" and value.dtype.itemsize <= 8:
            return ["number", value.dtype.name, self.encode(value.item())]
        return ["scalar", self._array(np.asarray(value))]

    def _array(self, array: Array) -> Any:
        if array.dtype.hasobject:
            return ["objects", list(array.shape), *map(self.encode, array.ravel())]
        if id(array) not in self._numbers:
            self._numbers[id(array)] = len(self.arrays)
            self.arrays.append(array)
        return ["array", self._numbers[id(array)]]


class Loader:
    """Rebuilds values, given a reader of numbered arrays. Only a `trusted` file may import."""

    def __init__(self, array: Callable[[int], Array], trusted: bool) -> None:
        self._array = cache(array)
        self._trusted = trusted
        self._kinds = {kind.name: kind for kind in record_kinds()}

    def decode(self, node: Any) -> Any:
        """Undo `Writer.encode`."""
        match node:
            case {"kind": name, **fields}:
                if name not in self._kinds and name.startswith(("family:", "smooth:")):
                    raise GPLSIAMError(
                        f"The model uses the {name.replace(':', ' ', 1)}, which is not registered. "
                        "Import the code that adds it, or upgrade gplsiam."
                    )
                kind = self._kinds[name]
                values = {
                    kind.attributes[str(key)]: self.decode(item) for key, item in fields.items()
                }
                return kind.python_class(**values)
            case ["array", number]:
                return self._array(number)
            case ["number", dtype, value]:
                return np.dtype(dtype).type(self.decode(value))
            case ["scalar", array]:
                return self.decode(array)[()]
            case ["objects", shape, *items]:
                return np.fromiter(map(self.decode, items), object, len(items)).reshape(shape)
            case ["dict", *items]:
                return {self.decode(key): self.decode(item) for key, item in items}
            case ["named", module, path]:
                return self._named(Named(module, path))
            case ["caller", name]:
                return Absent(name)
            case [name, *items] if name in _CONTAINERS:
                return _CONTAINERS[name](map(self.decode, items))
            case [name, *parts]:
                return BUILDERS[name](*map(self.decode, parts))
        return node

    def _named(self, named: Named) -> Any:
        try:
            found = named.find() if self._trusted else listed(named)
        except (ImportError, AttributeError):
            found = None
        return Absent(named.path or named.module) if found is None else found
