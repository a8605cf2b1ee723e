"""Find what cannot be estimated once a likelihood, rather than the design, has cost a column."""

from collections.abc import Callable, Iterable
from functools import partial

import numpy as np

from gplsiam._typing import Array
from gplsiam.data.frame import Frame
from gplsiam.fitting.passes.chunks import Chunk
from gplsiam.fitting.passes.rows import Rows
from gplsiam.likelihoods.working import Working
from gplsiam.terms.linear import LinearTerm

_ROUNDING = 1e-7  # of a relation that was found from cross-products

Weigh = Callable[[Frame], Working]  # as `Likelihood.plain`


def with_relations(
    rows: Rows, weigh: Weigh, information: Array, aliased: Array, i: int
) -> LinearTerm:
    """Return a linear term with a relation for each `aliased` column that no smooth spans."""
    design, linear = rows.design, rows.design.linear[i]
    every = np.arange(design.n_free)
    dependent = np.intersect1d(aliased, every[design.free[i]])
    others = np.setdiff1d(np.concatenate([every[design.free[j]] for j in design.linear]), aliased)
    lengths = np.sqrt(information.diagonal()[others])[:, None]
    cross = information[others[:, None], dependent] / lengths
    slopes = np.linalg.lstsq(information[others[:, None], others] / lengths / lengths.T, cross)[0]
    sizes = information.diagonal()[dependent]
    slopes[slopes**2 < _ROUNDING**2 * sizes] = 0
    aliases = 1.0 * (dependent[:, None] == every)
    aliases[:, others] = -(slopes / lengths).T
    aliases = aliases[(cross * slopes).sum(axis=0) >= (1 - _ROUNDING) * sizes][:, design.free[i]]
    if not len(aliases):
        return linear
    aliases = aliases if linear.rotation is None else aliases @ linear.rotation.T
    low, high, size = np.swapaxes(rows.reduce(partial(_ranges, linear, aliases, weigh), [i]), 0, 1)
    return linear.with_relations(
        aliases, _ROUNDING * size.max(0), np.array([low.min(0), high.max(0)])
    )


def _ranges(
    linear: LinearTerm, aliases: Array, weigh: Weigh, batch: Iterable[Chunk]
) -> list[list[Array]]:
    """Return the least and greatest values among the rows that bear on the term, and their size."""
    found = []
    for chunk in batch:
        positions, columns = linear.plain(chunk.rows)
        bears = weigh(chunk.frame).diagonal.reshape(-1, chunk.rows.n)[linear.predictor] > 0
        values = aliases[:, positions] @ columns[:, bears]
        size = (np.abs(aliases[:, positions]) @ np.abs(columns)).max(axis=1)
        found.append([values.min(1, initial=np.inf), values.max(1, initial=-np.inf), size])
    return found
