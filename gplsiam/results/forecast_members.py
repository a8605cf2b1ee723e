"""Forecasts of the next rows of a series, and how such forecasts have done."""

from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from gplsiam._typing import Array, AxesLike
from gplsiam.data import ahead
from gplsiam.data.columns import as_quantity
from gplsiam.data.encoding.encoder import Encoder
from gplsiam.data.frame import Frame
from gplsiam.data.new_rows import OFFSET, WEIGHTS
from gplsiam.data.series.ordering import require_time_order
from gplsiam.data.series.timeline import check_series_names
from gplsiam.data.sources.memory import MemorySource
from gplsiam.data.table import Table
from gplsiam.errors import GPLSIAMError, check_whole, warn
from gplsiam.inference import pooling
from gplsiam.inference.covariance.reference import check_alpha, critical_value
from gplsiam.inference.predictions import calibration, forecasts, recursion
from gplsiam.inference.predictions.prediction import checked
from gplsiam.inference.predictions.selection import extrapolating
from gplsiam.likelihoods.likelihood import Likelihood
from gplsiam.results.joining import joined_by, shared
from gplsiam.results.prediction_members import Extrapolation, Predictions
from gplsiam.results.recipe import Recipe, in_parallel
from gplsiam.storage.record import Record

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def _joined_forecasts(tables: list[pd.DataFrame], _: Any, arguments: dict[str, Any]) -> Any:
    values = pooling.predictive(np.array(tables), arguments["alpha"])
    return pd.DataFrame(values, tables[0].index, forecasts.COLUMNS)


class Forecasts(Predictions):
    @joined_by(_joined_forecasts)
    def forecast(
        self,
        data: Any,
        history: Any = None,
        total_by: str | Sequence[str] | None = None,
        *,
        alpha: float = 0.05,
        calibrate: pd.DataFrame | None = None,
        extrapolate: Extrapolation = "linear",
        seed: int = 0,
    ) -> pd.DataFrame:
        """Return the mean and a prediction interval for the rows that come next.

        Under `rho`, the last residual of each series carries over. Lags of the response are
        forecast in turn. A quasi family gets normal limits, and a quantile its own interval.

        Parameters
        ----------
        data : DataFrame
            The rows to forecast. Their response is not used. Without `time=`, they follow the
            history at once.
        history : DataFrame, optional
            Earlier rows, with their response, which also give the lags. By default the training
            rows.
        total_by : str or list of str, optional
            Forecast the sum within each level of these columns; of a proportion, its successes.
        alpha : float
            One less the level of the intervals.
        calibrate : DataFrame, optional
            The result of `backtest`, whose `widening` is applied at each horizon.
        extrapolate : str
            As for `predict`.
        seed : int
            For the simulation behind sums and lags of the response.

        Returns
        -------
        DataFrame
            `estimate`, `lower` and `upper`, on the index of `data` or by `total_by`.
        """
        check_whole("seed", seed, 0)
        table = _in_memory(data)
        outlook, positions = self._outlook(table, history, extrapolate, seed=seed)
        widening = calibration.widening_at(calibrate, outlook.steps)
        is_beyond, widening = np.isnan(widening), np.nan_to_num(widening, nan=1.0)
        values = np.full((len(table), 3), np.nan)
        values[positions, 0] = outlook.mean
        reach = critical_value(alpha, self._estimate)
        if total_by is None:
            values[positions, 1:] = np.transpose(outlook.limits(widening * reach))
            values[positions[is_beyond], 1:] = np.nan
            return pd.DataFrame(values, table.index, forecasts.COLUMNS)
        if self._record.maxlags and self._record.rho is None and calibrate is None:
            warn(
                "HAC errors say that neighbouring rows are dependent, but not how, so the limits "
                "of a total take them for independent and are too narrow. Fit with rho='estimate'."
            )
        names = [total_by] if isinstance(total_by, str) else total_by
        check_series_names(table, names)
        if not self._joint.family.has_distribution and not self._joint.family.has_variance:
            raise GPLSIAMError("Quantiles do not add up, so they have no total_by=.")
        values[positions, 0] *= outlook.trials
        groups = pd.Series(values[:, 0], table.index).groupby(
            [table.column(n) for n in names], observed=True, dropna=False
        )
        members = groups.ngroup().to_numpy()[positions]
        totals = groups.sum().mask(groups.count() < groups.size())
        limits = np.full((len(totals), 2), np.nan)
        limits[np.unique(members)] = outlook.total_limits(members, alpha, widening, seed).T
        limits[totals.isna()] = limits[members[is_beyond]] = np.nan
        return pd.DataFrame(np.column_stack([totals, limits]), totals.index, forecasts.COLUMNS)

    def backtest(
        self,
        horizon: int,
        origins: int = 5,
        *,
        alpha: float = 0.05,
        extrapolate: Extrapolation = "linear",
        n_jobs: int | None = None,
    ) -> pd.DataFrame:
        """Refit the model at rolling origins, and forecast the steps after each.

        Parameters
        ----------
        horizon : int
            How many steps each forecast reaches. The origins are this far apart, and the last
            forecast ends with the data.
        origins : int
        alpha, extrapolate
            As for `forecast`.
        n_jobs : int, optional
            How many refits run at once.

        Returns
        -------
        DataFrame
            By `horizon`: the `count` of forecasts, their `rmse`, `mae` and `coverage`, and the
            `widening` that `forecast(calibrate=)` applies. A quantile has the `count`, the mean
            `pinball` loss, and the share of outcomes `below` it.
        """
        check_whole("horizon", horizon, 1)
        check_whole("origins", origins, 1)
        check_alpha(alpha)
        recipe = self._require_recipe("backtest")
        table = _in_memory(recipe.data)
        timeline = self._record.encoder.reader.timeline
        left = timeline.steps_left(table) if timeline else np.arange(len(table))[::-1]
        if self._record.encoder.may_be_censored and not self._joint.family.takes_strata:
            raise GPLSIAMError("A censored response leaves no outcome to score a forecast by.")
        _check_model(self._joint.family, self._record.encoder)
        # Rows outside the subset, or still without a response, are no origins and are not scored.
        counts = self._fitted_rows.counts
        assert counts is not None
        left = left - np.nanmin(left[counts])
        if not origins * horizon < np.nanmax(left[counts]):
            raise GPLSIAMError(
                f"{origins} origins, {horizon:,} steps apart, leave no rows to fit. Use fewer, or "
                "a shorter horizon."
            )
        task = partial(
            _scores_from,
            recipe.for_workers(),
            self._record,
            table,
            counts,
            left,
            horizon,
            alpha,
            extrapolate,
        )
        parts = in_parallel(task, horizon * np.arange(1, origins + 1), n_jobs)
        if not (parts := [each for each in parts if len(each)]):
            raise GPLSIAMError("No origin has the history that a forecast needs. Use more origins.")
        scores = pd.concat(parts, ignore_index=True)
        return calibration.by_horizon(scores[scores["horizon"] <= horizon], alpha)

    @shared
    def plot_forecast(
        self,
        data: Any,
        history: Any = None,
        total_by: str | None = None,
        *,
        alpha: float = 0.05,
        ax: AxesLike = None,
        **options: Any,
    ) -> "Figure":
        """Draw the table of `forecast` after the last known rows, with a panel for each series.

        The arguments are those of `forecast`. Where `data` has the response, that is drawn too.
        """
        from gplsiam.report.plots.forecast_plots import plot_forecast

        table = self.forecast(data, history, total_by, alpha=alpha, **options)
        encoder, data = self._record.encoder, _in_memory(data)
        timeline = encoder.reader.timeline
        outcomes = self._fitted_rows.outcomes(data)
        if total_by is not None:
            if self._joint.family.takes_trials and outcomes.notna().any():
                rows = self._new_rows(self._joint, data, None, None, True)
                outcomes = outcomes * rows.series(lambda frame, _: frame.sizes * frame.scale)
            outcomes = outcomes.groupby(data.column(total_by), observed=True).sum(min_count=1)
            rows = table.assign(x=table.index, y=outcomes, series="")
            return plot_forecast(rows, total_by, f"Total {encoder.response.name}", alpha, ax)
        past = self._history(history)
        both = Table(pd.concat([past.data, data.data], ignore_index=True))
        rows = pd.concat(
            [self._fitted_rows.outcomes(past).to_frame("y"), table.assign(y=outcomes.array)],
            ignore_index=True,
        )
        time, series = (timeline.time, timeline.series) if timeline else (None, ())
        rows["series"] = (
            pd.DataFrame({n: both.column(n) for n in series}).astype(str).agg(", ".join, axis=1)
            if series
            else ""
        )
        rows["x"] = as_quantity(both.column(time)) if time else rows.groupby("series").cumcount()
        return plot_forecast(rows, time or "Row", encoder.response.name, alpha, ax)

    def _history(self, history: Any) -> Table:
        if history is None and self._table is None:
            raise GPLSIAMError(
                "A saved model keeps no table of its rows. Pass the last ones as history=, or "
                "all to load() as data=."
            )
        return _in_memory(self._table if history is None else history)

    def _outlook(
        self,
        table: Table,
        history: Any,
        extrapolate: str,
        counts: Array | None = None,
        seed: int = 0,
    ) -> tuple[forecasts.Outlook, Array]:
        """Return the outlook of the complete rows of a table, and their positions in it.

        Of the model's own rows, only one that `counts` passes its residual on.
        """
        encoder = self._encoder_of_both
        _check_model(self._joint.family, encoder)
        timeline = encoder.reader.timeline
        table = ahead.without_response(table, encoder)
        for name in sorted({*encoder.columns(), *(timeline.columns if timeline else ())}):
            table.column(name)
        looks_back = encoder.reader.looks_back
        needs_past = self.rho or looks_back or self._table is not None or history is not None
        past = self._history(history) if needs_past else Table(table.data[:0])
        table, marks = ahead.in_zones_of(past, table), next(iter(self._record.ar_start), None)
        require_time_order(table, encoder, marks if marks in table.names else None, bool(self.rho))
        counts = self._fitted_rows.counts if history is None else counts
        outcomes = self._fitted_rows.outcomes(past).to_numpy()
        outcomes = outcomes if counts is None else np.where(counts, outcomes, np.nan)
        if timeline and timeline.time:
            is_other = timeline.is_other(past, table)
            past, outcomes = Table(past.data[is_other]), outcomes[is_other]
        outcomes = np.append(outcomes, np.full(len(table), np.nan))
        if self.rho and history is not None and len(past) and np.isnan(outcomes).all():
            raise GPLSIAMError(f"history= needs the response {encoder.response.name}.")
        # A column that is blank in the rows ahead keeps the type that it has in the past.
        blank = [name for name in past.data if name in table.data and table.data[name].isna().all()]
        parts = [past.data, table.data.drop(columns=blank)] if len(past) else [table.data]
        both = pd.concat(parts, ignore_index=True)
        read = partial(
            self._new_rows,
            self._joint,
            offset=None,
            weights=None,
            weighted=not self._joint.family.has_frequencies,
            placed=True,
        )
        paths = ahead.Paths.of(Table(both), len(past), encoder, read, self._joint.family.numbered)
        source = read(both if paths is None else paths.filled)
        assert isinstance(source, MemorySource)
        positions = np.arange(source.frame.n) if source.kept is None else source.kept
        places = source.frame.columns.get("place", 1.0 * positions)
        places = ahead.apart_at_starts(places, positions, Table(both), marks)
        frame = Frame(len(positions), source.frame.columns | {"place": places})
        known = Frame(frame.n, frame.columns | {"y": outcomes[positions]})
        known = known.take(np.flatnonzero(np.isfinite(known["y"]) & (known.weights > 0)))
        new = np.flatnonzero(positions >= len(past))
        if not len(new):
            raise recursion.NoHistoryError(
                "No row of data is complete, with its lags and weights, so none can be forecast."
            )
        estimate = extrapolating(self._for("mean"), extrapolate)
        rows = checked(estimate, MemorySource(frame.take(new)), blank=False).frame
        assert rows is not None
        outlook = forecasts.Outlook.of(estimate, known, rows)
        if paths is None:
            return outlook, positions[new] - len(past)
        outlook, is_known = recursion.in_turn(outlook, partial(paths.rows, positions[new]), seed)
        return outlook, positions[new][is_known] - len(past)


def _check_model(family: Likelihood, encoder: Encoder) -> None:
    if family.is_nominal:
        raise GPLSIAMError(
            f"The {family.name} family has no forecasts, since its classes have no mean and no "
            "interval. predict() gives their probabilities."
        )
    if family.takes_strata:
        raise GPLSIAMError(
            f"The {family.name} family has no forecasts, since it leaves the baseline open. Use "
            + ("survival()." if family.has_risk_sets else "a model with a curve of time.")
        )
    if {each.source for each in (encoder.weights, *encoder.offsets) if each} & {WEIGHTS, OFFSET}:
        raise GPLSIAMError(
            "For forecasts, fit with weights= and offset= as names of columns, and not as arrays."
        )


def _in_memory(data: Any) -> Table:
    if (table := Table.of(data)).is_lazy:
        raise GPLSIAMError(
            "Forecasts take rows in memory, also as history=. Use the frame's .compute()."
        )
    return table


def _scores_from(
    recipe: Recipe,
    at_hand: Record,
    table: Table,
    counts: Array,
    left: Array,
    horizon: int,
    alpha: float,
    extrapolate: str,
    held: int,
) -> pd.DataFrame:
    """Fit all but the last `held` steps, and score the forecasts of the next."""
    is_past = left >= held
    results = recipe.fit(is_past, at_hand)
    is_ahead = (held - horizon <= left) & (left < held)
    given = Table(table.data[is_ahead]), table.data[is_past], extrapolate, counts[is_past]
    try:
        outlook, positions = results._outlook(*given)
    except recursion.NoHistoryError:
        return pd.DataFrame({"horizon": np.zeros(0, int)})
    outcomes = results._fitted_rows.outcomes(table).where(counts).to_numpy()[is_ahead][positions]
    return calibration.scored(outlook, outcomes, critical_value(alpha, results._estimate))
