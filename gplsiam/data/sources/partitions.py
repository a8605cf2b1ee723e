"""Rows in the partitions of a Dask DataFrame. Imported only when one is given."""

import copy
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from gplsiam._typing import Array
from gplsiam.data.encoding.encoder import Encoder
from gplsiam.data.encoding.reader import Reader
from gplsiam.data.encoding.variables import Variable
from gplsiam.data.expressions.capture import for_workers
from gplsiam.data.expressions.values import Values
from gplsiam.data.frame import Frame
from gplsiam.data.series.predecessors import Linking, starts, with_predecessors
from gplsiam.data.sources.clusters import add_clusters
from gplsiam.data.sources.gathering import gather, gather_parts
from gplsiam.data.sources.inputs import read_inputs
from gplsiam.data.sources.memory import MemorySource
from gplsiam.data.sources.source import T
from gplsiam.data.table import Table
from gplsiam.errors import GPLSIAMError
from gplsiam.formula.spelling import display

_BORROWED = "rows from one that is borrowed to the first of this partition"


class DaskSource:
    """Partitions that are read and encoded afresh, where they live, in every pass.

    With `pad`, row-wise results keep incomplete rows as NaN; without, they leave them out.
    """

    frame = None

    def __init__(
        self,
        data: Any,
        encoder: Encoder,
        wanted: Mapping[str, Variable],
        pad: bool,
        clusters: tuple[str, ...] = (),
        series: Linking | None = None,
    ) -> None:
        reader = replace(encoder.reader, scope=for_workers(encoder.reader.scope))
        encoder = replace(encoder, reader=reader)
        sources = [each.source for each in wanted.values()]
        also = [name for name in (*clusters, series and series.ar_start) if name]
        self._whole = data
        self._last_row = series and partial(_last_counted_row, encoder, dict(wanted), series)
        self._select(list(select(data, encoder.reader, sources, also).columns))
        self._load: Callable[[pd.DataFrame], MemorySource] = partial(
            _load, encoder, dict(wanted), pad, clusters, series
        )

    def _select(self, labels: list[Any]) -> None:
        self._labels = labels
        self._data = self._whole[labels]
        self._data = _with_rows_before(self._data, self._last_row) if self._last_row else self._data
        vars(self).pop("_parts", None)

    @cached_property
    def _parts(self) -> list[Any]:
        return list(self._data.to_delayed())

    def reduce(self, function: Callable[[Frame, int], T]) -> T:
        return gather_parts(self._parts, partial(_reduce_part, self._load, function))

    def mapped(self, change: Callable[[Frame], Frame]) -> "DaskSource":
        other = copy.copy(self)
        other._load = partial(_load_changed, self._load, change)
        return other

    def joined(self, encoder: Encoder) -> "DaskSource":
        """Return the same rows with the variables of another model that reads no other column."""
        other = copy.copy(self)
        other._load = partial(_load_joined, self._load, encoder)
        return other

    def with_inputs(self, names: Sequence[str]) -> "DaskSource":
        other = copy.copy(self)
        labels = Table(self._whole._meta).names
        if added := [labels[n] for n in names if n in labels and labels[n] not in self._labels]:
            other._select([*self._labels, *dict.fromkeys(added)])
        other._load = partial(_load_inputs, self._load, names)
        return other

    def table(self, function: Callable[[Frame, int], Array], names: Sequence[Any]) -> Any:
        meta = pd.DataFrame(columns=list(names), index=self._data._meta.index, dtype=float)
        load = self._load

        def task(part: pd.DataFrame, partition_info: Any = None) -> pd.DataFrame:
            return load(part).table(_numbered(function, partition_info["number"]), names)

        return self._data.map_partitions(task, meta=meta)

    def series(self, function: Callable[[Frame, int], Array], name: str | None = None) -> Any:
        return self.table(function, ["value"])["value"].rename(name or "value")


def _load(
    encoder: Encoder,
    wanted: Mapping[str, Variable],
    pad: bool,
    clusters: tuple[str, ...],
    series: Linking | None,
    part: pd.DataFrame,
) -> MemorySource:
    table = Table(part)
    frame, kept = encoder.read(table, wanted, {}, "new" if pad else "again")
    if clusters:
        frame = add_clusters(frame, table, clusters, kept)
    if series:
        distances = part[_BORROWED].to_numpy()
        is_borrowed = distances > 0
        frame = with_predecessors(frame, table, series.ar_start, kept, distances.max(initial=1) - 1)
        kept = np.arange(frame.n) if kept is None else kept
        places = np.flatnonzero(~is_borrowed[kept])
        return MemorySource(frame.take(places), part.index[kept[places]])
    if pad or kept is None:
        return MemorySource(frame, part.index, kept)
    return MemorySource(frame, part.index[kept])


def _last_counted_row(
    encoder: Encoder, wanted: Mapping[str, Variable], series: Linking, part: pd.DataFrame, _: int
) -> list[tuple[pd.DataFrame | None, int, bool]]:
    """Return that row if there is one, how many come after it, and whether one starts a series."""
    table = Table(part)
    frame, kept = encoder.read(table, wanted, {}, "again")
    counted = (np.arange(frame.n) if kept is None else kept)[frame.weights > 0]
    end = int(counted.max(initial=-1)) + 1
    row = part.iloc[end - 1 : end] if end else None
    return [(row, len(part) - end, bool(starts(table, series.ar_start)[end:].any()))]


def _with_rows_before(data: Any, last_row: Callable[[pd.DataFrame, int], Any]) -> Any:
    """Start each partition with the last row before it that counts, marked as borrowed."""
    before: list[tuple[pd.DataFrame | None, int]] = [(None, 0)]
    for row, after, is_ended in gather(data, last_row):
        row, distance = before[-1] if row is None else (row, 1)
        before.append((None if is_ended else row, distance + after))

    def task(part: pd.DataFrame, partition_info: Any = None) -> pd.DataFrame:
        row, distance = before[partition_info["number"]]
        whole = part if row is None or not len(part) else pd.concat([row, part])
        is_borrowed = np.arange(len(whole)) < len(whole) - len(part)
        return whole.assign(**{_BORROWED: distance * is_borrowed})

    meta = data._meta.assign(**{_BORROWED: 0})
    return data.map_partitions(task, meta=meta, enforce_metadata=False)


def _load_changed(
    load: Callable[[Any], MemorySource], change: Callable[[Frame], Frame], part: pd.DataFrame
) -> MemorySource:
    return load(part).mapped(change)


def _load_joined(
    load: Callable[[Any], MemorySource], encoder: Encoder, part: pd.DataFrame
) -> MemorySource:
    loaded = load(part.reset_index(drop=True))
    extra = encoder.read(Table(part.iloc[loaded.index]), encoder.variables, {}, "again")[0]
    if extra.n != loaded.frame.n:
        raise GPLSIAMError("The two models leave out different rows. Drop missing values first.")
    return loaded.mapped(lambda frame: Frame(frame.n, extra.columns | frame.columns))


def _load_inputs(
    load: Callable[[Any], MemorySource], names: Sequence[str], part: pd.DataFrame
) -> MemorySource:
    loaded = load(part.reset_index(drop=True))
    inputs = read_inputs(Table(part), names, np.asarray(loaded.labels(np.arange(loaded.frame.n))))
    loaded = loaded.mapped(lambda frame: Frame(frame.n, frame.columns | inputs))
    return replace(loaded, index=part.index[loaded.index])


def _numbered(function: Callable[[Frame, int], T], partition: int) -> Callable[[Frame, int], T]:
    """Give the parts of different partitions different numbers, and so different seeds."""
    return lambda frame, number: function(frame, (partition << 20) + number)


def _reduce_part(
    load: Callable[[Any], MemorySource], function: Any, part: pd.DataFrame, partition: int
) -> Any:
    source = load(part)
    return source.reduce(_numbered(function, partition)) if source.frame.n else None


def select(data: Any, reader: Reader, sources: Collection[str], also: Sequence[str] = ()) -> Any:
    """Keep only the columns in use, so that Parquet files are read no wider than needed."""
    table = Table(data._meta)
    used = [display(name) for name in reader.columns(sources)]
    names = dict.fromkeys([*used, *also])
    for name in names:
        if name not in table.names:
            raise table.not_found(name)
    return data[[table.names[name] for name in names] or list(data.columns[:1])]


def refuse_arrays(beside: Mapping[str, Any]) -> None:
    """Arrays cannot be matched to the rows of partitions."""
    if beside:
        raise GPLSIAMError(
            f"With a Dask DataFrame, {display(next(iter(beside)))} must name a column of it."
        )


def survey(
    data: Any, reader: Reader, sources: Collection[str], summarise: Callable[[Values, int], T]
) -> T:
    """Evaluate the expressions on every partition and merge the summaries."""
    return gather(
        select(data, reader, sources),
        lambda part, _: summarise(reader.read(Table(part), sources, {}), len(part)),
    )
