"""Turn two indices of the same covariates at once.

Their curves can stand in for each other, so a pair often finds the right plane and the wrong
directions in it. Turning either one alone then makes the fit worse.
"""

from collections.abc import Iterator, Mapping
from itertools import combinations

import numpy as np

from gplsiam._typing import Array
from gplsiam.linalg.sphere import lattice, unit
from gplsiam.search.candidates import MARGIN, SAME
from gplsiam.search.partial_residuals import Residuals

_ANGLES = 24  # 7.5° apart, which is within the reach of a fit
_K = 12
_ROWS = 4000


def pair_rivals(
    residuals: Residuals, present: Mapping[int, Array], scale: float
) -> Iterator[dict[int, Array]]:
    """Yield new directions for two of the `present` indices, where those are worth a fit."""
    alike: dict[tuple[int, ...], list[int]] = {}
    for i in present:
        view = residuals.views[i]
        alike.setdefault((*view.data.shape, *view.rows[:1]), []).append(i)
    for members in alike.values():
        for i, j in combinations(members, 2):
            if (change := _turn(residuals, i, j, present, scale)) is not None:
                yield change


def _turn(
    residuals: Residuals, i: int, j: int, present: Mapping[int, Array], scale: float
) -> dict[int, Array] | None:
    first = residuals.thinned(i, _ROWS)
    second = residuals.thinned(j, _ROWS)
    if (first.rows != second.rows).any() or np.any(first.multiplier != second.multiplier):
        return None
    # The covariates are shared if a linear map takes one index's to the other's.
    ours = first.data[:-1].T
    theirs = second.data[:-1].T
    to_ours = np.linalg.lstsq(ours, theirs)[0]
    if not np.allclose(ours @ to_ours, theirs, atol=1e-6):
        return None
    pair = np.array([present[i], to_ours @ present[j]])
    plane = np.linalg.qr(pair.T)[0].T
    directions = np.vstack([pair, lattice(2, _ANGLES) @ plane])
    partial = residuals.seen_by(first) + first.curve + second.curve
    choices, gains = residuals.scanner(first, _K).pair_gains(directions, partial)
    overlaps = np.abs(directions @ pair.T)
    straight = overlaps[choices, [0, 1]]
    crossed = overlaps[choices, [1, 0]]
    is_new = np.maximum(straight.min(axis=1), crossed.min(axis=1)) < SAME
    leads = (gains - gains[0]) / scale + np.where(is_new, MARGIN, -MARGIN)
    if leads[best := leads.argmax()] <= 0:
        return None
    # Each index takes the nearer direction, in case their bases differ.
    a, b = choices[best] if straight[best].sum() > crossed[best].sum() else choices[best, ::-1]
    return {i: directions[a], j: unit(directions[b][None] @ to_ours)[0]}
