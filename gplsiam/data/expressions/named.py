"""Refer to a module, function or class of the caller's by the name that imports it."""

import importlib
from collections.abc import Mapping
from functools import reduce
from types import ModuleType
from typing import Any

import numpy as np

from gplsiam._frozen import frozen


@frozen
class Named:
    """The attribute at a dotted `path` in a module, or the module itself."""

    module: str
    path: str = ""

    def find(self) -> Any:
        """Import the object."""
        return reduce(
            getattr, filter(None, self.path.split(".")), importlib.import_module(self.module)
        )


def by_name(value: Any) -> Named | None:
    """Return a name that finds the value in another process, if there is one."""
    if isinstance(value, ModuleType):
        return Named(value.__name__)
    path = getattr(value, "__qualname__", None) or getattr(value, "__name__", None)
    modules = [getattr(value, "__module__", None)]
    modules += ["numpy", "scipy.special"] if isinstance(value, np.ufunc) else []
    for module in modules:
        if isinstance(path, str) and isinstance(module, str) and module != "__main__":
            try:
                if Named(module, path).find() is value:
                    return Named(module, path)
            except (ImportError, AttributeError):
                continue
    return None


def modules_by_name(values: Mapping[str, Any]) -> dict[str, Any]:
    """Replace each module by its name, since modules do not pickle."""
    return {
        name: Named(value.__name__) if isinstance(value, ModuleType) else value
        for name, value in values.items()
    }


def modules_found(values: Mapping[str, Any]) -> dict[str, Any]:
    """Undo `modules_by_name`."""
    return {
        name: value.find() if isinstance(value, Named) else value for name, value in values.items()
    }
