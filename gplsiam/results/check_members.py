"""Residuals, and checks of the fit."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import pandas as pd

from gplsiam._typing import Array
from gplsiam.data.frame import Frame
from gplsiam.data.sources.source import Source
from gplsiam.errors import GPLSIAMError, check_whole, warn
from gplsiam.inference.diagnostics import basis_checks, influence, residual_table, roc
from gplsiam.inference.diagnostics.residuals import (
    class_residuals,
    quantile_residuals,
    residuals,
    why_not_quantile,
)
from gplsiam.results.statistic_members import FitStatistics


class Checks(FitStatistics):
    @property
    def resid_response(self) -> Any:
        """y - μ; of a multinomial fit, a column for each class."""
        return self._residuals("response")

    @property
    def resid_pearson(self) -> Any:
        """The Pearson residuals, not divided by the root of the scale."""
        return self._residuals("pearson")

    @property
    def resid_deviance(self) -> Any:
        """The deviance residuals, not divided by the root of the scale."""
        return self._residuals("deviance")

    def _residuals(self, kind: str) -> Any:
        estimate = self._for("mean", is_widened=False)
        if not estimate.family.is_nominal or kind == "deviance":
            return self._rows.series(partial(residuals, estimate, kind))
        compute = partial(class_residuals, estimate, kind)
        return self._rows.table(compute, estimate.family.categories)

    def resid_quantile(self, seed: int = 0, replicates: int | None = None) -> Any:
        """Return quantile residuals, which are standard normal if the model is right.

        They are randomized for a discrete response. A quasi family gives scaled deviance
        residuals, with a warning.

        Parameters
        ----------
        seed : int
        replicates : int, optional
            Return a frame with this many randomizations as columns, and not a series.
        """
        count = 1 if replicates is None else replicates
        rows, compute = self._drawn(seed, count)
        return rows.series(compute) if replicates is None else rows.table(compute, range(count))

    def _drawn(self, seed: int, count: int) -> tuple[Source, Callable[[Frame, int], Array]]:
        """Return the rows, and the function that gives their quantile residuals."""
        exact = self._exact(seed, count)
        return self._rows, partial(quantile_residuals, self._joint, exact, seed, count)

    def _exact(self, seed: int, replicates: int) -> bool:
        check_draws(seed, replicates)
        if not ((family := self._estimate.family).has_distribution or family.has_variance):
            raise GPLSIAMError(f"The {family.name} family has no quantile residuals.")
        if reason := why_not_quantile(self._estimate.family, self._record.response):
            warn(f"These are deviance residuals, not quantile residuals: {reason}.")
        return reason is None

    def check(self) -> basis_checks.Check:
        """Check the size of each basis, concurvity, convergence and the residuals."""
        found = basis_checks.check(
            self._joint,
            (self._part[0] if self._part else self)._rows,
            self._record.response,
            self._sandwich,
        )
        return replace(found, on_residuals=tuple(self._notes_on_residuals))

    def influence(self) -> Any:
        """Return how much each training row decides the fit, from one step without it.

        Returns
        -------
        DataFrame
            `leverage`, which adds up to `edf_total`; `cooks_distance`; and for each index
            `turn:<label>`, the degrees by which its direction would turn, in whitened covariates.
        """
        if self._rows is not self._source and self._joint.family.has_risk_sets:
            raise GPLSIAMError(
                "influence() takes one cause, with effects that do not change with time. Fit such "
                "a model of the cause, as in Surv(time, cause == 'death')."
            )
        compute = partial(influence.row_influence, self._joint)
        rows = (self._part[0] if self._part else self)._rows
        return rows.table(compute, influence.column_names(self._joint))

    def roc(self) -> roc.ROC:
        """Return a binomial fit's ROC curve on its training rows, with `auc` and `threshold`."""
        if not self._estimate.family.takes_trials:
            raise GPLSIAMError(f"roc() needs a binomial fit; this one is {self.family}.")
        return roc.roc(self._estimate, self._rows)

    def rootogram(self, most: int | None = None) -> pd.DataFrame:
        """Return the `observed` and `expected` frequency of each count up to `most`.

        Frequency and sampling weights count. Of many rows, about 20,000 random ones are taken.
        """
        family = self._joint.family
        cause = why_not_quantile(family, self._record.response)
        if cause or not family.discrete:
            cause = cause or f"this fit is {self.family}"
            raise GPLSIAMError(f"A rootogram needs whole counts and their distribution; {cause}.")
        if most is not None:
            check_whole("most", most, 1)
        frame = residual_table.thinned(self._rows, self.nobs, 0)
        return residual_table.frequencies(self._joint, frame, most)

    def diagnostics(self, seed: int = 0, replicates: int | None = None) -> pd.DataFrame:
        """Return the table that `plot_diagnostics` draws, for at most about 20,000 random rows.

        A count with a whole frequency weight is repeated that often.

        Parameters
        ----------
        seed : int
        replicates : int, optional
            By default 40 for a discrete response, else 1.

        Returns
        -------
        DataFrame
            `replicate`, `row`, `fitted`, the quantile `residual`, and its normal `quantile`. For
            a Cox model also the `time`, and each event's `schoenfeld` residual of the predictor.
        """
        return self._diagnostics(seed, replicates)

    def _diagnostics(self, seed: int, replicates: int | None) -> pd.DataFrame:
        exact = self._exact(seed, 1 if replicates is None else replicates)
        replicates = replicates or (40 if exact and self._estimate.family.discrete else 1)
        frame = residual_table.thinned(self._rows, self.nobs, seed)
        return residual_table.residual_table(self._joint, frame, exact, seed, replicates)


def check_draws(seed: int, replicates: int) -> None:
    check_whole("seed", seed, 0)
    check_whole("replicates", replicates, 1)
