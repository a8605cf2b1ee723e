"""What a model of times to an event has beside the members of every fit."""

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
from gplsiam.formula.limits import check_cells
from gplsiam.inference.answers import MOMENTS, Answer, through
from gplsiam.inference.diagnostics.residual_table import thinned
from gplsiam.inference.predictions.prediction import checked
from gplsiam.inference.survival import cox_checks, curves
from gplsiam.report.notes.on_noise import on_matched_counts
from gplsiam.results.check_members import Checks
from gplsiam.results.joining import answered, joined_by, mean, shared, tests
from gplsiam.specification.follow_up import counts_days

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_CLEAR = 0.01  # over all terms, for the note on proportional hazards
_MOST_TIMES = 500
_MOST_NUMBERS = 50_000_000  # in the curves, of which a few copies are made
_FROM_HAZARD = through(lambda h: np.exp(-np.maximum(h, 0)), lambda h: np.exp(-h))
_FROM_LOG_HAZARD = through(lambda u: np.exp(-np.exp(u)), lambda u: np.exp(u - np.exp(u)))


class Survival(Checks):
    def _cox(self, member: str) -> curves.CoxFit:
        self._require_cox(member)
        return curves.CoxFit.of(self._joint, self._rows)

    def _require_cox(self, member: str) -> None:
        if not self._joint.family.has_risk_sets:
            raise GPLSIAMError(f"{member} needs family='cox'; this fit is {self.family}.")

    @answered
    def survival(
        self, data: Any, times: Any = None, *, alpha: float = 0.05, offset: Any = None
    ) -> Answer:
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
        family, encoder = self._joint.family, self._record.encoder
        if not family.has_risk_sets and family.response_columns == 1:
            raise GPLSIAMError(
                f"survival() needs family='cox', or a censored response; this fit is {self.family}."
            )
        fit = self._cox("survival()") if family.has_risk_sets else None
        is_asked = times is not None
        if not is_asked:
            seen = fit.event_times if fit else thinned(self._rows, self.nobs, 0)["y"]
            seen = np.unique(seen[np.isfinite(seen)])
            times = seen[np.unique(np.linspace(0, len(seen) - 1, _MOST_TIMES).astype(int))]
        times = self._as_times(times)
        size = len(Table.of(data)) * len(times) * len(MOMENTS)
        check_cells(size, "The curves", "Give a few times=, or fewer rows.", _MOST_NUMBERS)
        strata = {each.key: each for each in encoder.others if each.role == "effect"}
        rows = load_to_predict(
            data, replace(encoder, variables=encoder.variables | strata), offset, None, False
        )
        if rows.frame is None:
            raise GPLSIAMError("survival() takes rows in memory. Use the frame's .compute().")
        compute = partial(curves.log_cumulative_hazards, self._joint_widened)
        if fit:
            compute = partial(curves.cumulative_hazards, fit, self._widened, self._sandwich, alpha)
            ends = curves.follow_up_ends(fit, rows.frame)
            if is_asked and (ends < times.max()).any():
                warn(
                    f"Follow-up ends at {ends.min():g}{' in a stratum' * bool(strata)}, so "
                    "survival at later times is unknown, and NaN."
                )
        wide = checked(self._joint, rows, blank=True).table(
            lambda frame, _: compute(frame, times), range(len(MOMENTS) * len(times))
        )
        values = wide.to_numpy().reshape(-1, len(MOMENTS))
        table = pd.DataFrame(values, wide.index.repeat(len(times)), MOMENTS)
        table.insert(0, "time", np.tile(times, len(wide)))
        shown = _FROM_HAZARD if fit else _FROM_LOG_HAZARD
        return Answer(table, alpha, shown, settled={"times": times})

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

    @shared
    def plot_survival(
        self, data: Any, times: Any = None, *, alpha: float = 0.05, ax: Any = None
    ) -> "Figure":
        """Draw the curves of `survival`, named by the index of `data`."""
        from gplsiam.report.plots.survival_plots import plot_survival

        table = self.survival(data, times, alpha=alpha)
        return plot_survival(table, len(Table.of(data)), alpha, ax)

    @property
    @joined_by(mean)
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
        if self._joint.family.has_risk_sets:
            return self._rows.series(partial(cox_checks.martingale, self._joint, True))
        return super().resid_deviance

    @property
    def resid_schoenfeld(self) -> pd.DataFrame:
        """For a Cox model, a row for each event, and a column for each coefficient and curve."""
        return cox_checks.schoenfeld(self._cox("resid_schoenfeld"))

    @joined_by(tests)
    def test_proportional_hazards(self) -> pd.DataFrame:
        """Test that no term's effect changes with time, as R's `cox.zph` does.

        Unlike that, it follows robust errors, clusters and a design.

        Returns
        -------
        DataFrame
            `statistic`, `df` and `pvalue` for each term, and for all as `GLOBAL`. A smooth is
            tested for a change in the height of its fitted curve.
        """
        return cox_checks.proportional_hazards(
            self._cox("test_proportional_hazards()"), self._sandwich
        )

    @cached_property
    def _notes_on_residuals(self) -> list[str]:
        family = self._joint.family
        if not family.unit.is_divisible and not family.takes_labels:
            return on_matched_counts(self._joint, self._rows, self._record.cov_type)
        if not family.has_risk_sets:
            return super()._notes_on_residuals
        pvalues = self.test_proportional_hazards()["pvalue"].iloc[:-1]
        failed = list(pvalues.index[pvalues * len(pvalues) < _CLEAR])
        return [
            f"The hazards of {some(failed)} are not proportional, so the ratio is an average over "
            "time. See test_proportional_hazards(); use strata(), or split the follow-up."
        ] * bool(failed)
