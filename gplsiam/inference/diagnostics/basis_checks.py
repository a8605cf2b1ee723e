"""Check a fit: are its bases large enough, can its curves be told apart, did it converge?"""

import html
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd
import scipy
from scipy import sparse

from gplsiam._typing import TINY, Array
from gplsiam.data.sources.source import Source
from gplsiam.families.response import Response
from gplsiam.fitting.estimate import Estimate
from gplsiam.fitting.penalties.smoothing import LEAST_DF_RESID
from gplsiam.fitting.refit import refit
from gplsiam.formula.limits import MAX_COEFFICIENTS
from gplsiam.inference.covariance.coefficients import smooth_sizes
from gplsiam.inference.covariance.meat import Sandwich
from gplsiam.inference.diagnostics.quick_checks import LEAST_MOVE, SPARE, Curve, clearly_too_small
from gplsiam.inference.diagnostics.residual_table import thinned
from gplsiam.inference.fit_totals import totals
from gplsiam.inference.predictor import smooth_parts, smooths
from gplsiam.inference.testing.score import of_term, score_tests
from gplsiam.linalg.dense import inverse_root
from gplsiam.linalg.elimination import factor
from gplsiam.linalg.penalty import Penalty
from gplsiam.terms.bases.bspline import BSplines
from gplsiam.terms.product.kronecker import row_kronecker
from gplsiam.terms.smooth import Smooth

_SMALL_P = 0.01
_HIGH_CONCURVITY = 0.8
_FULL = 0.7  # the share of its basis from which a curve may be held back by k
_MOST_FEATURES = 400
_FAINT = 1e-9  # of the information, as a ridge


@dataclass(frozen=True, repr=False)
class Check:
    """What `check()` found.

    Attributes
    ----------
    table : DataFrame
        By label: `k` and `edf`; `edf_2k`, the edf in a refit with twice the basis; `k_pvalue`, of a
        score test of that finer basis; `k_too_small`; and `concurvity`, the share of the fitted
        curve that the other terms could take over. A basis is flagged as too small if `edf_2k` is
        more than it can hold, and also if `k_pvalue` < 0.01, unless `edf_2k` is under half of what
        it can hold. One that grew during the fit always needs `k_pvalue` < 0.01. None is flagged
        if the refit moves the curve by under 2% of its size.
    converged : bool
    n_iter : int
    on_residuals : tuple of str
        The summary's notes on autocorrelation, uneven spread and overdispersion.
    """

    table: pd.DataFrame
    converged: bool
    n_iter: int
    on_residuals: tuple[str, ...] = ()

    @property
    def notes(self) -> list[str]:
        """The findings in words."""
        verb = "converged" if self.converged else "did NOT converge"
        notes = [f"The fit {verb} in {self.n_iter} iterations."]
        for label, row in self.table.iterrows():
            if row["k_too_small"]:
                notes.append(f"{label}: k={row['k']} looks too small; try twice that.")
            elif row["k_pvalue"] < _SMALL_P and not row["edf_2k"] >= (row["k"] - 1) / 2:
                notes.append(
                    f"{label}: k is large enough, but the residuals are uneven along it. "
                    "Look for outliers or unequal variances."
                )
            if row["concurvity"] > _HIGH_CONCURVITY:
                notes.append(f"{label}: other terms could take over most of this curve.")
        notes += ["No smooth shows a problem."] * (len(notes) == 1 and len(self.table) > 0)
        return [*notes, *self.on_residuals]

    def __repr__(self) -> str:
        table = [self.table.to_string(float_format="{:.3f}".format), ""] * (len(self.table) > 0)
        return "\n".join([*table, *self.notes])

    def _repr_html_(self) -> str:
        notes = "<br>".join(map(html.escape, self.notes))
        return f"{self.table.to_html(float_format='{:.3f}'.format)}<p>{notes}</p>"


def check(estimate: Estimate, source: Source, response: Response, robust: Sandwich | None) -> Check:
    """Check every smooth."""
    dispersion = _dispersion(estimate, source, response)
    table = smooth_sizes(estimate)[["k", "edf"]]
    room = np.array([term.basis.shape[1] for term in smooths(estimate).values()])
    doubled, moves = _if_doubled(estimate, source, response)
    pvalues = np.array(
        [_basis_test(estimate, i, source, dispersion, robust) for i in smooths(estimate)]
    )
    # A pattern that a refit does not take up comes from outliers or the like, and not from k.
    unused = doubled < room / 2
    is_short = (doubled > room + SPARE) | ((pvalues < _SMALL_P) & ~unused)
    # Under its soft penalty, a basis that has grown takes more edf whenever it is given more.
    has_grown = np.array([term.growth for term in smooths(estimate).values()], bool)
    is_short &= (pvalues < _SMALL_P) | ~has_grown
    table = table.assign(
        edf_2k=doubled,
        k_pvalue=pvalues,
        k_too_small=is_short & ~(moves < LEAST_MOVE),
        concurvity=_concurvity(estimate),
    )
    return Check(table, estimate.converged, estimate.n_iter)


def too_small(estimate: Estimate, source: Source, response: Response) -> list[int]:
    """Return the smooths of a given k that would take more degrees of freedom than it has."""
    terms = smooths(estimate)
    room = np.array([term.basis.shape[1] for term in terms.values()])
    full = {
        i: term
        for i, term in terms.items()
        if isinstance(term, Curve)
        and term.reads == term.variables
        and None in term.sp
        and not term.can_grow
        and term.k <= _MOST_FEATURES
        if estimate.edf[estimate.design.curves[i]].sum() > _FULL * term.basis.shape[1]
    }
    if (clear := clearly_too_small(estimate, source, full) if full else []) is not None:
        return clear
    is_full = np.array([i in full for i in terms])
    doubled, moves = _if_doubled(estimate, source, response)
    is_short = is_full & (doubled > room + SPARE) & (moves >= LEAST_MOVE)
    return [i for i, short in zip(terms, is_short) if short]


def _dispersion(estimate: Estimate, source: Source, response: Response) -> float:
    """Return the spread that the residuals show, over a scale that the family fixes."""
    if not estimate.family.scale or response.binary or not estimate.family.has_variance:
        return 1.0
    pearson = totals(estimate, source, response).pearson_chi2
    repeats = (response.total_weight - response.n) * estimate.family.has_frequencies
    return pearson / max(estimate.df_resid + repeats, LEAST_DF_RESID) / estimate.scale


def _if_doubled(estimate: Estimate, source: Source, response: Response) -> tuple[Array, Array]:
    """Refit with larger bases. Return each edf, and each curve's move as a share of its size.

    They are NaN for a term that has no larger form, or a model too large.
    """
    terms = smooths(estimate)
    larger = {
        i: term.doubled()
        for i, term in terms.items()
        if term.k <= _MOST_FEATURES and not term.is_zero
    }
    larger = {i: term for i, term in larger.items() if term is not terms[i]}
    if not larger or 2 * np.count_nonzero(estimate.design.sets == 0) > MAX_COEFFICIENTS:
        return np.full(len(terms), np.nan), np.full(len(terms), np.nan)
    changed = [larger.get(i, term) for i, term in enumerate(estimate.terms)]
    finer = refit(estimate, source, response, changed)
    rows = thinned(source, estimate.n, seed=0)
    before, after = (smooth_parts(each, rows) for each in (estimate, finer))
    moves = (after - before).std(axis=0) / (after.std(axis=0) + TINY)
    has_larger = [i in larger for i in terms]
    edf = smooth_sizes(finer)["edf"]
    return np.where(has_larger, edf, np.nan), np.where(has_larger, moves, np.nan)


def _basis_test(
    estimate: Estimate, i: int, source: Source, dispersion: float, robust: Sandwich | None
) -> float:
    """Test the B-splines of a basis with twice as many functions."""
    term = smooths(estimate)[i]
    theta = estimate.term_theta(i)
    has_levels = any(variable.levels for variable in term.variables)
    if (
        has_levels
        or term.reads != term.variables
        or term.is_zero
        or (len(term.variables) > 2 and not term.n_angles)
    ):
        return np.nan
    ends = term.coordinates(term.grid(theta, 2), theta)
    k = max(round(min(2 * term.k, _MOST_FEATURES) ** (1 / len(ends))), 5)
    features = partial(_finer, term, theta, BSplines(k), ends.min(axis=1), ends.max(axis=1))
    # An early event has hardly any expected information, so its score must measure its own.
    robust = robust or (Sandwich() if estimate.family.has_risk_sets else None)
    (scores,) = score_tests(estimate, source, of_term(term, features), term, robust)
    if not len(scores.df):
        return 1.0
    if dispersion > 1 and not robust:
        return float(scipy.special.chdtrc(scores.df[0], scores.statistics[0] / dispersion))
    return float(scores.pvalues[0])


def _finer(
    term: Smooth, theta: Array, basis: BSplines, low: Array, high: Array, data: Array
) -> list[Array]:
    shares = (term.coordinates(data, theta) - low[:, None]) / (high - low)[:, None]
    return [row_kronecker(basis.dense(share * basis.intervals) for share in shares)[None]]


def _concurvity(estimate: Estimate) -> list[float]:
    information = estimate.information
    sizes = np.abs(information.diagonal()) + TINY**0.5
    # A function that no row sees has only the rounding errors of the others in its curve.
    for block in (estimate.design.curves[i] for i in smooths(estimate)):
        sizes[block] = np.maximum(sizes[block], _FAINT**0.5 * sizes[block].max(initial=0))
    # Columns for the directions are no rivals to a curve.
    ridge = Penalty.ridge(sizes * (_FAINT + estimate.design.is_angle / _FAINT))
    inverse = factor(information, ridge).inverse
    shares = []
    for i, term in smooths(estimate).items():
        if term.is_zero or sparse.issparse(term.basis):
            shares.append(np.nan)
            continue
        block = estimate.design.curves[i]
        psi = term.free(estimate.term_theta(i))
        alone = np.sum((inverse_root(inverse[block, block]) @ psi) ** 2)
        shares.append(
            float(np.clip(1 - alone / (psi @ information[block, block] @ psi + TINY), 0, 1))
        )
    return shares
