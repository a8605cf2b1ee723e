"""The terms on one chunk, and their columns as a `Compact` matrix."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from gplsiam import kernels
from gplsiam._typing import Array
from gplsiam.fitting.design import Design
from gplsiam.linalg.compact import BAND, Compact
from gplsiam.terms.term import Term

# Beyond these, BLAS on the whole matrix is the faster.
_MOST_DENSE = 40
_MOST_BANDED = 300


class Piece(NamedTuple):
    """One term on one chunk: its bound data, its rows of the matrix and the rows it covers."""

    position: int
    data: Any
    place: slice
    rows: Array | None
    multiplier: Array | None


class _Slot(NamedTuple):
    """A piece with its parts of the matrix, and the first column that its band can reach."""

    piece: Piece
    dense: Array
    band: Array
    starts: Array | None
    first: int


class BandedColumns:
    """Keeps the columns of some pieces between passes, and rewrites only what moves."""

    def __init__(self, design: Design, slots: list[_Slot], matrix: Compact) -> None:
        self._design = design
        self._stale = slots
        self._matrix = matrix
        self._moving = [slot for slot in slots if slot.piece.position in design.moving]

    @classmethod
    def of(cls, design: Design, pieces: Sequence[Piece], n: int) -> "BandedColumns | None":
        """Return None unless bands would save time."""
        if not kernels.compiled:
            return None
        dense: list[int] = []
        banded: list[int] = []
        layout = []
        for piece in pieces:
            term, start = design.terms[piece.position], piece.place.start
            first = None if term.band_columns is None else len(banded)
            if term.band_columns is not None:
                banded += (start + term.band_columns).tolist()
                start += len(term.basis)
            layout.append((slice(len(dense), len(dense) + piece.place.stop - start), first))
            dense += range(start, piece.place.stop)
        if len(dense) > _MOST_DENSE or not 0 < len(banded) <= _MOST_BANDED:
            return None

        count = sum(first is not None for _, first in layout)
        matrix = Compact(
            np.empty((len(dense), n)),
            np.empty((count, BAND, n)),
            np.empty((count, n), np.intp),
            np.array(dense + banded),
        )
        bands = zip(matrix.bands, matrix.starts)
        slots = []
        for piece, (columns, first) in zip(pieces, layout):
            band, starts = (matrix.dense[:0], None) if first is None else next(bands)
            slots.append(_Slot(piece, matrix.dense[columns], band, starts, first or 0))
        return cls(design, slots, matrix)

    def at(self, theta: Array) -> Compact:
        """Return ∂η/∂θ."""
        for slot in self._stale:
            i = slot.piece.position
            fill = _fill if slot.piece.rows is None else _fill_some_rows
            fill(self._design.terms[i], theta[self._design.raw[i]], slot)
        self._stale = self._moving
        return self._matrix


def _fill(term: Term, theta: Array, slot: _Slot) -> None:
    piece, dense, band, starts, first = slot
    if starts is None:
        dense[:] = 0
        term.fill(piece.data, theta, dense)
    else:
        np.add(term.fill_band(piece.data, theta, band, dense), first, out=starts)
    if piece.multiplier is not None:
        dense *= piece.multiplier
        band *= piece.multiplier


def _fill_some_rows(term: Term, theta: Array, slot: _Slot) -> None:
    rows = slot.piece.rows
    assert rows is not None
    outs = slot.dense, slot.band, slot.starts
    buffers: Any = [None if out is None else out[..., : len(rows)].copy() for out in outs]
    _fill(term, theta, _Slot(slot.piece, buffers[0], buffers[1], buffers[2], slot.first))
    for out, values, elsewhere in zip(outs, buffers, (0, 0, slot.first)):
        if out is not None:
            out[:] = elsewhere
            out[..., rows] = values
