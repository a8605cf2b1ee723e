"""The period of a cyclic smooth for which none is given."""

import re

import numpy as np

from gplsiam._typing import Array

# Quarters, weekdays, months, hours, half hours, weeks, minutes, degrees and days; a turn.
_CYCLES = (4, 7, 12, 24, 48, 52, 53, 60, 168, 360, 364, 365, 366, 1440, 1, 2 * np.pi)
# A name can tell that the months from 1 to 7 are no week.
_NAMED = {r"(?<!of_)month": (12,), r"hour|\bhr": (24, 168), "week": (52, 53, 7, 168, 4)}
_WEEKDAY = re.compile("dow|w_?day")
_YEAR = 366
_NEARLY_ALL = 0.95
_FINE = 50  # steps in the range, from which one more or less makes no difference to a curve


def natural_period(values: Array, name: str) -> tuple[float, float] | None:
    """Return the two ends of the cycle, or None if the values leave them in doubt.

    Months from 1 to 12 end one step before they begin again. Hours from 0 to 24 do not.
    """
    cycles = next(
        (period for word, period in _NAMED.items() if re.search(word, name.lower())), _CYCLES
    )
    distinct = np.unique(values)
    low, high, step = float(distinct[0]), float(distinct[-1]), float(np.diff(distinct).min())
    steps = (distinct - low) / step
    is_whole = any(
        _NEARLY_ALL * period <= high - low <= period for period in (*cycles, 1, 2 * np.pi)
    )
    ends = (low, high) if is_whole or cycles is _CYCLES else None
    if not np.allclose(steps, steps.round(), rtol=0, atol=0.01):
        return ends
    # Unless a name says so, 1 to 7 are no weekdays, and 0 to 11 no months.
    doubtful = (7, 24, 48, 60) if low else (12,)
    is_unnamed = cycles is _CYCLES and step == 1 and not _WEEKDAY.search(name.lower())
    if is_unnamed and high - low + 1 in doubtful:
        return None
    # A count of hours from 7 to 18 is no year of twelve months.
    if 0 <= low <= step and np.isclose(high - low + step, cycles, rtol=1e-6).any():
        return low, high + step
    # Nor are the working days from 0 to 4 the quarters of a year.
    if low == 0 and high != 4 and np.isclose(high, cycles, rtol=1e-6).any():
        return low, high
    # Whole numbers up to 366 may be a part of a year, unless they span nearly all of it.
    is_part = step >= 1 and low >= 0 and high <= _YEAR and high - low < _NEARLY_ALL * _YEAR
    return None if is_part or steps[-1] < _FINE else ends
