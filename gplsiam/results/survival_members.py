"""Curves over time: survival, cumulative incidence, and a hazard ratio that changes."""

from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from gplsiam._typing import Array, AxesLike, PerRow
from gplsiam.data.frame import Frame
from gplsiam.data.table import Table
from gplsiam.errors import GPLSIAMError
from gplsiam.formula.limits import check_cells
from gplsiam.inference.answers import MOMENTS, Answer, Shown, through
from gplsiam.inference.covariance.gradients import Scale
from gplsiam.inference.diagnostics.residual_table import thinned
from gplsiam.inference.effects.column_effects import group_means
from gplsiam.inference.predictions.prediction import checked
from gplsiam.inference.survival import curves, row_risks
from gplsiam.inference.survival.standardized import warn_beyond_follow_up
from gplsiam.results.effect_members import Effects
from gplsiam.results.joining import answered, shared

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# The times of a curve by default: where it has a closed form, and else.
_MOST_TIMES, _FEWER_TIMES = 500, 60
_MOST_NUMBERS = 50_000_000  # in the curves, of which a few copies are made
_RARE = 0.01  # the share of events beyond each end of a hazard ratio's curve
_FROM_HAZARD = through(lambda h: np.exp(-np.maximum(h, 0)), lambda h: np.exp(-h))
_FROM_LOG_HAZARD = through(lambda u: np.exp(-np.exp(u)), lambda u: np.exp(u - np.exp(u)))


class Survival(Effects):
    @answered
    def survival(
        self,
        data: Any = None,
        times: Any = None,
        *,
        by: str | None = None,
        standardized: bool = False,
        at: Any = None,
        alpha: float = 0.05,
        offset: PerRow = None,
        weights: PerRow = None,
    ) -> Answer:
        """Return the chance of being free of every event at some times, with the covariates held.

        Parameters
        ----------
        data : DataFrame, optional
            Each row gets a curve. Without `data`, or with `by` or `standardized`, curves are
            averaged: over `data`, or else over the fitted subjects.
        times : number, duration or list, optional
            By default the times of the events, or some of them.
        by : str, optional
            A column, for each of whose values there is an average.
        standardized : bool
            Give everyone each value of `by` in turn, so that the curves are adjusted for the other
            covariates. Otherwise each is over the rows that have the value.
        at : list, optional
            The values to give everyone; by default all.
        alpha : float
            One less the level of the intervals, which allow for the estimated indices.
        offset : str or array, optional
            As for `predict`.
        weights : str or array, optional
            What each row counts for in an average; by default the model's weights.

        Returns
        -------
        DataFrame
            By row or any `by`, and then time: `time`, `estimate`, `se`, `lower` and `upper`.
        """
        return self._whole._curves_over_time(
            None, data, times, by, standardized, at, alpha, offset, weights
        )

    @answered
    def cumulative_incidence(
        self,
        data: Any = None,
        times: Any = None,
        *,
        by: str | None = None,
        standardized: bool = False,
        at: Any = None,
        alpha: float = 0.05,
        offset: PerRow = None,
        weights: PerRow = None,
    ) -> Answer:
        """Return the chance of an event of each cause by some times, while the others compete.

        The arguments are as for `survival`.

        Returns
        -------
        DataFrame
            By row or any `by`, then `cause` and `time`: `estimate`, `se`, `lower` and `upper`.
        """
        causes = self._joint.family.causes
        found = [
            self._whole._curves_over_time(
                number, data, times, by, standardized, at, alpha, offset, weights
            )
            for number in (range(len(causes)) if causes else [None])
        ]
        tables = [each.moments for each in found]
        for table, cause in zip(tables, causes or ["event"]):
            table.insert(int(by is not None), "cause", cause)
        curve = np.arange(len(tables[0])) // len(found[0].settled["times"])
        moments = pd.concat(tables).iloc[np.tile(curve, len(tables)).argsort(kind="stable")]
        moments = moments.reset_index(drop=True) if _is_average(data, by, standardized) else moments
        return replace(found[0], moments=moments, shown=partial(_complement, found[0].shown))

    def _curves_over_time(
        self,
        cause: int | None,
        data: Any,
        times: Any,
        by: str | None,
        standardized: bool,
        at: Any,
        alpha: float,
        offset: PerRow,
        weights: PerRow,
    ) -> Answer:
        """Return the chance of no event of one cause, or of any."""
        self._require_times("A curve over time")
        if at is not None and not (standardized and by):
            raise GPLSIAMError("at= holds values of by=, and needs standardized=True.")
        family, is_average = self._joint.family, _is_average(data, by, standardized)
        if weights is not None and not is_average:
            raise GPLSIAMError("weights= belongs to an average, so it needs standardized=True.")
        is_closed = not (is_average or family.causes or self._fitted_rows.clock)
        is_asked = times is not None
        if not is_asked:
            times = self._some_times(_MOST_TIMES if is_closed else _FEWER_TIMES, is_average)
        times = self._as_times(times)
        scale = self._scale_at(times, cause, "risk", alpha=alpha)
        if not is_average:
            table = self._by_row(data, scale, offset, is_closed, is_asked)
            shown = _FROM_HAZARD if is_closed and family.has_risk_sets else _FROM_LOG_HAZARD
            return Answer(table, alpha, shown, settled={"times": times})
        population = self._fitted_rows.population(
            data, scale, weights, offset, None if standardized else by
        )
        encoder, name = self._fitted_rows.encoder(scale), by if standardized else None
        values, moments = group_means(self._fit_for(scale), encoder, population, name, at, scale)
        table = pd.DataFrame(row_risks.on_log_hazard(moments), columns=MOMENTS)
        table.insert(0, "time", np.tile(times, len(values)))
        if by is not None:
            table.insert(0, by, pd.Series(values).repeat(len(times)).array)
        settled = {"times": times} | ({"at": values} if name else {})
        return Answer(table, alpha, _FROM_LOG_HAZARD, settled=settled)

    def _some_times(self, count: int, is_average: bool) -> Array:
        """Return times of events. An average needs the follow-up of every stratum."""
        if self._joint.family.has_risk_sets:
            seen, ends = self._follow_up.event_times, self._cohort.ends
            seen = seen[seen <= max(ends[np.isfinite(ends)].min(), seen[0])] if is_average else seen
        else:
            seen = np.unique(thinned(self._rows, self.nobs, 0)["y"])
            seen = seen[np.isfinite(seen)]
        return seen[np.unique(np.linspace(0, len(seen) - 1, count).astype(int))]

    def _by_row(
        self, data: Any, scale: Scale, offset: PerRow, is_closed: bool, is_asked: bool
    ) -> pd.DataFrame:
        times = np.array(scale.times)
        size = len(Table.of(data)) * len(times) * len(MOMENTS)
        check_cells(size, "The curves", "Give a few times=, or fewer rows.", _MOST_NUMBERS)
        rows = self._fitted_rows.others(data, scale, offset)
        if rows.frame is None:
            raise GPLSIAMError("Curves take rows in memory. Use the frame's .compute().")
        if self._joint.family.has_risk_sets and is_asked:
            ends = self._cohort.ends
            warn_beyond_follow_up(ends[self._cohort.strata_of(rows.frame)], times, len(ends) > 1)

        def compute(frame: Frame, _: int) -> Array:
            if not self._joint.family.has_risk_sets:
                return curves.log_cumulative_hazards(self._joint_widened, frame, times)
            if is_closed:
                return curves.cumulative_hazards(self._cohort, scale.alpha, frame, times)
            return row_risks.on_log_hazard(row_risks.row_moments(self._cohort, scale, [frame]))

        names = range(len(MOMENTS) * len(times))
        wide = checked(self._joint, rows, blank=True).table(compute, names)
        values = wide.to_numpy().reshape(-1, len(MOMENTS))
        table = pd.DataFrame(values, wide.index.repeat(len(times)), MOMENTS)
        table.insert(0, "time", np.tile(times, len(wide)))
        return table

    @shared
    def plot_survival(
        self, data: Any = None, times: Any = None, *, ax: AxesLike = None, **options: Any
    ) -> "Figure":
        """Draw the curves of `survival`, which takes the other arguments."""
        from gplsiam.report.plots.survival_plots import plot_curves

        table = self.survival(data, times, **options)
        return plot_curves(table, _n_rows(data, options), "Survival", options, ax)

    @shared
    def plot_cumulative_incidence(
        self, data: Any = None, times: Any = None, *, ax: AxesLike = None, **options: Any
    ) -> "Figure":
        """Draw the curves of `cumulative_incidence`, with a panel for each cause."""
        from gplsiam.report.plots.survival_plots import plot_curves

        table = self.cumulative_incidence(data, times, **options)
        return plot_curves(table, _n_rows(data, options), "Cumulative incidence", options, ax)

    @shared
    def plot_hazard_ratio(
        self,
        variable: str,
        at: Any = None,
        reference: Any = None,
        *,
        times: Any = None,
        cause: Any = None,
        alpha: float = 0.05,
        data: Any = None,
        ax: AxesLike = None,
    ) -> "Figure":
        """Draw the table of `effect(time=times, exponentiate=True)` against the time at risk.

        Parameters
        ----------
        variable : str
            A column, or the label of an index.
        at, reference : optional
            By default each other level against the first, or the upper quartile against the lower.
        times : list, optional
            By default the range of the events, less the first and the last hundredth of them.
        cause, alpha, data
            As for `effect`.
        ax : Axes, optional
        """
        from gplsiam.report.plots.survival_plots import plot_hazard_ratio

        first = self._fits[0]
        if not first._joint.family.has_risk_sets:
            raise GPLSIAMError(f"plot_hazard_ratio needs family='cox'; this fit is {self.family}.")
        if times is None:
            seen = first._follow_up.event_times
            times = np.unique(np.quantile(seen, np.linspace(_RARE, 1 - _RARE, _FEWER_TIMES)))
        if at is None:
            rows = data if data is None else first._fitted_rows.at_time(data, times[0])
            fit = first._whole.predictors[first._number_of(cause, "linear") or 0]
            at, reference = fit._points([variable], rows).typical_change(reference)
        options: Any = {"cause": cause, "exponentiate": True, "alpha": alpha, "data": data}
        table = self.effect(variable, at, reference, time=times, **options)
        return plot_hazard_ratio(table, alpha, ax)


def _is_average(data: Any, by: str | None, standardized: bool) -> bool:
    return data is None or by is not None or standardized


def _n_rows(data: Any, options: dict[str, Any]) -> int | None:
    """Return how many rows have curves of their own, or None for averages."""
    is_average = _is_average(data, options.get("by"), options.get("standardized", False))
    return None if is_average else len(Table.of(data))


def _complement(shown: Shown, columns: Array) -> Array:
    estimate, se, lower, upper = shown(columns)
    return np.array([1 - estimate, se, 1 - upper, 1 - lower])
