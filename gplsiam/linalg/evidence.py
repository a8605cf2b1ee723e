"""The posterior of a linear model under a normal prior, for many strengths at once.

With the information A, the right-hand side c = X'Wz and the penalty S on its coefficients,

    2 log p(z | S) = c'(A + S)⁻¹c / φ - log |A + S| + log |S| + constant

(Wood 2011, equation 5). On the axes that make both A and S diagonal, each term is a plain sum.
"""

from typing import Self

import numpy as np

from gplsiam._frozen import frozen
from gplsiam._typing import TINY, Array
from gplsiam.linalg.dense import eigh, inverse_root
from gplsiam.linalg.penalty import Penalty

# A grid of strengths ζ reaches this far beyond those that halve the best and the least known axis.
_STIFFEST = 1e3
_LOOSEST = 1e-2
_UNKNOWN = 1e-12  # of the highest precision; a lower one is a rounding error
_GRID_POINTS = 400
_RIDGE = 1e-10  # keeps a sum of two singular matrices regular


def log_evidence(precisions: Array, rights: Array, strengths: Array, scale: float) -> Array:
    """Return 2 log p(z | ζI), less its value for ζ → ∞, with a last axis for the values of ζ.

    `precisions` are the eigenvalues of A and `rights` the parts of c along their axes.
    """
    ratios = 1 + precisions[..., None, :] / strengths[:, None]
    explained = (1 / ratios) @ (rights * rights)[..., None]
    return np.asarray(
        explained[..., 0] / (strengths * scale) - np.log(ratios) @ np.ones(rights.shape[-1])
    )


def strength_grid(precisions: Array, count: int = _GRID_POINTS) -> Array:
    """Return values of ζ, evenly spaced in log, from a flat fit to an unpenalized one."""
    highest = max(precisions.max(), TINY**0.5)
    lowest = precisions.min(initial=highest, where=precisions > _UNKNOWN * highest)
    top = _STIFFEST * highest
    return np.asarray(top * (_LOOSEST * lowest / top) ** (np.arange(count) / (count - 1)))


def log_prior(precisions: Array, strengths: Array) -> Array:
    """Return the log of the prior chance of each ζ in a `strength_grid`.

    It is Jeffreys' rule for a positive quantity, applied to the size of the fit: each doubling of
    1 + edf is as likely as any other. So the prior is proper, and has no unit and no constant. One
    that is flat in log ζ would put all its mass on a straight line.
    """
    kept = precisions / (precisions + strengths[:, None])
    # d edf / d log ζ = -Σ kept (1 - kept)
    density = (kept * (1 - kept)).sum(axis=1) / (1 + kept.sum(axis=1)) + TINY
    return np.asarray(np.log(density / density.sum()))


def log_prior_of_bends(strengths: Array) -> Array:
    """Return a prior that is flat in the size of a curve's bends, 1 / √ζ (Gelman 2006).

    It is for an index whose direction is in doubt. Most directions blur a gentle bend, and a prior
    that fell with the edf would then rule out what the data cannot.
    """
    return np.asarray(np.log(strengths**-0.5 / np.sum(strengths**-0.5)))


def diagonalised(information: Array, right: Array, penalty: Penalty) -> tuple[Array, Array]:
    """Return the precisions and rights for a positive penalty."""
    root = penalty.root
    if root.ndim == 1:
        information, right = information / root / root[:, None], right / root
    else:
        units = np.linalg.inv(root)
        information, right = units.T @ information @ units, right @ units
    precisions, axes = eigh(information)
    return np.maximum(precisions, 0), right @ axes


@frozen
class PenaltyPath:
    """A linear model under the penalty ζ |Dv|², for a grid of strengths ζ.

    The rows of `axes` make both matrices diagonal. The first are penalized, and the data know them
    with the `precisions`; the others have precision 1.
    """

    strengths: Array
    axes: Array
    precisions: Array
    rights: Array
    scale: float

    @classmethod
    def of(cls, information: Array, right: Array, root: Array, scale: float) -> Self:
        """`root` is a D of full row rank, or the diagonal of one that may hold zeros."""
        # In the coordinates w = Dv and null space of D, S is exactly an identity and zeros.
        if root.ndim == 1:
            singular, rotation = (
                root[root > 0],
                np.eye(len(root))[np.argsort(root == 0, stable=True)],
            )
        else:
            _, singular, rotation = np.linalg.svd(root)
        bent = rotation[: len(singular)] / singular[:, None]
        free = rotation[len(singular) :]
        # One floor for all would let a weight that is held fast swamp the curve's straight line.
        sizes = np.abs(((rotation @ information) * rotation).sum(axis=1))
        floors = _RIDGE * (sizes[len(singular) :] + sizes[: len(singular)].sum()) + TINY**0.5
        free = inverse_root(free @ information @ free.T + np.diag(floors)) @ free
        bent = bent - bent @ information @ free.T @ free
        values, vectors = eigh(bent @ information @ bent.T)
        axes = np.vstack([vectors.T @ bent, free])
        # What other terms span, or no row touches, keeps its prior whatever ζ is.
        is_known = values > _UNKNOWN * values[-1]
        rights = axes @ right * np.append(is_known, np.ones(len(free)))
        values = np.maximum(values, TINY) * is_known
        return cls(strength_grid(values), axes, values, rights, scale)

    @property
    def log_likelihoods(self) -> Array:
        bent, free = np.split(self.rights, [len(self.precisions)])
        evidence = log_evidence(self.precisions, bent, self.strengths, self.scale)
        return np.asarray(evidence + free @ free / self.scale) / 2

    @property
    def log_posterior(self) -> Array:
        """That of each ζ, up to a constant which all paths of one model share."""
        return self.log_likelihoods + log_prior(self.precisions, self.strengths)

    @property
    def _variances(self) -> Array:
        variances = np.ones((len(self.strengths), len(self.axes)))
        variances[:, : len(self.precisions)] = 1 / (self.precisions + self.strengths[:, None])
        return variances

    @property
    def means(self) -> Array:
        """v at each ζ, as rows."""
        return np.asarray(self.rights * self._variances @ self.axes)

    def moments(self, chances: Array, centre: Array) -> Array:
        """Return the second moments of v about a `centre`, over ζ with some `chances`."""
        gaps = self.means - centre
        spread = (self.axes.T * (self.scale * chances @ self._variances)) @ self.axes
        return np.asarray((gaps.T * chances) @ gaps + spread)
