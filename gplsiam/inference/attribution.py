"""The events that are due to a variable differing from a reference value."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from gplsiam._typing import Array
from gplsiam.data.changes import Change
from gplsiam.data.encoder import Encoder
from gplsiam.data.frame import Frame
from gplsiam.data.source import Source
from gplsiam.errors import GPLSIAMError
from gplsiam.fitting.estimate import Estimate
from gplsiam.fitting.runtime import one_blas_thread
from gplsiam.inference import effects, gradients
from gplsiam.inference.gradients import Scale


def attributable(
    estimate: Estimate,
    encoder: Encoder,
    rows: Source,
    name: str,
    reference: Any,
    between: Any,
    alpha: float,
) -> pd.DataFrame:
    """Compare the expected total with what it would be if the variable were at the reference."""
    if reference is None:
        raise GPLSIAMError("attributable needs a reference: a value of the variable, or 'minimum'.")
    change = Change(encoder, [name])
    reference = effects.reference_value(estimate, encoder, rows, name, reference)
    value = reference
    if between is not None:
        if change.is_discrete(name):
            raise GPLSIAMError(f"between= needs a numeric variable, but {name} has levels.")
        value = partial(_within, *_limits(between), reference)
    scale = Scale("mean", alpha=alpha)
    with one_blas_thread():
        actual, otherwise = rows.reduce(partial(_totals, estimate, change, {name: value}, scale))
    if not actual[0] > 0 or estimate.family.bounds[0] < 0:
        raise GPLSIAMError(
            f"The {estimate.family.name} family does not count events, so none can be attributed. "
            "Use effect(..., which='mean')."
        )
    number = actual - otherwise
    # fraction = 1 - otherwise / actual, and its gradient.
    share = otherwise[0] / actual[0]
    fraction = (share * actual - otherwise) / actual[0]
    fraction[0] = 1 - share
    values = gradients.intervals(estimate, np.array([fraction, number]), scale)
    # The ratio is nearer to normal on the log scale, where a fraction also stays below 1.
    values[0, 2:] = 1 - share * np.exp((values[0, 0] - values[0, 2:]) / share)
    table = pd.DataFrame(values, ["fraction", "number"], gradients.COLUMNS)
    table.attrs["reference"] = reference
    return effects.checked(table)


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


def _totals(
    estimate: Estimate, change: Change, values: dict[str, Any], scale: Scale, frame: Frame, _: int
) -> Array:
    frame = frame.counted()
    if not frame.n:
        return np.zeros((2, 1 + estimate.design.width))
    both = (frame, change.applied(frame, values))
    return np.array([gradients.summed(estimate, each, scale, weighted=True) for each in both])
