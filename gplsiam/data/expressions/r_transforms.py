"""`ns()` and `cut()`, with the columns and the labels that they have in R."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
import scipy
from formulaic.utils.stateful_transforms import stateful_transform

from gplsiam._typing import Array
from gplsiam.data.expressions.operators import like_column
from gplsiam.formula.limits import check_coefficients

_ORDER = 4
_CUT_MARGIN = 1e-3  # of the range, so that both ends lie inside


@stateful_transform
def natural_spline(
    x: Any,
    df: int | None = None,
    knots: Any = None,
    intercept: bool = False,
    Boundary_knots: Any = None,
    _state: Any = None,
) -> dict[int, Array]:
    """Return cubic splines that are straight beyond the outer knots."""
    x = np.asarray(x, float)
    if not _state:
        low, high = (x.min(), x.max()) if Boundary_knots is None else sorted(Boundary_knots)
        if knots is None:
            check_coefficients(df or 0, "ns()")
            levels = np.linspace(0, 1, max((df or 1) - intercept, 1) + 1)[1:-1]
            knots = np.quantile(x[(low <= x) & (x <= high)], levels)
        inner = np.sort(np.ravel(knots)).astype(float)
        if not (np.diff([low, *inner, high])[[0, -1]] > 0).all():
            raise ValueError("an inner knot is not inside the outer ones; use a smaller df")
        _state["knots"] = [float(low)] * _ORDER + inner.tolist() + [float(high)] * _ORDER
    places = np.array(_state["knots"])
    splines = scipy.interpolate.BSpline(
        places, np.eye(len(places) - _ORDER)[:, int(not intercept) :], _ORDER - 1
    )
    inside = np.clip(x, places[0], places[-1])
    columns = splines(inside) + (x - inside)[:, None] * splines(inside, 1)
    # The combinations whose second derivative is zero at both ends.
    natural = np.linalg.qr(splines(places[[0, -1]], 2).T, mode="complete")[0][:, 2:]
    return dict(enumerate((columns @ natural).T.copy(), 1))


@stateful_transform
def cut_into_intervals(
    x: Any,
    breaks: Any,
    labels: Any = None,
    include_lowest: bool = False,
    right: bool = True,
    _state: Any = None,
) -> Any:
    """Return the interval of each value, or a gap if it is in none. A number asks for even ones."""
    column, x = x, np.asarray(x, float)
    if not _state:
        if not np.ndim(breaks):
            check_coefficients(breaks, "cut()")
            breaks = np.linspace(x.min(), x.max(), int(breaks) + 1)
            breaks[[0, -1]] += _CUT_MARGIN * np.ptp(x) * np.array([-1, 1])
        _state["breaks"] = sorted(map(float, breaks))
    breaks = _state["breaks"]
    edges = like_column(column, breaks)
    codes = pd.cut(x, edges, right, labels=False, include_lowest=False)
    if include_lowest:
        codes = np.where(x == edges[0 if right else -1], 0 if right else len(breaks) - 2, codes)
    if labels is False:
        return codes + 1.0
    names = _interval_names(breaks, right, include_lowest) if labels is None else list(labels)
    if len(names) != len(breaks) - 1:
        raise ValueError(f"{len(breaks) - 1} intervals need as many labels, not {len(names)}")
    return pd.Categorical.from_codes(np.nan_to_num(codes, nan=-1).astype(int), names)


def _interval_names(breaks: Sequence[float], right: bool, is_closed: bool) -> list[str]:
    written = ([f"{x:.{digits}g}".replace("inf", "Inf") for x in breaks] for digits in range(3, 18))
    ends = next(each for each in written if len(set(each)) == len(each))
    names = [f"({a},{b}]" if right else f"[{a},{b})" for a, b in pairwise(ends)]
    if is_closed and right:
        names[0] = "[" + names[0][1:]
    elif is_closed:
        names[-1] = names[-1][:-1] + "]"
    return names
