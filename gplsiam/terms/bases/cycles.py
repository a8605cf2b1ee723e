"""The period of a cyclic smooth for which none is given."""

import numpy as np

from gplsiam._typing import Array

# Quarters, weekdays, months, hours, half hours, weeks, minutes, degrees and days; a turn.
_CYCLES = (4, 7, 12, 24, 48, 52, 53, 60, 360, 365, 366, 1, 2 * np.pi)
_FINE = 50  # steps in the range, from which one more or less makes no difference to a curve


def natural_period(values: Array) -> tuple[float, float] | None:
    """Return the two ends of the cycle, or None if the values leave them in doubt.

    Months from 1 to 12 end one step before they begin again. Hours from 0 to 24 do not.
    """
    distinct = np.unique(values)
    low, high, step = float(distinct[0]), float(distinct[-1]), float(np.diff(distinct).min())
    steps = (distinct - low) / step
    if not np.allclose(steps, steps.round(), rtol=0, atol=0.01):
        return low, high
    if np.isclose(high - low + step, _CYCLES, rtol=1e-6).any():
        return low - step / 2, high + step / 2
    is_closed = low == 0 and np.isclose(high, _CYCLES, rtol=1e-6).any()
    return (low, high) if is_closed or steps[-1] >= _FINE else None
