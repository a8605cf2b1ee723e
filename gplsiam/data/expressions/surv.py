"""`Surv()`: a response that may be censored, as a matrix with the columns `FIELDS`.

A row is watched from `entry` on. Its `status` is that of its event at `time`, as the user coded it;
or `BELOW` for a value at most `time`; or `BETWEEN` for one from `time` to `upper`.
"""

from typing import Any

import numpy as np

from gplsiam._typing import Array
from gplsiam.data.expressions.operators import as_float
from gplsiam.data.frame import Frame
from gplsiam.data.sources.source import Source
from gplsiam.errors import GPLSIAMError, count_rows, listing

FIELDS = ("entry", "upper", "status", "time")
BELOW, BETWEEN = -1, -2
ALWAYS = -1e99  # the entry of a row that was watched from the start

_TYPES = ("right", "left", "counting", "interval2")


def surv(
    time: Any, time2: Any = None, event: Any = None, type: str | None = None
) -> dict[str, Array]:
    """Read `(time, event)`, `(start, stop, event)` or `(lower, upper, type="interval2")`."""
    if type not in (None, *_TYPES):
        raise ValueError(f"type= must be one of {listing(_TYPES)}, not {type!r}")
    given = [_numbers(each) for each in (time, time2, event) if each is not None]
    if type == "interval2":
        return _interval(*given)
    entry = given.pop(0) if len(given) == 3 else np.full(len(given[0]), ALWAYS)
    stop, status = given if len(given) == 2 else (given[0], np.ones(len(entry)))
    if (is_odd := ~np.isin(status, (0, 1, 2)) & ~np.isnan(status)).any():
        raise ValueError(
            f"the event must be 0/1, 1/2 or true/false, but it has the value {status[is_odd][0]:g}"
        )
    if count := int((stop <= entry).sum()):
        raise ValueError(f"the stop is not after the start in {count_rows(count)}")
    if type == "left" and (status == 2).any():
        raise ValueError("with type='left' the event must be 0/1 or true/false")
    status = np.where(status == 0, BELOW, status) if type == "left" else status
    return dict(zip(FIELDS, (entry, stop, status, stop)))


def _numbers(values: Any) -> Array:
    values = as_float(values)
    if np.asarray(values).dtype.kind not in "biuf":
        raise ValueError(
            "times must be numbers, and the event 0/1, 1/2 or true/false, as in status == 'dead'"
        )
    return np.asarray(values, float)


def _interval(lower: Array, upper: Array) -> dict[str, Array]:
    if count := int((upper < lower).sum()):
        raise ValueError(f"the upper limit is below the lower one in {count_rows(count)}")
    has_lower, has_upper = np.isfinite(lower), np.isfinite(upper)
    time = np.where(has_lower, lower, np.where(has_upper, upper, np.nan))
    status = np.select([~has_lower, ~has_upper, lower < upper], [BELOW, 0, BETWEEN], 1).astype(
        float
    )
    return dict(
        zip(FIELDS, (np.full(len(time), ALWAYS), np.where(has_upper, upper, time), status, time))
    )


def event_code(source: Source, name: str) -> int:
    """Return the status that marks an event, which is 2 where the coding is 1/2."""
    counts = source.reduce(_count_statuses)
    censored, ones, twos = counts[-BETWEEN:]
    if censored and twos:
        raise GPLSIAMError(
            f"The event in {name} has the values 0 and 2, but must be 0/1, 1/2 or true/false. Name "
            "the event, as in status == 2."
        )
    if not (ones or twos or counts[0] or (censored and counts[1])):
        raise GPLSIAMError(
            f"{name} has no events: every row is censored, so there is nothing to fit."
        )
    return 2 if twos else 1


def _count_statuses(frame: Frame, _: int) -> Array:
    status = frame.counted()["response"][:, FIELDS.index("status")]
    return np.bincount(status.astype(int) - BETWEEN, minlength=3 - BETWEEN)
