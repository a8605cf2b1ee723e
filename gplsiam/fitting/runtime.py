"""What surrounds a fit: a limit on BLAS threads, and a progress bar if it takes long."""

import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

from threadpoolctl import ThreadpoolController

_QUIET_SECONDS = 2.0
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


@contextmanager
def progress_bar(progress: bool | None) -> Iterator[Callable[[], None]]:
    """Yield a function to call after each pass. None shows long fits to a person only."""
    watched = "ipykernel" in sys.modules or getattr(sys.stderr, "isatty", bool)()
    if not (watched if progress is None else progress):
        yield lambda: None
        return
    due = time.monotonic() + (0 if progress else _QUIET_SECONDS)
    bar = None
    passes = 0

    def tick() -> None:
        nonlocal bar, passes
        passes += 1
        if bar is not None:
            bar.update()
        elif time.monotonic() >= due:
            from tqdm import tqdm

            bar = tqdm(desc="Fitting", unit=" passes", initial=passes, leave=False)

    try:
        yield tick
    finally:
        if bar is not None:
            bar.close()
