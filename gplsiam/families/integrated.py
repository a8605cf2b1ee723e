"""A likelihood averaged over the posterior of the random effects.

The score of the marginal likelihood is the posterior mean of the rows' scores (Fisher's identity).
So with each level's coefficients at their posterior means, and with the scores and the information
averaged over the spread about those, the solver's equations are those of the marginal likelihood.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np

from gplsiam._frozen import frozen
from gplsiam._typing import TINY, Array
from gplsiam.data.frame import Frame
from gplsiam.likelihoods.likelihood import Eliminated, Likelihood, RowTotals, Start
from gplsiam.likelihoods.units import Unit
from gplsiam.likelihoods.working import Coupled, Factored, Working
from gplsiam.terms.random_effect import RandomEffect


def loadings(terms: Sequence[RandomEffect], block: Frame) -> tuple[Array, Array]:
    """Return the places of each slot's effects among those of all terms, and their columns."""
    places, values, start = [], [], 0
    for term in terms:
        which, entries = term.entries(term.bind(block)[1])
        places.append(which + start)
        values.append(
            entries * term.covers(block) * (block[term.multiplier] if term.multiplier else 1)
        )
        start += term.width
    return np.vstack(places), np.vstack(values)


@frozen
class Posterior:
    """How the effects of some `terms` spread about their coefficients.

    Attributes
    ----------
    terms : tuple
        The first ones share a factor, and each of its levels has K effects on a grid of `nodes`.
    roots, centres : (levels, K, K) and (levels, K) arrays
        At a node x, a level's effects differ from its coefficients by root @ x - centre.
    chances : (nodes, levels) array
    rest : sparse array or None
        The covariance of all effects, less that which the grid holds, for pairs that share a row.
    """

    terms: tuple[RandomEffect, ...]
    nodes: Array
    roots: Array
    centres: Array
    chances: Array
    rest: Any = None

    def deviations(self, block: Frame) -> tuple[Array, Iterator[tuple[int, float, Array]]]:
        """Return each slot's level, and for each point its node, its share and its move in η."""
        places, values = loadings(self.terms, block)
        levels, effect_values = places[0] // len(self.terms[0].axes), values[: self.nodes.shape[1]]
        along = np.einsum("ki,ikj->ji", effect_values, self.roots[levels])
        centres = np.einsum("ki,ik->i", effect_values, self.centres[levels])
        sides: list[Any] = [0.0]
        if self.rest is not None:
            pairs = ((a, b) for a in range(len(places)) for b in range(len(places)))
            variance = sum(
                values[a] * values[b] * self.rest[places[a], places[b]] for a, b in pairs
            )
            sides = list(np.outer([-1, 1], np.sqrt(np.maximum(variance, 0))))
        return levels, (
            (q, 1 / len(sides), node @ along - centres + side)
            for q, node in enumerate(self.nodes)
            for side in sides
        )

    def points(self, block: Frame, runs: int = 1) -> Iterator[tuple[Array, Array]]:
        """Yield each row's chance of a point, and its slots' moves, which are nil if that is."""
        levels, deviations = self.deviations(block)
        for q, share, move in deviations:
            if (chances := self.chances[q].take(levels)).any():
                yield share * chances[: block.n // runs], move * (chances > 0)


@frozen
class Integrated(Likelihood):
    """The rows of `conditional`, whose levels spread as in the `posterior`, if there is one yet."""

    conditional: Likelihood
    posterior: Posterior | None

    @property
    def unit(self) -> Unit:
        return self.conditional.unit

    @property
    def family(self) -> Likelihood:
        return self.conditional

    @property
    def scale(self) -> float | None:
        return self.conditional.scale

    @property
    def is_factored(self) -> bool:  # type: ignore[override]
        return self.conditional.is_factored

    @property
    def eliminates(self) -> Eliminated:
        return self.conditional.eliminates

    def losses_about(self, block: Frame, eta: Array) -> Callable[[Array], Array]:
        """Return the function from a move in η to each row's loss, up to a constant."""
        return lambda move: self.conditional.losses(block, eta + move)

    def _points(self, block: Frame) -> Iterator[tuple[Array, Array]]:
        assert self.posterior is not None
        return self.posterior.points(block, self.unit.runs)

    def _averaged(self, block: Frame, eta: Array, at: Callable[..., Any]) -> Any:
        scores: Any = 0.0
        information: Any = 0.0
        for chances, move in self._points(block):
            if (at_node := at(block, eta + move)) is None:
                return None
            scores += chances * at_node.scores.reshape(-1, len(chances))
            information += chances * (
                at_node.blocks if isinstance(at_node, Coupled) else at_node.diagonal
            )
        if isinstance(at_node, Factored):
            roots = np.sqrt(information)
            return Factored(roots, scores[0] / (roots + TINY))
        if isinstance(at_node, Coupled):
            return Coupled(scores, information)
        return Working(scores[0], information, self.unit)

    def at(self, block: Frame, eta: Array) -> Working:
        working: Working = self._averaged(block, eta, self.conditional.at)
        return working

    def observed_at(self, block: Frame, eta: Array) -> Working | None:
        working: Working | None = self._averaged(block, eta, self.conditional.observed_at)
        return working

    def value(self, block: Frame, eta: Array) -> float:
        losses = self.losses_about(block, eta)
        with np.errstate(all="ignore"):
            value = float(sum(chances @ losses(move) for chances, move in self._points(block)))
        return value if math.isfinite(value) else np.inf

    def innovations(self, block: Frame, eta: Array) -> tuple[Array, Array]:
        return self.at(block, eta).scores, self.conditional.innovations(block, eta)[1]

    def near(self, shifts: Array, block: Frame, eta: Array) -> Array:
        """The spread of the levels is in the average already, so no leverage is added for it."""
        sums = self.conditional.near(shifts, block, eta) * [[1], [0]]
        points = list(self._points(block))
        for j, other in enumerate(map(self.conditional.shifted, shifts)):
            losses = sum(chances @ other.losses(block, eta + move) for chances, move in points)
            sums[0, j] -= (losses - other.losses(block, eta).sum()) / (2 * (other.scale or 1.0))
        return np.asarray(sums)

    def at_start(self, block: Frame, start: Start, mean: float) -> Working:
        return self.conditional.at_start(block, start, mean)

    def plain(self, block: Frame) -> Working:
        return self.conditional.plain(block)

    def totals(self, block: Frame, eta: Array, scale: float | None) -> RowTotals:
        return self.conditional.totals(block, eta, scale)

    @property
    def free(self) -> Array:
        return self.conditional.free

    def with_free(self, free: Array) -> Self:
        return replace(self, conditional=self.conditional.with_free(free)) if len(free) else self


@frozen
class Frailties(Integrated):
    """Given the baseline, a Cox model is a Poisson one, and only the mean of exp(η) counts."""

    def _log_mean(self, block: Frame) -> Array:
        if self.posterior is None:
            return np.zeros(block.n)
        return np.asarray(
            np.log(sum(chance * np.exp(move) for chance, move in self._points(block)))
        )

    def at(self, block: Frame, eta: Array) -> Working:
        return self.conditional.at(block, eta + self._log_mean(block))

    def observed_at(self, block: Frame, eta: Array) -> None:
        return None

    def losses_about(self, block: Frame, eta: Array) -> Callable[[Array], Array]:
        working, log_mean = self.at(block, eta), self._log_mean(block)
        events = working.scores + working.diagonal
        return lambda move: 2 * (working.diagonal * np.exp(move - log_mean) - events * move)

    def evaluate(self, block: Frame, eta: Array) -> tuple[float, Working | None]:
        log_mean = self._log_mean(block)
        value, working = self.conditional.evaluate(block, eta + log_mean)
        if working is None:
            return value, None
        return value + 2 * float((working.scores + working.diagonal) @ log_mean), working

    def value(self, block: Frame, eta: Array) -> float:
        return self.evaluate(block, eta)[0]


def integrated(family: Likelihood, posterior: Posterior | None) -> Integrated:
    """Return the likelihood of a family's rows, averaged over a posterior."""
    return (Frailties if family.has_risk_sets else Integrated)(family.link, family, posterior)
