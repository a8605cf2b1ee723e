"""`Surv()`: a response that may be censored, as a matrix with the columns `FIELDS`.

A row is watched from `entry` on. Its `status` is that of its event at `time`, as the user coded it,
or for a factor counted from `FIRST_CAUSE`; or `BELOW` for a value at most `time`; or `BETWEEN` for
one from `time` to `upper`. A faulty row has a status of its own, and is refused only if it is to be
fitted.
"""

import ast
from collections.abc import Collection
from typing import Any

import numpy as np
import pandas as pd

from gplsiam._typing import Array
from gplsiam.data.columns import as_column
from gplsiam.data.expressions.factors import AsFactor
from gplsiam.data.frame import Frame
from gplsiam.data.sources.source import Source
from gplsiam.errors import GPLSIAMError, count_rows, listing
from gplsiam.formula.spelling import syntax_tree

FIELDS = ("entry", "upper", "status", "time")
BELOW, BETWEEN = -1, -2
FIRST_CAUSE = 11
ALWAYS = -1e99  # the entry of a row that was watched from the start
FROM_LEFT = 2 * ALWAYS  # that of a row whose value, if it is censored, lies below its time

_EMPTY, _REVERSED, _MISCODED = -3, -4, -5
_FAULTS = {
    _EMPTY: "the stop is not after the start",
    _REVERSED: "the upper limit is below the lower one",
    _MISCODED: "the event is not coded 0/1, 1/2 or true/false, nor a factor() of competing causes",
}
_ROUNDING = np.finfo(float).eps ** 0.5  # of the spread of the times
_LAST_BITS = 1e-13  # of their size
_TYPES = ("right", "left", "counting", "interval2")


def surv(
    time: Any, time2: Any = None, event: Any = None, type: str | None = None
) -> dict[str, Array]:
    """Read `(time, event)`, `(start, stop, event)` or `(lower, upper, type="interval2")`."""
    if type not in (None, *_TYPES):
        raise ValueError(f"type= must be one of {listing(_TYPES)}, not {type!r}")
    given = [each for each in (time, time2, event) if each is not None]
    causes = as_causes(given[-1]) if len(given) > 1 and type != "interval2" else None
    if causes is not None:
        codes = np.where(causes.isna(), np.nan, causes.codes)
        given[-1] = np.sign(codes)
    given = list(np.broadcast_arrays(*map(_numbers, given)))
    if type == "interval2":
        return _interval(*given)
    if type in ("left", "right") and len(given) == 3:
        raise ValueError(f"type={type!r} takes a time and an event, and no start")
    from_start = np.full(len(given[0]), FROM_LEFT if type == "left" else ALWAYS)
    entry = given.pop(0) if len(given) == 3 else from_start
    stop, status = given if len(given) == 2 else (given[0], np.ones(len(entry)))
    faults = [np.isnan(status), ~np.isin(status, (0, 1, 2)), stop <= entry]
    status = status if causes is None else status * (codes + FIRST_CAUSE - 1)
    status = np.select(faults, [np.nan, _MISCODED, _EMPTY], status)
    return dict(zip(FIELDS, (entry, stop, status, stop)))


def as_causes(event: Any) -> pd.Categorical | None:
    """Return an event that is a factor, whose first level is censoring as in R."""
    if isinstance(event, AsFactor):
        levels = list(
            pd.Categorical(event.values).categories if event.levels is None else event.levels
        )
        for reference in event.references:
            if reference not in levels:
                raise ValueError(f"ref={reference!r} is none of the levels; name one")
            levels.insert(0, levels.pop(levels.index(reference)))
        return pd.Categorical(event.values, levels)
    is_factor = isinstance(getattr(event, "dtype", None), pd.CategoricalDtype)
    return pd.Categorical(event) if is_factor else None


def _numbers(values: Any) -> Array:
    """Durations are in days, as they are in a column."""
    column = as_column(values if np.ndim(values) else [values], "An argument of Surv()")
    if column.kind != "number":
        raise ValueError(
            "times must be numbers or durations, as in left - entered, and the event 0/1, 1/2 or "
            "true/false, as in status == 'dead'. Competing causes are a Categorical or an Enum, "
            "with censoring as its first category"
        )
    return np.where(column.absent, np.nan, np.asarray(column.values, float))


def _interval(lower: Array, upper: Array) -> dict[str, Array]:
    has_lower, has_upper = np.isfinite(lower), np.isfinite(upper)
    time = np.where(has_lower, lower, np.where(has_upper, upper, np.nan))
    kinds = [upper < lower, ~has_lower, ~has_upper, lower < upper]
    status = np.select(kinds, [_REVERSED, BELOW, 0, BETWEEN], 1.0)
    return dict(
        zip(FIELDS, (np.full(len(time), ALWAYS), np.where(has_upper, upper, time), status, time))
    )


def arguments_of(source: str) -> list[ast.expr]:
    """Return the times and the event of a call of `Surv()`, in the order of its signature."""
    call: Any = syntax_tree(source)
    named = {each.arg: each.value for each in call.keywords}
    return [*call.args, *(named[name] for name in ("time", "time2", "event") if name in named)]


def time_of(source: str) -> ast.expr:
    """Return the time at which follow-up stops."""
    arguments = arguments_of(source)
    return arguments[len(arguments) == 3]


def count_statuses(values: Any, fields: tuple[str, ...] = FIELDS) -> dict[int, int]:
    """Count the rows of each status, if these are the values of a `Surv()`."""
    if fields != FIELDS:
        return {}
    status = values[:, FIELDS.index("status")]
    codes, counts = np.unique(status[~np.isnan(status)], return_counts=True)
    return dict(zip(codes.astype(int).tolist(), counts.tolist()))


def event_code(
    source: Source, name: str, everywhere: Collection[int], takes_causes: bool = False
) -> int:
    """Return the status that marks an event: 2 if those of all rows, `everywhere`, are 1 and 2."""
    counts = source.reduce(lambda frame, _: count_statuses(frame.counted()["response"]))
    for code, fault in _FAULTS.items():
        if code in counts:
            raise GPLSIAMError(
                f"In {name}, {fault} in {count_rows(counts[code])}. Correct those rows, or leave "
                "them out by subset=."
            )
    codes = {*everywhere, *counts}
    if max(counts) >= FIRST_CAUSE:
        if not takes_causes:
            raise GPLSIAMError(
                f"The event in {name} is a factor of causes, which needs family='cox'. Name one "
                "event, as in cause == 'death'."
            )
        return FIRST_CAUSE
    if 2 in counts and 0 in codes:
        raise GPLSIAMError(
            f"The event in {name} has both the values 0 and 2, but must be 0/1, 1/2 or "
            "true/false. Name the event, as in status == 2, or write factor(status) for competing "
            "causes."
        )
    event = 2 if 2 in codes and 0 not in codes else 1
    if not (event in counts or BETWEEN in counts or {0, BELOW} <= counts.keys()):
        raise GPLSIAMError(
            f"{name} has no events: every row is censored, so there is nothing to fit."
        )
    return event


def tie_tolerance(times: Array, among: Array) -> Array:
    """Return the distance within which one `among` some times differs from each by rounding alone.

    Where times span many powers of ten, the short ones are still distinct.
    """
    spread, sizes = np.abs(among - np.median(among)).mean(), np.abs(times)
    return np.asarray(np.maximum(_ROUNDING * np.minimum(spread, sizes), _LAST_BITS * sizes))


def with_ties(frame: Frame) -> Frame:
    """Return the rows with times that differ by rounding alone made equal, as `coxph` does."""
    response = frame["response"].copy()
    is_time = (response > ALWAYS) & (np.array(FIELDS) != "status")
    distinct, places = np.unique(response[is_time], return_inverse=True)
    is_new = np.diff(distinct, prepend=-np.inf) > tie_tolerance(distinct, distinct)
    if is_new.all():
        return frame
    response[is_time] = distinct[is_new][is_new.cumsum() - 1][places]
    entry, _, status, time = response.T
    status[time <= entry] = _EMPTY
    return Frame(frame.n, frame.columns | {"response": response, "y": time.copy()})
