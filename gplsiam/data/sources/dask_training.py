"""Teach a reader what the whole of a Dask DataFrame would, without gathering it."""

import copy
import re
from collections.abc import Collection
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS

from gplsiam._typing import Array
from gplsiam.data.encoding.reader import Reader
from gplsiam.data.expressions.operators import as_float
from gplsiam.data.expressions.reading import Reading
from gplsiam.data.sources.gathering import gather, stacked
from gplsiam.data.sources.partitions import select
from gplsiam.data.table import Table
from gplsiam.errors import GPLSIAMError
from gplsiam.formula.spelling import display

_HEAD_ROWS = 5_000
_FEWEST_HEAD_ROWS = 50  # from each partition
_TRANSFORM_CALL = re.compile(r"\b(?:center|scale|standardize|poly|bs|cr|cs|cc|ns|cut)\(")


_LOOP = re.compile(r"\b(?:for|lambda)\b")


class _Reached(BaseException):
    """Stops an evaluation at its first stateful transform, and carries that call."""


def train(reader: Reader, data: Any, sources: Collection[str]) -> None:
    """Learn dtypes from the first rows of each partition, and states from all rows."""
    data = select(data, reader, sources)
    share = max(_HEAD_ROWS // data.npartitions, _FEWEST_HEAD_ROWS)
    head = _joined(gather(data, partial(_head, share)))
    computed = [reader.readings[source] for source in sources]
    computed = [reading for reading in computed if not reading.is_column]
    stateful = [each.source for each in computed if _first_transform(reader, each, head)]
    stateless = [source for source in sources if source not in stateful]
    reader.read(Table(head), stateless, {}, "learn")
    modelled = partial(_modelled_rows, copy.deepcopy(reader), stateless, stateful)
    for source in stateful:
        reading = reader.readings[source]
        function, args, kwargs = _first_transform(reader, reading, head)
        standardises = function in (TRANSFORMS["center"], TRANSFORMS["scale"])
        is_alone = len(_TRANSFORM_CALL.findall(source)) == 1 and not _LOOP.search(source)
        if standardises and is_alone and len(args) == 1 and not kwargs and np.ndim(args[0]) == 1:
            _learn_moments(reader, reading, data, modelled, head, function)
        else:
            _learn_on_one_worker(reader, reading, data, modelled)
    reader.read(Table(head), sources, {}, "learn")


def _head(share: int, part: pd.DataFrame, _: int) -> list[pd.DataFrame]:
    """Return some of a partition's rows, the complete ones first."""
    if not part.iloc[:share].isna().any(axis=None):
        return [part.iloc[:share].copy()]
    order = part.isna().any(axis=1).to_numpy().argsort(kind="stable")
    return [part.iloc[order[:share]].copy()]


def _joined(parts: list[pd.DataFrame]) -> pd.DataFrame:
    """Stack partitions. Where each has categories of its own, they become the sorted union."""
    joined = stacked(parts)
    for j, name in enumerate(joined.columns):
        dtypes = [part.dtypes.iloc[j] for part in parts]
        is_categorical = all(isinstance(dtype, pd.CategoricalDtype) for dtype in dtypes)
        if is_categorical and not isinstance(joined.dtypes.iloc[j], pd.CategoricalDtype):
            if any(dtype.ordered for dtype in dtypes):
                raise GPLSIAMError(
                    f"The partitions order the categories of {name!r} differently. Give the column "
                    "one CategoricalDtype."
                )
            union = pd.Categorical([label for dtype in dtypes for label in dtype.categories]).dtype
            joined[name] = joined[name].astype(union)
    return joined


def _first_transform(reader: Reader, reading: Reading, part: pd.DataFrame) -> tuple[Any, ...]:
    """Return the function and arguments of an expression's first stateful call, if it has one."""

    def stop(function: Any, args: tuple[Any, ...], kwargs: Any, *_: Any) -> None:
        raise _Reached(function, args, kwargs)

    series, columns = reader.fetch(Table(part), [reading.source], {})
    for plain in (False, True):
        trial = replace(reading, state={}, plain=plain)
        try:
            trial.on(trial.inputs(series, columns), part.index, reader.scope, transform=stop)
            return ()
        except _Reached as reached:
            return reached.args
        except GPLSIAMError:
            continue
    return ()


def _modelled_rows(
    reader: Reader, stateless: list[str], stateful: list[str], part: pd.DataFrame
) -> pd.DataFrame:
    """Return the rows of a partition that the model keeps."""
    kept = reader.read(Table(part), stateless, {}, "again").kept
    part = part if kept is None else part.iloc[kept]
    for source in stateful:
        if len(part) and (call := _first_transform(reader, reader.readings[source], part)):
            gaps = np.asarray(pd.isna(call[1][0]))
            part = part[~gaps.reshape(len(part), -1).any(axis=1)]
    return part


def _learn_moments(
    reader: Reader, reading: Reading, data: Any, modelled: Any, head: pd.DataFrame, function: Any
) -> None:
    """Learn the state of one `center()` or `scale()` from sums over the partitions."""

    def moments(part: pd.DataFrame, _: int) -> list[Array]:
        if not len(part := modelled(part)):
            return []
        x = np.asarray(as_float(_first_transform(reader, reading, part)[1][0]), dtype=float)
        return [np.array([len(x), x.mean(), len(x) * x.var()])]

    if not (parts := gather(data, moments)):
        return
    counts, means, squares = np.transpose(parts)
    mean = counts @ means / counts.sum()
    variance = (squares.sum() + counts @ (means - mean) ** 2) / max(counts.sum() - 1, 1)
    scale = np.sqrt(variance) if function is TRANSFORMS["scale"] else None
    # A trial on the first rows shows under which number the call keeps its state.
    trial = replace(reading, state={})
    series, columns = reader.fetch(Table(head), [reading.source], {})
    trial.value(series, columns, head.index, reader.scope, None, learn=True)
    reading.state = {number: {"ddof": 1, "center": mean, "scale": scale} for number in trial.state}


def _learn_on_one_worker(reader: Reader, reading: Reading, data: Any, modelled: Any) -> None:
    """Knots at quantiles and the like need whole columns."""
    table = Table(data._meta)
    columns = [table.names[display(name)] for name in reading.columns]
    whole = data.map_partitions(
        lambda part: modelled(part)[columns], meta=data._meta[columns], enforce_metadata=False
    )

    def learn(part: pd.DataFrame, _: int) -> list[Any]:
        fresh = copy.deepcopy(reader)
        fresh.read(Table(part), [reading.source], {}, "learn")
        return [fresh.readings[reading.source].state]

    reading.state = gather(whole.repartition(npartitions=1), learn)[0]
