"""Compile and evaluate the Python expressions in a formula."""

import ast
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import lru_cache
from types import CodeType
from typing import Any

import numpy as np

from gplsiam.errors import GPLSIAMError, suggestion
from gplsiam.formula.functions import DEFAULTS, RESERVED
from gplsiam.formula.limits import check_coefficients
from gplsiam.formula.spelling import display

# What the stateful transforms of one expression have learned, by the number of their call.
State = dict[int, dict[str, Any]]


@dataclass(frozen=True)
class Compiled:
    """An expression's code, and the names that it reads as values and calls as functions."""

    code: CodeType
    values: tuple[str, ...]
    functions: tuple[str, ...]


class _Rewriter(ast.NodeTransformer):
    """Route every call through a hook, and keep `C(...)` apart from a column named `C`."""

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

    def visit_Call(self, node: ast.Call) -> ast.AST:
        self.calls += 1
        number = ast.Constant(self.calls)
        if isinstance(node.func, ast.Name):
            self.functions[node.func.id] = None
            function = ast.Name("_function_" + node.func.id, ast.Load())
        else:
            function = self.visit(node.func)
        return ast.Call(
            ast.Name("_call_", ast.Load()),
            [number, function, *map(self.visit, node.args)],
            [self.visit(keyword) for keyword in node.keywords],
        )


def syntax_tree(source: str) -> ast.expr:
    """Parse one expression."""
    try:
        return ast.parse(source.strip(), mode="eval").body
    except (SyntaxError, ValueError, RecursionError, MemoryError, Warning) as error:
        raise GPLSIAMError(
            f"Cannot read {display(source)[:200]!r} in the formula: {error}. Put a column name "
            "with unusual characters in backticks."
        ) from None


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
        # `from math import log` must not hide the `log` that takes a column.
        scalar_only = getattr(function, "__module__", None) == "math" and name in DEFAULTS
        if name not in RESERVED and callable(function) and not scalar_only:
            found[name] = function
    return found


def written_name(name: str, source: str) -> str:
    """Return a name as the user wrote it, with any dotted tail (`Solar.R`)."""
    match = re.search(rf"\b{re.escape(name)}\b(?:\.\w+)*", source)
    return display(match[0] if match else name)


def evaluate(
    source: str,
    columns: Mapping[str, Any],
    scope: Mapping[str, Any],
    state: State,
    observe: Callable[[int, Any, tuple[Any, ...], dict[str, Any]], None] | None = None,
) -> Any:
    """Evaluate an expression. Stateful transforms learn into `state`, or reuse what it holds.

    `observe` is shown each call of a stateful transform: number, function and arguments.
    """

    def call(number: int, function: Any, /, *args: Any, **kwargs: Any) -> Any:
        if getattr(function, "__is_stateful_transform__", False):
            # poly() and bs() allocate their columns before anything else could refuse them.
            for size in (*args[1:2], kwargs.get("df"), kwargs.get("degree")):
                check_coefficients(size if isinstance(size, int) else 0, display(source))
            if observe is not None:
                observe(number, function, args, kwargs)
            kwargs["_state"] = state.setdefault(number, {})
        return function(*args, **kwargs)

    code = compiled(source)
    names: dict[str, Any] = {"_call_": call}
    for name in code.values:
        names[name] = _find(name, source, "name", columns, scope, DEFAULTS)
    for name in code.functions:
        own = {name: scope[name]} if callable(scope.get(name)) else {}
        names["_function_" + name] = _find(name, source, "function", RESERVED, own, DEFAULTS)
    try:
        with np.errstate(all="ignore"):
            return eval(code.code, names)
    except Exception as error:
        raise GPLSIAMError(
            f"Cannot evaluate {display(source)}: {type(error).__name__}: {display(str(error))}"
        ) from error


def _find(name: str, source: str, what: str, *places: Mapping[str, Any]) -> Any:
    for place in places:
        if name in place:
            return place[name]
    known = [other for place in places for other in place]
    raise GPLSIAMError(
        f"Unknown {what} {display(name)!r} in {display(source)}.{suggestion(name, known)}"
    )
