"""The linear part of the model, as one unpenalized term."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from scipy.linalg import solve_triangular

from gplsiam._typing import Array
from gplsiam.formula.contrasts import Block
from gplsiam.formula.frame import Frame
from gplsiam.terms.base import Report, Term

_MANY_DUMMIES = 16


@dataclass(frozen=True, kw_only=True)
class LinearTerm(Term):
    """The columns of some blocks.

    Attributes
    ----------
    kept : array
        Which columns of the blocks are in the model.
    first_added : int
        The columns from this one on are main effects that `by=` added.
    rotation : array or None
        For badly conditioned columns X, the triangular matrix that makes X @ rotation orthonormal.
        The raw parameters then go with those orthonormal columns.
    """

    blocks: tuple[Block, ...]
    kept: Array
    first_added: int
    rotation: Array | None = None

    @classmethod
    def of(cls, written: Sequence[Block], added: Sequence[Block] = ()) -> Self:
        """Make the term from the formula's blocks and the added main effects."""
        first_added = sum(block.width for block in written)
        width = first_added + sum(block.width for block in added)
        return cls(
            label="linear",
            basis=np.eye(width),
            penalties=np.zeros((0, width)),
            blocks=(*written, *added),
            kept=np.arange(width),
            first_added=first_added,
        )

    @property
    def sort_keys(self) -> tuple[str, ...]:
        codings = (coding for block in self.blocks for coding in block.codings)
        return tuple(
            c.key for c in codings if c.dummies is not None and len(c.names) > _MANY_DUMMIES
        )

    def names(self) -> list[str]:
        """Return the names of the columns in the model."""
        names = [name for block in self.blocks for name in block.names()]
        return [names[column] for column in self.kept]

    def owners(self) -> list[str]:
        """Return the label of the formula's term behind each column."""
        labels = [block.label for block in self.blocks for _ in range(block.width)]
        return [labels[column] for column in self.kept]

    def firm(self) -> Array:
        """Mark the columns to keep before a smooth's straight line, should the two be aliased."""
        if self.rotation is not None:
            return np.ones(self.width, bool)
        levels = [
            all(c.dummies is not None or c.matrix is not None for c in b.codings)
            for b in self.blocks
        ]
        return np.repeat(np.array(levels, bool), [block.width for block in self.blocks])[self.kept]

    def _columns(self, frame: Frame) -> Iterator[tuple[Array, Array]]:
        start = 0
        for block in self.blocks:
            positions, values = block.columns(frame)
            yield positions + start, values
            start += block.width

    def plain(self, frame: Frame) -> tuple[Array, Array]:
        """Return the kept columns that may be non-zero, and their values before any rotation."""
        parts = list(self._columns(frame)) or [(np.zeros(0, np.intp), np.zeros((0, frame.n)))]
        positions, values = (np.concatenate(arrays) for arrays in zip(*parts))
        if len(self.kept) == sum(block.width for block in self.blocks):
            return positions, values
        wanted = np.isin(positions, self.kept)
        return np.searchsorted(self.kept, positions[wanted]), values[wanted]

    def bind(self, frame: Frame) -> tuple[Array, Any]:
        positions, values = self.plain(frame)
        if self.rotation is None:
            return positions, values
        return np.arange(self.width), self.rotation[positions].T @ values

    def fill(self, data: Any, theta: Array, out: Array, inside: bool = False) -> None:
        out[:] = data

    def free(self, theta: Array) -> Array:
        return theta

    def without(self, dropped: Array) -> tuple[Self, str]:
        names = self.names()
        gone = [names[i] for i in dropped if self.kept[i] < self.first_added]
        kept = np.delete(self.kept, dropped)
        term = replace(self, kept=kept, basis=np.eye(len(kept)), penalties=np.zeros((0, len(kept))))
        if self.rotation is not None:
            factor = np.delete(solve_triangular(self.rotation, np.eye(self.width)), dropped, 1)
            term = term.rotated(factor)
        return term, ", ".join(gone)

    def rotated(self, factor: Array) -> Self:
        """Return the term with orthonormal raw columns, given any F with F'F = X'X."""
        if not self.width:
            return replace(self, rotation=None)
        triangle = np.linalg.qr(factor, mode="r")
        return replace(self, rotation=solve_triangular(triangle, np.eye(self.width)))

    def report(self, theta: Array) -> Report:
        jacobian = self.basis if self.rotation is None else self.rotation
        return Report(self.names(), jacobian @ theta, jacobian)
