"""One term's share of a fit, with all other coefficients integrated out."""

from dataclasses import dataclass

import numpy as np

from gplsiam._typing import Array
from gplsiam.fitting.estimate import Estimate
from gplsiam.linalg.dense import inverse_root

_GRID_POINTS = 20
_STRAIGHT = 30.0  # times the ρ that halves the gentlest bend; no bend is left beyond
_LEAST_SPAN = 1e5  # of the grid, which then reaches about 8 degrees of freedom
_BELOW_FIT = 50.0  # and at least this far below the fitted ρ


@dataclass(frozen=True)
class Block:
    """The coefficients at `own`, and how the others follow them.

    Attributes
    ----------
    root : (own, own) array
        B with B'B the inverse of their covariance.
    followers : (free, own) array
        The regression of all coefficients on them.
    information : (own, own) array
        Their unpenalized information, less what the others can take over.
    """

    own: slice
    root: Array
    followers: Array
    information: Array

    @classmethod
    def of(cls, estimate: Estimate, i: int) -> "Block":
        """Return the block of one term."""
        design = estimate.design
        return cls.at(estimate, design.free[i] if i in design.owners else design.curves[i])

    @classmethod
    def at(cls, estimate: Estimate, own: slice) -> "Block":
        root = inverse_root(estimate.bayesian[own, own])
        followers = estimate.bayesian[:, own] @ root.T @ root
        followers[own] = np.eye(len(root))
        information = estimate.information[own, :] @ followers
        return cls(own, root, followers, (information + information.T) / 2)

    def widening(self, moments: Array, allowed: float = 1.0) -> Array:
        """Return R with RR' what second `moments` about the fit add to `allowed` covariances.

        Axes along which they are smaller add nothing, so no interval becomes narrower.
        """
        ratios, axes = np.linalg.eigh(self.root @ moments @ self.root.T)
        is_wider = ratios > allowed
        own = np.linalg.solve(self.root, axes[:, is_wider] * np.sqrt(ratios[is_wider] - allowed))
        return np.asarray(self.followers @ own)


def rho_grid(
    information: Array, penalty: Array, fitted: float, power: float
) -> tuple[Array, Array]:
    """Return values of ρ, evenly spaced in log, and the log of their prior weights.

    The prior of log ρ is ρ^-`power`. A power of 0 would put all its mass on a straight line, which
    is the very certainty to be avoided.
    """
    bent = penalty > 0
    highest = _STRAIGHT * (information[bent] / penalty[bent]).max()
    grid = np.geomspace(highest, min(highest / _LEAST_SPAN, fitted / _BELOW_FIT), _GRID_POINTS)
    return grid, -power * np.log(grid)
