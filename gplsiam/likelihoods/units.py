"""A unit is a set of rows that must stay together: a row, a row of a series, a matched set.

A likelihood never sees a table, only a *block*: the whole units of one chunk, laid out as *slots*.
Each slot has one value of η. A row has one slot, or else one for each predictor, or one more for
the row that it follows. The slots of n rows come in runs of n, and the first run is the rows.
"""

import operator
from collections.abc import Callable
from functools import reduce
from typing import ClassVar

import numpy as np

from gplsiam._frozen import frozen
from gplsiam._typing import Array, Matrix
from gplsiam.data.frame import Frame, offset_key
from gplsiam.data.series.predecessors import predecessors
from gplsiam.data.series.timeline import places_of
from gplsiam.data.sources.memory import MemorySource
from gplsiam.data.sources.source import Source
from gplsiam.errors import GPLSIAMError

Marks = Callable[[Frame], Array]
# Rows. Those of a set of 10 have scores at least 5% too small, and those of 50 hardly ever.
SMALL_SETS = (10, 50)


@frozen
class Unit:
    """Each row stands alone."""

    runs: ClassVar[int] = 1
    is_divisible: ClassVar[bool] = True  # whether some rows of a unit make a sound sample of it

    def labels(self, frame: Frame) -> Array | None:
        """Number the units, unless a row brings all that it needs."""
        return None

    def block(self, frame: Frame) -> Frame:
        """Return the slots of some whole units."""
        return frame

    def rows(self, block: Frame) -> Frame:
        """Return the rows of a block."""
        return block if self.runs == 1 else block.take(slice(block.n // self.runs))

    def prior_weights(self, block: Frame) -> Array:
        """Return the weight with which each slot counts in the centring of a curve."""
        return block.weights

    def by_row(self, values: Matrix) -> Matrix:
        """Add up the slots of each row, along the last axis."""
        n = values.shape[-1] // self.runs
        if self.runs == 1:
            return values
        runs = (slice(j * n, (j + 1) * n) for j in range(self.runs))
        return reduce(
            operator.add, (values[:, r] if len(values.shape) == 2 else values[..., r] for r in runs)
        )

    def reached(self, frame: Frame, marks: Marks) -> Array:
        """Mark the rows whose likelihood depends on a marked one."""
        return marks(frame)

    def touching(self, frame: Frame, marks: Marks) -> Frame:
        """Return those rows."""
        return frame.take(np.flatnonzero(self.reached(frame, marks)))


@frozen
class Sets(Unit):
    """Rows that agree under all `keys`; without any, all rows. Frames hold them under "unit"."""

    keys: tuple[str, ...] = ()

    def labels(self, frame: Frame) -> Array:
        labels = np.zeros(frame.n, np.int64)
        for key in self.keys:
            labels = np.unique(
                labels * (int(frame[key].max()) + 1) + frame[key], return_inverse=True
            )[1]
        return labels

    def labelled(self, frame: Frame) -> Frame:
        """Rows will be sorted by set, so under "step" each keeps its place in time."""
        columns = {"unit": (labels := self.labels(frame))}
        if self.keys:
            columns["step"] = places_of(frame, np.arange(frame.n))
            columns["in_small_set"] = are_small(np.bincount(labels, frame.weights > 0))[labels]
        return Frame(frame.n, frame.columns | columns)

    def prior_weights(self, block: Frame) -> Array:
        """A subject with several episodes counts once."""
        return block.weights * block["is_first"] if "is_first" in block.columns else block.weights

    def reached(self, frame: Frame, marks: Marks) -> Array:
        return np.isin(frame["unit"], frame["unit"][marks(frame)])


@frozen
class Matched(Sets):
    """Sets so small that a sample takes them whole."""

    is_divisible = False


@frozen
class Series(Unit):
    """A row of a series, with the row before it.

    Each row carries its predecessor's columns, so a series of any length can be cut anywhere.
    """

    runs = 2

    def block(self, frame: Frame) -> Frame:
        before = predecessors(frame)
        columns = {
            key: np.concatenate([frame[key], column]) for key, column in before.columns.items()
        }
        return Frame(2 * frame.n, columns)

    def prior_weights(self, block: Frame) -> Array:
        return np.asarray(block.weights * (np.arange(block.n) < block.n // 2))

    def reached(self, frame: Frame, marks: Marks) -> Array:
        return np.asarray(marks(frame) | marks(predecessors(frame)))


@frozen
class Predictors(Unit):
    """A row with a slot for each of `count` predictors, whose number is under "predictor"."""

    count: int

    @property
    def runs(self) -> int:  # type: ignore[override]
        return self.count

    def block(self, frame: Frame) -> Frame:
        block = frame.take(np.tile(np.arange(frame.n), self.count))
        others = [frame.columns.get(offset_key(j), np.zeros(frame.n)) for j in range(self.count)]
        numbers = np.repeat(np.arange(self.count), frame.n)
        return Frame(
            block.n, block.columns | {"predictor": numbers, "offset": np.concatenate(others)}
        )

    def reached(self, frame: Frame, marks: Marks) -> Array:
        return np.asarray(self.by_row(1 * marks(self.block(frame))) > 0)


def are_small(sizes: Array) -> Array:
    """Mark the sets that a sandwich takes whole. The more there are, the larger those can be."""
    return np.asarray(sizes <= np.clip(np.count_nonzero(sizes) / 2, *SMALL_SETS))


def arranged(source: Source, unit: Unit) -> Source:
    """Return the training rows with the rows of each unit side by side."""
    if not isinstance(unit, Sets):
        return source
    return in_memory(source).mapped(unit.labelled).in_order("unit")


def in_memory(source: Source) -> MemorySource:
    """Return the rows of a likelihood that has sets, or refuse Dask's."""
    if not isinstance(source, MemorySource):
        raise GPLSIAMError(
            "A Cox model, or one with strata(), ties rows together across partitions, so it cannot "
            "be fitted on Dask. Use the frame's .compute()."
        )
    return source
