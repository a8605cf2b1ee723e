"""How a formula's names travel through `ast` and formulaic, and come back as they were written.

A name that is no plain Python identifier travels as an alias that holds the name in hexadecimal,
so it can be restored anywhere without a table.
"""

import ast
import keyword
import re
from functools import lru_cache

from gplsiam.errors import GPLSIAMError

_ALIAS = re.compile(r"_gplsiam_((?:[0-9a-f]{2})+)_")
# R's dotted functions, and the identifiers under which they are evaluated.
R_FUNCTIONS = {"as.numeric": "as_numeric", "is.na": "is_na_", "is.element": "is_element_"}
# Calls that would mean something else than in R, or fail obscurely, with what to write instead.
_UNLIKE_R = {
    r"\bcontr\.\w+\(\d": "leave out the number of levels, as in contr.sum or "
    'contr.treatment(base="b")',
    r"\bas_numeric\((?:\w+\()*interaction\(": "its codes would depend on the rows; use a column",
    r"\binteraction\([^()]*, \w+=(?!=)": "interaction() takes only columns, and no options",
}


def refuse_unlike_r(source: str) -> None:
    """Refuse the few R idioms that an expression would misread."""
    for pattern, advice in _UNLIKE_R.items():
        if "(" in source and re.search(pattern, source):
            raise GPLSIAMError(f"In {display(source)}: {advice}.")


def alias(name: str) -> str:
    """Return the identifier that stands for a column's name."""
    if name.isascii() and name.isidentifier() and not keyword.iskeyword(name):
        return name
    return f"_gplsiam_{name.encode(errors='surrogatepass').hex()}_"


@lru_cache(maxsize=1024)
def display(source: str) -> str:
    """Restore the user's names in an expression. A bare name gets no backticks."""

    def restore(match: re.Match[str]) -> str:
        name = bytes.fromhex(match[1]).decode(errors="replace")
        plain = match[0] == source or name.replace(".", "_").isidentifier()
        return name if plain else f"`{name}`"

    shown = _ALIAS.sub(restore, source)
    for written, identifier in R_FUNCTIONS.items():
        shown = shown.replace(f"{identifier}(", f"{written}(")
    return shown


def unpadded(header: str) -> str:
    """Return a header without the spaces, quotes and byte-order mark that files leave on it."""
    return header.strip().removeprefix("ï»¿").strip('\ufeff\xa0 "')


def syntax_tree(source: str) -> ast.expr:
    """Parse one expression."""
    try:
        return ast.parse(source.strip(), mode="eval").body
    except (SyntaxError, ValueError, RecursionError, MemoryError, Warning) as error:
        reason = getattr(error, "msg", error)
        advice = "Put a column name with unusual characters in backticks."
        if ":" in source:
            advice = "Inside a call, write a product as I(a * b)."
        if re.search(r"\bas\.\w+\(", source):
            advice = "Of R's conversions, there are as.numeric() and as.factor()."
        if re.search("!(?!=)", source):
            advice = "For R's !, write ~ before a call or brackets, as in ~is.na(x) or ~(x > 0)."
        raise GPLSIAMError(
            f"Cannot read {display(source).strip()[:200]} in the formula: {reason}. {advice}"
        ) from None


def canonical(source: str) -> str:
    """Return an expression in the one spelling that serves as its label."""
    try:
        return ast.unparse(syntax_tree(source))
    except RecursionError:
        raise GPLSIAMError(f"{display(source)[:60]}... is too long; split it.") from None


def bare(source: str) -> str:
    """Return what `C()` or `factor()` is put around, or else the expression itself."""
    match = re.fullmatch(r"(?:C|factor)\((.*)\)", source)
    return match[1] if match else source
