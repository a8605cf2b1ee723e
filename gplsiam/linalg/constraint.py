"""Linear inequalities on a step, and the quadratic programmes that they lead to."""

from dataclasses import dataclass

import numpy as np

from gplsiam._typing import TINY, Array
from gplsiam.linalg.elimination import AnySystem

_MOOT = 1e-12  # of the longest column: a row that the system does not let move
_ITERATIONS_PER_COLUMN = 30  # SciPy's default of 3 can stop short on nearly parallel columns


def nonnegative_minimum(root: Array, right: Array) -> Array:
    """Return the x ≥ 0 that minimises ½ |root x|² - right'x. `root` may have any rank."""
    from scipy.optimize import nnls

    lengths = np.linalg.norm(root, axis=0)
    usable = lengths > _MOOT * lengths.max(initial=0)
    x = np.zeros(len(right))
    scaled = right[usable] / lengths[usable]
    if (size := scaled.max(initial=0)) <= 0:
        return x
    # u minimises |root u|² + (right'u - 1)² exactly if u / (1 - right'u) is the x sought (Lawson
    # and Hanson 1974, chapter 23).
    matrix = np.vstack([root[:, usable] / lengths[usable], scaled / size])
    target = np.zeros(len(matrix))
    target[-1] = 1
    u = nnls(matrix, target, maxiter=_ITERATIONS_PER_COLUMN * len(scaled))[0]
    x[usable] = size * u / max(1 - matrix[-1] @ u, TINY) / lengths[usable]
    return x


@dataclass(frozen=True)
class Constraint:
    """`rows` Δ + `slack` ≥ 0."""

    rows: Array
    slack: Array

    def __add__(self, other: "Constraint") -> "Constraint":
        return Constraint(np.vstack([self.rows, other.rows]), np.append(self.slack, other.slack))

    def nearest(self, system: AnySystem, step: Array) -> tuple[Array, Array]:
        """Return the allowed step nearest to `step` in the system's metric, and the rows that bind.

        If `step` minimises a quadratic with that Hessian, this one does so under the constraint.
        """
        # The dual problem: minimise ½ ν'GH⁻¹G'ν + (G step + slack)'ν over ν ≥ 0.
        halves = system.halves(self.rows)
        multipliers = nonnegative_minimum(halves, -(self.rows @ step + self.slack))
        return step + system.solve(multipliers @ self.rows), multipliers > 0
