"""The fitted model as users see it. Most of its members are in the files beside this, by topic."""

import os
from dataclasses import replace
from functools import partial
from types import SimpleNamespace
from typing import TYPE_CHECKING, Any, Self

from gplsiam.data.sources.source import Source
from gplsiam.data.table import Table
from gplsiam.errors import GPLSIAMError, warn
from gplsiam.fitting.passes.progress import progress_bar
from gplsiam.results.contribution_members import Explanations
from gplsiam.results.forecast_members import Forecasts
from gplsiam.results.plot_members import Plots
from gplsiam.results.random_members import RandomEffects
from gplsiam.results.recipe import Recipe, in_parallel
from gplsiam.results.rows_again import arrangement, rows_again
from gplsiam.results.smooth_members import Smooths
from gplsiam.results.survival_members import Survival
from gplsiam.storage.record import Record, Statistics

if TYPE_CHECKING:
    from gplsiam.report.summary import Summary


class GPLSIAMResults(Plots, Survival, Forecasts, Explanations, Smooths, RandomEffects):
    """A fitted model, as `gam`, `GPLSIAM.fit` and `load` return it.

    Row-wise members are on the index of the rows that were fitted, and stay lazy for Dask data.

    Attributes
    ----------
    formula, family, link, method, cov_type : str
    family_params : dict
        The family's own parameters, such as θ; `family_table` has their errors.
    scale : float
        The dispersion, which is the paper's 1/φ. With a `dispersion` model, see
        `predict(which="scale")` instead.
    nobs : int
        The number of rows with positive weight.
    edf_total, df_resid : float
        The effective degrees of freedom, directions included, and `nobs` less those.
    converged : bool
    n_iter : int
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

    def __repr__(self) -> str:
        return f"<GPLSIAMResults {self.formula!r}, {self.family}, {self.nobs:,} rows>"

    @property
    def model(self) -> SimpleNamespace:
        """The `formula`, `endog_names` and `exog_names`, where statsmodels' tools look for them."""
        response = self._record.encoder.response.name
        names = list(self.params.index)
        return SimpleNamespace(formula=self.formula, endog_names=response, exog_names=names)

    def summary(self, alpha: float = 0.05, *, exponentiate: bool = False) -> "Summary":
        """Return the summary: text when printed, HTML in a notebook, LaTeX from `as_latex()`.

        Parameters
        ----------
        alpha : float
            One less the level of the intervals.
        exponentiate : bool
            Show linear coefficients and their limits as ratios. The error stays that of the log.
        """
        from gplsiam.report.summary import summarise

        with progress_bar(False if self._is_quiet else None, "Summarising"):
            return summarise(self, self._record, alpha, exponentiate)

    def refit(self, data: Any, *, n_jobs: int | None = None) -> Any:
        """Fit the same model to other rows: a resample, a fold or another imputation.

        Each fit starts from this one, and searches for its directions only if they are weak or
        have moved. The results are those of `gam`, in less time.

        Parameters
        ----------
        data : DataFrame, or a list of them
        n_jobs : int, optional
            How many fits run at once, as scikit-learn counts them.

        Returns
        -------
        GPLSIAMResults, or a list of them

        Examples
        --------
        >>> from gplsiam import datasets, gam
        >>> data, truth = datasets.simulate("wave", seed=1)
        >>> res = gam(truth.formula, data)
        >>> resamples = [data.sample(frac=1, replace=True, random_state=j) for j in range(3)]
        >>> [each.converged for each in res.refit(resamples)]
        [True, True, True]
        """
        recipe = self._require_recipe("refit")
        recipe.require_named_rows(self._record)
        if not isinstance(data, list | tuple):
            return recipe.fit(at_hand=self._record, data=data)
        if n_jobs in (None, 1):
            return [self.refit(each) for each in data]
        task = partial(_record_and_rows, replace(recipe.for_workers(), data=None), self._record)
        fits = []
        for table, (record, rows) in zip(data, in_parallel(task, data, n_jobs)):
            # Copies of the caller's functions could not be saved by name.
            record.encoder.reader.scope.update(self._record.encoder.reader.scope)
            on_table = replace(recipe, data=Table(table).whole)
            fits.append(GPLSIAMResults(record, rows, is_quiet=True, recipe=on_table))
        return fits

    def with_data(self, data: Any, **options: Any) -> Self:
        """Return a loaded or unpickled model with its rows, once they prove to be those fitted.

        Parameters
        ----------
        data : DataFrame
        **options
            Any of `weights`, `offset`, `subset`, `groups` and `ar_start` that were arrays.
        """
        if self._part:
            raise GPLSIAMError("Give the rows to the whole model, not to one of its predictors.")
        record, statistics = self._completed()
        table = Table(data).detached()
        record, rows = rows_again(record, statistics, table, options)
        results = type(self)(record, rows, statistics)
        vars(results).update(self._kept_apart, _table=table.whole)
        results._name_rows()
        return results

    def save(self, path: str | os.PathLike[str], include_data: bool | None = None) -> None:
        """Write the model to one file, which `gplsiam.load` reads in this and later versions.

        Parameters
        ----------
        path : str or path
        include_data : bool, optional
            True also stores the fitted rows, with their labels and responses. Summaries and
            predictions work without them, and `load(path, data=)` gives them back.
        """
        from gplsiam.storage import archive

        if include_data and self._rows.frame is None:
            raise GPLSIAMError("The rows of a Dask DataFrame cannot be saved with the model.")
        archive.write(path, *self._completed(), self._source if include_data else None)

    def __reduce__(self) -> tuple[Any, ...]:
        """A pickle holds what a file does: the model, and none of its rows."""
        from gplsiam.storage.privacy import private

        if self._part:
            return _predictor, self._part
        record, statistics = self._completed()
        record = private(record, losses := list[str]())
        if losses:
            warn(" ".join(dict.fromkeys(losses)))
        return type(self), (record, None, statistics), self._kept_apart

    def __copy__(self) -> Self:
        other = object.__new__(type(self))
        vars(other).update(vars(self))
        return other

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        """Nothing in a fit ever changes, so copies share it, and its rows."""
        return self.__copy__()

    @property
    def _kept_apart(self) -> dict[str, Any]:
        """The attributes that neither the record nor the rows give."""
        return {}

    def _completed(self) -> tuple[Record, Statistics]:
        """Return all that is otherwise computed on first use."""
        of_scale = self.predictors[1]._completed() if self._record.dispersion else (None, None)
        record = replace(
            self._record, estimate=self._joint_widened, notes=self.notes, dispersion=of_scale[0]
        )
        return record, Statistics(
            self._totals,
            self.null_deviance,
            self._joint_tests,
            self._angle_covariance,
            of_scale[1],
            self._free_variance,
            None
            if self._joint.covariance is record.estimate.covariance
            else self._joint.covariance,
            self._saved.arrangement
            if self._saved
            else arrangement(record, self._fitted_rows.required()),
            self._scale_variance,
            self._scale_moves,
            self._all_term_sizes,
        )


def _predictor(whole: GPLSIAMResults, number: int) -> GPLSIAMResults:
    return whole.predictors[number]


def _record_and_rows(recipe: Recipe, at_hand: Record, data: Any) -> tuple[Record, Source]:
    """Results would lose their rows on the way back from another process."""
    results = recipe.fit(at_hand=at_hand, data=data)
    return results._record, results._fitted_rows.required()
