"""What an expression gives: a column or a matrix, with a value or a gap for each row."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from gplsiam._frozen import frozen
from gplsiam._typing import Array
from gplsiam.data.columns import Column, as_column
from gplsiam.data.expressions.factors import AsFactor
from gplsiam.data.table import unmasked
from gplsiam.errors import GPLSIAMError


@frozen
class Value:
    """An evaluated expression. `fields` names the columns of a matrix such as `poly(x, 2)`."""

    column: Column
    factor: AsFactor | None = None
    forced_number: bool = False
    fields: tuple[str, ...] = ()

    def take(self, rows: Array) -> "Value":
        """Return some rows, all of which hold a value."""
        return replace(self, column=self.column.take(rows))

    def spread(self, present: Array) -> "Value":
        """Return the value on more rows, of which the marked ones are its own."""
        return self.at(np.where(present, present.cumsum() - 1, -1))

    def at(self, places: Array) -> "Value":
        """Return the rows at some places, with a gap for each -1."""
        missing = self.column.absent[places] | (places < 0)
        return replace(
            self, column=Column(self.column.values[places], missing, self.column.declared)
        )

    def array(self) -> Array:
        """Return the values in a form that can be compared, with NaN or None for gaps."""
        values = np.asarray(self.column.values)
        is_number = values.dtype.kind in "biuf"
        values = values.astype(float if is_number else object)
        values[self.column.absent] = np.nan if is_number else None
        return values


@frozen
class Values:
    """Expressions on the `n` rows where all have a value. `kept` is None if all rows do.

    `missing` counts the gaps by column or expression. `statuses` counts, by expression and
    code, those of a `Surv()` in all rows, since R reads their coding before it leaves any out.
    """

    by_source: dict[str, Value]
    n: int
    kept: Array | None
    missing: dict[str, int]
    statuses: dict[tuple[str, int], int]
    excluded: int = 0  # by subset=


def as_value(result: Any, name: str, index: pd.Index) -> Value:
    """Convert what an expression returned on the rows of `index`."""
    if isinstance(result, AsFactor):
        column = as_value(result.values, name, index).column
        if column.values.ndim > 1:
            raise GPLSIAMError(f"{name} must be a single column to be read as levels.")
        return Value(column, factor=replace(result, values=None))
    metadata = getattr(result, "__formulaic_metadata__", None)
    fields = getattr(metadata, "column_names", None)
    if metadata is not None:
        result = result.__wrapped__
    if isinstance(result, np.ma.MaskedArray):
        result = unmasked(result)
    if isinstance(result, pd.Series | pd.DataFrame):
        result = _aligned(result, name, index)
    try:
        if isinstance(result, dict | pd.DataFrame):
            fields = [key for key in result if not str(key).startswith("__")]
            result = np.column_stack([np.asarray(result[key], dtype=float) for key in fields])
        shape = np.shape(result)
        if len(shape) == 2 and shape[0] == len(index) and shape[1]:
            matrix = np.asarray(result, dtype=float)
            gaps = np.isnan(matrix).any(axis=1)
            names = tuple(map(str, fields or range(shape[1])))
            return Value(Column(matrix, gaps if gaps.any() else None), fields=names)
    except (TypeError, ValueError) as error:
        raise GPLSIAMError(f"{name} does not give numeric columns: {error}.") from None
    if shape != (len(index),):
        raise GPLSIAMError(f"{name} must give one value for each row of the data.")
    is_factor = metadata is not None and metadata.kind.value == "categorical"
    return Value(as_column(result, name), factor=AsFactor(None) if is_factor else None)


def _aligned(result: Any, name: str, index: pd.Index) -> Any:
    """Match rows by label, as pandas does on assignment; a fresh range matches by position."""
    result_index = result.index
    is_fresh = isinstance(result_index, pd.RangeIndex) and result_index.equals(
        pd.RangeIndex(len(index))
    )
    if is_fresh or result_index.equals(index):
        return result
    if result_index.is_unique and index.is_unique and result_index.isin(index).all():
        return result.reindex(index)
    raise GPLSIAMError(f"{name} must give one value for each row of the data, on its index.")
