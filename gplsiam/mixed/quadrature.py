"""The posterior of the random effects, by adaptive Gauss-Hermite quadrature (Liu and Pierce 1994).

The factor with the most levels has the fewest rows in each, and so the least normal posterior. Each
of its levels gets a grid of its own. The other factors add their variance to each row's η, which to
first order is the determinant's part in Laplace's approximation.
"""

import itertools
import math
from collections.abc import Iterable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import scipy
from scipy import sparse

from gplsiam._frozen import frozen
from gplsiam._typing import Array
from gplsiam.families.integrated import Integrated, Posterior, integrated, loadings
from gplsiam.fitting.passes.chunks import Chunk
from gplsiam.fitting.solution import Solution
from gplsiam.fitting.solver import Solver
from gplsiam.fitting.steps.problem import Point
from gplsiam.linalg.blocks import inverse_roots
from gplsiam.linalg.dense import covariance_root
from gplsiam.linalg.low_rank import entries
from gplsiam.linalg.mixed import from_entries
from gplsiam.mixed.places import (
    among_levels,
    given_fixed,
    level_information,
    level_places,
    random_terms,
)
from gplsiam.terms.random_effect import RandomEffect

_FEWEST_NODES = 3
_NODES_PER_SD = 8  # of η; a link bends over about one unit
_NODES_OF_LOCATION = 9  # under the identity link, where η has no natural unit
_MOST_NODES = 41
_MOST_POINTS = 125  # of a grid over several effects
_NO_CHANCE = 1e-10


@frozen
class Quadrature:
    """What a grid found beyond a normal posterior, in the free parameters at `places`.

    Attributes
    ----------
    places : (levels, K) array
    spread : (K, K) array
        The sum of the levels' posterior covariances, over the scale.
    correction : float
        What the shape of the posterior adds to minus twice the log marginal likelihood.
    count : int
        The nodes along each effect.
    """

    places: Array
    spread: Array
    correction: float
    count: int

    def excess(self, solver: Solver, fit: Solution) -> Array:
        """Return `spread` less that of the normal posteriors that a fit's equations imply."""
        roots = _normal_roots(_information(solver, fit, self.places), fit, self.places)
        return np.asarray(self.spread - np.einsum("lij,lkj->ik", roots, roots))


def _information(solver: Solver, fit: Solution, places: Array) -> Array:
    """Return that on each level, given all else. Like the grid, it takes any baseline as known."""
    if not fit.point.family.has_risk_sets:
        return level_information(fit.problem.information, places)
    terms = random_terms(fit.design)
    raw = solver.rows.reduce(partial(_given_baseline, fit.point, tuple(terms.values())))
    raw_places = np.r_[tuple(fit.design.raw[i] for i in terms)]
    constraint = sparse.csr_array(fit.problem.constraint)[raw_places]
    return level_information(constraint.T @ raw @ constraint, places)


def _given_baseline(point: Point, terms: tuple[RandomEffect, ...], batch: Iterable[Chunk]) -> Any:
    total = 0
    for chunk in batch:
        working = point.likelihood.at(chunk.frame, chunk.predictor(point.theta))
        places, values = loadings(terms, chunk.frame)
        levels = from_entries(places, values, sum(term.width for term in terms))
        total += levels @ working.local @ levels.T
    return total


def _normal_roots(information: Array, fit: Solution, places: Array) -> Array:
    """Return a root of each level's covariance given all other coefficients, over the scale."""
    return np.asarray(inverse_roots(information + np.diag(fit.penalty.weights[places[0]])).mT)


def with_posterior(
    solver: Solver, fit: Solution, count: int, keeps_count: bool
) -> tuple[Point, Quadrature]:
    """Return the point with the effects at their posterior means, averaged over their spread."""
    design, point = fit.design, fit.point
    terms, main = _by_factor(random_terms(design))
    places = np.hstack([level_places(design.free[i], terms[i]) for i in main])
    raw = np.hstack([level_places(design.raw[i], terms[i]) for i in main])
    axes = scipy.linalg.block_diag(*(terms[i].axes for i in main))
    prior = fit.penalty.weights[places[0]]
    information = _information(solver, fit, places)
    roots = _normal_roots(information, fit, places) * fit.scale**0.5
    roots = _triangular(roots, information, axes) if len(prior) > 1 else roots
    grid = Posterior(
        tuple(terms.values()), np.eye(len(prior)), axes @ roots, 0.0 * raw, np.zeros(0)
    )
    count = count if keeps_count else max(_count(solver, fit, grid), count)
    nodes, weights = _grid(count, len(prior))
    rest = _rest(fit, terms, raw, axes @ roots) if len(main) < len(terms) else None
    # Under new covariances the effects may be far from their mode, which one step all but reaches.
    gradient = fit.problem.gradient(fit.penalty)[places, None] / fit.scale
    shifts = (roots @ (roots.mT @ gradient))[..., 0]
    grid = replace(grid, nodes=nodes, rest=rest, centres=-shifts @ axes.T)
    before = integrated(point.family, getattr(point.likelihood, "posterior", None))
    losses = solver.rows.reduce(partial(_losses, point.theta, before, grid))

    present = fit.problem.coefficients[places] + shifts
    for node_losses, node in zip(losses, nodes):
        node_losses += (present + roots @ node) ** 2 @ prior - node @ node * fit.scale
    logs = np.log(weights)[:, None] - np.nan_to_num(losses, nan=np.inf) / (2 * fit.scale)
    chances = scipy.special.softmax(logs, axis=0)
    chances[chances < _NO_CHANCE] = 0
    means = chances.T @ nodes
    spread = np.einsum("ql,qj,qk->ljk", chances, nodes, nodes, optimize=True)
    spread = (roots @ (spread - means[:, :, None] * means[:, None]) @ roots.mT).sum(0) / fit.scale
    excess = spread.diagonal() - (roots**2).sum(axis=(0, 2)) / fit.scale
    correction = prior @ excess + places.size - chances.sum(axis=1) @ (nodes**2).sum(1)
    correction += 2 * scipy.special.rel_entr(chances, weights[:, None]).sum()

    centres = np.einsum("ljk,lk->lj", grid.roots, means)
    theta = point.theta.copy()
    theta[raw] += centres - grid.centres
    likelihood = integrated(point.family, replace(grid, centres=centres, chances=chances))
    moved = solver.add_up(theta, point.anchors, likelihood)
    return moved, Quadrature(places, spread, float(correction), count)


def _triangular(roots: Array, information: Array, axes: Array) -> Array:
    """Return roots that are triangular in the effects of orthogonal columns, such as a centred t.

    Their grid does not turn with the principal components, or with the origin of t.
    """
    root = covariance_root(information.sum(axis=0)).T
    to_orthogonal = np.linalg.qr(root @ np.linalg.inv(axes))[0].T @ root
    return np.asarray(roots @ np.linalg.qr((to_orthogonal @ roots).mT)[0])


def _by_factor(terms: dict[int, RandomEffect]) -> tuple[dict[int, RandomEffect], list[int]]:
    """Return the terms with those of the largest factor first, and the positions of those."""
    sizes = {i: term.width // len(term.axes) for i, term in terms.items()}
    order = sorted(terms, key=lambda i: (-sizes[i], terms[i].grouping))
    first = terms[order[0]]
    main = [i for i in order if terms[i].has_levels_of(first)]
    # Beyond this many effects, even the smallest grid is too large.
    room = np.cumsum([len(terms[i].axes) for i in main]) <= math.log(_MOST_POINTS, 2)
    main = main[: max(room.sum(), 1)]
    return {i: terms[i] for i in (*main, *order)}, main


def _count(solver: Solver, fit: Solution, grid: Posterior) -> int:
    """Return the number of nodes along each effect, by the widest posterior of a level's η."""
    wanted = _NODES_OF_LOCATION
    if fit.point.family.link.name != "identity":
        widest = max(solver.rows.reduce(partial(_widest, grid)))
        wanted = math.ceil(_FEWEST_NODES + _NODES_PER_SD * widest)
    return max(min(wanted, _MOST_NODES, round(_MOST_POINTS ** (1 / grid.roots.shape[1]))), 2)


def _widest(grid: Posterior, batch: Iterable[Chunk]) -> list[float]:
    """The nodes of this `grid` are the unit vectors."""
    moves = (grid.deviations(chunk.frame)[1] for chunk in batch)
    return [float(np.max(sum(move**2 for *_, move in of_node))) ** 0.5 for of_node in moves]


def _grid(count: int, size: int) -> tuple[Array, Array]:
    """Return the nodes of a product rule for the standard normal, as rows, and their weights."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(count)
    places = np.array(list(itertools.product(range(count), repeat=size)))
    return nodes[places], (weights / weights.sum())[places].prod(axis=1)


def _rest(fit: Solution, terms: dict[int, RandomEffect], raw: Array, roots: Array) -> Any:
    """Return the effects' covariance where two share a row, less the part that is on the grid."""
    design = fit.design
    places = np.r_[tuple(design.raw[i] for i in terms)]
    links = sparse.tril(among_levels(fit.point.sums.information, places), format="coo")
    inverse = given_fixed(fit, np.r_[tuple(design.free[i] for i in terms)]).inverse
    constraint = sparse.csr_array(fit.problem.constraint)[places]
    if isinstance(inverse, np.ndarray):
        covariance = constraint @ (constraint @ inverse).T
    else:
        covariance = inverse.mapped(constraint)
    values = entries(covariance, links.row, links.col) * fit.scale
    lower = sparse.csr_array(
        (values / (1 + (links.row == links.col)), (links.row, links.col)), links.shape
    )
    positions = np.zeros(design.width, np.intp)
    positions[places] = np.arange(len(places))
    rows, columns = (
        each.ravel()
        for each in np.broadcast_arrays(positions[raw][:, :, None], positions[raw][:, None])
    )
    on_grid = sparse.csr_array(((roots @ roots.mT).ravel(), (rows, columns)), links.shape)
    return sparse.csr_array(lower + lower.T - on_grid)


def _losses(theta: Array, before: Integrated, grid: Posterior, batch: Iterable[Chunk]) -> Array:
    """Return the loss of each level's rows at each node."""
    sums = np.zeros((len(grid.nodes), len(grid.roots)))
    for chunk in batch:
        eta = chunk.predictor(theta)
        levels, deviations = grid.deviations(chunk.frame)
        levels = levels[: chunk.rows.n]
        first, losses = levels.min(), before.losses_about(chunk.frame, eta)
        with np.errstate(all="ignore"):
            for q, share, move in deviations:
                by_level = np.bincount(levels - first, losses(move))
                sums[q, first : first + len(by_level)] += share * by_level
    return sums
