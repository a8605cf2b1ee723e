"""Find the directions: fit from the best candidates, then let rivals challenge the fit."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from gplsiam._typing import Array
from gplsiam.fitting.candidates import SAME, Rival, first_directions, look_again
from gplsiam.fitting.pairs import pair_rivals
from gplsiam.fitting.residuals import after_fit, before_fit
from gplsiam.fitting.scoring import Solver
from gplsiam.fitting.solution import Solution
from gplsiam.fitting.working import Point, Problem

_MOST_ROUNDS = 5
_MOST_SINGLE_TRIALS = 6  # with more indices than this, all their rivals are tried in one fit
# Differences in the criterion, which is minus twice the log marginal likelihood.
_BETTER, _ABOUT_AS_GOOD = 0.02, 4.0
_CHANCE = 3.0  # by how much a curve beats a straight line in about 5% of fits to pure noise


@dataclass(frozen=True)
class Found:
    """The best fit, and the indices for which another direction fits about as well."""

    solution: Solution
    contested: tuple[int, ...] = ()


def search(solver: Solver, given: Mapping[int, Array], probe: Point, problem: Problem) -> Found:
    """Fit with every direction that is not `given` found from the data.

    `probe` is any starting point, and `problem` its working problem.
    """
    design = solver.rows.design
    unknown = [i for i in design.moving if i not in given]
    best = solver.solve(first_directions(before_fit(solver, probe, problem), given))
    fits, tried = [best], {i: list[Array]() for i in unknown}
    for _ in range(_MOST_ROUNDS):
        champion, residuals = best, after_fit(solver, best.point)
        present = design.directions(best.point.theta)
        # Overdispersion would otherwise make every direction look promising.
        scale = max(best.scale, best.point.sums.products[-1, -1] / solver.n * _noisy(best))
        looks = {
            i: look_again(residuals, i, present[i], design.moving[i].axes(), scale) for i in unknown
        }
        challengers = {
            i: [r for r in look.rivals if all(abs(r.direction @ old) < 0.99 for old in tried[i])]
            for i, look in looks.items()
        }
        pairs = pair_rivals(residuals, {i: present[i] for i in unknown}, scale)
        for change in [*_trials(challengers), *pairs]:
            for i, direction in change.items():
                tried[i].append(direction)
            fits.append(solver.solve(design.directions(best.point.theta) | change))
            if _rank(fits[-1]) < _rank(best) - _BETTER:
                best = fits[-1]
        if _rank(best) > _rank(champion) - 1:
            break
    lines = {i: look.line for i, look in looks.items() if look.line is not None}
    straightened = _straighten(solver, best, lines)
    return Found(straightened, _contested(straightened, fits, unknown))


def _straighten(solver: Solver, best: Solution, lines: Mapping[int, Array]) -> Solution:
    """Replace a curve by a straight line unless it wins by more than a search gains from noise."""
    design, straight = solver.rows.design, list[int]()
    bent = [
        i
        for i in lines
        if best.curve_edf(i) > 1.05 and np.isnan(design.fixed_sp[design.sp_slices[i]]).any()
    ]
    for trial in [[i] for i in bent] if len(bent) <= _MOST_SINGLE_TRIALS else [bent]:
        directions = design.directions(best.point.theta) | {i: lines[i] for i in trial}
        fit = solver.solve(directions, straight=straight + trial)
        if _rank(fit) < _rank(best) + _CHANCE * len(trial):
            best, straight = fit, straight + trial
    return best


def _noisy(solution: Solution) -> bool:
    """Tell whether Pearson's statistic can measure dispersion; for 0/1 data it cannot."""
    return not solution.point.family.takes_trials


def _rank(solution: Solution) -> float:
    return solution.criterion + (0 if solution.converged else 2 * _ABOUT_AS_GOOD)


def _trials(challengers: Mapping[int, list[Rival]]) -> Iterator[dict[int, Array]]:
    if len(challengers) <= _MOST_SINGLE_TRIALS:
        yield from ({i: rival.direction} for i, own in challengers.items() for rival in own)
        return
    leaders = {i: own[0] for i, own in challengers.items() if own}
    for least_lead in (15.0, 4.0):
        change = {i: rival.direction for i, rival in leaders.items() if rival.lead > least_lead}
        leaders = {i: rival for i, rival in leaders.items() if i not in change}
        if change:
            yield change


def _contested(best: Solution, fits: list[Solution], unknown: list[int]) -> tuple[int, ...]:
    design = best.problem.design
    close = [fit for fit in fits if fit is not best and _rank(fit) < _rank(best) + _ABOUT_AS_GOOD]
    present, contested = design.directions(best.point.theta), set()
    for fit in close:
        other = design.directions(fit.point.theta)
        contested |= {i for i in unknown if abs(other[i] @ present[i]) < SAME}
    return tuple(sorted(contested))
