"""Keep the columns behind expressions, which an effect needs in order to evaluate them anew."""

from collections.abc import Iterable
from typing import Any

from gplsiam._typing import Array
from gplsiam.data.table import Table


def input_key(name: str) -> str:
    """Return the key, in a `Frame`, of a column as the user had it."""
    return f"input:{name}"


def read_inputs(table: Table, names: Iterable[str], kept: Array | None) -> dict[str, Any]:
    """Return copies of the columns that a table has, in the kept rows, as arrays by key."""
    inputs = {}
    for name in (name for name in names if name in table.names):
        column = table.column(name)
        column = column.copy() if kept is None else column.iloc[kept]
        is_numpy = not hasattr(column.dtype, "na_value")
        inputs[input_key(name)] = column.to_numpy() if is_numpy else column.array
    return inputs
