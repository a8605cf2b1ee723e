"""The penalized least-squares problem that stands in for the likelihood near one point."""

from typing import Any

from gplsiam._frozen import frozen
from gplsiam._typing import TINY, Array, Matrix
from gplsiam.fitting.design import Design
from gplsiam.fitting.passes.sums import Sums
from gplsiam.fitting.steps.restrictions import Restrictions
from gplsiam.likelihoods.likelihood import Likelihood
from gplsiam.linalg.elimination import AnySystem, factor
from gplsiam.linalg.penalty import Penalty

DAMPING = 1e-11  # a share of each column's information, to outweigh rounding in the factor
_SQUARED_ROUNDING = 1e-22  # of a sum of squares: the relative error of a long sum, squared


@frozen
class Point:
    """Raw parameters θ with settled boundaries, and the sums there."""

    theta: Array
    anchors: dict[int, Any]
    likelihood: Likelihood
    sums: Sums

    @property
    def family(self) -> Likelihood:
        return self.likelihood.family


@frozen
class Problem:
    """Minimise `rss` - 2 Δ'`score` + Δ'`information` Δ + penalty(`coefficients` + Δ).

    Attributes
    ----------
    constraint : (raw, free) array
        The map from free parameters ψ to raw ones.
    shift : (raw,) array
        How a step of zero moves θ, which restores the centring of the curves.
    least_scale : float
        The scale at the level of rounding errors.
    restrictions : Restrictions or None
        Bounds on Δ, and penalties on weights.
    """

    design: Design
    constraint: Any
    coefficients: Array
    shift: Array
    information: Matrix
    score: Array
    rss: float
    least_scale: float
    restrictions: Restrictions | None = None

    def open_system(self, penalty: Penalty, scale: float, within: Matrix = None) -> AnySystem:
        """Factor the normal equations under a penalty, for all steps or for those `within`."""
        penalty += Penalty.ridge(DAMPING * self.information.diagonal())
        if self.restrictions:
            penalty += self.restrictions.curvature
        return factor(self.information, penalty + self.design.angle_ridge(scale), within)

    def system(self, penalty: Penalty, scale: float) -> AnySystem:
        """Return the normal equations in which weights at zero stay there."""
        within = self.restrictions.resting_steps if self.restrictions else None
        return self.open_system(penalty, scale, within)

    def gradient(self, penalty: Penalty) -> Array:
        """Return the penalized score."""
        gradient = self.score - penalty.times(self.coefficients)
        return gradient - self.restrictions.pull if self.restrictions else gradient

    def moved(self, theta: Array, step: Array) -> Array:
        """Return θ after a free step."""
        return theta + self.shift + self.constraint @ step


def linearise(design: Design, point: Point, n: int) -> Problem:
    """Take the sums at a point to free coordinates."""
    sums = point.sums
    constraint = design.constraint(point.theta, sums.totals, point.anchors)
    coefficients = design.coefficients(point.theta)
    values = point.theta * design.is_value
    shift = constraint @ coefficients - values
    # The shift changes the working residuals z to z - M shift.
    information, score, pearson = sums.information, sums.score, sums.pearson
    shifted_score = score - information @ shift
    return Problem(
        design,
        constraint,
        coefficients,
        shift,
        information=design.to_free(information, constraint),
        score=constraint.T @ shifted_score,
        rss=pearson - float(shift @ (score + shifted_score)),
        least_scale=_SQUARED_ROUNDING * (float(values @ information @ values) + pearson) / n + TINY,
        restrictions=Restrictions.at(design, point.theta, constraint)
        if design.is_restricted
        else None,
    )
