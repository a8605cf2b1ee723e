"""The events that are due to a variable differing from a reference value."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from gplsiam._typing import Array
from gplsiam.data.encoding.changes import Change
from gplsiam.data.encoding.encoder import Encoder
from gplsiam.errors import GPLSIAMError
from gplsiam.fitting.estimate import Estimate
from gplsiam.inference.answers import Answer, exponentiated
from gplsiam.inference.covariance.gradients import Scale
from gplsiam.inference.effects.averages import Population, averages, compared, moments_of
from gplsiam.inference.effects.column_effects import references, reported
from gplsiam.inference.effects.effect_values import ByGroup, Points
from gplsiam.inference.effects.refusals import require_mean_part


def attributable(
    estimate: Estimate,
    encoder: Encoder,
    population: Population,
    name: str,
    reference: Any,
    between: Any,
    alpha: float,
) -> Answer:
    """Compare the expected total with what it would be if the variable were at the reference."""
    if reference is None:
        raise GPLSIAMError("attributable needs a reference: a value of the variable, or 'minimum'.")
    family = estimate.family
    if family.bounds[0] < 0 or family.takes_strata or encoder.may_be_censored:
        raise GPLSIAMError(
            f"The {family.name} family does not count events, so none can be attributed. "
            "Use effect()."
        )
    change = Change(encoder, [name])
    require_mean_part(estimate, change, population.by)
    points = Points(change, population)
    chosen = references(estimate, encoder, population, points, change, reference, Scale())
    values = list(dict.fromkeys(point[name] for point in chosen))
    places = [1 + values.index(point[name]) for point in chosen]
    if between is not None:
        if change.is_discrete(name):
            raise GPLSIAMError(f"between= needs a numeric variable, but {name} has levels.")
        if any(lag.half_life and lag.column == name for lag in encoder.reader.lags):
            raise GPLSIAMError(
                f"between= needs single values of {name}, which ewma() has averaged. Use lags()."
            )
        values = [partial(_within, *_limits(between), each) for each in values]
    scale = Scale("mean", alpha=alpha, ratio=True, given=frozenset([name]))
    scenarios = [None, *(partial(change.applied, values={name: each}) for each in values)]
    totals = averages(estimate, population, scenarios, scale)[1]

    actual, otherwise = totals[:, 0], totals[np.arange(len(totals)), places]
    # The fraction is 1 less a ratio, which is nearer to normal on the log scale.
    quantities = np.stack([compared(otherwise, actual, scale), actual - otherwise], axis=1)
    kinds = ["fraction", "number"]
    index = pd.MultiIndex.from_product([population.levels, kinds], names=[population.by, None])
    moments = moments_of(estimate, np.concatenate(quantities))
    differs = population.by and not all(point == chosen[0] for point in chosen)
    return Answer(
        moments.set_axis(index if population.by else kinds),
        alpha,
        _fractions_and_numbers,
        settled={"reference": ByGroup(chosen)},
        attrs={"reference": reported(population, chosen) if differs else chosen[0][name]},
    )


def _fractions_and_numbers(columns: Array) -> Array:
    ratio, se, lower, upper = exponentiated(columns[:, ::2])
    shown = columns.copy()
    shown[:, ::2] = 1 - ratio, ratio * se, 1 - upper, 1 - lower
    return shown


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
