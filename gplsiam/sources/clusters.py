"""Read the clusters of a sandwich covariance."""

from typing import Any

import numpy as np
import pandas as pd

from gplsiam._typing import Array
from gplsiam.errors import GPLSIAMError, count_rows
from gplsiam.formula.frame import Frame
from gplsiam.formula.table import Table


def add_clusters(frame: Frame, table: Table, groups: Any, kept: Array | None) -> Frame:
    """Add the key "cluster": a hash of each row's group, on which all partitions agree."""
    column = table.column(groups) if isinstance(groups, str) else table.aligned(groups, "groups=")
    rows = slice(None) if kept is None else kept
    if column.missing is not None and (count := int(column.missing[rows].sum())):
        raise GPLSIAMError(f"groups= is missing in {count_rows(count)}. Fill or drop them.")
    hashes = pd.util.hash_array(np.asarray(column.values[rows]))
    return Frame(frame.n, frame.columns | {"cluster": hashes})
