"""Replace each covariate by its quantile group, as weighted quantile sums do."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from gplsiam._typing import Array
from gplsiam.data.frame import Frame
from gplsiam.data.sources.source import Source
from gplsiam.linalg.quantiles import quantiles

_MOST_GATHERED = 20_000_000  # values at a time


def learn_cuts(
    source: Source, keys: Sequence[str], q: int, counts_trials: bool
) -> tuple[Array, ...]:
    """Return the cuts between the groups of each column.

    A row may count once for each trial, and in a survey for those whom it stands for.
    """
    size = max(_MOST_GATHERED // source.reduce(lambda frame, _: frame.n), 1)
    cuts = []
    for start in range(0, len(keys), size):
        read = partial(_columns, keys[start : start + size], counts_trials)
        weights, *columns = np.hstack(source.reduce(read))
        cuts += [_cuts(values, weights, q) for values in columns]
    return tuple(cuts)


def _cuts(values: Array, counts: Array | None, q: int) -> Array:
    """A value so common that it fills a group, as non-detects may, is a group of its own."""
    edges, repeats = np.unique(
        quantiles(values, np.linspace(0, 1, q + 1), counts), return_counts=True
    )
    distinct = np.unique(values)
    tied = edges[repeats > 1]
    below = distinct[np.maximum(distinct.searchsorted(tied) - 1, 0)][tied > distinct[0]]
    cuts = np.unique(np.concatenate([edges[1:-1], tied, below]))
    # Of two cuts with no value between them, the upper one is kept.
    sizes = distinct.searchsorted(cuts, side="right")
    return np.asarray(cuts[np.diff(sizes, append=len(distinct)) > 0])


def _columns(keys: Sequence[str], counts_trials: bool, frame: Frame, _: int) -> list[Array]:
    frame = frame.counted()
    weights = frame.people(counts_trials)
    return [np.array([weights, *(frame[key] for key in keys)])]


def grouped(frame: Frame, keys: Sequence[str], cuts: Sequence[Array] | None) -> Frame:
    """Return the rows with some columns as groups from 0 up. A value on a cut joins the lower."""
    if cuts is None:
        return frame
    groups = {
        key: np.searchsorted(edges, frame[key]).astype(float) for key, edges in zip(keys, cuts)
    }
    return Frame(frame.n, frame.columns | groups)
