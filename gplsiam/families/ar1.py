"""AR(1) errors: the Pearson residuals r of rows h steps apart have the correlation ρʰ.

Then eᵢ = (rᵢ - ρʰ rᵢ₋₁) / √(1 - ρ²ʰ) are independent, and the fit solves the estimating equations
of Liang and Zeger (1986). Only for a normal response are those the score of a likelihood. For the
others, the value that compares two fits joins their deviance residuals by a normal copula.
"""

from dataclasses import replace
from functools import cached_property
from typing import Self

import numpy as np

from gplsiam._frozen import frozen
from gplsiam._typing import Array, Matrix
from gplsiam.data.frame import Frame
from gplsiam.data.series.predecessors import correlations
from gplsiam.families.base import Family
from gplsiam.likelihoods.likelihood import Likelihood, RowTotals, Start
from gplsiam.likelihoods.units import Series
from gplsiam.likelihoods.working import Factored
from gplsiam.linalg.mixed import Mixed


class Whitened(Factored):
    """The slots of n rows and then of their predecessors, with a `correlation` for each row."""

    unit = Series()

    def __init__(self, roots: Array, pearson: Array, correlation: Array) -> None:
        super().__init__(roots, pearson)
        self.correlation = correlation

    def whiten(self, values: Array) -> Array:
        """Return (xᵢ - ρ xᵢ₋₁) / √(1 - ρ²)."""
        rho = self.correlation
        return np.asarray((values[: len(rho)] - rho * values[len(rho) :]) / np.sqrt(1 - rho * rho))

    @cached_property
    def residuals(self) -> Array:
        return self.whiten(self.pearson)

    @cached_property
    def slopes(self) -> Array:
        rho = self.correlation
        signs = np.concatenate([np.ones(len(rho)), -rho])
        return np.asarray(self.roots * signs / np.tile(1 - rho * rho, 2) ** 0.5)

    def weigh(self, columns: Matrix, out: Array | None = None) -> Matrix:
        if isinstance(columns, Mixed):
            return self.unit.by_row(columns * self.slopes)
        n = len(self.correlation)
        first = np.multiply(columns[..., :n], self.slopes[:n], out=out)
        first += columns[..., n:] * self.slopes[n:]
        return first

    def times(self, columns: Matrix) -> Matrix:
        both = np.tile(np.arange(len(self.correlation)), 2)
        weighed = self.weigh(columns)
        return (
            weighed[:, both] if isinstance(weighed, Mixed) else weighed[..., both]
        ) * self.slopes

    def separate(self) -> Factored:
        is_row = np.arange(len(self.roots)) < len(self.correlation)
        return Factored(self.roots * is_row, self.pearson)

    def _with(self, roots: Array, pearson: Array) -> Self:
        return type(self)(roots, pearson, self.correlation)


@frozen
class AR1(Likelihood):
    """The rows of `marginal`, each correlated with the one that it "follows"."""

    marginal: Family
    rho: float

    has_value = False
    is_factored = True

    @property
    def unit(self) -> Series:
        return Series()

    @property
    def family(self) -> Family:
        return self.marginal

    @property
    def scale(self) -> float | None:
        return self.marginal.scale

    def at(self, block: Frame, eta: Array) -> Whitened:
        return self._whitened(block, self.marginal.at(block, eta))

    def at_start(self, block: Frame, start: Start, mean: float) -> Whitened:
        return self._whitened(block, self.marginal.at_start(block, start, mean))

    def innovations(self, block: Frame, eta: Array) -> tuple[Array, Array]:
        working = self.at(block, eta)
        roots = working.separate().roots
        return roots * np.tile(working.residuals, 2), roots**2

    def _whitened(self, block: Frame, alone: Factored) -> Whitened:
        steps = block["follows"][: block.n // 2]
        return Whitened(alone.roots, alone.pearson, correlations(self.rho, steps))

    def evaluate(self, block: Frame, eta: Array) -> tuple[float, Whitened | None]:
        value = self.marginal.value(self.unit.rows(block), eta[: block.n // 2])
        if not value < np.inf:
            return np.inf, None
        working = self.at(block, eta)
        value += self._dependence(block, eta, working)
        return (value, working) if np.isfinite(value) else (np.inf, None)

    def _dependence(self, block: Frame, eta: Array, working: Whitened) -> float:
        """Return what whitening adds to the sum of the squared deviance residuals."""
        y, mu = block["y"], self.marginal.mean(eta)
        plain = np.sign(y - mu) * np.sqrt(block.precisions * np.abs(self.marginal.deviance(y, mu)))
        whitened = working.whiten(plain)
        unwhitened = plain[: len(whitened)]
        return float(whitened @ whitened - unwhitened @ unwhitened)

    def misfit(self, block: Frame, held: Array, eta: Array) -> float:
        """Return Σ e² at η, with the variances as they are at `held`."""
        old = self.marginal.mean(held)
        move = (self.link.mean(eta) - old) / self.link.slope(held, old)
        residuals = self.at(block, held).less(move).residuals
        return float(residuals @ residuals)

    def totals(self, block: Frame, eta: Array, scale: float | None) -> RowTotals:
        working = self.at(block, eta)
        return self.marginal.totals(self.unit.rows(block), eta[: block.n // 2], scale)._replace(
            dependence=self._dependence(block, eta, working),
            log_determinant=np.log1p(-(working.correlation**2)).sum(),
        )

    @property
    def free(self) -> Array:
        return self.marginal.free

    def with_free(self, free: Array) -> Self:
        return replace(self, marginal=self.marginal.with_free(free))

    def other_peaks(self) -> list[Self]:
        return [replace(self, marginal=each) for each in self.marginal.other_peaks()]

    def initialised(self, mean: float, variance: float) -> Self:
        return replace(self, marginal=self.marginal.initialised(mean, variance))

    def near(self, shifts: Array, block: Frame, eta: Array) -> Array:
        values = self.marginal.near(shifts, self.unit.rows(block), eta[: block.n // 2])
        values[0] -= self._dependence(block, eta, self.at(block, eta)) / (2 * (self.scale or 1.0))
        return values


def correlated(family: Likelihood, rho: float | None) -> Likelihood:
    """Return the likelihood of a family's rows under a correlation, which may be nil."""
    if not rho:
        return family
    assert isinstance(family, Family)
    return AR1(family.link, family, rho)
