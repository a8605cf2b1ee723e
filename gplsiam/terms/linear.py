"""The linear part of the model, as one unpenalized term."""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np
from scipy import sparse
from scipy.linalg import solve_triangular

from gplsiam._frozen import frozen
from gplsiam._typing import Array, Matrix
from gplsiam.data.encoding.contrasts import Block
from gplsiam.data.frame import Frame
from gplsiam.terms.term import Report, Term

_MANY_DUMMIES = 16
# Of one factor; with more, only the non-zero entries are built. No `by` factor has more, and its
# rows come sorted, for which dense columns are the faster.
_MOST_DENSE_DUMMIES = 500
_ALIAS_ROUNDING = 1e-11  # of the size of the terms in a relation, with room for a long sum


@frozen(kw_only=True)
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
    aliases, alias_slack : (relations, columns) and (relations,) arrays, or None
        Combinations of all the blocks' columns that are zero in every training row, and the
        rounding error of each. The data say nothing of a row in which one is not zero.
    alias_ranges : (2, relations) array or None
        Where a likelihood conditions a constant away, or takes nothing from some rows, the least
        and the greatest value that each combination has in the rest.
    """

    blocks: tuple[Block, ...]
    kept: Array
    first_added: int
    rotation: Array | None = None
    aliases: Array | None = None
    alias_slack: Array | None = None
    alias_ranges: Array | None = None

    @classmethod
    def of(cls, written: Sequence[Block], added: Sequence[Block] = ()) -> Self:
        """Make the term from the formula's blocks and the added main effects."""
        first_added = sum(block.width for block in written)
        width = first_added + sum(block.width for block in added)
        return cls(
            label="linear",
            basis=_identity([*written, *added], width),
            penalties=np.zeros((0, width)),
            blocks=(*written, *added),
            kept=np.arange(width),
            first_added=first_added,
        )

    @property
    def is_sparse(self) -> bool:
        return sparse.issparse(self.basis) and self.rotation is None

    @property
    def sort_keys(self) -> tuple[str, ...]:
        return () if self.is_sparse else tuple(_factors(self.blocks, _MANY_DUMMIES))

    @property
    def level_key(self) -> str | None:
        """The key of the factor with the most levels, if they make the term sparse."""
        counts = _factors(self.blocks, _MANY_DUMMIES) if self.is_sparse else {}
        return max(counts, key=counts.__getitem__, default=None)

    def dummy_sets(self) -> Array:
        """Number the blocks that have a column for each of many levels; other columns get 0."""
        is_many = [
            self.rotation is None and bool(_factors([block], _MANY_DUMMIES))
            for block in self.blocks
        ]
        numbers = np.cumsum(is_many, dtype=int) * np.array(is_many, int)
        return np.repeat(numbers, [block.width for block in self.blocks])[self.kept]

    def names(self) -> list[str]:
        """Return the names of the columns in the model."""
        names = [name for block in self.blocks for name in block.names()]
        return [names[column] for column in self.kept]

    def owners(self) -> list[str]:
        """Return the label of the formula's term behind each column."""
        labels = [block.label for block in self.blocks for _ in range(block.width)]
        return [labels[column] for column in self.kept]

    def is_factor(self) -> Array:
        """Mark the columns of factors alone, or all if a rotation has mixed them."""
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

    def with_aliases(self, factor: Array, aliased: Array) -> Self:
        """Record how the other columns give the `aliased` ones, from any F with F'F = X'X."""
        if not len(aliased):
            return self
        others = np.delete(np.arange(self.width), aliased)
        lengths = np.linalg.norm(factor, axis=0)
        aliases = np.zeros((len(aliased), self.width))
        aliases[np.arange(len(aliased)), aliased] = 1
        slopes = np.linalg.lstsq(factor[:, others] / lengths[others], factor[:, aliased])[0]
        aliases[:, others] = -slopes.T / lengths[others]
        slack = _ALIAS_ROUNDING * (np.abs(aliases) @ lengths)
        return replace(self, aliases=self._in_all_columns(aliases), alias_slack=slack)

    def with_relations(self, aliases: Array, slack: Array, ranges: Array) -> Self:
        """Record more combinations of the kept columns that the likelihood cannot estimate."""
        aliases = self._in_all_columns(aliases)
        if self.aliases is not None and self.alias_slack is not None:
            aliases, slack = np.vstack([self.aliases, aliases]), np.append(self.alias_slack, slack)
            ranges = np.hstack([self._ranges, ranges])
        return replace(self, aliases=aliases, alias_slack=slack, alias_ranges=ranges)

    def _in_all_columns(self, aliases: Array) -> Array:
        wide = np.zeros((len(aliases), sum(block.width for block in self.blocks)))
        wide[:, self.kept] = aliases
        return wide

    @property
    def _ranges(self) -> Array:
        assert self.aliases is not None
        return np.zeros((2, len(self.aliases))) if self.alias_ranges is None else self.alias_ranges

    def for_change(self, keys: Collection[str], is_additive: bool) -> Self:
        """Return the term with the relations that a change of some variables must keep.

        It may not move along one at all. If it `is_additive`, those of other variables cancel.
        """
        if self.aliases is None or self.alias_slack is None or self.alias_ranges is None:
            return self
        reads = [any(coding.key in keys for coding in block.codings) for block in self.blocks]
        moves = self.aliases[:, np.repeat(reads, [block.width for block in self.blocks])].any(
            axis=1
        )
        ranges = np.where(moves, self.alias_ranges[0], self.alias_ranges)
        slack = np.where(moves | (not is_additive), self.alias_slack, np.inf)
        return replace(self, alias_slack=slack, alias_ranges=ranges)

    def not_estimable(self, frame: Frame) -> Array:
        """Mark the rows, such as those of an empty cell, that break a relation of training."""
        if self.aliases is None or self.alias_slack is None:
            return np.zeros(frame.n, bool)
        positions, values = (np.concatenate(arrays) for arrays in zip(*self._columns(frame)))
        aliases = self.aliases[:, positions]
        slack = self.alias_slack[:, None] + _ALIAS_ROUNDING * np.abs(aliases) @ np.abs(values)
        found, (low, high) = aliases @ values, self._ranges[:, :, None]
        return np.asarray(((found < low - slack) | (found > high + slack)).any(axis=0))

    def constant(self) -> Array | None:
        """Return raw parameters that add exactly 1 to every row, if one block gives that."""
        start = 0
        for block in self.blocks:
            is_in_block = (start <= self.kept) & (self.kept < start + block.width)
            start += block.width
            # The intercept, or dummies for every level.
            is_whole = all(
                c.dummies is not None and not any("[T." in name for name in c.names)
                for c in block.codings
            )
            if is_whole and is_in_block.any() and (not block.codings or start == block.width):
                ones = is_in_block / block.multiplier
                return ones if self.rotation is None else solve_triangular(self.rotation, ones)
        return None

    def bind(self, frame: Frame) -> tuple[Array, Any]:
        return (np.arange(self.width), frame) if self.is_sparse else self.dense(frame)

    def entries(self, data: Any) -> tuple[Array, Array]:
        starts = np.cumsum([0, *(block.width for block in self.blocks)])
        parts = [block.entries(data) for block in self.blocks]
        places = np.full(starts[-1], -1)
        places[self.kept] = np.arange(len(self.kept))
        which = places[
            np.vstack([positions + start for (positions, _), start in zip(parts, starts)])
        ]
        return np.maximum(which, 0), np.vstack([values for _, values in parts]) * (which >= 0)

    def dense(self, frame: Frame) -> tuple[Array, Array]:
        """Return the raw columns that may be non-zero, and their values."""
        positions, values = self.plain(frame)
        if self.rotation is None:
            return positions, values
        return np.arange(self.width), self.rotation[positions].T @ values

    def fill(self, data: Any, theta: Array, out: Array, inside: bool = False) -> None:
        out[:] = data

    def values(self, data: Any, theta: Array, active: Array) -> Array:
        return super().values(data, theta, active) if self.is_sparse else theta[active] @ data

    def free(self, theta: Array) -> Array:
        return theta

    def without(self, dropped: Array) -> tuple[Self, str]:
        names = self.names()
        gone = [names[i] for i in dropped if self.kept[i] < self.first_added]
        kept = np.delete(self.kept, dropped)
        basis = _identity(self.blocks, len(kept))
        term = replace(self, kept=kept, basis=basis, penalties=np.zeros((0, len(kept))))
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


def _factors(blocks: Sequence[Block], most: int) -> dict[str, int]:
    """Return the number of dummies, by key, of each factor that has more than a given number."""
    codings = (coding for block in blocks for coding in block.codings)
    return {c.key: len(c.names) for c in codings if c.dummies is not None and len(c.names) > most}


def _identity(blocks: Sequence[Block], width: int) -> Matrix:
    is_sparse = bool(_factors(blocks, _MOST_DENSE_DUMMIES))
    return sparse.eye_array(width, format="csr") if is_sparse else np.eye(width)


def without_constant(linear: Term) -> Term:
    """Return the linear term less its intercept, or the first of dummies that add up to one."""
    assert isinstance(linear, LinearTerm)
    constant = linear.constant()
    return linear if constant is None else linear.without(np.flatnonzero(constant)[:1])[0]
