"""Tell which rows of an average are subjects of the fit, and which are a sample of their own.

Rows have the places of the first under the key "subject". The second are marked by "is_drawn".
"""

from collections.abc import Collection

import numpy as np
import pandas as pd

from gplsiam._typing import Array
from gplsiam.data.frame import Frame
from gplsiam.data.sources.memory import MemorySource
from gplsiam.data.sources.source import Source
from gplsiam.errors import GPLSIAMError

_BY_CHANCE = 0.02  # the share of rows that may look like pieces, and hardly matter if they are
_DIGITS = 9  # of the span of the times, to which two gaps are the same


def as_subjects(fitted: Source, timed: Collection[str], counts_all: bool) -> Source:
    """Return the fitted rows as subjects. Refuse what may be pieces of their follow-up."""
    if fitted.frame is None:
        return fitted
    if counts_all and _may_be_pieces(fitted.frame.counted(), timed):
        raise GPLSIAMError(
            "Some rows start after others stop, so a row may be a subject or a piece of one's "
            "follow-up. Pass one row for each subject to average over, as data=. If each row is a "
            "subject already, that is the fitted frame."
        )
    return _with(fitted, subject=np.arange(fitted.frame.n))


def _may_be_pieces(rows: Frame, timed: Collection[str]) -> bool:
    """A row may go on from an earlier one: after the usual gap, or with the same covariates."""
    entry, _, _, exit = rows["response"].T
    exits = np.sort(exit)
    if not (is_late := entry >= exits[0]).any():
        return False
    gaps = entry[is_late] - exits[exits.searchsorted(entry[is_late], side="right") - 1]
    counts = np.unique(np.round(gaps / np.ptp(exits), _DIGITS), return_counts=True)[1]
    columns = (rows[key] for key in rows.columns if ":" in key and key not in timed)
    table = pd.DataFrame(np.column_stack([np.zeros(rows.n), *columns]))
    is_repeat = entry >= pd.Series(exit).groupby([table[j] for j in table]).transform("min")
    if max(counts.max() - 1, is_repeat.sum()) > _BY_CHANCE * rows.n:
        return True
    if "cluster" not in rows.columns:
        return False
    clusters = np.atleast_2d(rows["cluster"].T)[0]
    order = np.lexsort([entry, clusters])
    is_next = np.diff(clusters[order]) == 0
    return bool(is_next.any() and (entry[order][1:] >= exit[order][:-1])[is_next].all())


def among_subjects(
    rows: Source, fitted: Source, timed: Collection[str], is_weighted: bool
) -> Source:
    """Return other rows as the subjects whose labels they have, or else as a sample of their own.

    A subject may have been given other values, but not of every variable. With the user's weights,
    any but the very rows of the fit are a standard population, which has no error.
    """
    if not (isinstance(rows, MemorySource) and isinstance(fitted, MemorySource)):
        return rows
    keys = [k for k in rows.frame.columns.keys() & fitted.frame.columns if ":" in k]
    keys = [key for key in keys if key not in timed and not key.startswith("input:")]
    places = _places(rows, fitted)
    if places is not None:
        same = [np.array_equal(rows.frame[key], fitted.frame[key][places]) for key in keys]
        if all(same) or (any(same) and not is_weighted):
            return _with(rows, subject=places)
    return rows if is_weighted else _with(rows, is_drawn=np.ones(rows.frame.n, bool))


def _places(rows: MemorySource, fitted: MemorySource) -> Array | None:
    """Find each row's label among the fitted ones. Labels that repeat count in their order."""

    def labels(source: MemorySource) -> pd.Index:
        index = source.index.to_flat_index()
        if not fitted.index.is_unique:
            counts = pd.Series(0, index).groupby(level=0, dropna=False).cumcount()
            index = pd.MultiIndex.from_arrays([index, counts]).to_flat_index()
        return index if source.kept is None else index[source.kept]

    places = labels(fitted).get_indexer(labels(rows))
    return None if (places < 0).any() else places


def _with(rows: Source, **columns: Array) -> Source:
    return rows.mapped(lambda frame: Frame(frame.n, frame.columns | columns))
