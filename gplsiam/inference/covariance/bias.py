"""What a band must add for smoothing bias if it is to hold over a whole curve.

A Bayesian band allows for the bias on average. Where it is largest, at a sharp bend or at a thin
end, it can be many standard errors. A fit with a much lighter penalty shows those places.
"""

import numpy as np

from gplsiam._typing import TINY, Array
from gplsiam.fitting.estimate import Estimate
from gplsiam.inference.averaging.block import Block
from gplsiam.inference.covariance.coefficients import errors
from gplsiam.inference.predictor import smooths
from gplsiam.linalg.system import System

# These were chosen on the paper's Poisson II, whose curve plunges over its last few rows.
_LIGHTER = 0.03  # times λ, which about doubles the degrees of freedom
_SHARE_OF_VARIANCE = 0.35  # of what the lighter fit adds
_MARGIN = 3.0  # times the pull of the lighter fit, which itself sees only part of the bias
_MOST_CLARITY = 10.0


def allowance(estimate: Estimate, i: int, matrix: Array) -> tuple[Array, Array]:
    """Return a variance to add at some points, and a signed margin on the side of the bias."""
    design = estimate.design
    curve = design.curves[i]
    # A straight line has no penalty to lighten; the average over λ has widened its band.
    share = min(float(estimate.edf[curve] @ design.penalties.covered[curve]), 1.0)
    # The curves of random levels are drawn from their prior, so their bias averages out.
    term = smooths(estimate)[i]
    if term.is_random or term.has_levels or share <= 0:
        return np.zeros(matrix.shape[1]), np.zeros(matrix.shape[1])
    block = Block.of(estimate, i)
    rho = _LIGHTER * estimate.scale * estimate.sp
    penalty = design.penalties.combined(rho) + estimate.angle_penalty
    lighter = System.factor(block.information, penalty.on(block.own))
    lifted = (1 - _LIGHTER) * estimate.penalty.times(design.coefficients(estimate.theta))[block.own]
    columns = (matrix.T @ estimate.constraints[i])[:, : len(lifted)]
    pull = columns @ lighter.solve(lifted)
    noise = errors(
        columns, estimate.scale * lighter.inverse - estimate.bayesian[block.own, block.own]
    )
    # The more clearly the lighter fit pulls away, the more it too is held back.
    clarity = np.clip(np.abs(pull) / (noise + TINY), 1, _MOST_CLARITY)
    return share * _SHARE_OF_VARIANCE * noise**2, share * _MARGIN * pull * clarity
