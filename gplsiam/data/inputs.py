"""Keep the columns behind expressions, which an effect needs in order to evaluate them anew."""

from typing import Any

from gplsiam._typing import Array
from gplsiam.data.encoder import Encoder
from gplsiam.data.table import Table
from gplsiam.formula.spelling import display


def input_key(name: str) -> str:
    """Return the key, in a `Frame`, of a column as the user had it."""
    return f"input:{name}"


def read_inputs(encoder: Encoder, table: Table, kept: Array | None) -> dict[str, Any]:
    """Return copies of those columns in the kept rows, as pandas or NumPy arrays by key."""
    readings = (
        encoder.reader.readings[v.source] for v in (*encoder.variables.values(), *encoder.offsets)
    )
    names = {display(name) for each in readings if not each.is_column for name in each.columns}
    inputs = {}
    for name in sorted(names & set(table.names)):
        column = table.column(name)
        column = column.copy() if kept is None else column.iloc[kept]
        is_numpy = not hasattr(column.dtype, "na_value")
        inputs[input_key(name)] = column.to_numpy() if is_numpy else column.array
    return inputs
