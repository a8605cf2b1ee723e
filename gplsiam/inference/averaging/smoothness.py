"""Average a term's coefficients over its smoothing parameters, in the fit's working model."""

import numpy as np
import scipy

from gplsiam._typing import Array
from gplsiam.fitting.estimate import Estimate
from gplsiam.inference.averaging.block import Block, rho_grid
from gplsiam.linalg.penalty import Penalties
from gplsiam.linalg.system import System

# The variance of log λ is about 2 / (penalized edf). From the first of these on it matters little,
# and from the second it is left out.
_DOUBTFUL_EDF = 3.0
_SETTLED_EDF = 5.0
_PRIOR_POWER = 0.5  # flat in the size 1 / √ρ of the bends, as Gelman (2006) advises
_WIDEST = 300  # coefficients; each value of λ takes a factorisation


def doubt(estimate: Estimate, i: int) -> float:
    """Return how much of the averaging over λ a term needs, from 0 to 1."""
    design = estimate.design
    own = design.curves[i]
    if design.penalties.is_fixed[design.sp_slices[i]].all() or own.stop - own.start > _WIDEST:
        return 0.0
    edf = estimate.edf[own] @ design.penalties.covered[own]
    return float(np.clip((_SETTLED_EDF - edf) / (_SETTLED_EDF - _DOUBTFUL_EDF), 0, 1))


def widening(estimate: Estimate, i: int, score: Array) -> Array:
    """Return the root of the covariance that a term's λ adds, given the unpenalized `score`."""
    design = estimate.design
    block = Block.of(estimate, i)
    own = block.own
    psi = design.coefficients(estimate.theta)[own]
    # What bounds and penalties on weights leave of a score is allowed for elsewhere.
    is_restricted = estimate.terms[i].is_restricted
    pull = estimate.penalty.on(own).times(psi) if is_restricted else score[own]
    right = pull + block.information @ psi
    ridge = estimate.angle_penalty.on(own)
    places = np.flatnonzero(design.penalties.diagonals[:, own].any(axis=1))
    penalties = Penalties(
        design.penalties.diagonals[places, own], design.penalties.fixed_sp[places]
    )
    roots = []
    for j in np.flatnonzero(~penalties.is_fixed & (places < design.sp_slices[i].stop)):
        rho = estimate.sp[places] * estimate.scale
        grid, logs = rho_grid(
            estimate.information.diagonal()[own], penalties.diagonals[j], rho[j], _PRIOR_POWER
        )
        moments = []
        for at, rho[j] in enumerate(grid):
            penalty = penalties.combined(rho)
            system = System.factor(block.information, penalty + ridge)
            mean = system.solve(right)
            # 2 log marginal likelihood = c'H⁻¹c / scale - log |H| + log |S|₊
            occam = system.log_determinant - penalty.log_determinant
            logs[at] += (right @ mean / estimate.scale - occam) / 2
            moments.append(estimate.scale * system.inverse + np.outer(mean - psi, mean - psi))
        roots.append(block.widening(np.tensordot(scipy.special.softmax(logs), moments, 1)))
    return np.asarray(np.hstack(roots) * doubt(estimate, i) ** 0.5)
