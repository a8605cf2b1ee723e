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
from gplsiam.data.expressions.values import Values
from gplsiam.data.frame import Frame
from gplsiam.data.series.predecessors import Linking, with_predecessors
from gplsiam.data.series.timeline import PLACE
from gplsiam.data.sources.clusters import Columns, add_clusters
from gplsiam.data.sources.gathering import gather, gather_parts
from gplsiam.data.sources.inputs import read_inputs
from gplsiam.data.sources.memory import MemorySource
from gplsiam.data.sources.source import T
from gplsiam.data.table import Table
from gplsiam.errors import GPLSIAMError
from gplsiam.formula.spelling import display

_BORROWED = "borrowed from the partition before"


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
        clusters: Any = None,
        series: Linking | None = None,
    ) -> None:
        sources = [each.source for each in wanted.values()]
        also = list(clusters) if isinstance(clusters, Columns) else [clusters]
        also = [name for name in (*also, series and series.ar_start) if name]
        self._whole = data
        self._is_linked = series is not None
        self._select(list(select(data, encoder.reader, sources, also).columns))
        self._load: Callable[[pd.DataFrame], MemorySource] = partial(
            _load, encoder, dict(wanted), pad, clusters, series
        )

    def _select(self, labels: list[Any]) -> None:
        self._labels = labels
        self._data = self._whole[labels]
        self._data = _with_rows_before(self._data) if self._is_linked else self._data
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
    clusters: str | None,
    series: Linking | None,
    part: pd.DataFrame,
) -> MemorySource:
    table = Table(part)
    frame, kept = encoder.read(table, wanted, {}, "new" if pad else "again")
    if clusters:
        frame = add_clusters(frame, table, clusters, kept)
    if series:
        is_borrowed = part[_BORROWED].to_numpy(bool)
        before = part[PLACE].iloc[0] if is_borrowed.any() and PLACE in part else None
        frame = with_predecessors(frame, table, series.ar_start, kept, is_borrowed.any(), before)
        kept = np.arange(frame.n) if kept is None else kept
        own = np.flatnonzero(~is_borrowed[kept])
        return MemorySource(frame.take(own), part.index[kept[own]])
    if pad or kept is None:
        return MemorySource(frame, part.index, kept)
    return MemorySource(frame, part.index[kept])


def _with_rows_before(data: Any) -> Any:
    """Start each partition with the row before it, marked as borrowed."""
    before = [None]
    for last in gather(data, lambda part, _: [part.iloc[-1:]]):
        before.append(last if len(last) else before[-1])

    def task(part: pd.DataFrame, partition_info: Any = None) -> pd.DataFrame:
        row = before[partition_info["number"]]
        whole = part if row is None or not len(part) else pd.concat([row, part])
        return whole.assign(**{_BORROWED: np.arange(len(whole)) < len(whole) - len(part)})

    meta = data._meta.assign(**{_BORROWED: False})
    return data.map_partitions(task, meta=meta, enforce_metadata=False)


def _load_changed(
    load: Callable[[Any], MemorySource], change: Callable[[Frame], Frame], part: pd.DataFrame
) -> MemorySource:
    return load(part).mapped(change)


def _load_joined(
    load: Callable[[Any], MemorySource], encoder: Encoder, part: pd.DataFrame
) -> MemorySource:
    own = load(part.reset_index(drop=True))
    extra = encoder.read(Table(part.iloc[own.index]), encoder.variables, {}, "again")[0]
    if extra.n != own.frame.n:
        raise GPLSIAMError("The two models leave out different rows. Drop missing values first.")
    return own.mapped(lambda frame: Frame(frame.n, extra.columns | frame.columns))


def _load_inputs(
    load: Callable[[Any], MemorySource], names: Sequence[str], part: pd.DataFrame
) -> MemorySource:
    own = load(part.reset_index(drop=True))
    inputs = read_inputs(Table(part), names, np.asarray(own.labels(np.arange(own.frame.n))))
    own = own.mapped(lambda frame: Frame(frame.n, frame.columns | inputs))
    return replace(own, index=part.index[own.index])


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
