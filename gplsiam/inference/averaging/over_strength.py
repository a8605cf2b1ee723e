"""What an interval must add for bounds that bind, and for the strength of a penalty on weights."""

from dataclasses import replace

import numpy as np
import scipy
from scipy import sparse

from gplsiam._typing import TINY, Array
from gplsiam.fitting.estimate import Estimate
from gplsiam.fitting.penalties.weight_problem import ridge_paths, weight_problem
from gplsiam.inference.averaging.block import Block
from gplsiam.inference.predictor import index_terms
from gplsiam.linalg.elimination import factor
from gplsiam.linalg.low_rank import LowRank
from gplsiam.linalg.sphere import tangent_basis

_BINDS = 1e-6  # of the terms in a bound, below which it is met but for rounding
_LEAST_KEPT = 0.1  # of the height; with less, there is no signal and any direction will do


def unconstrained_step(estimate: Estimate, i: int, score: Array) -> Array:
    """Return, as one column, the part of the step to the free fit that chance can explain.

    Bounds that bind may hold an estimate away from the truth: the sum of many weights that may not
    be negative is too large. If the m bounds are true, the step is noise with a χ² of at most m on
    average. Of a longer step the share m / χ² is noise (James and Stein 1961), and the rest says
    that the bounds are wrong, which a note reports.
    """
    step, statistic, rows = release(estimate, i, score)
    return np.asarray(step[:, None] * min(1.0, len(rows) / (statistic + TINY)))


def truncated(estimate: Estimate, i: int, score: Array) -> Estimate:
    """Return the estimate with less spread across the bounds that the data press against.

    A normal that is cut off z standard errors from its centre keeps the share 2 / z² of its second
    moment about the cut, for large z. Here z² is χ² / m.
    """
    _, statistic, rows = release(estimate, i, score)
    if not 0 < 2 * len(rows) < statistic:
        return estimate
    across = estimate.bayesian @ rows.T
    pull = across @ np.linalg.pinv(rows @ across, rcond=_BINDS, hermitian=True)
    onto = sparse.csr_array(pull) @ sparse.csr_array(rows)
    kept = sparse.csr_array(sparse.eye(len(pull)) - (1 - (2 * len(rows) / statistic) ** 0.5) * onto)
    covariance = estimate.covariance
    if not isinstance(covariance, LowRank):
        covariance = kept @ covariance @ kept.T
    elif (covariance.local @ rows.T).any():
        return estimate  # the bounds of one of many groups would fill in all their pairs
    else:
        covariance = covariance.mapped(kept)
    return replace(estimate, covariance=covariance, widening=kept @ estimate.widening_root)


def release(estimate: Estimate, i: int, score: Array) -> tuple[Array, float, Array]:
    """Return the step that lifting a term's bounds would give, its χ², and those that bind."""
    places = Block.of(estimate, i).places
    gradient = estimate.gradient(score, estimate.penalty)[places]
    step = estimate.bayesian[:, places] @ gradient / estimate.scale
    theta = estimate.term_theta(i)
    held, *others = estimate.terms[i].bounds(theta)
    binding = [
        rows[rows @ theta <= _BINDS * (np.abs(rows) @ np.abs(theta)).max(initial=0)]
        for rows in others
    ]
    raw = np.vstack([held, *binding])
    rows = np.zeros((len(raw), estimate.design.n_free))
    rows[:, estimate.design.free[i]] = raw @ estimate.constraints[i]
    return step, float(step[places] @ gradient / estimate.scale), rows


def strength_widening(estimate: Estimate, i: int, score: Array) -> Array:
    """Return the root of what averaging over the strength of a ridge or smooth penalty adds."""
    term = index_terms(estimate)[i]
    assert term.index.structure is not None
    system = factor(estimate.information, estimate.penalty + estimate.angle_penalty)
    scores = (score, estimate.gradient(score, estimate.penalty))
    problem = weight_problem(
        estimate.design, i, estimate.theta, estimate.information, system, scores, estimate.scale
    )
    paths = ridge_paths(term, problem)
    chances = scipy.special.softmax([path.log_posterior for path in paths])
    direction = term.direction(estimate.term_theta(i))
    tangents = tangent_basis(direction)
    moments = sum(path.moments(weights, 0 * direction) for path, weights in zip(paths, chances))
    kept = sum(weights @ path.means @ direction for path, weights in zip(paths, chances))
    # An angle is a tangent over the height, which the linear model shrinks and the fit does not.
    moments = tangents.T @ moments @ tangents / np.clip(kept, _LEAST_KEPT, 1) ** 2
    return Block.at(estimate, estimate.design.angles[i]).widening(moments)
