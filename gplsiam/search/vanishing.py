"""Under `select=`, remove the curves that fit no better than noise often does."""

from dataclasses import replace

import numpy as np

from gplsiam.fitting import knot_placement
from gplsiam.fitting.penalties.smoothing import Held
from gplsiam.fitting.solution import Solution
from gplsiam.fitting.solver import Solver
from gplsiam.linalg.dense import inverse_root
from gplsiam.search.directions import Found

# In twice the log marginal likelihood. A straight line gains this much at p = 0.08.
_LEAST_GAIN = 1.0
_FAINT_EDF = (0.01, 3.0)  # with less a curve is gone already, and with more it is clear


def without_faint_curves(solver: Solver, found: Found) -> Found:
    """Return the fit with such curves held at zero."""
    solution = found.solution
    design = solution.problem.design
    faint = [i for i in design.selectors if i not in design.moving and _is_faint(solution, i)]
    if not faint:
        return found
    held = found.held + Held(zero=tuple(faint))
    refitted = knot_placement.resume(solver.with_terms(design.terms), solution, held)
    refitted = replace(refitted, n_iter=solution.n_iter + refitted.n_iter)
    return replace(found, solution=refitted, held=held)


def _is_faint(solution: Solution, i: int) -> bool:
    design = solution.problem.design
    term = design.terms[i]
    if term.tie or term.is_restricted or any(sp is not None for sp in term.sp):
        return False
    if not _FAINT_EDF[0] < solution.curve_edf(i) < _FAINT_EDF[1]:
        return False
    # Savage and Dickey: the Bayes factor is the prior over the posterior density at zero.
    own = design.curves[i]
    root = inverse_root(solution.system.inverse[own, own])
    z = root @ solution.problem.coefficients[own]
    occam = 2 * np.log(root.diagonal()).sum() - solution.penalty.on(own).log_determinant
    return bool(z @ z / solution.scale - occam < _LEAST_GAIN)
