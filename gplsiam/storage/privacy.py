"""Take out of a record whatever it holds of the user's rows and variables, but does not need."""

import ast
import re
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from numbers import Number
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd

from gplsiam.data.expressions import dtypes
from gplsiam.data.expressions.capture import Absent
from gplsiam.data.expressions.evaluation import compiled, evaluate
from gplsiam.data.expressions.functions import DEFAULTS, RESERVED, SUBSET
from gplsiam.data.expressions.reading import SHARED, Reading
from gplsiam.data.expressions.rewriting import rewritten
from gplsiam.data.expressions.surv import FIRST_CAUSE
from gplsiam.errors import GPLSIAMError
from gplsiam.fitting.estimate import Estimate
from gplsiam.formula.spelling import R_FUNCTIONS, alias
from gplsiam.inference.covariance.coefficients import Coefficients
from gplsiam.inference.covariance.reference import Reference
from gplsiam.linalg.mixed import as_dense
from gplsiam.linalg.quantiles import rounded_out
from gplsiam.storage.record import Record
from gplsiam.storage.vetting import survives

_NAMED_ROWS = re.compile(r"(?s)(A few rows decide the direction of .*?): rows? .*(\. Check them)")
_FEW_LABELS = 30
_ALL_CATEGORIES = re.compile(r"\.cat\b|get_dummies")


def private(record: Record, losses: list[str], keeps_rows: bool = False) -> Record:
    """Return what may be stored. `losses` gains a sentence for what must be passed again.

    Of the caller's variables only the parts stay that expressions read: the number `d.x.mean()`,
    and not the frame `d`.
    """
    reader = record.encoder.reader
    known = dict(reader.scope)
    n = record.response.n
    response = record.encoder.response
    of_causes = [response.source] * (getattr(record.estimate.family, "event", 1) == FIRST_CAUSE)

    def is_needed(reading: Reading) -> bool:
        return _is_reused(reading) or (keeps_rows and not reading.source.startswith(SUBSET))

    readings = {
        source: _folded(each, known, n) if is_needed(each) else each
        for source, each in reader.readings.items()
    }
    scope = {}
    for source, reading in sorted(readings.items(), key=lambda pair: is_needed(pair[1])):
        code = compiled(reading.code) if not reading.is_column else None
        for name in {*code.values, *code.functions} & known.keys() if code else ():
            value = known[name]
            is_harmless = callable(value) or isinstance(value, Number | ModuleType | Absent)
            scope[name] = value if is_harmless or is_needed(reading) else Absent(name)
            if is_needed(reading) and holds_table(value, n):
                scope[name] = Absent(name)
                losses.append(
                    f"{name!r} holds a table that may be of the rows, so it is not stored. To "
                    "predict, use save(), and pass it to load() in context=."
                )
        readings[source] = (
            reading if keeps_rows else _without_labels(reading, known, n, source in of_causes)
        )
    scope = dict(sorted(scope.items()))
    if not keeps_rows:
        warm_ups = tuple(replace(each, starts=each.unguessable) for each in reader.warm_ups)
        reader = replace(reader, warm_ups=warm_ups)
    record = record.with_reader(replace(reader, readings=readings, scope=scope))
    return record if keeps_rows else _without_rows(record)


def _is_reused(reading: Reading) -> bool:
    """Tell an expression that new rows can have."""
    return (reading.portable or reading.has_windows) and not reading.source.startswith(SUBSET)


def _without_rows(record: Record) -> Record:
    """Labels of strata name matched sets, and the extremes of the response are two rows' own."""
    others = tuple(replace(v, levels=()) if v.levels else v for v in record.encoder.others)
    limits = record.response.limits
    return replace(
        record,
        encoder=replace(record.encoder, others=others),
        estimate=_without_units(record.estimate),
        response=replace(record.response, limits=rounded_out(*limits) if limits else ()),
        notes=tuple(_NAMED_ROWS.sub(r"\1\2", note) for note in record.notes),
        dispersion=record.dispersion and _without_rows(record.dispersion),
    )


def _without_units(estimate: Estimate) -> Estimate:
    """The information of a cluster holds its covariates, and a family may start at a response."""
    if start := vars(estimate.family).get("start"):
        rounded = tuple(float(f"{each:.4g}") for each in np.ravel(start))
        changes: Any = {"start": rounded if np.ndim(start) else rounded[0]}
        estimate = replace(estimate, family=replace(estimate.family, **changes))
    if estimate.by_cluster is None:
        return estimate
    gradients = as_dense(Coefficients(estimate).gradients)
    references = np.column_stack([*Reference.of(estimate, gradients), gradients])
    return replace(estimate, by_cluster=None, references=references)


def _without_labels(
    reading: Reading, scope: Mapping[str, Any], n: int, has_causes: bool
) -> Reading:
    """Keep a column's categories only if the expression may count on them, as causes do."""
    kept = dict(reading.dtypes)
    code = "" if reading.is_column else reading.code
    calls_own = any(callable(scope.get(name)) for name in re.findall(r"\w+", code))
    for name, dtype in kept.items():
        is_labelled = isinstance(dtype, pd.CategoricalDtype) and not _ALL_CATEGORIES.search(code)
        # A function of the user's may count on them, unless they are so many as to name rows.
        is_labelled = is_labelled and not (calls_own and len(dtype.categories) * SHARED <= n)
        if is_labelled and not (has_causes or dtypes.needs_places(dtype, reading.code)):
            is_named = [repr(label) in reading.code for label in dtype.categories.tolist()]
            kept[name] = pd.CategoricalDtype(
                dtype.categories[np.array(is_named, bool)], dtype.ordered
            )
    check = reading.check if _is_reused(reading) else None
    if check:
        inputs = {
            name: value
            if kept[name] is reading.dtypes[name]
            else value.cat.remove_unused_categories()
            for name, value in check[0].items()
        }
        check = inputs, check[1]
    return replace(reading, dtypes=kept, check=check)


def holds_table(value: Any, n: int) -> bool:
    """Tell whether a value holds a frame, or so many labels that they may name some of `n` rows."""
    many = min(n, max(n // SHARED, _FEW_LABELS))
    if isinstance(value, partial):
        return holds_table([*value.args, *value.keywords.values()], n)
    if isinstance(value, dict | list | tuple | set | frozenset):
        parts = value.values() if isinstance(value, dict) else value
        is_labelled = isinstance(value, dict) or any(isinstance(each, str) for each in value)
        return (is_labelled and len(value) >= many) or any(holds_table(each, n) for each in parts)
    if isinstance(value, pd.Series | pd.Index | np.ndarray) and value.ndim == 1:
        is_keyed = isinstance(value, pd.Series) and not isinstance(value.index, pd.RangeIndex)
        return len(value) >= many and (is_keyed or value.dtype.kind in "OU")
    is_object = not isinstance(value, ModuleType | type)
    return is_object and any(map(_is_frame, [value, *getattr(value, "__dict__", {}).values()]))


def _is_frame(value: Any) -> bool:
    return hasattr(type(value), "columns")


def _folded(reading: Reading, scope: dict[str, Any], n: int) -> Reading:
    """Add to `scope` a constant for each part that reads only the caller's variables."""
    if reading.is_column or reading.is_blocked:
        return reading
    folder = _Folder(scope, {*compiled(reading.code).values} - {*reading.columns}, n)
    try:
        code, numbers = rewritten(reading.code, list(reading.state), folder)
    except KeyError:  # a transform of no column, as in center(d.x), which new rows cannot have
        return reading
    if not folder.has_folded:
        return reading
    return replace(reading, rewritten=code, state=dict(zip(numbers, reading.state.values())))


class _Folder(ast.NodeTransformer):
    def __init__(self, scope: dict[str, Any], fixed: set[str], n: int) -> None:
        self._scope, self._fixed, self._n = scope, fixed, n
        self._unlabelled: set[ast.AST] = set()
        self.has_folded = False

    def visit(self, node: ast.AST) -> Any:
        if isinstance(node, ast.Call) and _ignores_labels(ast.unparse(node.func)):
            self._unlabelled.update(node.args)
        is_whole_name = isinstance(node, ast.Name) and node not in self._unlabelled
        if (
            is_whole_name
            or isinstance(node, ast.Starred | ast.Slice)
            or not self._is_constant(node)
        ):
            return self.generic_visit(node)
        try:
            value = evaluate(ast.unparse(node), {}, self._scope, {})
        except GPLSIAMError:
            return self.generic_visit(node)
        is_relabelled = node in self._unlabelled and isinstance(value, pd.Series)
        value = value.reset_index(drop=True).rename(None) if is_relabelled else value
        is_same = isinstance(node, ast.Name) and not is_relabelled
        roots = (self._scope.get(getattr(each, "id", "")) for each in ast.walk(node))
        size = len(value) if isinstance(value, list) else getattr(value, "size", 0)
        is_column = any(map(_is_frame, roots)) and size >= self._n
        if is_same or is_column or holds_table(value, self._n) or not survives(value):
            return self.generic_visit(node)
        name = alias(f"({ast.unparse(node)})")
        self._scope[name], self.has_folded = value, True
        return ast.Name(name, ast.Load())

    def _is_constant(self, node: ast.AST) -> bool:
        if not isinstance(node, ast.expr):
            return False
        nodes = list(ast.walk(node))
        called = {each.func for each in nodes if isinstance(each, ast.Call)}
        names = {each.id for each in nodes if isinstance(each, ast.Name) and each not in called}
        values = [self._scope[name] for name in names if name in self._scope]
        is_own = any(not isinstance(each, ModuleType | Number) for each in values)
        has_all = names <= self._fixed and not any(isinstance(each, Absent) for each in values)
        return is_own and has_all and names <= {*self._scope, *DEFAULTS, *RESERVED}


def _ignores_labels(function: str) -> bool:
    is_element = function.endswith(".isin") or function == R_FUNCTIONS["is.element"]
    return is_element or function.startswith(("np.", "numpy."))
