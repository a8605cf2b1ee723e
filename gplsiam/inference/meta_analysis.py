"""Multivariate random-effects meta-analysis (Gasparrini, Armstrong and Kenward 2012).

Study i has estimates yᵢ ~ N(μ, Sᵢ + Ψ), with Sᵢ known. Ψ is unstructured, and maximises the
restricted likelihood. With Wᵢ = (Sᵢ + Ψ)⁻¹, μ has the covariance C = (Σ Wᵢ)⁻¹.

Many points of a curve hold no more than a few of them do, and their Sᵢ has no inverse. So only some
*anchors* enter the model. The others follow each study's regression on its anchors.
"""

from typing import NamedTuple, Self

import numpy as np
import scipy

from gplsiam._frozen import frozen
from gplsiam._typing import TINY, Array

_SPANNED = 1e-4  # the share of a point's variance that the anchors may leave
_NUGGET = 1e-10  # of a variance, for a study whose curve has fewer degrees of freedom than others


@frozen
class Studies:
    """`values` and `seen`, which marks those that count, have a row for each study."""

    values: Array
    covariances: Array
    seen: Array

    def at(self, points: Array) -> "Studies":
        covariances = self.covariances[:, points[:, None], points]
        covariances = covariances * (1 + _NUGGET * np.eye(len(points)))
        return Studies(self.values[:, points], covariances, self.seen[:, points])

    def anchors(self) -> Array:
        """Return points that each add to those before, by a Cholesky factor with pivoting."""
        mean = self.covariances.mean(axis=0)
        sd = np.sqrt(mean.diagonal() + TINY)
        left, chosen = mean / np.outer(sd, sd), []
        # Of points that add as much, that with the most studies is taken.
        while left.diagonal().max() > _SPANNED:
            shares = np.where(left.diagonal() > _SPANNED, left.diagonal(), 0).round(9)
            chosen.append(j := int((shares * self.seen.sum(axis=0)).argmax()))
            left = left - np.outer(left[j], left[j]) / left[j, j]
        return np.sort(chosen).astype(int)

    def weighted(self, between: Array) -> "Weighted":
        both = self.seen[:, :, None] & self.seen[:, None]
        total = np.where(both, self.covariances + between, np.eye(len(between)))
        weights = np.linalg.inv(total) * both
        covariance = np.linalg.inv(weights.sum(axis=0))
        mean = covariance @ np.einsum("ijk,ik->j", weights, self.values)
        pulls = np.einsum("ijk,ik->ij", weights, self.values - mean)
        q = float(np.vdot(pulls, self.values - mean))
        loss = q + np.linalg.slogdet(total)[1].sum() - np.linalg.slogdet(covariance)[1]
        return Weighted(between, weights, mean, covariance, pulls, q, float(loss))

    def restricted_maximum(self) -> "Weighted":
        """Climb in L, for Ψ = A L L' A' and a root A of the estimates' whole spread."""
        size = self.values.shape[1]
        fixed = self.weighted(np.zeros((size, size)))
        gaps = (self.values - fixed.mean) * self.seen
        root = np.linalg.cholesky(len(gaps) * fixed.covariance + gaps.T @ gaps / len(gaps))

        def loss(flat: Array) -> tuple[float, Array]:
            factor = root @ flat.reshape(size, size)
            fit = self.weighted(factor @ factor.T)
            slope = (fit.weights - fit.weights @ fit.covariance @ fit.weights).sum(axis=0)
            return fit.loss, (2 * root.T @ (slope - fit.pulls.T @ fit.pulls) @ factor).ravel()

        options = {"ftol": 1e-14, "gtol": 1e-7, "maxiter": 5_000}
        found = scipy.optimize.minimize(
            loss, np.eye(size).ravel(), jac=True, method="L-BFGS-B", options=options
        )
        factor = root @ found.x.reshape(size, size)
        return self.weighted(factor @ factor.T)


@frozen
class Weighted:
    """The fit at one Ψ. `pulls` are Wᵢ (yᵢ - μ), and `loss` is -2 log of the likelihood."""

    between: Array
    weights: Array
    mean: Array
    covariance: Array
    pulls: Array
    q: float
    loss: float

    def shrunk(self) -> tuple[Array, Array]:
        """Return each study's best linear unbiased prediction, and the covariance of its error."""
        left = np.eye(len(self.mean)) - self.between @ self.weights
        errors = left @ self.between + left @ self.covariance @ left.mT
        return self.mean + self.pulls @ self.between, errors


class Synthesis(NamedTuple):
    """The pooled values and each study's `blups`, with their variances, at all points."""

    values: Array
    variances: Array
    blups: Array
    blup_variances: Array


@frozen
class Model:
    """The fit at some `anchors`, with Cochran's Q and its degrees of freedom."""

    anchors: Array
    fit: Weighted
    q: float
    df: int

    @classmethod
    def of(cls, studies: Studies) -> Self:
        at_anchors = studies.at(anchors := studies.anchors())
        fit = at_anchors.restricted_maximum()
        return cls(
            anchors,
            fit,
            at_anchors.weighted(0 * fit.between).q,
            at_anchors.seen.sum() - len(anchors),
        )

    def at(self, studies: Studies) -> Synthesis:
        """Return the results at the fitted points, and at any that follow them."""
        anchors, fit = self.anchors, self.fit
        at_anchors = studies.at(anchors)
        cross = studies.covariances[:, :, anchors]
        slopes = cross @ at_anchors.weighted(0 * fit.between).weights
        blups, errors = fit.shrunk()
        rests = studies.values - np.einsum("ijk,ik->ij", slopes, at_anchors.values)
        left = np.einsum("ijj->ij", studies.covariances) - (slopes * cross).sum(axis=2)

        count = studies.seen.sum(axis=0)
        shares = studies.seen / np.maximum(count, 1)
        at_mean = rests + slopes @ fit.mean
        values, slope = (shares * at_mean).sum(axis=0), np.einsum("ij,ijk->jk", shares, slopes)
        variances = (slope @ fit.covariance * slope).sum(axis=1)
        variances += (shares * (at_mean - values) ** 2).sum(axis=0) / np.maximum(count - 1, 1)
        return Synthesis(
            values,
            variances,
            rests + np.einsum("ijk,ik->ij", slopes, blups),
            (slopes @ errors * slopes).sum(axis=2) + np.maximum(left, 0),
        )
