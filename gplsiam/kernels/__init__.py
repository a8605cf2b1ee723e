"""Inner loops in C, which `pip install` builds where it finds a compiler.

`compiled` holds them, or is None. Each caller has the NumPy code for the same result right beside
the call, so they only save time. `module.c` lists them with the shapes of their arguments.
"""

from importlib import import_module
from typing import Any

from gplsiam.errors import warn
from gplsiam.kernels.sources import checksum


def _load() -> Any:
    try:
        module = import_module("_gplsiam_kernels")
    except ImportError:
        return None
    # A checkout may have moved on since it was installed.
    if module.checksum == checksum():
        return module
    warn(
        f"The compiled kernels in {module.__file__} were built from other sources than this "
        "gplsiam's, so fits use NumPy alone and are slower. Install gplsiam again to rebuild them."
    )
    return None


compiled = _load()
