"""The events that are due to a variable differing from a reference value."""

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
from gplsiam.errors import GPLSIAMError
from gplsiam.fitting.estimate import Estimate
from gplsiam.inference.answers import Answer, exponentiated
from gplsiam.inference.covariance.gradients import Scale
from gplsiam.inference.effects.averages import Population, averages, compared, moments_of
from gplsiam.inference.effects.column_effects import references, reported
from gplsiam.inference.effects.effect_values import ByGroup, Point, Points
from gplsiam.inference.effects.matched_events import expected_events
from gplsiam.inference.effects.refusals import (
    require_mean_part,
    require_outside_strata,
    require_varying,
)
from gplsiam.inference.effects.targets import change_of


def attributable(
    estimate: Estimate,
    encoder: Encoder,
    population: Population,
    names: Sequence[str],
    reference: Any,
    between: Any,
    scale: Scale,
    total: bool = False,
) -> Answer:
    """Compare the expected total with what it would be if the variable were at the reference."""
    if reference is None:
        raise GPLSIAMError("attributable needs a reference: a value of the variable, or 'minimum'.")
    family = estimate.family
    if not scale.is_risk and (family.has_risk_sets or encoder.may_be_censored):
        raise GPLSIAMError("Events are attributed up to some time of follow-up. Give time=.")
    if not scale.is_risk and family.bounds[0] < 0:
        raise GPLSIAMError(
            f"The {family.name} family does not count events, so none can be attributed. "
            "Use effect()."
        )
    change = change_of(estimate, encoder, names)
    name = names[0]
    require_outside_strata(encoder, names)
    require_varying(estimate, change.variables, scale)
    require_mean_part(estimate, change, population.by)
    points = Points(change, population)
    lowest = scale if scale.is_risk else Scale()
    chosen = references(estimate, encoder, population, points, change, reference, lowest)
    if between is not None:
        if len(names) > 1:
            raise GPLSIAMError("between= is a range of one variable.")
        if change.is_discrete(name):
            raise GPLSIAMError(f"between= needs a numeric variable, but {name} has levels.")
        if any(lag.half_life and lag.column == name for lag in encoder.reader.lags):
            raise GPLSIAMError(
                f"between= needs single values of {name}, which ewma() has averaged. Use lags()."
            )
        if encoder.reader.has_windows([each.source for each in change.variables.values()]):
            raise GPLSIAMError(
                f"between= needs single values of {name}, and cannot follow them through lag(), "
                "shift() or rolling(). Use lags()."
            )
        between = _limits(between, reference)
    scale = replace(scale, ratio=True, given=frozenset(names))
    scenario = partial(_at_reference, change, chosen, between)
    measure = partial(expected_events, estimate) if family.takes_strata else None
    totals = averages(estimate, population, [None, scenario], scale, measure=measure)[1]
    by = None if total else population.by
    actual, otherwise = (totals if by else totals.sum(axis=0, keepdims=True)).swapaxes(0, 1)
    # The fraction is 1 less a ratio, which is nearer to normal on the log scale.
    quantities = np.stack([compared(otherwise, actual, scale), actual - otherwise], axis=1)
    kinds = ["fraction", "number"]
    index = pd.MultiIndex.from_product([population.levels, kinds], names=[population.by, None])
    moments = moments_of(estimate, np.concatenate(quantities))
    one = replace(population, by=None)
    differs = population.by and not all(point == chosen[0] for point in chosen)
    return Answer(
        moments.set_axis(index if by else kinds),
        scale.alpha,
        _fractions_and_numbers,
        settled={"variable": change.settled, "reference": ByGroup(chosen)},
        attrs={"reference": reported(population, chosen) if differs else reported(one, chosen)},
    )


def _fractions_and_numbers(columns: Array) -> Array:
    ratio, se, lower, upper = exponentiated(columns[:, ::2])
    shown = columns.copy()
    shown[:, ::2] = 1 - ratio, ratio * se, 1 - upper, 1 - lower
    return shown


def _limits(between: Any, reference: Any) -> tuple[float, float]:
    """Return the ends of a range, with NaN for one that lies at each group's reference."""
    is_minimum = isinstance(reference, ByGroup) or str(reference) == "minimum"
    words = {"reference": np.nan} | ({"minimum": np.nan} if is_minimum else {})
    try:
        low, high = (
            open_end if limit is None else words[limit] if isinstance(limit, str) else float(limit)
            for limit, open_end in zip(between, (-np.inf, np.inf), strict=True)
        )
        if not (low > high or any(limit != limit for limit in between)):
            return low, high
    except (TypeError, ValueError, KeyError):
        pass
    raise GPLSIAMError(
        "between must be (low, high), with None for an open end, or 'reference' (or 'minimum', if "
        f"that is the reference) for an end there; it is {between!r}."
    )


def _at_reference(
    change: Change, references: list[Point], between: tuple[float, float] | None, frame: Frame
) -> Frame:
    """Return the rows with the variables, or the values `between` two ends, at their reference."""
    values = {}
    for name, value in references[0].items():
        if len(set(each := [point[name] for point in references])) > 1:
            value = pd.Series(each).take(frame["member"]).reset_index(drop=True)
        if between:
            low, high = (value if np.isnan(end) else end for end in between)
            value = partial(_within, low, high, value)
        values[name] = value
    return change.applied(frame, values)


def _within(low: Any, high: Any, reference: Any, values: pd.Series) -> pd.Series:
    values = values.astype(float)
    return values.mask(values.between(low, high), reference)
