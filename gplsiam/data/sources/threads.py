"""Share the parts of many rows among threads. NumPy and the kernels let them run side by side."""

import os
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextvars import copy_context
from itertools import islice
from typing import Any

from gplsiam.data.sources.source import T

_MOST_THREADS = 16


def in_threads(function: Callable[[Any], T], jobs: Iterable[Any]) -> Iterator[T]:
    """Yield the results in order. Each job has the caller's error state of NumPy."""
    jobs = iter(jobs)
    with ThreadPoolExecutor(min(_cores(), _MOST_THREADS)) as pool:
        while batch := list(islice(jobs, _MOST_THREADS)):
            for future in [pool.submit(copy_context().run, function, job) for job in batch]:
                yield future.result()


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
