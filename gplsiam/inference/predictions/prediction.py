"""Predictions, and warnings of the rows that a fit cannot predict."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from gplsiam._typing import Array
from gplsiam.data.frame import Frame
from gplsiam.data.sources.source import Source
from gplsiam.errors import GPLSIAMError, count_rows, warn
from gplsiam.families.response import Response
from gplsiam.fitting.estimate import Estimate
from gplsiam.inference import predictor
from gplsiam.inference.covariance.gradients import Scale
from gplsiam.inference.covariance.reference import critical_value
from gplsiam.inference.predictor import distribution_of
from gplsiam.likelihoods.distribution import no_categories
from gplsiam.likelihoods.likelihood import Likelihood


def predict(
    estimate: Estimate,
    source: Source,
    which: str,
    has_offset: bool,
    blank: bool = True,
    q: Any = None,
) -> Any:
    """Return the "mean", the "linear" predictor, its "terms" or each "index".

    Rows that the training data cannot determine give a warning and, with `blank`, NaN.
    """
    if which == "index":
        if not (names := [term.index_label for term in predictor.owned_indices(estimate).values()]):
            raise GPLSIAMError("The model has no si() term, so it has no index to predict.")
        return source.table(lambda frame, _: predictor.indices(estimate, frame), names)
    source = checked(estimate, source, blank)
    if which == "terms":
        names = predictor.part_names(estimate) + ["offset"] * has_offset
        return source.table(partial(where_estimable, predictor.parts, estimate, blank), names)
    if which == "probability" or (which == "mean" and estimate.family.is_nominal):
        if not estimate.family.categories:
            raise no_categories(estimate.family)
        return source.table(
            partial(where_estimable, _probabilities, estimate, blank),
            estimate.family.categories,
        )
    if np.ndim(q):
        scales = [Scale(which, q=each) for each in q]
        return source.table(
            partial(where_estimable, partial(_quantities, scales), estimate, blank), list(q)
        )
    compute = (
        predictor.linear_predictor
        if which == "linear"
        else partial(_quantities, [Scale(which, q=q)])
    )
    return source.series(partial(where_estimable, compute, estimate, blank))


def _quantities(scales: Sequence[Scale], estimate: Estimate, frame: Frame) -> Array:
    distribution = distribution_of(estimate, frame)
    return np.column_stack([scale.of(distribution) for scale in scales])


def _probabilities(estimate: Estimate, frame: Frame) -> Array:
    return np.column_stack(list(distribution_of(estimate, frame).probabilities().values()))


def where_estimable(
    compute: Callable[[Estimate, Frame], Array],
    estimate: Estimate,
    blank: bool,
    frame: Frame,
    _: int,
) -> Array:
    values = compute(estimate, frame)
    if blank:
        values[predictor.not_estimable(estimate, frame)] = np.nan
    return values


def checked(estimate: Estimate, source: Source, blank: bool) -> Source:
    """Warn at once of rows in memory, and of each partition when it is computed."""
    return source.mapped(partial(_warn_of_frame, estimate, blank))


def warn_if_unknown(estimate: Estimate, source: Source, response: Response) -> None:
    """Warn of means beyond all responses whose interval is wider than the range of those."""
    frame = source.frame
    if frame is None or not frame.n or not estimate.family.has_variance or not response.limits:
        return
    low, high = response.limits
    with np.errstate(all="ignore"):
        eta = predictor.linear_predictor(estimate, frame)
        # A mean that only its offset takes beyond the responses is no extrapolation.
        means = estimate.family.mean(np.array([eta, eta - frame.offset]))
        frame = frame.take(np.flatnonzero(((means < low) | (means > high)).all(axis=0)))
        # Rows far outside a curve's range have their own warning.
        if not frame.n or predictor.far_outside(estimate, frame)[0]:
            return
        eta, _, se, _ = predictor.with_errors(estimate, frame)
        mu = estimate.family.mean(eta)
        moves = np.outer([-1, 1], critical_value(0.05, estimate) * se)
        lower, upper = mean_range(estimate.family, eta, moves)
    # A steep slope that is well known takes a mean far out with little loss of precision.
    if count := int((upper - lower > np.maximum(high - low, np.abs(mu - response.mean))).sum()):
        warn(
            f"The prediction is all but unknown for {count_rows(count)}: its interval is wider "
            "than the range of the response. See get_prediction(), or use extrapolate='constant'."
        )


def _warn_of_frame(estimate: Estimate, blank: bool, frame: Frame) -> Frame:
    messages = []
    if count := int(predictor.not_estimable(estimate, frame).sum()):
        messages.append(
            f"The model cannot estimate the mean of {count_rows(count)}: each is in a cell that "
            "had no training rows (or no events), or breaks a relation that held in all of them. "
            + ("They are NaN." if blank else "Their predictions are arbitrary.")
        )
    # Training rows, which alone have a response here, are in range unless their weight was zero.
    count, labels = predictor.far_outside(estimate, frame) if "y" not in frame.columns else (0, [])
    if count:
        messages.append(
            f"The prediction is an extrapolation for {count_rows(count)} far outside the training "
            f"range of {'; '.join(labels)}. The data say nothing of the curve there."
        )
    if messages:
        warn(" ".join(messages))
    return frame


def mean_range(family: Likelihood, eta: Array, moves: Array) -> Array:
    """Map η plus two moves to the mean, short of a pole of the link or a bound of the family."""
    ends = family.link.moved(eta, moves)
    return np.asarray(np.clip(np.sort(family.mean(ends), axis=0), *family.bounds))
