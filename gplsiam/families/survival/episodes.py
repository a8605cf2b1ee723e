"""Cut follow-up into the episodes that a Cox model fits: one for each subject, cause and spell.

Each cause has a hazard of its own, for which the other causes censor (Prentice and others 1978). So
a cause is a stratum with its own predictor. Where terms read the time at risk, the times of the
events are grouped into spells, and each spell is a stratum in which the time stands at a typical
event's. That gives up the variation of the time within spells, and nothing else. A term that
jumps at each subject's own time would lose much by it, so then every event has its own spell.
"""

import ast
import heapq
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Self, cast

import numpy as np
import pandas as pd

from gplsiam._frozen import frozen
from gplsiam._typing import TINY, Array
from gplsiam.data.encoding.changes import Change
from gplsiam.data.encoding.encoder import Encoder, behind_expressions
from gplsiam.data.expressions.surv import FIELDS, arguments_of, time_of
from gplsiam.data.frame import Frame, offset_key
from gplsiam.data.series.timeline import places_of
from gplsiam.data.sources.inputs import input_key
from gplsiam.data.sources.memory import MemorySource
from gplsiam.data.sources.source import Source
from gplsiam.errors import GPLSIAMError
from gplsiam.families.survival.cox import Cox
from gplsiam.families.survival.strata import observations
from gplsiam.formula.spelling import display
from gplsiam.likelihoods.likelihood import Likelihood
from gplsiam.likelihoods.units import in_memory

# Of the variance of the time among events. Estimates then lie within about its root, in standard
# errors, of those with a spell for every event.
_LOST = 2.5e-4
# Spells stop short of that at this many episodes, unless they are still very few.
_MOST_EPISODES = 400_000
_FEWEST_SPELLS = 10
# Where subjects follow courses of their own, no cut suits them all, and spells may lose this much.
_LOST_APART = 1e-3
_ALIKE = 0.99  # the correlation of two subjects' courses
_COMPARED = 12  # subjects
_MOST_EXACT_EPISODES = 5_000_000  # about a gigabyte


class Clock:
    """The column that holds the response's time, and the variables that read it."""

    def __init__(self, encoder: Encoder, name: str) -> None:
        self.name = name
        self._change = Change(encoder, [name])
        self.keys = tuple(self._change.variables)
        reads = {k: encoder.reader.columns([v.source]) for k, v in self._change.variables.items()}
        self.pure_keys = tuple(key for key, columns in reads.items() if len(columns) == 1)
        dtypes = encoder.reader.readings[encoder.response.source].dtypes
        self._is_duration = any(display(n) == name and t.kind == "m" for n, t in dtypes.items())

    @classmethod
    def of(cls, encoder: Encoder) -> Self | None:
        """Return the clock, if the time is a plain column that some term reads in its own row."""
        if encoder.response.fields != FIELDS:
            return None
        source, reader = encoder.response.source, encoder.reader
        time, parts = time_of(source), arguments_of(source)
        start = ast.walk(parts[0]) if len(parts) == 3 else ()
        if not isinstance(time, ast.Name) or time.id in {getattr(n, "id", None) for n in start}:
            return None
        unwindowed = {
            k: v for k, v in encoder.variables.items() if not reader.has_windows([v.source])
        }
        present = replace(encoder, variables=unwindowed, reader=replace(reader, lags=()))
        name = display(time.id)
        return cls(present, name) if name in present.columns_with_offsets() else None

    def column(self, times: Array) -> pd.Series:
        """Return some times as the user's column would hold them."""
        return pd.Series(pd.to_timedelta(times, "D") if self._is_duration else times)

    def at(self, frame: Frame, times: Array | float) -> Frame:
        """Return rows that have their inputs as they are at some times."""
        column = self.column(np.broadcast_to(times, frame.n).astype(float))
        frame = Frame(frame.n, frame.columns | {input_key(self.name): column.to_numpy()})
        return self._change.applied(frame, {self.name: column})

    def courses(self, frame: Frame, times: Array) -> Array:
        """Return, as rows, what the terms read at the times of events: the values, and their ranks.

        The ranks stand for the smooths of those values. An expression with other columns is
        followed for the subjects at the ends and the quartiles of each. New rows may change at
        any other time, so then the time itself is a row too.
        """
        ranks = ((frame.n - 1) * np.array([0, 0.25, 0.75, 1])).astype(int)
        columns = (self._change.present(frame, name) for name in self._change.others)
        places = np.unique([column.sort_values().index[ranks] for column in columns] or [0])
        values = self._followed(frame.take(places), times).reshape(-1, len(times))
        passing = [np.arange(len(times))] if self._change.others else []
        return np.vstack([values, pd.DataFrame(values).rank(axis=1), *passing])

    def _values(self, frame: Frame, times: Array) -> Array:
        rows = self.at(frame, times)
        return np.column_stack([rows[key] for key in self.keys]).T.astype(float)

    def _followed(self, frame: Frame, times: Array) -> Array:
        """Return the values by variable, subject and time."""
        rows = frame.take(np.arange(frame.n).repeat(len(times)))
        wanted = self.after_entry(rows, np.tile(times, frame.n), times)
        return self._values(rows, wanted).reshape(-1, frame.n, len(times))

    def after_entry(self, frame: Frame, wanted: Array, times: Array) -> Array:
        """Put some times off until each row's first risk set, if it has a course of its own."""
        if not self._change.others:
            return wanted
        firsts = times.searchsorted(frame["response"][:, 0], side="right")
        later = np.append(times, np.inf)[firsts]
        return np.asarray(np.maximum(wanted, np.minimum(later, frame["response"][:, -1])))

    def losses_apart(self, cases: Frame, typical: Array, times: Array) -> list[float]:
        """Return the share of its variance that the `cases` lose at the times of their spells.

        There is one for each variable whose course differs between subjects.
        """
        if not self._change.others:
            return []
        exact, losses = self._values(cases, cases["y"]), []
        squares = (exact - self._values(cases, self.after_entry(cases, typical, times))) ** 2
        for j, square in enumerate(squares):
            pools = np.flatnonzero(square > square.mean()), np.arange(cases.n)
            some = np.concatenate([each[:: len(each) // _COMPARED + 1] for each in pools])
            courses = pd.DataFrame(self._followed(cases.take(some), times)[j].T)
            if (courses.corr().abs().to_numpy() < _ALIKE).any():
                losses.append(square.mean() / (exact[j].var() + TINY))
        return losses


@frozen
class FollowUp:
    """The `subjects` of a Cox model, who are its rows as the user gave them."""

    subjects: MemorySource
    encoder: Encoder
    family: Cox

    @classmethod
    def of(cls, source: Source, encoder: Encoder, family: Likelihood) -> Self:
        return cls(in_memory(source), encoder, cast(Cox, family))

    @cached_property
    def clock(self) -> Clock | None:
        return Clock.of(self.encoder)

    @property
    def n_causes(self) -> int:
        return max(len(self.family.causes), 1)

    @cached_property
    def _frame(self) -> Frame:
        """The counted subjects, each with its place among all under the key "subject"."""
        names = behind_expressions(self.encoder) if self.clock else ()
        frame = self.subjects.with_inputs(names).frame
        return Frame(frame.n, frame.columns | {"subject": np.arange(frame.n)}).counted()

    @cached_property
    def _cases(self) -> Frame:
        status = self._frame["response"][:, FIELDS.index("status")]
        return self._frame.take(np.flatnonzero(status >= self.family.event))

    @cached_property
    def _events(self) -> pd.Series:
        """The weight of the events at each time."""
        return pd.Series(self._cases.weights).groupby(self._cases["y"]).sum()

    @property
    def event_times(self) -> Array:
        return np.asarray(self._events.index)

    @cached_property
    def spells(self) -> Array:
        """The times of each spell's first, typical and last event, as rows."""
        times, weights = self.event_times, self._events.to_numpy()
        if self.clock is None:
            return times[[0, 0, -1], None]
        entry, _, _, exit = self._frame["response"].T
        at_risk = np.sort(entry).searchsorted(times) - np.sort(exit).searchsorted(times)
        courses = self.clock.courses(self._frame, times)
        # Rows that the user has split at every event cost nothing more.
        if at_risk.sum() <= len(exit):
            return np.tile(times, (3, 1))
        room = max(_MOST_EPISODES - len(exit), 0) / self.n_causes
        spells = np.asarray(times[_partition(courses, weights / weights.sum(), at_risk, room)])
        typical = spells[1, spells[2].searchsorted(self._cases["y"])]
        losses = self.clock.losses_apart(self._cases, typical, times)
        if losses and at_risk.sum() * self.n_causes <= _MOST_EXACT_EPISODES:
            return np.tile(times, (3, 1))
        if max(losses, default=0) > _LOST_APART:
            raise GPLSIAMError(
                f"A term changes with {self.clock.name} at each subject's own times, which needs a "
                "row for every subject at every event, and those are too many. Split the rows "
                "where the term changes, as Surv(start, stop, event), or round the times."
            )
        return spells

    @cached_property
    def rows(self) -> MemorySource:
        """The episodes, by stratum, cause and spell. Each knows its "subject" and its "spell".

        A subject's first one stands for it, and has the variance of all its scores.
        """
        if self.clock is None and self.n_causes == 1:
            return self.subjects
        return self.episodes([self.clock] if self.clock else [])

    def episodes(self, clocks: Sequence[Clock]) -> MemorySource:
        """Return `rows`, with the variables of some clocks at the time of each spell."""
        frame, (firsts, typical, lasts) = self._frame, self.spells
        entry, _, _, exit = frame["response"].T
        first = lasts.searchsorted(entry, side="right")
        counts = np.maximum(firsts.searchsorted(exit, side="right") - first, 0)
        places = np.arange(frame.n).repeat(counts)
        spells = np.arange(len(places)) - (counts.cumsum() - counts - first)[places]
        causes = np.arange(self.n_causes).repeat(len(places))
        places, spells = (np.tile(each, self.n_causes) for each in (places, spells))
        units = (frame["unit"][places] * self.n_causes + causes) * len(typical) + spells
        order = units.argsort(kind="stable")
        places, spells, causes = places[order], spells[order], causes[order]

        rows = _with_observations(frame).take(places)
        response = rows["response"]
        status = response[:, FIELDS.index("status")]
        is_event = (status == self.family.event + causes) & (rows["y"] <= lasts[spells])
        status[:] = self.family.event * is_event
        for clock in clocks:
            rows = clock.at(rows, clock.after_entry(rows, typical[spells], self.event_times))
        columns = {
            key: column for key, column in rows.columns.items() if not key.startswith("input:")
        }
        columns |= {"unit": units[order], "spell": spells}
        if clocks:
            shares = np.bincount(causes, rows.weights * is_event) / frame.weights.sum()
            columns["is_first"] = is_first = spells == first[places]
            columns["subject's variance"] = rows.weights * shares[causes] * is_first
        if self.n_causes > 1:
            offsets = [columns.pop(offset_key(j), np.zeros(rows.n)) for j in range(self.n_causes)]
            columns |= {"predictor": causes, "offset": np.choose(causes, offsets)}
        kept = (
            rows["subject"] if self.subjects.kept is None else self.subjects.kept[rows["subject"]]
        )
        return MemorySource(Frame(rows.n, columns), self.subjects.index, kept)

    def of_cause(self, number: int) -> MemorySource:
        """Return the episodes of one cause, as those of a model with no other."""
        rows = self.rows
        if self.n_causes == 1:
            return rows
        places = np.flatnonzero(rows.frame["predictor"] == number)
        frame = rows.frame.take(places)
        columns = {key: column for key, column in frame.columns.items() if key != "predictor"}
        assert rows.kept is not None
        return MemorySource(Frame(frame.n, columns), rows.index, rows.kept[places])


def as_fitted(source: Source, encoder: Encoder, family: Likelihood) -> Source:
    """Return the rows that a likelihood takes: those given, or their episodes."""
    return FollowUp.of(source, encoder, family).rows if family.has_risk_sets else source


def _with_observations(frame: Frame) -> Frame:
    """A sandwich takes all episodes of a subject, or of a small stratum, as one "observation"."""
    columns = dict(frame.columns)
    steps = places_of(frame, frame["subject"])
    if "step" in columns:
        firsts = observations(frame)
        steps = columns.pop("step")[firsts].repeat(np.diff(firsts, append=frame.n))
    return Frame(frame.n, columns | {"observation": steps})


def _partition(courses: Array, shares: Array, costs: Array, room: float) -> Array:
    """Return the first, the typical and the last place of each spell, as rows.

    The cut that explains most of the standardised `courses` comes next, so a jump is cut exactly.
    A cut at some place adds its `costs` to the episodes.
    """
    centred = courses - (courses @ shares)[:, None]
    values = centred / np.sqrt(centred**2 @ shares + TINY)[:, None]
    sums = np.pad(values * shares, ((0, 0), (1, 0))).cumsum(axis=1)
    masses = np.append(0, shares.cumsum())

    def best(low: int, high: int) -> tuple[float, int, int, int]:
        left, whole = sums[:, low + 1 : high] - sums[:, [low]], sums[:, [high]] - sums[:, [low]]
        part, mass = masses[low + 1 : high] - masses[low], masses[high] - masses[low]
        gains = ((left - whole * part / mass) ** 2).sum(axis=0) * mass / (part * (mass - part))
        return -float(gains.max()), low + 1 + int(gains.argmax()), low, high

    edges, lost = [0, len(shares)], float((values**2 @ shares).sum())
    cuts = [best(*edges)] if len(shares) > 1 else []
    while cuts and lost > _LOST:
        loss, place, low, high = heapq.heappop(cuts)
        if (room := room - costs[place]) < 0 and len(edges) > _FEWEST_SPELLS:
            break
        lost += loss
        edges.append(place)
        for ends in ((low, place), (place, high)):
            if ends[1] - ends[0] > 1:
                heapq.heappush(cuts, best(*ends))
    bounds = np.sort(edges)
    means = np.diff(sums[:, bounds]) / np.diff(masses[bounds])
    spells = np.arange(len(bounds) - 1).repeat(np.diff(bounds))
    distances = ((values - means[:, spells]) ** 2).sum(axis=0)
    return np.array([bounds[:-1], np.lexsort([distances, spells])[bounds[:-1]], bounds[1:] - 1])
