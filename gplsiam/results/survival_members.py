"""What a Cox model has beside the members of every fit."""

from dataclasses import replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from gplsiam.data.loading import load_to_predict
from gplsiam.data.table import Table
from gplsiam.errors import GPLSIAMError, some, warn
from gplsiam.families.survival.cox import Cox
from gplsiam.inference.covariance.gradients import COLUMNS
from gplsiam.inference.predictions.prediction import checked
from gplsiam.inference.survival import cox_checks, curves
from gplsiam.results.check_members import Checks

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_CLEAR = 0.01  # over all terms, for the note on proportional hazards
_MOST_TIMES = 500


class Survival(Checks):
    def _cox(self, member: str) -> curves.CoxFit:
        self._require_cox(member)
        return curves.CoxFit.of(self._joint, self._rows)

    def _require_cox(self, member: str) -> None:
        if not isinstance(self._joint.family, Cox):
            raise GPLSIAMError(f"{member} needs family='cox'; this fit is {self.family}.")

    def survival(
        self, data: Any, times: Any = None, *, alpha: float = 0.05, offset: Any = None
    ) -> pd.DataFrame:
        """Return the chance that each row of `data`, with its covariates held, outlives some times.

        Parameters
        ----------
        data : DataFrame
            With the columns of any `strata()`.
        times : number or list, optional
            By default the times of the events, or 500 of them.
        alpha : float
            One less the level of the intervals, which allow for the estimated indices.
        offset : str or array, optional
            As for `predict`.

        Returns
        -------
        DataFrame
            By row and then time: `time`, `estimate`, `se`, `lower` and `upper`.
        """
        fit, encoder = self._cox("survival()"), self._record.encoder
        if times is None:
            times = np.unique(fit.event_times)
            times = times[np.unique(np.linspace(0, len(times) - 1, _MOST_TIMES).astype(int))]
        times = np.asarray(pd.to_numeric(pd.Series(np.ravel(times)), errors="coerce"), float)
        if not len(times) or np.isnan(times).any():
            raise GPLSIAMError("times must be one or more numbers.")
        if times.max() > (last := fit.rows["y"].max()):
            warn(
                f"Follow-up ends at {last:g}. Nothing is known of later times, where the curve "
                "stays level."
            )
        strata = {each.key: each for each in encoder.others if each.role == "effect"}
        rows = load_to_predict(
            data, replace(encoder, variables=encoder.variables | strata), offset, None, False
        )
        if rows.frame is None:
            raise GPLSIAMError("survival() takes rows in memory. Use the frame's .compute().")
        wide = checked(self._joint, rows, blank=True).table(
            lambda frame, _: curves.survival(fit, self._widened, frame, times, alpha),
            range(4 * len(times)),
        )
        table = pd.DataFrame(wide.to_numpy().reshape(-1, 4), wide.index.repeat(len(times)), COLUMNS)
        table.insert(0, "time", np.tile(times, len(wide)))
        return table

    def plot_survival(
        self, data: Any, times: Any = None, *, alpha: float = 0.05, ax: Any = None
    ) -> "Figure":
        """Draw the curves of `survival`, named by the index of `data`."""
        from gplsiam.report.plots.survival_plots import plot_survival

        table = self.survival(data, times, alpha=alpha)
        return plot_survival(table, len(Table.of(data)), alpha, ax)

    @property
    def concordance(self) -> float:
        """Harrell's C of a Cox model, within its strata."""
        fit = self._cox("concordance")
        return cox_checks.concordance(fit.hazards.sets, fit.eta, fit.rows.weights)

    @property
    def resid_martingale(self) -> Any:
        """For a Cox model, each row's event less the number expected."""
        self._require_cox("resid_martingale")
        return self._rows.series(partial(cox_checks.martingale, self._joint, False))

    @property
    def resid_deviance(self) -> Any:
        """The deviance residuals, not divided by the root of the scale."""
        if isinstance(self._joint.family, Cox):
            return self._rows.series(partial(cox_checks.martingale, self._joint, True))
        return super().resid_deviance

    @property
    def resid_schoenfeld(self) -> pd.DataFrame:
        """For a Cox model, a row for each event, and a column for each coefficient and curve."""
        return cox_checks.schoenfeld(self._cox("resid_schoenfeld"))

    def test_proportional_hazards(self) -> pd.DataFrame:
        """Test that no term's effect changes with time, as R's `cox.zph` does.

        Returns
        -------
        DataFrame
            `statistic`, `df` and `pvalue` for each term, and for all as `GLOBAL`. A smooth is
            tested for a change in the height of its fitted curve.
        """
        return cox_checks.proportional_hazards(self._cox("test_proportional_hazards()"))

    @cached_property
    def _notes_on_residuals(self) -> list[str]:
        if not isinstance(self._joint.family, Cox):
            return super()._notes_on_residuals
        pvalues = self.test_proportional_hazards()["pvalue"].iloc[:-1]
        failed = list(pvalues.index[pvalues * len(pvalues) < _CLEAR])
        return [
            f"The hazards of {some(failed)} are not proportional, so the ratio is an average over "
            "time. See test_proportional_hazards(); use strata(), or split the follow-up."
        ] * bool(failed)

    @property
    def _complete_df(self) -> float:
        if not isinstance(self._joint.family, Cox) or np.isfinite(self._joint.df):
            return super()._complete_df
        return len(self._cox("").event_times) - self.edf_total
