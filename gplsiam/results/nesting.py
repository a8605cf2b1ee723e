"""Check that one fit is a special case of another, on the same rows."""

from dataclasses import replace
from functools import partial

import numpy as np
from scipy import sparse

from gplsiam._typing import TINY, Array
from gplsiam.data.encoding.encoder import behind_expressions
from gplsiam.data.frame import Frame
from gplsiam.data.series.predecessors import own_columns
from gplsiam.data.sources.memory import MemorySource
from gplsiam.data.sources.source import Source
from gplsiam.errors import GPLSIAMError
from gplsiam.families.survival.episodes import Clock, FollowUp
from gplsiam.fitting.estimate import Estimate
from gplsiam.fitting.refit import refit
from gplsiam.formula.spelling import bare
from gplsiam.inference.fit_totals import Totals, totals
from gplsiam.inference.predictor import evaluate, index_terms, linear_term, smooths
from gplsiam.linalg.mixed import Mixed
from gplsiam.storage.record import Record
from gplsiam.terms.moving import MovingTerm, readings_of
from gplsiam.terms.random_effect import RandomEffect
from gplsiam.terms.ridge import Ridge
from gplsiam.terms.smooth import Smooth

# A column counts as inside a model that leaves less than this share of its variance: a spline
# holds log(x) only nearly.
_LEFT_OVER = 1e-3
_OF_OFFSET = slice(2, 5)  # among the checksums of a response


def shared_rows(
    small: Record, small_rows: Source | None, large: Record, large_rows: Source | None
) -> Source | None:
    """Return rows with the variables of both fits, if they are at hand. Refuse unlike fits."""
    _require_same_sums(small, large)
    families = [record.estimate.family for record in (small, large)]
    if families[0].as_asked != families[1].as_asked:
        raise GPLSIAMError(
            "anova needs the same family and link in each fit, with the same settings; compare "
            "these by aic."
            if not families[0].has_risk_sets
            else "anova needs the same family and the same ties= in each fit."
        )
    if len({frozenset(getattr(family, "strata", ())) for family in families}) > 1:
        raise GPLSIAMError(
            "anova needs the same strata() in each fit. Under other strata the likelihood is of "
            "other data, so neither it nor aic can be compared."
        )
    if lost := small.encoder.columns() - large.encoder.columns():
        raise _not_nested(large, ", ".join(sorted(lost)))
    rows: Source | None
    if isinstance(small_rows, MemorySource) and isinstance(large_rows, MemorySource):
        rows = _joined_in_memory(small_rows, large_rows)
    else:
        rows = _joined_lazily(small, large, large_rows)
    ours = small.encoder.variables
    theirs = large.encoder.variables
    # Under one key the two fits may number their levels differently.
    return rows if all(theirs.get(key, ours[key]) == ours[key] for key in ours) else None


def shared_episodes(small: Record, large: Record, rows: Source, follow_up: FollowUp) -> Source:
    """Return the episodes of the larger Cox model, with the variables of both at their times."""
    if follow_up.rows is follow_up.subjects:
        return rows
    names = [name for each in (small, large) for name in behind_expressions(each.encoder)]
    subjects = follow_up.subjects.with_inputs(names).frame.counted()
    assert rows.frame is not None
    joined = MemorySource(Frame(subjects.n, rows.frame.columns | subjects.columns))
    clocks = (Clock.of(each.encoder) for each in (small, large))
    return replace(follow_up, subjects=joined).episodes(list(filter(None, clocks)))


def estimate_their_noise(small: Record, large: Record) -> bool:
    """Tell whether each fit has its own estimate of one model of the noise. Refuse two models."""
    models = {
        (
            "estimate" if each.rho_error else each.rho or 0,
            each.dispersion and each.dispersion.formula,
        )
        for each in (small, large)
    }
    if len(models) > 1:
        raise GPLSIAMError(
            "anova needs the same rho= and dispersion= in each fit. Compare these by aic, or see "
            "rho_se and dispersion.smooth_table."
        )
    return bool(large.rho_error or large.dispersion)


def under_noise_of(small: Record, rows: Source | None) -> tuple[Estimate, Totals]:
    """Refit the smaller model to rows that hold the larger one's correlation and scale."""
    if rows is None:
        raise GPLSIAMError("With estimated rho= or dispersion=, anova needs the training rows.")
    new = refit(small.estimate, rows, small.response)
    return new, totals(new, rows, small.response)


def _joined_lazily(small: Record, large: Record, large_rows: Source | None) -> Source | None:
    if large_rows is None or small.encoder.variables.keys() <= large.encoder.variables.keys():
        return large_rows
    joined = getattr(large_rows, "joined", None)
    return joined(small.encoder) if joined else None


def require_nested(small: Record, large: Record, rows: Source | None) -> dict[str, str]:
    """Refuse fits that are not nested.

    Return, for each index of the larger fit that takes over a smooth of the smaller, the label of
    that smooth's call.
    """
    calls = _calls(large)
    hosts: dict[str, str] = {}
    # A term that is in both fits is matched first, and then the widest.
    small_calls = sorted(
        _calls(small).items(), key=lambda c: (c[0] not in calls, -len(c[1].variables))
    )
    for name, term in small_calls:
        able = [other for other in calls if _holds(calls[other], term)]
        able = [
            other for other in able if other not in hosts or readings_of([calls[other]]).get(-1)
        ]
        able.sort(key=lambda other: (other != name, calls[other].n_angles))
        if able and calls[able[0]].n_angles:
            hosts[able[0]] = name
        elif not able and not _is_fixed_in(large, term):
            raise _not_nested(large, term.call_label)
    names = linear_term(small.estimate).names()
    if rows is not None and not set(names) <= set(linear_term(large.estimate).names()):
        left_over = _left_over(small, large, set(hosts), rows)
        if outside := [name for name, share in zip(names, left_over) if share > _LEFT_OVER]:
            raise _not_nested(large, outside[0])
    return hosts


def _require_same_sums(small: Record, large: Record) -> None:
    ours = small.response
    theirs = large.response
    sums = [[each.n, each.mean, each.variance, each.total_weight] for each in (ours, theirs)]
    same = np.allclose(sums[0], sums[1], rtol=1e-9, atol=1e-12 * ours.variance**0.5)
    if ours.checksums and theirs.checksums:
        pairs = np.transpose([*zip(ours.checksums, theirs.checksums)])
        same_parts = np.isclose(pairs[0], pairs[1], rtol=1e-9, atol=0)
        same_offset = bool(same_parts[_OF_OFFSET].all())
        same = same and bool(np.delete(same_parts, _OF_OFFSET).all())
    else:
        same_offset = small.encoder.offsets == large.encoder.offsets
    if not same:
        raise _other_rows(f" ({ours.n:,} and {theirs.n:,} rows)" * (ours.n != theirs.n))
    if not same_offset:
        raise GPLSIAMError("anova needs the same offset in each fit; compare these by aic.")


def _joined_in_memory(small: MemorySource, large: MemorySource) -> MemorySource | None:
    """Match the rows by position, or else by the values that both fits hold."""
    frames = [small.frame.counted(), large.frame.counted()]
    values = [_by_expression(frame) for frame in frames]
    shared = [name for name in values[1] if name in values[0]]
    tables = [np.column_stack([columns[name] for name in shared]) for columns in values]
    if not np.allclose(tables[0], tables[1], rtol=1e-9, atol=0):
        orders = [np.lexsort(table.T) for table in tables]
        tables = [table[order] for table, order in zip(tables, orders)]
        if not np.allclose(tables[0], tables[1], rtol=1e-9, atol=0):
            raise _other_rows("")
        frames[0] = frames[0].take(orders[0][np.argsort(orders[1])])
        if (tables[0][1:] == tables[0][:-1]).all(axis=1).any():
            return None  # the same rows, but which is which cannot be told
    return MemorySource(Frame(frames[1].n, frames[0].columns | frames[1].columns))


def _by_expression(frame: Frame) -> dict[str, Array]:
    """Return the numeric columns, whatever their role. Level codes depend on the levels' order."""
    numeric = {
        key: column
        for key, column in own_columns(frame).columns.items()
        if column.dtype.kind == "f"
    }
    found = {key.partition(":")[2]: column for key, column in numeric.items() if ":" in key}
    return found | {"=y": frame["y"], "=weights": frame.weights, "=offset": frame.offset}


def _calls(record: Record) -> dict[str, Smooth]:
    """Return one term of each call."""
    return {term.call_name: term for term in smooths(record.estimate).values()}


def _holds(outer: Smooth, inner: Smooth) -> bool:
    """Tell whether every function that `inner` can be is, up to its knots, one of `outer` too."""
    sources = [{variable.source for variable in term.reads} for term in (outer, inner)]
    sources = [set(map(bare, term_sources)) for term_sources in sources]
    if outer.multiplier != inner.multiplier:
        return False
    if inner.group and (not outer.group or outer.group.key != inner.group.key):
        return False
    if outer.is_random or inner.is_random:
        return _holds_effects(outer, inner)
    if isinstance(outer, Ridge) and not isinstance(inner, Ridge):
        return False
    if not sources[1] <= sources[0] or not _is_no_stricter(outer, inner):
        return False
    return len(sources[1]) == 1 or bool(outer.n_angles) == bool(inner.n_angles)


def _holds_effects(outer: Smooth, inner: Smooth) -> bool:
    if not (isinstance(outer, RandomEffect) and isinstance(inner, RandomEffect)):
        return False
    is_alike = outer.is_random == inner.is_random and outer.groups_like(inner)
    return is_alike and set(inner.column_names) <= set(outer.column_names)


def _is_no_stricter(outer: Smooth, inner: Smooth) -> bool:
    """Tell whether `outer` allows the shapes, signs and quantile groups that `inner` may have."""
    if not set(outer.shape) <= set(inner.shape):
        return False
    cuts = [term.index.cuts if isinstance(term, MovingTerm) else None for term in (outer, inner)]
    if (cuts[0] is None) != (cuts[1] is None):
        return False
    if not isinstance(outer, MovingTerm) or not isinstance(inner, MovingTerm):
        return True
    return all(any(_allows(reading, each) for reading in outer.readings) for each in inner.readings)


def _allows(outer: MovingTerm, inner: MovingTerm) -> bool:
    if not set(inner.variables) <= set(outer.variables):
        return False
    places = [outer.variables.index(variable) for variable in inner.variables]
    if outer.index.cuts and inner.index.cuts:
        pairs = zip((outer.index.cuts[j] for j in places), inner.index.cuts)
        if not all(np.array_equal(*pair) for pair in pairs):
            return False
    signs = outer.index.signs[places]
    return any(((signs == 0) | (signs == side * inner.index.signs)).all() for side in (1, -1))


def _is_fixed_in(large: Record, term: Smooth) -> bool:
    """A random intercept is a special case of a fixed factor."""
    name = bare(term.variables[0].name)
    fixed = {name, f"C({name})", f"factor({name})"} & set(linear_term(large.estimate).owners())
    return term.is_random and len(term.variables) == 1 and bool(fixed)


def _left_over(small: Record, large: Record, taken: set[str], rows: Source) -> Array:
    """Return the share of each linear column of the smaller fit that the larger cannot give."""
    width = linear_term(small.estimate).width
    products = rows.reduce(partial(_products, small, large, taken))
    lengths = np.sqrt(products.diagonal() + TINY)
    products = products / np.outer(lengths, lengths)
    gram = products[:width, :width]
    cross = products[width + 1 :, :width]
    others = products[width + 1 :, width + 1 :]
    explained = np.einsum("ij,ij->j", cross, np.linalg.lstsq(others, cross, rcond=1e-12)[0])
    # The variance is about the mean, unless the column is the constant itself.
    variances = gram.diagonal() - products[width, :width] ** 2
    return np.asarray((gram.diagonal() - explained) / np.maximum(variances, 1e-6))


def _products(small: Record, large: Record, taken: set[str], frame: Frame, _: int) -> Array:
    """Cross-products of the smaller fit's linear columns, a constant, and the larger fit's span.

    An index that takes over no smooth can be any plane in its covariates.
    """
    linear = linear_term(small.estimate)
    design = large.estimate.design
    start = linear.width + 1
    # The columns of many random levels cannot stand in for a fixed one.
    is_dense = np.repeat(
        [not sparse.issparse(t.basis) for t in design.terms], [t.width for t in design.terms]
    )
    places = np.cumsum(is_dense) - 1
    products = np.zeros((start + is_dense.sum(),) * 2)
    indices = index_terms(large.estimate)
    for each in evaluate(large.estimate, frame.counted()):
        is_used = is_dense[each.chunk.columns]
        matrix = each.matrix
        if isinstance(matrix, Mixed):
            below = matrix.sparse.tocsr()[np.flatnonzero(is_used[len(matrix.dense) :])]
            matrix = np.vstack([matrix.dense, below.toarray()])
        for i, data, place, own_rows, multiplier in each.chunk.moving:
            matrix[place] = 0
            if indices[i].call_name not in taken:
                plane = indices[i].scanned(data) * (1 if multiplier is None else multiplier)
                plane = plane if not indices[i].centred else plane[:-1]
                matrix[place][: len(plane), slice(None) if own_rows is None else own_rows] = plane
        positions, values = linear.plain(each.chunk.frame)
        stacked = np.vstack([values, np.ones(len(each.eta)), matrix])
        columns = np.concatenate(
            [positions, [linear.width], start + places[each.chunk.columns[is_used]]]
        )
        products[columns[:, None], columns] += stacked @ stacked.T
    return products


def _not_nested(large: Record, lacking: str) -> GPLSIAMError:
    return GPLSIAMError(
        f"anova needs nested fits, the smallest first, but {large.formula!r} lacks {lacking}. "
        "Reorder them, write the terms that they share alike, or compare them by aic."
    )


def _other_rows(detail: str) -> GPLSIAMError:
    return GPLSIAMError(
        f"anova needs the same response, weights and rows in each fit, but these differ{detail}. "
        "If missing values are the cause, drop their rows before fitting."
    )
