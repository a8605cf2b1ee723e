"""From terms and rows to an estimate: identify, search on a subsample if need be, and solve."""

from collections.abc import Mapping, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, replace

import numpy as np

from gplsiam._typing import Array
from gplsiam.data.memory import MemorySource
from gplsiam.data.sampling import subsample
from gplsiam.data.source import Source
from gplsiam.errors import GPLSIAMError, count_rows
from gplsiam.families.base import Family
from gplsiam.families.response import Response
from gplsiam.fitting.design import Design
from gplsiam.fitting.estimate import Estimate
from gplsiam.fitting.identify import generic_directions, identify, is_clear
from gplsiam.fitting.level import level_to_remove, restored, shifted
from gplsiam.fitting.paper import exact, solve_as_published
from gplsiam.fitting.rows import Rows
from gplsiam.fitting.runtime import one_blas_thread, progress_bar
from gplsiam.fitting.scoring import Solver
from gplsiam.fitting.search import Found, search
from gplsiam.fitting.working import Point, Problem, linearise
from gplsiam.linalg import overflow_as_error
from gplsiam.terms.base import Term

_MOST_ROWS_SEARCHED, _SAMPLE_SIZES = 40_000, (16_000, 200_000)
_GROUP_SHARE = 0.125  # of the sample's size, which even a rare group keeps
_WIDEST_FOR_ONE_THREAD = 600
_SURE = 0.1  # the root mean squared error, in radians, up to which a sample settles a direction


@dataclass(frozen=True)
class Control:
    """The options of a fit. `start` holds directions in whitened coordinates, by term."""

    method: str
    start: Mapping[int, Array]
    seed: int
    maxiter: int
    tol: float
    progress: bool | None


@dataclass(frozen=True)
class Outcome:
    """An estimate, the names of what was dropped, and the indices in doubt, by position."""

    estimate: Estimate
    dropped: tuple[str, ...]
    weak: tuple[int, ...]
    contested: tuple[int, ...]
    at_edge: bool


def fit(
    terms: Sequence[Term], source: Source, family: Family, response: Response, control: Control
) -> Outcome:
    """Fit the terms to the rows of a source."""
    if level := level_to_remove(terms, family, response):
        centred = replace(response, mean=response.mean - level)
        outcome = fit(terms, shifted(source, level), family, centred, control)
        return replace(outcome, estimate=restored(outcome.estimate, level))
    design = Design(terms)
    family = family.initialised(response.mean, response.variance)
    threads = one_blas_thread() if design.width <= _WIDEST_FOR_ONE_THREAD else nullcontext()
    with threads, progress_bar(control.progress) as tick, overflow_as_error():
        rows = Rows(design, source, tick)
        full = Solver(rows, family, response.n, response.mean, control.maxiter, control.tol)
        pilot = _pilot(full, _SAMPLE_SIZES[0], control.seed)
        probe, problem = _probe(pilot)
        dropped: list[str] = []
        if not is_clear(design, problem.information):
            terms, dropped = identify(rows, family)
            full = replace(full, rows=Rows(Design(terms), source, tick))
            pilot = _pilot(full, _SAMPLE_SIZES[0], control.seed)
            probe, problem = _probe(pilot)
        _require_rows(full)
        if control.method == "paper":
            found = Found(solve_as_published(full, control.start, control.seed))
        elif not design.moving:
            found = Found(full.solve({}, probe))
        else:
            found = search(pilot, control.start, probe, problem)
            if pilot is not full:
                found = _finish(full, pilot, found, control)
        solution = found.solution
        weak = tuple(i for i in design.moving if solution.is_weak(i))
        return Outcome(
            Estimate.of(solution), tuple(dropped), weak, found.contested, solution.at_edge
        )


def refit(
    terms: Sequence[Term],
    directions: Mapping[int, Array],
    source: Source,
    family: Family,
    response: Response,
) -> Estimate:
    """Fit terms that are known to be identifiable from known directions, as for a null model."""
    if level := level_to_remove(terms, family, response):
        centred = replace(response, mean=response.mean - level)
        return restored(refit(terms, directions, shifted(source, level), family, centred), level)
    with one_blas_thread(), overflow_as_error():
        rows = Rows(Design([exact(term) for term in terms]), source, lambda: None)
        solver = Solver(rows, family, response.n, response.mean, maxiter=50, tol=1e-3)
        return Estimate.of(solver.solve(directions))


def _probe(solver: Solver) -> tuple[Point, Problem]:
    point = solver.start(generic_directions(solver.rows.design))
    return point, linearise(solver.rows.design, point, solver.n)


def _require_rows(solver: Solver) -> None:
    design = solver.rows.design
    unpenalized = design.n_free - np.count_nonzero(design.is_penalized)
    if solver.n < unpenalized + (solver.family.scale is None or len(solver.family.free) > 0):
        raise GPLSIAMError(
            f"There are too few rows: {count_rows(solver.n)} for {unpenalized} unpenalized "
            "coefficients leave none to estimate the error from. Use fewer terms."
        )


def _pilot(full: Solver, size: int, seed: int) -> Solver:
    """Return a solver for rows in memory that are few enough to search on."""
    design, source = full.rows.design, full.rows.source
    if not design.moving or (source.frame and full.n <= max(size, _MOST_ROWS_SEARCHED)):
        return full
    counts: dict[str, dict[int, int]] = {}
    for term in design.terms:
        if term.group:
            counts.setdefault(term.group.key, {})[term.group.code] = term.group.n
    rates = {
        key: size * min(_GROUP_SHARE, 8 / len(own)) / np.array([own[c] for c in sorted(own)])
        for key, own in counts.items()
    }
    rate = 1.0 if full.n <= _MOST_ROWS_SEARCHED else size / full.n
    sample = subsample(source, rate, seed, rates)
    return replace(full, rows=Rows(design, MemorySource(sample), full.rows.tick), n=sample.n)


def _finish(full: Solver, pilot: Solver, found: Found, control: Control) -> Found:
    """Take a fit from a subsample to all rows, first enlarging the sample if it left doubt."""
    doubt = found.contested or max(found.solution.angle_errors().values()) > _SURE
    if doubt and pilot.n < full.n:
        pilot = _pilot(full, _SAMPLE_SIZES[1], control.seed)
        found = search(pilot, control.start, *_probe(pilot))
        if pilot is full:
            return found
    design, rough = full.rows.design, found.solution
    if not rough.at_edge:
        theta, anchors = full.rows.settle(rough.point.theta, {})
        for i, term in design.moving.items():
            raw = design.raw[i]
            theta[raw] = term.carry(rough.point.theta[raw], theta[raw])
        point = full.add_up(theta, anchors, rough.point.family)
        if point.sums.loss < np.inf:
            return replace(found, solution=full.iterate(point, rough.rho, rough.scale))
    return replace(found, solution=full.solve(design.directions(rough.point.theta)))
