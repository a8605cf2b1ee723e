"""What a solver ends with, and what follows from it without another pass over the rows."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gplsiam._typing import Array
from gplsiam.fitting.working import Point, Problem

_VAGUE = 0.3  # the root mean squared error of a direction, in radians


@dataclass(frozen=True)
class Solution:
    """The last point with its working problem. `at_edge` marks separation and its like."""

    point: Point
    problem: Problem
    rho: Array
    scale: float
    n: int
    converged: bool
    n_iter: int
    at_edge: bool = False

    @cached_property
    def penalty(self) -> Array:
        return self.rho @ self.problem.design.penalties

    @cached_property
    def inverse(self) -> Array:
        """The inverse of the penalized information: the covariance of ψ over the scale."""
        root = self.problem.inverse_root(self.penalty, self.scale)
        return root.T @ root

    @cached_property
    def criterion(self) -> float:
        """Minus twice the Laplace approximation of the marginal likelihood, up to a constant.

        A uniform prior on the sphere enters as a normal one with the same spread.
        """
        problem, family, sums = self.problem, self.point.family, self.point.sums
        prior = self.penalty.copy()
        for angles in problem.design.angles.values():
            prior[angles] = (angles.stop - angles.start + 1) * self.scale
        proper = prior > 0
        root = problem.inverse_root(prior, self.scale)
        occam = -2 * np.log(root.diagonal()).sum() - np.log(prior[proper]).sum()
        roughness = self.penalty @ problem.coefficients**2
        n_flat = len(prior) - np.count_nonzero(proper)
        if family.scale is None:
            total = max(sums.loss + roughness, self.n * problem.least_scale)
            return float((self.n - n_flat) * np.log(total) + occam)
        misfit = sums.loss if sums.shape is None else -2 * sums.shape[0, 0]
        return float(misfit + roughness / self.scale + occam - n_flat * np.log(self.scale))

    def curve_edf(self, i: int) -> float:
        """Return the degrees of freedom of one term, without those of its direction."""
        own = self.problem.design.curves[i]
        return float(np.vdot(self.inverse[own], self.problem.information[own]))

    def is_weak(self, i: int) -> bool:
        """Tell whether a direction is vague, or its curve no more than a search finds in noise."""
        design, own = self.problem.design, self.problem.design.curves[i]
        psi = self.problem.coefficients[own]
        signal = psi @ self.problem.information[own, own] @ psi / self.scale
        chance = 8 * design.moving[i].n_angles + 3 * self.curve_edf(i)
        return bool(self.angle_errors()[i] > _VAGUE or signal < chance)

    def angle_errors(self) -> dict[int, float]:
        """Return the root mean squared error of each direction, in radians."""
        variances = self.inverse.diagonal() * self.scale
        return {i: variances[own].sum() ** 0.5 for i, own in self.problem.design.angles.items()}
