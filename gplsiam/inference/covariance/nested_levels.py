"""Levels of random effects that each lie within one cluster.

Such a level's effects are part of its cluster's noise. So the sandwich is that of the marginal
model, from which they have been eliminated, as in Liang and Zeger (1986): their scores are zero,
since the prior's part cancels the rows', and the information is a Schur complement.
"""

from collections.abc import Callable, Iterable
from functools import partial

import numpy as np
import pandas as pd

from gplsiam._typing import Array
from gplsiam.data.frame import Frame
from gplsiam.data.sources.source import Source
from gplsiam.errors import GPLSIAMError
from gplsiam.fitting.estimate import Estimate
from gplsiam.inference.new_levels import level_terms
from gplsiam.inference.predictor import evaluate_blocks

_ROUNDING = 1e-10


def nested_in(estimate: Estimate, source: Source, ways: Iterable[int]) -> Array:
    """Mark the free coefficients of the levels that lie in one cluster of each of some ways."""
    return _constant_within(estimate, source, partial(_clusters, list(ways)))


def require_unweighted_levels(estimate: Estimate, source: Source, is_nested: Array) -> None:
    """Refuse levels that a survey drew with unequal chances: each would still count once."""
    if not level_terms(estimate):
        return
    shares = source.reduce(lambda frame, _: [np.unique(_shares(frame.counted()))[[0, -1]]])
    if np.ptp(shares) <= _ROUNDING:
        return
    is_drawn = is_nested | _constant_within(estimate, source, _shares)
    for i, term in level_terms(estimate).items():
        if is_drawn[estimate.design.free[i]].mean() > 0.5:
            raise GPLSIAMError(
                f"The survey drew the levels of {term.label} with unequal chances, but a random "
                "effect counts each level once, so the weights would be lost. Leave the term out, "
                "and let the design's clusters allow for the dependence."
            )


def _shares(rows: Frame) -> Array:
    return np.asarray(rows.columns.get("shares", np.ones(rows.n)))


def _clusters(ways: list[int], rows: Frame) -> Array:
    if "replicates" in rows.columns:
        return np.asarray(np.round(rows["replicates"], 4))
    return np.asarray(rows["cluster"].reshape(rows.n, -1)[:, ways])


def _constant_within(estimate: Estimate, source: Source, read: Callable[[Frame], Array]) -> Array:
    """Mark the free coefficients of the levels whose rows all have one value."""
    is_level = np.zeros(estimate.design.n_free, bool)
    for i in level_terms(estimate):
        is_level[estimate.design.free[i]] = True
    if not is_level.any():
        return is_level
    zeroth, first, second = source.reduce(partial(_moments, estimate, read)).T
    varies = np.abs(zeroth * second - first**2) > _ROUNDING * (np.abs(zeroth * second) + first**2)
    return is_level & (estimate.to_free(_generic(varies)) == 0)


def _moments(estimate: Estimate, read: Callable[[Frame], Array], frame: Frame, _: int) -> Array:
    """Return the first moments of a hash of the values, with each column as their weights."""
    sums = np.zeros((estimate.design.width, 3))
    for each in evaluate_blocks(estimate, frame.counted()):
        values = pd.DataFrame(read(each.chunk.rows))
        hashes = pd.util.hash_pandas_object(values, index=False).to_numpy() / 2.0**64
        slots = np.resize(hashes, each.matrix.shape[1])
        powers = slots[:, None] ** np.arange(3) * _generic(np.ones(len(slots)))[:, None]
        sums[each.chunk.columns] += each.matrix @ powers
    return sums


def _generic(marks: Array) -> Array:
    """Return numbers in place of the marks, such that no sum of them cancels."""
    return np.asarray(marks * np.random.default_rng(0).uniform(1, 2, len(marks)))


def raw_marks(estimate: Estimate, is_nested: Array) -> Array:
    """Mark the raw coefficients that only marked free ones move."""
    return (estimate.to_raw(_generic(~is_nested)) == 0) & (
        estimate.to_raw(_generic(is_nested)) != 0
    )


def marginal(estimate: Estimate, information: Array, is_nested: Array) -> Array:
    """Return a dense information with the marked coefficients eliminated, and zero for those."""
    if not is_nested.any():
        return information
    nested = np.flatnonzero(is_nested & (information.diagonal() > 0))
    block = estimate.penalty.on(nested).added_to(information[np.ix_(nested, nested)])
    left = information - information[:, nested] @ np.linalg.solve(block, information[nested])
    return np.asarray(left * np.outer(~is_nested, ~is_nested))
