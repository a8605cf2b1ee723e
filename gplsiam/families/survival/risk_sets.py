"""The sums of Cox's partial likelihood, in time that grows as n log n.

Each event e has a denominator Dₑ = Σᵢ Aₑᵢ rᵢ, with rᵢ = wᵢ exp(ηᵢ). Aₑᵢ is 1 if row i is at risk,
less Efron's (1977) share j / d if it is one of the d events of that time and e is the jth of them.
With hₑ = w̄ₑ / Dₑ, a row expects r ∘ A'h events, and

    W = diag(r ∘ A'h) - diag(r) A' diag(h / D) A diag(r).

Products with A and A' are running sums.
"""

from typing import Any

import numpy as np
from scipy import sparse

from gplsiam._typing import TINY, Array, Matrix
from gplsiam.data.frame import Frame
from gplsiam.families.survival.strata import in_sets, set_starts
from gplsiam.likelihoods.units import Unit
from gplsiam.likelihoods.working import Working
from gplsiam.linalg.mixed import MOST_DENSE, Mixed, as_dense
from gplsiam.linalg.runs import Runs

_CANCELLED = 1e-11  # of a column's square: what rounding leaves of one that no risk set varies in
_SPELLS = 12
_MOST_LINKED = 200  # levels in a stratum; its baseline takes the information of a few
_FEW = 3  # entries in a row; a large basis of splines has more


def _has_many_levels(columns: Matrix) -> bool:
    return (
        isinstance(columns, Mixed)
        and columns.sparse.shape[0] > MOST_DENSE
        and len(columns.sparse.data) <= _FEW * columns.shape[1]
    )


class RiskSets:
    """A, for rows that may be in any order. `events` lists the rows of the events, by time."""

    def __init__(self, rows: Frame, event: int, is_efron: bool) -> None:
        entry, _, status, time = rows["response"].T
        times, ranks = np.unique(time, return_inverse=True)
        # On one clock for all strata, a row enters no earlier than its stratum begins.
        self.strata = np.cumsum(np.diff(rows["unit"], prepend=rows["unit"][:1]) != 0)
        origins = self.strata * (len(times) + 1)
        self.exits = origins + ranks + 1
        self.entries = origins + times.searchsorted(entry, side="right")
        self.is_event = status == event
        self.events = np.flatnonzero(self.is_event)
        self.events = self.events[np.argsort(self.exits[self.events], kind="stable")]
        clock, self.starts, sizes = np.unique(
            self.exits[self.events], return_index=True, return_counts=True
        )
        self.tie = np.repeat(np.arange(len(clock)), sizes)
        self.sizes = sizes
        self.shares = (
            is_efron * (np.arange(len(self.events)) - self.starts[self.tie]) / sizes[self.tie]
        )
        # Running sums have a place for each time of events, and one more for each stratum. A row is
        # at risk at those from `first` up to, but without, `last`.
        self.first, self.last = (
            clock.searchsorted(each, side="right") + self.strata
            for each in (self.entries, self.exits)
        )
        of_times = clock // (len(times) + 1)
        self._places = np.arange(len(clock)) + of_times + 1
        self._runs = Runs(1 + np.bincount(of_times, minlength=self.strata.max(initial=0) + 1))
        n = rows.n
        places = np.column_stack([self.last, self.first]).ravel()
        self._moves = sparse.csr_array(
            (np.tile([1.0, -1.0], n), places, 2 * np.arange(n + 1)), (n, self._runs.size)
        )

    def tied(self, values: Array) -> Array:
        """Sum a value of each event over each time, along the last axis."""
        return np.add.reduceat(values, self.starts, axis=-1) if len(self.starts) else values

    def gathered(self, values: Array) -> Array:
        """Return A v for each v along the last axis."""
        moves = (values.reshape(-1, values.shape[-1]) @ self._moves).reshape(
            *values.shape[:-1], self._moves.shape[1]
        )
        sums = self._runs.sums(moves, backwards=True)[..., self._places[self.tie]]
        if self.shares.any():
            sums -= self.shares * self.tied(values[..., self.events])[..., self.tie]
        return np.asarray(sums)

    def spread(self, values: Array) -> Array:
        """Return A'u for each u along the last axis."""
        running = np.zeros((*values.shape[:-1], self._runs.size))
        running[..., self._places] = self.tied(values)
        running = self._runs.sums(running)
        sums = running[..., self.last] - running[..., self.first]
        if self.shares.any():
            sums[..., self.events] -= self.tied(values * self.shares)[..., self.tie]
        return np.asarray(sums)


class Hazards(Working):
    """The partial likelihood at some η. Risks are relative to the `levels` of η in the strata."""

    def __init__(self, sets: RiskSets, rows: Frame, eta: Array, unit: Unit) -> None:
        self.sets, self.weights = sets, rows.weights
        self._starts = set_starts(rows)
        self.levels = in_sets(eta, self._starts, np.maximum)
        self.risks = self.weights * np.exp(eta - self.levels)
        self.event_weights = (sets.tied(self.weights[sets.events]) / sets.sizes)[sets.tie]
        self.denominators = sets.gathered(self.risks)
        self.hazards = self.event_weights / self.denominators
        expected = self.risks * np.maximum(sets.spread(self.hazards), 0)
        super().__init__(self.weights * sets.is_event - expected, expected, unit)
        self.log_likelihood = float(
            (self.weights * sets.is_event) @ (eta - self.levels)
            - self.event_weights @ np.log(self.denominators)
        )

    def means(self, columns: Array) -> Array:
        """Return the mean of each column over the risk set of each event."""
        return np.asarray(self.sets.gathered(columns * self.risks) / self.denominators)

    def times(self, columns: Matrix, factors: Array | float = 1.0) -> Matrix:
        """Count each event by some `factors`. Of many levels, none bears on the baseline."""
        hazards = self.hazards * factors
        expected = (
            self.diagonal if np.ndim(factors) == 0 else self.risks * self.sets.spread(hazards)
        )
        if _has_many_levels(columns):
            return Mixed(self.times(columns.dense, factors), (columns * expected).sparse)
        columns = as_dense(columns)
        columns = columns - columns[..., :1]
        return columns * expected - self.risks * self.sets.spread(self.means(columns) * hazards)

    def among(self, levels: Any) -> tuple[Any, Array | None]:
        """A baseline of a few spells takes up part of the levels' information.

        A stratum with few levels has its own spells, which link those levels. The others share
        theirs, and are tied so weakly that the levels can be eliminated one by one.
        """
        sets, square = self.sets, super().among(levels)[0]
        n, count = len(sets.strata), sets.strata.max(initial=0) + 1
        members = sparse.csr_array((np.ones(n), sets.strata, np.arange(n + 1)), (n, count))
        is_small = np.bincount((abs(levels) @ members).tocoo().col, minlength=count) <= _MOST_LINKED
        of_events, ties = is_small[sets.strata[sets.events]], None
        if of_events.any():
            parts = self._spells(of_events, sets.strata)
            places = _SPELLS * sets.strata[:, None] + np.arange(_SPELLS)
            layout = parts.ravel(), places.ravel(), _SPELLS * np.arange(n + 1)
            links = levels @ sparse.csr_array(layout, (n, _SPELLS * count))
            square = square - links @ links.T
        if not of_events.all():
            ties = levels @ self._spells(~of_events, np.zeros(n, np.intp))
        return square, ties

    def _spells(self, is_counted: Array, groups: Array) -> Array:
        """Cut some events of each group of strata into spells, and return U by row and spell."""
        event_groups = groups[self.sets.events[is_counted]]
        counts = np.bincount(event_groups, minlength=groups[-1] + 1)
        ranks = np.arange(len(event_groups)) - (counts.cumsum() - counts)[event_groups]
        spells = np.full(len(is_counted), -1)
        spells[is_counted] = ranks * _SPELLS // counts[event_groups]
        sizes = np.zeros((len(counts), _SPELLS))
        np.add.at(sizes, (event_groups, spells[is_counted]), self.event_weights[is_counted])
        hazards = self.sets.spread((spells == np.arange(_SPELLS)[:, None]) * self.hazards)
        return np.asarray(
            (hazards * self.risks).T / np.sqrt(np.where(sizes, sizes, np.inf))[groups]
        )

    def halves(self, matrix: Array) -> tuple[Array, Array]:
        """W takes a stratum's constant to zero, and a row's part must not depend on it either."""
        sums, totals = (in_sets(each * self.diagonal, self._starts) for each in (matrix, 1))
        return matrix - sums / (totals + TINY), self.times(matrix)

    def information(self, matrix: Array, factors: Array | float = 1.0) -> Array:
        """Return X'WX, with each event counted by some `factors`."""
        # A constant changes nothing, and one such as a calendar year would cost many digits.
        matrix = matrix - matrix[:, :1]
        means = self.means(matrix)
        expected = self.risks * self.sets.spread(self.hazards * factors)
        squares = (matrix * expected) @ matrix.T
        information = squares - (means * (self.event_weights * factors)) @ means.T
        varies = np.abs(information.diagonal()) > _CANCELLED * np.abs(squares.diagonal())
        return np.asarray(information * varies * varies[:, None])

    def products(self, matrix: Matrix) -> Array:
        matrix = as_dense(matrix)
        right = np.append(matrix @ self.scores, self.event_weights.sum())
        products = np.zeros((len(right),) * 2)
        products[-1] = products[:, -1] = right
        # Within a spell, most columns of a smooth of the time are zero.
        used = np.flatnonzero(matrix.any(axis=1))
        products[used[:, None], used] = self.information(matrix[used])
        return products

    def schoenfeld(self, columns: Array) -> Array:
        """Return each event's columns less their mean over its risk set."""
        sets = self.sets
        return np.asarray(
            columns[..., sets.events] - (sets.tied(self.means(columns)) / sets.sizes)[..., sets.tie]
        )

    def row_scores(self, columns: Matrix, factors: Array | float = 1.0) -> Matrix:
        """Return the score residuals (Lin and Wei 1989), with events counted by some `factors`."""
        if _has_many_levels(columns):
            return Mixed(self.row_scores(columns.dense, factors), (columns * self.scores).sparse)
        columns, sets, hazards = as_dense(columns), self.sets, self.hazards * factors
        expected = sets.spread(hazards)
        scores = self.risks * (sets.spread(self.means(columns) * hazards) - columns * expected)
        scores[..., sets.events] += self.weights[sets.events] * factors * self.schoenfeld(columns)
        return scores

    def influence_on_hazards(self, counted: Array) -> Array:
        """Return each row's influence on Σ hₑ, for each set of `counted` events, at a fixed η."""
        sets, shares = self.sets, counted / self.denominators
        influences = -self.risks * sets.spread(shares * self.hazards)
        of_ties = (sets.tied(shares) / sets.sizes)[..., sets.tie]
        influences[..., sets.events] += self.weights[sets.events] * of_ties
        return np.asarray(influences)
