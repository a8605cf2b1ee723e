"""From terms and rows to an estimate: identify, search on a subsample if need be, and solve."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import nullcontext, suppress
from dataclasses import field, replace

import numpy as np

from gplsiam._frozen import frozen
from gplsiam._typing import Array
from gplsiam.data.sources.source import Source
from gplsiam.errors import GPLSIAMError, count_rows
from gplsiam.families.response import Response
from gplsiam.fitting import knot_placement
from gplsiam.fitting.criterion import is_better
from gplsiam.fitting.design import Design
from gplsiam.fitting.estimate import Estimate
from gplsiam.fitting.identify import identify, is_clear, probe, require_bearing
from gplsiam.fitting.large_mean import level_to_remove, lowered, restored, shifted
from gplsiam.fitting.passes.rows import Rows
from gplsiam.fitting.passes.runtime import one_blas_thread
from gplsiam.fitting.penalties import tuning
from gplsiam.fitting.refit import directions_from, resumed
from gplsiam.fitting.separation import finite, infinite_axes, is_separated
from gplsiam.fitting.solution import Solution
from gplsiam.fitting.solver import Solver
from gplsiam.fitting.steps.edges import has_vanished, is_on_edge
from gplsiam.likelihoods.likelihood import Likelihood
from gplsiam.linalg.dense import FitOverflowError, overflow_as_error
from gplsiam.mixed.covariances import roughly_averaged
from gplsiam.mixed.places import require_identified
from gplsiam.mixed.sensitivity import marginal_estimate
from gplsiam.search.candidates import SAME
from gplsiam.search.directions import Found, search
from gplsiam.search.simpler import without_faint_curves
from gplsiam.search.subsample import finish, pilot_solver
from gplsiam.sizing import copies
from gplsiam.terms.sizes import Sizes
from gplsiam.terms.term import Term

_WIDEST_FOR_ONE_THREAD = 600  # raw parameters; beyond, the solves are large enough for threads


class DivergenceError(GPLSIAMError):
    """The equations of correlated rows have no solution."""


@frozen
class Control:
    """The options of a fit. `start` holds directions in whitened coordinates, by term.

    `published` is the paper's algorithm, if that is to take the place of the search and the
    solver. `samples` holds some rows of each smooth's covariates, for knots to follow. A fit
    `at_hand`, of like rows or terms, spares the search if the rows confirm its directions.
    """

    published: Callable[[Solver, Mapping[int, Array], int], Solution] | None
    start: Mapping[int, Array]
    seed: int
    maxiter: int
    tol: float
    samples: Mapping[int, Array]
    sizes: Mapping[int, Sizes] = field(default_factory=dict)
    at_hand: Estimate | None = None


@frozen
class Outcome:
    """An estimate, the names of what was dropped, and the terms in doubt, as in `Sized`."""

    estimate: Estimate
    dropped: tuple[str, ...]
    at_edge: bool
    weak: tuple[int, ...]
    criterion: float = np.nan
    contested: tuple[int, ...] = ()
    dependence: tuple[int, ...] = ()
    limit: tuple[int, ...] = ()
    missed: tuple[int, ...] = ()


def fit(
    terms: Sequence[Term],
    source: Source,
    likelihood: Likelihood,
    response: Response,
    control: Control,
) -> Outcome:
    """Fit the terms to the rows of a source."""
    family = likelihood.family
    if level := level_to_remove(terms, family, response):
        centred = replace(response, mean=response.mean - level)
        control = replace(control, at_hand=lowered(control.at_hand, level))
        outcome = fit(terms, shifted(source, level), likelihood, centred, control)
        return replace(outcome, estimate=restored(outcome.estimate, level))
    likelihood = likelihood.initialised(response.mean, response.variance)
    design = Design(terms, likelihood.eliminates)
    threads = one_blas_thread() if design.cells <= _WIDEST_FOR_ONE_THREAD**2 else nullcontext()
    with threads, overflow_as_error():
        rows, limits = Rows(design, source, likelihood.unit), (control.maxiter, control.tol)
        full = Solver(rows, likelihood, response.n, response.mean, *limits, control.samples)
        return _published(full, control) if control.published else _fit(full, control)


def _fit(full: Solver, control: Control) -> Outcome:
    """Find the directions, then the sizes and what vanishes, and last hold what is infinite."""
    if not full.family.has_variance and len(full.rows.design.linear) < len(full.rows.design.terms):
        require_bearing(full.rows, full.likelihood.bearing)
    full, found, dropped = _find_or_guard(full, control)
    require_identified(found.solution, full.n)
    averaged, solution = roughly_averaged(full, found.solution)
    sized = copies.sized(averaged, solution, control.sizes)
    solution = finite(full, without_faint_curves(averaged, sized.solution))
    if solution.infinite is not None and not solution.converged:
        # No prior holds a coefficient whose rows another infinite one has explained away.
        terms, more = identify(full.rows, full.likelihood.bearing)
        if more:
            outcome = _fit(full.with_terms(terms), control)
            return replace(outcome, dropped=(*dropped, *more, *outcome.dropped))
    if solution.point.sums.has_diverged and not solution.converged:
        raise DivergenceError(
            f"The fit diverges under this rho: a {full.family.name} response with such uneven "
            "means cannot be so strongly correlated. Use a smaller rho, or only cov_type='HAC'."
        )
    at_edge = is_on_edge(solution.point, full.mean)
    if solution.infinite is None:
        at_edge |= has_vanished(solution.point, full.mean) or is_separated(full, solution)
    rest = solution.criterion, found.contested, sized.dependence, sized.limit, sized.missed
    estimate = marginal_estimate(full, solution)
    return Outcome(estimate, tuple(dropped), at_edge, _weak(solution), *rest)


def _find_or_guard(full: Solver, control: Control) -> tuple[Solver, Found, list[str]]:
    """`_find`, once more with a guard if the spread collapses."""
    try:
        with overflow_as_error():
            first = _find(full, control)
        if not full.needs_guard(first[1].solution):
            return first
    except FitOverflowError:
        if not full.has_spread:
            raise
    guarded, found, dropped = _find(replace(full, guards_spread=True), control)
    # Only a start or a subsample may have collapsed, and then neither should decide the fit.
    plain, fit = replace(guarded, guards_spread=False), found.solution
    with suppress(FitOverflowError), overflow_as_error():
        again = plain.like(fit).iterate(fit.point, fit.strengths, fit.scale)
        if again.converged and (again := tuning.refine(plain.like(fit), again)).converged:
            return plain, replace(found, solution=again.after(fit)), dropped
    return guarded, found, dropped


def _published(full: Solver, control: Control) -> Outcome:
    full, found, dropped = _find(full, control)
    solution = found.solution
    at_edge = is_on_edge(solution.point, full.mean) or is_separated(full, solution)
    at_edge |= infinite_axes(full, solution) is not None
    return Outcome(Estimate.of(solution), tuple(dropped), at_edge, _weak(solution))


def _weak(solution: Solution) -> tuple[int, ...]:
    return tuple(i for i in solution.design.owners if solution.is_weak(i))


def _find(full: Solver, control: Control) -> tuple[Solver, Found, list[str]]:
    """Return the solver of the terms that can be identified, its fit, and what was dropped."""
    design = full.rows.design
    was_tried = _is_like(control.at_hand, design) and _has_rows(full)
    if was_tried:
        # With the same columns as before, aliasing is so rare that the fit itself is the probe.
        with suppress(GPLSIAMError, np.linalg.LinAlgError):
            solution = _confirmed(full, control)
            if solution and is_clear(solution.design, solution.problem.information):
                return full, Found(solution), []
            was_tried = solution is None
    pilot = pilot_solver(full, control.seed)
    point, problem = probe(pilot)
    dropped: list[str] = []
    if not is_clear(design, problem.information):
        terms, dropped = identify(full.rows, full.likelihood.plain)
        full = full.with_terms(terms)
        pilot = pilot_solver(full, control.seed)
        point, problem = probe(pilot)
        was_tried = False
    if not _has_rows(full):
        raise GPLSIAMError(
            f"There are too few rows: {count_rows(full.n)} for {_unpenalized(full.rows.design)} "
            "unpenalized coefficients leave none to estimate the error from. Use fewer terms."
        )
    if control.published:
        found = Found(control.published(full, control.start, control.seed))
    elif not was_tried and (solution := _confirmed(full, control)):
        found = Found(solution)
    elif not design.moving:
        found = Found(full.solve({}, point))
    else:
        found = search(pilot, control.start, point, problem)
        if pilot is not full and not full.needs_guard(found.solution):
            found = finish(full, pilot, found, control.start, control.seed)
        elif design.owners.keys() - control.start.keys():
            found = _against_distinct_rows(full, found, control)
    return full, found, dropped


def _against_distinct_rows(full: Solver, found: Found, control: Control) -> Found:
    """Return the better of a fit and of the one that a search without copies of rows leads to."""
    with suppress(GPLSIAMError, FitOverflowError), overflow_as_error():
        if (once := copies.on_distinct_rows(full)) and _has_rows(once):
            rough = search(once, control.start, *probe(once))
            rival = tuning.solve(full, rough.solution.directions)
            if is_better(rival, found.solution):
                return replace(rough, solution=rival)
    return found


def _is_like(at_hand: Estimate | None, design: Design) -> bool:
    """Tell whether a fit had these terms, and lost or rotated none of their columns."""

    def shapes(candidate: Design) -> list[tuple[str, tuple[int, ...]]]:
        return [(term.label, term.basis.shape) for term in candidate.terms]

    if at_hand is None or any(t.rotation is not None for t in at_hand.design.linear.values()):
        return False
    return shapes(at_hand.design) == shapes(design)


def _confirmed(solver: Solver, control: Control) -> Solution | None:
    """Return the fit that goes on from the one at hand, if it leaves no direction in doubt."""
    at_hand, given = control.at_hand, control.start
    if at_hand is None or control.published:
        return None
    before = {**given, **directions_from(at_hand, solver.rows.design)}
    if not before.keys() >= solver.rows.design.owners.keys():
        return None
    solution = resumed(knot_placement.placed(solver, before, {}), at_hand, before)
    unknown = solver.rows.design.owners.keys() - given.keys()
    if solution is None:
        return None
    if not solution.converged:
        return solution if given and not unknown else None
    solution = tuning.refine(solver, solution)
    after = solution.directions
    is_doubtful = any(abs(before[i] @ after[i]) < SAME or solution.is_weak(i) for i in unknown)
    return None if is_doubtful else solution


def _unpenalized(design: Design) -> int:
    penalized = (term for term in design.owners.values() if term.index.penalty)
    covered = int(np.count_nonzero(design.penalties.covered))
    return design.n_free - covered - sum(term.n_angles for term in penalized)


def _has_rows(solver: Solver) -> bool:
    has_error = solver.family.scale is None or len(solver.family.free) > 0
    return solver.n >= _unpenalized(solver.rows.design) + has_error
