"""Split a formula into its response, linear terms, smooth calls and offsets."""

import ast
import re
from collections.abc import Collection
from functools import lru_cache
from typing import Any, Literal

from gplsiam._frozen import frozen
from gplsiam.errors import GPLSIAMError
from gplsiam.formula.bars import without_bars
from gplsiam.formula.grammar import BAR, Product, products
from gplsiam.formula.r_operators import as_python
from gplsiam.formula.spelling import alias, canonical, display, syntax_tree, unpadded
from gplsiam.formula.tokens import Bracket, Token, join, two_sides

BETWEEN_FORMULAS = "; "  # where those of several predictors are shown as one
_SMOOTHS = ("s", "si", "te", "ti", "t2", "ridge")
_SPECIAL = re.compile(r"(?<![\w.])(s|si|te|ti|t2|ridge|offset)\s*\(")


@frozen
class Run:
    """Neighbours among the covariates of a call: written singly, as a list, as lags, as a matrix
    that a smooth is summed over, or as the means behind an `ewma()`.
    """

    kind: Literal["single", "list", "lags", "summed", "ewma"]
    size: int


@frozen
class SmoothCall:
    """One `s()`, `si()` or `te()` as written.

    Expressions are held as aliased source. So are the `options`, until the terms are planned.
    Once lists and lags are spelt out in `variables`, `written` keeps them as they were.

    A surface of a learnt variable or of lags has a call for each argument in `parts`, whose
    function is "index", "ewma" or "column". One that is read at some `lags` has the `copies` of its
    variables at each.
    """

    text: str
    function: str
    variables: tuple[str, ...]
    by: str | None
    options: dict[str, Any]
    written: tuple[str, ...] = ()
    runs: tuple[Run, ...] = ()
    parts: tuple["SmoothCall", ...] = ()
    lags: tuple[int, ...] = ()
    copies: tuple[tuple[str, ...], ...] = ()

    def error(self, message: str) -> GPLSIAMError:
        """Make an error that quotes the call."""
        return GPLSIAMError(f"In {self.text}: {message}")


@frozen
class Formula:
    """A parsed formula. `adds_columns` says that its left side is written like `wins + losses`."""

    text: str
    response: str
    linear: tuple[Product, ...]
    smooths: tuple[SmoothCall, ...]
    offsets: tuple[str, ...]
    adds_columns: bool
    strata: tuple[str, ...] = ()
    clusters: tuple[str, ...] = ()


def parse(text: str, columns: Collection[str]) -> Formula:
    """Parse a formula, given the names of the data's columns."""
    if not isinstance(text, str):
        raise GPLSIAMError(f"The formula must be a string, not {type(text).__name__}.")
    return _parse(text, tuple(columns))


# Parsing takes a tenth of a small fit, so refits reuse the result.
@lru_cache(maxsize=64)
def _parse(text: str, columns: tuple[str, ...]) -> Formula:
    left, right = two_sides(text, {*columns, *map(unpadded, columns)})
    response = _response(left)
    used = {node.id for node in ast.walk(syntax_tree(response)) if isinstance(node, ast.Name)}
    others = [name for name in columns if not used & {alias(name), alias(unpadded(name))}]
    terms = products(without_bars(right), [alias(name) for name in others])
    linear = []
    smooths = []
    offsets = []
    strata: list[str] = []
    clusters: list[str] = []
    for product in terms:
        calls = [call for factor in product.factors if (call := _special_call(factor))]
        if any(factor.startswith("strata(") for factor in product.factors):
            strata += _strata(product)
        elif any(factor.startswith("cluster(") for factor in product.factors):
            clusters.append(_cluster(product))
        elif not calls:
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
            smooths.append(smooth_call(calls[0]))
    if _special_call(response):
        raise GPLSIAMError(f"The response cannot be {display(response)}; move it right of '~'.")
    linear.sort(key=lambda product: len(product.factors))
    adds_columns = "+" in left and re.fullmatch(r"[^\W\d]\w* \+ [^\W\d]\w*", response) is not None
    shown = " ".join(text.split())
    parts = tuple(linear), tuple(smooths), tuple(offsets)
    return Formula(shown, response, *parts, adds_columns, tuple(strata), tuple(clusters))


def _response(tokens: list[Token]) -> str:
    """Read the left side as arithmetic, as R does."""
    if not join(tokens).strip():
        raise GPLSIAMError("The formula needs one response left of '~', as in 'y ~ x'.")
    if "|" in tokens:
        raise GPLSIAMError(BAR)
    unbraced = [
        Bracket("(", token.inside) if isinstance(token, Bracket) and token.opening == "{" else token
        for token in tokens
    ]
    return canonical(as_python(unbraced))


def _special_call(source: str) -> ast.Call | None:
    """Return the call if the factor is a smooth or an offset; refuse one buried in a function."""
    if not _SPECIAL.search(source):
        return None
    tree = syntax_tree(source)
    for node in ast.walk(tree):
        if not (isinstance(node, ast.Call) and isinstance(node.func, ast.Name)):
            continue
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


def _strata(product: Product) -> list[str]:
    call = syntax_tree(product.factors[0])
    if len(product.factors) > 1 or not isinstance(call, ast.Call) or call.keywords or not call.args:
        raise GPLSIAMError(
            "strata() is a term of its own that lists columns, as in strata(g, h). For an effect "
            "that "
            "differs between strata, add x:g."
        )
    return [ast.unparse(argument) for argument in call.args]


def _cluster(product: Product) -> str:
    match = re.fullmatch(r"cluster\((\w+)\)", ":".join(product.factors))
    if not match:
        raise GPLSIAMError(
            "cluster() is a term of its own that names one column, as in cluster(id). It means "
            "groups='id'; for two ways of clustering, write it twice."
        )
    return display(match[1])


def smooth_call(call: ast.Call) -> SmoothCall:
    """Take a call apart."""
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
    options = {str(name): source for name, source in sources.items()}
    function = ast.unparse(call.func)
    return SmoothCall(
        text, function, variables, None if by in ("None", "NULL", "NA") else by, options
    )
