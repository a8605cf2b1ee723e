"""What an interval must add for bounds that bind, and for the strength of a penalty on weights."""

import numpy as np
import scipy

from gplsiam._typing import Array
from gplsiam.fitting.estimate import Estimate
from gplsiam.fitting.penalties.weight_problem import RidgePath, ridge_paths, weight_problem
from gplsiam.inference.averaging.block import Block
from gplsiam.inference.predictor import index_terms
from gplsiam.linalg.elimination import factor
from gplsiam.linalg.sphere import tangent_basis

_PRIOR_POWER = 0.5  # as for the λ of a curve
_STRAIGHT = 30.0  # times the ρ that halves the gentlest penalized component
# A ridge's own intervals hold on average, and miss the largest weights, which are those that people
# read. So they are taken under this share of its strength: a prior that is twice as wide.
_RIDGE_SHARE = 0.25
_LEAST_KEPT = 0.1  # of the height; with less, there is no signal and any direction will do


def unconstrained_step(estimate: Estimate, i: int, score: Array) -> Array:
    """Return, as one column, the step that the fit would take if a term's bounds were lifted.

    Bounds that bind are as likely to hold an estimate away from the truth as near it: the sum of
    many weights that may not be negative is too large. So an interval reaches the free fit too.
    """
    own = Block.of(estimate, i).own
    gradient = estimate.gradient(score, estimate.penalty)[own]
    return np.asarray(estimate.bayesian[:, own] @ gradient[:, None] / estimate.scale)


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
    chances = scipy.special.softmax([_log_posterior(path) for path in paths])
    direction = term.direction(estimate.own(i))
    tangents = tangent_basis(direction)
    moments = np.zeros((term.n_angles, term.n_angles))
    kept = 0.0
    share = _RIDGE_SHARE if term.index.penalty == "ridge" else 1.0
    for path, own in zip(paths, chances):
        means = path.means @ tangents
        axes = path.axes @ tangents
        variances = estimate.scale * own @ (1 / path.precisions_at(share))
        moments += (means.T * own) @ means + (axes.T * variances) @ axes
        kept += own @ path.means @ direction
    # The linear model shrinks the height of the curve as well, which the fit does not.
    moments /= np.clip(kept, _LEAST_KEPT, 1)
    return Block.at(estimate, estimate.design.angles[i]).widening(moments)


def _log_posterior(path: RidgePath) -> Array:
    """Return that of each ρ, under a prior that is the same at the best ρ of every path."""
    best = min(path.rho[path.log_likelihoods.argmax()], path.gentlest)
    logs = path.log_likelihoods - _PRIOR_POWER * np.log(path.rho / best)
    return np.where(path.rho <= _STRAIGHT * path.gentlest, logs, -np.inf)
