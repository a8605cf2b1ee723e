"""Hold at zero the groups' curves that other terms already fit."""

from collections.abc import Iterator, Mapping, Sequence
from functools import reduce

import numpy as np

from gplsiam.data.encoding.variables import Variable
from gplsiam.data.sources.source import merge
from gplsiam.terms.smooth import Setting, Smooth


def with_references(
    smooths: Sequence[Smooth], variables: Mapping[str, Variable], notes: list[str]
) -> Iterator[Smooth]:
    """Beside `s(x)`, the first level of an ordered `by` is the reference, as in mgcv."""
    common = {
        frozenset(term.variables): term.label
        for term in smooths
        if not (term.group or term.multiplier or term.n_angles or term.is_random)
    }
    for term in smooths:
        is_first = term.group and term.group.code == 0 and variables[term.group.key].is_ordered
        main = common.get(frozenset(term.variables))
        if is_first and main and not term.n_angles:
            notes.append(
                f"{term.label} is the reference and is zero: its curve is {main}, and the other "
                "levels show their difference from that."
            )
            yield term.zeroed()
        else:
            yield term


def without_twins(
    smooths: Sequence[Smooth],
    settings: Sequence[Setting],
    variables: Mapping[str, Variable],
    notes: list[str],
) -> list[Smooth]:
    """Where indicators split the rows between curves of one kind, each fits its own side alone."""
    sides: dict[object, list[int]] = {}
    for i, term in enumerate(smooths):
        group = term.group
        if group and group.code and variables[group.key].levels == (0, 1) and not term.n_angles:
            sides.setdefault(term.variables, []).append(i)
    kept = list(smooths)
    for twins in sides.values():
        whole = settings[twins[0]].pooled
        joined = reduce(merge, (settings[i].moments for i in twins))
        if joined.n == whole.n and np.allclose(joined.scatter, whole.scatter, rtol=1e-9, atol=0):
            # The term of a call's false rows comes just before that of its true ones.
            for i in twins:
                kept[i - 1] = kept[i - 1].zeroed()
            notes.append(
                f"{'; '.join(kept[i - 1].label for i in twins)} are zero, since the indicators "
                "split the rows and each side has its own curve."
            )
    return kept
