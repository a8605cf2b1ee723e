"""The likelihood and what follows from it."""

from functools import cached_property

import numpy as np
import pandas as pd

from gplsiam.fitting.penalties.smoothing import LEAST_DF_RESID
from gplsiam.inference.covariance.family_table import family_table, free_variance
from gplsiam.inference.fit_totals import Totals, null_deviance, totals
from gplsiam.results.state import Fitted


class FitStatistics(Fitted):
    @cached_property
    def _totals(self) -> Totals:
        return totals(self._joint, self._rows, self._record.response)

    @cached_property
    def _free_variance(self) -> float:
        if self._saved and self._saved.free_variance is not None:
            return self._saved.free_variance
        return np.nan if self._source is None else free_variance(self._joint, self._rows)

    @property
    def family_table(self) -> pd.DataFrame:
        """θ, degrees of freedom, cut points and their like: `estimate`, `se`, `lower`, `upper`."""
        return family_table(self._joint, self._free_variance)

    @property
    def llf(self) -> float:
        """The log-likelihood as in R's `glm`, without the penalty; NaN for a quasi family."""
        return self._totals.llf

    @property
    def deviance(self) -> float:
        """The deviance, not divided by the scale unless that has a model."""
        return self._totals.deviance

    @property
    def pearson_chi2(self) -> float:
        """The sum of the squared Pearson residuals, each over its scale under `dispersion`."""
        return self._totals.pearson_chi2

    @cached_property
    def null_deviance(self) -> float:
        """The deviance of the intercept and the offset alone."""
        record = self._record
        return null_deviance(self._joint, self._rows, record.response, bool(record.encoder.offsets))

    @property
    def rsquared_adj(self) -> float:
        """One less the variance of the response residuals over that of the response."""
        response = self._record.response
        total = response.variance * response.total_weight / (response.n - 1)
        return 1 - self._totals.squares / max(self.df_resid, LEAST_DF_RESID) / total

    @property
    def aic(self) -> float:
        """-2 `llf` + 2 df, where df is `edf_total` plus any estimated θ, p, φ or ρ.

        A `dispersion` model adds its edf beyond the one of a constant scale.
        """
        return -2 * self.llf + 2 * self._df

    @property
    def bic(self) -> float:
        """-2 `llf` + log(`nobs`) df, with df as in `aic`. A Cox model counts its events."""
        return -2 * self.llf + float(np.log(self._joint.family.count(self.nobs))) * self._df

    @property
    def _df(self) -> float:
        record = self._record
        df = self.edf_total + self._estimate.family.n_estimated + (record.rho_error is not None)
        return df + float(record.dispersion.estimate.edf.sum()) - 1 if record.dispersion else df
