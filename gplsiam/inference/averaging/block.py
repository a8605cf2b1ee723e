"""One term's share of a fit, with all other coefficients integrated out."""

from typing import Any, NamedTuple

import numpy as np

from gplsiam._frozen import frozen
from gplsiam._typing import Array
from gplsiam.fitting.estimate import Estimate
from gplsiam.linalg.dense import inverse_root
from gplsiam.linalg.mixed import square


class Averaged(NamedTuple):
    """The `shift` from a fit to an average, and the `root` of the covariance that this adds."""

    shift: Array
    root: Array


def movable(estimate: Estimate) -> Array:
    """Mark the coefficients whose intervals follow an average: of curves that have no shape."""
    marks = estimate.design.is_angle == 0
    for term, block in zip(estimate.terms, estimate.design.curves):
        marks[block] &= not getattr(term, "shape", ())
    return np.asarray(marks)


@frozen
class Block:
    """The coefficients at `places`, and how the others follow them.

    Attributes
    ----------
    root : (places, places) array
        B with B'B the inverse of their covariance.
    followers : (free, places) array
        The regression of all coefficients on them.
    information : (places, places) array
        Their unpenalized information, less what the others can take over.
    """

    places: Any
    root: Array
    followers: Array
    information: Array

    @classmethod
    def of(cls, estimate: Estimate, i: int) -> "Block":
        """Return the block of one term."""
        design = estimate.design
        return cls.at(estimate, design.free[i] if i in design.owners else design.curves[i])

    @classmethod
    def at(cls, estimate: Estimate, places: slice | Array) -> "Block":
        root = inverse_root(square(estimate.bayesian, places))
        followers = estimate.bayesian[:, places] @ root.T @ root
        followers[places] = np.eye(len(root))
        information = estimate.information[places, :] @ followers
        return cls(places, root, followers, (information + information.T) / 2)

    def widening(self, moments: Array, allowed: float = 1.0) -> Array:
        """Return R with RR' what some second `moments` add to `allowed` covariances.

        Axes along which they are smaller add nothing, so no interval becomes narrower.
        """
        ratios, axes = np.linalg.eigh(self.root @ moments @ self.root.T)
        is_wider = ratios > allowed
        directions = np.linalg.solve(
            self.root, axes[:, is_wider] * np.sqrt(ratios[is_wider] - allowed)
        )
        return np.asarray(self.followers @ directions)
