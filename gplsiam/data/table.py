"""Find the columns of the user's table, whatever its library."""

import copy
import re
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from gplsiam._typing import Array
from gplsiam.errors import GPLSIAMError, listing, suggestion
from gplsiam.formula.spelling import unpadded


class Table:
    """Named columns on an index: a pandas or polars frame, an Arrow table or a dict of arrays.

    A Dask frame `is_lazy`. It is held as `whole`, and `data` has its columns and none of its rows.
    """

    @classmethod
    def of(cls, data: Any) -> "Table":
        """Return the table of what the user gave, which may be one already."""
        return data if isinstance(data, cls) else cls(data)

    def __init__(self, data: Any) -> None:
        self.is_lazy = hasattr(type(data), "__dask_graph__") and hasattr(data, "columns")
        self.whole = data if self.is_lazy or isinstance(data, pd.DataFrame) else _to_pandas(data)
        self.data = self.whole._meta if self.is_lazy else self.whole
        self.index = self.data.index
        self.labels = self.data.columns.tolist()
        self.names = {str(label): label for label in self.labels}
        # A padded header also answers to its bare name, unless another header does.
        bare = [unpadded(name) for name in self.names]
        if bare != list(self.names):
            for name, label in zip(bare, list(self.names.values())):
                if bare.count(name) == 1:
                    self.names.setdefault(name, label)

    def __len__(self) -> int:
        return len(self.index)

    def column(self, name: str) -> pd.Series:
        """Return a column by name."""
        if name not in self.names:
            raise self.not_found(name)
        if self.labels.count(self.names[name]) > 1:
            raise GPLSIAMError(f"The data has several columns named {name!r}; rename one.")
        return _as_pandas(self.data[self.names[name]])

    def detached(self) -> "Table":
        """Return the table on a frame of its own, to which the user can add or assign nothing."""
        table = copy.copy(self)
        if not self.is_lazy:
            table.whole = table.data = self.data.copy(deep=False)
        return table

    def with_columns(self, columns: Mapping[str, Any]) -> "Table":
        """Return a table in memory with more columns."""
        return Table(with_columns(self.data, columns))

    def gathered(self, names: Iterable[str]) -> "Table":
        """Return a table in memory that has some of the columns, whole."""
        if not self.is_lazy:
            return self
        from gplsiam.data.sources.gathering import gather, stacked

        narrow = self.whole[[self.column(name).name for name in dict.fromkeys(names)]]
        return Table(stacked(gather(narrow, lambda part, _: [part])))

    def head(self, n: int) -> "Table":
        """Return the first rows, in memory."""
        if not self.is_lazy:
            return Table(self.data.head(n))
        return Table(self.whole.partitions[0].map_partitions(lambda part: part.head(n)).compute())

    def aligned(self, values: Any, name: str) -> pd.Series:
        """Put values that were given beside the table on its index."""
        if isinstance(values, pd.Series) and not values.index.equals(self.index):
            if not (values.index.is_unique and self.index.isin(values.index).all()):
                raise GPLSIAMError(
                    f"{name} is a Series whose index differs from the data's. Give it the same "
                    "index, or pass .to_numpy() to match rows by position."
                )
            values = values.loc[self.index]
        shape = (len(values),) if isinstance(values, list | tuple) else np.shape(values)
        if shape != (len(self),):
            raise GPLSIAMError(
                f"{name} must have one value for each of the {len(self):,} rows; its shape is "
                f"{shape}."
            )
        if isinstance(values, pd.Series):
            return _as_pandas(values.set_axis(self.index))
        if type(values).__module__.startswith("polars"):
            values = _from_polars(values)
        elif type(values).__module__.startswith("pyarrow"):
            values = values.to_pandas().array
        # NumPy would drop a mask, and turn a missing value among text into "nan".
        keeps_form = pd.Index | pd.api.extensions.ExtensionArray | np.ma.MaskedArray | list | tuple
        values = values if isinstance(values, keeps_form) else np.asarray(values)
        return _as_pandas(pd.Series(values, self.index))

    def not_found(self, name: str) -> GPLSIAMError:
        """Explain a missing column, with the usual causes in files read from spreadsheets."""
        start = f"Column {name!r} is not in the data."
        for other in self.names:
            if unpadded(other) == name:
                return GPLSIAMError(
                    f"{start} Several headers, such as {other!r}, differ from it only in padding; "
                    "rename them."
                )
            for separator, word in ((";", "semicolons"), ("\t", "tabs"), ("|", "bars")):
                if separator in other and name in other:
                    return GPLSIAMError(
                        f"{start} The header {other[:60]!r} is separated by {word}; read the "
                        f"file with sep={separator!r} (and decimal=',' for decimal commas)."
                    )
        if matrix := re.fullmatch(r"(.+)\[[^][]+]", name):
            return GPLSIAMError(
                f"{start} It is a column of the matrix {matrix[1]}; pass the rows as a dict with "
                f"that in it, such as {{{matrix[1]!r}: matrix, **frame}}."
            )
        if name in self.index.names:
            return GPLSIAMError(f"{start} It is in the index; call data.reset_index().")
        top = self.data.head(10)
        cells = [*top.to_numpy(object).ravel(), *np.ravel(top.index.tolist()[:10])]
        if any(isinstance(cell, str) and name in map(str.strip, cell.split(";")) for cell in cells):
            return GPLSIAMError(
                f"{start} That name stands in one of the first rows, so the file seems to have a "
                "title row above its header; read it with skiprows=."
            )
        nearest = suggestion(name, self.names)
        return GPLSIAMError(start + (nearest or f" Its columns are {listing(self.names, 12)}."))


def with_columns(data: pd.DataFrame, columns: Mapping[str, Any]) -> pd.DataFrame:
    """Return a frame with some arrays as its last columns, in place of any of their names."""
    kept = data.drop(columns=[name for name in columns if name in data.columns])
    return pd.concat([kept, pd.DataFrame(columns, index=data.index)], axis=1)


def matrix_columns(name: str, matrix: Any) -> dict[str, Any]:
    """Return the columns of an array or a frame as `name[0]` or `name[label]`, and so on."""
    if not isinstance(matrix, pd.DataFrame):
        return {f"{name}[{j}]": column for j, column in enumerate(unmasked(matrix).T)}
    if not matrix.columns.is_unique:
        raise GPLSIAMError(f"{name} has several columns of one name; rename them.")
    return {f"{name}[{label}]": column for label, column in matrix.items()}


def unmasked(values: Any) -> Array:
    """Return an array with NaN where it was masked."""
    if np.ma.is_masked(values):
        return np.asarray(
            values.astype(float if values.dtype.kind in "biuf" else object).filled(np.nan)
        )
    return np.asarray(values)


def _as_pandas(series: pd.Series) -> pd.Series:
    """Return an Arrow dictionary as the categorical that it stands for."""
    if not hasattr(getattr(series.dtype, "pyarrow_dtype", None), "index_type"):
        return series
    categorical = series.array.__arrow_array__().to_pandas().array
    return pd.Series(categorical, series.index, name=series.name)


def _is_matrix(value: Any) -> bool:
    return isinstance(value, np.ndarray | pd.DataFrame) and value.ndim == 2


def _matrices_as_columns(data: Mapping[Any, Any]) -> dict[Any, Any]:
    """A frame's columns also answer to their own names, where no other column has those."""
    columns: dict[Any, Any] = {}
    for name, value in data.items():
        columns |= matrix_columns(name, value) if _is_matrix(value) else {name: value}
    for value in data.values():
        if isinstance(value, pd.DataFrame) and not isinstance(value.columns, pd.RangeIndex):
            columns |= {label: column for label, column in value.items() if label not in columns}
    return columns


def _to_pandas(data: Any) -> pd.DataFrame:
    if type(data).__module__.startswith("polars") and hasattr(data, "get_columns"):
        data = {column.name: _from_polars(column) for column in data.get_columns()}
    elif isinstance(data, pd.Series):
        data = data.to_frame().T.infer_objects()  # one row, as `frame.iloc[0]` gives it
    elif hasattr(data, "to_pandas"):
        data = data.to_pandas()
    if isinstance(data, Mapping) and not any(np.ndim(value) for value in data.values()):
        data = {name: [value] for name, value in data.items()}
    if isinstance(data, Mapping) and any(map(_is_matrix, data.values())):
        data = _matrices_as_columns(data)
    if not (isinstance(data, Mapping | pd.DataFrame) or getattr(_dtype(data), "names", None)):
        raise GPLSIAMError(
            f"data must be a data frame or a dict of arrays, not {type(data).__name__}."
        )
    try:
        return pd.DataFrame(data)
    except (ValueError, TypeError) as error:
        raise GPLSIAMError(f"The columns of data do not form a table: {error}.") from None


def _dtype(data: Any) -> Any:
    return getattr(data, "dtype", None)


def _from_polars(column: Any) -> Any:
    """Convert without Arrow. A dtype that NumPy lacks becomes objects, so that none can fail."""
    name = type(column.dtype).__name__
    if name == "Enum":
        return pd.Categorical(column.to_list(), column.dtype.categories.to_list(), ordered=True)
    if name == "Datetime" and column.dtype.time_zone:
        return pd.DatetimeIndex(column.to_numpy(), tz="UTC").tz_convert(column.dtype.time_zone)
    if column.dtype.is_integer() and not name.endswith("128"):
        return pd.array(column.to_list(), dtype=name) if column.null_count() else column.to_numpy()
    if column.dtype.is_float() or name in ("Boolean", "String", "Date", "Datetime", "Duration"):
        return column.to_numpy()
    return np.fromiter(column.to_list(), object, len(column))
