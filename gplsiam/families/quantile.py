"""A quantile of the response, by the check loss smoothed with a logistic kernel (He and others
2023).

With u = y - η the loss is (τ - 1) u + h log(1 + exp(u / h)). It is no likelihood, so it is scaled
by c = f / (τ (1 - τ)), for the density f of the residuals at zero. Then its curvature equals the
variance of its score, as the choice of λ assumes. Errors come from a sandwich, since f varies.
"""

from dataclasses import replace
from typing import Self

import numpy as np
import scipy

from gplsiam._frozen import frozen
from gplsiam._typing import Array
from gplsiam.data.encoding.variables import Variable
from gplsiam.data.frame import Frame
from gplsiam.data.sources.sampling import subsample
from gplsiam.data.sources.source import Source
from gplsiam.families.distributional.distributional import centre_and_spread
from gplsiam.likelihoods.distribution import Distribution
from gplsiam.likelihoods.likelihood import Likelihood, Prepared, RowTotals, Start
from gplsiam.likelihoods.working import Factored

# The kernel's width over 1 / c, for one row. It shrinks as n^(-1/4), between the rates that are
# best for the estimate, n^(-1/3), and for its error, n^(-1/5).
_WIDTH = 1.2
_EVEN_SHARE = 0.2  # of the curvature is taken as the same in all rows, so that none has nil
_LEAST_SPREAD = 1e-6  # of that about a constant; on a mass of ties the density is infinite
_MASS = 0.25  # the share of ties that deserves a note


@frozen
class Quantile(Likelihood):
    """`spread` is 1 / c, and `width` is h over that. A fit starts at the constant `start`."""

    tau: float = 0.5
    fixed: bool = True
    spread: float = 1.0
    width: float = 1.0
    start: float = 0.0
    least_spread: float = 0.0

    name = "quantile"
    quantity = "quantile"
    parameter = "tau"
    parameter_range = (0.0, 1.0)
    is_factored = True

    def default_cov_type(self, source: Source) -> str:
        """The loss is no likelihood."""
        return "HC0"

    @property
    def loss_unit(self) -> float:
        return self.spread

    def fitted(self, etas: Array, sizes: Array, scale: float) -> "OneQuantile":
        return OneQuantile(self, etas, sizes, scale)

    def prepared(self, source: Source, variable: Variable) -> Prepared:
        n = source.reduce(lambda frame, _: frame.counted().n)
        rows = subsample(source, 20_000 / n, seed=0)
        y = rows["y"] - rows.offset
        score = scipy.special.ndtri(self.tau)
        density = np.exp(-(score**2) / 2 - centre_and_spread(y)[1]) / np.sqrt(2 * np.pi)
        spread, start = float(self.tau * (1 - self.tau) / density), float(np.quantile(y, self.tau))
        changes = {
            "width": _WIDTH * n**-0.25,
            "start": start,
            "least_spread": _LEAST_SPREAD * spread,
        }
        tied = np.mean(y == start)
        notes = [
            f"{variable.name} is tied at {start:g} in {tied:.0%} of the rows, where this quantile "
            "lies. It does not move with the covariates there; a hurdle or Tweedie model may suit."
        ] * bool(tied > _MASS)
        return Prepared(replace(self, spread=spread, **changes), source, tuple(notes))

    def _kernel(self, block: Frame, eta: Array) -> tuple[Array, Array]:
        """Return the smoothed mark of y < η, and its derivative over f."""
        below = scipy.special.expit((eta - block["y"]) / (self.spread * self.width))
        return below, below * (1 - below) / (self.width * self.tau * (1 - self.tau))

    def at(self, block: Frame, eta: Array) -> Factored:
        below, density = self._kernel(block, eta)
        if "scale" in block.columns:
            # That is each row's spread over the typical one. It changes no score.
            wider = np.maximum(block.scale, 1)
            density = self._kernel(block, block["y"] + (eta - block["y"]) / wider)[1] / wider
        even = _EVEN_SHARE / block.scale
        curvature = self.tau * (1 - self.tau) * ((1 - _EVEN_SHARE) * density + even)
        return Factored(
            np.sqrt(block.weights * curvature) / self.spread,
            (self.tau - below) * np.sqrt(block.weights / curvature),
        )

    def innovations(self, block: Frame, eta: Array) -> tuple[Array, Array]:
        return self.at(block, eta).scores, block.weights * self.tau * (
            1 - self.tau
        ) / self.spread**2

    def squared_scores(self, block: Frame) -> Array:
        """The kernel takes its `width`, as a share, from the variance of a sign."""
        variance = self.tau * (1 - self.tau) * max(1 - self.width, self.width)
        return np.asarray(variance * (block.weights / self.spread) ** 2)

    def at_start(self, block: Frame, start: Start, mean: float) -> Factored:
        """Least squares, on residuals that no wild ones decide, gives the shape at this level."""
        roots = np.sqrt(block.weights * self.tau * (1 - self.tau)) / self.spread
        residuals = block["y"] - block.offset - self.start
        low, high = np.quantile(residuals, [0.02, 0.98])
        residuals = np.clip(residuals, low, high)
        return Factored(roots, roots * (self.start + residuals - residuals.mean()))

    @property
    def can_integrate(self) -> bool:
        return False

    def value(self, block: Frame, eta: Array) -> float:
        u = (block["y"] - eta) / self.spread
        return float(
            2 * block.weights @ ((self.tau - 1) * u + self.width * np.logaddexp(0, u / self.width))
        )

    def totals(self, block: Frame, eta: Array, scale: float | None) -> RowTotals:
        u = block["y"] - eta
        return RowTotals(np.nan, float(2 * block.weights @ (u * (self.tau - (u < 0)))))

    @property
    def free(self) -> Array:
        return np.log([self.spread])

    def with_free(self, free: Array) -> Self:
        return replace(self, spread=max(float(np.exp(free[0])), self.least_spread))

    def near(self, shifts: Array, block: Frame, eta: Array) -> Array:
        """Return a parabola through the working likelihood, whose peak makes f the measured one.

        Each degree of freedom draws into the kernel one row that lay outside it. There its mark is
        uniform, so it adds the kernel's mean, ∫ b (1 - b) db = 1/6, and f is measured without that.
        """
        total = block.weights.sum()
        measured = block.weights @ self._kernel(block, eta)[1]
        drawn_in = (total - self.width * measured) / (6 * self.width * self.tau * (1 - self.tau))
        here = -self.value(block, eta) / 2
        shifts = shifts[:, 0]
        parabola = here - (measured - total) * shifts - max(measured, total) * shifts**2 / 2
        return np.array([parabola, -2 * drawn_in * (shifts - shifts**2 / 2)])

    @property
    def n_estimated(self) -> int:
        return 0


@frozen
class OneQuantile(Distribution):
    """All that is known is that quantile, so a forecast's limits are those of the quantile."""

    def quantile(self, level: Array | float) -> Array:
        return self.mean() if np.all(level == self.family.tau) else super().quantile(level)

    def at_score(self, scores: Array | float) -> Array:
        return self.mean()
