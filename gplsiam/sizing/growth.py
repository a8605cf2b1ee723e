"""Let the bases that have no `k` grow, for as long as the criterion improves.

The residuals' spectrum proposes a size, so that a fast cycle is seen though the sizes below it
gain nothing. Dependent noise along a smooth looks like fine structure too. So each fit is ranked
with the gain of such noise in its residuals, and a finer basis must win with and without that.
"""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from operator import attrgetter

from gplsiam.fitting.criterion import CLOSE, improved, is_better
from gplsiam.fitting.identify import identify
from gplsiam.fitting.penalties import tuning
from gplsiam.fitting.solution import Solution
from gplsiam.fitting.solver import Solver
from gplsiam.formula.limits import MAX_CELLS, MAX_COEFFICIENTS
from gplsiam.sizing.trial import WORTH_A_FIT, Proposal, Trial
from gplsiam.terms.sizes import POWERS, Sizes, Steps

_CLEAR = 3.0  # the z from which other sizes are tried though the first is no better
_STRONG = 100.0  # a gain of noise from which something must stand out clearly beyond it
_MOST_MOVES = 20


@dataclass(frozen=True)
class Sized:
    """A fit, and the terms whose bases may be too small: for `dependence`, or at their `limit`."""

    solution: Solution
    dependence: tuple[int, ...] = ()
    limit: tuple[int, ...] = ()


def grown(solver: Solver, solution: Solution, sizes: Mapping[int, Sizes]) -> Sized:
    """Return the best fit. The groups of a call grow together, and so do terms that share a λ."""
    calls: dict[object, list[int]] = {}
    for i, term in ((i, solution.design.terms[i]) for i in sizes):
        calls.setdefault((term.predictor, term.tie or term.call_name), []).append(i)
    left = {tuple(own): max((sizes[i].options for i in own), key=len) for own in calls.values()}
    best, doubted, limit = Trial(solver, solution, sizes), list[int](), list[int]()
    while proposals := {own: best.proposal(own, each) for own, each in left.items() if each}:
        own = max(proposals, key=proposals.__getitem__)
        if proposals[own].z < WORTH_A_FIT:
            break
        options = left.pop(own)
        if proposals[own].beyond_noise > _CLEAR or best.noise_gain < _STRONG:
            best = _climbed(best, own, proposals[own])
        if best.steps:
            limit += [i for i in own if sizes[i].is_at_limit(best.steps) and best.is_full(i)]
            best = replace(best, steps=None)
        size = max(best.solution.design.terms[i].basis.shape[1] for i in own)
        finer = [
            each for each in options if any(math.prod(sizes[i].sizes(each)) > size + 1 for i in own)
        ]
        if finer and best.proposal(own, finer).z > _CLEAR and best.noise_gain > 2 * CLOSE:
            doubted += own
    doubted += [i for i in sizes if i not in (*doubted, *limit) and best.has_cycle(i)]
    return Sized(best.solution, tuple(doubted), tuple(limit))


def _climbed(start: Trial, own: Sequence[int], proposal: Proposal) -> Trial:
    """Return the best size near the one proposed, or else the `start`."""
    tried = {tuple(start.sizes[i].key(Steps((0,))) for i in own): start}

    # No dependent noise would leave such a spectrum, so its gain does not count against the basis.
    is_clear = proposal.beyond_noise > _CLEAR

    def at(steps: Steps) -> Trial:
        # Only what stands out beyond the noise may take more room, or a basis would fit that too.
        if not is_clear or steps.margins > proposal.steps.finer()[0].margins:
            steps = max(start.sizes[i].modest(steps) for i in own)
        if (key := tuple(start.sizes[i].key(steps) for i in own)) not in tried:
            tried[key] = _fitted(start, own, steps)
        return tried[key]

    def neighbours(trial: Trial) -> Iterable[Trial]:
        is_hopeful = is_clear or trial.rank < start.rank + CLOSE
        return map(at, trial.steps.neighbours()) if trial.steps and is_hopeful else ()

    best = at(proposal.steps)
    if proposal.z > _CLEAR:
        flat = at(proposal.steps.finer()[0]._replace(softness=len(POWERS) - 1))
        best = min(best, flat, key=attrgetter("rank"))
    best = improved(best, neighbours, _MOST_MOVES)
    wins = is_better(best.solution, start.solution) if is_clear else best.beats(start)
    if not best.steps or not wins:
        return start
    # V is best where a basis only just follows the truth, and no band allows for what it misses.
    if (more := best.proposal(own, best.steps.finer())).beyond_noise <= WORTH_A_FIT:
        return best
    roomy = min(map(at, (more.steps, Steps(more.steps.margins))), key=attrgetter("rank"))
    return roomy if roomy.steps and roomy.solution.converged else best


def _fitted(start: Trial, own: Sequence[int], steps: Steps) -> Trial:
    """Return the fit after some steps, or the `start` if that model would be too large."""
    fit, solver = start.solution, start.solver
    terms = list(fit.design.terms)
    for i in own:
        terms[i] = start.sizes[i].term(steps, terms[i])
    width = sum(term.width for term in terms)
    is_too_large = not solver.likelihood.is_factored and width * solver.n > MAX_CELLS
    if fit.design.width <= MAX_COEFFICIENTS < width or is_too_large:
        return start
    solver = replace(solver.with_terms(terms), held=fit.held.without(own))
    if any(fit.design.terms[i].basis.shape != start.sizes[i].first.basis.shape for i in own):
        solver = solver.with_terms(identify(solver.rows, solver.likelihood.plain)[0])
    return Trial(solver, tuning.solve(solver, fit.directions).after(fit), start.sizes, steps)
