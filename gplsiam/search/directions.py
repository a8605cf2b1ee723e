"""Find the directions: fit from the best candidates, then let rivals challenge the fit."""

from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from gplsiam._typing import Array
from gplsiam.fitting import knot_placement
from gplsiam.fitting.design import Design
from gplsiam.fitting.identify import probe
from gplsiam.fitting.penalties import tuning
from gplsiam.fitting.penalties.smoothing import FREE, Held
from gplsiam.fitting.solution import Solution
from gplsiam.fitting.solver import Solver
from gplsiam.fitting.steps.problem import Point, Problem
from gplsiam.search import structured
from gplsiam.search.candidates import SAME, Rival, first_directions, rescan, thorough_directions
from gplsiam.search.index_pairs import pair_rivals
from gplsiam.search.partial_residuals import after_fit, before_fit
from gplsiam.terms.bases.shapes import trend
from gplsiam.terms.index_curve import IndexTerm
from gplsiam.terms.moving import MovingTerm
from gplsiam.terms.smooth import Smooth

_MOST_ROUNDS = 5
# An index of this many angles is searched afresh if it has few rows for each, or ends up vague.
_WIDE = 8
_ROWS_PER_ANGLE = 20
_VAGUE = 0.15  # radians
_MOST_RESTARTED_CELLS = 60_000  # rows × angles; with more rows, traps are rare and restarts slow
_RESTART_SIZES = (8, 6, 11)  # of the scanned curves; stiff ones are slow to fit noise
_ALREADY_TRIED = 0.99  # the correlation between two starts that lead to the same fit
_ROUGH = 0.65  # of the edf that a curve can have
_BENT = 1.05  # edf
_LEADS = (15.0, 4.0)  # rivals that share a fit are tried in two sets: the sure, then the likely
_MOST_SINGLE_TRIALS = 6  # with more indices than this, all their rivals are tried in one fit
# Differences in the criterion, which is minus twice the log marginal likelihood.
_BETTER = 0.02
_WORTH_ANOTHER_ROUND = 1.0
_ABOUT_AS_GOOD = 4.0
_CHANCE = 3.0  # by how much a curve beats a straight line in about 5% of fits to pure noise


@dataclass(frozen=True)
class Found:
    """The best fit, and the indices for which another direction fits about as well.

    `held` lists the terms that are kept straight or at zero.
    """

    solution: Solution
    contested: tuple[int, ...] = ()
    held: Held = FREE


def search(solver: Solver, given: Mapping[int, Array], point: Point, problem: Problem) -> Found:
    """Fit with every direction that is not `given` found from the data.

    `point` is any starting point, and `problem` its working problem.
    """
    design = solver.rows.design
    offered = {i: own for i, term in design.owners.items() if (own := term.starts())}
    given = {**given, **{i: own[0] for i, own in offered.items()}}
    unknown = [i for i in design.owners if i not in given]
    flat = before_fit(solver, point, problem)
    given = {i: _oriented(design.moving[i], direction) for i, direction in given.items()} | {
        i: structured.best_direction(flat, i, term)
        for i, term in _structured(design, unknown).items()
    }
    first = first_directions(flat, given)
    starts = [first, *_by_other_readers(solver, first, unknown)]
    starts += [
        first | {i: other}
        for i, own in list(offered.items())[:_MOST_SINGLE_TRIALS]
        for other in own[1:]
    ]
    fits = [_fit(solver, own) for own in starts]
    best, fits, lines = _challenge(solver, min(fits, key=_rank) if fits[1:] else fits[0], unknown)
    if best.point.likelihood is not best.point.family:
        # A scan of whitened rows underrates the rivals among covariates that change slowly.
        best, more, other_lines = _challenge(solver, best, unknown, is_whitened=False)
        fits += more
        lines = other_lines | lines
    if _may_be_trapped(best, unknown):
        flat = before_fit(solver, point, problem)
        for turn, k in enumerate(_RESTART_SIZES):
            order = np.roll([i for i in unknown if i not in given], turn).tolist()
            restart = _fit(solver, thorough_directions(flat, given, order, k))
            if _is_same(restart, best) and _rank(restart) > _rank(best) - _BETTER:
                continue
            rival, more, rival_lines = _challenge(solver, restart, unknown)
            fits += more
            if _rank(rival) < _rank(best) - _BETTER:
                best = rival
                lines = rival_lines
    best, held = straighten(solver, best, lines)
    return Found(best, _contested(best, fits, unknown), held)


def _by_other_readers(
    solver: Solver, first: Mapping[int, Array], unknown: list[int]
) -> Iterator[dict[int, Array]]:
    """Scans see a shared index through its first term, so the others each propose a start too."""
    design = solver.rows.design
    readers = [i for i, owner in design.owner_of.items() if i != owner and owner in unknown]
    if not readers:
        return
    apart = solver.with_terms(
        [t.with_index(key=None) if isinstance(t, MovingTerm) else t for t in design.terms]
    )
    own = first_directions(before_fit(apart, *probe(apart)), {})
    for i in readers[:_MOST_SINGLE_TRIALS]:
        if abs(own[i] @ first[design.owner_of[i]]) < SAME:
            yield {**first, design.owner_of[i]: own[i]}


def _structured(design: Design, among: Collection[int]) -> dict[int, IndexTerm]:
    """Return the indices that not every direction suits."""
    terms = {i: design.terms[i] for i in among}
    return {
        i: term
        for i, term in terms.items()
        if isinstance(term, IndexTerm)
        and (term.index.penalty or term.index.has_signs or trend(term.shape))
    }


def _oriented(term: MovingTerm, direction: Array) -> Array:
    """Return a start or its opposite, whichever the term's signs allow more of."""
    return max((direction, -direction), key=lambda each: term.index.admissible(each) @ each)


def _may_be_trapped(best: Solution, unknown: list[int]) -> bool:
    design = best.problem.design
    if len(unknown) > _MOST_SINGLE_TRIALS:
        return False
    plain = set(unknown) - set(_structured(design, unknown))
    return _is_crowded(best, plain) or _is_entangled(best, plain)


def _is_crowded(best: Solution, among: Collection[int]) -> bool:
    """With few rows for many weights, wrong directions fit noise so well that none yields alone."""
    design = best.problem.design
    wide = [i for i in among if design.moving[i].n_angles >= _WIDE]
    n_angles = sum(design.moving[i].n_angles for i in wide)
    if best.n < _ROWS_PER_ANGLE * n_angles:
        return True
    return any(_is_vague(best, i) for i in wide) and best.n * n_angles < _MOST_RESTARTED_CELLS


def _is_entangled(best: Solution, among: Collection[int]) -> bool:
    """Two wrong indices of the same covariates make up for each other with rough curves."""
    design = best.problem.design
    return any(
        _is_vague(best, i)
        or best.curve_edf(i) > _ROUGH * len(best.problem.coefficients[design.curves[i]])
        for i in among
        if design.moving[i].n_angles > 1 and _shares_covariates(design, i)
    )


def _is_vague(best: Solution, i: int) -> bool:
    return best.angle_errors()[i] > _VAGUE and best.curve_edf(i) > _BENT


def _is_same(first: Solution, second: Solution) -> bool:
    ours, theirs = (fit.problem.design.directions(fit.point.theta) for fit in (first, second))
    return all(abs(ours[i] @ theirs[i]) > _ALREADY_TRIED for i in ours)


def _challenge(
    solver: Solver, best: Solution, unknown: list[int], is_whitened: bool = True
) -> tuple[Solution, list[Solution], dict[int, Array]]:
    """Try rivals while they win. Return the best fit, all fits, and lines worth a try."""
    design = solver.rows.design
    fits = [best]
    special = _structured(design, unknown)
    tried = {i: list[Array]() for i in unknown}
    for _ in range(_MOST_ROUNDS):
        incumbent = best
        residuals = after_fit(solver.with_terms(best.problem.design.terms), best.point, is_whitened)
        present = design.directions(best.point.theta)
        # Overdispersion would otherwise make every direction look promising.
        scale = max(
            best.scale, best.point.sums.pearson / solver.n * best.point.family.measures_dispersion
        )
        scans = {
            i: structured.rescan(residuals, i, special[i], present[i], scale)
            if i in special
            else rescan(residuals, i, present[i], design.moving[i].index.axes(), scale)
            for i in unknown
        }
        challengers = {
            i: [
                r
                for r in scan.rivals
                if all(abs(r.direction @ old) < _ALREADY_TRIED for old in tried[i])
            ]
            for i, scan in scans.items()
        }
        pairs = pair_rivals(residuals, {i: present[i] for i in unknown if i not in special}, scale)
        for change in [*_trials(challengers), *pairs]:
            for i, direction in change.items():
                tried[i].append(direction)
            fits.append(_fit(solver, design.directions(best.point.theta) | change))
            if _rank(fits[-1]) < _rank(best) - _BETTER:
                best = fits[-1]
        if best is incumbent or _rank(best) > _rank(incumbent) - _WORTH_ANOTHER_ROUND:
            break
    # Beside another index of its covariates, a line can pass for a curve that both have a part in.
    lines = {
        i: scan.line
        for i, scan in scans.items()
        if scan.line is not None and (scan.may_be_straight or _shares_covariates(design, i))
    }
    return best, fits, lines


def _shares_covariates(design: Design, i: int) -> bool:
    term = design.terms[i]
    assert isinstance(term, Smooth)
    return any(
        isinstance(other, Smooth)
        and other.group == term.group
        and set(other.variables) & set(term.variables)
        for j, other in design.moving.items()
        if design.owner_of[j] != design.owner_of[i]
    )


def _fit(solver: Solver, directions: Mapping[int, Array], held: Held = FREE) -> Solution:
    return tuning.refine(solver, knot_placement.solve(solver, directions, held), held)


def straighten(solver: Solver, best: Solution, lines: Mapping[int, Array]) -> tuple[Solution, Held]:
    """Replace a curve by a straight line unless it wins by more than a search gains from noise.

    Under `select=`, replace an index by nothing in the same way.
    """
    design = solver.rows.design
    held = FREE
    bent = [
        i
        for i in lines
        if _owes_to_search(best, i, lines[i])
        if best.curve_edf(i) > _BENT and not design.penalties.is_fixed[design.sp_slices[i]].all()
    ]
    trials = [Held((i,)) for i in bent] if len(bent) <= _MOST_SINGLE_TRIALS else [Held((*bent,))]
    trials += [Held(zero=(i,)) for i in design.owners if i in design.selectors and best.is_weak(i)]
    for trial in trials:
        directions = design.directions(best.point.theta) | {i: lines[i] for i in trial.straight}
        fit = _fit(solver, directions, held + trial)
        if _rank(fit) < _rank(best) + _CHANCE * len(trial):
            best = fit
            held += trial
    return best, held


def _owes_to_search(best: Solution, i: int, line: Array) -> bool:
    """A clear curve along the line's own direction gained nothing by chance, so its λ decides."""
    design = best.problem.design
    is_along = abs(design.directions(best.point.theta)[i] @ line) > SAME
    return not is_along or best.is_weak(i) or _shares_covariates(design, i)


def _rank(solution: Solution) -> float:
    return solution.criterion + (0 if solution.converged else 2 * _ABOUT_AS_GOOD)


def _trials(challengers: Mapping[int, list[Rival]]) -> Iterator[dict[int, Array]]:
    if len(challengers) <= _MOST_SINGLE_TRIALS:
        yield from ({i: rival.direction} for i, own in challengers.items() for rival in own)
        return
    leaders = {i: own[0] for i, own in challengers.items() if own}
    for least_lead in _LEADS:
        change = {i: rival.direction for i, rival in leaders.items() if rival.lead > least_lead}
        leaders = {i: rival for i, rival in leaders.items() if i not in change}
        if change:
            yield change


def _contested(best: Solution, fits: list[Solution], unknown: list[int]) -> tuple[int, ...]:
    design = best.problem.design
    close = [fit for fit in fits if fit is not best and _rank(fit) < _rank(best) + _ABOUT_AS_GOOD]
    present = design.directions(best.point.theta)
    contested = set()
    for fit in close:
        other = design.directions(fit.point.theta)
        contested |= {i for i in unknown if abs(other[i] @ present[i]) < SAME}
    return tuple(sorted(contested))
