"""Search on a subsample when the rows are many, and finish the fit on all of them."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from gplsiam._typing import Array
from gplsiam.data.memory import MemorySource
from gplsiam.data.sampling import subsample
from gplsiam.fitting import knots, tuning
from gplsiam.fitting.identify import probe
from gplsiam.fitting.rows import Rows
from gplsiam.fitting.solver import Solver
from gplsiam.search.directions import Found, search

_MOST_ROWS_SEARCHED = 40_000  # up to here a subsample would save less than it costs
_FIRST_SIZE = 16_000
_SIZE_IN_DOUBT = 200_000
# Even a rare group keeps this share of the sample's size, unless the sample then grows too much.
_GROUP_SHARE = 0.125
_MOST_GROWTH = 8
_SETTLED = 0.1  # the root mean squared error, in radians, up to which a sample settles a direction


def pilot_solver(full: Solver, seed: int, size: int = _FIRST_SIZE) -> Solver:
    """Return a solver for rows in memory that are few enough to search on."""
    design = full.rows.design
    source = full.rows.source
    if not design.moving or (source.frame and full.n <= max(size, _MOST_ROWS_SEARCHED)):
        return full
    counts: dict[str, dict[int, int]] = {}
    for term in design.terms:
        if term.group:
            counts.setdefault(term.group.key, {})[term.group.code] = term.group.n
    group_rates = {}
    for key, own in counts.items():
        least = size * min(_GROUP_SHARE, _MOST_GROWTH / len(own))
        group_rates[key] = least / np.array([own[code] for code in sorted(own)])
    rate = 1.0 if full.n <= _MOST_ROWS_SEARCHED else size / full.n
    sample = subsample(source, rate, seed, group_rates)
    return replace(full, rows=Rows(design, MemorySource(sample)), n=sample.n)


def finish(
    full: Solver, pilot: Solver, found: Found, given: Mapping[int, Array], seed: int
) -> Found:
    """Take a fit from a subsample to all rows, first enlarging the sample if it left doubt."""
    is_doubtful = found.contested or max(found.solution.angle_errors().values()) > _SETTLED
    if is_doubtful and pilot.n < full.n:
        pilot = pilot_solver(full, seed, _SIZE_IN_DOUBT)
        found = search(pilot, given, *probe(pilot))
    if pilot.n == full.n:
        return found
    rough = found.solution
    solution = knots.resume(full.with_terms(rough.problem.design.terms), rough)
    return replace(found, solution=tuning.refine(full, solution), straight=())
