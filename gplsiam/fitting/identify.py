"""Drop the unpenalized columns that the data cannot tell from others."""

import re
from collections.abc import Iterable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from gplsiam._typing import Array, Matrix
from gplsiam.errors import GPLSIAMError
from gplsiam.fitting.design import Design
from gplsiam.fitting.passes.chunks import Chunk
from gplsiam.fitting.passes.rows import Rows
from gplsiam.fitting.passes.sums import Sums
from gplsiam.fitting.relations import Weigh, with_relations
from gplsiam.fitting.solver import Solver
from gplsiam.fitting.steps.problem import Point, Problem, linearise
from gplsiam.linalg.bordered import Bordered
from gplsiam.linalg.dense import dependent_columns, span
from gplsiam.linalg.triangle import Triangle, aliased_columns
from gplsiam.terms.linear import LinearTerm
from gplsiam.terms.smooth import Smooth
from gplsiam.terms.term import Term

# Shares of a column's square that the others leave unexplained.
_ILL_CONDITIONED = 1e-6
_ALIASED = 1e-10  # about all that cross-products can tell
_EMPTY = 1e-13  # of the largest square in its smooth


def generic_directions(design: Design) -> dict[int, Array]:
    """Return directions that bear no special relation to any covariate."""
    directions = {}
    for i, term in design.owners.items():
        direction = np.sin(np.arange(1, term.n_angles + 2) ** 2 * (i + 0.3))
        directions[i] = direction / np.linalg.norm(direction)
    return directions


def probe(solver: Solver) -> tuple[Point, Problem]:
    """Return a starting point along generic directions, and its working problem."""
    point = solver.start(generic_directions(solver.rows.design))
    return point, linearise(solver.rows.design, point, solver.n)


def is_clear(design: Design, information: Array) -> bool:
    """Check, under any positive weights, that nothing is aliased or close to it."""
    return _is_clear_beside_levels(design, information) or not len(
        _dependent(design, information, _ILL_CONDITIONED)
    )


def _is_clear_beside_levels(design: Design, information: Matrix) -> bool:
    """The dummies of one large factor are orthogonal, so only what they leave needs a factor."""
    sets = design.sets[design.free[0]]
    if not isinstance(information, Bordered) or not sets.any():
        return False
    levels = np.flatnonzero(sets == np.bincount(sets[sets > 0]).argmax())
    sizes = information.diagonal()
    if information.rest[levels][:, levels].count_nonzero() > len(levels) or not sizes[levels].all():
        return False
    is_free = design.penalties.covered + design.is_angle == 0
    others = np.setdiff1d(np.flatnonzero(is_free), levels)
    cross = information[levels, others]
    left = information[others, others] - (cross.T / sizes[levels]) @ cross
    floor = np.diag(_ILL_CONDITIONED * sizes[others] + _EMPTY * sizes.max())
    return not len(others) or not len(dependent_columns(left - floor, 0.0))


def identify(rows: Rows, weigh: Weigh) -> tuple[list[Term], list[str]]:
    """Return the terms less their aliased columns, and a name for each thing dropped.

    Factors are kept first, then the straight lines of plain smooths, then other linear columns,
    and last the straight lines of indices.
    """
    terms = list(rows.design.terms)
    dropped = []
    information = _plain_information(rows, weigh)
    for i, linear in rows.design.linear.items():
        block = rows.design.free[i]
        if linear.width and len(dependent_columns(information[block, block], _ILL_CONDITIONED)):
            # Cross-products square the condition number, so only a QR factor can tell.
            factor = rows.reduce(partial(_linear_factor, linear), [i]).matrix
            aliased = aliased_columns(factor)
            linear, name = linear.with_aliases(factor, aliased).without(aliased)
            factor = np.delete(factor, aliased, 1)
            if len(dependent_columns(factor.T @ factor, _ILL_CONDITIONED)):
                linear = linear.rotated(factor)
            terms[i] = linear
            dropped.append(name)
            rows = rows.with_terms(terms)
            information = _plain_information(rows, weigh)

    sizes = information.diagonal()
    for i, term in enumerate(terms):
        if not isinstance(term, Smooth) or term.is_zero:
            continue
        if sizes[rows.design.curves[i]].max() > _ALIASED * (not term.multiplier):
            continue
        if term.n_angles or not term.group:
            raise GPLSIAMError(
                f"The data cannot estimate {term.label}: it varies only where the response says "
                "nothing of it, as in a group with no events. Leave out the term, or those rows."
            )
        terms[i] = replace(term.zeroed(), is_unknown=True)
        dropped.append(term.label)
    if any(term.is_unknown for term in terms):
        information = _plain_information(rows := rows.with_terms(terms), weigh)

    design = rows.design
    aliased = _dependent(design, information, _ALIASED)
    for i, curve in enumerate(design.curves):
        if len(mine := aliased[(curve.start <= aliased) & (aliased < curve.stop)]):
            if i in design.linear:
                terms[i] = with_relations(rows, weigh, information, aliased, i)
            terms[i], name = terms[i].without(mine - curve.start)
            dropped.append(name)
    return terms, [name for name in dropped if name]


def _dependent(design: Design, information: Array, tolerance: float) -> Array:
    rank = np.zeros(design.n_free)
    for i, linear in design.linear.items():
        rank[design.free[i]] = np.where(linear.is_factor(), -1, 1) - (
            linear.names() == ["Intercept"]
        )
    for i in design.moving:
        rank[design.free[i]] = 2
    # Groups are taken in the order of their labels, so the order of the levels decides nothing.
    place = np.arange(design.n_free, dtype=float)
    calls: dict[str, list[int]] = {}
    for i, term in enumerate(design.terms):
        if isinstance(term, Smooth) and term.group:
            calls.setdefault(term.call_name, []).append(i)
    for members in calls.values():
        for j, i in enumerate(sorted(members, key=lambda i: _natural(design.terms[i].label))):
            place[design.curves[i]] = design.curves[members[0]].start + j / len(members)
    order = np.lexsort((place, rank))
    order = order[(design.penalties.covered + design.is_angle)[order] == 0]
    if not len(order):
        return order
    gram = information[order[:, None], order]
    # Centring leaves only rounding errors of a constant column, and those resemble no other column.
    sizes = information.diagonal()
    largest = np.zeros(design.n_free)
    for curve in (block for i, block in enumerate(design.curves) if i not in design.linear):
        largest[curve] = sizes[curve].max(initial=0)
    is_empty = sizes[order] < _EMPTY * largest[order]
    gram[is_empty] = gram[:, is_empty] = 0
    return order[dependent_columns(gram, tolerance)]


def _natural(label: str) -> list[str | int]:
    """Return a key under which `g[9]` sorts before `g[10]`."""
    parts = re.split("([0-9]+)", label.removesuffix("]"))
    return [int(part) if j % 2 else part for j, part in enumerate(parts)]


def _plain_information(rows: Rows, weigh: Weigh) -> Array:
    design = rows.design
    theta, anchors = rows.settle(design.aim(generic_directions(design)), {})
    sums = rows.reduce(partial(_plain_sums, design, weigh, theta))
    return design.to_free(sums.information, design.constraint(theta, sums.totals, anchors))


def _plain_sums(design: Design, weigh: Weigh, theta: Array, batch: Iterable[Chunk]) -> Sums:
    sums = Sums.empty(design)
    for chunk in batch:
        sums.add_products(chunk, chunk.matrix(theta), weigh(chunk.frame))
    return sums


def _linear_factor(linear: LinearTerm, batch: Iterable[Chunk]) -> Triangle:
    factor = Triangle(np.zeros((0, linear.width)))
    for chunk in batch:
        positions, values = linear.plain(chunk.rows)
        triangle = np.linalg.qr(values.T, mode="r")
        padded = np.zeros((len(triangle), linear.width))
        padded[:, positions] = triangle
        factor += Triangle(padded)
    return factor


def require_bearing(rows: Rows, weigh: Weigh) -> None:
    """Refuse a smooth with a covariate that varies only in rows that say nothing of it."""
    found = rows.reduce(partial(_ranges, rows.design, weigh)) or {}
    for (i, name, is_bearing), ends in found.items():
        if is_bearing and len(set(ends)) == 1 < len(set(found[i, name, False])):
            raise GPLSIAMError(
                f"The data cannot estimate {name} in {rows.design.terms[i].label}: it varies only "
                "where the response says nothing of it, as in a group with no events. Leave it out."
            )


def _ranges(design: Design, weigh: Weigh, batch: Iterable[Chunk]) -> dict[Any, list[float]]:
    """Return the ends of each smooth's covariates, over all its rows and over those that bear."""
    found: dict[Any, list[float]] = {}
    for chunk in batch:
        bears = weigh(chunk.frame).diagonal > 0
        for i, term in enumerate(design.terms):
            for variable in term.variables if isinstance(term, Smooth) else ():
                for is_bearing in () if variable.levels else (False, True):
                    values = chunk.frame[variable.key][
                        term.covers(chunk.frame) & (bears | (not is_bearing))
                    ]
                    if values.size:
                        found.setdefault((i, variable.name, is_bearing), []).extend(
                            span(values.ravel())
                        )
    return found
