"""Expand the right side of a formula into products of factors, by formulaic's grammar.

formulaic sees each call or brace as a numbered name, so it never reads Python code itself.
"""

import math
import re
from collections.abc import Sequence
from typing import Any

from formulaic.parser import DefaultFormulaParser

from gplsiam._frozen import frozen
from gplsiam.errors import GPLSIAMError
from gplsiam.formula.limits import MAX_COEFFICIENTS, check_coefficients
from gplsiam.formula.r_operators import as_python
from gplsiam.formula.spelling import canonical, display
from gplsiam.formula.tokens import Bracket, Token, join

BAR = "'|' has no meaning here. Add a random effect in brackets, as in y ~ x + (1 | g)."
_PARSER = DefaultFormulaParser()
_PLACEHOLDER = re.compile(r"_factor(\d+)_")
_MOST_POWER = 30  # of (a + b + ...)**n; beyond it no model is within the limits


@frozen
class Product:
    """A linear term: a constant times a product of factors. The intercept has no factors."""

    factors: tuple[str, ...]
    multiplier: float = 1.0


def products(tokens: list[Token], available: Sequence[str]) -> tuple[Product, ...]:
    """Return the terms. `available` lists the columns for which `.` stands."""
    numbers: dict[str, int] = {}
    text = "_response_ ~ " + _masked(tokens, numbers)
    text += " - 1" * (_intercept(tokens) is False)
    sources = list(numbers)

    def unmask(masked: str) -> str:
        return _PLACEHOLDER.sub(lambda match: sources[int(match[1])], masked)

    check_coefficients(text.count("+") - 1, "the number of terms")
    context = {"__formulaic_variables_available__": list(available)}
    try:
        if re.search(r"[*:/]", text):
            _check_size(_PARSER.get_ast(text, context=context), len(available))
        parts: Any = _PARSER.get_terms(text, context=context)
    except GPLSIAMError:
        raise
    except Exception as error:
        reason = re.sub(r"\x1b\[[0-9;]*m", "", display(unmask(str(error))))
        reason = reason.replace("_response_", "...")[:600] or type(error).__name__
        raise GPLSIAMError(f"Cannot read the formula: {reason}") from None
    found = map(_product, parts.rhs)
    return tuple(Product(tuple(map(unmask, each.factors)), each.multiplier) for each in found)


def _intercept(tokens: list[Token]) -> bool | None:
    """Return the last word on the intercept. As in R, one inside brackets counts too."""
    wanted = None
    terms = [token for token in tokens if token != " "]
    for before, token, after in zip(["+", *terms], terms, [*terms[1:], "+"]):
        if isinstance(token, Bracket) and token.opening == "(" and before in ("+", "*"):
            inner = _intercept(token.inside)
            wanted = wanted if inner is None else inner
        elif token in ("0", "1") and before in ("+", "-") and after in ("+", "-"):
            wanted = (token == "1") == (before == "+")
    return wanted


def _masked(tokens: list[Token], numbers: dict[str, int], subtracted: bool = False) -> str:
    """Return the text with a placeholder for each expression, whose source joins `numbers`."""
    pieces = []
    start = 0
    is_negative = subtracted
    previous: Token = ""
    while start < len(tokens):
        token = tokens[start]
        stop = _end_of_call(tokens, start)
        if isinstance(token, Bracket) and token.opening != "{":
            if previous == "%in%":
                raise GPLSIAMError(
                    f"Write %in% {display(str(token))} as an interaction, as in x:g:h or x:(g + h)."
                )
            pieces.append(
                str(Bracket(token.opening, [_masked(token.inside, numbers, is_negative)]))
            )
        elif isinstance(token, Bracket) or stop > start + 1:
            inside = token.inside if isinstance(token, Bracket) else tokens[start:stop]
            source = canonical(as_python(inside))
            if is_negative and source.startswith("offset("):
                raise GPLSIAMError(
                    f"{display(source)} cannot be subtracted. To change its sign write offset(-x)."
                )
            placeholder = f"_factor{numbers.setdefault(source, len(numbers))}_"
            pieces.append(source if source.isidentifier() else placeholder)
        elif token == "|":
            raise GPLSIAMError(BAR)
        else:
            # In R, `a %in% b` is the interaction alone.
            pieces.append(":" if token == "%in%" else token)
            if token in ("+", "-"):
                is_negative = subtracted or token == "-"
        previous = previous if token == " " else token
        start = stop
    return join(pieces)


def _end_of_call(tokens: list[Token], start: int) -> int:
    """Return where a chain such as `x.clip(0).abs()` ends, or the next place if none starts."""
    stop = start + 1
    first = tokens[start]
    if isinstance(first, Bracket) or not first[0].isidentifier():
        return stop
    while stop < len(tokens):
        ahead = stop + (tokens[stop] == " " and stop + 1 < len(tokens))
        token = tokens[ahead]
        if isinstance(token, Bracket) and token.opening != "{":
            stop = ahead + 1
        elif tokens[stop] == "." and stop + 1 < len(tokens):
            stop += 2
        else:
            break
    return stop


def _check_size(root: Any, n_columns: int) -> None:
    """Refuse `a*b*c*...` and `(...)**9` from their size, since expanding them takes for ever."""
    order = []
    stack = [root]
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
        elif symbol == "**" and (written := str(node.args[1])).isdigit():
            power = int(written)
            size = sum(math.comb(int(parts[0]), i + 1) for i in range(min(power, _MOST_POWER)))
            # formulaic visits every ordered tuple of terms.
            if power > _MOST_POWER or parts[0] ** power > 20 * MAX_COEFFICIENTS:
                size = math.inf
        check_coefficients(size - 2, "the formula's interactions")
        sizes[id(node)] = size


def _product(term: Any) -> Product:
    factors = []
    multiplier = 1.0
    for factor in term.factors:
        if factor.eval_method.value != "literal":
            factors.append(factor.expr)
        elif re.fullmatch(r"[0-9]+\.?[0-9]*|\.[0-9]+", factor.expr):
            multiplier *= float(factor.expr)
        else:
            raise GPLSIAMError(f"{factor.expr} is no term. Put a column's name in backticks.")
    return Product(tuple(factors), multiplier)
