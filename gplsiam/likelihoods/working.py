"""The working model: how rows become the weighted least-squares problem of a scoring step."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal

import numpy as np

from gplsiam._typing import TINY, Array, Matrix
from gplsiam.data.frame import Frame
from gplsiam.data.series.predecessors import leading
from gplsiam.families.base import Family
from gplsiam.linalg.mixed import Mixed

# Before there is a fit, the means are taken from the data or from their overall mean.
Start = Literal["data", "mean"]


@dataclass(frozen=True)
class WorkingRows:
    """The `roots` of the working weights, and the working residuals times those roots.

    With a `correlation` for each of n rows, the other arrays hold those rows and then their
    predecessors. `residuals` and `weigh` give n independent values, and the rest 2n.
    """

    roots: Array
    pearson: Array
    correlation: Array | None = None

    def whiten(self, values: Array) -> Array:
        """Return (xᵢ - ρ xᵢ₋₁) / √(1 - ρ²) along the last axis."""
        if (rho := self.correlation) is None:
            return values
        n = len(rho)
        return np.asarray((values[..., :n] - rho * values[..., n:]) / np.sqrt(1 - rho * rho))

    @cached_property
    def residuals(self) -> Array:
        """The working residuals, independent and with the scale as their variance."""
        return self.whiten(self.pearson)

    def weigh(self, columns: Matrix, out: Array | None = None) -> Matrix:
        """Return columns, with the rows on the last axis, on the scale of `residuals`."""
        if isinstance(columns, Mixed):
            both = columns * self.slopes
            n = len(self.residuals)
            return both if self.correlation is None else both[:, :n] + both[:, n:]
        if self.correlation is None:
            return np.asarray(np.multiply(columns, self.roots, out=out))
        n = len(self.correlation)
        slopes = self.slopes
        first = np.multiply(columns[..., :n], slopes[:n], out=out)
        first += columns[..., n:] * slopes[n:]
        return np.asarray(first)

    @property
    def slopes(self) -> Array:
        """How fast each η lowers the one of `residuals` that it enters."""
        if (rho := self.correlation) is None:
            return self.roots
        return (
            self.roots
            * np.concatenate([np.ones(len(rho)), -rho])
            / np.tile(1 - rho * rho, 2) ** 0.5
        )

    @property
    def weights(self) -> Array:
        """The diagonal of the information on η."""
        return self.slopes**2

    @property
    def scores(self) -> Array:
        """The derivative of the log-likelihood in each η, times the scale."""
        residuals = self.residuals if self.correlation is None else np.tile(self.residuals, 2)
        return self.slopes * residuals

    @property
    def on_link_scale(self) -> Array:
        """The working residuals (y - μ) dη/dμ; in a series, given the neighbour's."""
        return self.scores / (self.weights + TINY)

    def times(self, factors: Array) -> "WorkingRows":
        """Return the rows with their weights times the squares of some factors."""
        return replace(self, roots=self.roots * factors, pearson=self.pearson * factors)

    def less(self, eta: Array) -> "WorkingRows":
        """Return the rows with some of the working residuals taken away."""
        return replace(self, pearson=self.pearson - self.roots * eta)


@dataclass(frozen=True)
class WorkingModel:
    """Rows with the variance that a family and any "scale" give them, correlated if paired."""

    family: Family

    def at(self, frame: Frame, eta: Array, mu: Array | None = None) -> WorkingRows:
        """Return the working rows at a linear predictor, whose means may be at hand."""
        mu = self.family.mean(eta) if mu is None else mu
        return self._rows(frame, frame["y"], eta, mu)

    def at_start(self, frame: Frame, start: Start, mean: float) -> WorkingRows:
        """Return working rows whose residuals are the whole working response, less the offset."""
        y = frame["y"] if start == "data" else np.full(frame.n, mean)
        mu = self.family.start(y, frame.weights, mean)
        eta = self.family.link(mu)
        return self._rows(frame, y, eta, mu).less(frame.offset - eta)

    def dependence(self, frame: Frame, mu: Array, working: WorkingRows) -> float:
        """Return what whitening adds to the sum of the squared deviance residuals."""
        if working.correlation is None:
            return 0.0
        y = frame["y"]
        plain = np.sign(y - mu) * np.sqrt(frame.precisions * np.abs(self.family.deviance(y, mu)))
        whitened = working.whiten(plain)
        return float(whitened @ whitened - plain[leading(frame)] @ plain[leading(frame)])

    def misfit(self, frame: Frame, held: Array, mu: Array) -> float:
        """Return Σ `residuals`² at the means `mu`, with the variances held at the predictor `held`.

        Correlated working residuals have no likelihood, but a step goes downhill on this sum.
        """
        old = self.family.mean(held)
        working = self.at(frame, held, old)
        residuals = working.less((mu - old) / self.family.link.slope(held, old)).residuals
        return float(residuals @ residuals)

    def _rows(self, frame: Frame, y: Array, eta: Array, mu: Array) -> WorkingRows:
        # w = prior weight × (dμ/dη)² / V(μ)
        roots, pearson = self.family.scoring(y, mu, frame.precisions)
        correlation = frame["pairing"][leading(frame)] if "pairing" in frame.columns else None
        return WorkingRows(roots * self.family.link.slope(eta, mu), pearson, correlation)
