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
# One entry for each fit under way; the first holds the thread counts to restore after the last.
_limited: list[list[tuple[Any, int]]] = []


@cache
def _libraries() -> list[Any]:
    return list(ThreadpoolController().select(user_api="blas").lib_controllers)


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Keep BLAS to one thread: on small matrices, waking others costs more than it saves."""
    with _lock:
        counts = [] if _limited else [(each, each.get_num_threads()) for each in _libraries()]
        _limited.append([(library, count) for library, count in counts if count != 1])
        for library, _ in _limited[-1]:
            library.set_num_threads(1)
    try:
        yield
    finally:
        with _lock:
            for library, count in _limited.pop():
                library.set_num_threads(count)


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
