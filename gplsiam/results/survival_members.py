"""What a Cox model has beside the members of every fit."""

from dataclasses import replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from gplsiam._typing import Array
from gplsiam.data.columns import as_column, as_quantity
from gplsiam.data.new_rows import load_to_predict
from gplsiam.data.table import Table
from gplsiam.errors import GPLSIAMError, some, warn
from gplsiam.families.survival.cox import Cox
from gplsiam.formula.limits import check_cells
from gplsiam.inference.covariance.gradients import COLUMNS
from gplsiam.inference.predictions.prediction import checked
from gplsiam.inference.survival import cox_checks, curves
from gplsiam.results.check_members import Checks
from gplsiam.specification.follow_up import counts_days

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_CLEAR = 0.01  # over all terms, for the note on proportional hazards
_MOST_TIMES = 500
_MOST_NUMBERS = 50_000_000  # in the curves, of which a few copies are made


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
        times : number, duration or list, optional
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
        is_asked = times is not None
        if not is_asked:
            times = np.unique(fit.event_times)
            times = times[np.unique(np.linspace(0, len(times) - 1, _MOST_TIMES).astype(int))]
        times = self._as_times(times)
        size = len(Table.of(data)) * len(times) * len(COLUMNS)
        check_cells(size, "The curves", "Give a few times=, or fewer rows.", _MOST_NUMBERS)
        strata = {each.key: each for each in encoder.others if each.role == "effect"}
        rows = load_to_predict(
            data, replace(encoder, variables=encoder.variables | strata), offset, None, False
        )
        if rows.frame is None:
            raise GPLSIAMError("survival() takes rows in memory. Use the frame's .compute().")
        ends = curves.follow_up_ends(fit, rows.frame)
        if is_asked and (ends < times.max()).any():
            warn(
                f"Follow-up ends at {ends.min():g}{' in a stratum' * bool(strata)}, so survival at "
                "later times is unknown, and NaN."
            )
        wide = checked(self._joint, rows, blank=True).table(
            lambda frame, _: curves.survival(fit, self._widened, frame, times, alpha),
            range(4 * len(times)),
        )
        table = pd.DataFrame(wide.to_numpy().reshape(-1, 4), wide.index.repeat(len(times)), COLUMNS)
        table.insert(0, "time", np.tile(times, len(wide)))
        return table

    def _as_times(self, times: Any) -> Array:
        """Return times as numbers. Durations are in days, as those of the response are."""
        try:
            given = as_quantity(pd.Series(list(times) if np.ndim(times) else [times]))
        except (TypeError, ValueError) as error:
            raise GPLSIAMError(f"Cannot read times=: {error}") from None
        if given.dtype.kind == "m" and not counts_days(self._record.encoder):
            raise GPLSIAMError(
                "The model's times are numbers, whose unit it does not know. Give times= as "
                "numbers in that unit."
            )
        column = as_column(given, "times=")
        if not len(given) or column.kind != "number" or column.absent.any():
            raise GPLSIAMError("times must be one or more numbers, or durations.")
        return np.asarray(column.values, float)

    @property
    def _bic_count(self) -> int:
        if not isinstance(self._joint.family, Cox):
            return super()._bic_count
        return self._joint.family.n_events or self.nobs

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
