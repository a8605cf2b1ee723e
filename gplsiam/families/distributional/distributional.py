"""A distribution whose parameters each have a predictor (Rigby and Stasinopoulos 2005).

A subclass gives the log-density, its derivative s in each predictor, and the distribution. Steps
use the expected information E[ss'], which is never indefinite. By default it comes from Gauss and
Hermite's rule on the normal scores of y. Prior weights multiply the log-likelihood.
"""

from collections.abc import Sequence
from dataclasses import field, replace
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np
import scipy

from gplsiam._frozen import frozen
from gplsiam._typing import TINY, Array
from gplsiam.data.encoding.variables import Variable
from gplsiam.data.frame import Frame
from gplsiam.data.sources.sampling import subsample
from gplsiam.data.sources.source import Source
from gplsiam.likelihoods.distribution import Distribution
from gplsiam.likelihoods.likelihood import Likelihood, Prepared, RowTotals, Start
from gplsiam.likelihoods.working import Coupled, Working

_NODES, _NODE_WEIGHTS = np.polynomial.hermite_e.hermegauss(9)
_STEP = 1e-5  # in η, for the derivative of the scores
_FIRST_REACH = 3.0  # standard deviations of a score; the first step is not halved, so it is held in
_ROUGH_ROWS = 20_000


@frozen
class Distributional(Likelihood):
    """`etas` has a row for each predictor. `start` holds a rough constant for each."""

    start: tuple[float, ...] = field(default=(), kw_only=True)

    has_distribution = True
    # A parameter may have its best value at infinity, as θ has for Poisson counts. For a bound at
    # c, each row pays a barrier exp(|η| - |c|) on that side, which stops it far out and moves
    # nothing else.
    predictor_bounds: ClassVar[Sequence[tuple[int, float]]] = ()

    def _pushes(self, etas: Array) -> list[tuple[int, float, Array]]:
        """Return each bound's predictor, its side, and what each row pays there."""
        return [
            (j, np.sign(c), np.exp(np.sign(c) * (etas[j] - c))) for j, c in self.predictor_bounds
        ]

    def log_density(self, rows: Frame, etas: Array) -> Array:
        """Return each row's log-likelihood; NaN or -inf outside the support."""
        raise NotImplementedError

    def scores(self, rows: Frame, etas: Array) -> Array:
        """Return the derivative of `log_density` in each predictor, as rows."""
        raise NotImplementedError

    def distribution(self, etas: Array) -> Any:
        """Return the distribution of y, with SciPy's `mean`, `cdf`, `sf` and `ppf`."""
        raise NotImplementedError

    def rough(self, rows: Frame) -> Sequence[float]:
        """Return a constant for each predictor that roughly suits some rows."""
        raise NotImplementedError

    def information(self, rows: Frame, etas: Array) -> Array:
        """Return a positive information for each row, of shape (K, K, rows)."""
        nodes = self.distribution(etas).ppf(scipy.special.ndtr(_NODES)[:, None])
        scores = np.array([self.scores(Frame(rows.n, {"y": y}), etas) for y in nodes])
        return np.asarray(
            np.einsum("q,qji,qki->jki", _NODE_WEIGHTS / _NODE_WEIGHTS.sum(), scores, scores)
        )

    def derivatives(self, rows: Frame, etas: Array) -> tuple[Array, Array]:
        """Return `scores` and `information`."""
        return self.scores(rows, etas), self.information(rows, etas)

    def outcome(self, rows: Frame, random: np.random.Generator) -> Array:
        """Return the probability below each response, drawn evenly from what it allows."""
        distribution, y = self.distribution(rows["etas"].T), rows["y"]
        below = distribution.cdf(y - 1 if self.discrete else y)
        return np.asarray(below + random.random(rows.n) * (distribution.cdf(y) - below))

    def fitted(self, etas: Array, sizes: Array, scale: float) -> "OfPredictors":
        return OfPredictors(self, etas, sizes, scale)

    # What the solver sees.

    def prepared(self, source: Source, variable: Variable) -> Prepared:
        n = source.reduce(lambda frame, _: frame.n)
        start = self.rough(subsample(source, _ROUGH_ROWS / n, seed=0))
        return Prepared(replace(self, start=tuple(map(float, start))), source)

    def _split(self, block: Frame, eta: Array) -> tuple[Frame, Array]:
        return self.unit.rows(block), eta.reshape(self.unit.runs, -1)

    def at(self, block: Frame, eta: Array) -> Working:
        rows, etas = self._split(block, eta)
        with np.errstate(over="ignore"):
            scores, information = self.derivatives(rows, etas)
        for j, side, push in self._pushes(etas):
            scores[j] -= side * push
            # Twice the barrier's curvature: the rest is the likelihood's, which E[ss'] leaves out.
            information[j, j] += 2 * push
        return self._working(rows, scores, information)

    def _working(self, rows: Frame, scores: Array, information: Array) -> Working:
        if len(scores) == 1:
            return Working(rows.weights * scores[0], rows.weights * information[0, 0], self.unit)
        return Coupled(rows.weights * scores, rows.weights * information)

    def observed_at(self, block: Frame, eta: Array) -> Working | None:
        rows, etas = self._split(block, eta)
        shifts = _STEP * np.eye(len(etas))[:, :, None] / np.sqrt(self._unit_information(rows, etas))
        slopes = np.array(
            [self.scores(rows, etas - h) - self.scores(rows, etas + h) for h in shifts]
        )
        slopes /= 2 * shifts.sum(axis=1)[:, None]
        for j, _, push in self._pushes(etas):
            slopes[j, j] += push
        return self._working(rows, self.scores(rows, etas), (slopes + slopes.swapaxes(0, 1)) / 2)

    def _with_mean_information(self, block: Frame, eta: Array) -> tuple[Array, Array]:
        """Return `innovations` for a family whose information depends on the row's response."""
        working = self.at(block, eta)
        weights, by_predictor = (
            self.unit.rows(block).weights,
            working.diagonal.reshape(self.unit.runs, -1),
        )
        return working.scores, np.outer(by_predictor.sum(axis=1), weights / weights.sum()).ravel()

    def _unit_information(self, rows: Frame, etas: Array) -> Array:
        """A location has the units of y, so its step must follow its spread."""
        sizes = np.ones(etas.shape)
        if self.link.name == "identity":
            sizes[0] = np.median(self.derivatives(rows, etas)[1][0, 0]) + TINY
        return sizes

    @property
    def can_integrate(self) -> bool:
        return True

    def losses(self, block: Frame, eta: Array) -> Array:
        rows, etas = self._split(block, eta)
        barrier = sum(push for *_, push in self._pushes(etas))
        return np.asarray(2 * rows.weights * (barrier - self.log_density(rows, etas)))

    def value(self, block: Frame, eta: Array) -> float:
        with np.errstate(all="ignore"):
            value = float(self.losses(block, eta).sum())
        return value if np.isfinite(value) else np.inf

    def totals(self, block: Frame, eta: Array, scale: float | None) -> RowTotals:
        rows, etas = self._split(block, eta)
        with np.errstate(all="ignore"):
            llf = float(rows.weights @ self.log_density(rows, etas))
        return RowTotals(llf, -2 * llf)

    def first_eta(self, block: Frame, start: Start, mean: float) -> Array:
        eta = np.repeat(self.start, block.n // len(self.start))
        # An offset varies about the rough constant, which already holds its mean.
        return np.asarray(
            eta + block.offset - np.repeat(self._mean_offsets(block), len(eta) // len(self.start))
        )

    def _mean_offsets(self, block: Frame) -> Array:
        return np.asarray(block.offset.reshape(len(self.start), -1).mean(axis=1))

    def at_start(self, block: Frame, start: Start, mean: float) -> Working:
        eta = self.first_eta(block, start, mean)
        working = self.at(block, eta)
        reach = _FIRST_REACH * np.sqrt(working.diagonal * block.weights) * (start == "data")
        scores = np.clip(working.scores, -reach, reach).reshape(self.unit.runs, -1)
        # The spread about a constant says little of the spread about the fit.
        scores[1:] /= _FIRST_REACH
        scores[1 + len(self.further_predictors) :] = 0
        return Working(scores.ravel(), working.diagonal, self.unit).less(block.offset - eta)

    def plain(self, block: Frame) -> Working:
        return Working(np.ones(block.n), np.ones(block.n), self.unit)


@frozen
class OfPredictors(Distribution):
    @cached_property
    def _whole(self) -> Any:
        return self.family.distribution(self.etas)

    def moved(self, change: Array) -> Self:
        return replace(self, etas=self.etas + change)

    def mean(self) -> Array:
        with np.errstate(all="ignore"):
            return np.asarray(self._whole.mean())

    def quantile(self, level: Array | float) -> Array:
        return np.asarray(self._whole.ppf(level))

    def survival(self, y: Array | float) -> Array:
        return np.asarray(self._whole.sf(y))

    def chance_of(self, y: Array) -> Array:
        return np.asarray(self._whole.cdf(y) - self._whole.cdf(y - 1))

    def probabilities(self) -> dict[Any, Array]:
        if not self.family.categories:
            return super().probabilities()
        return dict(zip(self.family.categories, self._whole.probabilities))

    def random_scores(self, rows: Frame, random: np.random.Generator, count: int) -> Array:
        rows = Frame(rows.n, rows.columns | {"etas": self.etas.T})
        below = np.array([self.family.outcome(rows, random) for _ in range(count)])
        return np.asarray(scipy.special.ndtri(np.clip(below.T, TINY, 1 - np.finfo(float).epsneg)))


def centre_and_spread(y: Array) -> tuple[float, float]:
    """Return the median, and the log of a standard deviation that no few values decide."""
    low, centre, high = np.quantile(y, scipy.special.ndtr([-1, 0, 1]))
    return float(centre), float(np.log((high - low) / 2 or y.std() or 1.0))


def diagonal(*entries: Any) -> Array:
    """Return the information of orthogonal predictors."""
    return np.asarray(np.eye(len(entries))[:, :, None] * np.array(np.broadcast_arrays(*entries)))
