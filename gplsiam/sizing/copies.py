"""Fit the distinct rows, if some rows are copies of others.

A bootstrap resample repeats a third of its rows. To the marginal likelihood each copy confirms the
noise in its original. So a basis would grow until it interpolates them, and a scan for directions
would follow that noise.
"""

from collections.abc import Iterable, Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from gplsiam._typing import Array
from gplsiam.data.frame import Frame
from gplsiam.data.sources.memory import MemorySource
from gplsiam.fitting.passes.rows import Rows
from gplsiam.fitting.penalties import tuning
from gplsiam.fitting.solution import Solution
from gplsiam.fitting.solver import Solver
from gplsiam.mixed.places import random_terms
from gplsiam.sizing.growth import Sized, grown, is_settled
from gplsiam.terms.sizes import Sizes

_FEWEST_COPIES = 0.05  # as a share of the rows
_TELLING = 0.99  # of the distinct rows, which the covariates alone or the response must tell apart
_OF_RESPONSE = ("y", "response")
_MIXER = np.uint64(0x9E3779B97F4A7C15)  # any odd number, so that the order of columns counts


def on_distinct_rows(solver: Solver) -> Solver | None:
    """Return the solver without the copies, if there are any that can be left out."""
    design, frame, unit = solver.rows.design, solver.rows.source.frame, solver.rows.unit
    # The rows of a risk set, or of a level that is integrated over, cannot be taken apart.
    is_tied = not unit.is_divisible or (solver.family.can_integrate and random_terms(design))
    if frame is None or is_tied or not (rows := _without_copies(frame.counted())):
        return None
    return replace(solver, rows=Rows(design, MemorySource(rows), unit), n=rows.n)


def sized(solver: Solver, solution: Solution, sizes: Mapping[int, Sizes]) -> Sized:
    """Return the fit to all rows, with the bases that the distinct ones support."""
    if not sizes or not (once := on_distinct_rows(solver)):
        return grown(solver, solution, sizes)
    if is_settled(solver, solution, sizes):
        return Sized(solution)
    first = tuning.solve(once.like(solution), solution.directions)
    found = grown(once, first, sizes)
    if (finer := found.solution) is not first:
        solution = tuning.solve(solver.like(finer), finer.directions).after(solution)
    return replace(found, solution=solution)


def _without_copies(frame: Frame) -> Frame | None:
    """Return the distinct rows, unless the others are few or may be alike by chance.

    Chance is ruled out if equal covariates never have two responses, or if the response is so
    finely measured that only equal rows share it.
    """
    most = (1 - _FEWEST_COPIES) * frame.n
    # One column with few ties settles it, and at little cost.
    for each in frame.columns.values():
        if (
            each.ndim == 1
            and each.dtype == float
            and np.count_nonzero(np.diff(np.sort(each))) > most
        ):
            return None
    response = _hashed([frame["y"]], frame.n)
    others = (each for key, each in frame.columns.items() if key not in _OF_RESPONSE)
    covariates = _hashed(others, frame.n)
    rows = np.flatnonzero(~pd.Index(covariates * _MIXER + response).duplicated())
    told_apart = max(len(pd.unique(each)) for each in (covariates, response))
    return frame.take(rows) if len(rows) <= most and told_apart >= _TELLING * len(rows) else None


def _hashed(columns: Iterable[Array], n: int) -> Array:
    hashes = np.zeros(n, np.uint64)
    for column in columns:
        for values in column.reshape(n, -1).T:
            hashes = hashes * _MIXER + pd.util.hash_array(values, categorize=False)
    return hashes
