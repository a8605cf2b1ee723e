"""The one criterion by which fits are ranked, and the one driver that keeps the better.

V is minus twice the log of the Laplace approximation to the marginal likelihood (Wood 2011), with a
prior on the form of the model. For the loss D, the scale φ and H = M'WM + S, at the fitted ψ,

    V = (D + ψ'Sψ) / (γ φ) + log |H / φ| - log |S / φ|₊ - 2 log p(form).

A scale that the family leaves open is profiled out. A direction is uniform on its sphere, which
enters S as a normal prior with the same spread.
"""

from collections.abc import Callable, Container, Iterable
from dataclasses import replace
from typing import Protocol, TypeVar

import numpy as np

from gplsiam._frozen import frozen
from gplsiam._typing import Array
from gplsiam.fitting.design import Design
from gplsiam.fitting.steps.problem import Point, Problem
from gplsiam.linalg.elimination import AnySystem
from gplsiam.linalg.penalty import Penalty
from gplsiam.linalg.subsets import extended_bic
from gplsiam.linalg.system import System

TIE = 0.003  # a smaller difference in V is within the tolerance of a fit
NEAR = 2.0  # how far a working problem can misjudge a rival, which is then worth a fit
CLOSE = 4.0  # a rival within this is about as good, and is reported
# The prior, as -2 log odds. What a search found, be it a bend or a finer basis, must beat what
# noise gives one time in twenty. Under `select=` a plain curve must gain as a line at p = 0.08.
SEARCHED = 3.0
SELECTED = 1.0
PER_STEP = 0.5  # of a basis, so that of sizes that fit alike the smallest is kept


@frozen
class Held:
    """The terms, by position, that are held to a `straight` line or, under `select=`, at `zero`."""

    straight: tuple[int, ...] = ()
    zero: tuple[int, ...] = ()

    def __add__(self, other: "Held") -> "Held":
        return Held(self.straight + other.straight, self.zero + other.zero)

    def without(self, freed: Container[int]) -> "Held":
        return Held(
            *(
                tuple(i for i in held_terms if i not in freed)
                for held_terms in (self.straight, self.zero)
            )
        )


FREE = Held()


@frozen
class Rank:
    """V, of which the `loss` is in a `unit` that the fit measured for itself, as a quantile's is.

    Two fits are compared in their mean unit. Else the noise in it would decide between them.
    """

    value: float
    loss: float = 0.0
    unit: float = 1.0

    def __add__(self, cost: float) -> "Rank":
        return replace(self, value=self.value + cost)

    def __lt__(self, other: "Rank") -> bool:
        ratio = (self.unit / other.unit) ** 0.5
        return self.value + self.loss * (ratio - 1) < other.value + other.loss * (1 / ratio - 1)


class Ranked(Protocol):
    @property
    def rank(self) -> Rank: ...


Fit = TypeVar("Fit", bound=Ranked)


def is_better(rival: Ranked, present: Ranked) -> bool:
    return rival.rank + TIE < present.rank


def improved(fit: Fit, rivals: Callable[[Fit], Iterable[Fit]], rounds: int) -> Fit:
    """Go to the first better one among a fit's rivals, until it has none or the rounds are up."""
    for _ in range(rounds):
        if (better := next((each for each in rivals(fit) if is_better(each, fit)), None)) is None:
            break
        fit = better
    return fit


def criterion(
    point: Point, problem: Problem, strengths: Array, scale: float, n: int, held: Held
) -> float:
    """Return V, up to a constant that all fits of the same rows and unpenalized columns share."""
    design, penalties, sums = problem.design, problem.design.penalties, point.sums
    on_sphere = np.zeros(design.n_free)
    for i, angles in design.angles.items():
        on_sphere[angles] = (design.moving[i].n_angles + 1) * scale
    penalty = penalties.combined(strengths)
    system = problem.open_system(penalty + Penalty.ridge(on_sphere), scale)
    occam = system.log_determinant - penalties.log_determinant(strengths)
    occam += _of_directions(problem, point, system, on_sphere, n) + _of_form(design, held)
    roughness = penalty(problem.coefficients) + design.weight_penalty(point.theta)
    n_flat = len(design.flat)
    if point.family.scale is None:
        total = max(sums.loss + roughness, n * problem.least_scale)
        return float(
            (point.family.residual_df(n) - n_flat) * np.log(total) / penalties.gamma + occam
        )
    # The loss leaves out what depends on θ and its like alone.
    misfit = sums.loss / scale if sums.stencil is None else -2 * sums.stencil[0, 0]
    return float((misfit + roughness / scale) / penalties.gamma + occam - n_flat * np.log(scale))


def _of_form(design: Design, held: Held) -> float:
    cost = -SEARCHED * len(held.straight)
    cost -= sum(SEARCHED if i in design.moving else SELECTED for i in held.zero)
    steps = {(term.predictor, term.call_name): term.growth for term in design.terms if term.growth}
    cost += sum(SEARCHED + PER_STEP * count for count in steps.values())
    return cost + sum(term.log_flat_prior for term in design.terms)


def _of_directions(
    problem: Problem, point: Point, system: AnySystem, on_sphere: Array, n: int
) -> float:
    """Return what the priors of the directions, and weights at zero, add to log |H|."""
    design, restrictions = problem.design, problem.restrictions
    angles = np.flatnonzero(design.is_angle)
    if restrictions is None:
        return float(-np.log(on_sphere[angles]).sum())
    prior = System.factor(np.diag(on_sphere[angles]), restrictions.curvature.on(angles))
    cost, rows = -prior.log_determinant, restrictions.resting
    for i, term in design.owners.items():
        if term.index.penalty == "lasso":
            # Its weights have the unit-information prior, under which they cost their BIC.
            block, zeros = design.angles[i], term.zeros(point.theta[design.raw[i]])
            turns = np.eye(term.n_angles, design.n_free, block.start)
            rows = np.vstack([rows[~rows[:, block].any(axis=1)], turns])
            cost += extended_bic(0, int((~zeros).sum()), len(zeros), term.n_rows(n))
    # Under GΔ = 0, log |H| gains log |GH⁻¹G'|, and so does the prior's.
    cost += np.linalg.slogdet(system.inverse_form(rows))[1]
    return float(cost - np.linalg.slogdet(prior.inverse_form(rows[:, angles]))[1])
