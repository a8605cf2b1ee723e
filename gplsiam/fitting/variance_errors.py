"""The error of the random effects' estimated covariances, as a fit keeps it."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import field, replace

import numpy as np
import scipy

from gplsiam._frozen import frozen
from gplsiam._typing import TINY, Array


@frozen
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
        Minus twice the log marginal likelihood, up to a constant of the rows.
    missing : (free, any) array or None
        Under quadrature, a root of what the missing information adds to the covariance.
    ratios : dict
        Under quadrature, by a term's position, the likelihood-ratio statistic of its covariance.
    n_of_noise : int
        How many of the errors, the last ones, are those of an estimated ρ or model of the scale.
    """

    covariances: dict[int, Array]
    floors: dict[int, Array]
    moves: Array
    fixed: Array
    slopes: Array
    bias: Array
    criterion: float
    missing: Array | None = None
    ratios: dict[int, float] = field(default_factory=dict)
    n_of_noise: int = 0

    def with_noise(self, changes: Mapping[int, Array]) -> "VarianceErrors":
        """Return these and one more error, which changes the covariances alone."""
        return replace(
            self,
            covariances={
                i: np.r_[covariance, changes[i][None]] for i, covariance in self.covariances.items()
            },
            moves=np.pad(self.moves, [(0, 0), (0, 1)]),
            slopes=np.pad(self.slopes, [(0, 1), (0, 0), (0, 0)]),
            bias=np.append(self.bias, 0),
            n_of_noise=self.n_of_noise + 1,
        )

    def allowing_for_noise(self, pvalue: float, terms: Iterable[int]) -> float:
        """Return the p-value of a test of some variances that took the noise as known."""
        squares = [self.covariances[i][:, 0, 0] ** 2 for i in terms if i in self.covariances]
        if not (self.n_of_noise and squares and 0 < pvalue < 0.5):
            return pvalue
        share = min(
            by_source[: -self.n_of_noise].sum() / (by_source.sum() + TINY) for by_source in squares
        )
        return float(scipy.special.ndtr(scipy.special.ndtri(pvalue) * share**0.5))

    def changes(self, gradients: Array) -> Array:
        """Return those in the variances of quantities, given their gradients at `fixed` as rows."""
        return np.asarray((gradients @ self.slopes * gradients).sum(axis=2))

    def of_terms(self, positions: Sequence[int], free: Array) -> "VarianceErrors":
        """Return the part for some terms, whose coefficients are at the places `free`."""
        _, places, among_fixed = np.intersect1d(free, self.fixed, return_indices=True)
        kept = [(j, i) for j, i in enumerate(positions) if i in self.covariances]
        return replace(
            self,
            covariances={j: self.covariances[i] for j, i in kept},
            floors={j: self.floors[i] for j, i in kept},
            ratios={j: self.ratios[i] for j, i in kept if i in self.ratios},
            moves=self.moves[free],
            missing=None if self.missing is None else self.missing[free],
            fixed=places,
            slopes=self.slopes[:, among_fixed[:, None], among_fixed],
        )
