"""Change a column of the training rows wherever it enters the model."""

import copy
import re
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Self

import numpy as np
import pandas as pd

from gplsiam._typing import Array
from gplsiam.data.encoding.encoder import Encoder
from gplsiam.data.encoding.stand_ins import asks_for_gaps, filled
from gplsiam.data.encoding.variables import Variable
from gplsiam.data.expressions import rowwise
from gplsiam.data.expressions.lookback import without_windows
from gplsiam.data.frame import Frame
from gplsiam.data.series.lags import Lag
from gplsiam.data.sources.inputs import input_key
from gplsiam.data.table import Table
from gplsiam.errors import GPLSIAMError, listing, suggestion
from gplsiam.formula.spelling import alias, display

_RUNNING = re.compile(r"\.(?:rolling|ewm)\([^()]*\)\.(?:mean|median|min|max)\(\)")
_FACTOR_CALLS = r"(?:(?:C|factor|as[._]factor|relevel)\()*"
_LONGEST_WINDOW = 1_000


def column_of(encoder: Encoder, frame: Frame, name: str) -> pd.Series:
    """Return one of the user's columns in some rows, from their inputs or else from a variable."""
    if input_key(name) in frame.columns:
        return pd.Series(frame[input_key(name)])
    found = [each for each in encoder.everything().values() if each.name == name]
    found = [each for each in found if each.key in frame.columns]
    if not found:
        raise GPLSIAMError(
            f"{name!r} is not a column of the rows at hand. Pass rows that have it as data=."
            + suggestion(name, encoder.columns() - {name})
        )
    variable = max(found, key=lambda each: each.levels is not None)
    values = frame[variable.key]
    if variable.levels:
        return pd.Series(pd.Categorical.from_codes(values, pd.Index(variable.levels)))
    if variable.is_date:
        return pd.Series(pd.to_datetime((values * 86_400_000).round(), unit="ms"))
    return pd.Series(values)


class Change:
    """The model's variables that read some columns, and the other columns that those need.

    A name may also be one of the `matrices`, each of which has a lag, or None, for each column.
    """

    def __init__(
        self,
        encoder: Encoder,
        names: Sequence[str],
        matrices: Mapping[str, Mapping[str, int | None]] | None = None,
    ) -> None:
        self._encoder = encoder
        self.names = list(names)
        matrices = matrices or {}
        known = encoder.columns_with_offsets()
        lags = encoder.reader.lags
        # One lag may be named without its by=.
        short = {Lag(lag.column, lag.steps).name: lag.name for lag in lags if not lag.is_mark}
        short |= {lag.name: lag.name for lag in lags}
        for name in names:
            if not isinstance(name, str) or name not in {*known, *short, *matrices}:
                raise GPLSIAMError(
                    f"{name!r} is not a column that the model's terms use; those are "
                    f"{listing(sorted({*matrices, *known.difference(*matrices.values())}), 20)}."
                    + suggestion(name, known)
                )
        everything = encoder.variables | {offset.key: offset for offset in encoder.offsets}
        self._readers = {
            key: (variable, self._reads(variable)) for key, variable in everything.items()
        }
        read = set().union(*(columns for _, columns in self._readers.values()))
        self._steps: dict[str, int | None] = {
            lag.name: None if lag.half_life else lag.steps for lag in lags
        }
        # A column changes at every lag.
        copies = {
            name: [full_name for full_name in [short.get(name, name)] if full_name in read]
            + [lag.name for lag in lags if lag.column == name and not lag.is_mark]
            for name in names
        }
        for name in matrices.keys() & names:
            copies[name] = list(matrices[name])
            self._steps |= matrices[name]
        self._choose(copies)

    def _choose(self, copies: dict[str, list[str]]) -> None:
        self.copies = copies
        changed = set().union(*copies.values())
        touched = {key: reader for key, reader in self._readers.items() if reader[1] & changed}
        self.variables = {key: variable for key, (variable, _) in touched.items()}
        self.others = sorted(set().union(*(read for _, read in touched.values())) - changed)

    def lags(self) -> list[int]:
        """Return the lags at which the model reads the columns, or refuse if they are not apart."""
        steps = {self._steps.get(column, 0) for each in self.copies.values() for column in each}
        readings = self._encoder.reader.readings
        if None in steps or not all(readings[v.source].portable for v in self.variables.values()):
            raise GPLSIAMError(
                f"lag= needs the single lags of {', '.join(self.names)} that lags() gives. It "
                "cannot follow lag(), shift(), rolling() or ewma(). A matrix needs a second one "
                "that holds its lags, as whole numbers."
            )
        return sorted(step for step in steps if step is not None)

    def at_lags(self, lags: Collection[int]) -> Self:
        """Return the change at some of those lags alone."""
        changed = copy.copy(self)
        changed._choose(
            {
                name: [column for column in each if self._steps.get(column, 0) in lags]
                for name, each in self.copies.items()
            }
        )
        return changed

    def _reads(self, variable: Variable) -> set[str]:
        return set(map(display, self._encoder.reader.columns([variable.source])))

    @property
    def _has_windows(self) -> bool:
        """Whether some expressions read earlier rows, as `x.rolling(4).mean()`, and no others."""
        reader = self._encoder.reader
        across = [
            reader.readings[v.source]
            for v in self.variables.values()
            if not reader.readings[v.source].portable
        ]
        return bool(across) and all(
            rowwise.is_proved_rowwise(
                without_windows(_RUNNING.sub("", each.code)), each.columns, reader.scope
            )
            for each in across
        )

    def plain(self, name: str) -> Variable | None:
        """Return a variable that is the column itself, as levels if it is ever read so."""
        name = self._latest(name)
        found = [each for each in self.variables.values() if each.name == name]
        found += [
            each
            for each in self.variables.values()
            if _is_factor_of(name, each) and "labels=" not in each.name.replace(" ", "")
        ]
        return max(found, key=lambda each: each.levels is not None, default=None)

    def _latest(self, name: str) -> str:
        """Return the column itself if the model reads it, and else its lag 0."""
        return self.copies[name][0] if self.copies.get(name) else name

    def is_discrete(self, name: str) -> bool:
        """Tell whether the model knows the column only by its levels."""
        readers = [each for each in self.variables.values() if name in self._reads(each)]
        # `x > 0` and `cut(x)` have levels, but x itself may take any value.
        joined = rf"interaction\((?:[^()]+, |\w+\(\w+\), )*{_FACTOR_CALLS}{re.escape(name)}[,)]"
        return any(_is_factor_of(name, each) or re.match(joined, each.name) for each in readers)

    def present(self, frame: Frame, name: str) -> pd.Series:
        """Return a column's values in some rows, as the user had them."""
        return column_of(self._encoder, frame, self._latest(name))

    def _filled(self, frame: Frame, name: str) -> pd.Series:
        values, stand_ins = self.present(frame, name), self._encoder.reader.stand_ins
        return filled(values, stand_ins[alias(name)]) if alias(name) in stand_ins else values

    def applied(self, frame: Frame, values: Mapping[str, Any]) -> Frame:
        """Return the rows with each column set to a value, or to a function of what it was."""
        columns_now = {name: self.present(frame, name) for name in self.others}
        for name, value in values.items():
            for copy_name in self.copies[name]:
                columns_now[copy_name] = (
                    value(self._filled(frame, copy_name)) if callable(value) else value
                )
        is_constant = not any(isinstance(each, pd.Series) for each in columns_now.values())
        count = 1 if is_constant else frame.n
        if is_constant and self._has_windows:
            # A series that has had the value all along.
            table = pd.DataFrame(columns_now, index=range(_LONGEST_WINDOW))
            new = self._encoder.read(Table(table), self.variables, {}, "again")[0].take(
                slice(-1, None)
            )
        else:
            new = self._encoder.read(
                Table(pd.DataFrame(columns_now, index=range(count))), self.variables, {}
            )[0]
        if new.n < count:
            shown = ", ".join(f"{k} = {v}" for k, v in values.items() if not callable(v))
            raise GPLSIAMError(f"The model's terms have no value at {shown or 'the changed rows'}.")
        if self._encoder.reader.stand_ins and all(map(callable, values.values())):
            # A gap that is moved is still a gap.
            flags = (
                k
                for k, variable in self.variables.items()
                if asks_for_gaps(variable.source) & set(map(alias, values))
            )
            new = Frame(new.n, new.columns | {key: frame[key] for key in flags})
        # A later change evaluates expressions of these columns and its own.
        inputs = {
            input_key(target): pd.Series(value, range(frame.n)).array
            for target, value in columns_now.items()
            if self.others and target not in self.others and input_key(target) in frame.columns
        }
        return self._with(new, Frame(frame.n, frame.columns | inputs))

    def _with(self, new: Frame, frame: Frame) -> Frame:
        columns: dict[str, Array] = {
            key: np.broadcast_to(new[key], (frame.n, *new[key].shape[1:])) for key in self.variables
        }
        return with_values(self._encoder, frame, columns)

    @property
    def settled(self) -> list[str]:
        """The names as other fits are to read them."""
        return self.names

    @property
    def _is_batched(self) -> bool:
        return bool(self.variables) and not self.others and not self._has_windows

    def scenarios(self, points: Sequence[Mapping[str, Any]]) -> list[Callable[[Frame], Frame]]:
        """Return `applied` for each of some points, which are encoded at once if they can be."""
        if self._is_batched:
            values = pd.DataFrame(points)
            table = pd.DataFrame({c: values[name] for name in values for c in self.copies[name]})
            new = self._encoder.read(Table(table), self.variables, {})[0]
            if new.n == len(points):
                return [partial(self._with, new.take(slice(j, j + 1))) for j in range(new.n)]
        return [partial(self.applied, values=point) for point in points]

    def nudged(self, frame: Frame, name: str, step: Any) -> Frame:
        """Return the rows after a small step in a column, along the derivative of each variable.

        A jump, as in `x >= 65`, falls in one or two of four short intervals, so their median
        leaves it out.
        """
        exact = Change(_in_double_precision(self._encoder), self.names)
        # A factor has only jumps, and a step could leave its levels.
        exact.variables = {key: each for key, each in exact.variables.items() if not each.levels}
        shares = (-1, -0.5, 0, 0.5, 1)
        near = [exact.applied(frame, {name: partial(raised, each * step)}) for each in shares]
        moved = {
            key: frame[key] + 2 * np.median(np.diff([each[key] for each in near], axis=0), axis=0)
            for key, variable in self.variables.items()
            if not variable.levels
        }
        return with_values(self._encoder, frame, moved)


def _is_factor_of(name: str, variable: Variable) -> bool:
    """Tell the likes of `g`, `C(g, contr.sum)` and `relevel(factor(g), "b")`."""
    pattern = _FACTOR_CALLS + re.escape(name) + r"(?:[,)]|$)"
    return bool(variable.levels and re.match(pattern, variable.name))


def raised(step: Any, values: pd.Series) -> pd.Series:
    """Return a column plus a step."""
    return values + step if values.dtype.kind == "M" else values.astype(float) + step


def _in_double_precision(encoder: Encoder) -> Encoder:
    """A small step would be lost in the rounding of a float32."""
    readings = {
        source: replace(
            each,
            dtypes={
                n: np.dtype(float) if dtype.kind == "f" else dtype
                for n, dtype in each.dtypes.items()
            },
        )
        for source, each in encoder.reader.readings.items()
    }
    return replace(encoder, reader=replace(encoder.reader, readings=readings))


def with_values(encoder: Encoder, frame: Frame, values: Mapping[str, Array]) -> Frame:
    """Return the rows with other values under some keys, and with the offset that follows."""
    moves = [values[each.key] - frame[each.key] for each in encoder.offsets if each.key in values]
    offset = {"offset": sum(moves, frame.offset)} if moves else {}
    return encoder.with_later_offsets(Frame(frame.n, frame.columns | dict(values) | offset))
