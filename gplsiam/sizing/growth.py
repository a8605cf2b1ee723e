"""Let the bases that have no `k` grow, for as long as the criterion improves.

The residuals' spectrum proposes a size, so that a fast cycle is seen though the sizes below it
gain nothing. Dependent noise along a smooth looks like fine structure too. So each fit is ranked
with the gain of AR(1) noise in its residuals, and a finer basis must win with and without that.
"""

import math
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from operator import attrgetter

import numpy as np

from gplsiam._typing import Array
from gplsiam.fitting.criterion import CLOSE, Held, improved, is_better
from gplsiam.fitting.identify import identify
from gplsiam.fitting.penalties import tuning
from gplsiam.fitting.solution import Solution
from gplsiam.fitting.solver import Solver
from gplsiam.formula.limits import MAX_CELLS, MAX_COEFFICIENTS
from gplsiam.sizing.cells import Cells, cell_sums
from gplsiam.sizing.spectrum import dependence, energies, normal_score
from gplsiam.terms.sizes import MOST_FUNCTIONS, Sizes, Steps

_WORTH_A_FIT = 2.0  # the z of the residuals' energy at the frequencies that a basis would reach
_CLEAR = 3.0  # the z from which other sizes are tried though the first is no better
_REACH = 0.8  # half-cycles that a basis can follow, for each of its functions
_FULL = 0.7  # the share of its basis from which a curve may be held back by its size
_MOST_MOVES = 20


@dataclass(frozen=True)
class Sized:
    """A fit, and the terms whose bases may be too small: for `dependence`, or at their `limit`."""

    solution: Solution
    dependence: tuple[int, ...] = ()
    limit: tuple[int, ...] = ()


@dataclass(frozen=True)
class _Trial:
    solver: Solver
    solution: Solution
    sizes: Mapping[int, Sizes]
    steps: Steps | None = None

    @cached_property
    def cells(self) -> Cells:
        return cell_sums(self.solver.like(self.solution), self.solution, self.sizes)

    @cached_property
    def noise(self) -> tuple[float, float]:
        """What the best AR(1) noise along one coordinate gains, and may gain from the curves."""
        fit, found = self.solution, defaultdict[object, Array](partial(np.zeros, 2))
        scale = fit.scale * fit.design.penalties.gamma
        for (i, axes), sums in self.cells.items():
            if len(axes) == 1:
                # The means of a binary response fix its spread within a cell.
                totals = None if fit.point.family.takes_trials else self.cells[i, ()] / (scale, 1)
                gain, log_inflation = dependence(sums[0], scale * sums[1], totals)
                waves = max(fit.curve_edf(i), 0) ** (1 / self.sizes[i].dimensions)
                found[fit.design.terms[i].call_name, axes] += gain, waves * log_inflation
        return max(map(tuple, found.values()), default=(0, 0))

    @property
    def rank(self) -> float:
        return self.solution.rank - self.noise[0]


def _is_finer(rival: _Trial, present: _Trial) -> bool:
    """Noise would also explain what the present curves took up, which no residual shows."""
    is_clear = rival.rank < present.rank - present.noise[1]
    return is_clear and is_better(rival.solution, present.solution)


def grown(solver: Solver, solution: Solution, sizes: Mapping[int, Sizes]) -> Sized:
    """Return the best fit. The groups of a call grow together, and so do terms that share a λ."""
    calls: dict[object, list[int]] = {}
    for i, term in ((i, solution.design.terms[i]) for i in sizes):
        calls.setdefault((term.predictor, term.tie or term.call_name), []).append(i)
    left = {tuple(own): max((sizes[i].options for i in own), key=len) for own in calls.values()}
    best, doubted, limit = _Trial(solver, solution, sizes), list[int](), list[int]()
    while proposals := {own: _proposal(best, own, each) for own, each in left.items() if each}:
        own = max(proposals, key=proposals.__getitem__)
        if proposals[own][0] < _WORTH_A_FIT:
            break
        del left[own]
        finer, least = _climbed(replace(best, steps=None), own, *proposals[own])
        if finer.steps:
            best = finer
            limit += [i for i in own if sizes[i].is_at_limit(finer.steps) and _is_full(best, i)]
        if least < best.solution.rank - CLOSE and best.noise[0] > 2 * CLOSE:
            doubted += own
    return Sized(best.solution, tuple(doubted), tuple(limit))


def _is_full(trial: _Trial, i: int) -> bool:
    return bool(trial.solution.curve_edf(i) > _FULL * trial.solution.design.terms[i].basis.shape[1])


def _proposal(trial: _Trial, own: Sequence[int], options: list[Steps]) -> tuple[float, Steps]:
    """Return the option at which the residuals of some terms stand out most, after their z."""
    found = []
    for i in own:
        sizes = trial.sizes[i]
        if (sums := trial.cells.get((i, tuple(range(sizes.dimensions))))) is None:
            return _WORTH_A_FIT * any(_is_full(trial, i) for i in own), options[0]
        total = energies(sums[0], sums[1] * trial.solution.dispersion, MOST_FUNCTIONS)
        reach = np.minimum(np.ceil(_REACH * sizes.by_coordinate(options)), len(total)).astype(int)
        df = sums.shape[1] * reach.prod(axis=1) - trial.solution.curve_edf(i)
        found.append((total[tuple(reach.T - 1)], np.maximum(df, 1)))
    # One group's structure must stand out among them all, unless they have it in common.
    alone = normal_score(*np.swapaxes(found, 0, 1)).max(axis=0) - math.sqrt(2 * math.log(len(own)))
    z = np.maximum(alone, normal_score(*np.sum(found, axis=0)))
    return float(z.max()), options[z.argmax()]


def _climbed(start: _Trial, own: Sequence[int], z: float, steps: Steps) -> tuple[_Trial, float]:
    """Return the best size near some steps or else the `start`, and the least V of any tried."""
    tried = {tuple(start.sizes[i].key(Steps((0,))) for i in own): start}

    def at(steps: Steps) -> _Trial:
        if (key := tuple(start.sizes[i].key(steps) for i in own)) not in tried:
            tried[key] = _fitted(start, own, steps)
        return tried[key]

    def neighbours(trial: _Trial) -> Iterable[_Trial]:
        is_hopeful = z > _CLEAR or trial.rank < start.rank + CLOSE
        return map(at, trial.steps.neighbours()) if trial.steps and is_hopeful else ()

    best = improved(at(steps), neighbours, _MOST_MOVES)
    least = min(each.solution.rank for each in tried.values())
    if not best.steps or not _is_finer(best, start):
        return start, least
    # V is best where a basis only just follows the truth, and no band allows for what it misses.
    z, steps = _proposal(best, own, best.steps.finer())
    roomy = (
        min(map(at, {steps, steps._replace(halvings=1)}), key=attrgetter("rank"))
        if z > _WORTH_A_FIT
        else best
    )
    return roomy if roomy.steps and roomy.solution.converged else best, least


def _fitted(start: _Trial, own: Sequence[int], steps: Steps) -> _Trial:
    """Return the fit after some steps, or the `start` if that model would be too large."""
    fit, solver = start.solution, start.solver
    terms = list(fit.design.terms)
    for i in own:
        terms[i] = start.sizes[i].term(steps, terms[i])
    width = sum(term.width for term in terms)
    is_held_whole = not solver.likelihood.is_factored and width * solver.n > MAX_CELLS
    if fit.design.width <= MAX_COEFFICIENTS < width or is_held_whole:
        return start
    held = Held(
        *(tuple(i for i in each if i not in own) for each in (fit.held.straight, fit.held.zero))
    )
    solver = replace(solver.with_terms(terms), held=held)
    if any(fit.design.terms[i].basis.shape != start.sizes[i].first.basis.shape for i in own):
        solver = solver.with_terms(identify(solver.rows, solver.likelihood.plain)[0])
    return _Trial(solver, tuning.solve(solver, fit.directions).after(fit), start.sizes, steps)
