"""Test whether each smooth is zero."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import scipy
from scipy import sparse

from gplsiam._typing import TINY, Array
from gplsiam.data.sources.source import Source
from gplsiam.errors import GPLSIAMError
from gplsiam.families.response import Response
from gplsiam.fitting.estimate import Estimate
from gplsiam.fitting.refit import refit
from gplsiam.inference.covariance.events import groups_without_events
from gplsiam.inference.covariance.meat import Sandwich
from gplsiam.inference.predictor import index_terms, linear_term, smooths
from gplsiam.inference.testing.learnt_terms import learnt_scores
from gplsiam.inference.testing.score import Scores, join, of_term, score_tests
from gplsiam.inference.testing.variance_tests import (
    Test,
    levels_test,
    tail,
)
from gplsiam.linalg.bordered import Bordered
from gplsiam.linalg.dense import covariance_root, eigh, inverse_root
from gplsiam.linalg.penalties import is_diagonal, roughness
from gplsiam.terms.bases.shapes import trend
from gplsiam.terms.moving import MovingTerm
from gplsiam.terms.random_effect import RandomEffect
from gplsiam.terms.smooth import Smooth

_NO_TEST = (np.nan, np.nan)
_UNSEEN = 1e-14  # of the largest information: what rounding leaves of a function that no row sees
_MOST_TESTED = 500  # coefficients, unless the curve has many degrees of freedom
_TESTED_PER_EDF = 3
_OVERWHELMING = 1e-10  # a p-value; a shortcut taken only below it adds at most that to the level
_SMALL_P = 0.01  # for a note
_CLEAR_WALD = 1e-6  # a p-value that no choice of λ or of bounds explains
_SMOOTHEST = (3, 8)  # functions in the two score tests of a curve: a bend or two, and a few waves
_LOCAL = (24,)  # and in a third, for the narrow peaks that an adaptive curve is for
_WALD_MARGIN = 2.0  # far in its tail, a Wald statistic may be too large by about this factor
_LARGEST_EXPONENT = 700.0
# In squared standard errors. A score test takes the last step itself, so a rough fit will do.
_NULL_TOLERANCE = 0.25
_MOST_NULL_FITS = 8  # with more indices, the groups of one call share a null fit


def smooth_tests(
    estimate: Estimate, source: Source, response: Response, robust: Sandwich | None
) -> Array:
    """Return a statistic and a p-value for each smooth, as rows."""
    moving = {i: estimate.design.moving[i] for i in estimate.design.keys}
    untestable = groups_without_events(estimate, source)
    nulls: dict[tuple[int, ...], Estimate | None] = {}
    tests = []
    for i, term in smooths(estimate).items():
        if i in untestable or term.is_zero:
            tests.append(_NO_TEST)
        elif i not in moving:
            tests.append(_checked(estimate, i, source, response, robust))
        elif not robust and (clear := _beyond_any_search(estimate, i)):
            tests.append(clear)
        else:
            gone = _left_out_together(moving, i)
            if gone not in nulls:
                nulls = {gone: _null_fit(estimate, gone, source, response)}
            if (null := nulls[gone]) is None:
                tests.append(_NO_TEST)
            else:
                tests.append(
                    join(*learnt_scores(null, source, moving[i], estimate.term_theta(i), robust))
                )
    return np.array(tests).reshape(-1, 2)


def _checked(
    estimate: Estimate, i: int, source: Source, response: Response, robust: Sandwich | None
) -> Test:
    """Test a smooth with no direction by Wald's test where that holds, and else by scores.

    Wald's test trusts λ, which follows the noise if the family misjudges that, and it knows nothing
    of bounds. Scores at a fit without the term need neither.
    """
    term = smooths(estimate)[i]
    wald = plain_test(estimate, i)
    is_spread = estimate.family.is_spread
    # Each of an adaptive curve's λ follows the noise along its own stretch.
    is_adaptive = not is_diagonal(term.penalties)
    needs_scores = robust or is_spread or is_adaptive or {"convex", "concave"} & set(term.shape)
    if not needs_scores or term.has_levels or sparse.issparse(term.basis):
        return wald
    # A sandwich collapses along functions that rest on a few rows, so the model must agree.
    plain = plain_test(replace(estimate, covariance=estimate.bayesian), i)
    if max(wald[1], plain[1]) < _CLEAR_WALD:
        return wald
    if (null := _null_fit(estimate, (i,), source, response)) is None:
        return wald
    order = np.argsort(roughness(term.penalties), kind="stable")
    sizes = sorted({min(size, len(order)) for size in _SMOOTHEST + _LOCAL * is_adaptive})
    basis = estimate.constraints[i][:, order[: sizes[-1]]]
    features = of_term(term, partial(_smoothest, term, estimate.term_theta(i), basis, sizes))
    found = join(
        score_tests(null, source, features, term, robust or (Sandwich() if is_spread else None))
    )
    if term.growth:
        # The smoothest functions are blind to the structure that made the basis grow.
        statistic, pvalue = min(wald, found, key=lambda test: test[1])
        return statistic, min(2 * pvalue, 1)
    # A curve that its shape holds flat has shown no effect of that shape.
    return wald if np.isnan(found[1]) or (trend(term.shape) and wald[1] > found[1]) else found


def _test_of_all_functions(estimate: Estimate, i: int) -> Test:
    """Test a term whose penalty is too soft to put its functions in an order.

    Under the null, ψ'V⁻¹ψ for the model's V is a sum of χ², each weighted by how much its function
    is kept, which Satterthwaite's rule takes as one. A sandwich enters as a design effect (Rao and
    Scott 1984), which unlike its inverse needs no more clusters than the term has functions.
    """
    curve = estimate.design.curves[i]
    bayesian = estimate.bayesian[curve, curve]
    root = inverse_root(bayesian)
    z, spread = root @ estimate.terms[i].free(estimate.term_theta(i)), root @ bayesian
    penalty = estimate.penalty.on(curve).added_to(0 * root)
    kept = np.eye(len(z)) - spread @ penalty @ spread.T / estimate.scale
    effects = root @ estimate.covariance[curve, curve] @ root.T
    z /= max(np.vdot(effects, effects) / effects.trace(), 1) ** 0.5
    # With no penalty on some functions, λ would decide how much those count, and favour them.
    is_free = ~estimate.design.penalties.covered[curve]
    axes = np.linalg.qr(root[:, is_free])[0]
    free = axes.T @ z
    z, kept = z - axes @ free, kept - axes @ axes.T
    first, second = float(kept.trace()), float(np.vdot(kept, kept)) + TINY
    parts = [(max(z @ z * first / second, 0), max(first**2 / second, 1)), (free @ free, len(free))]
    df = min(estimate.df, estimate.n)
    tests = [[[s], [rank], [scipy.special.fdtrc(rank, df, s / rank)]] for s, rank in parts if rank]
    return join([Scores(*np.array(each)) for each in tests])


def _smoothest(
    term: Smooth, theta: Array, basis: Array, sizes: Sequence[int], data: Array
) -> list[Array]:
    columns = basis.T @ term.matrix(data, theta)
    return [columns[None, :size] for size in sizes]


def _beyond_any_search(estimate: Estimate, i: int) -> Test | None:
    """Return the Wald test of an index if no search could explain it, which saves a null fit.

    Its p-value is a bound: that of an unpenalized curve, times the number of directions that give
    distinct curves, which is below (k √χ²) for each angle.
    """
    term = estimate.design.moving[i]
    if term.is_restricted or not estimate.converged or _shares_covariates(estimate, i):
        return None
    statistic = curve_test(estimate, i)[0]
    if not statistic > term.k:
        return None
    n_angles = sum(reading.n_angles for reading in term.readings)
    searched = math.exp(min(n_angles * math.log(term.k * statistic**0.5), _LARGEST_EXPONENT))
    if searched * (tail(statistic / _WALD_MARGIN, term.k, estimate) + TINY) > _OVERWHELMING:
        return None
    return statistic, searched * tail(statistic, term.k, estimate)


def may_be_hidden(estimate: Estimate, i: int, pvalue: float) -> bool:
    """Tell whether a sandwich's score test finds nothing where the fitted curve looks certain.

    In the null fit the sandwich takes the effect itself for noise, so it misses one that lies in a
    few rows or spells. But a curve through a few wild rows looks just as certain.
    """
    if not pvalue > _SMALL_P:
        return False
    term = index_terms(estimate)[i]
    return tail(curve_test(estimate, i)[0], term.k + term.n_angles, estimate) < _OVERWHELMING


def _shares_covariates(estimate: Estimate, i: int) -> bool:
    term = estimate.design.moving[i]
    keys = {coding.key for block in linear_term(estimate).blocks for coding in block.codings}
    sources = {key.partition(":")[2] for key in keys}
    for other in smooths(estimate).values():
        shared = {reading.index.key for reading in term.readings} - {None}
        if isinstance(other, MovingTerm) and other.index.key in shared:
            continue
        if other.call_name != term.call_name or (other is not term and other.group == term.group):
            sources |= {variable.source for variable in other.variables}
    return any(
        variable.source in sources for reading in term.readings for variable in reading.variables
    )


def _left_out_together(indices: Mapping[int, Smooth], i: int) -> tuple[int, ...]:
    if len(indices) <= _MOST_NULL_FITS:
        return (i,)
    return tuple(j for j, term in indices.items() if term.call_label == indices[i].call_label)


def _null_fit(
    estimate: Estimate, gone: tuple[int, ...], source: Source, response: Response
) -> Estimate | None:
    """Without the term there may be no valid model, as under a link that needs η > 0."""
    try:
        kept = [term for i, term in enumerate(estimate.terms) if i not in gone]
        return refit(estimate, source, response, kept, tol=_NULL_TOLERANCE)
    except GPLSIAMError:
        return None


def plain_test(estimate: Estimate, i: int) -> Test:
    """Test a smooth that has no direction."""
    term = smooths(estimate)[i]
    is_sparse = sparse.issparse(term.basis) and isinstance(estimate.information, Bordered)
    if is_sparse or term.is_random:
        return levels_test(estimate, i, is_sparse)
    is_unordered = term.growth or isinstance(term, RandomEffect)
    return _test_of_all_functions(estimate, i) if is_unordered else curve_test(estimate, i)


def curve_test(estimate: Estimate, i: int) -> Test:
    """Wood's (2013) Wald test, whose rank is the curve's degrees of freedom and may be fractional.

    Its null distribution has the mean and variance of χ² at that rank, which stands in for it.
    """
    curve = estimate.design.curves[i]
    test_edf = float(estimate.test_edf[curve].sum())
    # The test looks only at the smoothest functions, which lie among the least shrunk.
    count = max(_MOST_TESTED, round(_TESTED_PER_EDF * test_edf))
    chosen = np.sort(np.argsort(-estimate.edf[curve], kind="stable")[:count])
    sizes = estimate.information.diagonal()[curve]
    chosen = chosen[sizes[chosen] > _UNSEEN * sizes.max(initial=0)]
    block = np.ix_(curve.start + chosen, curve.start + chosen)
    root = covariance_root(estimate.information[block]).T
    values, vectors = eigh(root @ estimate.covariance[block] @ root.T)
    usable = values > 1e-12 * values.max(initial=0)
    fitted = root @ estimate.terms[i].free(estimate.term_theta(i))[chosen]
    z = (fitted @ vectors[:, usable] / np.sqrt(values[usable]))[::-1]
    if not len(z):
        return np.nan, np.nan
    rank = min(max(test_edf, 1.0), len(z))
    whole = int(rank)
    part = rank % 1
    statistic = z[:whole] @ z[:whole]
    cross = 0.0
    if part:
        statistic += part * z[whole] ** 2
        cross = abs(math.sqrt(2 * part * (1 - part)) * z[whole - 1] * z[whole])
    # The sign of an eigenvector is arbitrary, so the two signs of the cross term are averaged.
    along = np.zeros(estimate.design.n_free)
    along[curve.start + chosen] = fitted @ root
    tails = [tail(max(statistic + sign * cross, 0), rank, estimate, along) for sign in (-1, 1)]
    return float(statistic), sum(tails) / 2
