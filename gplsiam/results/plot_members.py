"""Figures. matplotlib is imported on first use."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from gplsiam._typing import AxesLike, PerRow
from gplsiam.inference import predictor
from gplsiam.inference.covariance.gradients import Scale
from gplsiam.inference.diagnostics.residuals import why_not_quantile, with_working_residuals
from gplsiam.inference.predictions.bands import Band
from gplsiam.inference.predictions.linear_curves import against_average
from gplsiam.report.plots.panels import Panel, linear_panels, panels
from gplsiam.results.by_class import class_fits, of_label, require_one_class
from gplsiam.results.coefficient_members import Coefficients
from gplsiam.results.cox_members import CoxChecks
from gplsiam.results.effect_members import Effects, Which
from gplsiam.results.joining import shared

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Plots(Coefficients, CoxChecks, Effects):
    def plot(
        self,
        terms: str | Sequence[str] | None = None,
        *,
        residuals: bool = False,
        rug: bool = True,
        alpha: float = 0.05,
        simultaneous: bool = False,
        intercept: bool = False,
        all_terms: bool = False,
        exponentiate: bool = False,
        sharey: bool = False,
        ax: AxesLike = None,
    ) -> "Figure":
        """Draw a panel for each smooth, from `smooth_estimates`.

        Parameters
        ----------
        terms : str or list of str, optional
            The labels to draw; a label without its group draws all groups. By default all, and
            those of a `dispersion` model after them.
        residuals : bool
            Add partial residuals.
        rug : bool
            Mark where the rows lie.
        alpha : float
            One less the level of the bands.
        simultaneous : bool
            Draw bands that cover a whole curve at once.
        intercept : bool
            Include the error of the intercept in the bands.
        all_terms : bool
            Add a panel for each linear term that is no interaction. A factor's is from
            `linear_estimates`, against its average level.
        exponentiate : bool
            Draw ratios, on a log axis.
        sharey : bool
            Give the panels of each predictor one vertical scale, and its surfaces one of colours.
            Lines are then centred like the curves, as in `linear_estimates`.
        ax : Axes or sequence of Axes, optional
            One for each panel.
        """
        from gplsiam.report.plots.labels import ratio_name
        from gplsiam.report.plots.smooth_plots import plot_smooths

        band = Band(alpha, simultaneous, intercept=intercept)
        gather = self._panels_of_classes if class_fits(self) else self._panels_of_predictors
        shown = gather(terms, (alpha, sharey) if all_terms else None, band, residuals, rug)
        if exponentiate:
            ratio = ratio_name(self.link, self._estimate.family.quantity)
            shown = [
                replace(p, quantity=ratio if p.quantity == Panel.quantity else "Ratio")
                for p in shown
            ]
        return plot_smooths(shown, band, residuals, rug, ax, exponentiate, sharey)

    def linear_estimates(self, label: str, alpha: float = 0.05) -> pd.DataFrame:
        """Return a linear term of one variable against its average over the fitted rows.

        Parameters
        ----------
        label : str
            As in `importance`.
        alpha : float
            One less the level of the intervals, which are those of `t_test` for each contrast.

        Returns
        -------
        DataFrame
            `x`, `fit`, `se`, `lower` and `upper`: at each level of a factor, or at up to 200 of
            the fitted values of a number.
        """
        require_one_class(self, "linear_estimates()")
        rows = self._fitted_rows.required()
        return against_average(self._coefficients, self._record.encoder, rows, label, alpha)

    def _linear_panels(self, alpha: float, is_centred: bool) -> list[Panel]:
        rows = self._fitted_rows.required()
        return linear_panels(
            self._widened, self._coefficients, self._record.encoder, rows, alpha, is_centred
        )

    def _panels_of_predictors(
        self, terms: Any, linear: tuple[float, bool] | None, band: Band, *more: bool
    ) -> list[Panel]:
        added = self._linear_panels(*linear) if linear else []
        for name, other in self._later_predictors.items() if terms is None else ():
            if other._estimate.terms[1:]:
                of_predictor = other._panels(None, band, *more)
                added += [each.of_predictor(name, other.link) for each in of_predictor]
        has_own = terms is not None or self._estimate.terms[1:] or not added
        return [*(self._panels(terms, band, *more) if has_own else []), *added]

    def _panels_of_classes(
        self, terms: Any, linear: tuple[float, bool] | None, band: Band, *more: bool
    ) -> list[Panel]:
        wanted = [
            of_label(self, each) for each in ([terms] if isinstance(terms, str) else terms or ())
        ]
        shown = []
        for label, fit in self.classes.items():
            chosen = [name for of, name in wanted if of == label] or None
            has_own = chosen if wanted else fit._estimate.terms[1:]
            of_predictor = fit._panels(chosen, band, *more) if has_own else []
            of_predictor += fit._linear_panels(*linear) if linear else []
            shown += [each.of_class(label) for each in of_predictor]
        return shown or self._panels(None, band, *more)

    def _panels(self, terms: Any, band: Band, residuals: bool, rug: bool) -> list[Panel]:
        source = self._source if rug else None
        if residuals and self._joint.family.has_risk_sets:
            episodes = self._follow_up.of_cause(self._number)
            source = episodes.mapped(partial(with_working_residuals, self._estimate, 0))
        elif residuals:
            rows = self._part[0]._rows if self._part else self._rows
            source = rows.mapped(partial(with_working_residuals, self._joint, self._number))
        return panels(self._widened, terms, source, band)

    @shared
    def plot_effect(
        self,
        variable: str,
        other: str | None = None,
        *,
        at: Any = None,
        reference: Any = None,
        by: str | None = None,
        which: Which = "linear",
        exponentiate: bool = False,
        alpha: float = 0.05,
        data: Any = None,
        ax: AxesLike = None,
        weights: PerRow = None,
        offset: PerRow = None,
        ratio: bool = False,
        lag: Any = None,
        time: Any = None,
        cause: Any = None,
        category: Any = None,
    ) -> "Figure":
        """Draw the table of `effect` on the variable's own axis, or for two as contours.

        Parameters
        ----------
        variable, other : str
            One column of the data, or two.
        at, reference, by, which, exponentiate, alpha, data, weights, offset, ratio
            As for `effect`. Without `at`, each group is drawn over its own range.
        lag, time, cause, category
            Likewise.
        ax : Axes or sequence of Axes, optional
            One; or for more than six groups, one for each.
        """
        from gplsiam.report.plots.effect_plots import plot_effect

        names = [variable] if other is None else [variable, other]
        table = self.effect(
            names,
            at,
            reference,
            by,
            which=which,
            exponentiate=exponentiate,
            alpha=alpha,
            data=data,
            weights=weights,
            offset=offset,
            ratio=ratio,
            lag=lag,
            time=time,
            cause=cause,
            category=category,
        )
        labels = [n for n in ("cause", "time") if n in table and n not in (*names, by)]
        fixed = {name: table[name].iloc[0] for name in labels if table[name].nunique() == 1}
        table = table.drop(columns=list(fixed))
        table = table.astype({"time": str}) if np.size(time) > 1 else table
        table.attrs["where"] = fixed | ({} if category is None else {"category": category})
        scale, rug = Scale(which, exponentiate, alpha, ratio), None
        first = self._fits[0]
        if other is None and (data is not None or first._source):
            rows = data if data is None or time is None else first._fitted_rows.at_time(data, time)
            points = first._points(names, rows, weights=weights, by=by)
            rug = points.values(variable)
            table = points.within_groups(table) if by and at is None else table
        if "lag" in table and variable != "lag":
            table = table.astype({"lag": str})
        return plot_effect(table, by, scale, self.link, self._estimate.family.quantity, ax, rug)

    @shared
    def plot_lags(
        self,
        variable: str,
        at: Any = None,
        reference: Any = None,
        by: str | None = None,
        *,
        cumulative: bool = False,
        exponentiate: bool = False,
        alpha: float = 0.05,
        data: Any = None,
        ax: AxesLike = None,
    ) -> "Figure":
        """Draw the table of `effect(lag="each")`: against the lag, or without `at` as a surface.

        Parameters
        ----------
        variable, at, reference, by, exponentiate, alpha, data
            As for `effect`. A surface covers its group's own range.
        cumulative : bool
            Draw the effect over all lags up to each.
        ax : Axes or sequence of Axes, optional
            One, or one for each group.
        """
        from gplsiam.report.plots.effect_plots import plot_lags

        require_one_class(self, "plot_lags()")
        options: Any = {"exponentiate": exponentiate, "alpha": alpha, "data": data}
        lag: Any = "cumulative" if cumulative else "each"
        table = self.effect(variable, at, reference, by, lag=lag, **options)
        if by and at is None:
            table = self._fits[0]._points([variable], data, by=by).within_groups(table)
        scale, quantity = Scale("linear", exponentiate, alpha), self._estimate.family.quantity
        return plot_lags(table, variable, by, at is None, scale, self.link, quantity, ax)

    @shared
    def plot_index(
        self, *, standardised: bool = True, alpha: float = 0.05, ax: AxesLike = None
    ) -> "Figure":
        """Draw the weights of each index with their intervals, from `index_coefs`.

        Lags and smooth weights are drawn as a curve with a band. Of many others, the largest are.

        Parameters
        ----------
        standardised : bool
            Draw the weights of standardised covariates, which can be compared with each other.
            Smooth weights keep the data's units.
        alpha : float
            One less the level of the intervals.
        ax : Axes or sequence of Axes, optional
            One for each `si` in the formula; its groups share a panel.
        """
        from gplsiam.report.plots.weight_plots import plot_weights, trend_in_words

        require_one_class(self, "plot_index()")
        terms = list(predictor.owned_indices(self._estimate).values())
        table = self._weights(alpha)
        owners = predictor.owned_indices(self._estimate).items()
        trends = {term.label: trend_in_words(self._estimate, i) for i, term in owners}
        return plot_weights(table, terms, standardised, alpha, ax, trends)

    def plot_rootogram(self, most: int | None = None, *, ax: AxesLike = None) -> "Figure":
        """Draw the table of `rootogram`. A bar that ends outside the shading is a miss of the
        family.
        """
        from gplsiam.report.plots.residual_plots import plot_rootogram

        return plot_rootogram(self.rootogram(most), self._record.encoder.response.name, ax)

    def plot_diagnostics(
        self, *, seed: int = 0, replicates: int | None = None, ax: AxesLike = None
    ) -> "Figure":
        """Draw quantile residuals against fitted values and row order, and their worm plot.

        A fourth panel shows `autocorrelation()`, or a Cox model's Schoenfeld residuals over time.

        Parameters
        ----------
        seed : int
            For the randomization of discrete responses.
        replicates : int, optional
            As for `diagnostics`. Several replicates are drawn as a density.
        ax : sequence of Axes, optional
            Four, or three to leave out the last panel.
        """
        from gplsiam.report.plots.residual_plots import plot_residuals

        family = self._estimate.family
        exact = family.takes_strata or why_not_quantile(family, self._record.response) is None
        kind = "Quantile residual" if exact else "Deviance residual"
        table = self.diagnostics(seed, replicates)
        first = next(iter(self.classes.values()), self)
        correlations = None if family.has_risk_sets else first.autocorrelation()
        return plot_residuals(table, correlations, kind, self.nobs, ax)
