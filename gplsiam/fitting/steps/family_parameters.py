"""Estimate a family's own parameters, such as θ, by Newton steps on finite differences."""

import numpy as np

from gplsiam._typing import Array
from gplsiam.likelihoods.likelihood import Likelihood

# On the unbounded scale of the parameters, which is a log or a logit.
_SPACING = 5e-3
_LONGEST_STEP = 1.5
_LEAST_CURVATURE = 1e-3  # a likelihood this flat says nothing more of a parameter


def stencil(size: int) -> Array:
    """Return the centre, a step up and down each axis, and a step up each pair of axes."""
    eye = np.eye(size)
    pairs = [eye[i] + eye[j] for i in range(size) for j in range(i)]
    return _SPACING * np.array([np.zeros(size), *eye, *-eye, *pairs])


def derivatives(values: Array, size: int) -> tuple[Array, Array]:
    """Return the gradient and the Hessian from the values on a `stencil`."""
    values = values - values[0]
    up = values[1 : size + 1]
    down = values[size + 1 : 2 * size + 1]
    hessian = np.diag(up + down)
    for value, i, j in zip(values[2 * size + 1 :], *np.tril_indices(size, -1)):
        hessian[i, j] = hessian[j, i] = value - up[i] - up[j]
    return (up - down) / (2 * _SPACING), hessian / _SPACING**2


def update_parameters(
    family: Likelihood, near: Array | None, leverage: float
) -> tuple[Likelihood, float]:
    """Return the family after one step, and twice the log-likelihood that this should gain.

    As in REML, the likelihood allows for the fitted mean, here through the mean `leverage`.
    """
    if near is None:
        return family, 0.0
    size = len(family.free)
    # ℓ - ½ log |M'WM|, where d log |M'WM| = Σ leverage × d log w.
    gradient, hessian = derivatives(near[0] - 0.5 * leverage * near[1], size)

    # A parameter that presses on its bound stays there, and the others move without it.
    nudged = family.with_free(family.free + _SPACING * np.sign(gradient)).free
    is_free = np.abs(nudged - family.free) > _SPACING / 100
    gradient *= is_free
    curvatures, axes = np.linalg.eigh(hessian * np.outer(is_free, is_free))
    step = axes @ (gradient @ axes / np.maximum(np.abs(curvatures), _LEAST_CURVATURE))
    moved = family.with_free(family.free + step / max(1, np.abs(step).max() / _LONGEST_STEP))
    return moved, abs(float(gradient @ (moved.free - family.free)))
