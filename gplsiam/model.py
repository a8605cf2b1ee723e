"""The model and `gam`: where a formula meets its data."""

import inspect
import sys
from collections import ChainMap
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import Any, Literal, Self

from gplsiam._typing import PerRow
from gplsiam.data.dependence import in_series
from gplsiam.data.loading import Training, blaming_gaps
from gplsiam.data.series.ordering import require_time_order
from gplsiam.data.series.timeline import Timeline
from gplsiam.data.sources.clusters import ways_of
from gplsiam.data.sources.source import Source
from gplsiam.data.survey import Survey, SurveyDesign, with_survey
from gplsiam.data.table import Table
from gplsiam.errors import GPLSIAMError, check_choice, warn
from gplsiam.families.registry import as_family
from gplsiam.families.response import Response
from gplsiam.families.survival.episodes import as_fitted
from gplsiam.fitting.passes.progress import progress_bar
from gplsiam.fitting.passes.runtime import one_blas_thread
from gplsiam.likelihoods.likelihood import Likelihood
from gplsiam.noise.alternation import fit_in_turn
from gplsiam.results.fitted_model import GPLSIAMResults
from gplsiam.results.recipe import AtHand, Recipe
from gplsiam.results.recording import record_of, with_warm_ups
from gplsiam.search import driver
from gplsiam.search.seasons import with_seasons
from gplsiam.specification.equations import (
    Equation,
    for_classes,
    parse_formulas,
    read_data,
    with_event_from_weights,
    with_response,
)
from gplsiam.specification.final_rows import rows_to_fit
from gplsiam.specification.options import (
    Algorithm,
    Covariance,
    CovType,
    Method,
    NoiseOptions,
    Rho,
    RowOptions,
    Smoothing,
)
from gplsiam.specification.starts import read_starts
from gplsiam.storage.record import Record
from gplsiam.terms.sizes import within_spells
from gplsiam.terms.term import Term


def caller_scope() -> Mapping[str, Any]:
    """Return the variables of whoever called the calling function."""
    frame = sys._getframe(2)
    return ChainMap(frame.f_locals, frame.f_globals)


@dataclass(frozen=True, repr=False, eq=False)
class GPLSIAM:
    """A generalized partially linear single-index additive model, ready to fit.

    Make one with `GPLSIAM.from_formula`.

    Attributes
    ----------
    formula : str
    """

    formula: str
    _family: Likelihood
    _table: Table
    _training: Training
    _response: Response
    _mean: Equation
    _scale: Equation | None
    _noise: NoiseOptions
    _recipe: Recipe
    _survey: Survey | None
    _clusters: tuple[str, ...]

    @classmethod
    def from_formula(
        cls,
        formula: str | Sequence[str],
        data: Any,
        family: Any = "gaussian",
        link: Any = None,
        weights: PerRow = None,
        offset: PerRow = None,
        missing: Literal["drop", "raise", "indicate"] = "drop",
        *,
        context: Mapping[str, Any] | None = None,
        rho: Rho = None,
        ar_start: Any = None,
        dispersion: str | None = None,
        select: bool = False,
        gamma: float = 1.0,
        knots: Mapping[str, Any] | None = None,
        time: str | None = None,
        series: str | Sequence[str] | None = None,
        freq: Any = None,
        subset: Any = None,
        design: SurveyDesign | None = None,
    ) -> Self:
        """Read a formula and its data.

        Parameters
        ----------
        formula : str
            Such as `"y ~ g + s(x) + si(a, b, by=g)"`. It is run as Python code. For a family
            with several predictors, a list such as `["y ~ s(x)", "~ s(z)"]`.
        data : DataFrame
            From pandas, polars or Dask, or a dict of arrays.
        family : str or statsmodels family
            `gaussian`, `binomial`, `poisson`, `gamma`, `inverse_gaussian`, `quasipoisson`,
            `quasibinomial`, `negative_binomial` (or `nb`), `tweedie` or `beta`; fix an extra
            parameter as in `"nb(theta=2)"`. Also `cox`, `t`, `ordinal`, `multinomial`,
            `lognormal`, `weibull`, `quantile(0.9)`, `gaulss`, `gammals`, `zip`, `zinb`, `hurdle`,
            `ziplss`, `shash`, `gev` and `gpd`.
        link : str or statsmodels link, optional
            By default that of a statsmodels family, or else identity, logit or log.
        weights : str or array, optional
            Prior weights, as in R: they divide the variance.
        offset : str or array, optional
            Added to the linear predictor.
        missing : str
            `"drop"` the rows that lack a value that the model uses, or `"raise"` an error. With
            `"indicate"` a missing covariate has a level of its own, so that every row is fitted
            and predicted.
        context : mapping, optional
            Variables and functions for the formula; by default the caller's.
        rho : float or "estimate", optional
            AR(1) errors: working residuals that are h steps apart have the correlation rho ** h.
        ar_start : str or array, optional
            True in each row that starts a series.
        dispersion : str, optional
            A formula for the log of the scale, such as `"~ s(x) + si(a, b)"`.
        select : bool
            Penalize the straight part of each smooth too, so that a smooth or an index can vanish.
        gamma : float
            Above 1, smooth more, as if there were only 1 / `gamma` as many rows.
        knots : mapping, optional
            By covariate, the two ends of a cyclic smooth, or the knots of another.
        time : str, optional
            The column of evenly spaced dates or numbers that lags, `rho`, HAC errors and
            autocorrelations follow. An absent step is a gap. By default row order counts.
        series : str or list of str, optional
            The columns that tell one series from another.
        freq : str, offset or number, optional
            The step of `time`, in pandas' spelling: `"B"` for working days. By default it is the
            shortest gap, in calendar days, weeks or months if there is one row in each.
        subset : str or array, optional
            The rows to fit, as a condition such as `"age >= 20"` or as a mask. The others still
            give their values to lags, and stay in a `design`.
        design : SurveyDesign, optional
            How the sample was drawn. Errors, tests, smoothness and effects then follow it.

        Returns
        -------
        GPLSIAM

        Examples
        --------
        >>> from gplsiam import GPLSIAM, datasets
        >>> data, truth = datasets.simulate("wave", seed=1)
        >>> model = GPLSIAM.from_formula("y ~ si(z1, z2, z3, z4, z5)", data)
        >>> model.fit().converged
        True
        """
        given = {name: value for name, value in locals().items() if name not in ("cls", "data")}
        scope = caller_scope() if context is None else context
        rows = RowOptions(weights, offset, missing, subset)
        smoothing = Smoothing.of(select, gamma, knots)
        noise = NoiseOptions(rho, ar_start, Timeline.of(time, series, freq), dispersion)
        chosen = as_family(family, link)
        table = Table(data)
        whole = table.whole if table.is_lazy else table.whole.copy(deep=False)
        columns = table.names
        formulas, chosen = parse_formulas(formula, dispersion, table, chosen, scope)
        if chosen.causes and offset is not None:
            raise GPLSIAMError(
                "With competing causes, offset= could be of one or of all. Write offset() in the "
                "formula of each cause that has it."
            )
        if len(formulas) == 1 + len(chosen.further_predictors):
            noise = replace(noise, dispersion=None)
        if isinstance(family, str) and "cox.ph" in family:
            formulas, table, rows = with_event_from_weights(formulas, table, rows)
        written, table, training = read_data(formulas, table, scope, chosen, rows, smoothing, noise)
        recipe = Recipe(gam, whole, given | {"context": scope})
        recipe = recipe.detached(columns, training.encoder.reader.scope)

        survey = None
        if design is not None:
            if rho is not None:
                raise GPLSIAMError(
                    "design= allows for any dependence within clusters; leave out rho=."
                )
            # A scale that is estimated would undo any factor on the weights.
            training, survey = with_survey(design, table, training, not chosen.has_scale)
            smoothing = replace(
                smoothing, gamma=gamma * survey.effect if chosen.has_scale else gamma
            )
            written = [replace(each, smoothing=smoothing) for each in written]
        with one_blas_thread(), blaming_gaps(training):
            chosen, training, response = with_response(chosen, training)
            noise.check_family(chosen, response)
            written = for_classes(written, chosen, rows)
            first = written[0].equation(training, chosen, True)
            later = [each.equation(training, chosen, False) for each in written[1:]]
        scale = later.pop() if noise.dispersion is not None else None
        mean = reduce(Equation.beside, later, first).for_family(chosen, training.source)
        training = in_series(training, table, noise.linking) if noise.linking else training
        parts = chosen, table, training, response, mean, scale, noise, recipe, survey
        return cls(mean.formula, *parts, formulas[0].clusters)

    def fit(
        self,
        method: Method = "scoring",
        start: Mapping[str, Any] | None = None,
        seed: int = 0,
        *,
        maxiter: int | None = None,
        tol: float | None = None,
        progress: bool | None = None,
        cov_type: CovType = "nonrobust",
        groups: Any = None,
        maxlags: int | None = None,
    ) -> GPLSIAMResults:
        """Estimate the model.

        Parameters
        ----------
        method : str
            `"scoring"` (also `"REML"` or `"fREML"`), or `"paper"` for the algorithm as published.
        start : mapping, optional
            From an index's label to its starting weights, in the data's units. Such an index
            climbs from there, with no search.
        seed : int
            For the paper's random starts, and for the subsample on which large data is searched.
        maxiter : int, optional
            By default 100, or for the paper's method 500 over all restarts.
        tol : float, optional
            Stop when the next step's squared length, in standard errors, is below this (1e-5).
            For the paper's method, the relative change in the penalized likelihood (1e-6).
        progress : bool, optional
            Show a progress bar. By default only long fits do, in terminals and notebooks.
        cov_type : str
            `"nonrobust"` for the Bayesian covariance, or a sandwich: `"HC0"`, `"HC1"`, `"cluster"`,
            or `"HAC"` for rows that depend on their neighbours. Its bread is the expected
            information, as in R; that of statsmodels is the observed one.
        groups : str, list of str or array, optional
            Each row's cluster, for `cov_type="cluster"`. Two columns give two-way
            clustering. A term `cluster(id)` in the formula says the same as `groups="id"`, but
            leaves out a row with no id.
        maxlags : int, optional
            How far dependence reaches, for `cov_type="HAC"`. By default the residuals decide.

        Returns
        -------
        GPLSIAMResults

        Examples
        --------
        >>> from gplsiam import GPLSIAM, datasets
        >>> data, truth = datasets.simulate("wave", seed=1)
        >>> model = GPLSIAM.from_formula("y ~ si(z1, z2, z3, z4, z5, name='u')", data)
        >>> model.fit(start={"u": [1, 2, -1, 0.5, -1.5]}, cov_type="HC1").cov_type
        'HC1'
        """
        given = {name: value for name, value in locals().items() if name != "self"}
        given["start"] = dict(start) if isinstance(start, AtHand) else start
        recipe = replace(self._recipe, arguments={**self._recipe.arguments, **given})
        algorithm = Algorithm.of(method, seed, maxiter, tol)
        algorithm.check_model(self._mean.terms, self._family, self._noise)
        covariance = self._covariance(cov_type, groups, maxlags)
        training, noise = self._training, self._noise
        links_errors = noise.rho is not None or covariance.kind == "HAC"
        require_time_order(self._table, training.encoder, noise.ar_start, links_errors)
        source = rows_to_fit(
            training,
            self._table,
            self._mean.encoder,
            self._family,
            covariance.groups,
            noise.linking,
        )

        at_hand = start.record if isinstance(start, AtHand) else None
        was_two = at_hand and 2 in at_hand.encoder.response.statuses
        if was_two and training.encoder.response.statuses == (1,):
            raise GPLSIAMError("Under the first fit's 1/2 coding, these rows have no events.")
        fit_mean = partial(_fit, self._mean, algorithm, start, at_hand)
        scale_model, of_scale = self._scale, at_hand and at_hand.dispersion
        scale = (
            (partial(_fit, scale_model, algorithm, None, of_scale), scale_model.encoder)
            if scale_model
            else None
        )
        with progress_bar(progress), blaming_gaps(training):
            rows = as_fitted(source, self._mean.encoder, self._family)
            fit = fit_in_turn(fit_mean, rows, self._family, self._response, noise.rho, scale)
            record, doubts = record_of(
                fit, self._mean, self._scale, training, self._response, algorithm.method, covariance
            )
        if noise.ar_start is not None:
            name = noise.ar_start if isinstance(noise.ar_start, str) else None
            record = replace(record, ar_start=(name,))
        record = with_warm_ups(record, self._table)
        if doubts:
            warn(" ".join(doubts))
        source = fit.rows if rows is source else source
        return GPLSIAMResults(record, source, is_quiet=progress is False, recipe=recipe)

    def _covariance(self, kind: str, groups: Any, maxlags: int | None) -> Covariance:
        if self._clusters:
            if groups is not None or kind not in ("nonrobust", "cluster") or self._survey:
                raise GPLSIAMError(
                    "cluster() in the formula decides the covariance; leave out groups=, "
                    "cov_type= and design=."
                )
            kind, ways = "cluster", self._clusters
        else:
            ways = () if groups is None else ways_of(groups, self._table)
        if kind == "nonrobust" and not self._survey:
            kind = self._family.default_cov_type(self._training.source)
        covariance = Covariance(kind, ways, maxlags, self._survey)
        covariance.check_rows(self._response.n)
        return covariance

    def __repr__(self) -> str:
        return f"<GPLSIAM {self.formula!r}, {self._family.name}, {self._response.n:,} rows>"


_OPTIONS = [
    *list(inspect.signature(GPLSIAM.fit).parameters)[1:],
    *(GPLSIAM.from_formula.__kwdefaults__ or ()),
]


def _fit(
    equation: Equation,
    algorithm: Algorithm,
    start: Mapping[str, Any] | None,
    at_hand: Record | None,
    source: Source,
    likelihood: Likelihood,
    response: Response,
) -> driver.Outcome:
    terms: Sequence[Term] = equation.terms_to_fit(follow_rows=algorithm.method != "paper")
    control = algorithm.control(read_starts(terms, start), equation.samples)
    sizes = within_spells(equation.sizes, source, likelihood.time_keys)
    control = replace(control, sizes=sizes, at_hand=at_hand.estimate if at_hand else None)
    terms, control = with_seasons(terms, equation.encoder, source, control)
    return driver.fit(terms, source, likelihood, response, control)


def gam(
    formula: str | Sequence[str],
    data: Any,
    family: Any = "gaussian",
    link: Any = None,
    weights: PerRow = None,
    offset: PerRow = None,
    missing: Literal["drop", "raise", "indicate"] = "drop",
    *,
    context: Mapping[str, Any] | None = None,
    rho: Rho = None,
    ar_start: Any = None,
    dispersion: str | None = None,
    select: bool = False,
    gamma: float = 1.0,
    knots: Mapping[str, Any] | None = None,
    time: str | None = None,
    series: str | Sequence[str] | None = None,
    freq: Any = None,
    subset: Any = None,
    design: SurveyDesign | None = None,
    **options: Any,
) -> GPLSIAMResults:
    """Read a formula and fit it in one call, as in mgcv.

    The named arguments are those of `GPLSIAM.from_formula`.

    Parameters
    ----------
    formula : str
        Such as `"y ~ g + s(x) + si(a, b, by=g)"`.
    data : DataFrame
        From pandas, polars or Dask, or a dict of arrays.
    family : str or statsmodels family
        Such as `"poisson"`, `"binomial"` or `"nb"`; `GPLSIAM.from_formula` lists them.
    link : str or statsmodels link, optional
    weights : str or array, optional
    offset : str or array, optional
    missing : str
        `"drop"` or `"raise"`.
    context : mapping, optional
    rho : float or "estimate", optional
        AR(1) errors.
    ar_start : str or array, optional
    dispersion : str, optional
        A formula for the log of the scale.
    select : bool
    gamma : float
    knots : mapping, optional
    time : str, optional
        The column that orders the rows, for lags, `rho` and HAC errors.
    series : str or list of str, optional
    freq : str, offset or number, optional
    subset : str or array, optional
        The rows to fit.
    design : SurveyDesign, optional
    **options
        As for `GPLSIAM.fit`: `method`, `start`, `seed`, `cov_type` and so on.

    Returns
    -------
    GPLSIAMResults

    Examples
    --------
    >>> from gplsiam import datasets, gam
    >>> data, truth = datasets.simulate("poisson1", n=3200, seed=0)
    >>> res = gam("y ~ x + si(z1, z2) + si(z3, z4, z5)", data, family="poisson")
    >>> res.index_coefs.loc["si(z1, z2)", "coef"].round(1).tolist()
    [0.6, -0.8]
    """
    for name in options:
        check_choice("An option of gam", name, _OPTIONS)
    scope = caller_scope() if context is None else context
    with progress_bar(options.get("progress")):
        model = GPLSIAM.from_formula(
            formula,
            data,
            family,
            link,
            weights,
            offset,
            missing,
            context=scope,
            rho=rho,
            ar_start=ar_start,
            dispersion=dispersion,
            select=select,
            gamma=gamma,
            knots=knots,
            time=time,
            series=series,
            freq=freq,
            subset=subset,
            design=design,
        )
        return model.fit(**options)
