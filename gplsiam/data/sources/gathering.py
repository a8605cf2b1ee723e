"""Run a task on each partition of a Dask DataFrame. Imported only when one is given."""

from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd

from gplsiam._typing import Array
from gplsiam.data.sources.source import merge

_FAN_IN = 8


def gather(data: Any, task: Callable[[pd.DataFrame, int], Any]) -> Any:
    """Run a task on every partition and merge the results in a tree, in partition order."""
    return gather_parts(data.to_delayed(), task)


def gather_parts(parts: Sequence[Any], task: Callable[[pd.DataFrame, int], Any]) -> Any:
    run = dask.delayed(task)
    combine = dask.delayed(lambda *parts: reduce(merge, parts))
    level = [run(part, number) for number, part in enumerate(parts)]
    while len(level) > 1:
        level = [combine(*level[i : i + _FAN_IN]) for i in range(0, len(level), _FAN_IN)]
    return level[0].compute()


def stacked(parts: list[pd.DataFrame]) -> pd.DataFrame:
    """Stack partitions. An empty one may have other dtypes, and is left out."""
    return pd.concat([part for part in parts if len(part)] or parts[:1])


def sorted_by(data: Any, name: str, values: Array) -> Any:
    """Return the frame with one more column, in its order. The workers keep a sorted one."""
    lengths = gather(data[list(data.columns[:1])], lambda part, _: [len(part)])
    pieces = np.split(values, np.cumsum(lengths)[:-1])
    added = dask.delayed(lambda part, piece: part.assign(**{name: piece}))
    parts = [added(part, piece) for part, piece in zip(data.to_delayed(), pieces)]
    data = dd.from_delayed(parts, meta=data._meta.assign(**{name: 0.0}), verify_meta=False)
    if (np.diff(values[np.isfinite(values)]) > 0).all():
        return data
    return data.sort_values(name).persist()
