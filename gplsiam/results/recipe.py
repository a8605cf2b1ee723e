"""Call `gam` again, on other rows or with other terms, so that it starts at the fit at hand."""

import numbers
import re
from collections.abc import Callable, Container, Iterable, Mapping
from dataclasses import replace
from types import FunctionType
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from gplsiam._frozen import frozen
from gplsiam._typing import Array
from gplsiam.data.encoding.encoder import Encoder
from gplsiam.data.expressions.capture import for_workers, holds_rows, snapshot
from gplsiam.data.subset import Conditions
from gplsiam.data.table import Table
from gplsiam.errors import GPLSIAMError
from gplsiam.formula.spelling import display
from gplsiam.storage.record import Record

T = TypeVar("T")

_BY_ROW = ("weights", "offset", "subset", "groups", "ar_start")
_CHANGEABLE = list | dict | set | np.ndarray | pd.Series | FunctionType
_LISTS = ("formula", "knots", "series")


class AtHand(dict[str, Any]):
    """A `start=` that also brings the `record` of a fit to go on from."""

    def __init__(self, record: Record, start: Mapping[str, Any] | None) -> None:
        super().__init__(start or {})
        self.record = record


@frozen
class Recipe:
    """The `arguments` with which `gam` fitted the `data`."""

    gam: Callable[..., Any]
    data: Any
    arguments: Mapping[str, Any]

    def detached(
        self, columns: Container[str], copied: Mapping[str, Any], more: str = ""
    ) -> "Recipe":
        """Return the call with copies of the variables that it names, or that `more` text does.

        Some of those are already `copied`.
        """
        given, context = self.arguments, dict(copied)
        scope = given["context"]
        text = " ".join(str(given.get(name)) for name in ("formula", "dispersion", "subset"))
        for word in {each for each in re.findall(r"\w+", f"{text} {more}") if each in scope}:
            value = scope[word]
            if word in context or (word in columns and hasattr(value, "__len__")):
                continue
            is_copied = isinstance(value, _CHANGEABLE) and word not in columns
            context[word] = snapshot(value) if is_copied else value
        kept = {k: snapshot(given[k]) for k in _LISTS if isinstance(given.get(k), list | dict)}
        return replace(self, arguments={**given, **kept, "context": context})

    def for_workers(self) -> "Recipe":
        """Return the call as other processes must get it."""
        context = for_workers(self.arguments["context"])
        return replace(self, arguments={**self.arguments, "context": context})

    def fit(self, rows: Array | None = None, at_hand: Record | None = None, **changes: Any) -> Any:
        """Return the results on the marked `rows`, with some arguments changed."""
        arguments = {"data": self.data, **self.arguments, "progress": False, **changes}
        if at_hand:
            arguments["start"] = AtHand(at_hand, arguments.get("start"))
        if rows is not None:
            earlier = arguments.get("subset")
            arguments["subset"] = (
                *(earlier if isinstance(earlier, Conditions) else [earlier]),
                rows,
            )
            arguments["subset"] = Conditions(
                each for each in arguments["subset"] if each is not None
            )
        return self.gam(**arguments)

    def require_named_rows(self, record: Record) -> None:
        """Refuse to go to other rows with an array that belongs to these."""
        table = Table(self.data)
        columns = table.names
        for name in _BY_ROW:
            value = self.arguments.get(name)
            is_named = isinstance(value, list | tuple) and all(
                isinstance(each, str) and each in columns for each in value
            )
            if not (value is None or is_named or np.isscalar(value)):
                raise GPLSIAMError(
                    f"{name}= was given as an array, which other rows cannot share. Put it in the "
                    "data, and fit with the column's name."
                )
        if outside := _from_outside(record.encoder, table, self.arguments["context"]):
            raise GPLSIAMError(
                f"{outside[0]} comes from an array beside the data, which other rows cannot share. "
                "Put it in the data, and fit again."
            )


def _from_outside(encoder: Encoder, table: Table, context: Mapping[str, Any]) -> list[str]:
    """Return the names and expressions that take values for the rows from the caller's scope."""
    reader = encoder.reader
    modelled = reader.columns(v.source for v in (encoder.response, *encoder.variables.values()))
    names = [name for name in reader.columns(reader.readings) if name in (*modelled, *context)]
    found = sorted({reader.origin(display(name)) for name in names} - set(table.names))
    expressions = (each for each in reader.readings.values() if not each.portable)
    return found + [
        display(each.source)
        for each in expressions
        if any(holds_rows(value, len(table)) for value in each.captured(reader.scope))
    ]


def in_parallel(task: Callable[[Any], T], jobs: Iterable[Any], n_jobs: int | None) -> list[T]:
    """Run a task for each job, in `n_jobs` processes as scikit-learn counts them."""
    if n_jobs is not None and (not isinstance(n_jobs, numbers.Integral) or not n_jobs):
        raise GPLSIAMError(f"n_jobs must be a whole number other than 0, not {n_jobs!r}.")
    if n_jobs in (None, 1):
        return [task(job) for job in jobs]
    from joblib import Parallel, delayed

    return list(Parallel(n_jobs)(delayed(task)(job) for job in jobs))
