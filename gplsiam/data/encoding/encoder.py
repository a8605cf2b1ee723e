"""Turn any table into the `Frame` of one model."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from gplsiam._frozen import frozen
from gplsiam._typing import Array
from gplsiam.data.encoding.reader import Purpose, Reader
from gplsiam.data.encoding.variables import Variable
from gplsiam.data.expressions.surv import FIELDS, arguments_of
from gplsiam.data.expressions.values import Values
from gplsiam.data.frame import Frame, offset_key
from gplsiam.data.series.timeline import PLACE
from gplsiam.data.table import Table
from gplsiam.errors import GPLSIAMError, count_rows
from gplsiam.formula.spelling import alias, display

PLACES = Variable("number", alias(PLACE))


@frozen
class Encoder:
    """A reader, and the reading of each variable as learned from the training data."""

    reader: Reader
    variables: dict[str, Variable]
    response: Variable
    weights: Variable | None
    offsets: tuple[Variable, ...]
    offset_argument: bool  # whether the last offset came from offset=
    later_offsets: tuple[tuple[str, ...], ...] = ()  # the keys of those of each further predictor
    is_matrix: bool = False  # whether a response of several columns is no count of trials
    others: tuple[Variable, ...] = ()  # what else the training rows need: their subset, their sets

    def read(
        self,
        table: Table,
        wanted: Mapping[str, Variable],
        beside: Mapping[str, Any],
        purpose: Purpose = "new",
    ) -> tuple[Frame, Array | None]:
        """Encode some variables of a table; also return the rows kept, or None for all."""
        sources = dict.fromkeys(variable.source for variable in wanted.values())
        values = self.reader.read(table, sources, beside, purpose)
        # Rows that are read again serve one pass, in which the user cannot change them.
        return self.encode(values, wanted, copy=purpose != "again"), values.kept

    def everything(self) -> dict[str, Variable]:
        """Return all variables that a fit needs."""
        extra = [self.response, *self.offsets, *([self.weights] if self.weights else [])]
        extra += self.others
        extra += [PLACES] if self.reader.timeline else []
        return self.variables | {variable.key: variable for variable in extra}

    @property
    def has_trials(self) -> bool:
        """Whether the response is cbind(successes, failures)."""
        return len(self.response.fields) == 2 and not self.is_matrix

    def columns(self) -> set[str]:
        """Return the names of the columns that the terms read."""
        sources = (variable.source for variable in self.variables.values())
        return {self.reader.origin(display(name)) for name in self.reader.columns(sources)}

    def strata_columns(self) -> list[str]:
        """Return the names of the columns that make any strata."""
        sources = [each.source for each in self.others if each.role == "effect"]
        return list(map(display, self.reader.columns(sources)))

    def with_strata(self) -> "Encoder":
        """Return the encoder with the strata among its variables, as a baseline needs them."""
        strata = {each.key: each for each in self.others if each.role == "effect"}
        others = tuple(each for each in self.others if each.key not in strata)
        return replace(self, variables=self.variables | strata, others=others)

    def columns_with_offsets(self) -> set[str]:
        """Return `columns`, and those that the offsets read."""
        names = self.reader.columns(each.source for each in self.offsets)
        return self.columns() | {self.reader.origin(display(name)) for name in names}

    @property
    def may_be_censored(self) -> bool:
        """Whether the response is a `Surv()` with more than a time."""
        return self.response.fields == FIELDS and len(arguments_of(self.response.source)) > 1

    def encode(self, values: Values, wanted: Mapping[str, Variable], copy: bool = True) -> Frame:
        """Encode evaluated expressions, and assemble response, weights and offset."""
        columns: dict[str, Array] = {}
        shared: dict[tuple[Any, ...], Array] = {}
        for key, variable in wanted.items():
            reading = (variable.source, variable.levels, variable.fields and variable.role)
            if not values.n:
                shape = (0, len(variable.fields)) if variable.fields else (0,)
                shared[reading] = np.zeros(shape, float if variable.levels is None else np.int16)
            elif reading not in shared:
                shared[reading] = variable.encode(values.by_source[variable.source], copy)
            columns[key] = shared[reading]
        if self.offsets and all(offset.key in columns for offset in self.offsets):
            first, *others = (columns[offset.key] for offset in self.offsets)
            columns["offset"] = sum(others, first)
        if self.weights and self.weights.key in columns:
            columns["weights"] = _non_negative(columns[self.weights.key], self.weights, "weights")
        if PLACES.key in columns:
            columns["place"] = columns.pop(PLACES.key)
        if self.response.key in columns:
            self._add_response(columns)
        return self.with_later_offsets(Frame(values.n, columns))

    def with_later_offsets(self, frame: Frame) -> Frame:
        """Add up the offsets of each predictor after the first, if the rows have them."""
        sums = {
            offset_key(number): np.sum([frame[key] for key in keys], axis=0)
            for number, keys in enumerate(self.later_offsets, 1)
            if keys and all(key in frame.columns for key in keys)
        }
        return Frame(frame.n, frame.columns | sums) if sums else frame

    def _add_response(self, columns: dict[str, Array]) -> None:
        y = columns.pop(self.response.key).astype(float, copy=False)
        if self.is_matrix and y.ndim == 2:
            columns["response"] = y
            y = y[:, -1]
        elif y.ndim == 2 and y.shape[1] > 1:
            trials = _non_negative(y, self.response, "counts").sum(axis=1)
            columns["trials"] = trials
            columns["weights"] = trials * columns.get("weights", 1.0)
            y = y[:, 0] / np.where(trials > 0, trials, 1.0)
        columns["y"] = y.ravel()


def _non_negative(values: Array, variable: Variable, what: str) -> Array:
    if (negative := values < 0).any():
        count = int(negative.reshape(len(values), -1).any(axis=1).sum())
        raise GPLSIAMError(
            f"{variable.name} is negative in {count_rows(count)}, but {what} must be zero or more."
        )
    return values


def behind_expressions(encoder: Encoder) -> list[str]:
    """Return the names of the columns that the model reads only through an expression."""
    readings = (
        encoder.reader.readings[v.source] for v in (*encoder.variables.values(), *encoder.offsets)
    )
    return sorted(
        {display(name) for each in readings if not each.is_column for name in each.columns}
    )
