"""The results of one model fitted to several imputations."""

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import scipy

from gplsiam._typing import Array, AxesLike
from gplsiam.errors import GPLSIAMError, warn
from gplsiam.inference import pooling
from gplsiam.inference.answers import COLUMNS, in_memory, interval, through
from gplsiam.inference.covariance.reference import critical_value
from gplsiam.inference.predictions.bands import Band, find_smooth
from gplsiam.inference.predictor import rates
from gplsiam.results.by_class import by_label, class_fits, require_one_class, stacked, summed
from gplsiam.results.fitted_model import GPLSIAMResults
from gplsiam.results.joining import is_pooled
from gplsiam.terms.surfaces.surface import Surface

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from gplsiam.report.summary import Summary

_SAME_DIRECTION = 0.8  # the correlation of two imputations' indices, below which they are two
# What all imputations share, and what figures need of the first for their labels and rugs.
_COMMON = {
    *("formula", "family", "link", "method", "cov_type", "nobs", "dropped"),
    *("_record", "_part", "_number", "_estimate", "_joint", "_source"),
    *("_fitted_rows", "_history", "_new_rows"),
}


class NotPooledError(GPLSIAMError, AttributeError):
    """A member of a single fit has no pooled meaning."""


_OF_BAND = ["fit", "centre", "se"]


class PooledResults:
    """Fits to several imputations, joined by Rubin's rules. `gplsiam.pool` makes them.

    They have every member of `GPLSIAMResults` that has a pooled meaning, with the same arguments.
    Tables of effects gain the column `missing_information`.

    Attributes
    ----------
    fits : tuple of GPLSIAMResults
    formula, family, link, method, cov_type, nobs, dropped
        Those of the first fit.
    edf_total, df_resid, scale : float
        Their means.
    converged : bool
        Whether all fits did.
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
        for name in ("edf_total", "df_resid", "scale"):
            setattr(self, name, float(np.mean([getattr(each, name) for each in self.fits])))
        self.converged = all(each.converged for each in self.fits)
        self._fits = self.fits
        self._matches = [pooling.aligned(first._estimate, each._estimate) for each in self.fits]
        self._complete_df = float(np.mean([each._complete_df for each in self.fits]))
        if doubts := self._doubts:
            warn(" ".join(doubts))

    def __getattr__(self, name: str) -> Any:
        if name in _COMMON and "_first" in vars(self):
            return getattr(self._first, name)
        if name.startswith("_") or not hasattr(GPLSIAMResults, name):
            raise AttributeError(f"'PooledResults' object has no attribute {name!r}")
        raise NotPooledError(f"{name} has no pooled meaning. Each of .fits has its own.")

    def __repr__(self) -> str:
        return f"<PooledResults {self.formula!r}, {self.family}, {len(self.fits)} imputations>"

    @cached_property
    def predictors(self) -> "tuple[PooledResults, ...]":
        """The pooled results of each predictor."""
        if class_fits(self._first):
            return tuple(map(PooledResults, zip(*(each.predictors for each in self.fits))))
        later = zip(*(each.predictors[1:] for each in self.fits))
        return self, *map(PooledResults, later)

    @property
    def dispersion(self) -> "PooledResults | None":
        """The pooled model of the scale, or None."""
        fits = [each.dispersion for each in self.fits if each.dispersion]
        return PooledResults(fits) if fits else None

    @cached_property
    def _coefficients(self) -> pooling.PooledCoefficients:
        each = [each._coefficients for each in self.fits]
        return pooling.PooledCoefficients(each, self._complete_df)

    def _linear(self, alpha: float = 0.05) -> pd.DataFrame:
        return self._coefficients.table(alpha=alpha).set_axis(self._coefficients.names)

    @property
    def family_table(self) -> pd.DataFrame:
        """θ, cut points and their like. One that is positive is pooled as its log."""
        tables = [each.family_table for each in self.fits]
        if not all(each.index.equals(tables[0].index) for each in tables):
            raise GPLSIAMError(
                "The imputations differ in which categories they hold, so their cut points cannot "
                "be pooled. Merge rare categories."
            )
        estimate, se, lower, upper = np.transpose(tables, (2, 0, 1))
        # Limits that are uneven about the estimate were found on the log scale.
        is_log = ((lower > 0) & ~np.isclose(2 * estimate, lower + upper)).all(axis=0)
        sizes = np.where(is_log, estimate, 1)
        values = np.where(is_log, np.log(sizes), estimate)
        table = pooling.rubin(values, se / sizes, np.inf)[COLUMNS].to_numpy().T
        table = np.where(is_log, through(np.exp, np.exp)(table), table)
        return pd.DataFrame(table.T, tables[0].index, COLUMNS)

    @property
    def family_params(self) -> dict[str, float]:
        """The estimates of `family_table`."""
        return dict(self.family_table["estimate"])

    @property
    @stacked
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
        pooled = pooling.rubin(values[:, 0], values[:, 1], self._complete_df, alpha).set_axis(index)
        standard = pooling.rubin(values[:, 2], values[:, 3], self._complete_df, alpha).set_axis(
            index
        )
        for table in (pooled, standard):
            lengths = (table["estimate"] ** 2).groupby(level=0).transform("sum") ** 0.5
            table[COLUMNS] = table[COLUMNS].div(lengths, axis=0)
        sizes = standard["estimate"].abs()
        return pooled.rename(columns={"estimate": "coef"}).assign(
            lower=pooled["lower"].clip(-1),
            upper=pooled["upper"].clip(upper=1),
            std_coef=standard["estimate"],
            std_se=standard["se"],
            std_lower=standard["lower"].clip(-1),
            std_upper=standard["upper"].clip(upper=1),
            z=pooled["estimate"] / pooled["se"],
            share=sizes / sizes.groupby(level=0).transform("sum"),
        )

    @property
    def _index_table(self) -> pd.DataFrame:
        """Signs and order are aligned to the first fit's, and the weights have unit norm."""
        return self._weights()

    @property
    @summed
    def edf(self) -> pd.Series:
        """The mean effective degrees of freedom of each curve."""
        return self.smooth_table["edf"]

    @property
    @stacked
    def smooth_table(self) -> pd.DataFrame:
        """Each smooth's mean `edf` and `statistic`, median `sp`, and pooled `pvalue`."""
        table = self._first.smooth_table
        tables = [
            each.smooth_table.loc[[self._label(j, name) for name in table.index]]
            for j, each in enumerate(self.fits)
        ]
        stacked = {name: np.array([each_table[name] for each_table in tables]) for name in table}
        means = {name: stacked[name].mean(axis=0) for name in ("edf", "statistic")}
        return table.assign(
            **means,
            sp=np.median(stacked["sp"], axis=0),
            pvalue=pooling.pooled_pvalues(stacked["pvalue"]),
        )

    def _label(self, j: int, label: str) -> str:
        return self._matches[j].get(label, (label,))[0]

    def _has_index_axis(self, label: str) -> bool:
        term = self._estimate.terms[find_smooth(self._estimate, label)]
        is_slope = isinstance(term, Surface) and not term.margins[0].is_drawn
        return label in self._matches[0] and not is_slope

    @by_label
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
        intercept: bool = False,
    ) -> pd.DataFrame:
        """Return a pooled curve with its band. A grid covers the range that all fits share."""
        label = self._estimate.terms[find_smooth(self._estimate, label)].label
        options: Any = {"derivative": derivative, "seed": seed, "intercept": intercept}
        tables = in_memory(
            [
                each.smooth_estimates(self._label(j, label), data, n, **options)
                for j, each in enumerate(self.fits)
            ]
        )
        grid = tables[0]
        axes = [name for name in grid if name.startswith("x")]
        for each_table, each, match in zip(tables, self.fits, self._matches):
            each_table["se"] = (each_table["upper"] - each_table["lower"]) / (
                2 * critical_value(0.05, each._estimate)
            )
            each_table["centre"] = (each_table["upper"] + each_table["lower"]) / 2
            name, sign, _ = match.get(label, (label, 1, 1))
            if self._has_index_axis(label):
                # Each index is measured from its mean, since the weights differ.
                each_table["x"] = sign * (
                    each_table["x"] - each._index_mean(name)
                ) + self._first._index_mean(label)
            # A slope in an index, or on one, changes its sign with that index.
            each_table[["fit", "centre"]] *= (
                sign if derivative or not self._has_index_axis(label) else 1
            )
        values = np.array(
            [
                fit_table[_OF_BAND] if data is not None else _on_grid(fit_table, grid, axes)
                for fit_table in tables
            ]
        )
        fits, centres, errors = np.moveaxis(values, 2, 0)
        pooled = pooling.rubin(centres, errors, self._complete_df, alpha)
        fit, reach = fits.mean(axis=0), pooled["upper"] - pooled["estimate"]
        if simultaneous:
            whole, single = (
                self._first.smooth_estimates(label, data, n, alpha, flag, **options).eval(
                    "upper - lower"
                )
                for flag in (True, False)
            )
            reach *= whole.sum() / single.sum()
        lower, upper = interval(fit, centres.mean(axis=0) - fit, reach.to_numpy())
        table = grid[axes].assign(fit=fit, se=pooled["se"].to_numpy(), lower=lower, upper=upper)
        return table.dropna().reset_index(drop=True) if len(axes) == 1 and data is None else table

    def plot(
        self,
        terms: str | Sequence[str] | None = None,
        *,
        rug: bool = True,
        alpha: float = 0.05,
        simultaneous: bool = False,
        intercept: bool = False,
        exponentiate: bool = False,
        sharey: bool = False,
        ax: AxesLike = None,
    ) -> "Figure":
        """Draw a panel for each smooth, from `smooth_estimates`."""
        from gplsiam.report.plots.smooth_plots import plot_smooths

        require_one_class(self, "A pooled plot()")
        band, edf = Band(alpha, simultaneous, intercept=intercept), self.edf
        panels = []
        for panel in self._first._panels(terms, band, False, rug):
            n = 200 if len(panel.axis_names) == 1 else 50
            grid = self.smooth_estimates(
                panel.label, None, n, alpha, simultaneous, intercept=intercept
            )
            shown = (
                panel.grid.assign(**{name: grid[name] for name in ("fit", "lower", "upper")})
                if "x2" in grid
                else grid
            )
            names = ["Index"] if self._has_index_axis(panel.label) else panel.axis_names
            panels.append(replace(panel, grid=shown, edf=edf[panel.label], axis_names=names))
        return plot_smooths(panels, band, False, rug, ax, exponentiate, sharey)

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

    def summary(self, alpha: float = 0.05, *, exponentiate: bool = False) -> "Summary":
        """Return the summary, with the fraction of missing information as `fmi`."""
        from gplsiam.report.summary.pooled_content import summarise_pooled

        return summarise_pooled(self, alpha, exponentiate)


for _name in dir(GPLSIAMResults):
    if is_pooled(_member := getattr(GPLSIAMResults, _name)):
        setattr(PooledResults, _name, _member)


def _outline(fit: GPLSIAMResults) -> dict[str, Any]:
    encoder, scale = fit._record.encoder, fit._record.dispersion
    return {
        "formula": fit.formula,
        "family or link": fit._joint.family.as_asked,
        "covariance": fit.cov_type,
        "offset": ([each.source for each in encoder.offsets], encoder.offset_argument),
        "categories of the response": list(fit._joint.family.categories),
        "model of the noise": (fit._record.rho is None, scale and scale.formula),
        "levels or terms": (
            [term.names() for term in fit._tabled.design.linear.values()],
            list(fit.edf.index),
        ),
    }


def _on_grid(table: pd.DataFrame, grid: pd.DataFrame, axes: list[str]) -> Array:
    """Return a curve and its error at the points of another fit's grid."""
    values = table[_OF_BAND].to_numpy()
    if table[axes].equals(grid[axes]):
        return values
    varying = [name for name in axes if grid[name].nunique() > 1]
    ours, theirs = (
        points[varying].apply(pd.to_numeric).to_numpy(float) for points in (table, grid)
    )
    ours = ours if len(varying) > 1 else ours[:, 0]
    found = scipy.interpolate.griddata(ours, values, theirs, rescale=True)
    return np.asarray(found).reshape(len(grid), len(_OF_BAND))
