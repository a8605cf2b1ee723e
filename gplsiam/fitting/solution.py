"""What a solver ends with, and what follows from it without another pass over the rows."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gplsiam._typing import Array
from gplsiam.fitting.penalties.weight_problem import selection_cost
from gplsiam.fitting.steps.problem import Point, Problem
from gplsiam.linalg.elimination import AnySystem
from gplsiam.linalg.penalty import Penalty
from gplsiam.linalg.system import System
from gplsiam.terms.index_curve import IndexTerm

_VAGUE = 0.3  # the root mean squared error of a direction, in radians
# The χ² that a search gains from pure noise, for each angle and each degree of freedom of a curve.
_CHANCE_PER_ANGLE = 8
_CHANCE_PER_EDF = 3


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
    factored: AnySystem | None = None  # the `system`, if it is at hand

    @cached_property
    def penalty(self) -> Penalty:
        return self.problem.design.penalties.combined(self.rho)

    @cached_property
    def system(self) -> AnySystem:
        """The normal equations, in which weights at zero stay there."""
        return self.factored or self.problem.system(self.penalty, self.scale)

    @cached_property
    def bound_system(self) -> AnySystem:
        """`system`, in which a curve also stays flat or straight where its shape binds."""
        if not self.problem.restrictions:
            return self.system
        shapes = self.problem.restrictions.shapes
        step = self.system.solve(self.problem.gradient(self.penalty))
        return self.system.holding(shapes.rows[shapes.nearest(self.system, step)[1]])

    @property
    def misfit(self) -> float:
        """The loss, in a form that can be compared under other values of θ and its like."""
        sums = self.point.sums
        return float(sums.loss if sums.stencil is None else -2 * self.scale * sums.stencil[0, 0])

    @cached_property
    def criterion(self) -> float:
        """Minus twice the Laplace approximation of the marginal likelihood, up to a constant."""
        return self.criterion_at(1.0)

    def criterion_at(self, gamma: float) -> float:
        """Return `criterion` as if there were only 1 / `gamma` as many rows.

        A uniform prior on the sphere enters as a normal one with the same spread.
        """
        problem = self.problem
        sums = self.point.sums
        precisions = np.zeros(problem.design.n_free)
        for i, angles in problem.design.angles.items():
            precisions[angles] = (problem.design.moving[i].n_angles + 1) * self.scale
        prior = self.penalty + Penalty.ridge(precisions)
        # Occam's factor: log |H| - log |S|₊.
        system = problem.open_system(prior, self.scale)
        occam = system.log_determinant - prior.log_determinant
        if problem.restrictions:
            occam += self._occam_of_structure(system, precisions)
        roughness = self.penalty(problem.coefficients) + problem.design.weight_penalty(
            self.point.theta
        )
        n_flat = problem.design.n_free - prior.rank
        if self.point.family.scale is None:
            total = max(sums.loss + roughness, self.n * problem.least_scale)
            return float((self.point.family.left(self.n) - n_flat) * np.log(total) / gamma + occam)
        misfit = (self.misfit + roughness) / self.scale
        return float(misfit / gamma + occam - n_flat * np.log(self.scale))

    def _occam_of_structure(self, system: AnySystem, precisions: Array) -> float:
        """Return what penalties on weights, and weights at zero, add to Occam's factor."""
        restrictions = self.problem.restrictions
        design = self.problem.design
        assert restrictions is not None
        angles = np.flatnonzero(design.is_angle)
        prior = System.factor(np.diag(precisions[angles]), restrictions.curvature.on(angles))
        occam = np.log(precisions[angles]).sum() - prior.log_determinant
        # Under GΔ = 0, log |H| gains log |GH⁻¹G'|, and so does the prior's.
        rows = restrictions.resting
        occam += np.linalg.slogdet(system.inverse_form(rows))[1]
        occam -= np.linalg.slogdet(prior.inverse_form(rows[:, angles]))[1]
        for i, term in design.owners.items():
            if isinstance(term, IndexTerm) and term.index.penalty == "lasso":
                zeros = term.zeros(self.point.theta[design.raw[i]])
                occam += selection_cost(int((~zeros).sum()), len(zeros), self.n)
        return float(occam)

    def angle_edf(self, i: int) -> float:
        """Return the degrees of freedom of one direction."""
        own = self.problem.design.angles[i]
        return float(np.vdot(self.system.inverse[own], self.problem.information[own]))

    def curve_edf(self, i: int) -> float:
        """Return the degrees of freedom of one term, without those of its direction."""
        own = self.problem.design.curves[i]
        return float(np.vdot(self.system.inverse[own], self.problem.information[own]))

    def is_weak(self, i: int) -> bool:
        """Tell whether a direction is vague, or its curve no more than a search finds in noise."""
        design = self.problem.design
        own = self.problem.design.curves[i]
        psi = self.problem.coefficients[own]
        signal = psi @ self.problem.information[own, own] @ psi / self.scale
        term = design.moving[i]
        n_angles = self.angle_edf(i) if term.is_restricted else term.n_angles
        chance = _CHANCE_PER_ANGLE * n_angles + _CHANCE_PER_EDF * self.curve_edf(i)
        return bool(self.angle_errors()[i] > _VAGUE or signal < chance)

    def angle_errors(self) -> dict[int, float]:
        """Return the root mean squared error of each direction, in radians."""
        return self._angle_errors

    @cached_property
    def _angle_errors(self) -> dict[int, float]:
        inverse = self.system.inverse
        angles = self.problem.design.angles.items()
        return {i: (inverse[own, own].trace() * self.scale) ** 0.5 for i, own in angles}
