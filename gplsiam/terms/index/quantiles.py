"""Replace each covariate by its quantile group, as weighted quantile sums do."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from gplsiam._typing import Array
from gplsiam.data.frame import Frame
from gplsiam.data.source import Source

_MOST_GATHERED = 20_000_000  # values at a time


def learn_cuts(source: Source, keys: Sequence[str], q: int) -> tuple[Array, ...]:
    """Return the cuts between the groups of each column. Groups that ties leave empty merge."""
    size = max(_MOST_GATHERED // source.reduce(lambda frame, _: frame.n), 1)
    cuts = []
    for start in range(0, len(keys), size):
        for values in np.hstack(source.reduce(partial(_columns, keys[start : start + size]))):
            edges = np.unique(np.quantile(values, np.linspace(0, 1, q + 1)))
            # A column that is mostly one value still gets two groups.
            cuts.append(
                edges[1:-1] if len(edges) > 2 else np.unique(values)[:-1][_split(values, edges)]
            )
    return tuple(cuts)


def _split(values: Array, edges: Array) -> slice:
    """Cut just above the least value if it is the common one, and else just below the greatest."""
    return slice(1) if np.median(values) == edges[0] else slice(-1, None)


def _columns(keys: Sequence[str], frame: Frame, _: int) -> list[Array]:
    frame = frame.counted()
    return [np.array([frame[key] for key in keys])]


def grouped(frame: Frame, keys: Sequence[str], cuts: Sequence[Array] | None) -> Frame:
    """Return the rows with some columns as groups from 0 up. A value on a cut joins the lower."""
    if cuts is None:
        return frame
    groups = {key: np.searchsorted(own, frame[key]).astype(float) for key, own in zip(keys, cuts)}
    return Frame(frame.n, frame.columns | groups)
