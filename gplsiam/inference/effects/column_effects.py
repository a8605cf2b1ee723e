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
from gplsiam.inference.answers import Answer
from gplsiam.inference.covariance.gradients import Scale
from gplsiam.inference.covariance.joint import JointErrors
from gplsiam.inference.effects.averages import (
    Population,
    averages,
    between_groups,
    compared,
    moments_of,
)
from gplsiam.inference.effects.effect_values import ByGroup, Point, Points
from gplsiam.inference.effects.populations import merged
from gplsiam.inference.effects.refusals import (
    require_mean_part,
    require_outside_strata,
    require_varying,
)
from gplsiam.inference.effects.targets import change_of, lags_asked, warn_of_matrices
from gplsiam.inference.predictor import index_terms, keys_of_terms, linear_term

_SLOPE_STEP = 1e-5  # of the column's standard deviation
_MOST_CURVES = 20


class _Grid(list[Any]):
    """Values that serve all groups, of which each will be read only within its range."""


def effect(
    estimate: Estimate,
    encoder: Encoder,
    population: Population | None,
    names: Sequence[str],
    at: Any,
    reference: Any,
    scale: Scale,
    difference: bool = False,
    lag: Any = None,
) -> Answer:
    """Return the values of any groups, lags and columns, and the effect at each."""
    change = change_of(estimate, encoder, names)
    names = change.names
    require_outside_strata(encoder, names)
    require_varying(estimate, change.variables, scale)
    require_mean_part(estimate, change, population.by if population else None)
    points = Points(change, population)
    if population and population.by in names:
        raise GPLSIAMError(f"by={population.by!r} is the variable that changes; name another.")
    shown = points.shown(at)
    if population and population.by and at is not None and not isinstance(at, _Grid):
        touched = _touched(estimate, encoder, change, scale)
        if any(estimate.terms[i].group for i in touched):
            points.warn_beyond_groups(shown)
    population = population or _any_row(estimate, encoder, change, scale.is_mean)
    chosen = references(estimate, encoder, population, points, change, reference, scale)
    bases = list({str(each): each for each in chosen}.values())
    places = [len(shown) + bases.index(each) for each in chosen]
    effects, labels = [], []
    if lag is not None:
        warn_of_matrices(estimate, names)
    for label, at_lag in lags_asked(change, lag).items():
        means = _means_at(estimate, encoder, population, at_lag, shown + bases, scale)
        at_base = means[np.arange(len(means)), places]
        effects.append(compared(means[:, : len(shown)], at_base[:, None], scale))
        labels += [({} if label is None else {"lag": label}) | point for point in shown]
    grid = {name: list(dict.fromkeys(point[name] for point in shown)) for name in names}
    return replace(
        by_group(estimate, population, np.hstack(effects), labels, scale, difference),
        settled={
            "variable": change.settled,
            "at": grid if at is None else at,
            "reference": ByGroup(chosen),
        },
        attrs={"reference": reported(population, chosen)},
    )


def group_means(
    estimate: Estimate,
    encoder: Encoder,
    population: Population,
    name: str | None,
    at: Any,
    scale: Scale,
) -> tuple[list[Any], Array]:
    """Return the groups, or the values that everyone is given in turn, and the means' `MOMENTS`."""
    if name is None:
        values, means = list(population.levels), averages(estimate, population, [None], scale)[0]
    else:
        change = change_of(estimate, encoder, [name])
        require_varying(estimate, change.variables, scale)
        points = Points(change, population)
        if at is None and (count := len(points.levels(name))) > _MOST_CURVES:
            raise GPLSIAMError(f"{name} has {count:,} values. Give those to compare as at=.")
        shown = points.shown(points.levels(name) if at is None else at)
        values = [point[name] for point in shown]
        means = _means_at(estimate, encoder, population, change, shown, scale)
    return values, moments_of(estimate, np.concatenate(means)).to_numpy()


def fine_curves(
    estimate: Estimate, encoder: Encoder, population: Population, name: str, at: Any, scale: Scale
) -> Answer:
    """Return each group's effect on the grid on which its minimum is sought."""
    points = Points(change_of(estimate, encoder, [name]), population)
    points.require_numbers(name)
    grid = points.bases("minimum") if at is None else points.shown(at)
    values = np.array([point[name] for point in grid])
    answer = effect(
        estimate, encoder, population, [name], _Grid(values), values[len(values) // 2], scale
    )
    central = dict(zip(population.levels, points.are_central(grid)))
    attrs = {"grid": values, "central": central, "by": population.by}
    return replace(
        answer, settled={"variable": answer.settled["variable"][0], "at": values}, attrs=attrs
    )


def references(
    estimate: Estimate,
    encoder: Encoder,
    population: Population,
    points: Points,
    change: Change,
    given: Any,
    scale: Scale,
) -> list[Point]:
    """Return the point that each group's effect is measured from: as given, or its minimum."""
    if isinstance(given, ByGroup):
        return (list(given) * len(population.levels))[: len(population.levels)]
    bases = points.bases(given)
    if len(bases) == 1:
        return bases * len(population.levels)
    plain = replace(population, sampling=None)
    means = _means_at(estimate, encoder, plain, change, bases, scale)[..., 0]
    means = np.where(points.are_central(bases), np.nan_to_num(means, nan=np.inf), np.inf)
    return [bases[j] for j in means.argmin(axis=1)]


def reported(population: Population, chosen: Sequence[Point]) -> Any:
    """Return references as users give them, by group if there are groups."""
    values = [point if len(point) > 1 else next(iter(point.values())) for point in chosen]
    return dict(zip(population.levels, values)) if population.by else values[0]


def _means_at(
    estimate: Estimate,
    encoder: Encoder,
    population: Population,
    change: Change,
    points: Sequence[Point],
    scale: Scale,
) -> Array:
    touched = _touched(estimate, encoder, change, scale)
    if not scale.is_mean and not change.others and linear_term(estimate).aliases is None:
        # On the link scale, rows differ in their effect only by what the changed terms read.
        keys = sorted(set().union(*touched.values()) - set(change.variables))
        if not (keys and population.sampling):
            rows = population.rows.mapped(partial(merged, keys))
            population = replace(population, rows=rows, sampling=None)
    scenarios = change.scenarios(points)
    estimate = _for_change(estimate, change, scale)
    scale = replace(scale, given=frozenset(change.names))
    return averages(estimate, population, scenarios, scale, sorted(touched))[0]


def _touched(
    estimate: Estimate, encoder: Encoder, change: Change, scale: Scale
) -> dict[int, set[str]]:
    """Return the keys that are read by each term that a change moves."""
    touched: dict[int, set[str]] = {}
    for i, term_keys in keys_of_terms(estimate):
        if term_keys & set(change.variables):
            touched[i] = touched.get(i, set()) | term_keys
    is_offset = change.variables.keys() & {each.key for each in encoder.offsets}
    if not (touched or is_offset or scale.spread or scale.is_risk):
        if estimate.family.causes:
            raise GPLSIAMError(
                f"This cause's hazard has no {change.names[0]}. Give another cause=."
            )
        raise GPLSIAMError(
            f"{', '.join(change.names)} belongs to another predictor. Use which='mean' on the "
            "whole model, or that one of its predictors."
        )
    return touched


def slope(
    estimate: Estimate,
    encoder: Encoder,
    population: Population,
    name: str,
    scale: Scale,
    difference: bool,
) -> Answer:
    """Return the mean derivative in a column, by a central difference. Dates count in days."""
    change = Change(encoder, [name])
    require_outside_strata(encoder, [name])
    require_varying(estimate, change.variables, scale)
    require_mean_part(estimate, change, population.by)
    values = population.column(partial(change.present, name=name))[0]
    if change.is_discrete(name) or values.dtype.kind not in "iufM":
        raise GPLSIAMError(f"{name} has levels, and so no slope. Use effect().")
    touched = _touched(estimate, encoder, change, scale)
    is_grouped = any(term.index.cuts for i, term in index_terms(estimate).items() if i in touched)
    if is_grouped or all(each.levels or each.is_flag for each in change.variables.values()):
        raise GPLSIAMError(
            f"The model is a step function of {name}, so it has no slope. Use effect()."
        )
    unit = pd.Timedelta(days=1) if values.dtype.kind == "M" else 1.0
    step = _SLOPE_STEP * float(values.std() / unit or 1.0)
    if values.dtype.kind == "f" and (least := values.min()) > 0:
        # A log or a root of a skewed column bends sharply near its least value.
        step = float(np.clip(_SLOPE_STEP**0.5 * least, _SLOPE_STEP * step, step))
    scenarios = [partial(change.nudged, name=name, step=sign * step * unit) for sign in (1, -1)]
    means = averages(_for_change(estimate, change, scale), population, scenarios, scale)[0]
    slopes = (means[:, :1] - means[:, 1:]) / (2 * step)
    if not slopes.any():
        raise GPLSIAMError(
            f"At these rows, the model changes with {name} only in jumps, so it has no slope. "
            "Use effect()."
        )
    return by_group(estimate, population, slopes, [{}], scale, difference)


def _for_change(estimate: Estimate, change: Change, scale: Scale) -> Estimate:
    """Return the fit that is NaN where a change rests on a coefficient that was dropped."""
    terms = list(estimate.terms)
    for i, linear in estimate.design.linear.items():
        terms[i] = linear.for_change(change.variables, not scale.is_mean)
    is_same = all(map(operator.is_, terms, estimate.terms))
    return estimate if is_same else replace(estimate, terms=tuple(terms))


def by_group(
    estimate: Estimate,
    population: Population,
    effects: Array,
    points: Sequence[Point],
    scale: Scale,
    difference: bool,
) -> Answer:
    """Lay out effects of shape (groups, points, quantity), or each group's less the first's."""
    levels = population.levels
    if difference:
        if len(levels) < 2:
            raise GPLSIAMError("difference=True compares groups, so it needs by= and two of them.")
        effects = np.array([between_groups(estimate, other, effects[0]) for other in effects[1:]])
        levels = levels[1:]
    groups = [{population.by: level} if population.by else {} for level in levels]
    values = pd.DataFrame([group | point for group in groups for point in points])
    quantities = np.concatenate(effects)
    return scale.answer(
        values.join(moments_of(estimate, quantities), how="right"),
        tested=difference,
        joint=JointErrors(estimate, quantities),
    )


def _any_row(estimate: Estimate, encoder: Encoder, change: Change, needs_rows: bool) -> Population:
    """Return a made-up row, for an effect that is the same in every row."""
    keys = set(change.variables)
    is_additive = all(
        term_keys <= keys for _, term_keys in keys_of_terms(estimate) if term_keys & keys
    )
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
