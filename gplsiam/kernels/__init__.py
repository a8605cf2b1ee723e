"""Inner loops in C, which `pip install` builds where it finds a compiler.

`compiled` holds them, or is None. Each caller has the NumPy code for the same result right beside
the call, so they only save time. `module.c` lists them with the shapes of their arguments.
"""

from importlib import import_module
from typing import Any

from gplsiam.kernels.sources import checksum


def _load() -> Any:
    try:
        module = import_module("_gplsiam_kernels")
    except ImportError:
        return None
    # A checkout may have moved on since it was installed.
    return module if module.checksum == checksum() else None


compiled = _load()
