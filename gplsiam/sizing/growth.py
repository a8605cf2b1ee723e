"""Let the bases that have no `k` grow, for as long as the criterion improves.

The residuals' spectrum proposes a size, so that a fast cycle is seen though the sizes below it
gain nothing. Dependent noise along a smooth looks like fine structure too. So each fit is ranked
with the gain of such noise in its residuals, and a finer basis must win with and without that.
"""

import math
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from operator import attrgetter

import numpy as np

from gplsiam._frozen import frozen
from gplsiam._typing import Array
from gplsiam.fitting.criterion import CLOSE, PER_STEP, SEARCHED, improved, is_better
from gplsiam.fitting.identify import identify
from gplsiam.fitting.penalties import tuning
from gplsiam.fitting.solution import Solution
from gplsiam.fitting.solver import Solver
from gplsiam.formula.limits import MAX_CELLS, MAX_COEFFICIENTS
from gplsiam.linalg.dense import FitOverflowError, overflow_as_error
from gplsiam.sizing.cells import levels_of
from gplsiam.sizing.trial import WORTH_A_FIT, Proposal, Trial
from gplsiam.terms.sizes import POWERS, Sizes, Steps

_CLEAR = 3.0  # the z from which other sizes are tried though the first is no better
_STRONG = 100.0  # a gain of noise from which something must stand out clearly beyond it
_CROWDED = 0.2  # coefficients for each row, from which a curve can send a fitted spread to zero
_MOST_MOVES = 20


@frozen
class Sized:
    """A fit, and the terms whose bases may be too small.

    They stayed so for fear of `dependence`, are at their `limit`, or have `missed` a clear feature.
    """

    solution: Solution
    dependence: tuple[int, ...] = ()
    limit: tuple[int, ...] = ()
    missed: tuple[int, ...] = ()


def grown(solver: Solver, solution: Solution, sizes: Mapping[int, Sizes]) -> Sized:
    """Return the best fit. The groups of a call grow together, and so do terms that share a λ."""
    options = _options(solution, sizes)
    best, doubted, limit = Trial(solver, solution, sizes), list[int](), list[int]()
    left = {members: each for members, each in options.items() if each}
    while left:
        proposals = {members: best.proposal(members, each) for members, each in left.items()}
        positions = max(proposals, key=proposals.__getitem__)
        if proposals[positions].z < WORTH_A_FIT:
            break
        del left[positions]
        if proposals[positions].beyond_noise > _CLEAR or best.noise_gain < _STRONG:
            rivals = [
                _climbed(best, each, proposals[positions]) for each in _teams(best, positions)
            ]
            best = _noting_limits(min(rivals, key=attrgetter("solution.rank")), positions, limit)
        finer = _finer(best, positions, options[positions])
        if finer and best.proposal(positions, finer).z > _CLEAR and best.noise_gain > 2 * CLOSE:
            doubted += positions
    missed, explained = list[int](), list[int]()
    for positions, each in options.items():
        if (waves := best.feature(positions)) is None:
            is_slope = each and levels_of(best.solution.design.terms, positions[0])
            missed += (
                positions if is_slope and best.proposal(positions, each).z > 2 * _CLEAR else ()
            )
            continue
        rivals = [_adaptive(best, positions, waves)]
        if finer := _finer(best, positions, each):
            clear = Proposal(math.inf, math.inf, best.reaching(positions, finer, waves))
            rivals += [_climbed(best, team, clear) for team in _teams(best, positions)]
        best = _noting_limits(min(best, *rivals, key=attrgetter("solution.rank")), positions, limit)
        explained += positions
        missed += [i for i in positions if i not in limit and best.feature([i]) is not None]
    doubted = [i for i in doubted if i not in (*missed, *explained)]
    return Sized(best.solution, tuple(doubted), tuple(limit), tuple(missed))


def is_settled(solver: Solver, solution: Solution, sizes: Mapping[int, Sizes]) -> bool:
    """Tell whether the residuals ask for no finer basis at all."""
    trial = Trial(solver, solution, sizes)
    return all(
        not (each and trial.proposal(members, each).z >= WORTH_A_FIT)
        and trial.feature(members) is None
        for members, each in _options(solution, sizes).items()
    )


def _options(solution: Solution, sizes: Mapping[int, Sizes]) -> dict[tuple[int, ...], list[Steps]]:
    """Return the sizes that each set of terms can grow to together."""
    calls: dict[object, list[int]] = {}
    for i, term in ((i, solution.design.terms[i]) for i in sizes):
        calls.setdefault((term.predictor, term.tie or term.call_name), []).append(i)
    return {
        tuple(members): max((sizes[i].options for i in members), key=len)
        for members in calls.values()
    }


def _teams(trial: Trial, positions: Sequence[int]) -> list[Sequence[int]]:
    """A varying slope may grow alone, or with the curve that must offset it where z is not 0."""
    others = [j for j in levels_of(trial.solution.design.terms, positions[0]) if j in trial.sizes]
    return [positions, [*positions, *others]] if others else [positions]


def _adaptive(start: Trial, positions: Sequence[int], waves: Array) -> Trial:
    """Return the fit whose smoothness varies along the curve, as a spike on a calm one needs."""
    forms = {i: form for i in positions if (form := start.sizes[i].adaptive())}
    if len(forms) < len(positions) or not (
        options := max((s.options for s in forms.values()), key=len)
    ):
        return start
    trial = replace(start, sizes={**start.sizes, **forms})
    rival = _fitted(trial, positions, trial.reaching(positions, options, waves))
    return rival if rival.steps and rival.solution.converged else start


def _finer(trial: Trial, positions: Sequence[int], options: list[Steps]) -> list[Steps]:
    size = max(trial.solution.design.terms[i].basis.shape[1] for i in positions)
    return [
        s for s in options if any(math.prod(trial.sizes[i].sizes(s)) > size + 1 for i in positions)
    ]


def _noting_limits(trial: Trial, positions: Sequence[int], limit: list[int]) -> Trial:
    """Add the terms that would grow further to `limit`, and end their sizing."""
    if not trial.steps:
        return trial
    limit += [i for i in positions if trial.sizes[i].is_at_limit(trial.steps) and trial.is_full(i)]
    return replace(trial, steps=None)


def _climbed(start: Trial, positions: Sequence[int], proposal: Proposal) -> Trial:
    """Return the best size near the one proposed, or else the `start`."""
    tried = {tuple(start.sizes[i].key(Steps((0,))) for i in positions): start}

    # No dependent noise would leave such a spectrum, so its gain does not count against the basis.
    is_clear = proposal.beyond_noise > _CLEAR

    def at(steps: Steps) -> Trial:
        # Only what stands out beyond the noise may take more room, or a basis would fit that too.
        if not is_clear or steps.margins > proposal.steps.finer()[0].margins:
            steps = max(start.sizes[i].modest(steps) for i in positions)
        if (key := tuple(start.sizes[i].key(steps) for i in positions)) not in tried:
            tried[key] = _fitted(start, positions, steps)
        return tried[key]

    def neighbours(trial: Trial) -> Iterable[Trial]:
        if not trial.steps:
            return ()
        # Near a basis that the rows do not prefer, other sizes would differ only by their prior.
        prior = SEARCHED + PER_STEP * (sum(trial.steps.margins) + trial.steps.softness)
        is_hopeful = trial.rank < start.rank + max(CLOSE, prior * is_clear)
        return map(at, trial.steps.neighbours()) if is_hopeful else ()

    best = at(proposal.steps)
    if proposal.z > _CLEAR:
        flat = at(proposal.steps.finer()[0]._replace(softness=len(POWERS) - 1))
        best = min(best, flat, key=attrgetter("rank"))
    best = improved(best, neighbours, _MOST_MOVES)
    wins = is_better(best.solution, start.solution) if is_clear else best.beats(start)
    if not best.steps or not wins:
        return start
    # V is best where a basis only just follows the truth, and no band allows for what it misses.
    if (more := best.proposal(positions, best.steps.finer())).beyond_noise <= WORTH_A_FIT:
        return best
    roomy = min(map(at, (more.steps, Steps(more.steps.margins))), key=attrgetter("rank"))
    return roomy if roomy.steps and roomy.solution.converged else best


def _fitted(start: Trial, positions: Sequence[int], steps: Steps) -> Trial:
    """Return the fit after some steps, or the `start` if that is too large or diverges."""
    fit, solver = start.solution, start.solver
    terms = list(fit.design.terms)
    for i in positions:
        terms[i] = start.sizes[i].term(steps, terms[i])
    width = sum(term.width for term in terms)
    dense = width - np.count_nonzero(fit.design.raw_sets)
    is_too_large = not solver.likelihood.is_factored and dense * solver.n > MAX_CELLS
    if fit.design.width <= MAX_COEFFICIENTS < width or is_too_large:
        return start
    solver = replace(solver.with_terms(terms), held=fit.held.without(positions))
    if solver.family.unit.runs > 1 and dense > _CROWDED * solver.n:
        solver = replace(solver, guards_spread=True)
    if any(fit.design.terms[i].basis.shape != start.sizes[i].first.basis.shape for i in positions):
        solver = solver.with_terms(identify(solver.rows, solver.likelihood.plain)[0])
    with suppress(FitOverflowError), overflow_as_error():
        return Trial(solver, tuning.solve(solver, fit.directions).after(fit), start.sizes, steps)
    return start
