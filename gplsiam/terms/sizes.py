"""Build a smooth again on a finer basis, where its user left the size open.

The usual penalty expects the size of a wave to fall as the square of its frequency. Under it a fast
cycle or a jump costs so much that no basis would take it up, so a finer one may also be softer.
"""

import itertools
import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from gplsiam._frozen import frozen
from gplsiam._typing import Array
from gplsiam.data.sources.source import Source
from gplsiam.linalg.penalties import is_diagonal, softened
from gplsiam.terms.adaptive import ADAPTIVE_FORMS, DEFAULT_M
from gplsiam.terms.centring import Nodes, centred_on
from gplsiam.terms.moving import readings_of, with_indices
from gplsiam.terms.smooth import Setting, Smooth
from gplsiam.terms.term import Term

STEP = 2**0.5  # from one size of a margin to the next
MOST_FUNCTIONS = 500  # of a term, or of each of its levels; a finer basis must be asked for
_MOST_OVERLAPPING = 160  # of a curve whose every penalty needs a factorisation in each step

# Of a penalty. Under the last all waves are alike, which alone lets a faint fast cycle through.
POWERS = (1, 0.5, 0.25, 0)


class Steps(NamedTuple):
    """How many steps each margin has grown, and the place of the penalty among the `POWERS`."""

    margins: tuple[int, ...]
    softness: int = 1

    def finer(self) -> list["Steps"]:
        """Return those with a step more in all margins, and in each alone."""
        eye = np.eye(len(self.margins), dtype=int)
        return [self._moved(move) for move in (eye.sum(axis=0), *eye)]

    def neighbours(self) -> list["Steps"]:
        """Return all that differ by one, the finer first, and then one of half as many steps.

        V is nearly flat in the size of a basis that is far too large, so single steps can stall.
        """
        coarser = map(self._moved, -np.eye(len(self.margins), dtype=int))
        counts = min(self.softness + 1, len(POWERS) - 1), max(self.softness - 1, 0)
        softer = (self._replace(softness=count) for count in counts)
        return [*self.finer(), *coarser, *softer, self._moved(-(np.array(self.margins) // 2))]

    def _moved(self, move: Array) -> "Steps":
        return self._replace(margins=tuple(np.maximum(move + self.margins, 0).tolist()))


@frozen
class Sizes:
    """The sizes that a smooth can take. `first` is the term as it was built from its `setting`.

    `distinct` counts the values of variables that are fitted more coarsely than they were given.
    """

    first: Smooth
    setting: Setting
    nodes: Nodes | None
    distinct: Mapping[str, int] = field(default_factory=dict)
    _built: dict[tuple[int, ...], Smooth] = field(default_factory=dict)

    @cached_property
    def _most(self) -> list[int]:
        """A margin with a given k keeps it, and none has more functions than distinct values."""
        sample, most = self.first.places(self.setting), []
        # Weights that tell any two rows apart.
        generic = np.exp(np.arange(len(sample)) / len(sample))
        for (k, d), read in zip(self.first.resolutions, self.first.open_margins(self.setting)):
            count = len(np.unique(generic[: len(read)] @ sample[list(read)]))
            if len(read) == 1:
                count = min(count, self.distinct.get(self.setting.variables[read[0]].key, count))
            # With more than half, some centres of a map would be the places of single rows.
            most.append(max(k, count // min(d, 2)))
        return most

    def sizes(self, steps: Steps) -> tuple[int, ...]:
        """Return the k of each margin, as far as the rows can support the steps."""
        if steps.margins not in self._supported:
            self._supported[steps.margins] = self._within_room(steps.margins)
        return self._supported[steps.margins]

    @cached_property
    def _supported(self) -> dict[tuple[int, ...], tuple[int, ...]]:
        return {}

    def _within_room(self, margins: tuple[int, ...]) -> tuple[int, ...]:
        asked, first = list(self._asked(margins)), self._asked((0,))
        while math.prod(asked) > self._room and (
            grown := [j for j, k in enumerate(first) if asked[j] > k]
        ):
            asked[max(grown, key=asked.__getitem__)] -= 1
        return tuple(asked)

    def adaptive(self) -> "Sizes | None":
        """Return the sizes of the same curve as `bs="ad"`, if it has that form."""
        form, options = ADAPTIVE_FORMS.get(type(self.first)), self.setting.options
        if form is None or options.tie or self.first.is_selectable:
            return None
        setting = replace(self.setting, options=replace(options, sp=(None,) * DEFAULT_M), notes=[])
        first = form.build(self.first.with_sizes(setting, self._asked((0,))))
        return Sizes(first, setting, self.nodes, self.distinct)

    @property
    def dimensions(self) -> int:
        return sum(d for _, d in self.first.resolutions)

    def by_coordinate(self, options: Sequence[Steps]) -> Array:
        """Return the number of functions along each coordinate, with a row for each option."""
        counts = np.array([d for _, d in self.first.resolutions])
        return np.repeat(np.array(list(map(self.sizes, options))) ** (1 / counts), counts, axis=1)

    def _asked(self, steps: tuple[int, ...]) -> tuple[int, ...]:
        each = zip(self.first.resolutions, steps * len(self._most), self._most)
        return tuple(min(round(k * STEP**count), most) for (k, _), count, most in each)

    @cached_property
    def _room(self) -> int:
        levels = math.prod(len(each.levels or "1") for each in self.first.variables)
        rows = 2 * self.setting.budget
        is_costly = self.dimensions == 1 and not is_diagonal(self.first.penalties)
        return min(rows // levels, _MOST_OVERLAPPING if is_costly else MOST_FUNCTIONS)

    @cached_property
    def options(self) -> list[Steps]:
        """The steps that lead to a larger basis."""
        counts = range(math.ceil(math.log(MOST_FUNCTIONS / min(self._asked((0,))), STEP)) + 1)
        fewest: dict[tuple[int, ...], Steps] = {}
        for steps in itertools.product(counts, repeat=len(self._most)):
            if math.prod(self._asked(steps)) < self._room * STEP:
                fewest.setdefault(self.sizes(Steps(steps)), Steps(steps))
        return list(fewest.values())[1:]

    def modest(self, steps: Steps) -> Steps:
        """Return at most the steps that leave a curve enough residuals to show dependent noise."""
        most = self.setting.budget / math.prod(len(v.levels or "1") for v in self.first.variables)
        while self.dimensions == 1 and steps.margins[0] and self.sizes(steps)[0] > most:
            steps = steps._replace(margins=(steps.margins[0] - 1,))
        return steps

    def is_at_limit(self, steps: Steps) -> bool:
        """Tell whether a finer basis exists, and is too large."""
        asked = self._asked(tuple(each + 1 for each in steps.margins))
        return asked != self.sizes(steps) and math.prod(asked) > self._room

    def key(self, steps: Steps) -> object:
        """Return what tells the terms of two steps apart."""
        sizes = self.sizes(steps)
        return sizes, steps.softness * (
            is_diagonal(self.first.penalties) and sizes != self._asked((0,))
        )

    def term(self, steps: Steps, present: Term) -> Term:
        """Return the `present` term after some steps."""
        if (sizes := self.sizes(steps)) == self._asked((0,)):
            return present
        if sizes not in self._built:
            setting = self.first.with_sizes(replace(self.setting, notes=[]), sizes)
            self._built[sizes] = self.first.build(setting).following(setting.span.sample)
        term: Term = self._built[sizes]
        indices = {i: reading.index for i, reading in readings_of([present]).items()}
        (term,) = with_indices([term], indices)
        assert isinstance(term, Smooth)
        term = replace(
            term,
            predictor=present.predictor,
            is_selectable=present.is_selectable,
            stiffest=present.stiffest,
            can_grow=True,
            growth=sum(steps.margins) + steps.softness,
            power=POWERS[steps.softness],
            penalties=softened(term.penalties, POWERS[steps.softness]),
        )
        return centred_on([term], {0: self.nodes} if self.nodes else {})[0]


def open_sizes(
    terms: Sequence[Term], settings: Sequence[Setting], nodes: dict[int, Nodes]
) -> dict[int, Sizes]:
    """Return those of each smooth that has no `k`, by position. A fixed λ belongs to one size."""
    return {
        i: Sizes(term, setting, nodes.get(i))
        for i, (term, setting) in enumerate(zip(terms[1:], settings), 1)
        if isinstance(term, Smooth) and term.sp and all(sp is None for sp in setting.options.sp)
        if any(term.open_margins(setting))
    }


def within_spells(
    sizes: Mapping[int, Sizes], source: Source, time_keys: Collection[str]
) -> Mapping[int, Sizes]:
    """The time at risk has one value in each spell, and more functions would fit no better."""
    if not time_keys or (frame := source.frame) is None:
        return sizes
    distinct = {key: len(np.unique(frame[key])) for key in time_keys}
    return {i: replace(size, distinct=distinct) for i, size in sizes.items()}
