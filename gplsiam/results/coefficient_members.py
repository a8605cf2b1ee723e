"""Coefficients, index weights, and tests of hypotheses about them."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from gplsiam.errors import GPLSIAMError, listing
from gplsiam.formula.limits import MAX_COEFFICIENTS
from gplsiam.inference import pooling
from gplsiam.inference.covariance import coefficients as coefs
from gplsiam.inference.covariance import weight_table
from gplsiam.inference.predictions.bands import find_smooth
from gplsiam.inference.predictor import index_terms
from gplsiam.inference.testing import hypotheses
from gplsiam.inference.testing.equal_indices import angle_covariance, equal_indices
from gplsiam.linalg.mixed import square
from gplsiam.results.by_class import require_one_class, stacked
from gplsiam.results.joining import joined_by, shared
from gplsiam.results.state import Fitted


def _joined_tests(tests: list[Any], *_: Any) -> Any:
    statistics, pvalues = np.array([[each.statistic, each.pvalue] for each in tests], float).T
    pvalue = pooling.pooled_pvalues(pvalues[:, None])[0]
    return hypotheses.as_results(statistics.mean(), tests[0].df_denom, pvalue)


class Coefficients(Fitted):
    @cached_property
    def _coefficients(self) -> coefs.Coefficients:
        survey = self._record.survey
        return coefs.Coefficients(self._tabled, bool(survey and self._joint.df < survey.df))

    @property
    @shared
    def params(self) -> pd.Series:
        """The paper's ψ: linear coefficients, then each smooth's `<label>.1`, ... and its α̃.

        Those of several classes are named `<class>:<name>`.
        """
        return self._coefficients.params.copy()

    @shared
    def cov_params(self, column: str | Sequence[str] | None = None) -> pd.DataFrame:
        """Return the covariance of `params`, or of those that `column` names; at most 5,000."""
        names = self._coefficients.names
        places = np.arange(len(names))
        if column is not None:
            wanted = [column] if isinstance(column, str) else list(column)
            if unknown := [name for name in wanted if name not in names]:
                raise GPLSIAMError(f"params has no {listing(unknown)}.")
            places = names.get_indexer_for(wanted)
        if len(places) > MAX_COEFFICIENTS:
            raise GPLSIAMError(
                f"The covariance of {len(places):,} coefficients is too large to write out. Name "
                f"up to {MAX_COEFFICIENTS:,} of them in column=, or use bse, t_test or contrast."
            )
        chosen = names if column is None else names[places]
        covariance = self._coefficients.covariance[places[:, None], places]
        return pd.DataFrame(covariance, chosen, chosen, copy=False)

    @property
    @shared
    def bse(self) -> pd.Series:
        """The standard errors of `params`."""
        variances = self._coefficients.covariance.diagonal()
        return pd.Series(np.sqrt(np.maximum(variances, 1e-300)), self._coefficients.params.index)

    @property
    @shared
    def tvalues(self) -> pd.Series:
        """The z statistics of `params`."""
        return self.params / self.bse

    @property
    @shared
    def pvalues(self) -> pd.Series:
        """The two-sided p-values of `tvalues`: normal, or t with clusters, HAC or a design."""
        pvalues = self._coefficients.reference.two_sided(self.tvalues)
        return pvalues.mask(pvalues.index.isin(self._fits[0]._coefficients.chosen))

    @shared
    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the limits of each coefficient's 1 - `alpha` interval, as columns 0 and 1."""
        reach = self._coefficients.reference.critical_value(alpha) * self.bse
        return pd.DataFrame({0: self.params - reach, 1: self.params + reach})

    @property
    @shared
    @stacked
    def index_coefs(self) -> pd.DataFrame:
        """The weights of each index, by label and covariate.

        `coef` and `se` are in the data's units, with unit norm and the first weight positive.
        `lower` and `upper` are a 95% interval for `coef` that stays on the sphere. `std_coef` and
        `std_se` are for standardised covariates, and `share` is each one's part in the sum of their
        sizes. `z` and `pvalue` test that the covariate has no part in the index.
        """
        return self._index_table[weight_table.COLUMNS].copy()

    @cached_property
    def _index_table(self) -> pd.DataFrame:
        return self._weights(0.05)

    def _weights(self, alpha: float) -> pd.DataFrame:
        return weight_table.index_table(self._widened, alpha)

    @shared
    def t_test(self, r_matrix: Any) -> Any:
        """Test linear hypotheses about `params`, one by one.

        Parameters
        ----------
        r_matrix : str, list, array or (array, array)
            Such as `"a = b"` or `"a = 1, b = -1"`; or R, or (R, q), for R ψ = q.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
        """
        return hypotheses.t_test(self._coefficients, r_matrix)

    @shared
    def wald_test(self, r_matrix: Any) -> Any:
        """Test linear hypotheses about `params` jointly, by χ². They are given as for `t_test`."""
        return hypotheses.wald_test(self._coefficients, r_matrix)

    @joined_by(_joined_tests)
    def test_equal_indices(self, term: str | Sequence[str] | None = None) -> Any:
        """Test whether the groups of an index have the same weights, whatever their curves.

        Parameters
        ----------
        term : str or list of str, optional
            The label of an `si` with `by=`, without a group, or the labels to compare. By default
            all of the model's indices.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
            With `statistic`, `pvalue` and `df_denom`, the degrees of freedom of χ².
        """
        require_one_class(self, "test_equal_indices()")
        return equal_indices(self._estimate, self._angle_covariance, term)

    @cached_property
    def _angle_covariance(self) -> Any:
        if self._estimate is not self._joint:
            angles = np.flatnonzero(self._estimate.design.is_angle)
            return square(self._estimate.covariance, angles)
        return angle_covariance(self._estimate, self._rows)

    def _index_mean(self, label: str) -> float:
        i = find_smooth(self._estimate, label)
        term = index_terms(self._estimate)[i]
        return float(term.weights(self._estimate.term_theta(i))[0] @ term.index.mean)
