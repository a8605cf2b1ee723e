"""Everything that a scoring step needs from the rows, as sums that add up over chunks."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from scipy import sparse

from gplsiam._frozen import frozen
from gplsiam._typing import Array, Matrix
from gplsiam.data.sources.source import merge
from gplsiam.fitting.design import Design
from gplsiam.fitting.passes.chunks import Chunk
from gplsiam.fitting.steps.family_parameters import stencil
from gplsiam.likelihoods.likelihood import Likelihood, Start
from gplsiam.likelihoods.working import Factored, Working
from gplsiam.linalg.bordered import Accumulator, principal
from gplsiam.linalg.compact import Compact
from gplsiam.linalg.dense import span
from gplsiam.linalg.mixed import Mixed

_DIVERGED = 1e4  # Pearson's statistic over the deviance


@dataclass
class Sums:
    """Sums over rows, in raw coordinates.

    Attributes
    ----------
    products : (width + 1, width + 1) array
        [M z]'W[M z], with z the working residual.
    totals : (width,) array
        The columns of M, summed with the prior weights.
    loss, comparable_loss : float
        The likelihood's value, and what a line search compares with the last pass's `objective`.
        Both are infinite if some η is out of range.
    has_value : bool
        As for the likelihood.
    low, high : float
        The range of η.
    curvature : dict or None
        Σ score × ∂²η/∂θ², for each moving term.
    excess : (width, width) array or None
        With `curvature`, M'WM less the same for the observed information, where the two differ.
    ties : list of (width, any) arrays
        Each U whose UU' should be taken from the information of the eliminated levels.
    stencil : array or None
        What `update_parameters` needs.
    """

    products: Matrix
    totals: Array
    loss: float = 0.0
    comparable_loss: float = 0.0
    low: float = np.inf
    high: float = -np.inf
    curvature: dict[int, Array] | None = None
    stencil: Array | None = None
    has_value: bool = True
    excess: Array | None = None
    ties: list[Array] = field(default_factory=list)

    @staticmethod
    def empty(design: Design) -> "Sums":
        width = design.width
        if design.is_blocked or (design.is_sparse and design.eliminates == "groups"):
            return SparseSums(Accumulator.empty(np.append(design.raw_sets, 0)), np.zeros(width))
        return Sums(np.zeros((width + 1, width + 1)), np.zeros(width))

    @property
    def is_finite(self) -> bool:
        return math.isfinite(sum(self.products.diagonal().tolist()))

    @property
    def information(self) -> Matrix:
        """M'WM."""
        return self.products[:-1, :-1]

    @property
    def score(self) -> Array:
        """M'Wz."""
        return self.products[-1, :-1]

    @property
    def pearson(self) -> float:
        """z'Wz, which is Pearson's statistic."""
        return float(self.products[-1, -1])

    @property
    def is_in_range(self) -> bool:
        return bool(self.loss < np.inf)

    @property
    def objective(self) -> float:
        """What the `comparable_loss` of the next pass must not exceed."""
        return self.loss if self.has_value else self.pearson

    @property
    def has_diverged(self) -> bool:
        """Whether estimating equations have driven some means to a bound that their rows deny."""
        return not self.has_value and self.pearson > _DIVERGED * abs(self.loss)

    def __add__(self, other: "Sums") -> "Sums":
        return type(self)(
            self.products + other.products,
            self.totals + other.totals,
            self.loss + other.loss,
            self.comparable_loss + other.comparable_loss,
            min(self.low, other.low),
            max(self.high, other.high),
            merge(self.curvature, other.curvature),
            merge(self.stencil, other.stencil),
            self.has_value,
            merge(self.excess, other.excess),
            self.ties + other.ties,
        )

    def add_products(self, chunk: Chunk, matrix: Matrix, working: Working) -> None:
        """Add a chunk's weighted cross-products and column totals."""
        if isinstance(matrix, Compact):
            matrix.add_sums(_by_row(chunk, working), chunk.columns, self.products, self.totals)
            return
        products = working.products(matrix)
        if len(products) == len(self.products) and not isinstance(matrix, Mixed):
            self.products += products
            self.totals += matrix @ chunk.weights
        else:
            columns = np.append(chunk.columns, -1)
            self.products[columns[:, None], columns] += products
            self.totals[chunk.columns] += matrix @ chunk.weights

    def add_excess(self, chunk: Chunk, matrix: Matrix, working: Working, observed: Working) -> None:
        excess = np.zeros((len(self.totals),) * 2)
        difference = working.products(matrix) - observed.products(matrix)
        excess[np.ix_(chunk.columns, chunk.columns)] = np.nan_to_num(difference[:-1, :-1])
        self.excess = merge(self.excess, excess)


class SparseSums(Sums):
    """The `products` are an `Accumulator`, whose last column is that of z."""

    @property
    def is_finite(self) -> bool:
        return bool(np.isfinite(self.products.border.sum()))

    @cached_property
    def information(self) -> Matrix:
        return principal(self.products.total(), np.arange(len(self.totals)))

    @property
    def score(self) -> Array:
        return np.asarray(self.products.border[:-1, -1])

    @property
    def pearson(self) -> float:
        return float(self.products.border[-1, -1])

    def add_products(self, chunk: Chunk, matrix: Matrix, working: Working) -> None:
        if not isinstance(working, Factored):
            self._add_unfactored(chunk, matrix, working)
            return
        if isinstance(matrix, Compact):
            products, totals = matrix.sums(*_by_row(chunk, working))
            columns = np.concatenate([chunk.columns, [len(self.totals)]])
            self.products.add_block(columns, columns, products)
            self.totals[chunk.columns] += totals
            return
        weighted = working.weigh(matrix)
        is_mixed = isinstance(weighted, Mixed)
        dense = np.vstack([weighted.dense if is_mixed else weighted, working.residuals])
        columns = np.insert(chunk.columns, len(dense) - 1, len(self.totals))
        self.products.add(columns, Mixed(dense, weighted.sparse) if is_mixed else dense)
        self.totals[chunk.columns] += matrix @ chunk.weights

    def add_excess(self, chunk: Chunk, matrix: Matrix, working: Working, observed: Working) -> None:
        """Only that of the levels: they have the fewest rows, and so stray most from E[W]."""
        if not isinstance(matrix, Mixed):
            return
        difference = (working.among(matrix.sparse)[0] - observed.among(matrix.sparse)[0]).tocoo()
        last = chunk.columns[len(matrix.dense) :]
        parts = np.nan_to_num(difference.data), (last[difference.row], last[difference.col])
        self.excess = merge(self.excess, sparse.csr_array(parts, (len(self.totals),) * 2))

    def _add_unfactored(self, chunk: Chunk, matrix: Matrix, working: Working) -> None:
        dense = matrix.dense if isinstance(matrix, Mixed) else matrix
        first, last = (
            np.append(chunk.columns[: len(dense)], len(self.totals)),
            chunk.columns[len(dense) :],
        )
        self.products.add_block(first, first, working.products(dense))
        if len(last):
            between = matrix.sparse @ np.vstack([working.times(dense), working.scores]).T
            square, ties = working.among(matrix.sparse)
            self.products.add_sparse(first, last, between, square)
            if ties is not None:
                self.ties.append(np.zeros((len(self.totals), ties.shape[1])))
                self.ties[-1][last] = ties
        self.totals[chunk.columns] += matrix @ chunk.weights


def _by_row(chunk: Chunk, working: Working) -> tuple[Array, Array, Array]:
    assert isinstance(working, Factored)
    return working.roots, working.residuals, chunk.weights


def loss_at(likelihood: Likelihood, theta: Array, batch: Iterable[Chunk]) -> float:
    """Return the `loss` of a pass, without its other sums."""
    loss = 0.0
    with np.errstate(all="ignore"):
        for chunk in batch:
            matrix = chunk.compact(theta) if likelihood.is_rowwise else chunk.matrix(theta)
            loss += likelihood.evaluate(chunk.frame, chunk.values(theta) @ matrix + chunk.offset)[0]
    return loss


@frozen
class Request:
    """One pass to make.

    With `start`, η comes from the data or from their overall `mean` and not from θ, whose curves
    must be flat. `previous` holds the θ and the likelihood of the pass to be compared with.
    """

    design: Design
    theta: Array
    likelihood: Likelihood
    start: Start | None = None
    mean: float = 0.0
    curvature: bool = False
    previous: tuple[Array, Likelihood] | None = None

    def __call__(self, batch: Iterable[Chunk]) -> Sums:
        sums = Sums.empty(self.design)
        sums.has_value = self.likelihood.has_value
        if self.curvature:
            sums.curvature = {}
        with np.errstate(all="ignore"):
            for chunk in batch:
                self._add(chunk, sums)
            if self.start or not sums.is_finite:
                sums.loss = sums.comparable_loss = np.inf
        return sums

    def _add(self, chunk: Chunk, sums: Sums) -> None:
        likelihood = self.likelihood
        held = None
        if self.previous and not likelihood.has_value:
            held = chunk.predictor(self.previous[0])
        matrix = chunk.compact(self.theta) if likelihood.is_rowwise else chunk.matrix(self.theta)
        if self.start:
            sums.add_products(
                chunk, matrix, likelihood.at_start(chunk.frame, self.start, self.mean)
            )
            return

        eta = chunk.values(self.theta) @ matrix + chunk.offset
        low, high = span(eta)
        sums.low = min(sums.low, low)
        sums.high = max(sums.high, high)
        loss, working = likelihood.evaluate(chunk.frame, eta)
        sums.loss += loss
        if working is None or not sums.is_in_range:
            sums.loss = sums.comparable_loss = np.inf
            return
        before = self.previous[1] if self.previous else likelihood
        if held is not None:
            sums.comparable_loss += before.misfit(chunk.frame, held, eta)
        else:
            sums.comparable_loss += loss if before is likelihood else before.value(chunk.frame, eta)
        if size := len(likelihood.free):
            sums.stencil = merge(sums.stencil, likelihood.near(stencil(size), chunk.frame, eta))

        sums.add_products(chunk, matrix, working)
        if sums.curvature is not None:
            self._add_curvature(chunk, working.scores, sums.curvature)
            if not likelihood.is_factored and (
                observed := likelihood.observed_at(chunk.frame, eta)
            ):
                sums.add_excess(chunk, matrix, working, observed)

    def _add_curvature(self, chunk: Chunk, scores: Array, out: dict[int, Array]) -> None:
        for i, data, _, rows, multiplier in chunk.moving:
            raw = self.design.raw[i]
            term_scores = scores if rows is None else scores[rows]
            term_scores = term_scores if multiplier is None else term_scores * multiplier
            out[i] = merge(
                out.get(i), self.design.moving[i].curvature(data, self.theta[raw], term_scores)
            )
