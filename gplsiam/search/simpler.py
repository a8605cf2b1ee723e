"""Try simpler forms of a fit: an index as a straight line and, under `select=`, a term as zero."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace

import numpy as np

from gplsiam._typing import Array
from gplsiam.fitting import knot_placement
from gplsiam.fitting.criterion import SELECTED, Held, is_better
from gplsiam.fitting.penalties import tuning
from gplsiam.fitting.solution import Solution
from gplsiam.fitting.solver import Solver
from gplsiam.linalg.dense import inverse_root

BENT = 1.05  # edf
MOST_SINGLE_TRIALS = 6  # of more candidates than this, all are tried in one fit
_FAINT_EDF = (0.01, 3.0)  # with less a curve is gone already, and with more it is clear


def straightened(solver: Solver, best: Solution, lines: Mapping[int, Array]) -> Solution:
    """Return the best fit with some indices straight along their `lines`, or gone."""
    design = best.design
    is_open = [not design.penalties.is_fixed[block].all() for block in design.sp_slices]
    trials = [
        Held(batch)
        for batch in _batches(i for i in lines if is_open[i] and best.curve_edf(i) > BENT)
    ]
    trials += [Held(zero=(i,)) for i in design.owners if i in design.selectors and best.is_weak(i)]
    for trial in trials:
        directions = best.directions | {i: lines[i] for i in trial.straight}
        rival = tuning.solve(replace(solver, held=best.held + trial), directions)
        best = rival if is_better(rival, best) else best
    return best


def without_faint_curves(solver: Solver, best: Solution) -> Solution:
    """Return the best fit with some plain smooths at zero."""
    design = best.design
    for batch in _batches(
        i for i in design.selectors if i not in design.moving and _is_faint(best, i)
    ):
        held = replace(solver.like(best), held=best.held + Held(zero=batch))
        rival = knot_placement.resume(held, best).after(best)
        best = rival if is_better(rival, best) else best
    return best


def _batches(candidates: Iterable[int]) -> Iterator[tuple[int, ...]]:
    batch = tuple(candidates)
    return iter([batch]) if len(batch) > MOST_SINGLE_TRIALS else zip(batch)


def _is_faint(solution: Solution, i: int) -> bool:
    term = solution.design.terms[i]
    if term.tie or term.is_restricted or any(sp is not None for sp in term.sp):
        return False
    if not _FAINT_EDF[0] < solution.curve_edf(i) < _FAINT_EDF[1]:
        return False
    # Savage and Dickey: the Bayes factor is the prior over the posterior density at zero.
    block = solution.design.curves[i]
    root = inverse_root(solution.system.inverse[block, block])
    z = root @ solution.problem.coefficients[block]
    prior = solution.penalty.on(block).added_to(0 * root)
    occam = 2 * np.log(root.diagonal()).sum() - np.linalg.slogdet(prior)[1]
    return bool(z @ z / (solution.scale * solution.design.penalties.gamma) - occam < SELECTED)
