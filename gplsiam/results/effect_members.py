"""Contrasts and effects: the numbers that go in an abstract."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, Literal

import pandas as pd

from gplsiam._typing import PerRow
from gplsiam.data.new_rows import load_new
from gplsiam.errors import GPLSIAMError, check_whole
from gplsiam.inference import predictor
from gplsiam.inference.answers import Answer
from gplsiam.inference.covariance.gradients import Scale
from gplsiam.inference.effects import (
    attribution,
    column_effects,
    least_risk,
    mixtures,
    row_contrasts,
)
from gplsiam.inference.effects.effect_values import Points
from gplsiam.inference.effects.refusals import require_same_order, require_same_strata
from gplsiam.inference.effects.targets import change_of
from gplsiam.inference.predictions import differences
from gplsiam.inference.predictions.prediction import checked
from gplsiam.results.by_class import require_one_class
from gplsiam.results.horizons import Horizons, by_time_and_cause
from gplsiam.results.joining import answer_of, answered, shared

Which = Literal["linear", "link", "mean", "quantile", "probability", "risk", "rmst"]


class Effects(Horizons):
    @answered
    @by_time_and_cause
    def contrast(
        self,
        data: Any,
        reference: Any,
        average: bool = False,
        *,
        which: Which = "linear",
        exponentiate: bool = False,
        alpha: float = 0.05,
        offset: PerRow = None,
        weights: PerRow = None,
        ratio: bool = False,
        q: float | None = None,
        category: Any = None,
        time: Any = None,
        cause: Any = None,
    ) -> Answer:
        """Return the prediction of each row of `data` minus that of `reference`.

        Parameters
        ----------
        data : DataFrame
        reference : DataFrame
            One row, or one for each row of `data`, matched by position. With `lags`, a single row
            stands for a series that never changes.
        average : bool
            Return one row, the mean of the differences.
        which : str
            Subtract on the scale of the link (`"linear"`) or of the `"mean"`; or take a
            `"quantile"` of the response, or the `"probability"` of a category. For times to an
            event, the `"risk"` by a `time`, or the restricted mean `"rmst"` up to it.
        exponentiate : bool
            Turn the estimate and its limits into a rate or odds ratio. `se` stays that of its log.
        alpha : float
            One less the level of the intervals.
        offset : str or array, optional
            As for `predict`, for both sides. An offset that was an array cancels on the link scale.
        weights : str or array, optional
            How much each row counts in the mean. By default a binomial row counts for its trials,
            and any other row once.
        ratio : bool
            With `which="mean"`, divide the two means, as for a marginal risk ratio. `se` is that
            of the log.
        q, category : optional
            The level of the quantile, and the category. On the link scale, the multinomial class
            whose log odds are meant.
        time : number, duration or list, optional
            The time of a risk, or of a hazard ratio that changes with time.
        cause : label, optional
            One of several competing causes. A risk may also be of `"any"`.

        Returns
        -------
        DataFrame
            `estimate`, `se`, `lower` and `upper`.
        """
        scale = self._scale_at(time, cause, which, exponentiate, alpha, ratio, q, category)
        if weights is not None and not average:
            raise GPLSIAMError("weights= belongs to the mean over rows, so it needs average=True.")
        base = self._fitted_rows.others(reference, scale, offset)
        rows = (
            self._fitted_rows.weighted(data, scale, weights, offset)
            if average
            else self._fitted_rows.others(data, scale, offset)
        )
        require_same_order(data, reference)
        require_same_strata(self._fitted_rows.encoder(scale), data, reference)
        rows, sampling = self._fitted_rows.sampled(rows, data, scale) if average else (rows, None)
        rows, base = (checked(self._estimate, each, blank=True) for each in (rows, base))
        if average or not scale.is_risk:
            return row_contrasts.contrast(
                self._fit_for(scale), rows, base, scale, average, sampling
            )
        of_pairs = partial(self._row_risks, scale) if self._joint.family.has_risk_sets else None
        return row_contrasts.contrast(self._joint_widened, rows, base, scale, False, None, of_pairs)

    @answered
    @by_time_and_cause
    def effect(
        self,
        variable: str | Sequence[str],
        at: Any = None,
        reference: Any = None,
        by: str | None = None,
        *,
        which: Which = "linear",
        exponentiate: bool = False,
        alpha: float = 0.05,
        data: Any = None,
        weights: PerRow = None,
        offset: PerRow = None,
        ratio: bool = False,
        difference: bool = False,
        q: float | None = None,
        category: Any = None,
        lag: int | Sequence[int] | Literal["each", "cumulative"] | None = None,
        time: Any = None,
        cause: Any = None,
    ) -> Answer:
        """Return the mean change over the training rows when a column is set to some values.

        The column changes wherever it enters: in every term, expression and offset, at every lag.

        Parameters
        ----------
        variable : str or list of str
            A column of the data, or several to set together. Also a matrix that a smooth sums
            over, or the label of an index.
        at : value or list, optional
            By default its levels, or a grid over its range. For several columns, a dict of those.
        reference : value or "minimum", optional
            What the change is measured from; by default the median, or the first level. A minimum
            is each group's own, between its 1st and 99th percentiles. The value used is in the
            result's `attrs["reference"]`.
        by : str, optional
            Average within each level of this column.
        which, exponentiate, alpha, weights, offset, ratio, q, category, time, cause
            As for `contrast`.
        data : DataFrame, optional
            Average over these rows instead.
        difference : bool
            With `by`, give each later group's effect minus the first's, and its `pvalue`.
        lag : int, (first, last), "each" or "cumulative", optional
            Change the variable at this lag or these lags alone. The last two, or a list of three
            or more lags, give a row for each `lag`; `"cumulative"` is over all lags up to that.

        Returns
        -------
        DataFrame
            The values of `by` and `variable`, then `estimate`, `se`, `lower` and `upper`.

        Examples
        --------
        >>> from gplsiam import datasets, gam
        >>> data, truth = datasets.simulate("poisson1", n=3200, seed=0)
        >>> res = gam(truth.formula, data, family="poisson")
        >>> res.effect("x", at=1, reference=0, exponentiate=True)["estimate"].round(1).tolist()
        [2.0]
        """
        names = _names(variable)
        scale = self._scale_at(time, cause, which, exponentiate, alpha, ratio, q, category)
        has_rows = any(each is not None for each in (data, self._source, by, weights, offset))
        population = (
            self._fitted_rows.population(data, scale, weights, offset, by) if has_rows else None
        )
        encoder = self._fitted_rows.encoder(scale)
        return column_effects.effect(
            self._fit_for(scale), encoder, population, names, at, reference, scale, difference, lag
        )

    @shared
    def minimum(
        self,
        variable: str,
        by: str | None = None,
        *,
        alpha: float = 0.05,
        data: Any = None,
        seed: int = 0,
    ) -> pd.DataFrame:
        """Return the value of a variable at which its effect on the link scale is least.

        It is sought between the 1st and 99th percentiles, as for `reference="minimum"`. Its limits
        are quantiles of the same value in curves that are drawn from the fit's errors.

        Parameters
        ----------
        variable, by, alpha, data
            As for `effect`. Each group has its own percentiles.
        seed : int
            For the draws.

        Returns
        -------
        DataFrame
            Any `by`, then `estimate`, `se`, `lower` and `upper`.
        """
        require_one_class(self, "minimum()")
        return least_risk.minimum(answer_of(Effects._curves, self, variable, by, alpha, data), seed)

    def _curves(self, variable: str, by: Any, alpha: float, data: Any, at: Any = None) -> Answer:
        scale = self._scale_at(None, None, "linear", alpha=alpha)
        population = self._fitted_rows.population(data, scale, by=by)
        encoder = self._fitted_rows.encoder(scale)
        return column_effects.fine_curves(
            self._for("linear"), encoder, population, variable, at, scale
        )

    def _points(self, names: list[str], data: Any = None, **more: Any) -> Points:
        """Return how some variables are spread over the rows."""
        population = self._fitted_rows.population(data, Scale(), **more)
        encoder = self._record.encoder.with_strata() if data is None else self._record.encoder
        return Points(change_of(self._estimate, encoder, names), population)

    @answered
    @by_time_and_cause
    def slope(
        self,
        variable: str,
        by: str | None = None,
        *,
        which: Which = "linear",
        exponentiate: bool = False,
        alpha: float = 0.05,
        data: Any = None,
        weights: PerRow = None,
        offset: PerRow = None,
        difference: bool = False,
        q: float | None = None,
        category: Any = None,
        time: Any = None,
        cause: Any = None,
    ) -> Answer:
        """Return the mean derivative in a column, wherever it enters. That in a date is per day.

        A jump, as in `I(age >= 65)`, has no derivative and is left out.
        The arguments, and the result's columns, are as for `effect`.
        """
        scale = self._scale_at(time, cause, which, exponentiate, alpha, False, q, category)
        if scale.is_risk:
            raise GPLSIAMError(f"slope takes no which={which!r}. Use effect() between two values.")
        population = self._fitted_rows.population(data, scale, weights, offset, by)
        encoder = self._fitted_rows.encoder(scale)
        return column_effects.slope(
            self._fit_for(scale), encoder, population, variable, scale, difference
        )

    @answered
    @by_time_and_cause
    def index_effect(
        self,
        label: str | None = None,
        *,
        which: Which = "linear",
        exponentiate: bool = False,
        alpha: float = 0.05,
        data: Any = None,
        weights: PerRow = None,
        offset: PerRow = None,
        ratio: bool = False,
        difference: bool = False,
        step: float | Literal["iqr", "sd"] | Mapping[str, float] | None = None,
        quantiles: Sequence[float] | None = None,
        reference: float | None = None,
        q: float | None = None,
        category: Any = None,
        time: Any = None,
        cause: Any = None,
    ) -> Answer:
        """Return the mean change when all covariates of an index rise together.

        Parameters
        ----------
        label : str, optional
            As in `edf`; without its group, all groups. By default every index.
        which, exponentiate, alpha, data, weights, offset, ratio, q, category, time, cause
            As for `effect`.
        difference : bool
            Give each later group's effect minus the first's, and its `pvalue`.
        step : number, "iqr", "sd" or mapping, optional
            Each covariate rises by this many of its units; by its interquartile range or standard
            deviation; or by its own step. By default by one. With `q=` a unit is a quantile group,
            and its effect is the mean over the steps from the lowest group to the highest.
        quantiles : list of float, optional
            Instead, set all covariates to the same quantile, for each of these levels.
        reference : float, optional
            The level that those are measured from; by default 0.5.

        Returns
        -------
        DataFrame
            Any `quantile`, then `estimate`, `se`, `lower` and `upper` by label, each over the rows
            of its group.
        """
        if quantiles is None and reference is not None:
            raise GPLSIAMError("reference= is the level that quantiles= are measured from.")
        if quantiles is not None and step is not None:
            raise GPLSIAMError("Give either step= or quantiles=, not both.")
        scale = self._scale_at(time, cause, which, exponentiate, alpha, ratio, q, category)
        return mixtures.index_effect(
            self._fit_for(scale),
            self._fitted_rows.encoder(scale),
            self._fitted_rows.population(data, scale, weights, offset),
            label,
            scale,
            1.0 if step is None else step,
            None if quantiles is None else (quantiles, 0.5 if reference is None else reference),
            difference,
        )

    @answered
    @by_time_and_cause
    def attributable(
        self,
        variable: str | Sequence[str],
        reference: Any,
        between: tuple[float | str | None, float | str | None] | None = None,
        *,
        alpha: float = 0.05,
        data: Any = None,
        weights: PerRow = None,
        offset: PerRow = None,
        by: str | None = None,
        total: bool = False,
        time: Any = None,
        cause: Any = None,
    ) -> Answer:
        """Return the events that are due to a variable differing from a reference value.

        They are the expected events less those expected with the variable at the reference, in
        every term and at every lag.

        Parameters
        ----------
        variable, reference
            As for `effect`: a column, the label of an index, or several columns with a dict.
        between : (low, high), optional
            Count only what values in this range cause, such as `(None, 20)`. An end may be the
            `"reference"`, or the `"minimum"` if that is the reference: `(None, "minimum")` is cold
            and `("minimum", None)` heat, at each group's own minimum.
        alpha, data, offset
            As for `effect`.
        weights : str or array, optional
            What multiplies each row's mean to give its events; by default the model's weights.
        by : str, optional
            Count within each level of this column. The numbers add up to that of all rows.
        total : bool
            With `by`, add up the groups, each of which keeps its own reference.
        time, cause
            For times to an event: count those by this time, as if nobody were censored.

        Returns
        -------
        DataFrame
            `estimate`, `se`, `lower` and `upper` of the `fraction` and the `number` of events.
        """
        scale = self._scale_at(time, cause, "mean" if time is None else "risk", alpha=alpha)
        is_matched = self._estimate.family.takes_strata and not self._joint.family.has_risk_sets
        if is_matched and not (data is None and weights is None):
            raise GPLSIAMError(
                "With strata(), only the fitted sets have a baseline, so attributable takes "
                "neither data= nor weights=. For a part of them, use by=."
            )
        population = self._fitted_rows.population(data, scale, weights, offset, by, is_total=True)
        return attribution.attributable(
            self._fit_for(scale),
            self._fitted_rows.encoder(scale),
            population,
            _names(variable),
            reference,
            between,
            scale,
            total,
        )

    @answered
    def smooth_difference(
        self,
        label_a: str,
        label_b: str,
        data: Any = None,
        n: int = 200,
        *,
        exponentiate: bool = False,
        alpha: float = 0.05,
    ) -> Answer:
        """Return one group's curve minus another's, with a pointwise band.

        Both curves are centred, so the groups' main effects are not in it; `contrast` has those.

        Parameters
        ----------
        label_a, label_b : str
            As in `edf`.
        data : DataFrame, optional
            Compare at these rows, and not on a grid over the range that the curves share. Two
            indices have different axes, so for them this is the plainer comparison.
        n : int
            Points on the grid.
        exponentiate, alpha
            As for `contrast`.

        Returns
        -------
        DataFrame
            `x` on a grid (and `x2` for `te`), then `estimate`, `se`, `lower` and `upper`.
        """
        check_whole("n", n, 2)
        require_one_class(self, "smooth_difference()")
        scale = Scale("linear", exponentiate, alpha)
        pair = differences.find_pair(self._estimate, label_a, label_b)
        if data is None:
            return scale.answer(differences.on_grid(self._widened, pair, n))
        variables = predictor.smooths(self._estimate)[pair[0]].reads
        rows = load_new(data, self._record.encoder, variables)
        return scale.answer(differences.at_rows(self._widened, pair, rows))


def _names(variable: Any) -> list[Any]:
    names = list(variable) if isinstance(variable, list | tuple) else [variable]
    if not names or len(set(map(str, names))) < len(names):
        raise GPLSIAMError("variable must name a column, or several different ones.")
    return names
