"""The results of one model fitted to several imputations."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import scipy

from gplsiam._typing import Array
from gplsiam.errors import GPLSIAMError, warn
from gplsiam.inference import pooling
from gplsiam.inference.covariance.gradients import COLUMNS
from gplsiam.inference.covariance.reference import critical_value
from gplsiam.inference.predictions.bands import Band, find_smooth
from gplsiam.inference.predictor import linear_term, rates
from gplsiam.results.fitted_model import GPLSIAMResults

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from gplsiam.report.summary import Summary

_SAME_DIRECTION = 0.8  # the correlation of two imputations' indices, below which they are two


class PooledResults:
    """Fits to several imputations, joined by Rubin's rules. `gplsiam.pool` makes them.

    Attributes
    ----------
    fits : tuple of GPLSIAMResults
    formula, family : str
    """

    def __init__(self, fits: Iterable[GPLSIAMResults]) -> None:
        self.fits = tuple(fits) if np.iterable(fits) else ()
        if len(self.fits) < 2 or not all(isinstance(each, GPLSIAMResults) for each in self.fits):
            raise GPLSIAMError("pool takes a list of two or more fitted models.")
        self._first = first = self.fits[0]
        if rates(first._joint):
            raise GPLSIAMError("pool cannot join the rates of ewma(). Use lags() in its place.")
        for each in self.fits:
            for what, ours in _outline(first).items():
                if _outline(each)[what] != ours:
                    raise GPLSIAMError(
                        f"The fits differ in their {what}; pool takes one model, fitted to each "
                        "imputation."
                    )
        self.formula, self.family = first.formula, first.family
        self._matches = [pooling.aligned(first._estimate, each._estimate) for each in self.fits]
        self._df = float(np.mean([each._complete_df for each in self.fits]))
        if doubts := self._doubts:
            warn(" ".join(doubts))

    def __repr__(self) -> str:
        return f"<PooledResults {self.formula!r}, {self.family}, {len(self.fits)} imputations>"

    @cached_property
    def predictors(self) -> "tuple[PooledResults, ...]":
        """The pooled results of each predictor."""
        later = zip(*(each.predictors[1:] for each in self.fits))
        return self, *map(PooledResults, later)

    def _linear(self, alpha: float = 0.05) -> pd.DataFrame:
        names = linear_term(self._first._estimate).names()
        values = np.array([[each.params[names], each.bse[names]] for each in self.fits])
        return pooling.rubin(values[:, 0], values[:, 1], self._df, alpha).set_axis(names)

    @property
    def params(self) -> pd.Series:
        """The linear coefficients. Those of a spline mean something else in each fit."""
        return self._linear()["estimate"].rename(None)

    @property
    def bse(self) -> pd.Series:
        """Their standard errors."""
        return self._linear()["se"].rename(None)

    @property
    def pvalues(self) -> pd.Series:
        """Their p-values, from the t distribution."""
        return self._linear()["pvalue"].rename(None)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return their limits, as columns 0 and 1."""
        return self._linear(alpha)[["lower", "upper"]].set_axis([0, 1], axis=1)

    @property
    def missing_information(self) -> pd.Series:
        """The fraction of information that is missing, on each coefficient and index weight."""
        weights = self._weights()["missing_information"]
        weights.index = [f"{label}.{name}" for label, name in weights.index]
        return pd.concat([self._linear()["missing_information"], weights])

    def _weights(self, alpha: float = 0.05) -> pd.DataFrame:
        index = self._first.index_coefs.index
        tables = []
        for each, match in zip(self.fits, self._matches):
            table = each.index_coefs.loc[[(match[label][0], name) for label, name in index]]
            signs = np.array([match[label][1] for label, _ in index])
            # The interval allows for more than the delta method's error does.
            spread = (table["upper"] - table["lower"]) / (2 * critical_value(0.05, each._estimate))
            tables.append(
                [
                    signs * table["coef"],
                    np.maximum(spread, table["se"]),
                    signs * table["std_coef"],
                    table["std_se"],
                ]
            )
        values = np.array(tables, float)
        pooled = pooling.rubin(values[:, 0], values[:, 1], self._df, alpha).set_axis(index)
        standard = pooling.rubin(values[:, 2], values[:, 3], self._df).set_axis(index)
        for table, columns in ((pooled, COLUMNS), (standard, COLUMNS[:2])):
            lengths = (table["estimate"] ** 2).groupby(level=0).transform("sum") ** 0.5
            table[columns] = table[columns].div(lengths, axis=0)
        sizes = standard["estimate"].abs()
        return pooled.rename(columns={"estimate": "coef"}).assign(
            lower=pooled["lower"].clip(-1),
            upper=pooled["upper"].clip(upper=1),
            std_coef=standard["estimate"],
            std_se=standard["se"],
            z=pooled["estimate"] / pooled["se"],
            share=sizes / sizes.groupby(level=0).transform("sum"),
        )

    @property
    def index_coefs(self) -> pd.DataFrame:
        """The weights, with signs and order aligned to the first fit's, scaled to unit norm."""
        return self._weights()[list(self._first.index_coefs.columns)]

    @property
    def smooth_table(self) -> pd.DataFrame:
        """Each smooth's mean `edf` and `statistic`, median `sp`, and pooled `pvalue`."""
        table = self._first.smooth_table
        tables = [
            each.smooth_table.loc[[self._label(j, name) for name in table.index]]
            for j, each in enumerate(self.fits)
        ]
        stacked = {name: np.array([own[name] for own in tables]) for name in table}
        means = {name: stacked[name].mean(axis=0) for name in ("edf", "statistic")}
        return table.assign(
            **means,
            sp=np.median(stacked["sp"], axis=0),
            pvalue=pooling.pooled_pvalues(stacked["pvalue"]),
        )

    def _label(self, j: int, label: str) -> str:
        return self._matches[j].get(label, (label,))[0]

    def _pooled(self, tables: Sequence[pd.DataFrame], options: Mapping[str, Any]) -> pd.DataFrame:
        """Ratios are pooled as their logs, whose errors the tables hold."""
        is_ratio = options.get("exponentiate") or options.get("ratio")
        estimates = np.array([own["estimate"] for own in tables])
        errors = np.array([own["se"] for own in tables])
        pooled = pooling.rubin(
            np.log(estimates) if is_ratio else estimates,
            errors,
            self._df,
            options.get("alpha", 0.05),
        )
        if is_ratio:
            pooled[["estimate", "lower", "upper"]] = np.exp(pooled[["estimate", "lower", "upper"]])
        names = [*COLUMNS, *({"pvalue"} & set(tables[0])), "missing_information"]
        return tables[0].assign(**{name: pooled[name].to_numpy() for name in names})

    def effect(
        self,
        variable: Any,
        at: Any = None,
        reference: Any = None,
        by: str | None = None,
        **options: Any,
    ) -> pd.DataFrame:
        """Return the pooled `GPLSIAMResults.effect`. By default the first fit gives the values."""
        first = self._first.effect(variable, at, reference, by, **options)
        names = [variable] if isinstance(variable, str) else list(variable)
        if at is None:
            grid = {
                name: pd.unique(first[name if name not in COLUMNS else f"{name}_value"]).tolist()
                for name in names
            }
            at = grid if len(names) > 1 else grid[names[0]]
        used = first.attrs["reference"]
        if by is not None:
            used, *others = used.values()
            if any(each != used for each in others):
                raise GPLSIAMError("The groups have different minima. Give reference= as a value.")
        return self._pooled(
            [each.effect(variable, at, used, by, **options) for each in self.fits], options
        )

    def slope(self, variable: str, by: str | None = None, **options: Any) -> pd.DataFrame:
        """Return the pooled `GPLSIAMResults.slope`."""
        return self._pooled([each.slope(variable, by, **options) for each in self.fits], options)

    def index_effect(self, label: str | None = None, **options: Any) -> pd.DataFrame:
        """Return the pooled `GPLSIAMResults.index_effect`."""
        return self._pooled([each.index_effect(label, **options) for each in self.fits], options)

    def smooth_estimates(self, label: str, n: int = 200, alpha: float = 0.05) -> pd.DataFrame:
        """Return a pooled curve with its pointwise band, over the range that all fits share."""
        label = self._first._estimate.terms[find_smooth(self._first._estimate, label)].label
        tables = [
            each.smooth_estimates(self._label(j, label), n=n) for j, each in enumerate(self.fits)
        ]
        grid = tables[0]
        axes = [name for name in grid if name.startswith("x")]
        for own, each, match in zip(tables, self.fits, self._matches):
            own["se"] = (own["upper"] - own["lower"]) / (2 * critical_value(0.05, each._estimate))
            if label in match:
                # Each index is measured from its mean, since the weights differ.
                own["x"] = match[label][1] * (
                    own["x"] - each._index_mean(match[label][0])
                ) + self._first._index_mean(label)
        values = np.array([_on_grid(own, grid, axes) for own in tables])
        pooled = pooling.rubin(values[..., 0], values[..., 1], self._df, alpha)[COLUMNS]
        table = grid[axes].join(pooled.rename(columns={"estimate": "fit"}))
        return table.dropna().reset_index(drop=True) if len(axes) == 1 else table

    def plot(
        self, terms: str | Sequence[str] | None = None, *, alpha: float = 0.05, ax: Any = None
    ) -> "Figure":
        """Draw a panel for each smooth, from `smooth_estimates`."""
        from gplsiam.report.plots.smooth_plots import plot_smooths

        band, edf = Band(alpha), self.smooth_table["edf"]
        panels = []
        for panel in self._first._panels(terms, band, False, True):
            grid = self.smooth_estimates(
                panel.label, 200 if len(panel.axis_names) == 1 else 50, alpha
            )
            shown = (
                panel.grid.assign(**{name: grid[name] for name in ("fit", "lower", "upper")})
                if "x2" in grid
                else grid
            )
            names = ["Index"] if panel.label in self._matches[0] else panel.axis_names
            panels.append(replace(panel, grid=shown, edf=edf[panel.label], axis_names=names))
        return plot_smooths(panels, band, False, True, ax)

    @property
    def _doubts(self) -> list[str]:
        return [
            f"The imputations found different directions for {label}: {count} of {len(self.fits)} "
            "are "
            "far from the first. Their mean may describe none; give all fits one start=."
            for label in self._matches[0]
            if (count := sum(match[label][2] < _SAME_DIRECTION for match in self._matches))
        ]

    @property
    def notes(self) -> tuple[str, ...]:
        """The notes under the summary: on the pooling, and those that most fits have."""
        counts = Counter(note for each in self.fits for note in each.notes)
        return *self._doubts, *(
            note for note, count in counts.items() if 2 * count > len(self.fits)
        )

    def summary(self, alpha: float = 0.05) -> "Summary":
        """Return the summary, with the fraction of missing information as `fmi`."""
        from gplsiam.report.summary.pooled_content import summarise_pooled

        return summarise_pooled(self, alpha)


def _outline(fit: GPLSIAMResults) -> dict[str, Any]:
    return {
        "formula": fit.formula,
        "family or link": (fit.family, fit.link),
        "covariance": fit.cov_type,
        "levels or terms": (linear_term(fit._estimate).names(), list(fit.edf.index)),
    }


def _on_grid(table: pd.DataFrame, grid: pd.DataFrame, axes: list[str]) -> Array:
    """Return a curve and its error at the points of another fit's grid."""
    values = table[["fit", "se"]].to_numpy()
    if table[axes].equals(grid[axes]):
        return values
    varying = [name for name in axes if grid[name].nunique() > 1]
    ours, theirs = (own[varying].apply(pd.to_numeric).to_numpy(float) for own in (table, grid))
    ours = ours if len(varying) > 1 else ours[:, 0]
    found = scipy.interpolate.griddata(ours, values, theirs, rescale=True)
    return np.asarray(found).reshape(len(grid), 2)
