"""Passes over the rows of any source: cached if they are few, threaded if they are many."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial, reduce
from typing import Any

from gplsiam import kernels
from gplsiam._typing import Array
from gplsiam.data.frame import Frame
from gplsiam.data.sources.memory import reduce_quickly
from gplsiam.data.sources.source import Source, T, merge
from gplsiam.data.sources.threads import in_threads
from gplsiam.fitting.design import Design
from gplsiam.fitting.passes.chunks import Chunk, Selection, chunks, cut, extremes_of
from gplsiam.fitting.passes.progress import count_pass
from gplsiam.likelihoods.units import Unit
from gplsiam.terms.term import Term

# Bound chunks are kept between passes up to these sizes, which is 128 MB.
_MOST_CACHED_ROWS = 60_000
_MOST_CACHED_CELLS = 16_000_000
_GROUPS_IN_A_CHUNK = 4
_BATCHES = 16  # a fixed number keeps sums the same to the last bit on any number of cores
_FEWEST_THREADED_ROWS = 30_000  # with fewer, threads spend their time waiting for Python
_LEAST_THREADED_CHUNK = 60_000  # cells, for the same reason
_FEWEST_IN_LONG_CHUNKS = 250_000  # rows, which still gives each of several threads its share
_MOST_THREADED_CELLS = 360_000  # of the sums, which each batch holds a copy of


class Rows:
    """The rows with positive weight, as chunks of whole units."""

    def __init__(self, design: Design, source: Source, unit: Unit) -> None:
        self.unit = unit
        self.design = design
        self.source = source
        self.cached: list[Chunk] | None = None
        if (frame := source.frame) is not None:
            self._cuts = _cut(design, frame)
            if self._is_worth_caching(frame.n):
                self.cached = list(chunks(design, unit, frame, self._cuts))

    def with_terms(self, terms: Sequence[Term]) -> "Rows":
        """Return the same rows, bound to other terms."""
        return Rows(Design(terms, self.design.eliminates), self.source, self.unit)

    def each_chunk(self) -> Iterable[Chunk]:
        """Return the chunks of rows that are in memory."""
        assert self.source.frame is not None
        return self.cached or chunks(self.design, self.unit, self.source.frame, self._cuts)

    def reduce(
        self,
        function: Callable[[Iterable[Chunk]], T],
        only: Iterable[int] | None = None,
        rows_in_batch: int = 1,
    ) -> T:
        """Merge the function's results on batches of chunks; it needs `only` these terms.

        A function with large results names the fewest `rows_in_batch` that are worth one.
        """
        design = self.design
        frame = self.source.frame
        if self.cached is not None:
            result = function(self.cached)
        elif frame is None:
            result = self.source.reduce(partial(_on_part, design, self.unit, function, only))
        elif not self._is_worth_threads(frame.n):
            result = function(chunks(design, self.unit, frame, self._cuts, only))
        else:
            count = min(_BATCHES, 1 + frame.n // rows_in_batch)
            batches = [
                chunks(design, self.unit, frame, self._cuts[i::count], only) for i in range(count)
            ]
            result = reduce(merge, in_threads(function, batches))
        count_pass()
        return result

    def _is_worth_caching(self, n: int) -> bool:
        design = self.design
        groups = sum(map(len, design.by_group[1].values()))
        # Small groups share a chunk, so it may have the columns of several.
        shared = min(1 + groups // (len(self._cuts) + 1), _GROUPS_IN_A_CHUNK)
        width = design.sorted_row_width if len(self._cuts) >= groups > 0 else design.row_width
        if n * min(shared * width, design.width) > _MOST_CACHED_CELLS:
            return False
        # The short chunks of many groups take longer to bind than to add up.
        return n <= _MOST_CACHED_ROWS or (groups > 0 and not self._is_worth_threads(n))

    def _is_worth_threads(self, n: int) -> bool:
        design = self.design
        if n < _FEWEST_THREADED_ROWS or design.cells > _MOST_THREADED_CELLS:
            return False
        return n / len(self._cuts) * design.sorted_row_width >= _LEAST_THREADED_CHUNK

    def settle(self, theta: Array, anchors: Mapping[int, Any]) -> tuple[Array, dict[int, Any]]:
        """Move each index's boundaries onto its extreme rows; return the new θ and anchors."""
        design = self.design
        if not design.moving:
            return theta, {}
        theta = design.aligned(theta)
        if self.cached is None and not any(term.group for term in design.moving.values()):
            extremes = reduce_quickly(self.source, partial(extremes_of, design, self.unit, theta))
        else:
            extremes = self.reduce(partial(_extremes, design, theta), list(design.moving))
        theta = theta.copy()
        moved = {}
        for i, term in design.moving.items():
            raw = design.raw[i]
            theta[raw], moved[i] = term.settle(theta[raw], extremes[i], anchors.get(i))
        return theta, moved


def _cut(design: Design, frame: Frame, has_own_thread: bool = False) -> list[Selection]:
    is_long = bool(kernels.compiled) and (has_own_thread or frame.n > _FEWEST_IN_LONG_CHUNKS)
    return cut(design, frame, counted=True, is_long=is_long)


def _on_part(
    design: Design, unit: Unit, function: Any, only: Iterable[int] | None, part: Frame, _: int
) -> Any:
    return function(chunks(design, unit, part, _cut(design, part, has_own_thread=True), only))


def _extremes(design: Design, theta: Array, batch: Iterable[Chunk]) -> dict[int, Any]:
    found: dict[int, Any] = {}
    for chunk in batch:
        for i, data in (
            (key, piece.data) for piece in chunk.moving for key in design.keys[piece.position]
        ):
            found[i] = merge(found.get(i), design.moving[i].extremes(data, theta[design.raw[i]]))
    return found
