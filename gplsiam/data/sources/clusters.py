"""Read the clusters of a sandwich covariance."""

from typing import Any

import numpy as np
import pandas as pd

from gplsiam._typing import Array
from gplsiam.data.columns import as_column
from gplsiam.data.frame import Frame
from gplsiam.data.table import Table
from gplsiam.errors import GPLSIAMError, count_rows


class Columns(tuple[str, ...]):
    """The names of several columns, each combination of whose values is a cluster."""


def add_clusters(frame: Frame, table: Table, groups: Any, kept: Array | None) -> Frame:
    """Add the key "cluster": a hash of each row's group, on which all partitions agree."""
    first, *others = groups if isinstance(groups, Columns) else [groups]
    hashes = _hashes(table, first, kept)
    for name in others:
        hashes = pd.util.hash_array(hashes) ^ _hashes(table, name, kept)
    return Frame(frame.n, frame.columns | {"cluster": hashes})


def _hashes(table: Table, groups: Any, kept: Array | None) -> Array:
    given = table.column(groups) if isinstance(groups, str) else table.aligned(groups, "groups=")
    column = as_column(given, "groups=")
    rows = slice(None) if kept is None else kept
    if column.missing is not None and (count := int(column.missing[rows].sum())):
        raise GPLSIAMError(f"groups= is missing in {count_rows(count)}. Fill or drop them.")
    values = np.asarray(column.values[rows])
    if values.dtype.kind != "f":
        return np.asarray(pd.util.hash_array(values))
    # One partition may hold as floats the whole numbers that another holds as integers.
    whole = pd.util.hash_array(np.clip(values, -9e18, 9e18).astype(np.int64))
    return np.where((values % 1 == 0) & (abs(values) < 9e18), whole, pd.util.hash_array(values))
