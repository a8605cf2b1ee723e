"""The penalized least-squares problem that stands in for the likelihood near one point."""

from dataclasses import dataclass
from typing import Any

from gplsiam._typing import Array
from gplsiam.families.base import Family
from gplsiam.fitting.design import Design
from gplsiam.fitting.sums import Sums
from gplsiam.linalg import inverse_root

# The precision, per squared radian, that keeps the direction of a flat curve from being singular.
_ANGLE_PRECISION = 0.1
_DAMPING = 1e-11


@dataclass(frozen=True)
class Point:
    """Raw parameters with settled boundaries, and the sums there."""

    theta: Array
    anchors: dict[int, Any]
    family: Family
    sums: Sums


@dataclass(frozen=True)
class Problem:
    """Minimise `rss` - 2 Δ'`score` + Δ'`information` Δ + penalty(`coefficients` + Δ).

    `constraint` maps free parameters to raw ones. A step of zero moves θ by `shift`, which
    restores the centring of the curves. `least_scale` is the level of rounding errors.
    """

    design: Design
    constraint: Any
    coefficients: Array
    shift: Array
    information: Array
    score: Array
    rss: float
    least_scale: float

    def inverse_root(self, penalty: Array, scale: float) -> Array:
        """Return B, where B'B inverts the information plus a diagonal penalty."""
        matrix = self.information.copy()
        diagonal = matrix.reshape(-1)[:: len(matrix) + 1]
        diagonal += _DAMPING * diagonal + penalty + _ANGLE_PRECISION * scale * self.design.is_angle
        return inverse_root(matrix)

    def gradient(self, penalty: Array) -> Array:
        """Return the penalized score."""
        return self.score - penalty * self.coefficients

    def moved(self, theta: Array, step: Array) -> Array:
        """Return θ after a free step."""
        return theta + self.shift + self.constraint @ step


def linearise(design: Design, point: Point, n: int) -> Problem:
    """Take the sums at a point to free coordinates."""
    products, theta = point.sums.products, point.theta
    gram, score = products[:-1, :-1], products[-1, :-1]
    constraint = design.constraint(theta, point.sums.totals, point.anchors)
    coefficients = design.coefficients(theta)
    values = theta * design.is_value
    shift = constraint @ coefficients - values
    shifted = score - gram @ shift
    return Problem(
        design,
        constraint,
        coefficients,
        shift,
        constraint.T @ gram @ constraint,
        constraint.T @ shifted,
        products[-1, -1] - shift @ (score + shifted),
        1e-22 * (values @ gram @ values + products[-1, -1]) / n + 1e-300,
    )
