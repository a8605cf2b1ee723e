"""Write an expression's R operators as Python, with R's precedence."""

from collections.abc import Collection

from gplsiam.errors import GPLSIAMError
from gplsiam.formula.spelling import R_FUNCTIONS, display
from gplsiam.formula.tokens import Bracket, Token, join

_SEPARATORS = (",", "=", ":", "if", "else", "for", "and", "or")
_LOGICAL = ("&", "|")
_COMPARISONS = ("<", ">", "<=", ">=", "==", "!=")
_ARITHMETIC = ("+", "-", "*", "/", "//", "%", "@")
_INFIXES = {
    "%%": "(({}) % ({}))",
    "%/%": "(({}) // ({}))",
    "%in%": R_FUNCTIONS["is.element"] + "({}, {})",
}


def as_python(tokens: list[Token]) -> str:
    """Return the source of an expression, or of a list of arguments."""
    flat: list[Token] = [
        Bracket(token.opening, [as_python(token.inside)]) if isinstance(token, Bracket) else token
        for token in tokens
    ]
    parts, separators = _split(flat, _SEPARATORS)
    return _interleave([_logical(part) for part in parts], separators)


def _logical(tokens: list[Token]) -> str:
    """In R `&` and `|` bind less tightly than a comparison; in Python they bind more tightly."""
    parts, operators = _split(tokens, _LOGICAL)
    sources = [_arithmetic(part) for part in parts]
    compares = [any(token in (*_COMPARISONS, "%in%") for token in part) for part in parts]
    if not operators or not any(token in _COMPARISONS for token in tokens):
        return _interleave(sources, operators)
    # With a comparison in every part Python's reading is an error, so only R's can be meant.
    if all(compares):
        return _interleave([f"({source})" for source in sources], operators)
    raise GPLSIAMError(
        f"R and Python read {display(join(tokens)).strip()} differently. Put each comparison in "
        "brackets, as in flag & (x > 0)."
    )


def _arithmetic(tokens: list[Token]) -> str:
    """R's `%op%` binds more tightly than `*`, and less tightly than a sign or a power."""
    parts, operators = _split(tokens, (*_ARITHMETIC, *_COMPARISONS))
    sources = []
    for part in parts:
        operands, infixes = _split(part, _INFIXES)
        source = join(operands[0])
        for infix, operand in zip(infixes, operands[1:]):
            source = _INFIXES[infix].format(source, join(operand))
        sources.append(source)
    return _interleave(sources, operators)


def _split(tokens: list[Token], at: Collection[str]) -> tuple[list[list[Token]], list[str]]:
    """Split at binary operators. A sign stays with its operand."""
    parts: list[list[Token]] = [[]]
    operators: list[str] = []
    expects_operand = True
    for token in tokens:
        is_sign = expects_operand and token in ("+", "-")
        if isinstance(token, str) and token in at and not is_sign:
            parts.append([])
            operators.append(token)
        else:
            parts[-1].append(token)
        if token != " ":
            expects_operand = token in (*_ARITHMETIC, *_COMPARISONS, *_INFIXES, "**")
    return parts, operators


def _interleave(sources: list[str], operators: list[str]) -> str:
    return "".join(source + operator for source, operator in zip(sources, [*operators, ""]))
