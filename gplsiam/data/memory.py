"""Rows held in memory."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd

from gplsiam._typing import Array
from gplsiam.data.frame import Frame
from gplsiam.data.source import T, merge

_PART_ROWS = 65_536


@dataclass(frozen=True)
class MemorySource:
    """A frame and its index. With `kept`, the frame fills those positions of a longer index.

    `inputs` holds the columns behind the model's expressions, for the rows of the frame.
    """

    frame: Frame
    index: Any = None
    kept: Array | None = None
    inputs: dict[str, Any] = field(default_factory=dict)

    def _parts(self) -> Iterator[tuple[slice, Frame]]:
        for start in range(0, self.frame.n, _PART_ROWS):
            rows = slice(start, start + _PART_ROWS)
            yield rows, self.frame if self.frame.n <= _PART_ROWS else self.frame.take(rows)

    def reduce(self, function: Callable[[Frame, int], T]) -> T:
        results = (function(part, number) for number, (_, part) in enumerate(self._parts()))
        return reduce(merge, results)

    def mapped(self, change: Callable[[Frame], Frame]) -> "MemorySource":
        return replace(self, frame=change(self.frame))

    def table(self, function: Callable[[Frame, int], Array], names: Sequence[Any]) -> pd.DataFrame:
        n = self.frame.n if self.kept is None else len(self.index)
        values = np.full((n, len(names)), np.nan)
        for number, (rows, part) in enumerate(self._parts()):
            result = function(part, number).reshape(part.n, len(names))
            values[rows if self.kept is None else self.kept[rows]] = result
        return pd.DataFrame(values, index=self.index, columns=list(names), copy=False)

    def series(self, function: Callable[[Frame, int], Array], name: str | None = None) -> pd.Series:
        return self.table(function, [0])[0].rename(name)
