"""An index's weights as the coefficients of a linear model, where penalties are easy to tune."""

from dataclasses import replace

import numpy as np

from gplsiam._frozen import frozen
from gplsiam._typing import TINY, Array
from gplsiam.fitting.design import Design
from gplsiam.linalg.constraint import nonnegative_minimum
from gplsiam.linalg.dense import covariance_root
from gplsiam.linalg.elimination import AnySystem
from gplsiam.linalg.evidence import PenaltyPath
from gplsiam.linalg.sphere import tangent_basis
from gplsiam.terms.moving import MovingTerm
from gplsiam.terms.variables.structure import ZERO

_SHARES_UNDER_SIGNS = np.array([1, 0.3, 0.1, 0.03])


@frozen
class WeightProblem:
    """Minimise v'`information` v - 2 v'`right`, with noise of variance `scale`.

    v is the whitened direction times the height of the curve, which is 1 at the present fit. For a
    straight curve this is exactly the linear model.
    """

    information: Array
    right: Array
    scale: float


def weight_problem(
    design: Design,
    i: int,
    theta: Array,
    information: Array,
    system: AnySystem,
    scores: tuple[Array, Array],
    scale: float,
) -> WeightProblem:
    """Profile all else out of a fit's working problem, given its plain and its penalized score."""
    term = design.moving[i]
    block = design.curves[i]
    psi = term.free(theta[design.raw[i]])
    # The columns raise the curve, and turn it.
    columns = np.zeros((design.n_free, 1 + term.n_angles))
    columns[block, 0] = psi
    columns[design.angles[i], 1:] = np.eye(term.n_angles)
    held = columns.T.copy()
    held[0, block] = information[block, block] @ psi
    rest = system.holding(held)
    cross = columns.T @ information
    profiled = cross @ columns - rest.inverse_form(cross)
    score = columns.T @ scores[0] - cross @ rest.solve(scores[1])
    # A turn also stretches the index between its end rows, which would pass for a change of height.
    slopes = np.append(0, profiled[0, 1:] / (abs(profiled[0, 0]) + TINY))
    unmixing = np.eye(len(slopes)) - np.outer(slopes, np.eye(len(slopes))[0])
    profiled = unmixing @ profiled @ unmixing.T
    score = unmixing @ score
    direction = term.direction(theta[design.raw[i]])
    axes = np.column_stack([direction, tangent_basis(direction)])
    return WeightProblem(axes @ profiled @ axes.T, axes @ (profiled[:, 0] + score), scale)


def ridge_paths(term: MovingTerm, problem: WeightProblem) -> list[PenaltyPath]:
    """Return the path of each penalty among which a term chooses."""
    roots = (root @ term.index.whitening.T for root in term.structure.roots)
    return [
        PenaltyPath.of(problem.information, problem.right, root, problem.scale) for root in roots
    ]


def shrunk(term: MovingTerm, problem: WeightProblem) -> tuple[MovingTerm, Array]:
    """Return the term with the most likely penalty and strength, and the direction they give."""
    paths = ridge_paths(term, problem)
    choice = int(np.argmax([path.log_likelihoods.max() for path in paths]))
    return _along(term, problem, paths, choice)


def other_horizons(
    term: MovingTerm, problem: WeightProblem, near: float
) -> list[tuple[MovingTerm, Array]]:
    """Return `shrunk` for the likeliest penalty but the present one, if its V is `near` enough."""
    paths = ridge_paths(term, problem)
    heights = 2 * np.array([path.log_likelihoods.max() for path in paths])
    present, heights[term.structure.choice] = heights[term.structure.choice], -np.inf
    is_near = heights.max() > present - near
    return [_along(term, problem, paths, int(heights.argmax()))] if is_near else []


def _along(
    term: MovingTerm, problem: WeightProblem, paths: list[PenaltyPath], choice: int
) -> tuple[MovingTerm, Array]:
    best = int(paths[choice].log_likelihoods.argmax())
    strength = paths[choice].strengths[best]
    v = paths[choice].means[best]
    root = term.structure.roots[choice] @ term.index.whitening.T
    if term.structure.signs.any():
        strength, v = _least_risky(term, problem, root, strength)
    if not (length := float(np.linalg.norm(v))) > TINY**0.5:
        return term.with_index(structure=replace(term.structure, strength=0.0)), v
    # A ridge also lowers the curve, which the solver will not do. This ζ turns the direction alike.
    direction = v / length
    height = problem.right @ direction / (direction @ problem.information @ direction + TINY)
    rescaled = float(strength * length * height)
    return term.with_index(
        structure=replace(term.structure, strength=rescaled, choice=choice)
    ), direction


def _least_risky(
    term: MovingTerm, problem: WeightProblem, root: Array, likeliest: float
) -> tuple[float, Array]:
    """Return the ζ, at most the `likeliest`, with the least Cp under the signs, and its v.

    The likelihood ignores the bounds, which already remove much of the noise.
    """
    data_root = covariance_root(problem.information).T
    fits = []
    for strength in likeliest * _SHARES_UNDER_SIGNS:
        v = signed_minimum(term, np.vstack([data_root, strength**0.5 * root]), problem.right)
        fits.append((_risk(term, problem, strength**0.5 * root, v), float(strength), v))
    return min(fits, key=lambda fit: fit[0])[1:]


def _risk(term: MovingTerm, problem: WeightProblem, root: Array, v: Array) -> float:
    """Return Mallows' Cp of v's direction, with its height fitted afresh."""
    if not v.any():
        return 0.0
    sizes = np.abs(term.index.sd * (v @ term.index.whitening))
    face = term.index.axes()[(term.index.signs == 0) | (sizes > ZERO * np.linalg.norm(sizes))]
    pull = problem.information @ v
    height = problem.right @ v / (pull @ v + TINY)
    # The height has one degree of freedom, and enlarges what the penalty leaves of the others.
    across = face @ (problem.information - np.outer(pull, pull) / (pull @ v + TINY)) @ face.T
    hessian = face @ (problem.information + root.T @ root) @ face.T
    df = 1 + height * np.linalg.lstsq(hessian, across)[0].trace()
    return float(2 * df - height * (problem.right @ v) / problem.scale)


def signed_minimum(term: MovingTerm, root: Array, right: Array) -> Array:
    """Return the v with the term's signs that minimises |root v|² - 2 v'right."""
    edges = term.index.edges()
    return np.asarray(nonnegative_minimum(root @ edges.T, edges @ right) @ edges)
