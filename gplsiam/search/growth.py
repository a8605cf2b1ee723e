"""Let the bases that have no `k` grow, for as long as the criterion improves.

The residuals' spectrum proposes a size, so that a fast cycle is seen though the sizes below it
gain nothing. Dependent noise along a smooth looks like fine structure too. So each fit is ranked
with the gain of AR(1) noise in its residuals, and a finer basis must win with and without that.
"""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from gplsiam.fitting.criterion import CLOSE, Held, improved, is_better
from gplsiam.fitting.identify import identify
from gplsiam.fitting.penalties import tuning
from gplsiam.fitting.solution import Solution
from gplsiam.fitting.solver import Solver
from gplsiam.formula.limits import MAX_CELLS, MAX_COEFFICIENTS
from gplsiam.linalg.spectrum import dependence, energies, normal_score
from gplsiam.search.cells import Cells, cell_sums
from gplsiam.terms.sizes import MOST_FUNCTIONS, Sizes, Steps

_WORTH_A_FIT = 2.0  # the z of the residuals' energy at the frequencies that a basis would reach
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
        """The best AR(1) noise along any one coordinate of a call."""
        design, found = self.solution.design, dict[object, list[tuple[float, float]]]()
        scale = self.solution.scale * design.penalties.gamma
        is_binary = (
            self.solution.point.family.takes_trials
        )  # then the means fix the spread in a cell
        for (i, axes), sums in self.cells.items():
            if len(axes) == 1:
                gain, log_inflation = dependence(
                    sums[0], scale * sums[1], None if is_binary else self.cells[i, ()] / (scale, 1)
                )
                edf = self.solution.curve_edf(i) ** (
                    1 / sum(d for _, d in self.sizes[i].first.resolutions)
                )
                found.setdefault((design.terms[i].call_name, axes), []).append(
                    (gain, edf * log_inflation)
                )
        return max((np.sum(own, axis=0).tolist() for own in found.values()), default=(0, 0))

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
    best, left = _Trial(solver, solution, sizes), list(calls.values())
    doubted, limit = list[int](), list[int]()
    while left:
        (z, steps), own = max(((_proposal(best, own), own) for own in left), key=lambda x: x[0][0])
        if z < _WORTH_A_FIT:
            break
        left.remove(own)
        finer, least = _climbed(replace(best, steps=None), own, steps, z > 2 * _WORTH_A_FIT)
        if finer.steps and _is_finer(finer, best):
            best = finer
            limit += [
                i for i in own if sizes[i].is_at_limit(finer.steps.margins) and _is_full(best, i)
            ]
        if least < best.solution.rank - CLOSE and best.rank < best.solution.rank - 2 * CLOSE:
            doubted += own
    return Sized(best.solution, tuple(doubted), tuple(limit))


def _is_full(trial: _Trial, i: int) -> bool:
    return bool(trial.solution.curve_edf(i) > _FULL * trial.solution.design.terms[i].basis.shape[1])


def _proposal(trial: _Trial, own: list[int]) -> tuple[float, Steps]:
    """Return the steps at which the residuals of some terms stand out most, after their z."""
    if not (options := max((trial.sizes[i].options for i in own), key=len)):
        return 0.0, Steps(())
    found = []
    for i in own:
        sizes, margins = trial.sizes[i], trial.sizes[i].first.resolutions
        if (sums := trial.cells.get((i, tuple(range(sum(d for _, d in margins)))))) is None:
            return _WORTH_A_FIT * any(_is_full(trial, i) for i in own), Steps((1,) * len(margins))
        total = energies(sums[0], sums[1] * trial.solution.dispersion, MOST_FUNCTIONS)
        ks = np.repeat([sizes.sizes(steps) for steps in options], [d for _, d in margins], axis=1)
        roots = [1 / d for _, d in margins for _ in range(d)]
        reach = np.minimum(np.ceil(_REACH * ks**roots), len(total)).astype(int)
        df = sums.shape[1] * reach.prod(axis=1) - trial.solution.curve_edf(i)
        found.append((total[tuple(reach.T - 1)], np.maximum(df, 1)))
    # One group's structure must stand out among them all, unless they have it in common.
    alone = normal_score(*np.swapaxes(found, 0, 1)).max(axis=0) - math.sqrt(2 * math.log(len(own)))
    z = np.maximum(alone, normal_score(*np.sum(found, axis=0)))
    return float(z.max()), Steps(options[z.argmax()], 1)


def _climbed(start: _Trial, own: list[int], steps: Steps, is_sure: bool) -> tuple[_Trial, float]:
    """Return the best size near some steps, and the least V of any that was tried."""
    first = tuple(start.sizes[i].sizes((0,)) for i in own)
    tried: dict[object, _Trial] = {}

    def at(steps: Steps) -> _Trial:
        key = tuple(start.sizes[i].sizes(steps.margins) for i in own), steps.halvings
        if key not in tried:
            tried[key] = start if key[0] == first else _fitted(start, own, steps)
        return tried[key]

    def neighbours(trial: _Trial) -> Iterable[_Trial]:
        is_hopeful = is_sure or trial.rank < start.rank + CLOSE
        return map(at, trial.steps.neighbours()) if trial.steps and is_hopeful else ()

    best = improved(at(steps), neighbours, _MOST_MOVES)
    return best, min(each.solution.rank for each in tried.values())


def _fitted(start: _Trial, own: list[int], steps: Steps) -> _Trial:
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
