"""`C()`, `factor()` and `relevel()`, and what other functions may do with their value."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from gplsiam._frozen import frozen
from gplsiam.errors import listing


@frozen
class AsFactor:
    """Values to be read as levels. Each of the `references` is moved to the front in turn."""

    values: Any
    contrasts: Any = None
    levels: Sequence[Any] | None = None
    references: tuple[Any, ...] = ()


def categorical(values: Any, contrasts: Any = None, levels: Any = None) -> AsFactor:
    """`C()`. Around another factor it keeps that one's order and contrasts, unless given others."""
    if not isinstance(values, AsFactor):
        return AsFactor(values, contrasts, levels)
    contrasts = values.contrasts if contrasts is None else contrasts
    if levels is None:
        return replace(values, contrasts=contrasts)
    return AsFactor(values.values, contrasts, levels)


def factor(values: Any, levels: Any = None, *, labels: Any = None, ordered: bool = False) -> Any:
    """R's `factor()`, which drops any contrasts."""
    found = replace(categorical(values, levels=levels), contrasts=None)
    return with_known_levels(found, labels, ordered) if labels is not None or ordered else found


def relevel(values: Any, ref: Any) -> AsFactor:
    found = categorical(values)
    return replace(found, references=(*found.references, ref))


def with_known_levels(found: AsFactor, labels: Any = None, ordered: bool = False) -> pd.Series:
    """Return a factor as a categorical, whose levels must not depend on which rows are there."""
    if found.levels is None or found.references:
        raise ValueError("give factor() all its levels=, in their order")
    levels, values = pd.Index(list(found.levels)), pd.Series(found.values)
    codes = levels.get_indexer(values)
    if len(extra := values[(codes < 0) & values.notna()].unique()):
        raise ValueError(f"the data has {listing(list(extra))}, which levels= leaves out")
    names = levels if labels is None else pd.Index(list(labels))
    if len(names) != len(levels) or not names.is_unique:
        raise ValueError("labels= needs a different label for each level")
    return pd.Series(pd.Categorical.from_codes(codes, names, bool(ordered)), values.index)


def labels_of(value: Any) -> Any:
    """Return the values of a factor, to compare or to join them; anything else as it is."""
    if not isinstance(value, AsFactor):
        return value
    return (
        value.values if value.levels is None else with_known_levels(replace(value, references=()))
    )


def with_labels(value: Any, other: Any) -> tuple[Any, Any]:
    """Return `labels_of` a value, and what it is compared with. To a factor, "2" is the level 2."""
    labels = labels_of(value)
    if labels is value or np.asarray(pd.Series(labels).dropna()).dtype.kind not in "iuf":
        return labels, other
    if isinstance(other, list | tuple):
        return labels, list(map(_as_number, other))
    return labels, _as_number(other)


def _as_number(label: Any) -> Any:
    return float(label) if isinstance(label, str) else label


def refuse_factors(*values: Any) -> None:
    """Keep arithmetic and other functions from taking a whole factor for one value."""
    if any(isinstance(value, AsFactor) for value in values):
        raise ValueError(
            "C(), factor() and relevel() can be compared with ==, != and %in%, but not calculated "
            "with. Use the column itself, and put factor() around the whole expression"
        )
