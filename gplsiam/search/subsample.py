"""Search on a subsample when the rows are many, and finish the fit on all of them."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial

import numpy as np

from gplsiam._typing import Array
from gplsiam.data.frame import Frame
from gplsiam.data.sources.memory import MemorySource
from gplsiam.data.sources.sampling import subsample
from gplsiam.fitting import knot_placement
from gplsiam.fitting.design import Design
from gplsiam.fitting.identify import probe
from gplsiam.fitting.passes.rows import Rows
from gplsiam.fitting.penalties import tuning
from gplsiam.fitting.solution import Solution
from gplsiam.fitting.solver import Solver
from gplsiam.search.directions import Found, search
from gplsiam.search.simpler import straightened
from gplsiam.terms.smooth import Smooth

_MOST_ROWS_SEARCHED = 40_000  # up to here a subsample would save less than it costs
_FIRST_SIZE = 16_000
_SIZE_IN_DOUBT = 200_000
# Even a rare group keeps this share of the sample's size, unless the sample then grows too much.
_GROUP_SHARE = 0.125
_MOST_GROWTH = 8
_ROWS_PER_LEVEL = 6
_FAINT_EDF = 1.0
_ROWS_PER_RARE_VALUE = 100
_SETTLED = 0.1  # the root mean squared error, in radians, up to which a sample settles a direction


def pilot_solver(full: Solver, seed: int, size: int | None = None) -> Solver:
    """Return a solver for rows in memory that are few enough to search on."""
    size = size or _FIRST_SIZE
    design = full.rows.design
    source = full.rows.source
    if not design.moving or (source.frame and full.n <= max(size, _MOST_ROWS_SEARCHED)):
        return full
    counts: dict[str, dict[int, int]] = {}
    for term in design.terms:
        if term.group:
            counts.setdefault(term.group.key, {})[term.group.code] = term.group.n
    group_rates = {}
    for key, by_level in counts.items():
        least = size * min(_GROUP_SHARE, _MOST_GROWTH / len(by_level))
        group_rates[key] = least / np.array([by_level[code] for code in sorted(by_level)])
    rate = 1.0 if full.n <= _MOST_ROWS_SEARCHED else size / full.n
    floor = partial(_least_chances, design, full.n, group_rates)
    unit = full.rows.unit
    levels = _whole_levels(full, rate, seed)
    sample = subsample(source, rate, seed, floor, levels, not unit.is_divisible)
    return replace(full, rows=Rows(design, MemorySource(sample), unit), n=sample.n)


def _least_chances(design: Design, n: int, group_rates: Mapping[str, Array], frame: Frame) -> Array:
    """Return the chance that each row needs, so that no group and no rare value goes unseen."""
    chances = np.zeros(frame.n)
    for key, rates in group_rates.items():
        chances = np.maximum(chances, rates[frame[key]])
    for term in design.owners.values():
        rows = np.flatnonzero(replace(term, predictor=0).covers(frame)) if term.group else None
        subset = frame if rows is None else frame.take(rows)
        # The leverages of the rows that share a rare value add up to 1.
        leverages = term.index.farthest(subset) ** 2 / n
        places = slice(None) if rows is None else rows
        chances[places] = np.maximum(chances[places], _ROWS_PER_RARE_VALUE * leverages)
    return chances


def _whole_levels(full: Solver, rate: float, seed: int) -> tuple[str, Array] | None:
    """Choose some levels of a large random factor to take all of a sample's rows.

    With a row or two for each level, its variance cannot be told from the noise, and fits crawl.
    """
    terms = (term for term in full.rows.design.terms if isinstance(term, Smooth))
    factors = [(len(v.levels), v.key) for term in terms for v in term.variables if v.levels]
    count, key = max(factors, default=(1, ""))
    share = rate * max(full.n / count / _ROWS_PER_LEVEL, 1)
    if share >= 1:
        return None
    return key, (np.random.default_rng(seed).random(count) < share) / share


def finish(
    full: Solver, pilot: Solver, found: Found, given: Mapping[int, Array], seed: int
) -> Found:
    """Take a fit from a subsample to all rows, first enlarging the sample if it left doubt."""
    is_doubtful = found.contested or max(found.solution.angle_errors.values()) > _SETTLED
    if is_doubtful and pilot.n != full.n:
        pilot = pilot_solver(full, seed, _SIZE_IN_DOUBT)
        found = search(pilot, given, *probe(pilot))
    if pilot.n == full.n:
        return found
    rough = found.solution
    solver = full.with_terms(rough.design.terms)
    if _has_faint_bends(rough):
        # λ has several peaks there, and the sample's need not be the one that all rows lead to.
        solution = tuning.solve(solver, rough.directions)
    else:
        solution = tuning.refine(solver, knot_placement.resume(solver, rough))
    lines = {i: line for i, line in solution.directions.items() if solution.is_weak(i)}
    return replace(found, solution=straightened(full, solution, lines))


def _has_faint_bends(solution: Solution) -> bool:
    penalties = solution.problem.design.penalties
    edf = penalties.edf(solution.strengths, solution.system.inverse)
    return bool((edf < _FAINT_EDF)[~penalties.is_fixed].any())
