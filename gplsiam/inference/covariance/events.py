"""Find the groups whose response never leaves a bound, as in a level with no events."""

from functools import partial

import numpy as np

from gplsiam._typing import Array
from gplsiam.data.frame import Frame
from gplsiam.data.sources.source import Source
from gplsiam.fitting.estimate import Estimate
from gplsiam.likelihoods.likelihood import Likelihood
from gplsiam.terms.term import Group


def groups_without_events(estimate: Estimate, source: Source) -> list[int]:
    """Return the terms whose group holds no information on its curve, by position."""
    groups = {i: term.group for i, term in enumerate(estimate.terms) if term.group}
    if not groups:
        return []
    sizes = {group.key: group.code + 1 for group in groups.values()}
    counts = source.reduce(partial(_at_bounds, sizes, estimate.family))
    return [i for i, group in groups.items() if _is_at_a_bound(group, counts[group.key])]


def _is_at_a_bound(group: Group, counts: Array) -> bool:
    return bool(counts[:, group.code].max(initial=0) == group.n)


def _at_bounds(sizes: dict[str, int], family: Likelihood, frame: Frame, _: int) -> dict[str, Array]:
    ends = family.at_ends(frame := frame.counted())
    return {
        key: np.reshape(
            [np.bincount(frame[key][is_at_end], minlength=size)[:size] for is_at_end in ends],
            (-1, size),
        )
        for key, size in sizes.items()
    }
