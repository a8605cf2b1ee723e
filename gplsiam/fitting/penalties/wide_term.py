"""Find the smoothing parameters beside a very large basis, from its banded equations.

In B-spline coefficients θ, that term's information and penalties are banded, so a factorisation
costs k × bandwidth² and not k³. The ρ found here is only a start: the dense equations confirm it.
"""

from contextlib import suppress
from dataclasses import dataclass, field
from typing import NamedTuple, Self

import numpy as np
from scipy import sparse

from gplsiam._typing import Array
from gplsiam.fitting.penalties.smoothing import Limits, next_rho, scale_after
from gplsiam.fitting.steps.problem import Point, Problem
from gplsiam.linalg.banded import BandedFactor, band_of, narrow_order
from gplsiam.linalg.mixed import as_dense
from gplsiam.linalg.penalty import Forms

_WIDE = 800  # coefficients; with fewer, dense algebra is as fast
_NARROW = 0.15  # the bandwidth, as a share of all coefficients, up to which the band pays
_MOST_UPDATES = 25
_TRUSTED_PASS = 4  # from which the working problem hardly changes
_LAST_PASS = 6  # later, the band's slight errors could keep ρ from settling
_STEP = 0.02  # in log ρ, for the derivatives of log |H|


class Plan(NamedTuple):
    """Where `smooth` begins, and how many updates it may make."""

    rho: Array
    scale: float
    updates: int


@dataclass(frozen=True)
class WideEquations:
    """H, with one term in θ and all others in a border. The border's last column centres the term.

    Attributes
    ----------
    position : int
        That of the term.
    dual : (free, raw) array
        The map from its θ to its ψ. Here θ is taken in the `order` of the bands.
    bands : list of arrays
        Its information, and then each of its penalties.
    others : array
        The free coefficients of the other terms.
    """

    problem: Problem
    position: int
    dual: Array
    order: Array
    bands: list[Array]
    others: Array
    border: Array
    _factors: dict[bytes, BandedFactor] = field(default_factory=dict)

    @classmethod
    def of(cls, problem: Problem, point: Point) -> Self | None:
        """Return the equations, if the widest term is wide and banded."""
        design = problem.design
        if design.width < _WIDE or design.is_blocked or design.is_restricted:
            return None
        i = int(np.argmax([term.width for term in design.terms]))
        term = design.terms[i]
        if term.width < _WIDE or i in design.selectors or not (form := term.banded_form()):
            return None
        raw = design.raw[i]
        matrices = [sparse.csr_array(point.sums.information[raw, raw]), *form.penalties]
        order, width = narrow_order(sum(map(abs, matrices)))
        if width > _NARROW * design.width:
            return None
        others = np.delete(np.arange(design.n_free), design.free[i])
        border = point.sums.information[raw] @ as_dense(problem.constraint[:, others])
        if len(form.dual) < term.width:
            totals = point.sums.totals[raw]
            totals = totals if form.column_means is None else totals.sum() * form.column_means
            border = np.column_stack([border, totals])
        bands = [band_of(matrix, order, width) for matrix in matrices]
        return cls(problem, i, form.dual, order, bands, others, border[order])

    def _parts(self, rho: Array, scale: float) -> tuple[BandedFactor, Array]:
        design = self.problem.design
        own = rho[design.sp_slices[self.position]]
        if own.tobytes() not in self._factors:
            band = self.bands[0] + sum(each * band for each, band in zip(own, self.bands[1:]))
            self._factors[own.tobytes()] = BandedFactor.of(band, self.border)
        penalty = (design.penalties.combined(rho) + design.angle_ridge(scale)).on(self.others)
        corner = penalty.added_to(self.problem.information[self.others[:, None], self.others])
        return self._factors[own.tobytes()], np.pad(corner, (0, self.border.shape[1] - len(corner)))

    def solve(self, rho: Array, scale: float, right: Array) -> Array:
        """Return H⁻¹ right, in free coefficients, for right-hand sides in columns."""
        factor, corner = self._parts(rho, scale)
        own = self.problem.design.free[self.position]
        last = np.pad(right[self.others], ((0, len(corner) - len(self.others)), (0, 0)))
        theta, rest = factor.solve(corner, (self.dual.T @ right[own])[self.order], last)
        solution = np.empty_like(right)
        solution[own] = self.dual @ theta[np.argsort(self.order)]
        solution[self.others] = rest[: len(self.others)]
        return solution

    def trace_pairs(self, rho: Array, scale: float) -> tuple[Array, Array]:
        """Return tr(H⁻¹Sⱼ) and tr(H⁻¹SⱼH⁻¹Sⱼ)."""
        self._factors.clear()
        middle = self._log_determinant(rho, scale)
        up, down = (
            np.array([self._log_determinant(rho * np.exp(move), scale) for move in moves])
            for moves in (_STEP * np.eye(len(rho)), -_STEP * np.eye(len(rho)))
        )
        # In log ρⱼ, log |H| has the slope ρⱼ tr(H⁻¹Sⱼ) and the bend slope - ρⱼ² tr(H⁻¹SⱼH⁻¹Sⱼ).
        slopes = (up - down) / (2 * _STEP)
        bends = (up - 2 * middle + down) / _STEP**2
        return slopes / rho, (slopes - bends) / rho**2

    def _log_determinant(self, rho: Array, scale: float) -> float:
        factor, corner = self._parts(rho, scale)
        return factor.log_determinant(corner)


def warm_start(
    problem: Problem, point: Point, start: Plan, limits: Limits, n: int | None, passes: int
) -> Plan:
    """Take the place of `smooth`'s updates after some passes; return what is left to it."""
    rho, scale, updates = start
    penalties = problem.design.penalties
    if passes > _LAST_PASS or penalties.is_fixed.all():
        return start
    if not (equations := WideEquations.of(problem, point)):
        return start
    # An early working problem can understate a bend, and ρ never returns from a straight line.
    is_exact = point.family.name == "gaussian" and point.family.link.name == "identity"
    is_trusted = passes >= _TRUSTED_PASS or (is_exact and not problem.design.moving)
    # On the way to a straight line, the band's rounding errors swamp it; the dense equations go on.
    with suppress(np.linalg.LinAlgError):
        for _ in range(_MOST_UPDATES if is_trusted else updates):
            rho = np.where(penalties.is_fixed, penalties.fixed_sp * scale, rho)
            traces = equations.trace_pairs(rho, scale)
            gradient = problem.gradient(penalties.combined(rho))
            step = equations.solve(rho, scale, gradient[:, None])[:, 0]
            psi = problem.coefficients + step
            pulls = penalties.pulls(psi).T
            pull_forms = (pulls * equations.solve(rho, scale, pulls)).sum(axis=0)
            forms = Forms(*traces, pull_forms, penalties.sizes(psi))
            if n is not None:
                scale = scale_after(problem, step, n - len(psi) + rho @ traces[0])
            target, is_still = next_rho(penalties, rho, forms, scale, limits)
            if not np.isfinite(target).all():
                break
            rho = target
            if is_still:
                break
        else:
            updates = updates if is_trusted else 0
    return Plan(rho, scale, updates)
