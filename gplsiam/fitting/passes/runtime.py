"""A limit on BLAS threads while any fit is under way."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

from threadpoolctl import ThreadpoolController

_lock = threading.Lock()
# One entry for each fit under way; the first holds the limits to restore after the last.
_limiters: list[Any] = []


@cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Keep BLAS to one thread: on small matrices, waking others costs more than it saves."""
    with _lock:
        if _limiters or all(each.num_threads == 1 for each in _controller().lib_controllers):
            _limiters.append(None)
        else:
            _limiters.append(_controller().limit(limits=1))
            _let_any_thread_restore()
    try:
        yield
    finally:
        with _lock:
            if (limiter := _limiters.pop()) is not None:
                limiter.restore_original_limits()
                _let_any_thread_restore()


def _let_any_thread_restore() -> None:
    """threadpoolctl 3.8 ignores other threads until the one that set a limit leaves a `with`."""
    with _controller().limit(limits=None):
        pass
