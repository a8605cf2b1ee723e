"""How one expression is evaluated: the same way on every table, or not at all."""

import copy
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from gplsiam._typing import Array
from gplsiam.data.columns import Column
from gplsiam.data.encoding.levels import text_error
from gplsiam.data.expressions import dtypes, rowwise
from gplsiam.data.expressions.capture import Absent
from gplsiam.data.expressions.evaluation import State, compiled, evaluate
from gplsiam.data.expressions.gaps import minds_gaps
from gplsiam.data.expressions.lookback import Steps, looks_back_twice, without_windows
from gplsiam.data.expressions.transforms import apply_transform
from gplsiam.data.expressions.values import Value, as_value
from gplsiam.errors import GPLSIAMError
from gplsiam.formula.spelling import display

Inputs = Mapping[str, pd.Series]

_WRONG_CALL = re.compile(r"(?:keyword|positional|multiple values for) argument")
_CHECK_ROWS = 33
SHARED = 5  # rows that a label must have, lest it name one of them
_COMMON = 0.1  # and its share of all rows, lest it name a subject who has several


@dataclass
class Reading:
    """One expression, with what training showed about it. Only training changes it.

    Attributes
    ----------
    columns : the identifiers that it reads from the table.
    state : what `center()` and the like learned.
    dtypes : the dtype in which it saw each column.
    plain : whether it fails on those dtypes, and so sees quantities as floats.
    portable : false for the likes of `x - x.mean()`, whose value depends on the other rows.
    keeps_gaps : whether a row that lacks one of its columns has no value, whatever it gives.
    marks : the columns that show which earlier rows exist; if there are any, only their gaps count.
    check : made-up inputs and their values, which show whether the caller's functions changed.
    rewritten : what is evaluated, if that is not the `source`.
    has_windows : whether it is not `portable` only for lags and windows that follow a timeline.
    goes_by_row : whether its values depend on the order of the table's rows.
    is_blocked : whether it comes from a file that is not trusted to run it.
    """

    source: str
    columns: tuple[str, ...]
    state: State = field(default_factory=dict)
    dtypes: dict[str, Any] = field(default_factory=dict)
    plain: bool = False
    portable: bool = True
    keeps_gaps: bool = False
    check: tuple[dict[str, pd.Series], Array] | None = None
    marks: tuple[str, ...] = ()
    rewritten: str | None = None
    has_windows: bool = False
    goes_by_row: bool = False
    is_blocked: bool = False

    @property
    def code(self) -> str:
        return self.rewritten or self.source

    @property
    def is_column(self) -> bool:
        return self.columns == (self.source,)

    def value(
        self,
        series: Inputs,
        columns: Mapping[str, Column],
        index: pd.Index,
        scope: Mapping[str, Any],
        rows: Array | None,
        learn: bool,
        steps: Steps | None = None,
    ) -> Value:
        """Evaluate on every row. A stateful transform that has yet to learn does so from `rows`."""
        complete = ~self.gaps(columns, len(index))
        self.require_present(scope)
        try:
            return self._around_gaps(series, columns, index, scope, rows, complete, steps)
        except GPLSIAMError as error:
            failure = error
        if learn and not self.plain:
            retry = replace(self, plain=True, state=copy.deepcopy(self.state))
            try:
                value = retry._around_gaps(series, columns, index, scope, rows, complete, steps)
                vars(self).update(vars(retry))
                return value
            except GPLSIAMError:
                pass
        raise self._explained(failure, columns)

    def gaps(self, columns: Mapping[str, Column], n: int) -> Array:
        """Mark the rows that lack one of the expression's columns."""
        absent = (columns[name].absent for name in self.columns)
        return np.logical_or.reduce([np.zeros(n, bool), *absent])

    def inputs(self, series: Inputs, columns: Mapping[str, Column]) -> dict[str, pd.Series]:
        """Return the columns as the expression sees them."""
        found = {}
        for name in self.columns:
            if self.plain:
                column = dtypes.plain_form(series[name], columns[name])
            else:
                column = dtypes.own_form(series[name], columns[name])
            if name in self.dtypes:
                column = dtypes.conform(column, self.dtypes[name], display(name), self.source)
            found[name] = column
        return found

    def on(
        self,
        inputs: Inputs,
        index: pd.Index,
        scope: Mapping[str, Any],
        rows: Array | None = None,
        transform: Callable[..., Any] = apply_transform,
        steps: Steps | None = None,
    ) -> Value:
        """Evaluate on prepared inputs, which are copied lest a function change them."""
        self.require_present(scope)
        if steps and not steps.is_complete and looks_back_twice(self.code):
            # The first result has values at absent steps too, which the second may need.
            every = {name: steps.on_grid(series) for name, series in inputs.items()}
            marked = None if rows is None else steps.on_grid(rows).fillna(False).to_numpy(bool)
            whole = steps.completed()
            value = self.on(
                every, pd.RangeIndex(len(whole.places)), scope, marked, transform, whole
            )
            return value.at(steps.positions)
        copies = {name: series.copy() for name, series in inputs.items()}
        result = evaluate(self.code, copies, scope, self.state, rows, transform, steps)
        value = as_value(result, display(self.source), index)
        if self.keeps_gaps:
            absent = [inputs[name].isna().to_numpy() for name in self.marks or self.columns]
            gaps = np.logical_or.reduce([value.column.absent, *absent])
            value = (
                replace(value, column=replace(value.column, missing=gaps)) if gaps.any() else value
            )
        return replace(value, forced_number=self.source.startswith("as_numeric("))

    def is_rowwise(self, inputs: Inputs, value: Value, scope: Mapping[str, Any]) -> bool:
        """Tell whether each row would have had its `value` without the others."""
        if rowwise.is_proved_rowwise(self.code, self.columns, scope):
            return True
        if not inputs:
            return False

        def apart(part: Inputs) -> Array:
            index = next(iter(part.values())).index
            try:
                return self.on(part, index, scope).array()
            except GPLSIAMError:
                complete = pd.DataFrame({k: v.notna().to_numpy() for k, v in part.items()}).all(
                    axis=1
                )
                if not complete.any():
                    return np.full((len(index), *whole.shape[1:]), np.nan)
                complete_part = {name: series[complete.to_numpy()] for name, series in part.items()}
                found = self.on(complete_part, index[complete.to_numpy()], scope)
                return found.spread(complete.to_numpy()).array()

        whole = value.array()
        return rowwise.agrees_apart(apart, inputs, whole)

    def note_order(
        self, inputs: Inputs, value: Value, scope: Mapping[str, Any], steps: Steps | None
    ) -> None:
        """Note how the values depend on the order of the rows; refuse those that ignore time."""
        if not inputs:
            return

        def of_rows(rows: Array) -> Array:
            taken = {name: series.iloc[rows] for name, series in inputs.items()}
            index = next(iter(taken.values())).index
            return self.on(taken, index, scope, steps=steps and Steps(steps.places[rows])).array()

        self.goes_by_row = rowwise.depends_on_order(of_rows, value.array())
        if steps is None:
            return
        if not self.goes_by_row:
            fills_gaps = minds_gaps(self.code.replace("ifelse(", "("))
            bare = without_windows(self.code)
            is_proved = rowwise.is_proved_rowwise(bare, self.columns, scope)
            self.has_windows = is_proved and not fills_gaps and "lag" not in scope
        elif not rowwise.is_in_order_of_time(of_rows, value.array(), steps.places):
            raise GPLSIAMError(
                f"{display(self.source)} goes by the order of the rows, which is not that of time= "
                "and series=, or has gaps. To follow the time, write it with lag(), .shift(), "
                ".diff() or .rolling(); to follow the rows, compute it as a column before fitting."
            )

    def remember(self, inputs: Inputs, scope: Mapping[str, Any]) -> None:
        """Note the dtypes of training and, if the caller's objects take part, some check values."""
        self.dtypes = {name: series.dtype for name, series in inputs.items()}
        if not self.portable or all(map(pd.api.types.is_scalar, self.captured(scope))):
            return
        try:
            made_up = {name: _made_up(inputs[name], j) for j, name in enumerate(self.columns)}
            self.check = made_up, self.on(made_up, pd.RangeIndex(_CHECK_ROWS), scope).array()
        except (ValueError, TypeError, IndexError):
            self.check = None

    def require_present(self, scope: Mapping[str, Any]) -> None:
        """Refuse an expression for which a loaded model lacks the code, or the leave to run it."""
        for value in self.captured(scope):
            if isinstance(value, Absent):
                value()
        if self.is_blocked:
            raise GPLSIAMError(
                f"{display(self.source)} is Python code beyond the formula language, which load() "
                "does not run. Pass the functions and modules that it names in context=, or, if "
                "you trust the file, use trusted=True."
            )

    def require_usable(self, scope: Mapping[str, Any], has_places: bool) -> None:
        """Refuse new rows unless the expression means on them what it meant in training."""
        if not (self.portable or (self.has_windows and has_places)):
            raise depends_on_others(self.source)
        self.require_present(scope)
        if self.check is not None:
            found = self.on(self.check[0], pd.RangeIndex(_CHECK_ROWS), scope).array()
            if not rowwise.same_values(found, self.check[1]):
                raise GPLSIAMError(
                    f"{display(self.source)} no longer gives the values that the model was fitted "
                    "to: a function or variable in it has changed. Restore it, or fit again."
                )

    def captured(self, scope: Mapping[str, Any]) -> list[Any]:
        """Return the caller's objects that take part."""
        code = compiled(self.code)
        names = [*(name for name in code.values if name not in self.columns), *code.functions]
        return [scope[name] for name in names if name in scope and scope[name] is not np]

    def _around_gaps(
        self,
        series: Inputs,
        columns: Mapping[str, Column],
        index: pd.Index,
        scope: Mapping[str, Any],
        rows: Array | None,
        complete: Array,
        steps: Steps | None,
    ) -> Value:
        """Evaluate on all rows or, if gaps make that fail, on the complete ones."""
        inputs = self.inputs(series, columns)
        try:
            return self.on(inputs, index, scope, rows, steps=steps)
        except GPLSIAMError:
            if complete.all():
                raise
            if not complete.any():
                return Value(Column(np.zeros(len(index)), ~complete))
            inputs = {name: column[complete] for name, column in inputs.items()}
            own_rows = None if rows is None else rows[complete]
            steps = steps and Steps(steps.places[complete])
            return self.on(inputs, index[complete], scope, own_rows, steps=steps).spread(complete)

    def _explained(self, error: GPLSIAMError, columns: Mapping[str, Column]) -> GPLSIAMError:
        """Blame a column of text for a failed calculation."""
        if isinstance(error.__cause__, TypeError) and not _WRONG_CALL.search(str(error)):
            for name in self.columns:
                if columns[name].kind == "text":
                    blamed = text_error(name, list(columns[name].values.categories), f"({error})")
                    blamed.__cause__ = error
                    return blamed
        return error


def depends_on_others(source: str) -> GPLSIAMError:
    """Explain that an expression cannot be carried to other rows."""
    return GPLSIAMError(
        f"{display(source)} depends on the other rows of the table, so it would mean something "
        "else on other rows. Use center() or scale(), write a look back with "
        "lags(), or compute it as a column before fitting."
    )


def _made_up(series: pd.Series, seed: int) -> pd.Series:
    """Return values over a column's range, or among its labels, that give no row away."""
    present = series.dropna()
    order = np.random.default_rng(seed).permutation(_CHECK_ROWS)
    if series.dtype.kind in "iufmM":
        low = present.min()
        high = present.max()
        steps = [low + (high - low) * ((step + 0.5) / _CHECK_ROWS) for step in order]
        values = pd.Series(steps)
        return (values.round() if series.dtype.kind in "iu" else values).astype(series.dtype)
    counts = present.map(present.value_counts()).astype(int)
    labels = present[counts >= max(SHARED, _COMMON * len(present))].drop_duplicates()
    if not len(labels):
        raise ValueError("every label is that of a few rows")
    return labels.iloc[order % len(labels)].reset_index(drop=True)
