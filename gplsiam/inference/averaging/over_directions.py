"""Average an index over its direction and λ, by adaptive importance sampling.

The prior of the direction is uniform on the sphere. The constants here say when the sampling is
worth its cost and how well it is done; none of them is a factor on an interval.
"""

import numpy as np
import scipy

from gplsiam._frozen import frozen
from gplsiam._typing import Array
from gplsiam.data.sources.source import Source
from gplsiam.fitting.estimate import Estimate
from gplsiam.inference.averaging.block import Averaged, Block, movable
from gplsiam.inference.averaging.index_rows import IndexRows, index_rows
from gplsiam.inference.averaging.profile import Profile
from gplsiam.inference.predictor import index_terms
from gplsiam.linalg.dense import inverse_root
from gplsiam.linalg.even_points import even_points
from gplsiam.linalg.penalty import Penalty
from gplsiam.linalg.sphere import tangent_basis, unit
from gplsiam.linalg.system import System

_CLEAR = 0.1  # radians of root mean squared error, below which the delta method is right
_FAINT = 5.0  # χ² for each degree of freedom; the bends of such a curve fix no direction
_ROUNDS = 3
_PER_ROUND = 340
_DEGREES = 5.0  # of the t distributions that propose; their long tails keep the weights bounded
_FIRST_INFLATION = 1.5
_LONGEST_TANGENT = 1.5  # for the moments that tune a proposal, since a tangent has none
_FEWEST_EFFECTIVE = 40  # draws; with fewer, the weights are flattened towards the proposal
_KEPT_DIRECTIONS = 600
_DRAWN_CURVES = 200
_CELLS = 500_000  # directions × rows at a time
_DAMPING = 1e-8


@frozen
class _Proposal:
    """A multivariate t distribution on the tangent plane at the fitted direction."""

    mean: Array
    scatter: Array

    def draw(self, points: Array) -> Array:
        radii = np.sqrt(_DEGREES / scipy.special.chdtri(_DEGREES, points[:, :1]))
        normal = scipy.special.ndtri(points[:, 1:]) @ np.linalg.cholesky(self.scatter).T
        return np.asarray(self.mean + radii * normal)

    def log_density(self, tangents: Array) -> Array:
        root = inverse_root(self.scatter)
        squares = (((tangents - self.mean) @ root.T) ** 2).sum(axis=1)
        power = (_DEGREES + len(self.mean)) / 2
        return np.asarray(np.log(root.diagonal()).sum() - power * np.log1p(squares / _DEGREES))

    def tuned(self, tangents: Array, weights: Array) -> "_Proposal":
        """Move towards the weighted moments, as far as the effective number of draws allows."""
        lengths = np.linalg.norm(tangents, axis=1, keepdims=True)
        near = tangents / np.maximum(lengths / _LONGEST_TANGENT, 1)
        trust = 1 / (1 + 2 * (len(self.mean) + 1) * (weights @ weights))
        mean = self.mean + trust * (weights @ near - self.mean)
        scatter = ((near - mean).T * weights) @ (near - mean)
        return _Proposal(mean, self.scatter + trust * (scatter - self.scatter))


def readers(estimate: Estimate, i: int) -> list[int]:
    """Return the terms that read the index of a term, itself first."""
    return [j for j, owner in estimate.design.owner_of.items() if owner == i]


def is_in_doubt(estimate: Estimate, i: int) -> bool:
    """Tell whether a direction is too vague, or its curves too faint, for the delta method."""
    design, angles = estimate.design, estimate.design.angles[i]
    variance = max(
        np.trace(each[angles, angles]) for each in (estimate.covariance, estimate.bayesian)
    )
    signal, edf = 0.0, estimate.edf[angles].sum()
    for j in readers(estimate, i):
        block, psi = design.curves[j], estimate.terms[j].free(estimate.term_theta(j))
        signal += psi @ estimate.information[block, block] @ psi / estimate.scale
        edf += estimate.edf[block].sum()
    return bool(variance > _CLEAR**2 or signal < _FAINT * edf)


def average(estimate: Estimate, source: Source, i: int, among: list[int]) -> tuple[Averaged, Array]:
    """Return the average, and draws of the direction.

    The terms `among` its readers each add their own likelihood, as the groups of a `by=` do.
    """
    design, angles = estimate.design, estimate.design.angles[i]
    rows = {j: index_rows(estimate, source, j, Block.at(estimate, design.free[j])) for j in among}
    # Under a sandwich, the likelihood is flattened until it agrees about the direction's error.
    ratios = np.linalg.solve(estimate.bayesian[angles, angles], estimate.covariance[angles, angles])
    inflation = float(ratios.diagonal().mean())
    profiles = [
        Profile(estimate, j, term_rows, estimate.scale * inflation) for j, term_rows in rows.items()
    ]
    directions, weights = _sample(
        estimate, i, np.hstack([term_rows.z for term_rows in rows.values()]), profiles
    )
    drawn, random = _resample(directions, weights, _DRAWN_CURVES), np.random.default_rng(0)
    curves = [profile.draw(drawn, random) for profile in profiles]
    places, changes = _copies(estimate, rows, curves)
    block, move = Block.at(estimate, places), changes.mean(axis=1) * movable(estimate)[places]
    # An average over directions is flatter than any of them, which would bias the largest effects.
    lines = (movable(estimate) & ~design.penalties.covered)[places]
    move[lines] -= np.linalg.lstsq(
        block.information[np.ix_(lines, lines)], block.information[lines] @ move
    )[0]
    changes -= move[:, None]
    root = block.widening(changes @ changes.T / changes.shape[1], inflation)
    return Averaged(block.followers @ move, root), _resample(directions, weights, _KEPT_DIRECTIONS)


def _sample(estimate: Estimate, i: int, z: Array, profiles: list[Profile]) -> tuple[Array, Array]:
    """Return directions, as rows, and their posterior weights. `z` holds the covariates."""
    term = index_terms(estimate)[i]
    fitted = term.direction(estimate.term_theta(i))
    angles = estimate.design.angles[i]
    variances, axes = np.linalg.eigh(estimate.covariance[angles, angles])
    axes = axes.T @ tangent_basis(fitted).T
    # With signs that the rows decide, the draws do not depend on the order of the covariates.
    axes *= np.copysign(1, ((axes @ z) ** 3).sum(axis=1) * ((fitted @ z) ** 3).sum())[:, None]
    scatter = np.diag(np.minimum(_FIRST_INFLATION * variances, 1))
    proposals = [_Proposal(np.zeros(len(axes)), scatter)]
    tangents = np.zeros((0, len(axes)))
    targets = np.zeros(0)
    for points in np.split(even_points(len(fitted))[: _ROUNDS * _PER_ROUND], _ROUNDS):
        new = proposals[-1].draw(points)
        batches = np.array_split(unit(fitted + new @ axes), 1 + len(new) * z.shape[1] // _CELLS)
        logs = [
            np.vstack([profile.fit(each).log_likelihoods for each in batches])
            for profile in profiles
        ]
        # A uniform prior on the sphere has the density (1 + |x|²)^(-d/2) on the tangent plane.
        prior = -len(fitted) / 2 * np.log1p((new**2).sum(axis=1))
        if (root := term.index.penalty_root()) is not None:
            prior -= ((unit(fitted + new @ axes) @ root.T) ** 2).sum(axis=1) / (2 * estimate.scale)
        tangents = np.vstack([tangents, new])
        targets = np.append(
            targets,
            sum(scipy.special.logsumexp(log_likelihoods, axis=1) for log_likelihoods in logs)
            + prior,
        )
        # Each draw counts as one from the mixture of all proposals (Cornuet and others, 2012).
        mixture = np.logaddexp.reduce([each.log_density(tangents) for each in proposals])
        weights = _flattened(targets - mixture)
        proposals.append(proposals[-1].tuned(tangents, weights))
    return unit(fitted + tangents @ axes), weights


def _flattened(log_weights: Array) -> Array:
    """Temper the weights until enough draws count (Koblents and Míguez 2015)."""
    weights = scipy.special.softmax(log_weights)
    while weights @ weights > 1 / _FEWEST_EFFECTIVE:
        log_weights = 0.8 * log_weights
        weights = scipy.special.softmax(log_weights)
    return np.asarray(weights)


def _resample(directions: Array, weights: Array, count: int) -> Array:
    return directions[np.searchsorted(weights.cumsum(), (np.arange(count) + 0.5) / count)]


def _copies(
    estimate: Estimate, rows: dict[int, IndexRows], curves: list[tuple[Array, float]]
) -> tuple[Array, Array]:
    """Return some coefficients, and the changes in them that best copy each drawn curve.

    Each term's are copied under the weakest penalty that was drawn, so that none is shrunk twice.
    """
    design = estimate.design
    block = np.unique(np.r_[tuple(design.free[j] for j in rows)])
    gram, right = np.zeros((len(block), len(block))), np.zeros((len(block), len(curves[0][0])))
    strengths = np.zeros(len(estimate.sp))
    for (j, each), (drawn, strength) in zip(rows.items(), curves):
        places = np.flatnonzero(np.isin(block, np.r_[design.free[j]]))
        gram[places[:, None], places] += each.columns.T @ each.columns
        right[places] += ((drawn * each.roots - each.curve) @ each.columns).T
        strengths[design.sp_slices[j]] = strength
    penalty = design.penalties.combined(np.where(strengths > 0, strengths, curves[0][1])).on(block)
    changes = System.factor(gram, penalty + Penalty.ridge(_DAMPING * gram.diagonal())).solve(right)
    return block, np.asarray(changes)
