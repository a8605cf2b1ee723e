"""A progress bar for long work. It runs on a clock, so a long pass or solve still shows it."""

import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

_QUIET_SECONDS = 2.0
_REFRESH_SECONDS = 0.5


class _Bar:
    def __init__(self, title: str, quiet_seconds: float) -> None:
        self.passes = 0
        self._title = title
        self._start = time.time()
        self._done = threading.Event()
        self._bar: Any = None
        if not quiet_seconds:
            self._show()
        self._clock = threading.Thread(target=self._run, args=(quiet_seconds,), daemon=True)
        self._clock.start()

    def _run(self, quiet_seconds: float) -> None:
        pause = quiet_seconds or _REFRESH_SECONDS
        while not self._done.wait(pause):
            self._show()
            pause = _REFRESH_SECONDS

    def _show(self) -> None:
        if self._bar is None:
            from tqdm import tqdm

            self._bar = tqdm(desc=self._title, unit=" passes", initial=self.passes, leave=False)
            self._bar.start_t = self._start
            self._bar.initial = 0
        self._bar.n = self.passes
        self._bar.refresh()

    def close(self) -> None:
        self._done.set()
        self._clock.join()
        if self._bar is not None:
            self._bar.close()


_current: ContextVar[_Bar | None] = ContextVar("progress bar", default=None)


@contextmanager
def progress_bar(progress: bool | None, title: str = "Fitting") -> Iterator[None]:
    """Show a bar, unless one is open. None shows it for long work, and to a person only."""
    watched = "ipykernel" in sys.modules or getattr(sys.stderr, "isatty", bool)()
    if _current.get() or not (watched if progress is None else progress):
        yield
        return
    bar = _Bar(title, 0 if progress else _QUIET_SECONDS)
    token = _current.set(bar)
    try:
        yield
    finally:
        _current.reset(token)
        bar.close()


def count_pass() -> None:
    """Tell any open bar of one more pass over the rows."""
    if bar := _current.get():
        bar.passes += 1
