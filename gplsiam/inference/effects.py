"""The mean change over some rows when columns are set to other values."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from gplsiam._typing import Array
from gplsiam.data.changes import Change
from gplsiam.data.encoder import Encoder
from gplsiam.data.frame import Frame
from gplsiam.data.memory import MemorySource
from gplsiam.data.source import Source
from gplsiam.errors import GPLSIAMError, warn
from gplsiam.fitting.estimate import Estimate
from gplsiam.fitting.runtime import one_blas_thread
from gplsiam.inference import gradients
from gplsiam.inference.bands import find_smooths
from gplsiam.inference.effect_points import Point, Points
from gplsiam.inference.gradients import Scale
from gplsiam.inference.predictor import index_terms, linear_term, smooths

# Rows × points. Beyond, every so many rows stand for all, but never fewer than a few thousand.
_MOST_CELLS = 10_000_000
_FEWEST_ROWS = 4_000
_MOST_GROUPS = 50


def effect(
    estimate: Estimate,
    encoder: Encoder,
    rows: Source | None,
    names: Sequence[str],
    at: Any,
    reference: Any,
    by: str | None,
    scale: Scale,
) -> pd.DataFrame:
    """Return the values of `by` and of the columns, and the effect at each."""
    change = Change(encoder, names)
    n = estimate.n if rows is None or rows.frame is None else rows.frame.n
    points = Points(change, rows, n)
    grouping = None if by is None else Change(encoder, [by])
    levels = [None] if grouping is None else _levels(Points(grouping, rows, n), str(by), names)
    if rows is None:
        rows = _any_row(estimate, encoder, change, scale.is_mean or by is not None)
    shown = points.shown(at)
    is_minimum = isinstance(reference, str) and reference == "minimum"
    is_minimum = is_minimum and not (
        change.is_discrete(names[0]) and "minimum" in points.levels(names[0])
    )
    bases = points.fine() if is_minimum else [points.reference(reference)]
    step = max(min(n * len(shown + bases) // _MOST_CELLS, n // _FEWEST_ROWS), 1)
    compute = partial(_totals, estimate, change, shown + bases, grouping, levels, scale, step)
    with one_blas_thread():
        totals, counts = rows.reduce(compute)
    tables = []
    for level, own, count in zip(levels, totals, counts):
        if not count:
            continue
        base = int(np.nan_to_num(own[len(shown) :, 0], nan=np.inf).argmin())
        differences = (own[: len(shown)] - own[len(shown) + base]) / count
        table = pd.DataFrame(
            gradients.intervals(estimate, differences, scale), columns=gradients.COLUMNS
        )
        values = pd.DataFrame([{by: level} | point if by else point for point in shown])
        values = values.rename(columns={name: f"{name}_value" for name in gradients.COLUMNS})
        tables.append((level, bases[base], values.join(table)))
    result = pd.concat([table for *_, table in tables], ignore_index=True)
    references = {level: point if len(names) > 1 else point[names[0]] for level, point, _ in tables}
    result.attrs["reference"] = references if by else references[None]
    return checked(result)


def reference_value(
    estimate: Estimate, encoder: Encoder, rows: Source, name: str, reference: Any
) -> Any:
    """Return the value that `effect` would measure from."""
    points = Points(Change(encoder, [name]), rows, estimate.n)
    at = points.reference(None)
    return effect(estimate, encoder, rows, [name], at, reference, None, Scale()).attrs["reference"]


def index_effect(
    estimate: Estimate, encoder: Encoder, rows: Source, label: str | None, scale: Scale
) -> pd.DataFrame:
    """Return, for each index that a label names, the effect of one more unit of all covariates."""
    indices = index_terms(estimate)
    chosen = list(indices) if label is None else find_smooths(estimate, label)
    if not chosen or any(i not in indices for i in chosen):
        raise GPLSIAMError(f"{label or 'The model'} has no index. For one covariate, use effect().")
    means = []
    for i in chosen:
        names = list(dict.fromkeys(encoder.reader.origin(v.name) for v in indices[i].variables))
        is_plain = encoder.columns().issuperset(names) and not any(
            v.is_date for v in indices[i].variables
        )
        change = Change(encoder, names) if is_plain else None
        total, count = rows.reduce(partial(_raised, estimate, i, change, scale))
        means.append(total / count if count else total * np.nan)
    labels = pd.Index([indices[i].label for i in chosen], name="term")
    return checked(
        pd.DataFrame(
            gradients.intervals(estimate, np.array(means), scale), labels, gradients.COLUMNS
        )
    )


def checked(table: pd.DataFrame) -> pd.DataFrame:
    """Warn of effects that cannot be estimated."""
    if table["estimate"].isna().any():
        warn("Some effects are NaN: they need a cell, or a group, that has no rows.")
    return table


def _levels(points: Points, by: str, names: Sequence[str]) -> list[Any]:
    if by in names:
        raise GPLSIAMError(f"by={by!r} is the variable that changes; name another.")
    levels = points.levels(by)
    if len(levels) > _MOST_GROUPS:
        raise GPLSIAMError(
            f"by={by!r} has {len(levels):,} values, where groups are needed. For two numeric "
            "variables, give both as the variable."
        )
    return levels


def _keys_of_terms(estimate: Estimate) -> list[tuple[int, set[str]]]:
    """Return the keys that each block of the linear term, and each smooth, reads."""
    found = [
        (0, {coding.key for coding in block.codings}) for block in linear_term(estimate).blocks
    ]
    for i, term in smooths(estimate).items():
        by = term.group.key if term.group else term.multiplier
        found.append((i, {variable.key for variable in term.variables} | ({by} if by else set())))
    return found


def _any_row(estimate: Estimate, encoder: Encoder, change: Change, needs_rows: bool) -> Source:
    """Return a made-up row, for an effect that is the same in every row."""
    keys = set(change.variables)
    is_additive = all(own <= keys for _, own in _keys_of_terms(estimate) if own & keys)
    if needs_rows or change.others or not is_additive:
        raise GPLSIAMError(
            f"This effect of {', '.join(change.names)} depends on the other variables, but the "
            "model was saved without its training rows. Pass the rows to average over as data=."
        )
    columns = {}
    for variable in (*encoder.variables.values(), *encoder.offsets):
        is_matrix = variable.fields and variable.role == "linear"
        shape = (1, len(variable.fields)) if is_matrix else (1,)
        columns[variable.key] = np.zeros(shape, np.int16 if variable.levels else float)
    return MemorySource(Frame(1, columns))


def _totals(
    estimate: Estimate,
    change: Change,
    points: Sequence[Point],
    grouping: Change | None,
    levels: Sequence[Any],
    scale: Scale,
    step: int,
    frame: Frame,
    _: int,
) -> tuple[Array, Array]:
    frame = frame.counted().take(slice(None, None, step))
    only = sorted({i for i, own in _keys_of_terms(estimate) if own & set(change.variables)})
    groups = [np.arange(frame.n)]
    if grouping is not None:
        values = grouping.present(frame, grouping.names[0])
        groups = [np.flatnonzero(values == level) for level in levels]
    totals = np.zeros((len(groups), len(points), 1 + estimate.design.width))
    for j, point in enumerate(points if frame.n else ()):
        changed = change.applied(frame, point)
        for total, own in zip(totals, groups):
            if len(own):
                total[j] = gradients.summed(estimate, changed.take(own), scale, only)
    return totals, np.array([len(own) for own in groups])


def _raised(
    estimate: Estimate, i: int, change: Change | None, scale: Scale, frame: Frame, _: int
) -> tuple[Array, int]:
    term = index_terms(estimate)[i]
    frame = frame.counted()
    frame = frame.take(np.flatnonzero(term.covers(frame)))
    if not frame.n:
        return np.zeros(1 + estimate.design.width), 0
    changed = estimate
    raised = frame
    if term.cuts is not None:
        # Lowering the centre raises every group by one, the highest too.
        terms = [*estimate.terms[:i], replace(term, mean=term.mean - 1), *estimate.terms[i + 1 :]]
        changed = replace(estimate, terms=tuple(terms))
    elif change is None:
        raised = Frame(frame.n, frame.columns | {v.key: frame[v.key] + 1 for v in term.variables})
    else:
        raised = change.applied(frame, dict.fromkeys(change.names, _one_more))
    before = gradients.summed(estimate, frame, scale)
    return gradients.summed(changed, raised, scale) - before, frame.n


def _one_more(values: pd.Series) -> pd.Series:
    return values.astype(float) + 1
