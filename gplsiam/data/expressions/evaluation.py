"""Compile and evaluate the Python expressions in a formula."""

import ast
import re
from collections import ChainMap, Counter
from collections.abc import Callable, Mapping, Sequence
from functools import lru_cache, reduce
from types import CodeType
from typing import Any

import numpy as np
import pandas as pd

from gplsiam._frozen import frozen
from gplsiam._typing import Array
from gplsiam.data.columns import as_column
from gplsiam.data.encoding.levels import check_column
from gplsiam.data.expressions import gaps
from gplsiam.data.expressions.factors import AsFactor, labels_of, refuse_factors, with_labels
from gplsiam.data.expressions.functions import (
    DEFAULTS,
    IN_PLACE_OF,
    RESERVED,
    TAKE_FACTORS,
    TAKE_LABELS,
)
from gplsiam.data.expressions.lookback import Steps
from gplsiam.data.expressions.operators import (
    as_float,
    compare,
    like_column,
    operate,
    require_spelling,
)
from gplsiam.data.expressions.option_names import OPTION_NAMES
from gplsiam.data.expressions.transforms import apply_transform, is_transform
from gplsiam.errors import GPLSIAMError, suggestion
from gplsiam.formula.spelling import display, syntax_tree

# What the stateful transforms of one expression have learned, by the number of their call.
# One that is made again, as in a loop, has `REPEAT` added to its number each time.
State = dict[int, dict[str, Any]]
REPEAT = 1_000_000

_OPERATORS: dict[type, str] = {
    ast.Add: "add",
    ast.Sub: "sub",
    ast.Mult: "mul",
    ast.Div: "truediv",
    ast.FloorDiv: "floordiv",
    ast.Mod: "mod",
    ast.Pow: "pow",
    ast.BitAnd: "and_",
    ast.BitOr: "or_",
    ast.USub: "neg",
    ast.UAdd: "pos",
}
_COMPARISONS: dict[type, str] = {
    ast.Eq: "eq",
    ast.NotEq: "ne",
    ast.Lt: "lt",
    ast.LtE: "le",
    ast.Gt: "gt",
    ast.GtE: "ge",
}
# On integers these overflow or round to zero without a word.
_NEED_FLOATS = (np.power, np.square, np.reciprocal)


@frozen
class Compiled:
    """An expression's code, and the names that it reads as values and calls as functions."""

    code: CodeType
    values: tuple[str, ...]
    functions: tuple[str, ...]


class _Rewriter(ast.NodeTransformer):
    """Route calls and arithmetic through hooks, and keep `C(...)` apart from a column named `C`."""

    def __init__(self) -> None:
        self.values: dict[str, None] = {}
        self.functions: dict[str, None] = {}
        self.local: set[str] = set()
        self.calls = 0

    def visit_Name(self, node: ast.Name) -> ast.AST:
        if isinstance(node.ctx, ast.Load):
            self.values[node.id] = None
        else:
            self.local.add(node.id)
        return node

    def visit_arg(self, node: ast.arg) -> ast.AST:
        self.local.add(node.arg)
        return node

    def visit_BinOp(self, node: ast.BinOp) -> ast.AST:
        if name := _OPERATORS.get(type(node.op)):
            return self._hook("_operate_", name, node.left, node.right)
        return self.generic_visit(node)

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.AST:
        if name := _OPERATORS.get(type(node.op)):
            return self._hook("_operate_", name, node.operand)
        return self.generic_visit(node)

    def visit_Compare(self, node: ast.Compare) -> ast.AST:
        name = _COMPARISONS.get(type(node.ops[0]))
        if name and len(node.ops) == 1:
            return self._hook("_compare_", name, node.left, node.comparators[0])
        return self.generic_visit(node)

    def visit_Attribute(self, node: ast.Attribute) -> ast.AST:
        owner, path = _owner_and_path(node)
        if path[0] not in gaps.ACCESSORS or not isinstance(node.ctx, ast.Load):
            return self.generic_visit(node)
        return ast.Call(ast.Name("_attribute_", ast.Load()), [self.visit(owner), _text(path)], [])

    def visit_Call(self, node: ast.Call) -> ast.AST:
        self.calls += 1
        hook = "_call_"
        arguments: list[ast.expr] = [ast.Constant(self.calls)]
        if isinstance(node.func, ast.Name):
            self.functions[node.func.id] = None
            arguments.append(ast.Name("_function_" + node.func.id, ast.Load()))
        elif isinstance(node.func, ast.Attribute):
            hook, (owner, path) = "_method_", _owner_and_path(node.func)
            arguments += [self.visit(owner), _text(path)]
        else:
            arguments.append(self.visit(node.func))
        arguments += map(self.visit, node.args)
        keywords = [self.visit(keyword) for keyword in node.keywords]
        return ast.Call(ast.Name(hook, ast.Load()), arguments, keywords)

    def _hook(self, hook: str, name: str, *operands: ast.expr) -> ast.Call:
        arguments = [ast.Constant(name), *map(self.visit, operands)]
        return ast.Call(ast.Name(hook, ast.Load()), arguments, [])


def _owner_and_path(node: Any) -> tuple[ast.expr, list[str]]:
    """Return `t` and `["dt", "hour"]` for `t.dt.hour`."""
    path: list[str] = []
    while isinstance(node, ast.Attribute):
        node, path = node.value, [node.attr, *path]
    return node, path


def _text(path: list[str]) -> ast.expr:
    return ast.Tuple([ast.Constant(name) for name in path], ast.Load())


@lru_cache(maxsize=1024)
def compiled(source: str) -> Compiled:
    """Compile one expression."""
    rewriter = _Rewriter()
    try:
        tree = ast.Expression(rewriter.visit(syntax_tree(source)))
        code = compile(ast.fix_missing_locations(tree), "<formula>", "eval")
    except (SyntaxError, RecursionError, Warning) as error:
        raise GPLSIAMError(f"Cannot read {display(source)[:200]!r}: {error}.") from None
    values = tuple(name for name in rewriter.values if name not in rewriter.local)
    return Compiled(code, values, tuple(rewriter.functions))


def captured(source: str, scope: Mapping[str, Any], columns: Mapping[str, Any]) -> dict[str, Any]:
    """Return the caller's variables and functions that an expression needs."""
    code = compiled(source)
    found = {name: scope[name] for name in code.values if name not in columns and name in scope}
    for name in code.functions:
        function = scope.get(name)
        # `from math import log` must not hide the `log` that takes a column and a base.
        scalar_only = getattr(function, "__module__", None) == "math" and name in DEFAULTS
        if name not in RESERVED and callable(function) and not scalar_only:
            found[name] = function
    return found


def written_name(name: str, source: str) -> str:
    """Return a name as the user wrote it, with any dotted tail (`Solar.R`)."""
    match = re.search(rf"\b{re.escape(name)}\b(?:\.\w+)*", source)
    return display(match[0] if match else name)


def function_named(name: str, scope: Mapping[str, Any]) -> Any:
    """Return what a name means where it is called, or None."""
    if name in RESERVED:
        return RESERVED[name]
    return scope[name] if callable(scope.get(name)) else DEFAULTS.get(name)


def evaluate_option(source: str, scope: Mapping[str, Any]) -> Any:
    """Evaluate an expression that reads no column, such as the `K` of `k=K`."""
    scope = ChainMap(scope, OPTION_NAMES)  # type: ignore[arg-type]
    return evaluate(source, {}, captured(source, scope, {}), {})


def evaluate(
    source: str,
    columns: Mapping[str, Any],
    scope: Mapping[str, Any],
    state: State,
    rows: Array | None = None,
    transform: Callable[..., Any] = apply_transform,
    steps: Steps | None = None,
) -> Any:
    """Evaluate an expression.

    Stateful transforms reuse what `state` holds, or else learn into it from the marked `rows`.
    With `steps`, whatever looks back follows them, and not the order of the rows.
    """

    made: Counter[int] = Counter()
    n = next(map(len, columns.values()), None)

    def call(number: int, function: Any, /, *args: Any, **kwargs: Any) -> Any:
        if is_transform(function):
            refuse_factors(*args)
            call_state = state.setdefault(number + REPEAT * made[number], {})
            made[number] += 1
            return transform(function, args, kwargs, call_state, rows, display(source))
        if function is DEFAULTS["lag"] and steps and args and gaps.is_column(args[0], n):
            return method(number, args[0], ("shift",), *args[1:], *kwargs.values())
        if isinstance(function, np.ufunc):
            if len(args) > function.nin or "out" in kwargs:
                raise ValueError(f"NumPy's {function.__name__} would overwrite its last argument")
            if function in _NEED_FLOATS:
                args = tuple(map(as_float, args))
        function = next(
            (replacement for other, replacement in IN_PLACE_OF if function is other), function
        )
        return gaps.call_function(function, _for_function(function, args, kwargs), kwargs, n)

    def method(number: int, owner: Any, path: tuple[str, ...], /, *args: Any, **kwargs: Any) -> Any:
        # Of `t.dt.day.shift`, all but the method is an attribute.
        while gaps.is_column(owner, n) and len(path) > (size := 1 + (path[0] in gaps.ACCESSORS)):
            owner, path = gaps.attribute(owner, path[:size], n), path[size:]
        if path == ("groupby",) and args:
            _check_groups(args[0] if isinstance(args[0], list) else args[:1], n)
        if steps and len(path) == 1 and (in_time := steps.method(owner, path[0])):
            return in_time(*args, **kwargs)
        if gaps.is_column(owner, n):
            refuse_factors(*args, *kwargs.values())
            if path[0] in ("isin", "map", "eq", "ne") and args:
                is_lookup = path[0] == "map" and isinstance(args[0], pd.Series)
                require_spelling(owner, args[0].index if is_lookup else args[0])
            if path == ("isin",) and args and np.iterable(args[0]):
                args = (like_column(owner, args[0]),)
            return gaps.call_method(owner, path, args, kwargs)
        return call(number, reduce(getattr, path, owner), *args, **kwargs)

    code = compiled(source)
    names = {
        "_call_": call,
        "_method_": method,
        "_attribute_": lambda owner, path: gaps.attribute(owner, path, n),
        "_operate_": operate,
        "_compare_": compare,
    }
    for name in code.values:
        place = next((each for each in (columns, scope, DEFAULTS) if name in each), None)
        if place is None:
            raise _unknown("name", name, source, [*columns, *scope, *DEFAULTS])
        names[name] = place[name]
    for name in code.functions:
        if (function := function_named(name, scope)) is None:
            raise _unknown("function", name, source, [*RESERVED, *DEFAULTS])
        names["_function_" + name] = function
    try:
        with np.errstate(all="ignore"):
            return eval(code.code, names)
    except Exception as error:
        reason = f"{type(error).__name__}: {display(str(error))}"
        if "truth value of a Series" in reason:
            reason = "write & for 'and', | for 'or', %in% for 'in', and one comparison at a time."
        raise GPLSIAMError(f"Cannot evaluate {display(source)}: {reason}") from error


def _for_function(function: Any, args: Sequence[Any], kwargs: Mapping[str, Any]) -> Sequence[Any]:
    """Return the arguments with any factor in the form that a function can take."""
    if function is DEFAULTS["interaction"] and any(
        isinstance(each, AsFactor) and each.references for each in args
    ):
        raise ValueError("it sorts its levels; write relevel(interaction(...), ref=)")
    if any(function is each for each in TAKE_LABELS):
        is_test = len(args) == 2 and function is not DEFAULTS["interaction"]
        args = list(map(labels_of, with_labels(*args) if is_test else args))
    if not any(function is each for each in TAKE_FACTORS):
        refuse_factors(*args, *kwargs.values())
    return args


def _check_groups(keys: Sequence[Any], n: int | None) -> None:
    for key in keys:
        if gaps.is_column(key, n):
            check_column(str(getattr(key, "name", "groupby")), as_column(key, "groupby"))


def _unknown(what: str, name: str, source: str, known: list[str]) -> GPLSIAMError:
    if (what, name) == ("function", "lags"):
        return GPLSIAMError(
            f"In {display(source)}: lags() must be a covariate of an index, as in si(lags(x, 7)). "
            "Put any expression inside it."
        )
    return GPLSIAMError(
        f"Unknown {what} {display(name)!r} in {display(source)}.{suggestion(name, known)}"
    )
