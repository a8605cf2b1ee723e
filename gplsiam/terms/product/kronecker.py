"""A tensor product: every product of one function from each margin (Wood 2006).

Its columns are the row-wise Kronecker product of the margins' columns, the last varying fastest.
"""

from collections.abc import Iterable, Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np

from gplsiam._frozen import frozen
from gplsiam._typing import Array
from gplsiam.data.frame import Frame
from gplsiam.terms.bases.bspline import scatter
from gplsiam.terms.smooth import Smooth


class Local(NamedTuple):
    """Of a margin's `size` functions, `which` may be non-zero in each row, and their `values`."""

    which: Array
    values: Array
    size: int


def row_kronecker(margins: Iterable[Array]) -> Array:
    """Return all products of one row from each array of shape (functions, rows)."""
    return reduce(lambda left, right: (left[:, None] * right).reshape(-1, right.shape[1]), margins)


@frozen(kw_only=True)
class Kronecker(Smooth):
    """A subclass gives its margins through `local`."""

    def local(self, data: Array, inside: bool) -> list[Local]:
        """Return each margin at some rows."""
        raise NotImplementedError

    def bind(self, frame: Frame) -> tuple[Array, Array]:
        return np.arange(self.width), np.array([frame[v.key] for v in self.variables], float)

    def entries(self, data: Array, inside: bool = False) -> tuple[Array, Array]:
        return _product(self.local(data, inside), data.shape[1])

    def fill(self, data: Array, theta: Array, out: Array, inside: bool = False) -> None:
        margins = self.local(data, inside)
        if all(margin.which.shape == (margin.size, 1) for margin in margins):
            out[:] = row_kronecker(margin.values for margin in margins)
        else:
            scatter(*_product(margins, data.shape[1]), out)


def _product(margins: Sequence[Local], n: int) -> tuple[Array, Array]:
    which = np.zeros((1, n), np.intp)
    for margin in margins:
        which = (which[:, None] * margin.size + margin.which).reshape(-1, n)
    return which, row_kronecker(1.0 * margin.values for margin in margins)
