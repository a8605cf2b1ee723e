"""Everything that a scoring step needs from the rows, as sums that add up over chunks."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Literal

import numpy as np

from gplsiam._typing import Array
from gplsiam.data.source import merge
from gplsiam.families.base import Family
from gplsiam.fitting.chunks import Chunk
from gplsiam.fitting.design import Design
from gplsiam.fitting.shape import probe_shape

Start = Literal["data", "mean"]


@dataclass
class Sums:
    """Sums over rows, in raw coordinates.

    Attributes
    ----------
    products : (width + 1, width + 1) array
        [M z]'W[M z], with z the working residual: information, score and Pearson's statistic.
    totals : (width,) array
        The columns of M, summed with the prior weights.
    loss, judged_loss : float
        Under the family and under the request's `judge`; infinite if some mean is out of range.
    low, high : float
        The range of η.
    """

    products: Array
    totals: Array
    loss: float = 0.0
    judged_loss: float = 0.0
    low: float = np.inf
    high: float = -np.inf
    curvature: Array | None = None
    shape: Array | None = None

    def __add__(self, other: "Sums") -> "Sums":
        return Sums(
            self.products + other.products,
            self.totals + other.totals,
            self.loss + other.loss,
            self.judged_loss + other.judged_loss,
            min(self.low, other.low),
            max(self.high, other.high),
            merge(self.curvature, other.curvature),
            merge(self.shape, other.shape),
        )


@dataclass(frozen=True)
class Request:
    """One pass to make.

    With `start`, the means come from the data or from their overall `mean` and not from θ, whose
    curves must be flat. `judge` is the family of the previous pass, if its parameters differed.
    """

    design: Design
    theta: Array
    family: Family
    start: Start | None = None
    mean: float = 0.0
    judge: Family | None = None
    curvature: bool = False

    def __call__(self, batch: Iterable[Chunk]) -> Sums:
        width = self.design.width
        sums = Sums(np.zeros((width + 1, width + 1)), np.zeros(width))
        if self.curvature:
            sums.curvature = np.zeros((width, width))
        with np.errstate(all="ignore"):
            for chunk in batch:
                self._add(chunk, sums)
            if not np.isfinite(sums.products.trace()):
                sums.loss = sums.judged_loss = np.inf
        return sums

    def starting_rows(self, chunk: Chunk) -> tuple[Array, Array]:
        """Return the root weights, and the working response times them, before any fit."""
        family, y = self.family, chunk.frame["y"]
        if self.start == "mean":
            y = np.full(len(y), self.mean)
        mu = family.start(y, chunk.weights, self.mean)
        eta = family.link(mu)
        root, residual = working_rows(family, y, eta, mu, chunk.weights)
        return root, residual + (eta - chunk.offset) * root

    def _add(self, chunk: Chunk, sums: Sums) -> None:
        matrix = chunk.matrix(self.theta)
        if self.start:
            root, residual = self.starting_rows(chunk)
            sums.loss = np.inf
        else:
            family, y, weights = self.family, chunk.frame["y"], chunk.weights
            eta = chunk.values(self.theta) @ matrix + chunk.offset
            mu = family.link.mean(eta)
            low, high = eta.min(), eta.max()
            sums.low, sums.high = min(sums.low, low), max(sums.high, high)
            loss = weights @ family.loss(y, mu) if _in_range(family, low, high, mu) else np.inf
            if not loss < np.inf:
                sums.loss = sums.judged_loss = np.inf
                return
            sums.loss += loss
            sums.judged_loss += weights @ self.judge.loss(y, mu) if self.judge else loss
            root, residual = working_rows(family, y, eta, mu, weights)
            if len(family.free):
                sums.shape = merge(sums.shape, probe_shape(family, y, mu, weights))
        add_products(chunk, matrix, root, residual, sums)
        if sums.curvature is not None:
            self._add_curvature(chunk, root * residual, sums.curvature)

    def _add_curvature(self, chunk: Chunk, scores: Array, out: Array) -> None:
        for i, data, _, rows, multiplier in chunk.moving:
            own, raw = scores if rows is None else scores[rows], self.design.raw[i]
            own = own if multiplier is None else own * multiplier
            out[raw, raw] += self.design.moving[i].curvature(data, self.theta[raw], own)


def working_rows(
    family: Family, y: Array, eta: Array, mu: Array, weights: Array
) -> tuple[Array, Array]:
    """Return the root of the working weights, and the working residuals times that root."""
    root, residual = family.scoring(y, mu, weights)
    return root * family.link.slope(eta, mu), residual


def add_products(chunk: Chunk, matrix: Array, root: Array, residual: Array, sums: Sums) -> None:
    """Add a chunk's weighted cross-products and column totals."""
    weighted = np.empty((len(matrix) + 1, len(root)))
    np.multiply(matrix, root, out=weighted[:-1])
    weighted[-1] = residual
    if len(weighted) == len(sums.products):
        sums.products += weighted @ weighted.T
        sums.totals += matrix @ chunk.weights
    else:
        columns = np.append(chunk.columns, -1)
        sums.products[columns[:, None], columns] += weighted @ weighted.T
        sums.totals[chunk.columns] += matrix @ chunk.weights


def _in_range(family: Family, low: float, high: float, mu: Array) -> bool:
    if not family.link.allows(low, high):
        return False
    return bool(family.bounds[0] < mu.min() and mu.max() < family.bounds[1])
