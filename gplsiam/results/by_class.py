"""How a member of one predictor answers for a fit with a predictor for each of several classes.

No class comes before another, so such a fit names its rows "class:label", or asks for a class.
"""

from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar

import pandas as pd

from gplsiam.errors import GPLSIAMError, listing

Member = TypeVar("Member", bound=Callable[..., Any])


def class_fits(results: Any) -> dict[Any, Any]:
    """Return the results of each class, if these are of several."""
    return results.classes if len(results._joint.family.classes) > 1 and not results._part else {}


def require_one_class(results: Any, what: str) -> None:
    if fits := class_fits(results):
        raise GPLSIAMError(
            f"{what} is of one class's log odds. Ask classes[label] for it, with one of "
            f"{listing(fits)}."
        )


def of_category(results: Any, category: Any) -> Any:
    """Return the fit of the log odds of a class. Of two classes, none need be named."""
    first, *others = results._joint.family.categories
    labels = [others[results._number]] if results._part else others
    if category is None and len(labels) == 1:
        return results
    if not pd.api.types.is_scalar(category) or category not in labels:
        raise GPLSIAMError(
            f"On the link scale a class is compared with {first!r}, so give category= as one of "
            f"{listing(labels)}. For any class, use which='probability'."
        )
    return class_fits(results).get(category, results)


def of_label(results: Any, label: str) -> tuple[Any, str]:
    """Return the class that a label starts with, and the rest of it."""
    fits = class_fits(results)
    if starts := [each for each in fits if str(label).startswith(f"{each}:")]:
        found = max(starts, key=lambda each: len(str(each)))
        return found, label.removeprefix(f"{found}:")
    known = [f"{each}:{name}" for each, fit in fits.items() for name in fit.edf.index]
    raise GPLSIAMError(f"Each class has its own smooths, so name one of {listing(known)}.")


def named(label: Any, table: Any, axis: int = 0) -> Any:
    """Put a class before the names of a table's rows, or columns."""
    if axis:
        return table.rename(columns=lambda name: f"{label}:{name}")
    return table.rename(lambda name: f"{label}:{name}", level=0)


def stacked(member: Member) -> Member:
    """Give the tables of all classes, one below the other."""

    @wraps(member)
    def for_all(results: Any, *args: Any, **kwargs: Any) -> Any:
        if not (fits := class_fits(results)):
            return member(results, *args, **kwargs)
        tables = [named(label, member(fit, *args, **kwargs)) for label, fit in fits.items()]
        return pd.concat([each for each in tables if len(each)] or tables[:1])

    return for_all  # type: ignore[return-value]


def summed(member: Member) -> Member:
    """Add up a series over all classes, by its labels."""

    @wraps(member)
    def for_all(results: Any) -> Any:
        if not (fits := class_fits(results)):
            return member(results)
        return pd.concat(map(member, fits.values())).groupby(level=0, sort=False).sum()

    return for_all  # type: ignore[return-value]


def by_label(member: Member) -> Member:
    """Hand a member to the class that its `label` starts with."""

    @wraps(member)
    def for_one(results: Any, label: str, *args: Any, **kwargs: Any) -> Any:
        if fits := class_fits(results):
            found, label = of_label(results, label)
            results = fits[found]
        return member(results, label, *args, **kwargs)

    return for_one  # type: ignore[return-value]
