"""Steps for covariance matrices, by scoring with a secant correction, inside their cone.

A vector holds the lower triangle of each matrix in turn. With each level's a = Z's and P = Z'V⁻¹Z,

    ∂ℓ/∂Σ = ½ Σ (aa' - P),    and the information is about ½ Σ tr(P dΣ P dΣ)

(Harville 1977). That leaves out how levels and factors bear on each other, which the BFGS update
learns from the steps.
"""

from collections.abc import Sequence

import numpy as np
import scipy

from gplsiam._frozen import frozen
from gplsiam._typing import Array
from gplsiam.linalg.dense import covariance_root

_SHRINKAGE, _GROWTH = 0.75, 2.0  # the most that one step does to the variance of a level's mean
_LEAST_RATIO = 0.2  # of the curvature along a step to what it was taken to be
_WORST_CONDITION = 1e8  # of that ratio over all directions; far beyond, it has no Cholesky root


def units(size: int) -> Array:
    """Return the change in a symmetric matrix for each entry of its lower triangle."""
    rows, columns = np.tril_indices(size)
    out = np.zeros((len(rows), size, size))
    out[np.arange(len(rows)), rows, columns] = out[np.arange(len(rows)), columns, rows] = 1
    return out


def packed(matrices: Sequence[Array]) -> Array:
    return np.concatenate([each[np.tril_indices(len(each))] for each in matrices])


def unpacked(vector: Array, sizes: Sequence[int]) -> list[Array]:
    """Undo `packed`, along the last axis."""
    parts = np.split(vector, np.cumsum([k * (k + 1) // 2 for k in sizes])[:-1], axis=-1)
    return [np.tensordot(part, units(k), 1) for part, k in zip(parts, sizes)]


@frozen
class Slope:
    """The likelihood near some `covariances`. `precisions` are the means of P."""

    covariances: list[Array]
    gradient: Array
    information: Array
    precisions: list[Array]

    @property
    def sizes(self) -> list[int]:
        return list(map(len, self.covariances))

    @property
    def root(self) -> Array:
        return np.linalg.cholesky(self.information)


def learnt(correction: Array, before: Slope, after: Slope) -> Array:
    """Return the ratio of the curvature to the `information`, after one more step."""
    root = (before.root + after.root) / 2
    step = (packed(after.covariances) - packed(before.covariances)) @ root
    fall = np.linalg.solve(root, before.gradient - after.gradient)
    pull = correction @ step
    if not step @ pull > 0:
        return correction
    # Powell's (1978) damping, without which the noise in a short step can leave no curvature.
    if (ratio := step @ fall / (step @ pull)) < _LEAST_RATIO:
        fall = pull + (fall - pull) * (1 - _LEAST_RATIO) / (1 - ratio)
    new = correction + np.outer(fall, fall) / (step @ fall) - np.outer(pull, pull) / (step @ pull)
    # Where variances rest at zero the steps vanish, and the gradient changes only by its noise.
    return np.asarray(new if np.linalg.cond(new) < _WORST_CONDITION else correction)


def next_covariances(slope: Slope, curvature: Array) -> tuple[list[Array], float]:
    """Return those after a step, and its squared length in standard errors."""
    present = packed(slope.covariances)
    target = present + np.linalg.solve(curvature, slope.gradient)
    if any(np.linalg.eigvalsh(each)[0] < 0 for each in unpacked(target, slope.sizes)):
        target = _nearest_in_cone(slope, curvature, target)
    step = target - present
    changes = zip(slope.precisions, unpacked(step, slope.sizes))
    ratios = np.concatenate([np.linalg.eigvals(p @ change).real for p, change in changes])
    length = max(1, ratios.max() / _GROWTH, -ratios.min() / _SHRINKAGE)
    return unpacked(present + step / length, slope.sizes), float(step @ curvature @ step)


def _nearest_in_cone(slope: Slope, curvature: Array, target: Array) -> Array:
    """Return the semi-definite matrices that are nearest, as products LL' of any L."""
    scales = [covariance_root(np.linalg.inv(each)) for each in slope.precisions]
    ends = np.cumsum([k * k for k in slope.sizes])[:-1]
    root = np.linalg.cholesky(curvature)

    def roots(entries: Array) -> list[Array]:
        return [s @ part.reshape(len(s), -1) for s, part in zip(scales, np.split(entries, ends))]

    def distance(entries: Array) -> tuple[float, Array]:
        factors = roots(entries)
        gap = (packed([each @ each.T for each in factors]) - target) @ root
        pulls = unpacked(root @ gap, slope.sizes)
        slopes = [s.T @ (p + np.diag(p.diagonal())) @ f for s, p, f in zip(scales, pulls, factors)]
        return float(gap @ gap) / 2, np.concatenate([each.ravel() for each in slopes])

    start = np.concatenate([np.eye(k).ravel() / 2 for k in slope.sizes])
    found = scipy.optimize.minimize(distance, start, jac=True, method="BFGS", tol=1e-9)
    return packed([each @ each.T for each in roots(found.x)])
