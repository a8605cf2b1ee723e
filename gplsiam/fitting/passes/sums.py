"""Everything that a scoring step needs from the rows, as sums that add up over chunks."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gplsiam._typing import Array, Matrix
from gplsiam.data.sources.source import merge
from gplsiam.families.base import Family
from gplsiam.fitting.design import Design
from gplsiam.fitting.passes.chunks import Chunk
from gplsiam.fitting.steps.family_parameters import likelihood_on_stencil
from gplsiam.likelihoods.working import Start, WorkingModel, WorkingRows
from gplsiam.linalg.bordered import Accumulator, principal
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
        Under the family and under the previous one; infinite if some mean is out of range.
    dependence : float or None
        What the correlation of the rows adds to `loss`. For such rows `comparable_loss` is instead
        `pearson`, with the variances of the last pass.
    low, high : float
        The range of η.
    curvature : dict or None
        Σ score × ∂²η/∂θ², for each moving term.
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
    dependence: float | None = None

    @staticmethod
    def empty(design: Design) -> "Sums":
        width = design.width
        if design.is_sparse:
            return SparseSums(Accumulator.empty(np.append(design.raw_sets, 0)), np.zeros(width))
        return Sums(np.zeros((width + 1, width + 1)), np.zeros(width))

    @property
    def is_finite(self) -> bool:
        return bool(np.isfinite(self.products.trace()))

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
        return self.loss if self.dependence is None else self.pearson

    @property
    def has_diverged(self) -> bool:
        """Whether correlated rows have driven some means to a bound that their responses deny."""
        if self.dependence is None:
            return False
        return self.pearson > _DIVERGED * (abs(self.loss) + abs(self.dependence))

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
            merge(self.dependence, other.dependence),
        )

    def add_products(self, chunk: Chunk, matrix: Array, working: WorkingRows) -> None:
        """Add a chunk's weighted cross-products and column totals."""
        weighted = np.empty((len(matrix) + 1, len(working.residuals)))
        working.weigh(matrix, out=weighted[:-1])
        weighted[-1] = working.residuals
        if len(weighted) == len(self.products):
            self.products += weighted @ weighted.T
            self.totals += matrix @ chunk.weights
        else:
            columns = np.append(chunk.columns, -1)
            self.products[columns[:, None], columns] += weighted @ weighted.T
            self.totals[chunk.columns] += matrix @ chunk.weights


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

    def add_products(self, chunk: Chunk, matrix: Matrix, working: WorkingRows) -> None:
        weighted = working.weigh(matrix)
        is_mixed = isinstance(weighted, Mixed)
        dense = np.vstack([weighted.dense if is_mixed else weighted, working.residuals])
        columns = np.insert(chunk.columns, len(dense) - 1, len(self.totals))
        self.products.add(columns, Mixed(dense, weighted.sparse) if is_mixed else dense)
        self.totals[chunk.columns] += matrix @ chunk.weights


@dataclass(frozen=True)
class Request:
    """One pass to make.

    With `start`, the means come from the data or from their overall `mean` and not from θ, whose
    curves must be flat. `previous_family` is that of the last pass, if its parameters differed.
    `previous_theta` is that of the last pass too; correlated rows need it.
    """

    design: Design
    theta: Array
    family: Family
    start: Start | None = None
    mean: float = 0.0
    previous_family: Family | None = None
    curvature: bool = False
    previous_theta: Array | None = None

    def __call__(self, batch: Iterable[Chunk]) -> Sums:
        sums = Sums.empty(self.design)
        if self.curvature:
            sums.curvature = {}
        with np.errstate(all="ignore"):
            for chunk in batch:
                self._add(chunk, sums)
            if self.start or not sums.is_finite:
                sums.loss = sums.comparable_loss = np.inf
        return sums

    def _add(self, chunk: Chunk, sums: Sums) -> None:
        model = WorkingModel(self.family)
        is_paired = "pairing" in chunk.frame.columns
        held = None
        if is_paired and self.previous_theta is not None:
            held = chunk.values(self.previous_theta) @ chunk.matrix(self.previous_theta)
        matrix = chunk.matrix(self.theta)
        if self.start:
            working = model.at_start(chunk.frame, self.start, self.mean)
        else:
            eta = chunk.values(self.theta) @ matrix + chunk.offset
            mu = self.family.link.mean(eta)
            self._add_loss(chunk, eta, mu, sums)
            if not sums.is_in_range:
                return
            working = model.at(chunk.frame, eta, mu)
            if is_paired:
                sums.dependence = merge(sums.dependence, model.dependence(chunk.frame, mu, working))
            if held is not None:
                previous = WorkingModel(self.previous_family or self.family)
                sums.comparable_loss += previous.misfit(chunk.frame, held + chunk.offset, mu)
        sums.add_products(chunk, matrix, working)
        if sums.curvature is not None:
            self._add_curvature(chunk, working.scores, sums.curvature)

    def _add_loss(self, chunk: Chunk, eta: Array, mu: Array, sums: Sums) -> None:
        family = self.family
        low = eta.min()
        high = eta.max()
        sums.low = min(sums.low, low)
        sums.high = max(sums.high, high)
        is_in_range = _in_range(family, low, high, mu)
        y = chunk.frame["y"][chunk.own]
        weights = chunk.frame.precisions[chunk.own]
        mu = mu[chunk.own]
        loss = weights @ family.loss(y, mu) if is_in_range else np.inf
        if not loss < np.inf:
            sums.loss = sums.comparable_loss = np.inf
            return
        sums.loss += loss
        if "pairing" not in chunk.frame.columns:
            previous = self.previous_family
            sums.comparable_loss += weights @ previous.loss(y, mu) if previous else loss
        if len(family.free):
            sums.stencil = merge(sums.stencil, likelihood_on_stencil(family, y, mu, weights))

    def _add_curvature(self, chunk: Chunk, scores: Array, out: dict[int, Array]) -> None:
        for i, data, _, rows, multiplier in chunk.moving:
            raw = self.design.raw[i]
            own = scores if rows is None else scores[rows]
            own = own if multiplier is None else own * multiplier
            out[i] = merge(out.get(i), self.design.moving[i].curvature(data, self.theta[raw], own))


def _in_range(family: Family, low: float, high: float, mu: Array) -> bool:
    if not family.link.allows(low, high):
        return False
    return bool(family.bounds[0] < mu.min() and mu.max() < family.bounds[1])
