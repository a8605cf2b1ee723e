"""The effect of setting columns to other values, and the slope in a column."""

import operator
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from gplsiam._typing import Array
from gplsiam.data.encoding.changes import Change
from gplsiam.data.encoding.encoder import Encoder
from gplsiam.data.frame import Frame
from gplsiam.data.sources.memory import MemorySource
from gplsiam.errors import GPLSIAMError
from gplsiam.fitting.estimate import Estimate
from gplsiam.inference.covariance.gradients import Scale
from gplsiam.inference.effects.averages import Population, Scenario, averages, compared, table_of
from gplsiam.inference.effects.effect_values import Point, Points
from gplsiam.inference.effects.populations import merged
from gplsiam.inference.predictor import keys_of_terms, linear_term

_SLOPE_STEP = 1e-5  # of the column's standard deviation


def effect(
    estimate: Estimate,
    encoder: Encoder,
    population: Population | None,
    names: Sequence[str],
    at: Any,
    reference: Any,
    scale: Scale,
    difference: bool = False,
) -> pd.DataFrame:
    """Return the values of any groups and of the columns, and the effect at each."""
    change = Change(encoder, names)
    points = Points(change, population)
    population = population or _any_row(estimate, encoder, change, scale.is_mean)
    if population.by in names:
        raise GPLSIAMError(f"by={population.by!r} is the variable that changes; name another.")
    shown = points.shown(at)
    bases = points.bases(reference)

    touched = [(i, own) for i, own in keys_of_terms(estimate) if own & set(change.variables)]
    if not touched and not change.variables.keys() & {each.key for each in encoder.offsets}:
        raise GPLSIAMError(
            f"{', '.join(names)} belongs to another predictor. Use which='mean' on the whole "
            "model, "
            "or that one of its predictors."
        )
    if not scale.is_mean and not change.others and linear_term(estimate).aliases is None:
        # On the link scale, rows differ in their effect only by what the changed terms read.
        keys = sorted(set().union(*(own for _, own in touched)) - set(change.variables))
        population = replace(population, rows=population.rows.mapped(partial(merged, keys)))
    scenarios = [Scenario(partial(change.applied, values=point)) for point in shown + bases]
    estimate = _for_change(estimate, change, scale)
    means = averages(estimate, population, scenarios, scale, sorted({i for i, _ in touched}))[0]

    lowest = np.nan_to_num(means[:, len(shown) :, 0], nan=np.inf).argmin(axis=1)
    at_base = means[np.arange(len(means)), len(shown) + lowest]
    effects = compared(means[:, : len(shown)], at_base[:, None], scale)
    table = by_group(estimate, population, effects, shown, scale, difference)
    references = [bases[j] if len(names) > 1 else bases[j][names[0]] for j in lowest]
    by_level = dict(zip(population.levels, references))
    table.attrs["reference"] = by_level if population.by else references[0]
    return table


def slope(
    estimate: Estimate,
    encoder: Encoder,
    population: Population,
    name: str,
    scale: Scale,
    difference: bool,
) -> pd.DataFrame:
    """Return the mean derivative in a column, by a central difference. Dates count in days."""
    change = Change(encoder, [name])
    values = population.column(partial(change.present, name=name))[0]
    if change.is_discrete(name) or values.dtype.kind not in "iufM":
        raise GPLSIAMError(f"{name} has levels, and so no slope. Use effect().")
    unit = pd.Timedelta(days=1) if values.dtype.kind == "M" else 1.0
    step = _SLOPE_STEP * (values.std() / unit or 1.0)
    scenarios = [
        Scenario(partial(change.applied, values={name: partial(raised, sign * step * unit)}))
        for sign in (1, -1)
    ]
    means = averages(_for_change(estimate, change, scale), population, scenarios, scale)[0]
    slopes = (means[:, :1] - means[:, 1:]) / (2 * step)
    return by_group(estimate, population, slopes, [{}], scale, difference)


def _for_change(estimate: Estimate, change: Change, scale: Scale) -> Estimate:
    """Return the fit that is NaN where a change rests on a coefficient that was dropped."""
    terms = list(estimate.terms)
    for i, linear in estimate.design.linear.items():
        terms[i] = linear.for_change(change.variables, not scale.is_mean)
    is_same = all(map(operator.is_, terms, estimate.terms))
    return estimate if is_same else replace(estimate, terms=tuple(terms))


def raised(step: Any, values: pd.Series) -> pd.Series:
    """Return a column plus a step."""
    return values + step if values.dtype.kind == "M" else values.astype(float) + step


def by_group(
    estimate: Estimate,
    population: Population,
    effects: Array,
    points: Sequence[Point],
    scale: Scale,
    difference: bool,
) -> pd.DataFrame:
    """Lay out effects of shape (groups, points, quantity), or each group's less the first's."""
    levels = population.levels
    if difference:
        if len(levels) < 2:
            raise GPLSIAMError("difference=True compares groups, so it needs by= and two of them.")
        effects, levels = effects[1:] - effects[0], levels[1:]
    groups = [{population.by: level} if population.by else {} for level in levels]
    values = pd.DataFrame([group | point for group in groups for point in points])
    table = table_of(estimate, np.concatenate(effects), scale, tested=difference)
    return values.rename(columns={name: f"{name}_value" for name in table}).join(table, how="right")


def _any_row(estimate: Estimate, encoder: Encoder, change: Change, needs_rows: bool) -> Population:
    """Return a made-up row, for an effect that is the same in every row."""
    keys = set(change.variables)
    is_additive = all(own <= keys for _, own in keys_of_terms(estimate) if own & keys)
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
    return Population(MemorySource(Frame(1, columns)))
