"""Read the clusters of a sandwich covariance."""

from typing import Any

import numpy as np
import pandas as pd

from gplsiam._typing import Array
from gplsiam.data.columns import as_column
from gplsiam.data.encoding.levels import check_column
from gplsiam.data.frame import Frame
from gplsiam.data.table import Table
from gplsiam.errors import GPLSIAMError, count_rows

_MOST_WAYS = 4


def ways_of(groups: Any, table: Table) -> tuple[Any, ...]:
    """Return each way of clustering the rows, as the name of a column or as an array."""
    if isinstance(groups, pd.DataFrame):
        ways = [group for _, group in groups.items()]
    elif isinstance(groups, list | tuple) and (table.is_lazy or len(groups) != len(table)):
        is_several = all(isinstance(each, str) or np.ndim(each) == 1 for each in groups)
        ways = list(groups) if is_several and groups else [groups]
    else:
        ways = list(groups.T) if isinstance(groups, np.ndarray) and groups.ndim == 2 else [groups]
    if len(ways) > _MOST_WAYS:
        raise GPLSIAMError(
            f"groups= takes one label for each of the {len(table):,} rows, or up to {_MOST_WAYS} "
            f"columns; it has {len(ways):,} entries."
        )
    return tuple(ways)


def add_clusters(frame: Frame, table: Table, ways: tuple[Any, ...], kept: Array | None) -> Frame:
    """Add the key "cluster": a hash of each row's group, on which all partitions agree.

    With several ways of clustering, it has a column for each.
    """
    hashes = [_hashes(table, groups, kept) for groups in ways]
    clusters = hashes[0] if len(hashes) == 1 else np.column_stack(hashes)
    return Frame(frame.n, frame.columns | {"cluster": clusters})


def _hashes(table: Table, groups: Any, kept: Array | None) -> Array:
    given = table.column(groups) if isinstance(groups, str) else table.aligned(groups, "groups=")
    column = as_column(given, "groups=")
    rows = slice(None) if kept is None else kept
    if column.missing is not None and (count := int(column.missing[rows].sum())):
        raise GPLSIAMError(f"groups= is missing in {count_rows(count)}. Fill or drop them.")
    check_column(groups if isinstance(groups, str) else "groups=", column.take(rows))
    values = np.asarray(column.values[rows])
    if values.dtype.kind != "f":
        return np.asarray(pd.util.hash_array(values))
    # One partition may hold as floats the whole numbers that another holds as integers.
    whole = pd.util.hash_array(np.clip(values, -9e18, 9e18).astype(np.int64))
    return np.where((values % 1 == 0) & (abs(values) < 9e18), whole, pd.util.hash_array(values))
