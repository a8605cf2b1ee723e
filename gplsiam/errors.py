"""The package's error and warning, and helpers that word them."""

import difflib
import numbers
import sys
import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from types import FrameType

_PACKAGE = str(Path(__file__).parent)
_IS_QUIET = ContextVar("is_quiet", default=False)


class GPLSIAMError(ValueError):
    """Bad input. The message names the column or term, the cause and the way out."""


class GPLSIAMWarning(UserWarning):
    """A result that is doubtful, such as a fit that did not converge."""


def warn(message: str) -> None:
    """Issue a `GPLSIAMWarning` that points at the caller's own line."""
    if _IS_QUIET.get():
        return
    level = 1
    frame: FrameType | None = sys._getframe()
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame = frame.f_back
        level = level + 1
    warnings.warn(message, GPLSIAMWarning, stacklevel=level)


@contextmanager
def quietly() -> Iterator[None]:
    """Hold back the package's warnings in this thread. A filter of warnings would act on all."""
    token = _IS_QUIET.set(True)
    try:
        yield
    finally:
        _IS_QUIET.reset(token)


def suggestion(name: object, known: Iterable[object]) -> str:
    """Return " Did you mean ...?" with the nearest known name, or "" if none is near."""
    folded = {str(other).casefold(): other for other in known}
    nearest = difflib.get_close_matches(str(name).casefold()[:200], folded, n=1)
    return f" Did you mean {folded[nearest[0]]!r}?" if nearest else ""


def listing(values: Iterable[object], most: int = 8) -> str:
    """Join the first few values for a message."""
    shown = [repr(value) for value in values]
    return ", ".join(shown[:most]) + (", ..." if len(shown) > most else "")


def count_rows(count: int) -> str:
    """Return "1 row" or "12 rows"."""
    return f"{count:,} row" + ("" if count == 1 else "s")


def check_choice(what: str, value: object, choices: Iterable[str]) -> None:
    """Refuse an option's value unless it is among `choices`."""
    choices = list(choices)
    if not isinstance(value, str) or value not in choices:
        raise GPLSIAMError(
            f"{what} must be one of {listing(choices, 20)}, not {value!r}."
            + suggestion(value, choices)
        )


def check_whole(what: str, value: object, least: int) -> None:
    """Refuse an option's value unless it is a whole number of at least `least`."""
    if not isinstance(value, numbers.Integral) or isinstance(value, bool) or int(value) < least:
        raise GPLSIAMError(f"{what} must be a whole number of at least {least}, not {value!r}.")


def some(labels: Sequence[str], most: int = 6) -> str:
    """Join the first few labels of terms for a note, and count the rest."""
    return "; ".join(labels[:most]) + f" and {len(labels) - most} more" * (len(labels) > most)
