"""Split a formula into its response, linear terms, smooth calls and offsets."""

import ast
import math
import re
import warnings
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

from formulaic.parser import DefaultFormulaParser

from gplsiam.errors import GPLSIAMError
from gplsiam.formula.expressions import captured, evaluate, syntax_tree
from gplsiam.formula.limits import MAX_COEFFICIENTS, check_coefficients
from gplsiam.formula.spelling import alias, display, normalise

_SMOOTHS = ("s", "si", "te")
_SPECIAL = re.compile(r"(?<![\w.])(s|si|te|ti|t2|offset)\s*\(")
_BAR = "'|' has no meaning here. For a random effect write s(g, bs='re')."
_PARSER = DefaultFormulaParser()


@dataclass(frozen=True)
class SmoothCall:
    """One `s()`, `si()` or `te()` as written. Expressions are held as aliased source."""

    text: str
    function: str
    variables: tuple[str, ...]
    by: str | None
    options: dict[str, Any]

    def error(self, message: str) -> GPLSIAMError:
        """Make an error that quotes the call."""
        return GPLSIAMError(f"In {self.text}: {message}")


@dataclass(frozen=True)
class Product:
    """A linear term: a constant times a product of factors. The intercept has no factors."""

    factors: tuple[str, ...]
    multiplier: float = 1.0


@dataclass(frozen=True)
class Formula:
    """A parsed formula."""

    text: str
    response: str
    linear: tuple[Product, ...]
    smooths: tuple[SmoothCall, ...]
    offsets: tuple[str, ...]


def parse(text: str, columns: Collection[str], scope: Mapping[str, Any]) -> Formula:
    """Parse a formula. Options such as `k=K` are evaluated now, in the caller's `scope`."""
    if not isinstance(text, str):
        raise GPLSIAMError(f"The formula must be a string, not {type(text).__name__}.")
    response, terms = _terms(normalise(text, columns), tuple(columns))
    linear, smooths, offsets = [], [], []
    for product in terms:
        calls = [call for factor in product.factors if (call := _special_call(factor))]
        if not calls:
            linear.append(product)
        elif len(product.factors) > 1 or product.multiplier != 1:
            raise GPLSIAMError(
                f"In {':'.join(map(display, product.factors))}: a smooth or an offset cannot be "
                "part of an interaction. For a curve per group write s(x, by=g); for a surface, "
                "te(a, b); for an index, si(a, b)."
            )
        elif ast.unparse(calls[0].func) == "offset":
            offsets.append(_offset(calls[0]))
        else:
            smooths.append(_smooth(calls[0], scope))
    if _special_call(response):
        raise GPLSIAMError(f"The response cannot be {display(response)}; move it right of '~'.")
    linear.sort(key=lambda product: len(product.factors))
    return Formula(" ".join(text.split()), response, tuple(linear), tuple(smooths), tuple(offsets))


@lru_cache(maxsize=64)
def _terms(text: str, columns: tuple[str, ...]) -> tuple[str, tuple[Product, ...]]:
    """Apply formulaic's grammar. It takes a tenth of a small fit, so refits reuse the result."""
    context = {"__formulaic_variables_available__": [alias(name) for name in columns]}
    check_coefficients(text.count("+") - 1, "the number of terms")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            if re.search(r"[*:/%]", text):
                _count_terms(_PARSER.get_ast(text, context=context), len(columns))
            parts: Any = _PARSER.get_terms(text, context=context)
    except GPLSIAMError:
        raise
    except Exception as error:
        if "`|`" in str(error):
            raise GPLSIAMError(_BAR) from None
        reason = re.sub(r"\x1b\[[0-9;]*m", "", display(str(error)))[:600]
        raise GPLSIAMError(f"Cannot read the formula: {reason or type(error).__name__}") from None
    left, right = getattr(parts, "lhs", ()), getattr(parts, "rhs", ())
    if isinstance(left, tuple) or len(left) != 1:
        raise GPLSIAMError("The formula needs one response left of '~', as in 'y ~ x'.")
    if isinstance(right, tuple):
        raise GPLSIAMError(_BAR)
    response = _product(next(iter(left)))
    if len(response.factors) != 1 or response.multiplier != 1:
        raise GPLSIAMError("The response must be one column or expression; wrap sums in I().")
    return response.factors[0], tuple(map(_product, right))


def _count_terms(root: Any, n_columns: int) -> None:
    """Refuse `a*b*c*...` and `(...)**9` from their size, since expanding them takes for ever."""
    order, stack = [], [root]
    while stack:
        order.append(node := stack.pop())
        stack.extend(getattr(node, "args", ()))
    sizes: dict[int, float] = {}
    for node in reversed(order):
        parts = [sizes[id(child)] for child in getattr(node, "args", ())]
        symbol = getattr(getattr(node, "operator", None), "symbol", None)
        size: float = sum(parts) or 1
        if symbol == ".":
            size = n_columns
        elif symbol in (":", "*"):
            size = math.prod(parts) + (size if symbol == "*" else 0)
        elif symbol == "**" and (power := str(node.args[1])).isdigit():
            size = sum(math.comb(int(parts[0]), i + 1) for i in range(min(int(power), 30)))
            # formulaic visits every ordered tuple of terms.
            if int(power) > 30 or parts[0] ** int(power) > 20 * MAX_COEFFICIENTS:
                size = math.inf
        check_coefficients(size - 2, "the formula's interactions")
        sizes[id(node)] = size


def _product(term: Any) -> Product:
    factors, multiplier = [], 1.0
    for factor in term.factors:
        if factor.eval_method.value != "literal":
            factors.append(factor.expr)
        elif re.fullmatch(r"[0-9]+\.?[0-9]*|\.[0-9]+", factor.expr):
            multiplier *= float(factor.expr)
        else:
            raise GPLSIAMError(f"{factor.expr} is no term. Put a column's name in backticks.")
    return Product(tuple(factors), multiplier)


def _special_call(source: str) -> ast.Call | None:
    """Return the call if the factor is a smooth or an offset; refuse one buried in a function."""
    if not _SPECIAL.search(source):
        return None
    tree = syntax_tree(source)
    for node in ast.walk(tree):
        if not (isinstance(node, ast.Call) and isinstance(node.func, ast.Name)):
            continue
        if node.func.id in ("ti", "t2"):
            raise GPLSIAMError(f"In {display(source)}: {node.func.id}() is not offered; use te().")
        if node.func.id in (*_SMOOTHS, "offset") and node is not tree:
            raise GPLSIAMError(
                f"In {display(source)}: {node.func.id}() must be a term of its own, not part of "
                "an expression."
            )
    if isinstance(tree, ast.Call) and ast.unparse(tree.func) in (*_SMOOTHS, "offset"):
        return tree
    return None


def _offset(call: ast.Call) -> str:
    if len(call.args) != 1 or call.keywords:
        raise GPLSIAMError(f"In {display(ast.unparse(call))}: offset() takes one expression.")
    return ast.unparse(call.args[0])


def _smooth(call: ast.Call, scope: Mapping[str, Any]) -> SmoothCall:
    text = display(ast.unparse(call))
    variables = tuple(ast.unparse(argument) for argument in call.args)
    if not variables or any(isinstance(argument, ast.Constant) for argument in call.args):
        raise GPLSIAMError(
            f"In {text}: give the covariates without quotes, then options by name, as in "
            "s(x, k=10)."
        )
    if len(set(variables)) < len(variables):
        twice = next(name for name in variables if variables.count(name) > 1)
        raise GPLSIAMError(f"In {text}: {display(twice)} is given twice; remove one.")
    sources = {keyword.arg: ast.unparse(keyword.value) for keyword in call.keywords}
    if None in sources or len(sources) < len(call.keywords):
        raise GPLSIAMError(f"In {text}: give each option once, by name.")
    by = sources.pop("by", "None")
    options = {}
    for name, source in sources.items():
        try:
            options[str(name)] = evaluate(source, {}, captured(source, scope, {}), {})
        except GPLSIAMError as error:
            raise GPLSIAMError(f"In {text}, option {name}=: {error}") from None
    function = ast.unparse(call.func)
    return SmoothCall(text, function, variables, None if by == "None" else by, options)
