"""The model and `gam`: where a formula meets its data."""

import numbers
import sys
from collections import ChainMap
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Literal, Self

from gplsiam import driver
from gplsiam._typing import Array
from gplsiam.data.covariates import spell_out
from gplsiam.data.loading import Training, is_dask, load_training, with_clusters
from gplsiam.data.table import Table
from gplsiam.errors import GPLSIAMError, check_choice, check_whole, warn
from gplsiam.families.base import Family
from gplsiam.families.registry import as_family
from gplsiam.families.response import Response, describe_response
from gplsiam.fitting.runtime import one_blas_thread
from gplsiam.formula.parse import parse
from gplsiam.formula.spelling import display
from gplsiam.inference.events import are_edges_settled
from gplsiam.inference.sandwich import with_sandwich
from gplsiam.notes import doubts, remarks
from gplsiam.paper.index import require_published
from gplsiam.record import Record
from gplsiam.results import GPLSIAMResults
from gplsiam.search.starts import read_starts
from gplsiam.terms.base import Term
from gplsiam.terms.build import build_terms, plan_smooths, predictors

Method = Literal["scoring", "paper"]
CovType = Literal["nonrobust", "HC0", "HC1", "cluster"]

# The default maxiter and tol of each method.
_DEFAULTS = {"scoring": (100, 1e-5), "paper": (500, 1e-6)}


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
    _family: Family
    _data: Any
    _training: Training
    _response: Response
    _terms: tuple[Term, ...]
    _samples: Mapping[int, Array]
    _notes: tuple[str, ...]

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Any,
        family: Any = "gaussian",
        link: Any = None,
        weights: Any = None,
        offset: Any = None,
        missing: Literal["drop", "raise"] = "drop",
        *,
        context: Mapping[str, Any] | None = None,
    ) -> Self:
        """Read a formula and its data.

        Parameters
        ----------
        formula : str
            Such as `"y ~ g + s(x) + si(a, b, by=g)"`. It is run as Python code.
        data : DataFrame
            From pandas, polars or Dask, or a dict of arrays.
        family : str or statsmodels family
            `gaussian`, `binomial`, `poisson`, `gamma`, `inverse_gaussian`, `quasipoisson`,
            `quasibinomial`, `negative_binomial` (or `nb`), `tweedie` or `beta`. Fix an extra
            parameter as in `"nb(theta=2)"`.
        link : str or statsmodels link, optional
            By default that of a statsmodels family, or else identity, logit or log.
        weights : str or array, optional
            Prior weights, as in R: they divide the variance.
        offset : str or array, optional
            Added to the linear predictor.
        missing : str
            `"drop"` the rows that lack a value that the model uses, or `"raise"` an error.
        context : mapping, optional
            Variables and functions for the formula; by default the caller's.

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
        check_choice("missing", missing, ("drop", "raise"))
        scope = caller_scope() if context is None else context
        chosen = as_family(family, link)
        data = data if is_dask(data) else Table(data).data
        parsed = parse(formula, [str(name) for name in data.columns.tolist()])
        if parsed.adds_columns and chosen.takes_trials:
            raise GPLSIAMError(
                f"A binomial response cannot be the sum {display(parsed.response)}. For counts "
                "write cbind(successes, failures)."
            )
        parsed, data, lags = spell_out(parsed, data, scope)
        plans = plan_smooths(parsed, scope)
        training = load_training(
            data, parsed, predictors(parsed, plans), scope, weights, offset, missing, lags
        )
        encoder = training.encoder
        source = training.source
        with one_blas_thread():
            response = describe_response(source, encoder.response, chosen)
            terms, samples, notes = build_terms(
                parsed, plans, encoder.variables, training.contrasts, source
            )
        return cls(
            parsed.text, chosen, data, training, response, tuple(terms), samples, tuple(notes)
        )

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
    ) -> GPLSIAMResults:
        """Estimate the model.

        Parameters
        ----------
        method : str
            `"scoring"`, or `"paper"` for the algorithm as published.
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
            `"nonrobust"` for the Bayesian covariance, or a sandwich: `"HC0"`, `"HC1"`, `"cluster"`.
        groups : str or array, optional
            Each row's cluster, for `cov_type="cluster"`.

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
        if method == "paper":
            require_published(self._terms)
        terms = self._terms if method == "paper" else self._terms_following_rows()
        control = self._control(method, read_starts(terms, start), seed, maxiter, tol, progress)
        check_choice("cov_type", cov_type, ("nonrobust", "HC0", "HC1", "cluster"))
        if (cov_type == "cluster") != (groups is not None):
            raise GPLSIAMError("cov_type='cluster' and groups= go together; give both or neither.")
        training = self._training
        source = training.source if groups is None else with_clusters(training, self._data, groups)
        outcome = driver.fit(terms, training.source, self._family, self._response, control)
        estimate = outcome.estimate
        if outcome.at_edge and are_edges_settled(estimate, training.source):
            outcome = replace(outcome, at_edge=False)
        warnings = doubts(outcome)
        notes = [*warnings, *self._notes, *remarks(training, self._response, outcome)]
        if cov_type != "nonrobust":
            estimate, on_sandwich = with_sandwich(estimate, source, cov_type)
            notes += on_sandwich
        if warnings:
            warn(" ".join(warnings))
        record = Record(
            self.formula,
            training.encoder,
            self._response,
            estimate,
            method,
            cov_type,
            outcome.dropped,
            tuple(notes),
        )
        return GPLSIAMResults(record, source)

    def _terms_following_rows(self) -> tuple[Term, ...]:
        smooths = (self._terms[i].following(sample) for i, sample in self._samples.items())
        return (self._terms[0], *smooths)

    def _control(
        self,
        method: str,
        start: Mapping[int, Array],
        seed: int,
        maxiter: int | None,
        tol: float | None,
        progress: bool | None,
    ) -> driver.Control:
        check_choice("method", method, _DEFAULTS)
        maxiter = _DEFAULTS[method][0] if maxiter is None else maxiter
        tol = _DEFAULTS[method][1] if tol is None else tol
        check_whole("maxiter", maxiter, 1)
        check_whole("seed", seed, 0)
        if not isinstance(tol, numbers.Real) or not tol > 0:
            raise GPLSIAMError(f"tol must be a positive number, not {tol!r}.")
        return driver.Control(method, start, seed, maxiter, tol, progress, self._samples)

    def __repr__(self) -> str:
        return f"<GPLSIAM {self.formula!r}, {self._family.name}, {self._response.n:,} rows>"


def gam(
    formula: str,
    data: Any,
    family: Any = "gaussian",
    link: Any = None,
    weights: Any = None,
    offset: Any = None,
    missing: Literal["drop", "raise"] = "drop",
    *,
    context: Mapping[str, Any] | None = None,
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
    known = ("method", "start", "seed", *(GPLSIAM.fit.__kwdefaults__ or ()))
    for name in options:
        check_choice("An option of gam", name, known)
    scope = caller_scope() if context is None else context
    model = GPLSIAM.from_formula(
        formula, data, family, link, weights, offset, missing, context=scope
    )
    return model.fit(**options)
