"""Intervals for a new subject, whose effects are too large for the delta method.

The chance of a middle category, for one, falls whichever way the effect goes. So the limits are
quantiles of the quantity over the normal distribution of the predictors, on evenly spread points.
"""

from collections.abc import Callable, Sequence

import numpy as np
import scipy

from gplsiam._typing import TINY, Array
from gplsiam.data.frame import Frame
from gplsiam.fitting.estimate import Estimate
from gplsiam.fitting.passes.chunks import Chunk
from gplsiam.inference.covariance.gradients import Scale, slopes_of
from gplsiam.inference.covariance.reference import Reference
from gplsiam.inference.new_levels import new_covariance
from gplsiam.inference.predictor import distribution_of, predictors_unit, unbounded_constants
from gplsiam.linalg.even_points import even_points
from gplsiam.linalg.low_rank import row_forms

_POINTS = 2048
_ROWS = 100  # at a time


def over_new_levels(
    estimate: Estimate,
    frames: Sequence[Frame],
    scale: Scale,
    moments: Array,
    working: Callable[[Array, Array], Array] | None = None,
) -> Array:
    """Mend the delta method's `moments` of a quantity in one frame, or of its change between two.

    If limits are shown through a function, `working` leads back, given the estimates and limits.
    """
    is_straight = len(estimate.design.linear) == 1 and scale.which == "mean"
    is_straight &= estimate.family.link.name == ("log" if scale.ratio else "identity")
    if is_straight or not scale.is_mean:
        return moments
    of_new, moments = new_covariance(estimate, frames), moments.copy()
    places = np.flatnonzero(of_new.any(axis=(1, 2)) & np.isfinite(moments[:, 0]))
    for rows in (places[j : j + _ROWS] for j in range(0, len(places), _ROWS)):
        value, _, wide, _, df = moments[rows].T
        reach = np.broadcast_to(Reference(df).critical_value(scale.alpha), len(rows))
        subsets = [frame.take(rows) for frame in frames]
        tails = reach / Reference().critical_value(scale.alpha)
        draws = _draws(estimate, subsets, scale, of_new[rows], wide, tails)
        ends = np.nanquantile(draws, [scale.alpha / 2, 1 - scale.alpha / 2], axis=0)
        low, high = working(value, ends) if working else ends
        se = np.nanstd(np.where(np.isfinite(draws), draws, np.nan), axis=0)
        moments[rows, 1:4] = np.transpose(
            [se, (high - low) / (2 * reach), (high + low) / 2 - value]
        )
    return moments


def _draws(
    estimate: Estimate, frames: list[Frame], scale: Scale, of_new: Array, wide: Array, tails: Array
) -> Array:
    """Return the quantity by point and row. Normal scores are times `tails`, as Student's t is."""
    frames = [scale.spread.at(frame)[0] for frame in frames] if scale.spread else frames
    covariance = _of_estimates(estimate, frames) + of_new
    variances, axes = np.linalg.eigh(covariance)
    roots = (axes * np.sqrt(np.maximum(variances, 0))[:, None])[..., ::-1]
    scores = scipy.special.ndtri(even_points(roots.shape[1] + 1)[:_POINTS])
    moves = np.einsum("ijk,qk,i->jqi", roots, scores[:, :-1], tails)
    draws, slopes = np.zeros(moves.shape[1:]), []
    for frame, move, sign in zip(frames, np.split(moves, len(frames)), (1, -1)):
        one = distribution_of(estimate, frame)
        etas = (one.etas[:, None] + move).reshape(len(move), -1)
        with np.errstate(all="ignore"):
            values = scale.at(one.family.fitted(etas, np.tile(one.sizes, _POINTS), one.scale))
            draws += sign * (np.log(values) if scale.ratio else values).reshape(draws.shape)
        slopes.append(
            sign * slopes_of(one, scale.at) / (scale.at(one) + TINY if scale.ratio else 1)
        )
    # What the predictors leave of the delta method's variance is that of an estimated scale.
    left = wide**2 - np.einsum("ji,ijk,ki->i", np.vstack(slopes), covariance, np.vstack(slopes))
    return draws + np.outer(scores[:, -1], tails * np.sqrt(np.maximum(left, 0))) * bool(
        scale.spread
    )


def _of_estimates(estimate: Estimate, frames: list[Frame]) -> Array:
    """Return the covariance of the frames' fitted predictors, by row."""
    n, unit = frames[0].n, predictors_unit(estimate)
    keys = set.intersection(*(set(frame.columns) for frame in frames))
    columns = {key: np.concatenate([frame[key] for frame in frames]) for key in keys}
    chunk = Chunk(estimate.design, Frame(n * len(frames), columns), None, unit)
    matrix = chunk.matrix(estimate.theta, inside=False)
    starts = [n * (j * len(frames) + f) for f in range(len(frames)) for j in range(unit.runs)]
    parts = [matrix[:, start : start + n] for start in starts]
    widenings = np.array([estimate.raw_widening[chunk.columns].T @ part for part in parts])
    covariance = np.einsum("jwi,kwi->ijk", widenings, widenings)
    for j, k in np.ndindex(covariance.shape[1:]):
        covariance[:, j, k] += row_forms(estimate.raw_covariance, chunk.columns, parts[j], parts[k])
    known = [estimate.terms[i].predictor for i in unbounded_constants(estimate)]
    is_open = np.tile(~np.isin(range(unit.runs), known), len(frames))
    return np.asarray(covariance * np.outer(is_open, is_open))
