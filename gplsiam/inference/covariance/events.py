"""Find the rows and groups whose response never leaves a bound, as in a level with no events."""

from functools import partial

import numpy as np

from gplsiam._typing import Array
from gplsiam.data.frame import Frame
from gplsiam.data.sources.source import Source
from gplsiam.fitting.estimate import Estimate
from gplsiam.fitting.steps.edges import NEAR_EDGE
from gplsiam.inference.predictor import with_errors
from gplsiam.terms.term import Group

_FINITE = 5.0  # a link that is infinite at a bound gives a larger η there, even once it is clipped
_DWARFING = 4.0  # a fit that stops on its way to infinity has errors some 20 times its η


def groups_without_events(estimate: Estimate, source: Source) -> list[int]:
    """Return the terms whose group holds no information on its curve, by position."""
    groups = {i: term.group for i, term in enumerate(estimate.terms) if term.group}
    if not groups or not estimate.family.reaches_bounds:
        return []
    sizes = {group.key: group.code + 1 for group in groups.values()}
    counts = source.reduce(partial(_at_bounds, sizes, estimate.family.bounds))
    return [i for i, group in groups.items() if _is_at_a_bound(group, counts[group.key])]


def are_edges_settled(estimate: Estimate, source: Source) -> bool:
    """Tell whether the means at a bound are only those of far rows on a well estimated curve.

    Under separation the standard error of η dwarfs η itself, or, if a penalty holds the curve
    back, most rows are at a bound.
    """
    bounds = np.array([bound for bound in estimate.family.bounds if np.isfinite(bound)])
    with np.errstate(all="ignore"):
        is_within_reach = (np.abs(estimate.family.link(bounds)) < _FINITE).any()
    if is_within_reach or not len(bounds) or not estimate.converged:
        return False
    dwarfed, at_bounds = source.reduce(partial(_count_unsettled, estimate, bounds))
    return bool(not dwarfed and at_bounds < estimate.n / 2)


def _count_unsettled(estimate: Estimate, bounds: Array, frame: Frame, _: int) -> Array:
    eta, se, _errors = with_errors(estimate, frame.counted())
    is_dwarfed = se > _DWARFING * np.maximum(np.abs(eta), 1)
    gaps = np.abs(estimate.family.link.mean(eta) - bounds[:, None])
    is_at_bound = (gaps < NEAR_EDGE).any(axis=0)
    return np.array([is_dwarfed.sum(), is_at_bound.sum()])


def _is_at_a_bound(group: Group, counts: Array) -> bool:
    return bool(counts[:, group.code].max() == group.n)


def _at_bounds(
    sizes: dict[str, int], bounds: tuple[float, float], frame: Frame, _: int
) -> dict[str, Array]:
    frame = frame.counted()
    return {
        key: np.array([np.bincount(frame[key][frame["y"] == b], minlength=size) for b in bounds])
        for key, size in sizes.items()
    }
