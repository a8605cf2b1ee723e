"""Rows in the partitions of a Dask DataFrame. Imported only when one is given."""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import replace
from functools import partial, reduce
from typing import Any

import dask
import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS

from gplsiam._typing import Array
from gplsiam.errors import GPLSIAMError
from gplsiam.formula.encoder import Encoder
from gplsiam.formula.expressions import State, evaluate
from gplsiam.formula.frame import Frame
from gplsiam.formula.reader import Reader, Values, make_reader
from gplsiam.formula.spelling import display
from gplsiam.formula.table import Table
from gplsiam.formula.variables import Variable
from gplsiam.sources.base import T, merge
from gplsiam.sources.clusters import add_clusters
from gplsiam.sources.memory import MemorySource

_HEAD_ROWS = 5_000
_FAN_IN = 8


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
        clusters: str | None = None,
    ) -> None:
        sources = [each.source for each in wanted.values()]
        self._data = _select(data, encoder.reader, sources, [clusters] if clusters else [])
        self._load = partial(_load, encoder, dict(wanted), pad, clusters)

    def reduce(self, function: Callable[[Frame, int], T]) -> T:
        return _gather(self._data, partial(_reduce_part, self._load, function))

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
    part: pd.DataFrame,
) -> MemorySource:
    table = Table(part)
    frame, kept = encoder.read(table, wanted, {})
    if clusters:
        frame = add_clusters(frame, table, clusters, kept)
    if pad or kept is None:
        return MemorySource(frame, part.index, kept)
    return MemorySource(frame, part.index[kept])


def _numbered(function: Callable[[Frame, int], T], partition: int) -> Callable[[Frame, int], T]:
    """Give the parts of different partitions different numbers, and so different seeds."""
    return lambda frame, number: function(frame, (partition << 20) + number)


def _reduce_part(
    load: Callable[[Any], MemorySource], function: Any, part: pd.DataFrame, partition: int
) -> Any:
    source = load(part)
    return source.reduce(_numbered(function, partition)) if source.frame.n else None


def _gather(data: Any, task: Callable[[pd.DataFrame, int], Any]) -> Any:
    """Run a task on every partition and merge the results in a tree, in partition order."""
    run, combine = dask.delayed(task), dask.delayed(lambda *parts: reduce(merge, parts))
    level = [run(part, number) for number, part in enumerate(data.to_delayed())]
    while len(level) > 1:
        level = [combine(*level[i : i + _FAN_IN]) for i in range(0, len(level), _FAN_IN)]
    return level[0].compute()


def _select(data: Any, reader: Reader, sources: Collection[str], also: Sequence[str] = ()) -> Any:
    """Keep only the columns in use, so that Parquet files are read no wider than needed."""
    table = Table(data._meta)
    used = [display(name) for source in sources for name in reader.columns[source]]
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
    return _gather(
        _select(data, reader, sources),
        lambda part, _: summarise(reader.read(Table(part), sources, {}), len(part)),
    )


def learn_reader(
    data: Any, sources: Collection[str], scope: Mapping[str, Any], beside: Mapping[str, Any]
) -> Reader:
    """Return a reader whose stateful transforms have learned from all partitions."""
    reader, beside = make_reader(sources, Table(data._meta), scope, beside)
    refuse_arrays(beside)
    data = _select(data, reader, sources)
    complete = data.dropna()
    share = max(_HEAD_ROWS // data.npartitions, 50)
    head = pd.concat(_gather(complete, lambda part, _: [part.head(share).copy()]))
    reader.read(Table(head), sources, {}, learn=True)
    for source in [source for source, state in reader.states.items() if state]:
        own = _select(complete, reader, [source])
        if _only_standardises(reader, source, head):
            _learn_moments(reader, source, own)
        else:
            # Knots at quantiles and the like need the whole column; it meets on one worker.
            whole = own.repartition(npartitions=1)
            reader.states[source] = _gather(whole, partial(_learn_state, reader, source))[0]
    return reader


def _calls(reader: Reader, source: str, part: pd.DataFrame) -> list[tuple[Any, ...]]:
    """Evaluate an expression and return its calls of stateful transforms."""
    calls: list[tuple[Any, ...]] = []
    raw = reader.complete_rows(Table(part), [source], {})[0]
    state = reader.states[source]
    evaluate(source, reader.inputs(source, raw), reader.scope, state, lambda *c: calls.append(c))
    return calls


def _only_standardises(reader: Reader, source: str, head: pd.DataFrame) -> bool:
    (_, function, args, kwargs), *others = _calls(reader, source, head)
    plain = len(args) == 1 and set(kwargs) <= {"_state"} and np.ndim(args[0]) == 1
    return plain and not others and function in (TRANSFORMS["center"], TRANSFORMS["scale"])


def _learn_moments(reader: Reader, source: str, data: Any) -> None:
    """Correct the state of one `center()` or `scale()` from sums over the partitions."""
    (state,) = reader.states[source].values()

    def moments(part: pd.DataFrame, _: int) -> Array | None:
        if not len(part):
            return None
        x = np.asarray(_calls(reader, source, part)[0][2][0], dtype=float) - state["center"]
        return np.array([len(x), x.sum(), x @ x])

    n, total, squares = _gather(data, moments)
    state["center"] = state["center"] + total / n
    if state["scale"] is not None:
        state["scale"] = np.sqrt((squares - total**2 / n) / (n - state["ddof"]))


def _learn_state(reader: Reader, source: str, part: pd.DataFrame, _: int) -> list[State]:
    fresh = replace(reader, states={}, unportable=[])
    fresh.read(Table(part), [source], {}, learn=True)
    return [fresh.states[source]]
