"""Levels of categorical values, and the faults that spreadsheets leave in text columns."""

import re
import unicodedata
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from gplsiam._typing import Array
from gplsiam.data.columns import Column
from gplsiam.errors import GPLSIAMError, listing, warn
from gplsiam.formula.spelling import display

Level = str | int | float | bool

_NUMBER = re.compile(r"\s*[-+−(]?[$€£]?\s*[.,]?\d[\d.,'\s]*(?:[eE][-+]?\d+)?\s*[%$€£)]?\s*")
_DATE = re.compile(r"\s*\d{1,4}[-/.]\d{1,2}[-/.]\d{1,4}\b.*")
_MISSING = ("", "-", "--", "?", ".", "n/a", "n.a.", "#n/a", "nan", "null")
_MANY_LEVELS = 100
_INVISIBLE = dict.fromkeys(map(ord, "\u200b\u2060\ufeff"))  # spaces of no width


def as_level(value: Any) -> Level:
    """Return a value as a plain Python scalar; intervals, dates and the like become text."""
    if isinstance(value, np.generic) and value.dtype.kind in "biufU":
        value = value.item()
    return value if isinstance(value, str | int | float) else str(value)


def factorize(column: Column) -> tuple[Array, Any]:
    """Return each row's position among the column's values, and those values."""
    if column.is_categorical:
        return column.values.codes, column.values.categories
    codes, values = pd.factorize(column.values)
    return codes, pd.DatetimeIndex(values) if values.dtype.kind == "M" else values


def sorted_levels(levels: Sequence[Level]) -> tuple[Level, ...]:
    """Sort levels, numbers before text."""
    return tuple(sorted(levels, key=lambda level: (isinstance(level, str), level)))


def looks_numeric(levels: Sequence[Level]) -> bool:
    """Tell whether most of these labels are numbers held as text."""
    return 2 * sum(bool(_NUMBER.fullmatch(str(level)[:50])) for level in levels) > len(levels)


def text_error(source: str, levels: Sequence[Any], way_out: str = "") -> GPLSIAMError:
    """Explain that a column holds text where numbers are needed, with its most telling value."""
    texts = [str(level) for level in levels[:10_000]]
    example = next((text for text in texts if not _is_plain_number(text)), texts[0])
    if _DATE.fullmatch(texts[0]):
        advice = "If these are dates, convert them with pd.to_datetime."
    elif looks_numeric(texts):
        advice = (
            "These look like numbers held as text: convert them with pd.to_numeric, or read the "
            "file with decimal=',' for decimal commas and na_values= for missing cells."
        )
    else:
        advice = "Labels belong in a linear term, in by= or in s(g, bs='re')."
    return GPLSIAMError(
        f"{display(source)} holds text, such as {example!r}, where numbers are needed. "
        f"{advice} {way_out}".rstrip()
    )


def _is_plain_number(text: str) -> bool:
    return bool(re.fullmatch(r"-?\d+\.?\d*(?:[eE][-+]?\d+)?", text))


def check_column(name: str, column: Column) -> None:
    """Refuse a column of text that makes groups, if it spells one label in two ways."""
    if column.kind == "text" and not column.declared:
        check_apart(name, column.values.remove_unused_categories().categories)


def check_apart(source: str, labels: Iterable[Any]) -> dict[str, Any]:
    """Refuse labels that look the same, and return each under the form that they would share."""
    seen: dict[str, Any] = {}
    for label in labels:
        if (first := seen.setdefault(_folded(label), label)) != label:
            raise _lookalikes(source, first, label)
    return seen


def check_against(source: str, labels: Iterable[Any], known: Iterable[Any]) -> None:
    """Refuse a label that is not `known`, but looks the same as one that is."""
    exact = set(known)
    folded = {_folded(label): label for label in exact}
    for label in labels:
        if label not in exact and _folded(label) in folded:
            raise _lookalikes(source, folded[_folded(label)], label)


def _folded(label: Any) -> str:
    text = label.decode(errors="replace") if isinstance(label, bytes) else str(label)
    if not text.isascii():
        text = unicodedata.normalize("NFKC", text.translate(_INVISIBLE))
    return " ".join(text.split()).casefold()


def _lookalikes(source: str, first: Any, second: Any) -> GPLSIAMError:
    is_form = len({unicodedata.normalize("NFKC", str(each)) for each in (first, second)}) == 1
    if is_form and type(first) is type(second):
        how = f"{first!a} and {second!a}, which differ only in their Unicode form"
        merge = ".str.normalize('NFKC')"
    else:
        how = f"{first!r} and {second!r}, which differ only in spaces, letter case or type"
        merge = ".str.strip().str.lower()"
    return GPLSIAMError(
        f"{display(source)} has the levels {how}. Merge them with {merge}, or keep them apart "
        "with .astype('category')."
    )


def check_spelling(source: str, levels: Sequence[Level]) -> None:
    """Refuse levels that look the same; warn of one that means "missing"."""
    seen = check_apart(source, levels)
    if blank := [seen[marker] for marker in _MISSING if marker in seen]:
        warn(
            f"{display(source)} has the level {listing(blank)}, which looks like a missing value "
            "but is fitted as a level. Read the file with na_values= to drop those rows."
        )


def check_dummies(source: str, levels: Sequence[Level], n: int, expect_many: bool) -> None:
    """Stop a text column from turning into dummies by accident."""
    way_out = f"To fit each value as a level, write C({display(source)})."
    whole = all(re.fullmatch(r"\d+", str(level)) for level in levels)
    if looks_numeric(levels) and not (whole and len(levels) <= 20):
        raise text_error(source, levels, way_out)
    if not expect_many and len(levels) > min(_MANY_LEVELS, max(20, n // 2)):
        warn(
            f"{display(source)} holds text with {len(levels):,} distinct values, such as "
            f"{levels[0]!r}, and each gets a coefficient. {way_out}"
        )
