"""Symmetric matrices that are sparse but for a dense border, and how they are added up.

Each coefficient belongs to a numbered *set*. Set 0 is shared by all rows of the data, and gives the
border. Each other set holds the coefficients of one factor's levels or groups.
"""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from gplsiam._frozen import frozen
from gplsiam._typing import Array, Matrix
from gplsiam.errors import GPLSIAMError
from gplsiam.linalg.blocks import Blocks
from gplsiam.linalg.mixed import Mixed, positions

MOST_COUPLED = 5_000  # coefficients that are solved for as one dense system
_WORTH_A_SET = 0.9  # the share of the stored numbers that may remain, for a set to be eliminated


def _places(sets: Array) -> Array:
    """Return each coefficient's place in the border, or -1."""
    return np.where(sets == 0, np.cumsum(sets == 0) - 1, -1)


@frozen
class Split:
    """Which coefficients are eliminated, and the parts of a matrix A that this takes.

    Attributes
    ----------
    blocks, stacks
        The eliminated coefficients, and A on their blocks.
    kept : array
        The others, the shared ones first.
    rows : Mixed
        A[`kept`].
    corner : array
        A[`kept`, `kept`].
    picks : sparse array
        The rows of an identity for those that are kept but not shared.
    """

    blocks: Blocks
    stacks: list[Array]
    kept: Array
    rows: Mixed
    corner: Array
    picks: Any


@frozen
class Bordered:
    """`border` holds the columns of the shared coefficients, and `rest` the entries of no such."""

    sets: Array
    border: Array
    rest: Any

    __array_ufunc__ = None

    def __len__(self) -> int:
        return len(self.sets)

    @cached_property
    def shared(self) -> Array:
        return np.flatnonzero(self.sets == 0)

    @cached_property
    def _places(self) -> Array:
        return _places(self.sets)

    @cached_property
    def _diagonal(self) -> Array:
        diagonal = self.rest.diagonal()
        diagonal[self.shared] = self.border[self.shared].diagonal()
        return np.asarray(diagonal)

    def diagonal(self) -> Array:
        return self._diagonal

    def __matmul__(self, other: Array) -> Array:
        product = self.rest @ other + self.border @ other[self.shared]
        product[self.shared] = self.border.T @ other
        return np.asarray(product)

    def __rmatmul__(self, other: Array) -> Array:
        return (self @ other.T).T

    def __getitem__(self, index: Any) -> Array:
        """Return all pairs of some rows and some columns, dense."""
        pair = index if isinstance(index, tuple) else (index, slice(None))
        rows, columns = (positions(each, len(self)) for each in pair)
        down = self._places[rows]
        across = self._places[columns]
        out = np.zeros((len(rows), len(columns)))
        if (down < 0).any() and (across < 0).any():
            out = self.rest[rows][:, columns].toarray()
        out[:, across >= 0] = self.border[rows[:, None], across[across >= 0]]
        out[down >= 0] = self.border[columns[:, None], down[down >= 0]].T
        return out

    def toarray(self) -> Array:
        return self[:]

    def sparse_part(self, rows: Array, columns: Array) -> Any:
        """Return `[rows, columns]` as a sparse matrix."""
        ends = sparse.eye_array(len(self), format="csr")[self.shared]
        top = ends[:, rows].T @ sparse.csr_array(self.border[columns].T)
        left = sparse.csr_array(self.border[rows] * (self.sets[rows] > 0)[:, None])
        return self.rest[rows][:, columns] + top + left @ ends[:, columns]

    def mapped(self, to_present: Any, sets: Array) -> Matrix:
        """Return C'AC, for a sparse C that mixes no sets, and the sets of its columns."""
        shared = to_present[self.shared][:, np.flatnonzero(sets == 0)].toarray()
        border = to_present.T @ (self.border @ shared)
        if not sets.any():
            return border
        return Bordered(sets, border, (to_present.T @ self.rest @ to_present).tocsr())

    @cached_property
    def split(self) -> Split:
        """Take each set in turn, the largest first, and eliminate it if that saves work.

        So nested factors go together. Of crossed ones, the smaller stay.
        """
        is_gone = np.zeros(len(self), bool)
        blocks = Blocks(len(self), ())
        cost = len(self) ** 2
        sizes = np.bincount(self.sets)[1:]
        for number in 1 + np.argsort(-sizes, kind="stable")[: np.count_nonzero(sizes)]:
            trial = is_gone | (self.sets == number)
            found = Blocks.of(self.rest, np.flatnonzero(trial))
            if (trial_cost := found.cells + int((~trial).sum()) ** 2) < _WORTH_A_SET * cost:
                is_gone = trial
                blocks = found
                cost = trial_cost
        others = np.flatnonzero(~is_gone & (self.sets > 0))
        kept = np.concatenate([self.shared, others])
        _check_kept(len(kept))
        rows = Mixed(self.border.T, self.rest[others])
        ones = np.ones(len(others)), others, np.arange(len(others) + 1)
        picks = sparse.csr_array(ones, (len(others), len(self)))
        return Split(blocks, blocks.gather(self.rest), kept, rows, self[kept, kept], picks)


def _check_kept(count: int) -> None:
    """Refuse levels that only the data show to be linked."""
    if count > MOST_COUPLED:
        raise GPLSIAMError(
            f"{count:,} coefficients of levels or groups are linked to each other, and the limit "
            f"is {MOST_COUPLED:,}. With rho=, start a series at each level by ar_start=. In a "
            "Cox model, small strata link the levels that they share."
        )


def principal(matrix: Matrix, chosen: Array) -> Matrix:
    """Return the rows and columns at some rising positions, of an array or a `Bordered`."""
    if not isinstance(matrix, Bordered):
        return matrix[chosen[:, None], chosen]
    sets = matrix.sets[chosen]
    border = matrix.border[chosen[:, None], matrix._places[chosen[sets == 0]]]
    return Bordered(sets, border, matrix.rest[chosen][:, chosen]) if sets.any() else border


@dataclass
class Accumulator:
    """A sum of cross-products, each of a few columns. With no set but 0, `border` is all of it."""

    sets: Array
    border: Array
    entries: list[tuple[Array, Array, Array]] = field(default_factory=list)

    @classmethod
    def empty(cls, sets: Array) -> "Accumulator":
        return cls(sets, np.zeros((len(sets), np.count_nonzero(sets == 0))))

    @cached_property
    def _places(self) -> Array:
        return _places(self.sets)

    def __add__(self, other: "Accumulator") -> "Accumulator":
        return Accumulator(self.sets, self.border + other.border, self.entries + other.entries)

    def add(self, columns: Array, matrix: Matrix) -> None:
        """Add `matrix` @ `matrix`', whose rows stand for the `columns`."""
        dense = matrix.dense if isinstance(matrix, Mixed) else matrix
        first, last = np.split(columns, [len(dense)])
        self.add_block(first, first, dense @ dense.T)
        if len(last):
            self.add_sparse(first, last, matrix.sparse @ dense.T, matrix.sparse @ matrix.sparse.T)

    def add_sparse(self, first: Array, last: Array, between: Array, square: Any) -> None:
        """Add the products of the sparse columns `last` with the dense `first`, and each other."""
        self.add_block(last, first, between)
        self.add_block(first, last, between.T)
        square = square.tocoo()
        rows = last[square.row]
        others = last[square.col]
        places = self._places[others]
        self.border[rows[places >= 0], places[places >= 0]] += square.data[places >= 0]
        is_local = (places < 0) & (self.sets[rows] > 0)
        self.entries.append((square.data[is_local], rows[is_local], others[is_local]))

    def add_block(self, rows: Array, columns: Array, values: Array) -> None:
        """Add a dense block of the sum."""
        places = self._places[columns]
        is_shared = places >= 0
        if is_shared.all() and np.array_equal(places, np.arange(self.border.shape[1])):
            self.border[rows] += values
            return
        self.border[rows[:, None], places[is_shared]] += values[:, is_shared]
        down, across = ((values != 0) & (self.sets[rows, None] > 0) & ~is_shared).nonzero()
        self.entries.append((values[down, across], rows[down], columns[across]))

    def total(self) -> Matrix:
        """Return the sum."""
        if not self.sets.any():
            return self.border
        none = (np.zeros(0), np.zeros(0, np.intp), np.zeros(0, np.intp))
        values, rows, columns = map(np.concatenate, zip(none, *self.entries))
        rest = sparse.csr_array((values, (rows, columns)), (len(self.sets),) * 2)
        return Bordered(self.sets, self.border, rest)
