"""Unordered classes: a formula for each but the first, though only the rows tell which they are."""

import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from gplsiam.errors import GPLSIAMError, listing
from gplsiam.formula.parse import Formula, parse
from gplsiam.specification.options import is_one_sided

_EXAMPLE = "Only the first has a left side, as in ['y ~ s(x)', '~ z']."


def formulas_to_read(
    first: Formula, later: Sequence[str], columns: Sequence[str], dispersion: str | None
) -> list[Formula]:
    """Return those of a list. A single one comes again, one-sided, to be read as a later one."""
    if dispersion is not None:
        raise GPLSIAMError("A multinomial model has no scale, so it takes no dispersion=.")
    if not all(map(is_one_sided, later)):
        raise GPLSIAMError(f"Give a formula for each class but the first. {_EXAMPLE}")
    left = first.text[: first.text.index("~")]
    formulas = [parse(left + text, columns) for text in later]
    if any(each.strata or each.clusters not in ((), first.clusters) for each in formulas):
        raise GPLSIAMError("strata() and cluster() belong to the first formula.")
    again = replace(first, text=first.text[len(left) :])
    return [first, *(replace(each, clusters=()) for each in formulas or [again])]


def later_formulas(
    formulas: Sequence[Formula], classes: Sequence[Any], has_offset: bool
) -> list[tuple[int, str]]:
    """Return, for each of the `classes` after their first, its formula's place and its text."""
    is_shared = formulas[1].text.startswith("~")
    if not is_shared and len(formulas) != len(classes):
        raise GPLSIAMError(
            f"Give one formula for all classes, or a list with one for each of {listing(classes)}. "
            f"{_EXAMPLE}"
        )
    if has_offset and len(classes) > 1:
        raise GPLSIAMError(
            "With several classes, offset= could be of one or of all. Write offset() in the "
            "formula of each class that has it."
        )
    places = [1] * len(classes) if is_shared else range(1, len(classes))
    names = (re.sub(r"\W", "_", f"odds_{label}") for label in classes[1:])
    texts = [each.text.partition("~")[2] for each in formulas]
    return [(place, f"{name} ~{texts[place]}") for place, name in zip(places, names)]
