"""Rows of levels that the fit has not seen: new subjects, or the population of all of them."""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace
from itertools import product

import numpy as np
from scipy import sparse

from gplsiam._typing import Array
from gplsiam.data.encoding.variables import Variable
from gplsiam.data.frame import Frame
from gplsiam.fitting.estimate import Estimate
from gplsiam.formula.spelling import bare
from gplsiam.linalg.mixed import as_dense
from gplsiam.terms.random_effect import RandomEffect
from gplsiam.terms.smooth import Smooth


def level_terms(estimate: Estimate) -> dict[int, Smooth]:
    """Return the terms whose levels each have a random effect or curve, by position."""
    terms = enumerate(estimate.terms)
    return {i: t for i, t in terms if isinstance(t, Smooth) and t.has_levels and t.sp}


def factors_of(term: Smooth) -> list[Variable]:
    if isinstance(term, RandomEffect):
        return term.factor_variables
    return [each for each in term.variables if each.levels]


def as_new(estimate: Estimate, frame: Frame, given: Collection[str | None]) -> Frame:
    """Return the rows with unseen levels, but for the factors that are `given` by name."""
    columns = dict(frame.columns)
    for term in level_terms(estimate).values():
        if others := [each for each in factors_of(term) if bare(each.name) not in given]:
            key = max(others, key=lambda each: len(each.levels or ())).key
            columns |= {key: np.full(frame.n, -1)} if key in columns else {}
    return Frame(frame.n, columns)


def covariance_of(estimate: Estimate, i: int) -> Array:
    """Return that of a level's random effects."""
    term = estimate.terms[i]
    assert isinstance(term, RandomEffect)
    return np.asarray(term.axes / estimate.sp[estimate.design.sp_slices[i]] @ term.axes.T)


def unseen(estimate: Estimate, frame: Frame) -> Iterator[tuple[int, Array, Array]]:
    """Yield each term that has rows of new levels, their codes, and its columns at those rows.

    For a random effect those multiply its effects, and for a curve its free coefficients, each
    times its standard deviation. They are zero in the other rows.
    """
    for i, term in level_terms(estimate).items():
        codes = {each.key: frame[each.key] for each in factors_of(term)}
        is_new = np.logical_or.reduce([level_codes < 0 for level_codes in codes.values()])
        if not (is_new := is_new & replace(term, predictor=0).covers(_as_rows(frame))).any():
            continue
        data = term.bound(
            Frame(
                frame.n,
                frame.columns | {key: 0 * level_codes for key, level_codes in codes.items()},
            )
        )[1]
        if isinstance(term, RandomEffect):
            columns = term.entries(data)[1]
        else:
            free = sparse.csr_array(
                estimate.constraints[i].T @ term.matrix(data, estimate.term_theta(i))
            )
            used = np.flatnonzero(np.diff(free.indptr))
            weights = estimate.penalty.weights[estimate.design.free[i]][used] / estimate.scale
            columns = (
                as_dense(free[used]) / np.sqrt(np.where(weights > 0, weights, np.inf))[:, None]
            )
        columns = columns * is_new * (frame[term.multiplier] if term.multiplier else 1)
        yield i, np.array([*codes.values()]), columns


def _as_rows(frame: Frame) -> Frame:
    return Frame(
        frame.n, {key: column for key, column in frame.columns.items() if key != "predictor"}
    )


def new_variances(estimate: Estimate, frame: Frame) -> tuple[Array, Array]:
    """Return what new levels add to the variance of each predictor, of shape (predictors, rows).

    Return also its change with each of the `variance_errors`, along a first axis.
    """
    errors, count = estimate.variance_errors, len(estimate.design.linear)
    variances = np.zeros((count, frame.n))
    changes = np.zeros((len(errors.bias) if errors else 0, *variances.shape))
    for i, _, columns in unseen(estimate, frame):
        predictor = estimate.terms[i].predictor
        variances[predictor] += (_standardised(estimate, i, columns) ** 2).sum(axis=0)
        if errors and i in errors.covariances:
            changes[:, predictor] += (errors.covariances[i] @ columns * columns).sum(axis=1)
    return variances, changes


def new_covariance(estimate: Estimate, frames: Sequence[Frame]) -> Array:
    """Return what new levels add to that of each frame's predictors in turn, by row.

    The rows at one place of two frames may have the same new level.
    """
    count = len(estimate.design.linear)
    covariance = np.zeros((frames[0].n, *[count * len(frames)] * 2))
    found = [
        (i, f * count + estimate.terms[i].predictor, codes, _standardised(estimate, i, columns))
        for f, frame in enumerate(frames)
        for i, codes, columns in unseen(estimate, frame)
    ]
    for (i, j, codes, ours), (other, k, their_codes, theirs) in product(found, found):
        if i == other:
            covariance[:, j, k] += (codes == their_codes).all(axis=0) * (ours * theirs).sum(axis=0)
    return covariance


def _standardised(estimate: Estimate, i: int, columns: Array) -> Array:
    term = estimate.terms[i]
    if not isinstance(term, RandomEffect):
        return columns
    return np.asarray((term.axes / np.sqrt(estimate.sp[estimate.design.sp_slices[i]])).T @ columns)


def drawn_effects(estimate: Estimate, frame: Frame, count: int, seed: int) -> Array:
    """Return draws of new levels' parts in η, of shape (predictors, rows, draws).

    The rows of one level share them.
    """
    draws = np.zeros((len(estimate.design.linear), frame.n, count))
    for i, codes, columns in unseen(estimate, frame):
        columns = _standardised(estimate, i, columns)
        levels, places = np.unique(codes, axis=1, return_inverse=True)
        streams = (
            np.random.default_rng([seed, i, *(level % 2**32)]) for level in levels.T.astype(int)
        )
        effects = np.array([stream.standard_normal((len(columns), count)) for stream in streams])
        for column, effect in zip(columns, effects.swapaxes(0, 1)):
            draws[estimate.terms[i].predictor] += column[:, None] * effect[places.ravel()]
    return draws
