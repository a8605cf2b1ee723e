"""Average a term's coefficients over its smoothing parameters, in the fit's working model."""

from dataclasses import replace

import numpy as np
import scipy

from gplsiam._typing import Array
from gplsiam.fitting.estimate import Estimate
from gplsiam.inference.averaging.block import Averaged, Block, movable
from gplsiam.inference.predictor import smooths
from gplsiam.linalg.evidence import PenaltyPath

# The variance of log λ is about 2 / (penalized edf). From the first of these on it matters little,
# and from the second it is left out.
_DOUBTFUL_EDF = 3.0
_SETTLED_EDF = 5.0
# In η. One event where none is expected asks the working model for a move of 1 / μ, where the
# likelihood itself gains only up to log(1 / μ). So no λ counts that moves a curve any farther.
_REACH = 5.0
# Times its information. The other penalties hold a coefficient at zero from here on, and any more
# would leave those that they do not hold to rounding errors.
_HELD = 1e3
_WIDEST = 300  # coefficients; a path takes an eigendecomposition


def doubt(estimate: Estimate, i: int) -> float:
    """Return how much of the averaging over λ a term needs, from 0 to 1."""
    design = estimate.design
    block = design.curves[i]
    if design.penalties.is_fixed[design.sp_slices[i]].all() or block.stop - block.start > _WIDEST:
        return 0.0
    term = smooths(estimate)[i]
    if term.stiffest:
        return 0.0  # the marginal likelihood would give its season to the lags
    if term.exposures and len(term.sp) > 1:
        return 1.0  # a few functions of the lag share each λ, however many edf they add up to
    edf = estimate.edf[block] @ design.penalties.covered[block]
    return float(np.clip((_SETTLED_EDF - edf) / (_SETTLED_EDF - _DOUBTFUL_EDF), 0, 1))


def average(estimate: Estimate, i: int, score: Array) -> Averaged:
    """Average a term over its λ, given the unpenalized `score`."""
    design, term = estimate.design, smooths(estimate)[i]
    block = Block.of(estimate, i)
    places = block.places
    psi = design.coefficients(estimate.theta)[places]
    # The fit stopped a little short of its optimum, so what is left of the score counts too. What
    # bounds and penalties on weights leave of it is allowed for elsewhere.
    left = estimate.gradient(score, estimate.penalty)
    for each, free in zip(estimate.terms, design.free):
        left[free] *= not each.is_restricted
    right = (
        left @ block.followers + estimate.penalty.on(places).times(psi) + block.information @ psi
    )
    penalties = design.penalties
    strengths = estimate.sp * estimate.scale
    roots, shift = [], np.zeros(design.n_free)
    sizes = np.abs(block.information.diagonal())
    most = _HELD * np.maximum(sizes, np.median(sizes))
    is_own = np.zeros(len(strengths), bool)
    is_own[design.sp_slices[i]] = True
    for scaled in penalties.paths(is_own & ~penalties.is_fixed):
        penalty, others = (
            penalties.combined(strengths * each).on(places) for each in (scaled, ~scaled)
        )
        others = replace(others, diagonal=np.minimum(others.diagonal, most))
        information = (others + estimate.angle_penalty.on(places)).added_to(block.information)
        path = PenaltyPath.of(information, right, penalty.root, estimate.scale)
        logs = path.log_posterior + penalty.log_overlap(others, path.strengths) / 2
        if estimate.family.link.name != "identity":
            size = term.basis.shape[1]
            moves = np.abs(term.basis @ (path.means - psi)[:, :size].T).max(axis=0)
            logs[moves > max(_REACH, moves.min())] = -np.inf
        chances = scipy.special.softmax(logs)
        move = (chances @ path.means - psi) * movable(estimate)[places]
        roots.append(block.widening(path.moments(chances, psi + move)))
        shift += block.followers @ move
    share = doubt(estimate, i)
    return Averaged(shift * share, np.hstack(roots) * share**0.5)
