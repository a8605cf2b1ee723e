"""The terms on one chunk, and their columns as a `Compact` matrix."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from gplsiam import kernels
from gplsiam._typing import Array
from gplsiam.fitting.design import Design
from gplsiam.linalg.compact import BAND, Compact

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
    """Where a piece has its dense columns, its band, and the first column that a band can reach."""

    piece: Piece
    dense: slice
    band: int | None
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
        slots = []
        count = 0
        for piece in pieces:
            term, start = design.terms[piece.position], piece.place.start
            band, first = None, len(banded)
            if term.band_columns is not None:
                banded += (start + term.band_columns).tolist()
                start += term.basis.shape[0]
                band, count = count, count + 1
            rest = range(start, piece.place.stop)
            slots.append(_Slot(piece, slice(len(dense), len(dense) + len(rest)), band, first))
            dense += rest
        if len(dense) > _MOST_DENSE or not 0 < len(banded) <= _MOST_BANDED:
            return None
        arrays = (
            np.empty((len(dense), n)),
            np.empty((count, BAND, n)),
            np.empty((count, n), np.intp),
        )
        return cls(design, slots, Compact(*arrays, np.array(dense + banded)))

    def at(self, theta: Array) -> Compact:
        """Return ∂η/∂θ."""
        for slot in self._stale:
            self._fill(slot, theta[self._design.raw[slot.piece.position]])
        self._stale = self._moving
        return self._matrix

    def _fill(self, slot: _Slot, theta: Array) -> None:
        i, data, _, rows, multiplier = slot.piece
        term, matrix = self._design.terms[i], self._matrix
        outs = [matrix.dense[slot.dense], *([] if slot.band is None else [matrix.bands[slot.band]])]
        blocks = outs if rows is None else [np.empty((len(out), len(rows))) for out in outs]
        if slot.band is None:
            blocks[0][:] = 0
            term.fill(data, theta, blocks[0])
        else:
            starts = term.fill_band(data, theta, blocks[1], blocks[0])
            if rows is None:
                np.add(starts, slot.first, out=matrix.starts[slot.band])
            else:
                matrix.starts[slot.band] = slot.first
                matrix.starts[slot.band, rows] += starts
        for out, block in zip(outs, blocks):
            if multiplier is not None:
                block *= multiplier
            if rows is not None:
                out[:] = 0
                out[:, rows] = block
