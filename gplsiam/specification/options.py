"""The options of a model and of a fit, as frozen objects. All their checks are here."""

import numbers
from collections.abc import Mapping, Sequence
from typing import Any, Literal, Self

import numpy as np

from gplsiam._frozen import frozen
from gplsiam._typing import Array
from gplsiam.data.series.predecessors import Linking
from gplsiam.data.series.timeline import Timeline
from gplsiam.data.survey import Survey
from gplsiam.errors import GPLSIAMError, check_choice, check_whole, count_rows
from gplsiam.families.response import Response
from gplsiam.likelihoods.likelihood import Likelihood
from gplsiam.paper.algorithm import solve_as_published
from gplsiam.paper.published_index import require_published
from gplsiam.search.driver import Control
from gplsiam.terms.term import Term

Rho = float | Literal["estimate"] | None
Method = Literal["scoring", "paper", "REML", "fREML"]
CovType = Literal["nonrobust", "HC0", "HC1", "HAC", "cluster"]

# The default maxiter and tol of each method.
_DEFAULTS = {"scoring": (100, 1e-5), "paper": (500, 1e-6)}
_OTHER_METHODS = ("ML", "GCV.Cp", "GACV.Cp", "P-REML", "P-ML", "NCV")


@frozen
class RowOptions:
    """What says how much each row counts, and what is added to its predictor."""

    weights: Any
    offset: Any
    missing: str
    subset: Any = None

    def __post_init__(self) -> None:
        check_choice("missing", self.missing, ("drop", "raise", "indicate"))


@frozen
class Smoothing:
    """The options that concern all smooths."""

    select: bool
    gamma: float
    knots: Mapping[str, Array]

    @classmethod
    def of(cls, select: Any, gamma: Any, knots: Any) -> Self:
        if not isinstance(select, bool | np.bool_):
            raise GPLSIAMError(f"select must be True or False, not {select!r}.")
        if not isinstance(gamma, numbers.Real) or not 0 < float(gamma) < np.inf:
            raise GPLSIAMError(f"gamma must be a positive number, not {gamma!r}.")
        try:
            given = {} if knots is None else knots
            arrays = {str(name): np.asarray(value, float) for name, value in given.items()}
        except (AttributeError, TypeError, ValueError):
            arrays = {"": np.zeros(0)}
        if not all(
            x.ndim == 1 and np.isfinite(x).all() and len(set(x)) > 1 for x in arrays.values()
        ):
            raise GPLSIAMError("knots= takes two or more numbers by name, as in {'hour': [0, 24]}.")
        return cls(bool(select), float(gamma), arrays)


@frozen
class NoiseOptions:
    """How the rows follow each other, how their errors are correlated, and their scale."""

    rho: Rho
    ar_start: Any
    timeline: Timeline | None
    dispersion: str | None

    def __post_init__(self) -> None:
        rho: Any = self.rho
        if rho is None and self.ar_start is not None:
            raise GPLSIAMError("ar_start= marks the series for rho=; give a number, or 'estimate'.")
        is_number = isinstance(rho, numbers.Real) and not isinstance(rho, bool)
        is_word = isinstance(rho, str) and rho == "estimate"
        if not (rho is None or is_word or (is_number and abs(rho) < 1)):
            raise GPLSIAMError(
                f"rho must be a correlation strictly between -1 and 1, or 'estimate', not {rho!r}."
            )
        if self.dispersion is not None and not is_one_sided(self.dispersion):
            raise GPLSIAMError(
                "dispersion= takes a formula with no left side, such as '~ s(x)', not "
                f"{self.dispersion!r}."
            )

    @property
    def linking(self) -> Linking | None:
        return None if self.rho is None else Linking(self.ar_start)

    def check_family(self, family: Likelihood, response: Response) -> None:
        """Refuse a model of the noise that the response cannot have."""
        if self.rho is not None and not family.has_variance:
            raise GPLSIAMError(f"The {family.name} family takes no rho=. Use cov_type='HAC'.")
        if self.dispersion is not None and not family.has_scale:
            raise GPLSIAMError(
                f"dispersion= models the scale, which the {family.name} family fixes. Use "
                "gaussian, gamma, inverse_gaussian, tweedie, beta or t; for counts, nb or a quasi "
                "family."
            )
        if self.dispersion is not None and family.takes_trials and response.binary:
            raise GPLSIAMError(
                "The mean of a 0/1 response fixes its spread; leave out dispersion=."
            )


@frozen
class Covariance:
    """The covariance to report. `groups` has a name or an array for each way of clustering."""

    kind: str
    groups: tuple[Any, ...]
    maxlags: int | None
    survey: Survey | None = None

    def __post_init__(self) -> None:
        check_choice("cov_type", self.kind, ("nonrobust", "HC0", "HC1", "HAC", "cluster"))
        if (self.kind == "cluster") != bool(self.groups):
            raise GPLSIAMError("cov_type='cluster' and groups= go together; give both or neither.")
        if self.survey and self.kind != "nonrobust":
            raise GPLSIAMError("design= decides the covariance; leave out cov_type=.")
        if self.maxlags is not None:
            if self.kind != "HAC":
                raise GPLSIAMError("maxlags= belongs to cov_type='HAC'.")
            check_whole("maxlags", self.maxlags, 0)

    def check_rows(self, n: int) -> None:
        if self.maxlags is not None and self.maxlags >= n:
            raise GPLSIAMError(f"maxlags={self.maxlags:,} reaches beyond the {count_rows(n)}.")


@frozen
class Algorithm:
    """How to fit."""

    method: str
    seed: int
    maxiter: int
    tol: float

    @classmethod
    def of(cls, method: str, seed: int, maxiter: int | None, tol: float | None) -> Self:
        if method in _OTHER_METHODS:
            raise GPLSIAMError(f"method={method!r} is not offered. The nearest is 'REML'.")
        method = "scoring" if method in ("REML", "fREML") else method
        check_choice("method", method, _DEFAULTS)
        maxiter = _DEFAULTS[method][0] if maxiter is None else maxiter
        tol = _DEFAULTS[method][1] if tol is None else tol
        check_whole("maxiter", maxiter, 1)
        check_whole("seed", seed, 0)
        if not isinstance(tol, numbers.Real) or not tol > 0:
            raise GPLSIAMError(f"tol must be a positive number, not {tol!r}.")
        return cls(method, seed, maxiter, tol)

    def check_model(self, terms: Sequence[Term], family: Likelihood, noise: NoiseOptions) -> None:
        """Refuse what the paper's algorithm has no step for."""
        if self.method != "paper":
            return
        if not family.has_variance:
            raise GPLSIAMError(f"The {family.name} family has no fit by method='paper'.")
        require_published(terms)
        if noise.rho is not None or noise.dispersion:
            raise GPLSIAMError("method='paper' takes neither rho= nor dispersion=.")
        if any(t.tie or t.is_selectable or t.gamma != 1 for t in terms):
            raise GPLSIAMError("method='paper' takes none of id=, select=, gamma= and design=.")

    def control(self, start: Mapping[int, Array], samples: Mapping[int, Array]) -> Control:
        published = solve_as_published if self.method == "paper" else None
        return Control(published, start, self.seed, self.maxiter, self.tol, samples)


def is_one_sided(formula: Any) -> bool:
    """Tell a formula with no left side."""
    return isinstance(formula, str) and formula.lstrip().startswith("~")
