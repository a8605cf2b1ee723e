"""The times of a `Surv()` response: their units, and the covariates that read them."""

import ast
from collections.abc import Collection, Mapping
from dataclasses import replace
from datetime import timedelta
from typing import Any

import numpy as np
import pandas as pd

from gplsiam.data.encoding.encoder import Encoder
from gplsiam.data.expressions.evaluation import evaluate
from gplsiam.data.expressions.reading import Reading
from gplsiam.data.expressions.surv import FIELDS, arguments_of, time_of
from gplsiam.data.loading import Training
from gplsiam.errors import GPLSIAMError, listing, warn
from gplsiam.families.survival.episodes import Clock
from gplsiam.formula.spelling import display
from gplsiam.likelihoods.likelihood import Likelihood

_FEWEST_ROWS = 30  # with fewer, a covariate may follow the times by chance


def with_clock(family: Likelihood, training: Training) -> Likelihood:
    """Return a Cox model with the variables that read its time at risk.

    Refuse times in two units, and any other use of the response's time on the right of the formula.
    """
    encoder = training.encoder
    if encoder.response.fields != FIELDS:
        return family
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
    columns = set(reading.columns)
    reads = [columns & {getattr(node, "id", "") for node in ast.walk(part)} for part in parts]
    start = reads.pop(0) if len(reads) == 3 else set()
    clock = Clock.of(encoder) if family.has_risk_sets else None
    readers = [each for each in encoder.others if each.role == "effect"]
    readers += [] if clock else encoder.variables.values()
    # An earlier row's time gives nothing away, and of `last_age - age` either alone may be known.
    used = set(reader.columns(v.source for v in readers if not reader.has_windows([v.source])))
    if (names := reads[0] - start) and reads[0] <= used:
        raise GPLSIAMError(
            f"The time of {encoder.response.name} follows from "
            f"{listing(sorted(map(display, names)))}, so in a covariate or a stratum that gives "
            "the outcome away. An effect can change with time in a Cox model whose time is a "
            "column of its own, as in Surv(time, event) ~ x + x:log(time)."
        )
    _warn_of_copies(training, clock.keys if clock else ())
    keys: Any = clock and {"timed": clock.keys, "only_time": clock.pure_keys}
    return replace(family, **keys) if clock else family


def _warn_of_copies(training: Training, timed: Collection[str]) -> None:
    """Warn of a covariate that orders the rows as their times do, unless these are split."""
    if (frame := training.source.frame) is None or (frame := frame.counted()).n < _FEWEST_ROWS:
        return
    entry, _, _, time = frame["response"].T
    if (entry >= time.min()).any():
        return
    order = time.argsort()
    for key, variable in training.encoder.variables.items():
        if key in timed or frame[key].ndim > 1:
            continue
        steps = np.diff(frame[key][order].astype(float))
        if steps.any() and ((steps >= 0).all() or (steps <= 0).all()):
            warn(
                f"{variable.name} orders the rows exactly as the time of "
                f"{training.encoder.response.name} does. If it was computed from that time, it "
                "gives the outcome away. Write that function of the time in the formula."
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
