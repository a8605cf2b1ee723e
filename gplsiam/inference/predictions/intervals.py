"""Predictions with intervals, for a mean, a quantile or a new observation."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import scipy

from gplsiam._frozen import frozen
from gplsiam._typing import TINY, Array
from gplsiam.data.frame import Frame
from gplsiam.data.sources.source import Source
from gplsiam.errors import GPLSIAMError
from gplsiam.fitting.estimate import Estimate
from gplsiam.inference import answers, pooling, predictor
from gplsiam.inference.answers import COLUMNS, MOMENTS, Answer
from gplsiam.inference.covariance.gradients import Scale, row_moments
from gplsiam.inference.covariance.new_subjects import over_new_levels
from gplsiam.inference.covariance.reference import check_alpha, critical_value
from gplsiam.inference.covariance.satterthwaite import of_rows
from gplsiam.inference.predictions.observations import Predictive
from gplsiam.inference.predictions.prediction import checked, mean_range, where_estimable
from gplsiam.likelihoods.likelihood import Likelihood

_MEAN_COLUMNS = ["mean", "mean_se", "mean_ci_lower", "mean_ci_upper"]
_OBS_COLUMNS = ["obs_ci_lower", "obs_ci_upper"]


@frozen
class Predicted:
    """One fit at some rows. `weighted` reads them again, with their weights and scale."""

    estimate: Estimate
    scale: Scale
    rows: Source
    weighted: Callable[[], Source]

    @property
    def _is_of_link(self) -> bool:
        """Whether the quantity is a function of the first predictor alone."""
        is_single = len(self.estimate.design.linear) == 1
        return not self.scale.is_mean or (is_single and self.scale.which == "mean")

    def answer(self, alpha: float, obs: bool) -> Answer:
        """With `obs`, the limits of an observation come first, as if they were labels."""
        compute = partial(where_estimable, partial(self._values, alpha, obs), self.estimate, True)
        rows = self.weighted() if obs else self.rows
        moments = rows.table(compute, _OBS_COLUMNS * obs + MOMENTS)
        shown = _through_link if self._is_of_link else _by_log_if_positive
        shown = _by_logit if self.scale.which == "probability" else shown
        family = self.estimate.family
        return Answer(moments, alpha, partial(shown, family) if self.scale.is_mean else np.asarray)

    def _values(self, alpha: float, obs: bool, estimate: Estimate, frame: Frame) -> Array:
        if self._is_of_link:
            eta, se, wide, shift = predictor.with_errors(estimate, frame)
            df, inflation = of_rows(estimate, frame, wide**2)
            found = np.column_stack(np.broadcast_arrays(eta, se, wide * inflation, shift, df))
        else:
            scale, family = replace(self.scale, alpha=alpha), estimate.family
            back = _from_logit if scale.which == "probability" else partial(_from_log, family)
            found = over_new_levels(
                estimate, [frame], scale, row_moments(estimate, frame, scale), back
            )
        if not obs:
            return found
        limits = Predictive.of(estimate, frame).limits(critical_value(alpha, estimate))
        return np.column_stack([*limits, found])


def _through_link(family: Likelihood, columns: Array) -> Array:
    eta, se = columns[:2]
    with np.errstate(divide="ignore", over="ignore", invalid="ignore"):
        mu = family.mean(eta)
        se = se * np.abs(family.link.slope(eta, mu))
        return np.array([mu, se, *mean_range(family, eta, columns[2:] - eta)])


def _by_log_if_positive(family: Likelihood, columns: Array) -> Array:
    if family.bounds[0] != 0:
        return columns
    with np.errstate(all="ignore"):
        ends = np.where(columns[0] == 0, 0, columns[0] * np.exp(columns[2:] / columns[0] - 1))
    return np.vstack([columns[:2], np.minimum(ends, family.bounds[1])])


def _from_log(family: Likelihood, value: Array, ends: Array) -> Array:
    """Undo `_by_log_if_positive`."""
    if family.bounds[0] != 0:
        return ends
    return np.asarray(value * (1 + np.log(np.maximum(ends, TINY)) - np.log(value + TINY)))


def _inside(chance: Array) -> Array:
    return np.asarray(np.clip(chance, TINY, 1 - np.finfo(float).epsneg))


def _from_logit(value: Array, ends: Array) -> Array:
    """Undo `_by_logit`."""
    chance, logit = _inside(value), scipy.special.logit
    return np.asarray(value + chance * (1 - chance) * (logit(_inside(ends)) - logit(chance)))


def _by_logit(family: Likelihood, columns: Array) -> Array:
    chance = _inside(columns[0])
    moves = (columns[2:] - columns[0]) / (chance * (1 - chance))
    return np.vstack([columns[:2], scipy.special.expit(scipy.special.logit(chance) + moves)])


class Prediction:
    """Predictions with their uncertainty, as `get_prediction` returns them."""

    def __init__(self, parts: Sequence[Predicted], df: float = np.inf) -> None:
        """There is a part for each imputation, and then `df` is that of complete data."""
        self._parts = parts
        self._df = df

    @classmethod
    def of(cls, estimate: Estimate, scale: Scale, rows: Callable[[bool], Source]) -> "Prediction":
        """`rows` reads them, with or without their weights."""
        checked_rows = checked(estimate, rows(scale.q is not None), blank=True)
        return cls([Predicted(estimate, scale, checked_rows, partial(rows, True))])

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
            and `obs_ci_upper`. The first four are of whatever `which` asked for.
        """
        check_alpha(alpha)
        family, obs = self._parts[0].estimate.family, bool(obs)
        if obs and self._parts[0].scale.which != "mean":
            raise GPLSIAMError(
                "An observation has no interval on the link scale or beside a quantile; use the "
                "mean."
            )
        if obs and not family.has_distribution:
            raise GPLSIAMError(
                f"The {family.name} family has no distribution, so it gives no interval for a new "
                "observation. Use a full family, such as 'nb' for counts, 'beta' for shares or "
                "'shash' for skewed values."
            )
        if len(self._parts) == 1:
            table = self._parts[0].answer(alpha, obs).table()
        else:
            table = answers.pooled([each.answer(alpha, False) for each in self._parts], self._df)
            table = table.table()
            if obs:
                tables = [each.answer(alpha, True).table() for each in self._parts]
                values = np.array([each[["estimate", *_OBS_COLUMNS]] for each in tables])
                table[_OBS_COLUMNS] = pooling.predictive(values, alpha)[:, 1:]
        return table[COLUMNS + _OBS_COLUMNS * obs].rename(columns=dict(zip(COLUMNS, _MEAN_COLUMNS)))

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
