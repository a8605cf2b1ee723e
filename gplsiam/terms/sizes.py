"""Build a smooth again on a finer basis, where its user left the size open."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from gplsiam.terms.centring import Nodes, centred_on
from gplsiam.terms.moving import MovingTerm
from gplsiam.terms.smooth import Setting, Smooth
from gplsiam.terms.term import Term

STEP = 2**0.5  # from one size of a margin to the next
MOST_FUNCTIONS = 500  # of a term, or of each of its levels; a finer basis must be asked for

# How many steps each margin has grown.
Steps = tuple[int, ...]


@dataclass(frozen=True)
class Sizes:
    """The sizes that a smooth can take. `first` is the term as it was built from its `setting`."""

    first: Smooth
    setting: Setting
    nodes: Nodes | None

    @cached_property
    def _most(self) -> list[int]:
        """A margin with a given k keeps it, and none has more functions than distinct values."""
        sample, most = self.setting.span.sample, []
        generic = np.exp(
            np.arange(len(sample)) / len(sample)
        )  # weights that tell any two rows apart
        for (k, _), read in zip(self.first.resolutions, self.first.open_margins(self.setting)):
            most.append(
                max(k, len(np.unique(generic[: len(read)] @ sample[list(read)]))) if read else k
            )
        return most

    def sizes(self, steps: Steps) -> tuple[int, ...]:
        """Return the k of each margin, as far as the rows can support the steps."""
        while math.prod(own := self._asked(steps)) > self._room and any(steps):
            steps = tuple(max(each - 1, 0) for each in steps)
        return own

    def _asked(self, steps: Steps) -> tuple[int, ...]:
        each = zip(self.first.resolutions, steps * len(self._most), self._most)
        return tuple(min(round(k * STEP**count), most) for (k, _), count, most in each)

    @cached_property
    def _room(self) -> int:
        levels = math.prod(len(each.levels or "1") for each in self.first.variables)
        return min(self.setting.budget // levels, MOST_FUNCTIONS)

    @cached_property
    def options(self) -> list[Steps]:
        """The steps that lead to a larger basis."""
        found, first = [], [k for k, _ in self.first.resolutions]
        counts = [
            math.ceil(math.log(max(min(m, self._room), 1) / k, STEP))
            for k, m in zip(first, self._most)
        ]
        for steps in itertools.product(*(range(max(count, 0) + 1) for count in counts)):
            found += [steps] * (any(steps) and math.prod(self._asked(steps)) <= self._room)
        return found

    def is_at_limit(self, steps: Steps) -> bool:
        """Tell whether a finer basis exists, and is too large."""
        asked = self._asked(tuple(each + 1 for each in steps))
        return asked != self.sizes(steps) and math.prod(asked) > self._room

    def term(self, steps: Steps, present: Term) -> Term:
        """Return the `present` term after some steps."""
        if (sizes := self.sizes(steps)) == self.sizes((0,)):
            return present
        setting = self.first.with_sizes(replace(self.setting, notes=[]), sizes)
        term = self.first.build(setting).following(setting.span.sample)
        if isinstance(present, MovingTerm) and isinstance(term, MovingTerm):
            term = replace(term, index=present.index)
        term = replace(
            term,
            predictor=present.predictor,
            is_selectable=present.is_selectable,
            can_grow=True,
            growth=sum(steps),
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
