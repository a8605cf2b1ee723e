"""Numeric columns of equal length: all that the rest of the package sees of the data."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from gplsiam._frozen import frozen
from gplsiam._typing import Array

_BLOCK_ROWS = 8_192
_BLOCK_CELLS = 4_000_000
# Zeros and ones: every pass asks for the offset and the weights several times.
_CONSTANTS = np.indices((2, 32_768), float)[0].copy()
_CONSTANTS.flags.writeable = False


@frozen
class Frame:
    """Floats and level codes by key, with no missing values.

    The keys "y", "response", "weights", "trials", "offset", "scale", "place" and "unit" are present
    only where the model has them. `predecessors.py` describes those of correlated rows.
    """

    n: int
    columns: dict[str, Array]

    def __getitem__(self, key: str) -> Array:
        return self.columns[key]

    @cached_property
    def memo(self) -> dict[str, Any]:
        """What was worked out from these very rows, and may be needed again."""
        return {}

    @property
    def weights(self) -> Array:
        return self.columns["weights"] if "weights" in self.columns else _constant(1, self.n)

    @property
    def offset(self) -> Array:
        return self.columns["offset"] if "offset" in self.columns else _constant(0, self.n)

    @property
    def scale(self) -> Array:
        """What a model of the scale gives each row."""
        return self.columns["scale"] if "scale" in self.columns else _constant(1, self.n)

    @property
    def precisions(self) -> Array:
        """What divides the variance: the weights, over any `scale`."""
        return self.weights / self.scale if "scale" in self.columns else self.weights

    @property
    def own_weights(self) -> Array:
        """The weights without a survey's "sampling" ones, which say nothing of a row's spread."""
        return self.weights / self["sampling"] if "sampling" in self.columns else self.weights

    @property
    def sizes(self) -> Array:
        """What divides the variance of a new observation like each row."""
        weights = self.columns.get("trials", self.own_weights)
        return np.where(weights > 0, weights, 1.0) / self.scale

    def people(self, counts_trials: bool) -> Array:
        """Return for how many each row stands: its trials or frequency, its share, or one."""
        return self.weights if counts_trials else self.columns.get("shares", _constant(1, self.n))

    def take(self, rows: Array | slice) -> "Frame":
        """Return the rows at some positions, or in a slice."""
        n = len(range(self.n)[rows]) if isinstance(rows, slice) else len(rows)
        # NumPy would widen narrow positions once for each column.
        rows = rows if isinstance(rows, slice) else np.asarray(rows, np.intp)
        taken = {id(values): values for values in self.columns.values()}
        taken = {identity: values[rows] for identity, values in taken.items()}
        return Frame(n, {key: taken[id(values)] for key, values in self.columns.items()})

    def counted(self) -> "Frame":
        """Return the rows that take part in a fit: those with a positive weight."""
        if "weights" not in self.columns or self.weights.all():
            return self
        return self.take(np.flatnonzero(self.weights))


def _constant(value: int, n: int) -> Array:
    return _CONSTANTS[value, :n] if n <= _CONSTANTS.shape[1] else np.full(n, float(value))


def concatenate(frames: Sequence[Frame]) -> Frame:
    """Stack frames that have the same keys."""
    columns = {key: np.concatenate([frame[key] for frame in frames]) for key in frames[0].columns}
    return Frame(sum(frame.n for frame in frames), columns)


def numbered(frame: Frame) -> Frame:
    """Return the rows with their positions under the key "row"."""
    return Frame(frame.n, frame.columns | {"row": np.arange(frame.n)})


def stacked_parts(parts: Sequence[tuple[int, Frame]]) -> Frame:
    """Stack rows of `numbered` parts, each after its full length, and count "row" through all."""
    starts = np.cumsum([0, *(length for length, _ in parts)])
    return concatenate(
        [Frame(f.n, f.columns | {"row": f["row"] + start}) for (_, f), start in zip(parts, starts)]
    )


def offset_key(predictor: int) -> str:
    """Return the key of one predictor's offset."""
    return f"offset {predictor}" if predictor else "offset"


def part_edges(frame: Frame, size: int) -> list[int]:
    """Return where to cut the rows into parts of about `size`, and never within a "unit"."""
    edges = np.arange(0, frame.n, size)
    if "unit" in frame.columns:
        edges = np.unique(frame["unit"].searchsorted(frame["unit"][edges]))
    return [*edges.tolist(), frame.n]


def blocks(frame: Frame, width: int = 1) -> Iterator[Frame]:
    """Cut rows into blocks whose `width` columns fit in memory."""
    size = min(_BLOCK_ROWS, _BLOCK_CELLS // width + 1)
    return (frame.take(slice(j, j + size)) for j in range(0, frame.n, size))
