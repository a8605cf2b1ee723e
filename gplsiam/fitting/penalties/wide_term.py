"""Find the smoothing parameters beside a very large basis, from its banded equations.

In B-spline coefficients θ, that term's information and penalties are banded, so a factorisation
costs k × bandwidth² and not k³. The ζ found here is only a start: the dense equations confirm it.
"""

from contextlib import suppress

import numpy as np
from scipy import sparse

from gplsiam.fitting.penalties.smoothing import Plan, updated
from gplsiam.fitting.steps.problem import Point, Problem
from gplsiam.linalg.banded import BandedEquations, band_of, narrow_order
from gplsiam.linalg.mixed import as_dense

_WIDE = 800  # coefficients; with fewer, dense algebra is as fast
_NARROW = 0.15  # the bandwidth, as a share of all coefficients, up to which the band pays
_MOST_UPDATES = 25
_TRUSTED_PASS = 4  # from which the working problem hardly changes
_LAST_PASS = 6  # later, the band's slight errors could keep ζ from settling


def banded_equations(problem: Problem, point: Point) -> BandedEquations | None:
    """Return the equations, if the widest term is wide and banded."""
    design = problem.design
    if design.width < _WIDE or design.is_blocked or design.is_restricted:
        return None
    i = int(np.argmax([term.width for term in design.terms]))
    term, raw, block = design.terms[i], design.raw[i], design.free[i]
    if term.width < _WIDE or i in design.selectors or not (form := term.banded_form()):
        return None
    matrices = [sparse.csr_array(point.sums.information[raw, raw]), *form.penalties]
    order, width = narrow_order(sum(map(abs, matrices)))
    if width > _NARROW * design.width:
        return None
    others = np.delete(np.arange(design.n_free), block)
    border = point.sums.information[raw] @ as_dense(problem.constraint[:, others])
    if len(form.dual) < term.width:
        totals = point.sums.totals[raw]
        totals = totals if form.column_means is None else totals.sum() * form.column_means
        border = np.column_stack([border, totals])
    bands = [band_of(matrix, order, width) for matrix in matrices]
    parts = form.dual[:, order], bands, border[order], problem.information[others[:, None], others]
    return BandedEquations(design.penalties, design.sp_slices[i], block, others, *parts)


def warm_start(problem: Problem, point: Point, plan: Plan, passes: int) -> Plan:
    """Take the place of `smooth`'s updates after some passes; return what is left to it."""
    design = problem.design
    if passes > _LAST_PASS or design.penalties.is_fixed.all():
        return plan
    if not (equations := banded_equations(problem, point)):
        return plan
    # An early working problem can understate a bend, and ζ never returns from a straight line.
    is_exact = point.family.name == "gaussian" and point.family.link.name == "identity"
    is_trusted = passes >= _TRUSTED_PASS or (is_exact and not design.moving)
    warm_plan = plan._replace(updates=_MOST_UPDATES) if is_trusted else plan
    # On the way to a straight line, the band's rounding errors swamp it; the dense equations go on.
    with suppress(np.linalg.LinAlgError):
        found = updated(
            problem, warm_plan, lambda r, _, s: equations.system(r, design.angle_ridge(s))
        )
        if np.isfinite(found.strengths).all():
            updates = plan.updates * (is_trusted or found.settled)
            return plan._replace(strengths=found.strengths, scale=found.scale, updates=updates)
    return plan
