"""Centre the curves of `s(x, by=g)` over the rows of all groups, as mgcv does.

The coefficients of g then compare the groups at the same values of x. Centred over its own rows,
each curve would leave in them whatever the groups differ by in x.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from gplsiam._frozen import frozen
from gplsiam._typing import TINY, Array
from gplsiam.data.frame import Frame
from gplsiam.data.sources.source import Source
from gplsiam.linalg.mixed import as_dense
from gplsiam.terms.moments import Moments
from gplsiam.terms.smooth import Smooth
from gplsiam.terms.term import Term

_CELLS = 4_096  # over a cell so small a basis function is all but straight


@frozen
class Nodes:
    """The mean covariates of the rows in each cell of a grid, as columns, and their weights."""

    points: Array
    weights: Array

    @classmethod
    def of(
        cls, source: Source, keys: Sequence[str], pooled: Moments, counts_trials: bool
    ) -> "Nodes":
        """Rows count as in an effect: once, for each trial, or for those whom they stand for."""
        sums = source.reduce(partial(_cell_sums, keys, pooled.low, pooled.high, counts_trials))
        sums = sums[:, sums[0] > 0]
        return cls(np.clip(sums[1:] / sums[0], pooled.low[:, None], pooled.high[:, None]), sums[0])


def _cell_sums(
    keys: Sequence[str], low: Array, high: Array, counts_trials: bool, frame: Frame, _: int
) -> Array:
    frame = frame.counted()
    values = np.array([frame[key] for key in keys], float)
    size = max(int(_CELLS ** (1 / len(keys)) + 0.5), 2)
    shares = (values - low[:, None]) / (high - low + TINY)[:, None]
    cells = np.ravel_multi_index(tuple((shares * size).astype(int)), [size] * len(keys), "clip")
    weights = frame.people(counts_trials)
    sums = [weights, *(values * weights)]
    return np.array([np.bincount(cells, each, size ** len(keys)) for each in sums])


def takes_common_centre(term: Term) -> bool:
    """An index differs from group to group, and lags have no grid: those keep their own centre."""
    if not isinstance(term, Smooth) or not term.has_common_centre:
        return False
    if any(v.levels for v in term.variables):
        return False
    return bool(term.group and term.centred and not term.pc and not term.is_zero)


def centred_on(terms: Sequence[Term], nodes: Mapping[int, Nodes]) -> list[Term]:
    """Return the terms, those at some positions with the sums of their columns over all rows."""
    centred = list(terms)
    for i, term_nodes in nodes.items():
        term = centred[i]
        assert isinstance(term, Smooth)
        columns = as_dense(term.matrix(term_nodes.points, np.zeros(term.width)))
        centred[i] = replace(
            term, column_means=columns @ term_nodes.weights / term_nodes.weights.sum()
        )
    return centred
