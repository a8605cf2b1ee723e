"""The fitted model as users see it. The work is done in `inference` and `plots`."""

import os
from collections.abc import Sequence
from functools import cached_property, partial
from types import SimpleNamespace
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd

from gplsiam import storage
from gplsiam.data.loading import load_new, load_to_predict
from gplsiam.data.source import Source
from gplsiam.errors import GPLSIAMError, check_choice, check_whole, warn
from gplsiam.inference import bands, checks, diagnostics, hypotheses, predictor, roc
from gplsiam.inference import coefficients as coefs
from gplsiam.inference.equal_indices import angle_covariance, equal_indices
from gplsiam.inference.likelihood import Likelihood, likelihood, null_deviance
from gplsiam.inference.prediction import Prediction, predict
from gplsiam.inference.residuals import quantile_residuals, residuals, why_not_quantile
from gplsiam.inference.smooth_tests import smooth_tests
from gplsiam.record import Record, Statistics

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from gplsiam.summary import Summary


class GPLSIAMResults:
    """A fitted model, as `gam`, `GPLSIAM.fit` and `load` return it.

    Row-wise members are on the index of the rows that were fitted, and stay lazy for Dask data.

    Attributes
    ----------
    formula, family, link, method, cov_type : str
    family_params : dict
        θ, p or φ of the negative binomial, Tweedie or beta family.
    scale : float
        The dispersion, which is the paper's 1/φ.
    nobs : int
        The number of rows with positive weight.
    edf_total, df_resid : float
        The effective degrees of freedom, directions included, and `nobs` less those.
    converged : bool
    n_iter : int
    notes : tuple of str
        The notes under the summary.
    dropped : tuple of str
        What could not be identified.

    Examples
    --------
    >>> from gplsiam import datasets, gam
    >>> data, truth = datasets.simulate("poisson1", n=800, seed=0)
    >>> res = gam("y ~ x + si(z1, z2) + si(z3, z4, z5)", data, family="poisson")
    >>> round(float(res.params["x"]), 1)
    0.7
    >>> list(res.predict(data.head(), which="terms").columns)
    ['Intercept', 'x', 'si(z1, z2)', 'si(z3, z4, z5)']
    >>> list(res.get_prediction(data.head()).summary_frame().columns)
    ['mean', 'mean_se', 'mean_ci_lower', 'mean_ci_upper']
    """

    def __init__(
        self, record: Record, source: Source | None, statistics: Statistics | None = None
    ) -> None:
        self._record, self._source = record, source
        self._estimate = estimate = record.estimate
        if statistics is not None:
            vars(self).update(
                _likelihood=statistics.likelihood,
                null_deviance=statistics.null_deviance,
                _tests=statistics.smooth_tests,
                _angle_covariance=statistics.angle_covariance,
            )
        self.formula, self.method, self.cov_type = record.formula, record.method, record.cov_type
        self.family, self.link = estimate.family.name, str(estimate.family.link)
        self.family_params, self.scale = estimate.family.params, estimate.scale
        self.nobs, self.df_resid = estimate.n, estimate.df_resid
        self.edf_total = float(estimate.edf.sum())
        self.converged, self.n_iter = estimate.converged, estimate.n_iter
        self.notes, self.dropped = record.notes, record.dropped

    def __repr__(self) -> str:
        return f"<GPLSIAMResults {self.formula!r}, {self.family}, {self.nobs:,} rows>"

    @property
    def _rows(self) -> Source:
        if self._source is None:
            raise GPLSIAMError(
                "This model was saved without its training rows. Save it with include_data=True, "
                "or to predict, pass data=."
            )
        return self._source

    @property
    def model(self) -> SimpleNamespace:
        """The `formula`, `endog_names` and `exog_names`, where statsmodels' tools look for them."""
        response = self._record.encoder.response.name
        names = list(self.params.index)
        return SimpleNamespace(formula=self.formula, endog_names=response, exog_names=names)

    # Coefficients.

    @cached_property
    def _coefficients(self) -> coefs.Coefficients:
        return coefs.coefficients(self._estimate)

    @property
    def params(self) -> pd.Series:
        """The paper's ψ: linear coefficients, then each smooth's `<label>.1`, ... and its α̃."""
        return self._coefficients.params.copy()

    def cov_params(self) -> pd.DataFrame:
        """Return the covariance of `params`."""
        return self._coefficients.covariance.copy()

    @property
    def bse(self) -> pd.Series:
        """The standard errors of `params`."""
        covariance = self._coefficients.covariance
        return pd.Series(np.sqrt(np.maximum(np.diag(covariance), 1e-300)), covariance.index)

    @property
    def tvalues(self) -> pd.Series:
        """The z statistics of `params`."""
        return self.params / self.bse

    @property
    def pvalues(self) -> pd.Series:
        """The two-sided p-values of `tvalues`, from the normal distribution."""
        return coefs.two_sided(self.tvalues)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the limits of each coefficient's 1 - `alpha` interval, as columns 0 and 1."""
        reach = coefs.critical_value(alpha) * self.bse
        return pd.DataFrame({0: self.params - reach, 1: self.params + reach})

    @property
    def index_coefs(self) -> pd.DataFrame:
        """The weights of each index, by label and covariate.

        `coef` and `se` are in the data's units, with unit norm and the first weight positive.
        `std_coef` and `std_se` are for standardised covariates, and give `z` and `pvalue`.
        """
        return coefs.index_table(self._estimate)

    # Smooths.

    @property
    def edf(self) -> pd.Series:
        """The effective degrees of freedom of each curve, without those of its direction."""
        return coefs.curve_edf(self._estimate)

    @property
    def sp(self) -> pd.Series:
        """Each smooth's λ on the paper's scale. A `te` has `<label>[1]` and `<label>[2]`."""
        return coefs.smoothing_parameters(self._estimate)

    @property
    def random_variances(self) -> pd.Series:
        """The variance of each random effect."""
        labels = [
            term.label for term in predictor.smooths(self._estimate).values() if term.is_random
        ]
        return (1 / self.sp[labels]).rename("variance")

    @cached_property
    def _tests(self) -> Any:
        robust = self.cov_type != "nonrobust"
        return smooth_tests(self._estimate, self._rows, self._record.response, robust)

    @property
    def smooth_table(self) -> pd.DataFrame:
        """`edf`, `k`, `sp`, and the `statistic` and `pvalue` of a test that the smooth is zero.

        The test of an index allows for the search. For `te`, `sp` is the geometric mean.
        """
        table = coefs.smooth_sizes(self._estimate)
        return table.assign(statistic=self._tests[:, 0], pvalue=self._tests[:, 1])

    def smooth_estimates(
        self,
        label: str,
        data: Any = None,
        n: int = 200,
        alpha: float = 0.05,
        simultaneous: bool = False,
        derivative: bool = False,
        *,
        seed: int = 0,
    ) -> Any:
        """Return a curve with its band, which includes the uncertainty in the direction.

        Parameters
        ----------
        label : str
            As in `edf`.
        data : DataFrame, optional
            Evaluate the curve at each of these rows, whatever its group, and not on a grid.
        n : int
            Points on the grid, or on each side of it for `te`.
        alpha : float
            One less the level of the band.
        simultaneous : bool
            Cover the whole curve, or all rows of `data`, at once and not each point alone.
        derivative : bool
            Return the slope of the curve.
        seed : int
            For the simulation behind a simultaneous band.

        Returns
        -------
        DataFrame
            `x` (and `x2` for `te`), `fit`, `se`, `lower` and `upper`, on the link scale.
        """
        check_whole("n", n, 2)
        check_whole("seed", seed, 0)
        estimate, i = self._estimate, bands.find_smooth(self._estimate, label)
        band = bands.Band(alpha, simultaneous, derivative, seed)
        if data is None:
            return bands.on_grid(estimate, i, n, band)
        source = load_new(data, self._record.encoder, predictor.smooths(estimate)[i].variables)
        return bands.at_rows(estimate, i, source, band)

    # Fit statistics.

    @cached_property
    def _likelihood(self) -> Likelihood:
        return likelihood(self._estimate, self._rows, self._record.response)

    @property
    def llf(self) -> float:
        """The log-likelihood as in R's `glm`, without the penalty; NaN for a quasi family."""
        return self._likelihood.llf

    @property
    def deviance(self) -> float:
        """The deviance, not divided by the scale."""
        return self._likelihood.deviance

    @property
    def pearson_chi2(self) -> float:
        """The sum of the squared Pearson residuals."""
        return self._likelihood.pearson_chi2

    @cached_property
    def null_deviance(self) -> float:
        """The deviance of the intercept and the offset alone."""
        record = self._record
        return null_deviance(
            self._estimate, self._rows, record.response, bool(record.encoder.offsets)
        )

    @property
    def aic(self) -> float:
        """-2 `llf` + 2 df, where df is `edf_total` plus any estimated θ, p or φ."""
        return -2 * self.llf + 2 * (self.edf_total + self._estimate.family.n_estimated)

    @property
    def bic(self) -> float:
        """-2 `llf` + log(`nobs`) df, with df as in `aic`."""
        df = self.edf_total + self._estimate.family.n_estimated
        return -2 * self.llf + float(np.log(self.nobs)) * df

    def summary(self, alpha: float = 0.05) -> "Summary":
        """Return the summary: text when printed, HTML in a notebook, LaTeX from `as_latex()`.

        Parameters
        ----------
        alpha : float
            One less the level of the intervals.
        """
        from gplsiam.summary import summarise

        return summarise(self, self._record, alpha)

    # Rows.

    @property
    def fittedvalues(self) -> Any:
        """The fitted means."""
        return self.predict()

    @property
    def resid_response(self) -> Any:
        """y - μ."""
        return self._rows.series(partial(residuals, self._estimate, "response"))

    @property
    def resid_pearson(self) -> Any:
        """The Pearson residuals, not divided by the root of the scale."""
        return self._rows.series(partial(residuals, self._estimate, "pearson"))

    @property
    def resid_deviance(self) -> Any:
        """The deviance residuals, not divided by the root of the scale."""
        return self._rows.series(partial(residuals, self._estimate, "deviance"))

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
        compute = partial(quantile_residuals, self._estimate, self._exact(seed, count), seed, count)
        if replicates is None:
            return self._rows.series(compute)
        return self._rows.table(compute, range(count))

    def _exact(self, seed: int, replicates: int) -> bool:
        check_whole("seed", seed, 0)
        check_whole("replicates", replicates, 1)
        if reason := why_not_quantile(self._estimate.family, self._record.response):
            warn(f"These are deviance residuals, not quantile residuals: {reason}.")
        return reason is None

    def predict(
        self,
        data: Any = None,
        which: Literal["mean", "linear", "terms", "index"] = "mean",
        *,
        offset: Any = None,
    ) -> Any:
        """Predict at new rows, or at the training rows.

        Parameters
        ----------
        data : DataFrame, optional
            A row with a missing value gives NaN. Beyond the training range a curve is straight.
        which : str
            The `"mean"`, the `"linear"` predictor, the `"terms"` that add up to it, or the value
            of each `"index"`.
        offset : str or array, optional
            The new rows' offset, if the model got `offset=`. Needed if that was an array.

        Returns
        -------
        Series or DataFrame
            On the index of `data`.
        """
        return self._predict(data, which, offset, blank=True)

    def _predict(self, data: Any, which: str, offset: Any, blank: bool) -> Any:
        check_choice("which", which, ("mean", "linear", "terms", "index"))
        if which == "index" and data is not None:
            indices = predictor.index_terms(self._estimate).values()
            source = load_new(data, self._record.encoder, [v for t in indices for v in t.variables])
        else:
            source = self._new_rows(data, offset, None, False)
        return predict(self._estimate, source, which, bool(self._record.encoder.offsets), blank)

    def get_prediction(
        self, data: Any = None, *, offset: Any = None, weights: Any = None
    ) -> Prediction:
        """Predict with intervals; call `summary_frame()` on the result.

        Parameters
        ----------
        data : DataFrame, optional
            By default the training rows.
        offset : str or array, optional
            As for `predict`.
        weights : str or array, optional
            The new rows' weights or numbers of trials, for the interval of an observation. By
            default they are read from `data` as in training.

        Returns
        -------
        Prediction
        """
        return Prediction(self._estimate, partial(self._new_rows, data, offset, weights))

    def _new_rows(self, data: Any, offset: Any, weights: Any, weighted: bool) -> Source:
        if data is not None:
            return load_to_predict(data, self._record.encoder, offset, weights, weighted)
        if offset is not None or weights is not None:
            raise GPLSIAMError("offset= and weights= describe new rows, so they need data=.")
        return self._rows

    # Tests and checks.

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

    def wald_test(self, r_matrix: Any) -> Any:
        """Test linear hypotheses about `params` jointly, by χ². They are given as for `t_test`."""
        return hypotheses.wald_test(self._coefficients, r_matrix)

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
        return equal_indices(self._estimate, self._angle_covariance, term)

    @cached_property
    def _angle_covariance(self) -> Any:
        return angle_covariance(self._estimate, self._rows)

    def check(self) -> checks.Check:
        """Check the size of each basis, concurvity and convergence."""
        spread = self.pearson_chi2 / max(self.df_resid, 0.5) / self.scale
        known = self._estimate.family.scale and not self._record.response.binary
        robust, response = self.cov_type != "nonrobust", self._record.response
        return checks.check(self._estimate, self._rows, response, spread if known else 1.0, robust)

    def roc(self) -> roc.ROC:
        """Return a binomial fit's ROC curve on its training rows, with `auc` and `threshold`."""
        if not self._estimate.family.takes_trials:
            raise GPLSIAMError(f"roc() needs a binomial fit; this one is {self.family}.")
        return roc.roc(self._estimate, self._rows)

    def diagnostics(self, seed: int = 0, replicates: int | None = None) -> pd.DataFrame:
        """Return the table that `plot_diagnostics` draws, for at most about 20,000 random rows.

        Parameters
        ----------
        seed : int
        replicates : int, optional
            By default 40 for a discrete response, else 1.

        Returns
        -------
        DataFrame
            `replicate`, `row`, `fitted`, the quantile `residual`, and its normal `quantile`.
        """
        exact = self._exact(seed, 1 if replicates is None else replicates)
        replicates = replicates or (40 if exact and self._estimate.family.discrete else 1)
        frame = diagnostics.thinned(self._rows, self.nobs, seed)
        return diagnostics.residual_table(self._estimate, frame, exact, seed, replicates)

    # Plots. matplotlib is imported on first use.

    def plot(
        self,
        terms: str | Sequence[str] | None = None,
        *,
        residuals: bool = False,
        rug: bool = True,
        alpha: float = 0.05,
        simultaneous: bool = False,
        ax: Any = None,
    ) -> "Figure":
        """Draw a panel for each smooth, from `smooth_estimates`.

        Parameters
        ----------
        terms : str or list of str, optional
            The labels to draw; a label without its group draws all groups.
        residuals : bool
            Add partial residuals.
        rug : bool
            Mark where the rows lie.
        alpha : float
            One less the level of the bands.
        simultaneous : bool
            Draw bands that cover a whole curve at once.
        ax : Axes or sequence of Axes, optional
            One for each panel.
        """
        from gplsiam.inference.panels import panels
        from gplsiam.plots.smooths import plot_smooths

        source = self._rows if residuals else self._source if rug else None
        return plot_smooths(
            panels(self._estimate, terms, source, alpha, simultaneous), residuals, rug, ax
        )

    def plot_index(
        self, *, standardised: bool = True, alpha: float = 0.05, ax: Any = None
    ) -> "Figure":
        """Draw the weights of each index with their intervals, from `index_coefs`.

        Parameters
        ----------
        standardised : bool
            Draw the weights of standardised covariates, which can be compared with each other.
        alpha : float
            One less the level of the intervals.
        ax : Axes or sequence of Axes, optional
            One for each `si` in the formula; its groups share a panel.
        """
        from gplsiam.plots.weights import plot_weights

        calls = {t.label: t.call_label for t in predictor.index_terms(self._estimate).values()}
        return plot_weights(self.index_coefs, calls, standardised, alpha, ax)

    def plot_diagnostics(
        self, *, seed: int = 0, replicates: int | None = None, ax: Any = None
    ) -> "Figure":
        """Draw quantile residuals against fitted values and row order, and their worm plot.

        Parameters
        ----------
        seed : int
            For the randomization of discrete responses.
        replicates : int, optional
            As for `diagnostics`. Several replicates are drawn as a density.
        ax : sequence of three Axes, optional
        """
        from gplsiam.plots.residuals import plot_residuals

        exact = why_not_quantile(self._estimate.family, self._record.response) is None
        kind = "Quantile residual" if exact else "Deviance residual"
        return plot_residuals(self.diagnostics(seed, replicates), kind, self.nobs, ax)

    def save(self, path: str | os.PathLike[str], include_data: bool | None = None) -> None:
        """Write the model to one file, which `gplsiam.load` reads in this and later versions.

        Parameters
        ----------
        path : str or path
        include_data : bool, optional
            Store the training rows, which residuals, rugs and `check()` need. By default they are
            stored if they are in memory. Summaries and predictions work without them.
        """
        in_memory = self._source is not None and self._source.frame is not None
        if include_data and self._rows.frame is None:
            raise GPLSIAMError("The rows of a Dask DataFrame cannot be saved with the model.")
        source = self._source if in_memory and include_data in (None, True) else None
        statistics = Statistics(
            self._likelihood, self.null_deviance, self._tests, self._angle_covariance
        )
        storage.write(path, self._record, statistics, source)
