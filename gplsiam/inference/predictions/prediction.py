"""Predictions, with intervals for the mean and for a new observation."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import scipy

from gplsiam._typing import Array
from gplsiam.data.frame import Frame
from gplsiam.data.sources.source import Source
from gplsiam.errors import GPLSIAMError, count_rows, warn
from gplsiam.families.base import Family, rowwise
from gplsiam.families.response import Response
from gplsiam.fitting.estimate import Estimate
from gplsiam.inference import predictor
from gplsiam.inference.covariance.gradients import Scale, row_intervals
from gplsiam.inference.covariance.reference import critical_value
from gplsiam.inference.laws import category_names, inside_bounds, law_of
from gplsiam.likelihoods.likelihood import Likelihood

_MEAN_COLUMNS = ["mean", "mean_se", "mean_ci_lower", "mean_ci_upper"]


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
        return source.table(partial(_where_estimable, predictor.parts, estimate, blank), names)
    if which == "probability":
        return source.table(
            partial(_where_estimable, _probabilities, estimate, blank),
            category_names(estimate.family),
        )
    if np.ndim(q):
        scales = [Scale(which, q=each) for each in q]
        return source.table(
            partial(_where_estimable, partial(_of_law, scales), estimate, blank), list(q)
        )
    compute = (
        predictor.linear_predictor if which == "linear" else partial(_of_law, [Scale(which, q=q)])
    )
    return source.series(partial(_where_estimable, compute, estimate, blank))


def _of_law(scales: Sequence[Scale], estimate: Estimate, frame: Frame) -> Array:
    law = law_of(estimate, frame)
    return np.column_stack([scale.of(law) for scale in scales])


def _probabilities(estimate: Estimate, frame: Frame) -> Array:
    return law_of(estimate, frame).probabilities().T


def _where_estimable(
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
    if (
        frame is None
        or not frame.n
        or not isinstance(estimate.family, Family)
        or not response.limits
    ):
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
        mu, _, lower, upper = _intervals(estimate, frame, critical_value(0.05, estimate), False).T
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
            f"The model cannot estimate the mean of {count_rows(count)}: they lie in a cell that "
            "had no training rows (or no events), or break a relation that held in all of them. "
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


class Prediction:
    """Predictions with their uncertainty, as `get_prediction` returns them."""

    def __init__(
        self, estimate: Estimate, rows: Callable[[bool], Source], is_linear: bool = False
    ) -> None:
        self._is_linear = is_linear
        self._estimate = estimate
        self._rows = rows
        self._source = checked(estimate, rows(False), blank=True)

    def summary_frame(self, alpha: float = 0.05, obs: bool = False) -> Any:
        """Return the mean, its standard error and its interval for each row.

        Parameters
        ----------
        alpha : float
            One less the level of the intervals.
        obs : bool
            Add an interval for a new observation. It uses the model's column of weights, which
            for a binomial proportion is the number of trials.

        Returns
        -------
        DataFrame
            `mean`, `mean_se`, `mean_ci_lower`, `mean_ci_upper` and, with `obs`, `obs_ci_lower`
            and `obs_ci_upper`. With `which="linear"`, the first four are on the link scale.
        """
        family = self._estimate.family
        if self._is_linear and obs:
            raise GPLSIAMError("An observation has no interval on the link scale; use the mean.")
        if obs and not family.has_distribution:
            raise GPLSIAMError(
                f"The {family.name} family has no distribution, so it gives no interval for a new "
                "observation. Use a full family, such as 'nb' for overdispersed counts."
            )
        names = _MEAN_COLUMNS + ["obs_ci_lower", "obs_ci_upper"] * bool(obs)
        intervals = partial(_intervals, z=critical_value(alpha, self._estimate), obs=obs)
        if len(self._estimate.design.linear) > 1:
            intervals = partial(_joint_intervals, alpha=alpha, obs=obs)
        if self._is_linear:
            intervals = partial(_link_intervals, z=critical_value(alpha, self._estimate))
        compute = partial(_where_estimable, intervals, self._estimate, True)
        return (self._rows(True) if obs else self._source).table(compute, names)

    def conf_int(self, alpha: float = 0.05, obs: bool = False) -> Any:
        """Return the two limits of the interval for the mean, or with `obs` for an observation."""
        table = self.summary_frame(alpha, obs)
        return table[list(table.columns[-2:])]

    @property
    def predicted_mean(self) -> Any:
        """The mean of each row."""
        return self.summary_frame()["mean"]

    @property
    def se_mean(self) -> Any:
        """The standard error of each mean, by the delta method."""
        return self.summary_frame()["mean_se"]


def _link_intervals(estimate: Estimate, frame: Frame, z: float) -> Array:
    eta, reported, se = predictor.with_errors(estimate, frame)
    return np.array([eta, reported, eta - z * se, eta + z * se]).T


def _joint_intervals(estimate: Estimate, frame: Frame, alpha: float, obs: bool) -> Array:
    """With several predictors, an observation's interval is that of the fitted distribution."""
    limits = [
        law_of(estimate, frame).quantile(level) for level in (alpha / 2, 1 - alpha / 2) if obs
    ]
    return np.column_stack([row_intervals(estimate, frame, Scale("mean", alpha=alpha)), *limits])


def _intervals(estimate: Estimate, frame: Frame, z: float, obs: bool) -> Array:
    family = estimate.family
    link = estimate.family.link
    eta, reported, se = predictor.with_errors(estimate, frame)
    with np.errstate(divide="ignore", over="ignore"):
        mu = family.mean(eta)
        slope = np.abs(link.slope(eta, mu))
        columns = [mu, reported * slope, *mean_range(family, eta, z * se)]
    if obs:
        columns += _observation_range(estimate, eta, reported, reported * slope, frame.sizes, z)
    return np.array(columns).T


def mean_range(family: Likelihood, eta: Array, reach: Array) -> list[Array]:
    """Map η ± reach to the mean, without crossing a pole of the link or a bound of the family."""
    low = eta - reach
    high = eta + reach
    if family.link.name == "inverse":
        low = np.where(eta > 0, np.maximum(low, 0.0), low)
        high = np.where(eta < 0, np.minimum(high, -1e-308), high)
    ends = np.sort([family.link.mean(low), family.link.mean(high)], axis=0)
    return list(np.clip(ends, *family.bounds))


def _observation_range(
    estimate: Estimate, eta: Array, se: Array, mean_se: Array, weights: Array, z: float
) -> list[Array]:
    """Share the normal quantile z between the error of the mean and the noise about it.

    The shares follow the two standard deviations, which is exact for a normal response.
    """
    family = rowwise(estimate.family, "interval for an observation")
    with np.errstate(divide="ignore", over="ignore"):
        mu = inside_bounds(family, family.link.mean(eta))
        angle = np.arctan2(mean_se, np.sqrt(estimate.noise_scale * family.variance(mu) / weights))
        means = inside_bounds(family, np.array(mean_range(family, eta, z * np.sin(angle) * se)))
    levels = scipy.special.ndtr(np.outer([-z, z], np.cos(angle)))
    return [family.quantile(*pair, weights, estimate.noise_scale) for pair in zip(levels, means)]
