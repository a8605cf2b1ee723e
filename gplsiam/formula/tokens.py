"""Cut a formula into tokens, nested by their brackets, with awkward names aliased."""

import re
from collections.abc import Collection, Iterable

from gplsiam._frozen import frozen
from gplsiam.errors import GPLSIAMError
from gplsiam.formula.limits import MAX_CHARACTERS, MAX_DEPTH
from gplsiam.formula.spelling import R_FUNCTIONS, alias

_STRING = r"""(?:"(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*')"""
_TOKEN = re.compile(
    rf"""Q\(\s*(?P<quoted>{_STRING})\s*\)
    | (?P<string>{_STRING})
    | (?P<backticked>`[^`]+`)
    | (?P<number>\d+\.?\d*[eE][-+]\d+|\d\w*(?:\.\w*)?)
    | (?P<name>[^\W\d](?:[\w\u0300-\u036f]|\.(?=\w))*)
    | (?P<operator>%in%|%/%|%%|\*\*|//|<<|>>|[<>=!]=)
    | (?P<other>\s+|.)""",
    re.VERBOSE | re.DOTALL,
)
_R_NAMES = R_FUNCTIONS | {
    "as.factor": "factor",
    "Boundary.knots": "Boundary_knots",
    "include.lowest": "include_lowest",
}
_CLOSING = {"(": ")", "[": "]", "{": "}"}
_LONGEST_RANGE = 1_000


@frozen
class Bracket:
    """The tokens between an opening bracket and its partner."""

    opening: str
    inside: list["Token"]

    def __str__(self) -> str:
        return self.opening + join(self.inside) + _CLOSING[self.opening]


Token = str | Bracket


def join(tokens: Iterable[Token]) -> str:
    """Return the text of some tokens."""
    return "".join(map(str, tokens))


def two_sides(text: str, columns: Collection[str]) -> tuple[list[Token], list[Token]]:
    """Return the tokens left and right of the formula's `~`."""
    tokens, tildes = _nest(text, columns)
    if len(tildes) != 1:
        place = tildes[1] if tildes else 0
        raise _error_at(text, place, "A formula needs exactly one '~', as in 'y ~ x + si(a, b)'.")
    middle = tokens.index("~")
    return tokens[:middle], tokens[middle + 1 :]


def right_side(text: str) -> str:
    """Return the text after the `~` that is in no bracket or quote, or all of it if none is."""
    tildes = _nest(text, ())[1]
    return text[tildes[0] + 1 :] if tildes else text


def _nest(text: str, columns: Collection[str]) -> tuple[list[Token], list[int]]:
    """Return the outermost tokens, and the place of each `~` among them."""
    if len(text) > MAX_CHARACTERS:
        raise GPLSIAMError(
            f"The formula has {len(text):,} characters; the limit is {MAX_CHARACTERS:,}."
        )
    levels: list[list[Token]] = [[]]
    opened: list[int] = []
    tildes: list[int] = []
    for match in _TOKEN.finditer(text):
        token = _respell(match, columns)
        place = match.start()
        if token in _CLOSING:
            opened.append(place)
            levels.append([])
            if len(opened) > MAX_DEPTH:
                message = f"The formula is nested deeper than the limit of {MAX_DEPTH}."
                raise _error_at(text, place, message)
        elif token in _CLOSING.values():
            if not opened or _CLOSING[text[opened[-1]]] != token:
                raise _error_at(text, place, f"Unbalanced brackets: nothing opens this {token!r}.")
            inside = levels.pop()
            opening = text[opened.pop()]
            levels[-1].append(Bracket(opening, _with_ranges(inside) if opening == "(" else inside))
        elif token in ("'", '"', "`"):
            raise _error_at(text, place, f"The quote {token} is never closed.")
        elif token == "#":
            raise _error_at(text, place, "A formula cannot hold a comment; remove it.")
        else:
            if token == "~" and not opened:
                tildes.append(place)
            levels[-1].append(token)
    if opened:
        raise _error_at(text, opened[-1], "Unbalanced brackets: this one is never closed.")
    return levels[0], tildes


def _with_ranges(tokens: list[Token]) -> list[Token]:
    """Write out R's `1:4`, where it is a whole argument or follows `%in%`."""
    tokens = list(tokens)
    for j in reversed([j for j, token in enumerate(tokens) if token == ":" and j]):
        first, last = str(tokens[j - 1]), join(tokens[j + 1 : j + 2])
        before = [token for token in tokens[: j - 1] if token != " "][-1:]
        after = [token for token in tokens[j + 2 :] if token != " "][:1]
        is_alone = before in ([], [","], ["="], ["%in%"]) and after in ([], [","], ["&"], ["|"])
        if is_alone and first.isdecimal() and last.isdecimal():
            values = range(int(first), int(last) + 1)
            if values and int(last) - int(first) < _LONGEST_RANGE:
                tokens[j - 1 : j + 2] = ["c", Bracket("(", [", ".join(map(str, values))])]
    return tokens


def _respell(match: re.Match[str], columns: Collection[str]) -> str:
    token = match[0]
    if match["quoted"]:
        return alias(match["quoted"][1:-1])
    if match["backticked"]:
        return alias(token[1:-1])
    if match["name"]:
        return _name(token, columns)
    if token == "^":
        return "**"
    return " " if token.isspace() else token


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


def _error_at(text: str, position: int, message: str) -> GPLSIAMError:
    start = max(0, position - 40)
    line = re.sub(r"\s", " ", text[start : position + 36])
    return GPLSIAMError(f"{message}\n    {line}\n    {' ' * (position - start)}^")
