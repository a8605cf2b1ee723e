"""The events that are due to a variable differing from a reference value."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from gplsiam.data.encoding.changes import Change
from gplsiam.data.encoding.encoder import Encoder
from gplsiam.data.frame import Frame
from gplsiam.errors import GPLSIAMError
from gplsiam.fitting.estimate import Estimate
from gplsiam.inference.covariance import gradients
from gplsiam.inference.covariance.gradients import Scale
from gplsiam.inference.effects.averages import Population, Scenario, averages, compared, table_of
from gplsiam.inference.effects.column_effects import effect
from gplsiam.inference.effects.effect_values import Points


def attributable(
    estimate: Estimate,
    encoder: Encoder,
    population: Population,
    name: str,
    reference: Any,
    between: Any,
    alpha: float,
) -> pd.DataFrame:
    """Compare the expected total with what it would be if the variable were at the reference."""
    if reference is None:
        raise GPLSIAMError("attributable needs a reference: a value of the variable, or 'minimum'.")
    if estimate.family.bounds[0] < 0 or estimate.family.takes_strata:
        raise GPLSIAMError(
            f"The {estimate.family.name} family does not count events, so none can be attributed. "
            "Use effect(..., which='mean')."
        )
    change = Change(encoder, [name])
    value = reference = _reference(estimate, encoder, population, name, reference)
    if between is not None:
        if change.is_discrete(name):
            raise GPLSIAMError(f"between= needs a numeric variable, but {name} has levels.")
        if any(lag.half_life and lag.column == name for lag in encoder.reader.lags):
            raise GPLSIAMError(
                f"between= needs single values of {name}, which ewma() has averaged. Use lags()."
            )
        value = partial(_within, *_limits(between), reference)
    scale = Scale("mean", alpha=alpha)
    scenarios = [Scenario(), Scenario(partial(change.applied, values={name: value}))]
    means, weights = averages(estimate, population, scenarios, scale)

    actual, otherwise = means[:, 0], means[:, 1]
    numbers = table_of(estimate, weights[:, None] * (actual - otherwise), scale)
    # The fraction is 1 less a ratio, which is nearer to normal on the log scale.
    as_ratio = replace(scale, ratio=True)
    ratios = gradients.intervals(estimate, compared(otherwise, actual, as_ratio), as_ratio).T
    fractions = np.array([1 - ratios[0], ratios[0] * ratios[1], 1 - ratios[3], 1 - ratios[2]]).T

    kinds = ["fraction", "number"]
    index = pd.MultiIndex.from_product([population.levels, kinds], names=[population.by, None])
    values = np.hstack([fractions, numbers]).reshape(len(index), -1)
    table = pd.DataFrame(values, index if population.by else kinds, gradients.COLUMNS)
    table.attrs["reference"] = reference
    return table


def _reference(
    estimate: Estimate, encoder: Encoder, population: Population, name: str, given: Any
) -> Any:
    """Return the value that `effect` would measure from, over all groups."""
    pooled = Population(population.rows.mapped(_pooled))
    at = Points(Change(encoder, [name]), pooled).reference(None)
    return effect(estimate, encoder, pooled, [name], at, given, Scale()).attrs["reference"]


def _pooled(frame: Frame) -> Frame:
    return Frame(frame.n, {key: own for key, own in frame.columns.items() if key != "member"})


def _limits(between: Any) -> tuple[float, float]:
    try:
        low, high = between
        limits = (-np.inf if low is None else float(low), np.inf if high is None else float(high))
    except (TypeError, ValueError):
        limits = (np.nan, np.nan)
    if not limits[0] <= limits[1]:
        raise GPLSIAMError(
            f"between must be (low, high), with None for an open end; it is {between!r}."
        )
    return limits


def _within(low: float, high: float, reference: float, values: pd.Series) -> pd.Series:
    values = values.astype(float)
    return values.mask(values.between(low, high), reference)
