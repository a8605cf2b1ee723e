"""Before saving, try each of the user's own values through a file, and set aside what fails."""

import datetime
import json
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from gplsiam.data.encoding.reader import Reader
from gplsiam.data.expressions.capture import Absent
from gplsiam.data.expressions.reading import Reading
from gplsiam.data.sources.memory import MemorySource
from gplsiam.errors import GPLSIAMError
from gplsiam.formula.spelling import display
from gplsiam.storage.codec import Loader, Writer
from gplsiam.storage.value_parts import take_apart


def vetted_reader(reader: Reader, losses: list[str]) -> Reader:
    """Return the reader as it can be stored. `losses` gains a sentence for each thing left out."""
    scope = {}
    for name, value in reader.scope.items():
        scope[name] = value if isinstance(value, Absent) or survives(value) else Absent(name)
        if scope[name] is not value and not callable(value):
            losses.append(
                f"{name!r}, a {type(value).__name__}, cannot be stored. To predict, pass it to "
                "load() in context=."
            )
    readings = {source: _vetted(each, losses) for source, each in reader.readings.items()}
    return replace(reader, scope=scope, readings=readings)


def vetted_rows(rows: MemorySource, losses: list[str]) -> MemorySource:
    """Return the training rows as they can be stored, or refuse an index that cannot be."""
    # Without one of these, `effect` asks for the rows; nothing else reads them.
    inputs = {key: each for key, each in rows.inputs.items() if survives(each)}
    rows = replace(rows, inputs=inputs, origin=None)
    index = rows.index
    if survives(index):
        return rows
    if isinstance(index, pd.DatetimeIndex | pd.TimedeltaIndex):
        bare = type(index)(index, freq=None)
        if survives(bare):
            losses.append(f"The frequency of the data's index, {index.freq!r}, cannot be stored.")
            return replace(rows, index=bare)
    raise GPLSIAMError(
        f"The data's index, of dtype {index.dtype}, holds values that cannot be saved. Reset the "
        "index before fitting, or use include_data=False."
    )


def _vetted(reading: Reading, losses: list[str]) -> Reading:
    if not survives(reading.check):
        reading = replace(reading, check=None)
    lost = [name for name, dtype in reading.dtypes.items() if not survives(dtype)]
    if not lost:
        return reading
    # The levels of C(g) are stored as text, whatever the dtype.
    portable = reading.portable and reading.source in (f"C({lost[0]})", f"factor({lost[0]})")
    if not portable:
        losses.append(
            f"The dtype of {display(lost[0])!r} cannot be stored, so the saved model cannot "
            f"evaluate {display(reading.source)} on new rows. Compute that as a column and refit."
        )
    return replace(reading, dtypes={}, check=None, portable=portable)


def survives(value: Any) -> bool:
    """Tell whether a value comes back from a file as it is."""
    writer = Writer()
    try:
        text = json.dumps(writer.encode(value), allow_nan=False)
        return _is_same(value, Loader(writer.arrays.__getitem__, True).decode(json.loads(text)))
    except Exception:
        # Whatever goes wrong here would go wrong in `load`.
        return False


def _is_same(first: Any, second: Any) -> bool:
    """Compare values and types, since a subclass may behave in a way of its own."""
    if first is second:
        return type(first) not in (np.ma.MaskedArray, np.matrix)
    if isinstance(first, pd.api.extensions.ExtensionArray | pd.api.extensions.ExtensionDtype):
        return _is_same_in_parts(first, second)
    if isinstance(first, datetime.tzinfo):
        # A zone may come back from another library, under the same name or offset.
        parts = [take_apart(zone) or () for zone in (first, second)]
        return parts[0][1:] == parts[1][1:]
    if type(first) is not type(second):
        return False
    if isinstance(first, np.ndarray) and not first.dtype.hasobject:
        return first.dtype == second.dtype and first.tobytes() == second.tobytes()
    if isinstance(first, np.ndarray):
        return first.shape == second.shape and all(map(_is_same, first.flat, second.flat))
    if isinstance(first, dict):
        return _is_same(list(first.items()), list(second.items()))
    if isinstance(first, list | tuple):
        return len(first) == len(second) and all(map(_is_same, first, second))
    if isinstance(first, pd.Index | pd.Series | pd.DataFrame):
        return _is_same_in_parts(first, second)
    return bool(first == second or (first != first and second != second))


def _is_same_in_parts(first: Any, second: Any) -> bool:
    return _is_same(take_apart(first), take_apart(second))
