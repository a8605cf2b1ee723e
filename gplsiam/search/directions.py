"""Find the directions: fit from the best candidates, then let rivals challenge the fit."""

from collections.abc import Collection, Iterator, Mapping
from dataclasses import replace
from operator import attrgetter

import numpy as np

from gplsiam._frozen import frozen
from gplsiam._typing import Array
from gplsiam.fitting.criterion import CLOSE, is_better
from gplsiam.fitting.design import Design
from gplsiam.fitting.identify import probe
from gplsiam.fitting.penalties import tuning
from gplsiam.fitting.solution import Solution
from gplsiam.fitting.solver import Solver
from gplsiam.fitting.steps.problem import Point, Problem
from gplsiam.search import structured
from gplsiam.search.candidates import SAME, Rival, first_directions, rescan, thorough_directions
from gplsiam.search.index_pairs import pair_rivals
from gplsiam.search.partial_residuals import after_fit, before_fit
from gplsiam.search.simpler import BENT, MOST_SINGLE_TRIALS, straightened
from gplsiam.terms.bases.shapes import trend
from gplsiam.terms.moving import MovingTerm, with_indices

_MOST_ROUNDS = 5
# An index of this many angles is searched afresh if it has few rows for each, or ends up vague.
_WIDE = 8
_ROWS_PER_ANGLE = 20
_VAGUE = 0.15  # radians
_MOST_RESTARTED_CELLS = 60_000  # rows × angles; with more rows, traps are rare and restarts slow
_RESTART_SIZES = (8, 6, 11)  # of the scanned curves; stiff ones are slow to fit noise
_ALREADY_TRIED = 0.99  # the correlation between two starts that lead to the same fit
_ROUGH = 0.65  # of the edf that a curve can have
_LEADS = (15.0, 4.0)  # rivals that share a fit are tried in two sets: the sure, then the likely


@frozen
class Found:
    """The best fit, and the indices for which another direction fits about as well."""

    solution: Solution
    contested: tuple[int, ...] = ()


def search(solver: Solver, given: Mapping[int, Array], point: Point, problem: Problem) -> Found:
    """Fit with every direction that is not `given` found from the data.

    `point` is any starting point, and `problem` its working problem.
    """
    design = solver.rows.design
    offered = {i: offers for i, term in design.owners.items() if (offers := term.index.starts())}
    given = {**given, **{i: term_starts[0] for i, term_starts in offered.items()}}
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
        for i, term_starts in list(offered.items())[:MOST_SINGLE_TRIALS]
        for other in term_starts[1:]
    ]
    fits = [tuning.solve(solver, start) for start in starts]
    best = min(fits, key=attrgetter("rank")) if fits[1:] else fits[0]
    if solver.needs_guard(best):
        return Found(best)
    best, fits, lines = _challenge(solver, best, unknown)
    if best.point.likelihood is not best.point.family:
        # A scan of whitened rows underrates the rivals among covariates that change slowly.
        best, more, other_lines = _challenge(solver, best, unknown, is_whitened=False)
        fits += more
        lines = other_lines | lines
    if _may_be_trapped(best, unknown):
        flat = before_fit(solver, point, problem)
        for turn, k in enumerate(_RESTART_SIZES):
            order = np.roll([i for i in unknown if i not in given], turn).tolist()
            restart = tuning.solve(solver, thorough_directions(flat, given, order, k))
            if _is_same(restart, best) and not is_better(restart, best):
                continue
            rival, more, rival_lines = _challenge(solver, restart, unknown)
            fits += more
            if is_better(rival, best):
                best = rival
                lines = rival_lines
    lines = {i: line for i, line in lines.items() if _owes_to_search(best, i, line)}
    best = straightened(solver, best, lines)
    return Found(best, _contested(best, fits, unknown))


def _by_other_readers(
    solver: Solver, first: Mapping[int, Array], unknown: list[int]
) -> Iterator[dict[int, Array]]:
    """Scans see a shared index through its first term, so the others each propose a start too."""
    design = solver.rows.design
    readers = [i for i, owner in design.owner_of.items() if i != owner and owner in unknown]
    if not readers:
        return
    alone = {i: replace(term.index, key=None) for i, term in design.moving.items()}
    apart = solver.with_terms(with_indices(design.terms, alone))
    by_reader = first_directions(before_fit(apart, *probe(apart)), {})
    for i in readers[:MOST_SINGLE_TRIALS]:
        if abs(by_reader[i] @ first[design.owner_of[i]]) < SAME:
            yield {**first, design.owner_of[i]: by_reader[i]}


def _structured(design: Design, among: Collection[int]) -> dict[int, MovingTerm]:
    """Return the indices that not every direction suits."""
    terms = {i: design.moving[i] for i in among}
    return {
        i: term
        for i, term in terms.items()
        if term.index.penalty or term.index.has_signs or trend(term.shape)
    }


def _oriented(term: MovingTerm, direction: Array) -> Array:
    """Return a start or its opposite, whichever the term's signs allow more of."""
    return max((direction, -direction), key=lambda each: term.index.admissible(each) @ each)


def _may_be_trapped(best: Solution, unknown: list[int]) -> bool:
    design = best.design
    if len(unknown) > MOST_SINGLE_TRIALS:
        return False
    plain = set(unknown) - set(_structured(design, unknown))
    return _is_crowded(best, plain) or _is_entangled(best, plain)


def _is_crowded(best: Solution, among: Collection[int]) -> bool:
    """With few rows for many weights, wrong directions fit noise so well that none yields alone."""
    design = best.design
    wide = [i for i in among if design.moving[i].n_angles >= _WIDE]
    n_angles = sum(design.moving[i].n_angles for i in wide)
    if best.n < _ROWS_PER_ANGLE * n_angles:
        return True
    return any(_is_vague(best, i) for i in wide) and best.n * n_angles < _MOST_RESTARTED_CELLS


def _is_entangled(best: Solution, among: Collection[int]) -> bool:
    """Two wrong indices of the same covariates make up for each other with rough curves."""
    design = best.design
    return any(
        _is_vague(best, i)
        or best.curve_edf(i) > _ROUGH * len(best.problem.coefficients[design.curves[i]])
        for i in among
        if design.moving[i].n_angles > 1 and _shares_covariates(design, i)
    )


def _is_vague(best: Solution, i: int) -> bool:
    return best.angle_errors[i] > _VAGUE and best.curve_edf(i) > BENT


def _is_same(first: Solution, second: Solution) -> bool:
    ours, theirs = first.directions, second.directions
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
        residuals = after_fit(solver.like(best), best.point, is_whitened)
        present, scale = best.directions, best.dispersion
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
            fits.append(tuning.solve(solver, best.directions | change))
            if is_better(fits[-1], best):
                best = fits[-1]
        if _is_same(best, incumbent):
            break
    # Beside another index of its covariates, a line can pass for a curve that both have a part in.
    lines = {
        i: scan.line
        for i, scan in scans.items()
        if scan.line is not None
        and i >= 0
        and (scan.may_be_straight or _shares_covariates(design, i))
    }
    return best, fits, lines


def _shares_covariates(design: Design, i: int) -> bool:
    term = design.moving[i]
    return any(
        other.group == term.group and set(other.variables) & set(term.variables)
        for j, other in design.moving.items()
        if design.owner_of[j] != design.owner_of[i]
    )


def _owes_to_search(best: Solution, i: int, line: Array) -> bool:
    """A clear curve along the line's own direction gained nothing by chance, so its λ decides."""
    is_along = abs(best.directions[i] @ line) > SAME
    return not is_along or best.is_weak(i) or _shares_covariates(best.design, i)


def _trials(challengers: Mapping[int, list[Rival]]) -> Iterator[dict[int, Array]]:
    if len(challengers) <= MOST_SINGLE_TRIALS:
        yield from (
            {i: rival.direction} for i, term_rivals in challengers.items() for rival in term_rivals
        )
        return
    leaders = {i: term_rivals[0] for i, term_rivals in challengers.items() if term_rivals}
    for least_lead in _LEADS:
        change = {i: rival.direction for i, rival in leaders.items() if rival.lead > least_lead}
        leaders = {i: rival for i, rival in leaders.items() if i not in change}
        if change:
            yield change


def _contested(best: Solution, fits: list[Solution], unknown: list[int]) -> tuple[int, ...]:
    close = [fit.directions for fit in fits if fit is not best and fit.rank < best.rank + CLOSE]
    present = best.directions
    return tuple(
        i for i in unknown if any(abs(directions[i] @ present[i]) < SAME for directions in close)
    )
