"""What a solver ends with, and what follows from it without another pass over the rows."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from gplsiam._frozen import frozen
from gplsiam._typing import Array
from gplsiam.fitting.criterion import CLOSE, FREE, Held, Rank, criterion
from gplsiam.fitting.design import Design
from gplsiam.fitting.penalties.smoothing import LEAST_DF_RESID
from gplsiam.fitting.steps.adjustments import whitened
from gplsiam.fitting.steps.problem import Point, Problem
from gplsiam.linalg.elimination import AnySystem
from gplsiam.linalg.penalty import Penalty

_VAGUE = 0.3  # the root mean squared error of a direction, in radians
# The χ² that a search gains from pure noise, for each angle and each degree of freedom of a curve.
_CHANCE_PER_ANGLE = 8
_CHANCE_PER_EDF = 3


@frozen
class Solution:
    """The last point with its working problem."""

    point: Point
    problem: Problem
    strengths: Array
    scale: float
    n: int
    converged: bool
    n_iter: int
    held: Held = FREE
    infinite: Array | None = None  # as for the solver
    factored: AnySystem | None = None  # the `system`, if it is at hand
    prior_scale: float = 1.0  # what weighs that prior

    def after(self, before: "Solution") -> "Solution":
        """Return the fit with the iterations of the one that it went on from."""
        return replace(self, n_iter=before.n_iter + self.n_iter)

    @cached_property
    def penalty(self) -> Penalty:
        return self.design.penalties.combined(self.strengths)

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

    @cached_property
    def criterion(self) -> float:
        """V, as `fitting/criterion.py` states it."""
        value = criterion(self.point, self.problem, self.strengths, self.scale, self.n, self.held)
        if (axes := self.infinite) is None:
            return value
        return value + float(np.linalg.slogdet(axes.T @ self.prior_axes)[1]) * 2

    @cached_property
    def prior_axes(self) -> Array | None:
        """The combinations that have Firth's prior, with unit information."""
        return (
            None if self.infinite is None else whitened(self.infinite, self.problem, self.penalty)
        )

    @property
    def rank(self) -> Rank:
        """V, with a fit that did not converge put behind any that is about as good."""
        value, unit = self.criterion + 2 * CLOSE * (not self.converged), self.point.family.loss_unit
        if unit is None:
            return Rank(value)
        return Rank(value, self.point.sums.loss / self.design.penalties.gamma, unit)

    @property
    def design(self) -> Design:
        return self.problem.design

    @property
    def directions(self) -> dict[int, Array]:
        return self.design.directions(self.point.theta)

    @property
    def dispersion(self) -> float:
        """The scale, with any overdispersion, which a search would take for signal."""
        if not self.point.family.measures_dispersion or self.point.family.scale is None:
            return self.scale
        n: float = self.n
        if (
            self.point.family.has_frequencies
            and (ones := self.design.linear[0].constant()) is not None
        ):
            n = float(self.point.sums.totals[self.design.raw[0]] @ ones)  # the sum of the weights
        df_resid = max(n - self.system.trace(self.problem.information), LEAST_DF_RESID)
        return max(self.scale, self.point.sums.pearson / df_resid)

    def angle_edf(self, i: int) -> float:
        """Return the degrees of freedom of one direction."""
        block = self.design.angles[i]
        return float(np.vdot(self.system.inverse[block], self.problem.information[block]))

    def curve_edf(self, i: int) -> float:
        """Return the degrees of freedom of one term, without those of its direction."""
        block = self.design.curves[i]
        return float(np.vdot(self.system.inverse[block], self.problem.information[block]))

    def is_weak(self, i: int) -> bool:
        """Tell whether a direction is vague, or its curve no more than a search finds in noise."""
        design = self.design
        block = self.design.curves[i]
        psi = self.problem.coefficients[block]
        signal = psi @ self.problem.information[block, block] @ psi / self.scale
        term = design.moving[i]
        n_angles = self.angle_edf(i) if term.is_restricted else term.n_angles
        chance = _CHANCE_PER_ANGLE * n_angles + _CHANCE_PER_EDF * self.curve_edf(i)
        return bool(self.angle_errors[i] > _VAGUE or signal < chance)

    @cached_property
    def angle_errors(self) -> dict[int, float]:
        """The root mean squared error of each direction, in radians."""
        inverse = self.system.inverse
        angles = self.design.angles.items()
        return {i: (inverse[block, block].trace() * self.scale) ** 0.5 for i, block in angles}
