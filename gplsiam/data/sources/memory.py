"""Rows held in memory."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import field, replace
from functools import reduce
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from gplsiam._frozen import frozen
from gplsiam._typing import Array
from gplsiam.data.frame import Frame, part_edges
from gplsiam.data.sources.inputs import input_key, read_inputs
from gplsiam.data.sources.source import Source, T, merge
from gplsiam.data.sources.threads import in_threads
from gplsiam.data.table import Table
from gplsiam.formula.limits import check_cells

_PART_ROWS = 65_536
_MOST_THREADED_COLUMNS = 40  # each thread may hold a few copies of its part


@frozen
class MemorySource:
    """A frame and its index. With `kept`, the frame's rows are at those positions of the index.

    `inputs` holds the columns behind the model's expressions, for the rows of the frame. `origin`
    is the user's table and the rows' positions in it; it is neither saved nor pickled.
    """

    frame: Frame
    index: Any = None
    kept: Array | None = None
    inputs: dict[str, Any] = field(default_factory=dict)

    origin: tuple[Table, Array | None] | None = field(default=None, compare=False)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"origin": None}

    def _parts(self) -> Iterator[tuple[slice, Frame]]:
        for start, stop in pairwise(part_edges(self.frame, _PART_ROWS)):
            rows = slice(start, stop)
            yield rows, self.frame if stop - start == self.frame.n else self.frame.take(rows)

    def reduce(self, function: Callable[[Frame, int], T]) -> T:
        results = (function(part, number) for number, (_, part) in enumerate(self._parts()))
        return reduce(merge, results)

    def in_order(self, key: str = "place") -> "MemorySource":
        """Sort the rows by a column, if they have it. Row-wise results keep the table's order."""
        if key not in self.frame.columns or (np.diff(self.frame[key]) >= 0).all():
            return self
        order = np.argsort(self.frame[key], kind="stable")
        inputs = {key: values[order] for key, values in self.inputs.items()}
        kept = order if self.kept is None else self.kept[order]
        origin = self.origin
        if origin:
            origin = origin[0], order if origin[1] is None else origin[1][order]
        return MemorySource(self.frame.take(order), self.index, kept, inputs, origin)

    def with_inputs(self, names: Sequence[str]) -> "MemorySource":
        lacking = [name for name in names if input_key(name) not in self.inputs]
        found = read_inputs(self.origin[0], lacking, self.origin[1]) if self.origin else {}
        return self.mapped(lambda frame: Frame(frame.n, frame.columns | self.inputs | found))

    def labels(self, rows: Array) -> Any:
        """Return the index of some rows of the frame."""
        return self.index[rows if self.kept is None else self.kept[rows]]

    def mapped(self, change: Callable[[Frame], Frame]) -> "MemorySource":
        return replace(self, frame=change(self.frame))

    def table(self, function: Callable[[Frame, int], Array], names: Sequence[Any]) -> pd.DataFrame:
        n = self.frame.n if self.kept is None else len(self.index)
        check_cells(n * len(names) * (len(names) > 1), "The result", "Pass the rows in parts.")
        values = np.full((n, len(names)), np.nan)
        for number, (rows, part) in enumerate(self._parts()):
            result = function(part, number).reshape(part.n, len(names))
            values[rows if self.kept is None else self.kept[rows]] = result
        return pd.DataFrame(values, index=self.index, columns=list(names), copy=False)

    def labelled(self, values: Array) -> pd.Series:
        """Return a value for each row of the frame, on the index."""
        rows = self.mapped(lambda frame: Frame(frame.n, {"value": values}))
        return rows.series(lambda part, _: part["value"])

    def series(self, function: Callable[[Frame, int], Array], name: str | None = None) -> pd.Series:
        return self.table(function, [0])[0].rename(name)


def reduce_quickly(
    source: Source, function: Callable[[Frame, int], T], sort_key: str | None = None
) -> T:
    """`source.reduce`, for plain arithmetic on the columns, which threads can share.

    If the order of the rows does not matter, a `sort_key` lets each part meet few of its codes.
    """
    if not isinstance(source, MemorySource) or (frame := source.frame).n <= _PART_ROWS:
        return source.reduce(function)
    parts: list[Any] = [slice(*pair) for pair in pairwise(part_edges(frame, _PART_ROWS))]
    if sort_key:
        parts = np.array_split(frame[sort_key].argsort(kind="stable"), len(parts))
    run = in_threads if len(frame.columns) <= _MOST_THREADED_COLUMNS else map
    return reduce(merge, run(lambda j: function(frame.take(parts[j]), j), range(len(parts))))
