"""The times of a `Surv()` response: their units, and covariates that would give them away."""

import ast
from collections.abc import Mapping
from datetime import timedelta
from typing import Any

import numpy as np
import pandas as pd

from gplsiam.data.encoding.encoder import Encoder
from gplsiam.data.expressions.evaluation import evaluate
from gplsiam.data.expressions.reading import Reading
from gplsiam.data.expressions.surv import FIELDS, arguments_of, time_of
from gplsiam.data.loading import Training
from gplsiam.errors import GPLSIAMError
from gplsiam.formula.spelling import display


def check_follow_up(training: Training) -> None:
    """Refuse times in two units, and the response's own time on the right of the formula.

    The stop is known beforehand if the rows are split at the time of every event.
    """
    encoder = training.encoder
    if encoder.response.fields != FIELDS:
        return
    parts = arguments_of(encoder.response.source)
    reader = encoder.reader
    reading = reader.readings[encoder.response.source]
    if len(parts) == 3 and getattr(parts[0], "value", None) != 0:
        kinds = {_is_duration(part, reading, reader.scope) for part in parts[:2]}
        if len(kinds) > 1:
            raise GPLSIAMError(
                f"In {encoder.response.name}, one time is a duration, which counts in days, and "
                "the other a number, whose unit may differ. Make both durations, or both numbers."
            )
    own = set(reading.columns)
    reads = [{getattr(node, "id", None) for node in ast.walk(part)} & own for part in parts]
    start = reads.pop(0) if len(reads) == 3 else set()
    # An earlier row's time gives nothing away.
    sources = [each.source for each in encoder.variables.values()]
    used = set(reader.columns(each for each in sources if not reader.has_windows([each])))
    # Of `last_age - age`, either may be known from the start.
    if len(names := reads[0]) == 1 and names <= used - start and not _is_split(training):
        raise GPLSIAMError(
            f"{display(str(*names))} is the time of {encoder.response.name}, so as a covariate it "
            "gives the outcome away. For an effect that changes with time, split the follow-up "
            "into rows of Surv(start, stop, event), and use the start."
        )


def counts_days(encoder: Encoder) -> bool:
    """Tell whether the time was a duration, and neither a multiple of one nor a number."""
    reading = encoder.reader.readings[encoder.response.source]
    time = time_of(reading.code)
    is_scaled = any(isinstance(node, ast.Mult | ast.Div) for node in ast.walk(time))
    return not is_scaled and _is_duration(time, reading, encoder.reader.scope)


def _is_duration(part: ast.expr, reading: Reading, scope: Mapping[str, Any]) -> bool:
    reading.require_present(scope)
    empty = {name: pd.Series([], dtype=dtype) for name, dtype in reading.dtypes.items()}
    try:
        value = evaluate(ast.unparse(part), empty, scope, {})
    except GPLSIAMError:
        return False
    return isinstance(value, timedelta) or bool(pd.api.types.is_timedelta64_dtype(value))


def _is_split(training: Training) -> bool:
    if (frame := training.source.frame) is None:
        return False
    entry, _, status, time = frame.counted()["response"].T
    events = np.unique(time[status == status.max()])
    return bool((events.searchsorted(time) <= events.searchsorted(entry, side="right")).all())
