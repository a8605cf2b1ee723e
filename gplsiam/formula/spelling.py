"""Rewrite a formula as analysts spell it into text that formulaic and `ast` both read.

A name that is no plain Python identifier travels as an alias that holds the name in hexadecimal,
so it can be restored anywhere without a table.
"""

import keyword
import re
from collections.abc import Collection

from gplsiam.errors import GPLSIAMError
from gplsiam.formula.limits import MAX_CHARACTERS, MAX_DEPTH

_STRING = r"""(?:"(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*')"""
_TOKEN = re.compile(
    rf"""Q\(\s*(?P<quoted>{_STRING})\s*\)
    | (?P<string>{_STRING})
    | (?P<backticked>`[^`]+`)
    | (?P<number>\d\w*(?:\.\w*)?)
    | (?P<name>[^\W\d](?:[\w\u0300-\u036f]|\.(?=\w))*)
    | (?P<other>.)""",
    re.VERBOSE | re.DOTALL,
)
_ALIAS = re.compile(r"_gplsiam_((?:[0-9a-f]{2})+)_")
_R_NAMES = {"as.factor": "factor", "as.numeric": "as_numeric"}
_CLOSING = {"(": ")", "[": "]", "{": "}"}


def alias(name: str) -> str:
    """Return the identifier that stands for a column's name."""
    if name.isascii() and name.isidentifier() and not keyword.iskeyword(name):
        return name
    return f"_gplsiam_{name.encode(errors='surrogatepass').hex()}_"


def display(source: str) -> str:
    """Restore the user's names in an expression. A bare name gets no backticks."""

    def restore(match: re.Match[str]) -> str:
        name = bytes.fromhex(match[1]).decode(errors="replace")
        plain = match[0] == source or name.replace(".", "_").isidentifier()
        return name if plain else f"`{name}`"

    return _ALIAS.sub(restore, source).replace("as_numeric(", "as.numeric(")


def error_at(text: str, position: int, message: str) -> GPLSIAMError:
    """Make an error that shows the place in the formula."""
    start = max(0, position - 40)
    line = re.sub(r"\s", " ", text[start : position + 36])
    return GPLSIAMError(f"{message}\n    {line}\n    {' ' * (position - start)}^")


def normalise(text: str, columns: Collection[str]) -> str:
    """Alias awkward names, translate R's spellings, and check length, brackets and `~`."""
    if len(text) > MAX_CHARACTERS:
        raise GPLSIAMError(
            f"The formula has {len(text):,} characters; the limit is {MAX_CHARACTERS:,}."
        )
    pieces: list[str] = []
    opened: list[int] = []
    tildes: list[int] = []
    for match in _TOKEN.finditer(text):
        token, place = match[0], match.start()
        if match["quoted"]:
            token = alias(match["quoted"][1:-1])
        elif match["backticked"]:
            token = alias(token[1:-1])
        elif match["name"]:
            token = _name(token, columns)
        elif token in _CLOSING:
            opened.append(place)
            if len(opened) > MAX_DEPTH:
                raise error_at(
                    text, place, f"The formula is nested deeper than the limit of {MAX_DEPTH}."
                )
        elif token in _CLOSING.values():
            if not opened or _CLOSING[text[opened.pop()]] != token:
                raise error_at(text, place, f"Unbalanced brackets: nothing opens this {token!r}.")
        elif token in ("'", '"', "`"):
            raise error_at(text, place, f"The quote {token} is never closed.")
        elif token == "^":
            token = "**"
        elif token == "~" and not opened:
            tildes.append(place)
        elif token.isspace():
            token = " "
        pieces.append(token)
    if opened:
        raise error_at(text, opened[-1], "Unbalanced brackets: this one is never closed.")
    if len(tildes) != 1:
        place = tildes[1] if tildes else 0
        raise error_at(text, place, "A formula needs exactly one '~', as in 'y ~ x + si(a, b)'.")
    return "".join(pieces)


def _name(token: str, columns: Collection[str]) -> str:
    if token in columns:
        return alias(token)
    if token in _R_NAMES:
        return _R_NAMES[token]
    # The longest dotted prefix that is a column is the column; the rest are its attributes.
    parts = token.split(".")
    for stop in range(min(len(parts) - 1, MAX_DEPTH), 0, -1):
        if (head := ".".join(parts[:stop])) in columns:
            return ".".join([alias(head), *parts[stop:]])
    return token
