"""The baseline hazards of a Cox model, summed within steps of time, and their errors.

A *cell* is a stratum, a cause and a step. Its baseline is Breslow's Σ hₑ over its events, which
moves with θ by -Σ hₑ x̄ₑ. At a fixed θ it has the variance Σ hₑ / Dₑ (Tsiatis 1981), and each
episode has an influence on it (Lin 2000). A quantity enters by its slopes in the logs of the cells.
"""

from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd
from scipy import sparse

from gplsiam._frozen import frozen
from gplsiam._typing import TINY, Array, Matrix
from gplsiam.data.expressions.surv import tie_tolerance
from gplsiam.data.frame import Frame
from gplsiam.errors import GPLSIAMError
from gplsiam.families.survival.episodes import FollowUp
from gplsiam.fitting.estimate import Estimate
from gplsiam.inference.covariance.meat import Sandwich
from gplsiam.inference.survival.cox_fit import CoxFit

CELLS = 4_000_000  # numbers in the arrays of one batch
# Each event is a step of its own up to this many subjects × steps. Beyond, the events are many and
# each is slight, and a step errs only by the square of the hazard in it.
_EXACT = 2_000_000
_FEWEST_STEPS = 24


@frozen
class Cohort:
    """A fit to times, its subjects, and its source of error: a `sandwich`, or else the model."""

    estimate: Estimate
    follow_up: FollowUp
    sandwich: Sandwich | None

    @cached_property
    def fit(self) -> CoxFit:
        return CoxFit.of(self.estimate, self.follow_up.rows)

    @property
    def subjects(self) -> Frame:
        return self.follow_up.subjects.frame

    def by_subject(self, values: Matrix, rows: Frame) -> Matrix:
        """Add up the values of some counted rows or episodes, along the last axis."""
        places = rows["subject"]
        parts = np.ones(rows.n), places, np.arange(rows.n + 1)
        return values @ sparse.csr_array(parts, (rows.n, self.subjects.n))

    def meat(self, sandwich: Sandwich, influences: Array) -> Array:
        """Return the covariance of some sums over the subjects."""
        counted = influences[:, self.subjects.weights > 0]
        return sandwich.meat(sandwich.products(counted, self.subjects.counted()))

    @cached_property
    def _known(self) -> pd.Series:
        """The number of each stratum, by its codes."""
        rows = self.subjects.counted()
        firsts = np.unique(rows["unit"], return_index=True)[1]
        codes = [rows[key][firsts] for key in self.follow_up.family.strata]
        return pd.Series(rows["unit"][firsts], pd.MultiIndex.from_arrays(codes))

    def strata_of(self, rows: Frame) -> Array:
        """Return the number of the stratum in which each of any rows lies."""
        if not (keys := self.follow_up.family.strata):
            return np.zeros(rows.n, np.intp)
        places = self._known.index.get_indexer(pd.MultiIndex.from_arrays([rows[k] for k in keys]))
        if (places < 0).any():
            raise GPLSIAMError(
                "A row lies in a stratum that the model was not fitted to, so it has no baseline."
            )
        return np.asarray(self._known.to_numpy()[places])

    @cached_property
    def ends(self) -> Array:
        """The last time at which anyone was at risk, in each stratum."""
        rows = self.subjects.counted()
        ends = np.full(rows["unit"].max() + 1, -np.inf)
        np.maximum.at(ends, rows["unit"], rows["y"] + tie_tolerance(rows["y"], rows["y"]))
        return ends

    @cached_property
    def _edges(self) -> Array:
        """Where the episodes of each stratum begin."""
        strata = self.subjects["unit"][self.fit.rows["subject"]]
        return np.asarray(strata.searchsorted(np.arange(len(self.ends) + 1)))

    def within(self, strata: Array) -> CoxFit:
        """Return the fit of some strata alone, at a cost that does not grow with the others."""
        if len(strata) == len(self.ends):
            return self.fit
        places = np.r_[tuple(slice(*self._edges[j : j + 2]) for j in strata)]
        return CoxFit.at(self.estimate, self.fit.rows.take(places))


@frozen
class Steps:
    """The `ends` of the steps, each one's spell, and how many have passed by each time asked."""

    ends: Array
    spells: Array
    passed: Array

    @classmethod
    def of(cls, follow_up: FollowUp, times: Array, is_fine: bool, nodes: int = 1) -> Self:
        """Cut at the times and between the spells; if it `is_fine`, between the events too.

        Each subject is followed at several `nodes` of its frailty.
        """
        events, lasts = follow_up.event_times, follow_up.spells[2]
        limits = times + tie_tolerance(times, events)
        cuts = [limits, lasts[:-1]]
        if is_fine and (count := int(np.count_nonzero(events < limits.max()))):
            room = _EXACT // (follow_up.subjects.frame.n * follow_up.n_causes * nodes)
            places = np.linspace(0, count - 1, min(count, max(room, _FEWEST_STEPS)))
            cuts.append(events[places.round().astype(int)])
        ends = np.unique(np.concatenate(cuts))
        ends = ends[ends <= limits.max()]
        return cls(ends, lasts[:-1].searchsorted(ends), ends.searchsorted(limits) + 1)

    @property
    def widths(self) -> Array:
        """Time counts from zero."""
        return np.diff(np.maximum(self.ends, 0), prepend=0)


class Baseline:
    """The cells of the `strata` that a `fit` holds, in tables by cause, step and stratum."""

    def __init__(self, cohort: Cohort, fit: CoxFit, strata: Array, steps: Steps) -> None:
        self.cohort, self.fit, self.strata, self.steps = cohort, fit, strata, steps
        hazards, rows = fit.hazards, fit.rows
        events = hazards.sets.events
        self.shape = cohort.follow_up.n_causes, len(steps.ends), len(strata)
        step = steps.ends.searchsorted(fit.event_times)
        is_passed, step = step < len(steps.ends), np.minimum(step, len(steps.ends) - 1)
        cause = rows["predictor"][events] if "predictor" in rows.columns else 0
        stratum = strata.searchsorted(cohort.subjects["unit"][rows["subject"][events]])
        self._cells = np.ravel_multi_index(np.broadcast_arrays(cause, step, stratum), self.shape)
        self._hazards = hazards.hazards * is_passed
        sums = self._summed(1.0)
        self._inverse = is_passed / (sums[self._cells] + TINY)
        levels = np.zeros(len(sums))
        levels[self._cells[is_passed]] = hazards.levels[events][is_passed]
        with np.errstate(divide="ignore"):
            self.logs = (np.log(sums) - levels).reshape(self.shape)
        # The share of its step that is still to come, for the average event of a cell.
        left = (steps.ends[step] - fit.event_times) / (steps.widths[step] + TINY)
        self.left = self._summed(np.clip(left, 0, 1) * self._inverse).reshape(self.shape)

    def _summed(self, factors: Array | float) -> Array:
        return np.bincount(self._cells, self._hazards * factors, np.prod(self.shape))

    @property
    def variances(self) -> Array:
        """The model's variance of the log of each cell, at a fixed θ."""
        return self._summed(self._inverse**2 / self.fit.hazards.denominators)

    def _batches(self, slopes: Array) -> list[Array]:
        """Return the slopes in each event's hₑ, for a few quantities at a time."""
        count = min(1 + len(slopes) * self.fit.rows.n // CELLS, len(slopes))
        return [batch[:, self._cells] * self._inverse for batch in np.array_split(slopes, count)]

    def gradients(self, slopes: Array) -> Array:
        """Return what the baseline adds to the gradients in θ of some quantities, as rows."""
        return -np.hstack([self.fit.means_by(batch) for batch in self._batches(slopes)]).T

    def influences(self, slopes: Array) -> Array:
        """Return each subject's influence on some quantities through the baseline, at a fixed θ."""
        parts = (self.fit.hazards.influence_on_hazards(batch) for batch in self._batches(slopes))
        return np.vstack([self.cohort.by_subject(part, self.fit.rows) for part in parts])
