"""What the effects of a model of times need: a time, a cause, and the errors of a risk."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property, partial, wraps
from typing import Any, Concatenate, ParamSpec, Self, TypeVar

import numpy as np
import pandas as pd

from gplsiam._typing import Array
from gplsiam.data.columns import as_column, as_quantity
from gplsiam.data.frame import Frame
from gplsiam.data.table import Table
from gplsiam.errors import GPLSIAMError, listing, warn
from gplsiam.fitting.estimate import Estimate
from gplsiam.inference.answers import Answer
from gplsiam.inference.covariance.gradients import RISKS, Scale
from gplsiam.inference.covariance.meat import Sandwich
from gplsiam.inference.covariance.sandwich import with_sandwich
from gplsiam.inference.new_levels import level_terms
from gplsiam.inference.survival import row_risks, standardized
from gplsiam.inference.survival.baselines import Cohort
from gplsiam.results.by_class import of_category
from gplsiam.results.joining import as_settled
from gplsiam.results.noise_members import NoiseModel
from gplsiam.specification.follow_up import counts_days

P = ParamSpec("P")
Results = TypeVar("Results", bound="Horizons")

ANY = "any"


class Horizons(NoiseModel):
    @property
    def _whole(self) -> Self:
        """The results of all causes."""
        whole: Any = self._part[0] if self._part and self._joint.family.causes else self
        return whole

    @cached_property
    def _cohort(self) -> Cohort:
        """For single rows, under the fit's own source of error."""
        return Cohort(self._joint_widened, self._follow_up, self._sandwich)

    @cached_property
    def _sampled_cohort(self) -> Cohort:
        """For averages, in which only a sandwich can measure the subjects' own part of the error.

        Only the model can give the error of a frailty.
        """
        if self._sandwich or level_terms(self._joint):
            return self._cohort
        sandwich = Sandwich.of_weights(self._follow_up.subjects.frame)
        estimate = with_sandwich(self._joint_widened, self._rows, "HC0", sandwich)[0]
        return Cohort(estimate, self._follow_up, sandwich)

    def _fit_for(self, scale: Scale) -> Estimate:
        return self._sampled_cohort.estimate if scale.is_risk else self._for(scale.which)

    def _require_times(self, member: str) -> None:
        if self._joint.family.response_columns == 1 or (self._part and self is self._whole):
            raise GPLSIAMError(
                f"{member} needs family='cox', or a censored response; this fit is "
                f"{'one predictor of ' * bool(self._part)}{self.family}."
            )

    def _scale_at(self, time: Any, cause: Any, which: str, *more: Any, **options: Any) -> Scale:
        """`_scale`, for the time or times and the number of the cause that were asked."""
        times = () if time is None else tuple(np.atleast_1d(time).tolist())
        scale = replace(self._scale(which, *more, **options), times=times)
        if scale.is_risk:
            self._require_times(f"which={which!r}")
            if not times:
                raise GPLSIAMError(f"which={which!r} needs the time= that it is counted up to.")
            if self._source is not None and self._source.frame is None:
                raise GPLSIAMError("Risks need the fitted rows in memory. Fit to their .compute().")
            return replace(scale, cause=cause, standardized=self._totals_of_risks)
        timed = self._joint.family.time_keys
        if times and not self._joint.family.has_risk_sets:
            raise GPLSIAMError("time= needs which='risk' or 'rmst', or else a Cox model.")
        if times and timed and times[0] > (last := self._record.response.limits[1]):
            warn(f"Follow-up ends at {last:g}, so a later hazard ratio is an extrapolation.")
        return scale if times else replace(scale, timed=timed)

    def _totals_of_risks(self, *arguments: Any) -> Array:
        return standardized.totals(self._sampled_cohort, *arguments)

    def _row_risks(self, scale: Scale, frames: Sequence[Frame]) -> Array:
        cohort = self._cohort
        ends = cohort.ends[np.concatenate([cohort.strata_of(each) for each in frames])]
        standardized.warn_beyond_follow_up(ends, np.array(scale.times), len(cohort.ends) > 1)
        return row_risks.row_moments(cohort, scale, frames)

    def _as_times(self, times: Any, name: str = "times") -> Array:
        """Return times as numbers. Durations are in days, as those of the response are."""
        try:
            given = as_quantity(pd.Series(list(times) if np.ndim(times) else [times]))
        except (TypeError, ValueError) as error:
            raise GPLSIAMError(f"Cannot read {name}=: {error}") from None
        if given.dtype.kind == "m" and not counts_days(self._record.encoder):
            raise GPLSIAMError(
                f"The model's times are numbers, whose unit it does not know. Give {name}= as "
                "numbers in that unit."
            )
        column = as_column(given, f"{name}=")
        if (
            not len(given)
            or column.kind != "number"
            or not np.isfinite(column.values).all()
            or column.absent.any()
        ):
            raise GPLSIAMError(f"{name} must be one or more numbers, or durations.")
        return np.asarray(column.values, float)

    def _number_of(self, cause: Any, which: str) -> int | None:
        """Return the place of a cause among the predictors; None for all, or for the only one."""
        causes = list(self._joint.family.causes)
        if cause is not None and (not causes or which == "rmst"):
            raise GPLSIAMError(
                "A restricted mean is of the time free of every event, so it takes no cause=."
                if causes
                else "cause= needs competing risks: a Surv() whose event is a Categorical."
            )
        if not causes or which == "rmst":
            return None
        if np.ndim(cause) == 0 and cause in causes:
            return causes.index(cause)
        if which == "risk" and isinstance(cause, str) and cause == ANY:
            return None
        if cause is None and (self._part or which != "risk"):
            return self._number
        choices = listing([*causes, *[ANY] * (which == "risk")])
        raise GPLSIAMError(f"The causes compete, so give cause= as one of {choices}.")

    def _time_in(self, data: Any) -> Any:
        """Return the time at risk that all rows of `data` have, if they have one."""
        if data is None or not (clock := self._fitted_rows.clock):
            return None
        table = Table.of(data)
        if table.is_lazy or clock.name not in table.names:
            return None
        values = table.column(clock.name).unique()
        return values[0] if len(values) == 1 else None


def by_time_and_cause(
    body: Callable[Concatenate[Results, P], Answer],
) -> Callable[Concatenate[Results, P], Answer]:
    """Give a member's `body` one time at once, and the number of a cause. Label its rows so."""

    @wraps(body)
    def member(
        results: Any, /, *args: Any, time: Any = None, cause: Any = None, **more: Any
    ) -> Answer:
        causes, is_count = results._joint.family.causes, body.__name__ == "attributable"
        if results.classes and not is_count and more.get("which", "linear") in ("linear", "link"):
            results = of_category(results, more.pop("category", None))
        if time is None and cause is None and not results._joint.family.has_risk_sets:
            return body(results, *args, **more)
        which = more.get("which", "risk" if is_count and time is not None else "linear")
        number = results._number_of(cause, which)
        fit = results._whole
        if which not in RISKS:
            fit = fit.predictors[number or 0] if causes else fit
            time = results._time_in(more.get("data")) if time is None else time
        one: Any = partial(body, fit, *args, **more, cause=number)
        times = [None] if time is None else results._as_times(time, "time")
        first = one(time=times[0])
        given = more | {"cause": number}
        rest = [as_settled(body, first, fit, *args, **given, time=each) for each in times[1:]]
        label = (
            {"cause": ANY if number is None else causes[number]}
            if causes and which != "rmst"
            else {}
        )
        tables = [
            _labelled(answer.moments, label | ({} if horizon is None else {"time": horizon}))
            for horizon, answer in zip(times, [first, *rest])
        ]
        if not rest:
            return replace(first, moments=tables[0])
        is_counted = isinstance(tables[0].index, pd.RangeIndex) and body.__name__ != "contrast"
        return replace(first, moments=pd.concat(tables, ignore_index=is_counted), joint=None)

    return member


def _labelled(moments: Any, labels: dict[str, Any]) -> Any:
    named = {
        f"{name}_of_event" if name in moments else name: value for name, value in labels.items()
    }
    return moments.assign(**named)[[*named, *moments.columns]] if named else moments
