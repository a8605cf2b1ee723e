"""Validate the options that only an index takes."""

import math
import numbers
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from gplsiam.errors import listing, suggestion
from gplsiam.formula.parse import Run, SmoothCall
from gplsiam.formula.spelling import display
from gplsiam.terms.bases.shapes import trend
from gplsiam.terms.call_options import Options, WeightOptions, whole

_PENALTIES = ("ridge", "lasso", "smooth", "none")
_MOST_GROUPS = 1_000


def with_weight_options(call: SmoothCall, options: Options) -> Options:
    """Check what a call says of its weights."""
    signs = _signs(call, call.options.get("sign"))
    orient = call.options.get("orient")
    if orient is not None:
        _choose(call, "orient", orient, ("rising",))
        if any(signs) or trend(options.shape) < 0:
            decider = "sign=" if any(signs) else "shape='decreasing'"
            raise call.error(f"{decider} decides the sign of the index, so orient= cannot.")
    runs = call.runs or (Run("single", len(call.variables)),)
    penalty, smoothed = _penalty(call, runs)
    q = whole(call, "q", call.options.get("q"), 2, _MOST_GROUPS) or None
    key = call.options.get("index")
    weights = WeightOptions(
        signs, q, penalty, orient is not None, runs, smoothed, key, _start(call)
    )
    if not isinstance(weights.key, str | None):
        raise call.error("name= must be text in quotes.")
    return replace(options, weights=weights)


def _start(call: SmoothCall) -> tuple[float, ...]:
    if (given := call.options.get("start")) is None:
        return ()
    weights = list(given) if np.iterable(given) and not isinstance(given, Mapping) else []
    is_usable = all(isinstance(each, numbers.Real) and math.isfinite(each) for each in weights)
    if not (is_usable and len(weights) == len(call.variables) and any(weights)):
        raise call.error(
            f"start= takes a weight for each of the {len(call.variables)} covariates, not all zero."
        )
    return tuple(map(float, weights))


def _choose(call: SmoothCall, option: str, value: Any, choices: tuple[str, ...]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise call.error(
            f"{option}= must be {'one of ' * (len(choices) > 1)}{listing(choices)}, not {value!r}."
            + suggestion(value, choices)
        )


def _penalty(call: SmoothCall, runs: tuple[Run, ...]) -> tuple[str | None, tuple[bool, ...]]:
    """Return the kind of penalty, and for each run whether it is smoothed."""
    can_bend = tuple(run.size > 2 for run in runs)
    if "penalty" not in call.options:
        smoothed = tuple(bends and run.kind == "lags" for bends, run in zip(can_bend, runs))
        return "smooth" if any(smoothed) else None, smoothed
    penalty = "none" if call.options["penalty"] is None else call.options["penalty"]
    _choose(call, "penalty", penalty, _PENALTIES)
    if penalty == "smooth" and not any(can_bend):
        raise call.error("penalty='smooth' needs at least three covariates in a row.")
    return None if penalty == "none" else penalty, can_bend


def _signs(call: SmoothCall, given: Any) -> tuple[int, ...]:
    names = [display(source) for source in call.variables]
    if isinstance(given, pd.Series) and given.index.dtype.kind != "i":
        given = given.to_dict()
    if isinstance(given, Mapping):
        for name in given:
            if name not in names:
                raise call.error(
                    f"sign= names {name!r}, which is not in the index." + suggestion(name, names)
                )
        given = [given.get(name, 0) for name in names]
    is_list = np.iterable(given) and not isinstance(given, str)
    signs = list(given) if is_list else [0 if given is None else given] * len(names)
    if len(signs) != len(names):
        raise call.error(
            f"sign= has {len(signs)} value{'s' * (len(signs) != 1)} for {len(names)} covariates. "
            "Give one for each, or a single number for all."
        )
    for sign in signs:
        if not isinstance(sign, numbers.Real) or isinstance(sign, bool) or sign not in (-1, 0, 1):
            raise call.error(f"sign= takes 1, -1 or 0 (free) for each weight, not {sign!r}.")
    return tuple(map(int, signs))
