"""The marginal likelihood of a linear model under a normal prior, for many strengths at once.

With the information A, the right-hand side c = X'Wz and the penalty S on its coefficients,

    2 log p(z | S) = c'(A + S)⁻¹c / φ - log |A + S| + log |S| + constant

(Wood 2011, equation 5). On the axes that make both A and S diagonal, each term is a plain sum.
"""

import numpy as np

from gplsiam._typing import Array


def log_evidence(precisions: Array, rights: Array, rho: Array, scale: float) -> Array:
    """Return 2 log p(z | ρI), less its value for ρ → ∞, with a last axis for the values of ρ.

    `precisions` are the eigenvalues of A and `rights` the parts of c along their axes.
    """
    ratios = 1 + precisions[..., None, :] / rho[:, None]
    explained = (rights[..., None, :] ** 2 / ratios).sum(axis=-1) / rho
    return np.asarray(explained / scale - np.log(ratios).sum(axis=-1))


def diagonalised(information: Array, right: Array, penalty: Array) -> tuple[Array, Array, Array]:
    """Return the precisions and rights for a positive diagonal penalty, and their axes."""
    units = penalty**-0.5
    precisions, axes = np.linalg.eigh(information * np.outer(units, units))
    axes = units[:, None] * axes
    return np.maximum(precisions, 0), right @ axes, axes
