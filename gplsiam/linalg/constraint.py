"""Linear inequalities on a step, and the quadratic programmes that they lead to."""

import numpy as np

from gplsiam._frozen import frozen
from gplsiam._typing import TINY, Array
from gplsiam.linalg.elimination import AnySystem

_MOOT = 1e-12  # of the longest column: a row that the system does not let move
_ITERATIONS_PER_COLUMN = 30  # SciPy's default of 3 can stop short on nearly parallel columns
_MOST_EXCHANGES = 200
_LEVEL = 1e-9  # rows this close are equally high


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


@frozen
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


def shared_forces(coupling: Array, heights: Array, forces: list[float], sizes: list[int]) -> Array:
    """Share each force among its rows, by pairwise exchanges, until only the highest bear any."""
    starts = np.cumsum([0, *sizes[:-1]])
    multipliers = np.zeros(len(heights))
    multipliers[starts] = forces
    heights = heights - coupling @ multipliers
    for _ in range(_MOST_EXCHANGES):
        is_level = True
        for start, size in zip(starts, sizes):
            block = slice(start, start + size)
            highest = start + heights[block].argmax()
            lowest = start + np.where(multipliers[block] > 0, heights[block], np.inf).argmin()
            gap = heights[highest] - heights[lowest]
            if gap > _LEVEL:
                pull = coupling[highest] - coupling[lowest]
                amount = min(multipliers[lowest], gap / max(pull[highest] - pull[lowest], TINY))
                multipliers[highest] += amount
                multipliers[lowest] -= amount
                heights -= amount * pull
                is_level = False
        if is_level:
            break
    return multipliers
