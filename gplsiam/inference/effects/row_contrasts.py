"""Differences between the predictions of rows and of their references."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from gplsiam._typing import Array
from gplsiam.data.frame import Frame
from gplsiam.data.sources.memory import MemorySource
from gplsiam.data.sources.source import Source
from gplsiam.errors import GPLSIAMError, count_rows
from gplsiam.fitting.estimate import Estimate
from gplsiam.formula.spelling import bare
from gplsiam.inference.answers import MOMENTS, Answer
from gplsiam.inference.covariance import gradients
from gplsiam.inference.covariance.gradients import Scale
from gplsiam.inference.covariance.new_subjects import over_new_levels
from gplsiam.inference.covariance.sampling_error import Sampling
from gplsiam.inference.effects.averages import Population, averages, compared
from gplsiam.inference.effects.refusals import require_varying
from gplsiam.inference.new_levels import factors_of, level_terms

_CELLS = 1_000_000  # rows × parameters at a time
_REFERENCE = "reference:"


def contrast(
    estimate: Estimate,
    rows: Source,
    reference: Source,
    scale: Scale,
    average: bool,
    sampling: Sampling | None,
    of_pairs: Callable[[Sequence[Frame]], Array] | None = None,
) -> Answer:
    """Return each row minus its reference, or the mean of those differences.

    `of_pairs` gives the `MOMENTS` of the first, where they need more than θ.
    """
    paired = _paired(rows, reference)
    if estimate.family.takes_strata and paired.frame is not None and paired.frame.n:
        ours, theirs = paired.frame.columns, _reference(paired.frame).columns
        changed = {k for k in ours.keys() & theirs if (ours[k] != theirs[k]).any()}
        require_varying(estimate, changed, replace(scale, timed=frozenset()))
    if not average:
        by_row = partial(_by_row, estimate, scale)
        compute = (lambda rows, _: of_pairs([rows, _reference(rows)])) if of_pairs else by_row
        return scale.answer(paired.table(compute, MOMENTS))
    scale = replace(scale, given=frozenset(paired.reduce(partial(_changed_factors, estimate))))
    means = averages(estimate, Population(paired, sampling=sampling), [None, _reference], scale)[0]
    effects = compared(means[:, 0], means[:, 1], scale)
    return scale.answer(gradients.moments_table(estimate, effects))


def _changed_factors(estimate: Estimate, frame: Frame, _: int) -> list[str]:
    """Return the factors of random effects in which some row differs from its reference."""
    factors = (each for term in level_terms(estimate).values() for each in factors_of(term))
    return [bare(f.name) for f in factors if (frame[f.key] != frame[_REFERENCE + f.key]).any()]


def _paired(rows: Source, reference: Source) -> Source:
    """Return the rows that are complete on both sides, each with its reference's columns."""
    if not isinstance(reference, MemorySource):
        raise GPLSIAMError("reference must be in memory. Use its .compute(), or give one row.")
    if len(reference.index) == 1:
        if not reference.frame.n:
            raise GPLSIAMError("The reference row has a missing value.")
        return rows.mapped(partial(_beside, reference.frame))
    if not isinstance(rows, MemorySource) or len(rows.index) != len(reference.index):
        size = f"has {count_rows(len(rows.index))}" if isinstance(rows, MemorySource) else "is lazy"
        raise GPLSIAMError(
            f"reference has {count_rows(len(reference.index))} and data {size}. Give one reference "
            "row, or one for each row of data in memory."
        )
    ours, theirs = (np.arange(s.frame.n) if s.kept is None else s.kept for s in (rows, reference))
    kept, first, second = np.intersect1d(ours, theirs, return_indices=True)
    return MemorySource(
        _beside(reference.frame.take(second), rows.frame.take(first)), rows.index, kept
    )


def _beside(reference: Frame, frame: Frame) -> Frame:
    added = {
        _REFERENCE + key: np.broadcast_to(values, (frame.n, *values.shape[1:]))
        for key, values in reference.columns.items()
    }
    return Frame(frame.n, frame.columns | added)


def _reference(frame: Frame) -> Frame:
    keys = [key for key in frame.columns if key.startswith(_REFERENCE)]
    return Frame(frame.n, {key.removeprefix(_REFERENCE): frame[key] for key in keys})


def _by_row(estimate: Estimate, scale: Scale, frame: Frame, _: int) -> Array:
    size = max(_CELLS // estimate.design.width, 1)
    tables = []
    for start in range(0, frame.n, size):
        block = frame.take(slice(start, start + size))
        pair = block, _reference(block)
        ours, theirs = (gradients.at_rows(estimate, each, scale) for each in pair)
        added = gradients.of_new_levels(estimate, pair, scale)
        moments = gradients.moments(estimate, compared(ours, theirs, scale), added)
        tables.append(over_new_levels(estimate, pair, scale, moments))
    return np.vstack(tables)
