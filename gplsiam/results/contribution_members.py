"""Which terms matter most, over all rows and in single ones."""

from collections import Counter
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from gplsiam._typing import Array, AxesLike, PerRow
from gplsiam.data.new_rows import has_weights
from gplsiam.data.table import Table
from gplsiam.errors import GPLSIAMError, check_whole, count_rows
from gplsiam.inference.covariance.gradients import Scale
from gplsiam.inference.predictions.contributions import Contributions
from gplsiam.results.joining import joined_by, mean, shared
from gplsiam.results.prediction_members import Predictions

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Predictors of the spread and the shape, whose units are not those of the first.
_NOT_OF_LOCATION = ("dispersion", "scale", "shape", "skewness", "kurtosis")


def _ranked(sizes: pd.Series) -> pd.Series:
    return sizes.sort_values(ascending=False, kind="stable").rename("importance")


def _mean_by_term(values: list[Any], pooled: Any, _: Any) -> Any:
    """Indices of the same covariates may have changed places between imputations."""
    axis, aligned = values[0].ndim - 1, []
    labels = values[0].axes[axis]
    for j, of_predictor in enumerate(values):
        theirs = [pooled._label(j, label) for label in labels]
        aligned.append(of_predictor[theirs].set_axis(labels, axis=axis))
    return mean(aligned) if axis else _ranked(mean(aligned))


class Explanations(Predictions):
    @cached_property
    def _contributions(self) -> Contributions:
        return Contributions(self._estimate, self._record.encoder)

    @cached_property
    def _term_means(self) -> Array:
        if self._saved and self._saved.term_sizes:
            return np.asarray(self._saved.term_sizes[self._number][0])
        if self._source is None:
            raise GPLSIAMError(
                "importance and explain need the mean of each term over the fitted rows, which "
                "this older file lacks. Give it the rows by load(path, data=) or with_data()."
            )
        return self._contributions.average(self._source)

    @cached_property
    def _term_sizes(self) -> Array:
        """The mean of each term and its importance, as rows."""
        if self._saved and self._saved.term_sizes:
            return self._saved.term_sizes[self._number]
        means = self._term_means
        return np.array([means, self._contributions.average(self._fitted_rows.required(), means)])

    @property
    def _all_term_sizes(self) -> tuple[Array, ...]:
        """What a file keeps, for each predictor. A `dispersion` model keeps its own."""
        if self._saved and (self._saved.term_sizes or self._source is None):
            return self._saved.term_sizes
        whole: Any = self._part[0] if self._part else self
        return tuple(
            predictor._term_sizes
            for predictor in whole.predictors
            if predictor is whole or predictor._part
        )

    @joined_by(_mean_by_term)
    def importance(self, data: Any = None, *, weights: PerRow = None) -> pd.Series:
        """Return each term's mean absolute part in the linear predictor, largest first.

        The parts are those of `explain`. All dummies of a factor are one term, and so are all
        groups of a `by=`. For a later predictor, use `predictors[j].importance()`.

        Parameters
        ----------
        data : DataFrame, optional
            The rows to average over, less any with a missing value. By default those fitted.
        weights : str or array, optional
            What each row counts for. By default the model's weights, trials and sampling weights,
            if the rows have them.
        """
        contributions, encoder = self._contributions, self._record.encoder
        if data is None and weights is None:
            sizes = self._term_sizes[1]
        else:
            means, has_own = self._term_means, data is not None and has_weights(data, encoder)
            rows = self._fitted_rows.weighted(data, Scale("linear"), weights, None, has_own)
            sizes = contributions.average(rows, means)
        if np.isnan(sizes[-1]):
            raise GPLSIAMError("There is no complete row of positive weight to average over.")
        return _ranked(pd.Series(sizes[:-1], pd.Index(contributions.names, name="term")))

    @joined_by(_mean_by_term)
    def explain(self, rows: Any, *, offset: PerRow = None) -> Any:
        """Split the linear predictor of some rows into a part for each term.

        Parameters
        ----------
        rows : DataFrame
            One that `predict` gives NaN has NaN in every column.
        offset : str or array, optional
            As for `predict`.

        Returns
        -------
        DataFrame
            On the index of `rows`, with columns that add up to `predict(which="linear")`: the
            `baseline`, which is its mean over the fitted rows without the offset; each term less
            its own mean; and any `offset`. If a term has one of those two names, the added column
            ends in an underscore.
        """
        means = self._term_means
        source = self._new_rows(self._estimate, rows, offset, None, False)
        return self._contributions.table(source, means)

    @shared
    def plot_importance(
        self, data: Any = None, *, weights: PerRow = None, most: int = 20, ax: AxesLike = None
    ) -> "Figure":
        """Draw `importance` as bars.

        Parameters
        ----------
        data, weights
            As for `importance`.
        most : int
            How many terms to draw.
        ax : Axes, optional
        """
        from gplsiam.report.plots.contribution_plots import plot_importance

        check_whole("most", most, 1)
        return plot_importance(self.importance(data, weights=weights), most, ax)

    @shared
    def plot_explanation(
        self, row: Any, *, offset: PerRow = None, most: int = 20, ax: AxesLike = None
    ) -> "Figure":
        """Draw one row of `explain` as bars, largest first, with the row's values in the labels.

        Parameters
        ----------
        row : DataFrame, Series or dict
            One row. For a model with lags, it is the last of a frame that holds its history.
        offset : str or array, optional
            As for `predict`.
        most : int
            How many parts to draw. The others share one more bar.
        ax : Axes, optional
        """
        from gplsiam.report.plots.contribution_plots import plot_explanation

        check_whole("most", most, 1)
        table, contributions = Table(row), self._fits[0]._contributions
        if table.is_lazy:
            raise GPLSIAMError("plot_explanation takes a row in memory. Use .compute().")
        if not len(table) or (len(table) > 1 and not contributions.encoder.reader.looks_back):
            raise GPLSIAMError(
                f"plot_explanation draws one row, and got {count_rows(len(table))}. Pass one, as "
                "in data.iloc[[0]]."
            )
        parts = self.explain(table.data, offset=offset).iloc[-1]
        if parts.isna().any():
            raise GPLSIAMError(
                "The row has no prediction: a value is missing, the model cannot estimate it, or "
                "its lags need the earlier rows before it."
            )
        values = {
            term: {name: table.column(name).iloc[-1] for name in columns if name in table.names}
            for term, shares in contributions.shares().items()
            for columns in [sorted(shares, key=shares.__getitem__, reverse=True)]
        }
        return plot_explanation(parts.iloc[0], parts.iloc[1:], values, most, ax)

    def _column_importances(self, columns: list[str]) -> Array:
        """Return the share of each column, in all predictors but those of spread and shape."""
        later = self._later_predictors.items()
        is_cause = self._joint.family.causes or self._joint.family.classes
        others = [value for name, value in later if is_cause or name not in _NOT_OF_LOCATION]
        labels, totals = Table(pd.DataFrame(columns=columns)).names, Counter[Any]()
        for fit in (self, *others):
            importance = fit.importance()
            for term, shares in fit._contributions.shares().items():
                for name, share in shares.items():
                    totals[labels.get(name)] += share * importance[term]
        sizes = np.array([totals[name] for name in columns], float)
        return np.asarray(sizes / (sizes.sum() or 1.0))
