"""Decide whether an expression's value in one row depends on the other rows.

An expression that is built only from operations known to work row by row is proved not to. Any
other is evaluated again with its rows apart, and must give every row the same value.
"""

import ast
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd

from gplsiam._typing import Array
from gplsiam.data.expressions.evaluation import function_named
from gplsiam.data.expressions.functions import ARITHMETIC, DEFAULTS, RESERVED, SUBSET
from gplsiam.data.expressions.transforms import is_transform
from gplsiam.data.series.timeline import APART
from gplsiam.errors import GPLSIAMError
from gplsiam.formula.spelling import R_FUNCTIONS, syntax_tree

# Up to this many rows each is evaluated alone; more are cut into this many blocks, in several ways.
_MOST_BLOCKS = 500

_ARITHMETIC = (*ARITHMETIC.values(), RESERVED["I"], RESERVED["cbind"])
# Any argument of these may be a column.
_ELEMENTWISE = (
    *(RESERVED["as_numeric"], DEFAULTS["ifelse"], pd.isna, pd.notna),
    *(RESERVED[SUBSET], DEFAULTS["Surv"], DEFAULTS["interaction"]),
    *(np.where, np.clip, np.round, np.nan_to_num),
)
_ELEMENTWISE_METHODS = {
    *("abs", "between", "clip", "fillna", "isna", "isnull", "mask", "notna", "notnull", "round"),
    *("where", "eq", "ne", "lt", "le", "gt", "ge", "add", "sub", "mul", "div", "pow", "mod"),
}
# Only the first argument of these may be a column.
_LOOKUPS = (
    *(RESERVED["C"], RESERVED["factor"], RESERVED[R_FUNCTIONS["is.element"]]),
    *(DEFAULTS["relevel"], np.isin, np.digitize, np.interp),
)
_LOOKUP_METHODS = {"isin", "map"}
_PLAIN_TYPES = {"int", "float", "bool", "str", "'int'", "'float'", "'bool'", "'str'", "'int64'"}
_NOT_BY_ROW = {"cat", "get_dummies", "extractall", "freq", "tz", "tz_localize", "unit"}


def is_arithmetic(source: str, columns: Collection[str], scope: Mapping[str, Any]) -> bool:
    """Tell whether an expression is mere arithmetic, in which a NaN can only be a mistake."""
    return _Proof(columns, scope, arithmetic=True).holds(syntax_tree(source))


def is_proved_rowwise(source: str, columns: Collection[str], scope: Mapping[str, Any]) -> bool:
    """Tell whether an expression's form shows that each row's value is its own."""
    return _Proof(columns, scope, arithmetic=False).holds(syntax_tree(source))


class _Proof:
    """Walks an expression. `holds` is true of a scalar, and of a column made row by row."""

    def __init__(
        self, columns: Collection[str], scope: Mapping[str, Any], arithmetic: bool
    ) -> None:
        self.columns = columns
        self.scope = scope
        self.arithmetic = arithmetic

    def holds(self, node: ast.expr) -> bool:
        match node:
            case ast.Constant():
                return True
            case ast.Name(id=name) if name in self.columns:
                return True
            case ast.BinOp(left=left, op=op, right=right) if not isinstance(op, ast.MatMult):
                return self.holds(left) and self.holds(right)
            case ast.UnaryOp(op=op, operand=operand) if not isinstance(op, ast.Not):
                return self.holds(operand)
            case ast.Compare(left=left, ops=[op], comparators=[right]):
                is_membership = isinstance(op, ast.In | ast.NotIn | ast.Is | ast.IsNot)
                return not is_membership and self.holds(left) and self.holds(right)
            case ast.Attribute(value=ast.Attribute(value=column, attr="dt"), attr=part):
                return not self.arithmetic and part not in _NOT_BY_ROW and self.holds(column)
            case ast.Call():
                return self._call_holds(node)
        found = self._resolve(node)
        return found is not None and pd.api.types.is_scalar(found)

    def _call_holds(self, node: ast.Call) -> bool:
        arguments = [*node.args, *(keyword.value for keyword in node.keywords)]
        if isinstance(node.func, ast.Attribute) and self._reads_column(node.func):
            return not self.arithmetic and self._method_holds(node.func, node, arguments)
        if isinstance(node.func, ast.Name):
            function = function_named(node.func.id, self.scope)
        else:
            function = self._resolve(node.func)
        is_ufunc = isinstance(function, np.ufunc) and function.signature is None
        if is_ufunc or _among(function, _ARITHMETIC):
            return all(map(self.holds, arguments))
        if _among(function, _ELEMENTWISE) and not self.arithmetic:
            is_search = function is np.where and len(arguments) < 3
            return not is_search and all(map(self.holds, arguments))
        has_bins = function is pd.cut and isinstance([*node.args, None, None][1], ast.List)
        is_ours = is_transform(function) and _among(function, DEFAULTS.values())
        if node.args and (
            is_ours or ((has_bins or _among(function, _LOOKUPS)) and not self.arithmetic)
        ):
            return self.holds(arguments[0]) and not any(map(self._reads_column, arguments[1:]))
        return False

    def _method_holds(self, method: ast.Attribute, call: ast.Call, arguments: list[Any]) -> bool:
        if any(keyword.arg in ("limit", "method", "inplace") for keyword in call.keywords):
            return False
        owner = method.value
        is_lookup = method.attr in _LOOKUP_METHODS
        if isinstance(owner, ast.Attribute) and owner.attr in ("dt", "str"):
            owner = owner.value
            is_lookup = method.attr not in _NOT_BY_ROW
        elif method.attr == "astype":
            is_lookup = all(ast.unparse(argument) in _PLAIN_TYPES for argument in arguments)
        elif method.attr in _ELEMENTWISE_METHODS:
            return self.holds(owner) and all(map(self.holds, arguments))
        return is_lookup and self.holds(owner) and not any(map(self._reads_column, arguments))

    def _reads_column(self, node: ast.expr) -> bool:
        return any(
            isinstance(each, ast.Name) and each.id in self.columns for each in ast.walk(node)
        )

    def _resolve(self, node: ast.expr) -> Any:
        """Return the value of a name, or of a name in a module, without running anything."""
        if isinstance(node, ast.Name) and node.id not in self.columns:
            return self.scope.get(node.id, DEFAULTS.get(node.id))
        if isinstance(node, ast.Attribute):
            owner = self._resolve(node.value)
            return vars(owner).get(node.attr) if isinstance(owner, ModuleType) else None
        return None


def _among(function: Any, known: Collection[Any]) -> bool:
    return any(function is each for each in known)


def depends_on_order(evaluate: Callable[[Array], Array], whole: Array) -> bool:
    """Tell whether values change when the rows are shuffled.

    `evaluate` gives the values of the rows at some positions, taken as a table of their own.
    """
    return not _agree(evaluate, whole, [np.random.default_rng(0).permutation(len(whole))])


def is_in_order_of_time(evaluate: Callable[[Array], Array], whole: Array, places: Array) -> bool:
    """Tell whether the series have no gaps, and each would give its values if it stood alone."""
    order = np.argsort(places, kind="stable")
    steps = np.diff(places[order])
    is_whole = bool(((steps == 1) | (steps >= APART)).all())
    return is_whole and _agree(evaluate, whole, np.split(order, np.flatnonzero(steps > 1) + 1))


def _agree(evaluate: Callable[[Array], Array], whole: Array, parts: Iterable[Array]) -> bool:
    try:
        return all(same_values(evaluate(rows), whole[rows]) for rows in parts)
    except GPLSIAMError:
        return False


def agrees_apart(
    evaluate: Callable[[Mapping[str, pd.Series]], Array],
    inputs: Mapping[str, pd.Series],
    whole: Array,
) -> bool:
    """Check that every row has the value in `whole` when it is evaluated apart from the others."""

    def of_rows(rows: Array) -> Array:
        return evaluate({name: series.iloc[rows] for name, series in inputs.items()})

    return _agree(of_rows, whole, _blocks(inputs, len(whole)))


def same_values(first: Array, second: Array) -> bool:
    """Compare two results up to rounding; a missing value equals a missing value."""
    if first.shape != second.shape:
        return False
    absent = pd.isna(first)
    if (absent != pd.isna(second)).any():
        return False
    if first.dtype.kind == "f" and second.dtype.kind == "f":
        return bool(np.allclose(first, second, rtol=1e-6, atol=1e-13, equal_nan=True))
    return first[~absent].tolist() == second[~absent].tolist()


def _blocks(inputs: Mapping[str, pd.Series], n: int) -> Iterator[Array]:
    """Blocks of like values change any summary of a column; scattered blocks part neighbours."""
    if n <= _MOST_BLOCKS:
        yield from np.arange(n)[:, None]
        return
    for series in inputs.values():
        if series.dtype.kind in "biuf":
            order = series.to_numpy(float, na_value=np.nan).argsort(kind="stable")
        else:
            order = pd.factorize(series)[0].argsort(kind="stable")
        yield from np.array_split(order, _MOST_BLOCKS // 2)
    yield from np.array_split(np.random.default_rng(0).permutation(n), _MOST_BLOCKS // 2)
