"""The error of the random effects' estimated covariances, as a fit keeps it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from gplsiam._typing import Array


@dataclass(frozen=True)
class VarianceErrors:
    """What each of m independent errors of unit variance changes.

    Attributes
    ----------
    covariances : dict
        By a term's position, the changes in the covariance of its effects, of shape (m, K, K).
    floors : dict
        Likewise, the variance with which an average level's own rows measure each effect.
    moves : (free, m) array
        The changes in the coefficients.
    fixed, slopes : (p,) and (m, p, p) arrays
        The places of the coefficients that belong to no level, and the changes in their covariance.
    bias : (m,) array
        By how many errors REML would lie from the estimate.
    criterion : float
        Minus twice the log marginal likelihood, as `fitting/criterion.py` states it.
    missing : (free, any) array or None
        Under quadrature, a root of what the missing information adds to the covariance.
    """

    covariances: dict[int, Array]
    floors: dict[int, Array]
    moves: Array
    fixed: Array
    slopes: Array
    bias: Array
    criterion: float
    missing: Array | None = None

    def changes(self, gradients: Array) -> Array:
        """Return those in the variances of quantities, given their gradients at `fixed` as rows."""
        return np.asarray((gradients @ self.slopes * gradients).sum(axis=2))

    def of_terms(self, positions: Sequence[int], free: Array) -> "VarianceErrors":
        """Return the part for some terms, whose coefficients are at the places `free`."""
        _, places, own = np.intersect1d(free, self.fixed, return_indices=True)
        kept = [(j, i) for j, i in enumerate(positions) if i in self.covariances]
        return replace(
            self,
            covariances={j: self.covariances[i] for j, i in kept},
            floors={j: self.floors[i] for j, i in kept},
            moves=self.moves[free],
            missing=None if self.missing is None else self.missing[free],
            fixed=places,
            slopes=self.slopes[:, own[:, None], own],
        )
