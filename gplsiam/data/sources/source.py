"""The protocol of a source of rows, and how results from its parts are merged."""

from collections.abc import Callable, Sequence
from typing import Any, Protocol, TypeVar

from gplsiam._typing import Array
from gplsiam.data.frame import Frame

T = TypeVar("T")


class Source(Protocol):
    """Rows in numbered parts. Functions are called with a part and its number.

    `frame` holds all rows if they are in memory, and is None if they are not.
    """

    @property
    def frame(self) -> Frame | None: ...

    def reduce(self, function: Callable[[Frame, int], T]) -> T:
        """Return the `merge` of the function's results on all parts that have rows."""

    def mapped(self, change: Callable[[Frame], Frame]) -> "Source":
        """Return the same rows with some columns changed or added."""

    def with_inputs(self, names: Sequence[str]) -> "Source":
        """Return the same rows with those of the user's columns that are at hand, as they were."""

    def table(self, function: Callable[[Frame, int], Array], names: Sequence[Any]) -> Any:
        """Return the function's (rows, names) arrays as one frame on the data's index."""

    def series(self, function: Callable[[Frame, int], Array], name: str | None = None) -> Any:
        """Return the function's vectors as one series on the data's index."""


def merge(first: Any, second: Any) -> Any:
    """Add two results: tuples and dicts item by item, None as nothing, the rest with `+`."""
    if first is None or second is None:
        return second if first is None else first
    if isinstance(first, dict):
        return first | {name: merge(first.get(name), value) for name, value in second.items()}
    if isinstance(first, tuple):
        return tuple(map(merge, first, second))
    return first + second
