"""The working model: how rows become the weighted least-squares problem of a scoring step."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from gplsiam._typing import TINY, Array
from gplsiam.data.frame import Frame
from gplsiam.families.base import Family

# Before there is a fit, the means are taken from the data or from their overall mean.
Start = Literal["data", "mean"]


@dataclass(frozen=True)
class WorkingRows:
    """The roots of the working weights, and the working residuals times those roots."""

    roots: Array
    residuals: Array

    @property
    def weights(self) -> Array:
        return self.roots * self.roots

    @property
    def scores(self) -> Array:
        """The derivative of each row's log-likelihood in η, times the scale."""
        return self.roots * self.residuals

    @property
    def on_link_scale(self) -> Array:
        """The working residuals (y - μ) dη/dμ."""
        return self.scores / (self.weights + TINY)

    def times(self, factors: Array) -> "WorkingRows":
        """Return the rows with their weights times the squares of some factors."""
        return WorkingRows(self.roots * factors, self.residuals * factors)

    def weigh(self, columns: Array, out: Array | None = None) -> Array:
        """Return columns, with the rows on the last axis, on the scale of `residuals`."""
        return np.asarray(np.multiply(columns, self.roots, out=out))


@dataclass(frozen=True)
class WorkingModel:
    """Independent rows, with the variance that a family gives them."""

    family: Family

    def at(self, frame: Frame, eta: Array, mu: Array | None = None) -> WorkingRows:
        """Return the working rows at a linear predictor, whose means may be at hand."""
        mu = self.family.mean(eta) if mu is None else mu
        return self._rows(frame["y"], frame.weights, eta, mu)

    def at_start(self, frame: Frame, start: Start, mean: float) -> WorkingRows:
        """Return working rows whose residuals are the whole working response, less the offset."""
        y = frame["y"] if start == "data" else np.full(frame.n, mean)
        mu = self.family.start(y, frame.weights, mean)
        eta = self.family.link(mu)
        rows = self._rows(y, frame.weights, eta, mu)
        return WorkingRows(rows.roots, rows.residuals + rows.weigh(eta - frame.offset))

    def _rows(self, y: Array, weights: Array, eta: Array, mu: Array) -> WorkingRows:
        # w = prior weight × (dμ/dη)² / V(μ)
        roots, residuals = self.family.scoring(y, mu, weights)
        return WorkingRows(roots * self.family.link.slope(eta, mu), residuals)
