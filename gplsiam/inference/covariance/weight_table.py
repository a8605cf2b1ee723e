"""The weights of each index, with intervals on the sphere and tests that each one is zero."""

import numpy as np
import pandas as pd
import scipy

from gplsiam._typing import TINY, Array
from gplsiam.fitting.estimate import Estimate
from gplsiam.inference.covariance import coefficients
from gplsiam.inference.covariance.coefficients import UNKNOWN, errors
from gplsiam.inference.covariance.collinearity import involved, unidentified
from gplsiam.inference.covariance.reference import Reference, check_alpha, critical_value
from gplsiam.inference.predictor import index_terms, owned_indices, rates
from gplsiam.linalg.dense import covariance_root
from gplsiam.linalg.even_points import even_points
from gplsiam.linalg.mixed import square
from gplsiam.linalg.sphere import tangent_basis, unit
from gplsiam.terms.variables.ewma import Ewma, rate_limits

COLUMNS = ["coef", "se", "std_coef", "std_se", "z", "pvalue", "lower", "upper", "share"]
STANDARDISED_LIMITS = ["std_lower", "std_upper"]
_CENTRAL = (0.05, 0.95)  # the quantiles whose distance measures a spread, whatever the tails


def index_table(estimate: Estimate, alpha: float = 0.05) -> pd.DataFrame:
    """Return the `COLUMNS` and `STANDARDISED_LIMITS` of each weight, by label and covariate."""
    check_alpha(alpha)
    terms = owned_indices(estimate)
    names = COLUMNS + STANDARDISED_LIMITS
    blocks = [np.zeros((0, len(names))), *(describe(estimate, i, alpha) for i in terms)]
    labels = [term.index_label for term in terms.values() for _ in term.variables]
    covariates = [variable.name for term in terms.values() for variable in term.variables]
    blocks += [describe_rate(estimate, i, alpha) for i in rates(estimate)]
    labels += [
        term.index.key or term.index.name + term.label.removeprefix(term.call_label)
        for term in rates(estimate).values()
        if isinstance(term.index, Ewma)
    ]
    covariates += ["rate"] * len(rates(estimate))
    # Levels in the order of the formula keep the index sorted, so pandas looks it up quietly.
    (outer, first), (inner, second) = (pd.Index(x).factorize() for x in (labels, covariates))
    index = pd.MultiIndex([first, second], [outer, inner], names=["term", "covariate"])
    return pd.DataFrame(np.vstack(blocks), index, names)


def tests(estimate: Estimate, i: int) -> Array:
    """Return `coef`, `se`, `z` and `pvalue` of one index, as columns. They take no intervals."""
    term = index_terms(estimate)[i]
    weights, jacobian = term.weights(estimate.term_theta(i))
    se = _errors(estimate, i, jacobian, involved(unidentified(estimate, i)))
    z = np.where(term.zeros(estimate.term_theta(i)), np.nan, _z(estimate, i))
    return np.array([weights, se, z, _pvalues(estimate, i, z)]).T


def _pvalues(estimate: Estimate, i: int, z: Array) -> Array:
    is_chosen = index_terms(estimate)[i].label in estimate.chosen
    return np.asarray(Reference.of(estimate).two_sided(z * np.nan if is_chosen else z))


def _errors(estimate: Estimate, i: int, jacobian: Array, unknown: Array) -> Array:
    """Return the weights' standard errors, with a floor for nearly collinear covariates."""
    return np.asarray(np.maximum(errors(jacobian, estimate.term_covariance(i)), UNKNOWN * unknown))


def _z(estimate: Estimate, i: int) -> Array:
    term = index_terms(estimate)[i]
    z = _wald(estimate, i) * np.sign(term.rate(estimate.term_theta(i)))
    if i not in estimate.direction_draws:
        return np.asarray(z)
    # The delta method takes a noisy curve's slope as known, and so understates the spread.
    wide, narrow = (
        np.ptp(np.quantile(each @ term.index.whitening, _CENTRAL, axis=0), axis=0)
        for each in (estimate.direction_draws[i], _normal_draws(estimate, i))
    )
    return np.asarray(z / np.maximum(wide / (narrow + TINY), 1))


def describe(estimate: Estimate, i: int, alpha: float) -> Array:
    """Return one index's rows of `index_table`."""
    term = index_terms(estimate)[i]
    theta = estimate.term_theta(i)
    unknown = involved(unidentified(estimate, i))
    normal = np.zeros(0) if term.index.penalty else _normal_draws(estimate, i)
    draws = estimate.direction_draws.get(i, normal)
    columns = []
    limits = []
    for standardised in (False, True):
        weights, jacobian = term.weights(theta, standardised)
        columns += [weights, _errors(estimate, i, jacobian, unknown)]
        if term.index.penalty:
            wide = errors(jacobian, estimate.term_covariance(i) + estimate.term_widening(i))
            ends = np.clip(
                weights + np.outer([-1, 1], critical_value(alpha, estimate) * wide), -1, 1
            )
        else:
            ends = _interval(estimate, i, draws, standardised, alpha)
        limits.append(np.where(unknown, [[-1], [1]], ends))
    z = _z(estimate, i)
    # An interval holds zero whenever the test does.
    is_kept = Reference.of(estimate).two_sided(z) > alpha
    limits = [
        np.where(is_kept, [np.minimum(low, 0), np.maximum(high, 0)], [low, high])
        for low, high in limits
    ]
    # A weight at zero was not free to vary, so it has no z, and with a sign just one limit.
    z = np.where(term.zeros(theta), np.nan, z)
    allowed = [np.where(term.index.signs > 0, 0, -1), np.where(term.index.signs < 0, 0, 1)]
    limits = [np.clip(ends, *allowed) for ends in limits]
    share = np.abs(columns[2]) / np.abs(columns[2]).sum()
    return np.array([*columns, z, _pvalues(estimate, i, z), *limits[0], share, *limits[1]]).T


def describe_rate(estimate: Estimate, i: int, alpha: float) -> Array:
    """Return the row of an `ewma()`. A rate cannot be zero, so it has no test."""
    report, se = coefficients.of_variable(estimate, i)
    angles = estimate.design.angles[i]
    reach = (
        critical_value(alpha, estimate) * float(estimate.covariance[angles, angles][0, 0]) ** 0.5
    )
    value = [report.values[0], se[0]]
    limits = rate_limits(rates(estimate)[i].direction(estimate.term_theta(i)), reach)
    return np.array([[*value, *value, np.nan, np.nan, *limits, 1.0, *limits]])


def _wald(estimate: Estimate, i: int) -> Array:
    """Test each weight times the height of the curve, which for a line is a regression's slope.

    A weight of unit norm cannot be tested so: near 1 it has no error, whatever the evidence.
    """
    term = index_terms(estimate)[i]
    theta = estimate.term_theta(i)
    block = estimate.design.curves[i]
    psi = term.free(theta)
    # The height is the regression of a curve on the fitted one, and so is 1 at the fit.
    height = estimate.information[block, block] @ psi
    height = np.append(
        height / (height @ psi + TINY), np.zeros(estimate.constraints[i].shape[1] - len(psi))
    )
    weights = term.index.whitening.T @ theta[term.line][:-1]
    jacobian = term.index.whitening.T @ estimate.constraints[i][term.line][:-1] + np.outer(
        weights, height
    )
    free = estimate.design.free[i]
    covariance = square(estimate.covariance, free)
    if term.index.penalty in ("ridge", "smooth"):
        covariance = covariance + estimate.widening_root[free] @ estimate.widening_root[free].T
    return np.asarray(weights / errors(jacobian, covariance))


def _normal_draws(estimate: Estimate, i: int) -> Array:
    """Return directions whose tangents have the delta method's normal distribution."""
    fitted = index_terms(estimate)[i].direction(estimate.term_theta(i))
    angles = estimate.design.angles[i]
    root = tangent_basis(fitted) @ covariance_root(estimate.covariance[angles, angles])
    normal = scipy.special.ndtri(even_points(len(fitted))[:, : root.shape[1]])
    if np.isfinite(df := estimate.df):
        normal *= np.sqrt(df / scipy.special.chdtri(df, even_points(len(fitted))[:, -1:]))
    return unit(fitted + normal @ root.T)


def _interval(estimate: Estimate, i: int, draws: Array, standardised: bool, alpha: float) -> Array:
    """Return the limits of each weight, as two rows, from draws of the direction."""
    term = index_terms(estimate)[i]
    theta = estimate.term_theta(i)
    weights = term.weights(theta, standardised)[0]
    to_data = (
        term.index.whitening * (term.index.sd if standardised else 1.0) * np.sign(term.rate(theta))
    )
    drawn = unit(draws @ to_data)
    # The arc about the estimate that holds 1 - alpha of the draws.
    angle = np.arcsin(np.clip(weights, -1, 1))
    arm = np.quantile(np.abs(np.arcsin(np.clip(drawn, -1, 1)) - angle), 1 - alpha, axis=0)
    lower, upper = np.sin(np.clip([angle - arm, angle + arm], -np.pi / 2, np.pi / 2))
    # No draw reaches 1, though it is the truth if only one covariate matters. So it is included if
    # that covariate's axis is no farther from the fit than most draws are.
    fitted = term.direction(theta)
    tangents = tangent_basis(fitted)
    spread = draws @ tangents
    precision = np.linalg.pinv(spread.T @ spread, hermitian=True)
    axes = unit(term.index.axes())
    distances = [((x @ precision) * x).sum(axis=1) for x in (axes @ tangents, spread)]
    is_near = distances[0] <= np.quantile(distances[1], 1 - alpha)
    ends = np.where(is_near, np.sign(axes @ fitted) * np.sign(term.rate(theta)), weights)
    return np.array([np.minimum(lower, ends), np.maximum(upper, ends)])
