"""Cut rows into chunks, and build the columns that are not zero on a chunk."""

from collections.abc import Callable, Container, Iterable, Iterator
from functools import cached_property, reduce
from itertools import pairwise
from typing import Any

import numpy as np
from scipy import sparse

from gplsiam._typing import Array, Matrix
from gplsiam.data.frame import Frame, part_edges
from gplsiam.data.sources.memory import reduce_quickly
from gplsiam.data.sources.source import Source, T, merge
from gplsiam.fitting.design import Design
from gplsiam.fitting.passes.pieces import BandedColumns, Piece
from gplsiam.likelihoods.units import Unit
from gplsiam.linalg.mixed import Mixed, from_entries
from gplsiam.terms.term import Term

# A chunk's matrix should stay in the processor's cache, yet outweigh the cost of a NumPy call.
_CELLS = 200_000
_FEWEST_ROWS = 1_024
_MOST_ROWS = 8_192
# Without a matrix of all the columns there is room for longer chunks. Threads need them, since they
# wait for each other between calls.
_GROWTH = 4
_SMALL_GROUP = 256  # groups with fewer rows share a chunk

Selection = slice | Array


class Chunk:
    """The slots of some rows, bound to the terms that touch them.

    `frame` is the block that the `unit` makes of the rows, and `columns` lists the raw columns in
    use. The pieces of sparse terms come last, and make the matrix a `Mixed` one.
    """

    def __init__(
        self,
        design: Design,
        rows: Frame,
        only: Iterable[int] | None = None,
        unit: Unit | None = None,
    ) -> None:
        self.design = design
        self.rows = rows
        self.frame = frame = unit.block(rows) if unit else rows
        self.weights = unit.prior_weights(frame) if unit else frame.weights
        self.offset = frame.offset
        self.pieces: list[Piece] = []
        self._matrix: Array | None = None
        self._sparse: Any = None
        columns = [np.zeros(0, np.intp)]
        parts = []
        start = 0
        chosen = range(len(design.terms)) if only is None else set(only)
        for i, slots, covered_rows in covered(design, frame, chosen):
            term = design.terms[i]
            active, data = term.bound(covered_rows)
            multiplier = covered_rows[term.multiplier] if term.multiplier else None
            if term.is_sparse:
                active, part = _sparse_part(term, data, slots, multiplier, frame.n)
                parts.append(part)
            self.pieces.append(Piece(i, data, slice(start, start + len(active)), slots, multiplier))
            columns.append(active + design.raw[i].start)
            start += len(active)
        self.columns = np.concatenate(columns)
        self.moving = [piece for piece in self.pieces if piece.position in design.moving]
        self._dense = self.pieces[: len(self.pieces) - len(parts)]
        if parts:
            self._sparse = sparse.vstack(parts, format="csc") if parts[1:] else parts[0]

    def matrix(self, theta: Array, inside: bool = True) -> Matrix:
        """Return ∂η/∂θ, of shape (columns, rows). Later calls rewrite only what moves."""
        if self._matrix is None:
            pieces = self._dense
            self._matrix = np.zeros((pieces[-1].place.stop if pieces else 0, self.frame.n))
        else:
            pieces = self.moving
            for piece in pieces:
                self._matrix[piece.place] = 0
        for i, data, place, rows, multiplier in pieces:
            out = self._matrix[place]
            block = out if rows is None else np.zeros((len(out), len(rows)))
            self.design.terms[i].fill(data, theta[self.design.raw[i]], block, inside)
            if multiplier is not None:
                block *= multiplier
            if rows is not None:
                out[:, rows] = block
        return self._matrix if self._sparse is None else Mixed(self._matrix, self._sparse)

    def compact(self, theta: Array, inside: bool = True) -> Matrix:
        """Return `matrix`, as a `Compact` one if that is faster."""
        return self._bands.at(theta) if self._bands else self.matrix(theta, inside)

    @cached_property
    def _bands(self) -> BandedColumns | None:
        if self._sparse is not None:
            return None
        return BandedColumns.of(self.design, self.pieces, self.frame.n)

    def values(self, theta: Array) -> Array:
        """Return the coefficients that turn `matrix` into η less the offset."""
        return theta[self.columns] * self.design.is_value[self.columns]

    def predictor(self, theta: Array) -> Array:
        """Return η."""
        return np.asarray(self.values(theta) @ self.matrix(theta) + self.offset)


def predictor_of(design: Design, frame: Frame, theta: Array) -> Array:
    """Return η, with no matrix of all the columns."""
    eta = frame.offset.astype(float)
    for i, rows, covered_rows in covered(design, frame, range(len(design.terms))):
        term = design.terms[i]
        active, data = term.bound(covered_rows)
        values = term.values(data, theta[design.raw[i]], active)
        values = values * covered_rows[term.multiplier] if term.multiplier else values
        eta[slice(None) if rows is None else rows] += values
    return eta


def extremes_of(design: Design, unit: Unit, theta: Array, frame: Frame, _: int) -> dict[int, Any]:
    """Return the extreme rows of each index, with no chunks bound."""
    frame = unit.block(frame.counted())
    found = covered(design, frame, design.moving) if frame.n else ()
    return {
        key: design.moving[key].extremes_of(covered_rows, theta[design.raw[i]])
        for i, _, covered_rows in found
        for key in design.keys[i]
    }


def covered(
    design: Design, frame: Frame, chosen: Container[int]
) -> Iterator[tuple[int, Array | None, Frame]]:
    """Yield each term that touches the rows, sparse ones last, with its rows unless it has all."""
    common, grouped = design.by_group
    present = list(common)
    needed = (
        key
        for key, levels in grouped.items()
        if any(i in chosen for each in levels.values() for i in each)
    )
    counts = {key: np.bincount(frame[key]) for key in needed}
    for key, by_level in counts.items():
        present += [
            i for code in np.flatnonzero(by_level).tolist() for i in grouped[key].get(code, ())
        ]
    present = sorted(i for i in present if i in chosen)
    for i in sorted(present, key=design.is_sparse_term.__getitem__):
        term = design.terms[i]
        is_alone = not term.predictor and "predictor" not in frame.columns
        if is_alone and (not term.group or counts[term.group.key][term.group.code] == frame.n):
            yield i, None, frame
        elif len(rows := np.flatnonzero(term.covers(frame))):
            yield i, rows, frame.take(rows)


def _sparse_part(
    term: Term, data: Any, rows: Array | None, multiplier: Array | None, n: int
) -> tuple[Array, Any]:
    """Return the raw columns in use, and the sparse matrix of those."""
    which, values = term.entries(data)
    active, places = np.unique(which, return_inverse=True)
    values = values if multiplier is None else values * multiplier
    part = from_entries(places.reshape(which.shape), values, len(active))
    return active, part if rows is None else part @ sparse.eye_array(n, format="csr")[rows]


def cut(
    design: Design,
    frame: Frame,
    counted: bool = False,
    in_order: bool = False,
    is_long: bool = False,
) -> list[Selection]:
    """Return the rows of each chunk; `counted` skips zero weights.

    Units are never cut. Groups are kept together, unless the rows must stay `in_order`. A chunk
    `is_long` if no matrix of all its columns is to be built.
    """
    order: Array | None = None
    if counted and "weights" in frame.columns and not frame.weights.all():
        order = np.flatnonzero(frame.weights)
    n = frame.n if order is None else len(order)
    stops = [n]
    width = design.row_width
    if "unit" in frame.columns:
        units = Frame(n, {"unit": frame["unit"] if order is None else frame["unit"][order]})
        slices = [slice(*pair) for pair in pairwise(part_edges(units, _chunk_size(width)))]
        return [each if order is None else order[each] for each in slices]
    if design.sort_keys and not in_order and n > 2 * _SMALL_GROUP:
        keys = [frame[key] if order is None else frame[key][order] for key in design.sort_keys]
        ranks = np.lexsort(keys[::-1]).astype(np.min_scalar_type(-n))
        order = ranks if order is None else order[ranks]
        changes = np.logical_or.reduce([np.diff(key[ranks]) != 0 for key in keys])
        stops = _group_ends(np.flatnonzero(changes) + 1, n)
        width = design.sorted_row_width
    elif design.level_key and not in_order:
        # Rows in the order of their levels write to neighbouring places, which is much faster.
        codes = frame[design.level_key] if order is None else frame[design.level_key][order]
        ranks = np.argsort(codes, kind="stable").astype(np.min_scalar_type(-n))
        order = ranks if order is None else order[ranks]
    size = _chunk_size(width) * (_GROWTH if is_long else 1)
    slices = []
    for start, stop in zip([0, *stops], stops):
        count = -((start - stop) // size)
        edges = [start + (stop - start) * i // max(count, 1) for i in range(count + 1)]
        slices += [slice(*pair) for pair in pairwise(edges)]
    return [each if order is None else order[each] for each in slices]


def _chunk_size(width: int) -> int:
    return min(max(_CELLS // max(width, 1), _FEWEST_ROWS), _MOST_ROWS)


def _group_ends(changes: Array, n: int) -> list[int]:
    ends = [0]
    while (i := np.searchsorted(changes, ends[-1] + _SMALL_GROUP)) < len(changes):
        ends.append(int(changes[i]))
    return [*ends[1:], n]


def reduce_by_group(design: Design, source: Source, function: Callable[[Frame, int], T]) -> T:
    """`source.reduce` over the counted rows. In memory, each part then meets few `by` groups."""
    frame = source.frame
    if frame is None or not design.by_group[1]:
        return reduce_quickly(source, function)
    parts = map(frame.take, cut(design, frame, counted=True))
    return reduce(merge, (function(part, number) for number, part in enumerate(parts)))


def chunks(
    design: Design,
    unit: Unit,
    frame: Frame,
    cuts: Iterable[Selection],
    only: Iterable[int] | None = None,
) -> Iterator[Chunk]:
    """Bind the block of each selection of rows in turn."""
    return (Chunk(design, frame.take(rows), only, unit) for rows in cuts)
