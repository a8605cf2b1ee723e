"""A likelihood near some η: the score s of each slot, and products with the information W.

A scoring step solves (X'WX + S) Δ = X's - Sψ. Both s and W are times the scale. W need have no
square root and need not be written out. Matrices hold a slot in each column, as X' does.
"""

import copy
from functools import cached_property
from itertools import combinations_with_replacement
from typing import Any, Self

import numpy as np
from scipy import sparse

from gplsiam._typing import TINY, Array, Matrix
from gplsiam.likelihoods.units import Predictors, Unit
from gplsiam.linalg.mixed import Mixed, as_dense


class Working:
    """W is the `diagonal`, unless a subclass gives its own `times`."""

    def __init__(self, scores: Array, diagonal: Array, unit: Unit) -> None:
        self.scores = scores
        self.diagonal = diagonal
        self.unit = unit

    def times(self, columns: Matrix) -> Matrix:
        """Return W v for each v along the last axis."""
        return columns * self.diagonal

    @property
    def local(self) -> Any:
        """The part of W within each row, as a sparse matrix."""
        return sparse.diags_array(self.diagonal)

    def among(self, levels: Any) -> tuple[Any, Array | None]:
        """For sparse columns Z, return a sparse A and any few columns U, with Z'WZ ≈ A - UU'."""
        return levels @ self.local @ levels.T, None

    def row_scores(self, columns: Matrix) -> Matrix:
        """Return each row's part in X's. A sandwich takes the parts of two rows as independent."""
        return self.unit.by_row(columns * self.scores)

    def halves(self, matrix: Array) -> tuple[Array, Array]:
        """Return A and B with AB' = X'WX, whose columns go with the rows, run after run."""
        return matrix, self.times(matrix)

    def products(self, matrix: Matrix) -> Array:
        """Return [X z]'W[X z] for the working residuals z, with Wz = s."""
        matrix = as_dense(matrix)
        out = np.empty((len(matrix) + 1,) * 2)
        gram = self._gram(matrix)
        out[:-1, :-1] = (gram + gram.T) / 2
        out[-1, :-1] = out[:-1, -1] = matrix @ self.scores
        out[-1, -1] = self.scores @ self.on_link_scale
        return out

    def _gram(self, matrix: Array) -> Array:
        return np.asarray(matrix @ self.times(matrix).T)

    def less(self, eta: Array) -> Self:
        """Return the same approximation as it is after a move in η."""
        moved = copy.copy(self)
        moved.scores = self.scores - self.times(eta)
        return moved

    def scaled(self, factors: Array) -> "Working":
        """Return the approximation with each slot's score and root of W times some factors."""
        return Working(self.scores * factors**2, self.diagonal * factors**2, self.unit)

    def separate(self) -> "Working":
        """Return the approximation of each row alone, if the likelihood has one."""
        return self

    @property
    def on_link_scale(self) -> Array:
        """The working residuals; for a slot that W ties to others, given those."""
        return self.scores / (self.diagonal + TINY)


class Coupled(Working):
    """W is a small matrix for each row of several predictors: `blocks`, of shape (K, K, rows)."""

    def __init__(self, scores: Array, blocks: Array) -> None:
        super().__init__(scores.ravel(), blocks.diagonal().T.ravel(), Predictors(len(blocks)))
        self.blocks = blocks

    @property
    def local(self) -> Any:
        count, _, n = self.blocks.shape
        places = np.broadcast_to(np.arange(count * n).reshape(count, n).T, (count, n, count))
        parts = self.blocks.swapaxes(1, 2).ravel(), places.ravel(), count * np.arange(count * n + 1)
        return sparse.csr_array(parts)

    def times(self, columns: Matrix) -> Matrix:
        if isinstance(columns, Mixed):
            return Mixed(self.times(columns.dense), columns.sparse @ self.local)
        by_predictor = columns.reshape(*columns.shape[:-1], len(self.blocks), -1)
        return np.einsum("jki,...ki->...ji", self.blocks, by_predictor).reshape(columns.shape)

    def _gram(self, matrix: Array) -> Array:
        """Most columns are zero in all predictors but one, so only their other parts are used."""
        count, _, n = self.blocks.shape
        by_predictor = matrix.reshape(len(matrix), count, n)
        columns = [np.flatnonzero(by_predictor[:, j].any(axis=1)) for j in range(count)]
        parts = [by_predictor[column, j] for j, column in enumerate(columns)]
        half = np.zeros((len(matrix),) * 2)
        for j, k in combinations_with_replacement(range(count), 2):
            weights = self.blocks[j, k] / 2 if j == k else self.blocks[j, k]
            half[columns[j][:, None], columns[k]] += (parts[j] * weights) @ parts[k].T
        return half + half.T


class Factored(Working):
    """W = R'R, where R takes the slots of each row to one value, so that Rz are independent.

    `roots` are those of the working weights of the slots, and `pearson` the working residuals
    times them. This is weighted least squares, which takes half the arithmetic and stays sparse.
    """

    unit = Unit()

    def __init__(self, roots: Array, pearson: Array) -> None:
        self.roots = roots
        self.pearson = pearson

    @property
    def residuals(self) -> Array:
        """Rz: independent, with the scale as their variance."""
        return self.pearson

    @property
    def slopes(self) -> Array:
        """The entry of R for each slot."""
        return self.roots

    def weigh(self, columns: Matrix, out: Array | None = None) -> Matrix:
        """Return R v for each v along the last axis."""
        if isinstance(columns, Mixed):
            return columns * self.roots
        return np.multiply(columns, self.roots, out=out)

    @cached_property
    def diagonal(self) -> Array:  # type: ignore[override]
        return self.slopes**2

    @cached_property
    def scores(self) -> Array:  # type: ignore[override]
        return (self.slopes.reshape(self.unit.runs, -1) * self.residuals).ravel()

    def row_scores(self, columns: Matrix) -> Matrix:
        return self.weigh(columns) * self.residuals

    def halves(self, matrix: Array) -> tuple[Array, Array]:
        weighted = self.weigh(matrix)
        return weighted, weighted

    def products(self, matrix: Matrix) -> Array:
        weighted = np.empty((len(matrix) + 1, len(self.residuals)))
        self.weigh(as_dense(matrix), out=weighted[:-1])
        weighted[-1] = self.residuals
        return weighted @ weighted.T

    def less(self, eta: Array) -> Self:
        return self._with(self.roots, self.pearson - self.roots * eta)

    def scaled(self, factors: Array) -> Self:
        return self._with(self.roots * factors, self.pearson * factors)

    def _with(self, roots: Array, pearson: Array) -> Self:
        return type(self)(roots, pearson)
