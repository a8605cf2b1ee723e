"""Decide from the training data how each expression is read, and read it that way ever after."""

from dataclasses import dataclass, field, replace
from typing import Any, Literal

import numpy as np

from gplsiam._typing import Array
from gplsiam.data.encoding import levels as lv
from gplsiam.data.expressions.functions import AsFactor
from gplsiam.data.expressions.values import Value
from gplsiam.errors import GPLSIAMError, listing, suggestion
from gplsiam.formula.limits import (
    MAX_ALL_COEFFICIENTS,
    MAX_COEFFICIENTS,
    MAX_GROUPS,
    check_coefficients,
)
from gplsiam.formula.spelling import display

# number: must be numeric. linear, response, slope: levels if text, else numbers.
# by: levels also if boolean or a few whole numbers. effect: always levels.
Role = Literal["number", "linear", "response", "slope", "by", "effect"]
_MOST_WHOLE_GROUPS = 20


def key(role: Role, source: str) -> str:
    """Return the key of an expression, in some role, in a `Frame`."""
    return f"{role}:{source}"


@dataclass(frozen=True)
class Census:
    """What some rows show of one expression in one role. The censuses of partitions add up."""

    kind: str
    levels: frozenset[lv.Level] | None
    order: tuple[lv.Level, ...] | None
    factor: AsFactor | None
    fields: tuple[str, ...]
    plain_text: bool
    is_ordered: bool

    def __add__(self, other: "Census") -> "Census":
        both = None if self.levels is None or other.levels is None else self.levels | other.levels
        return replace(self, levels=both, order=self.order if self.order == other.order else None)


def take_census(role: Role, source: str, value: Value) -> Census:
    """Collect the levels of a value, if its role can read it as levels."""
    column = value.column
    if value.fields and role not in ("linear", "response") and len(value.fields) > 1:
        raise GPLSIAMError(f"{display(source)} gives several columns where one is needed.")
    if role == "number" and value.factor is not None:
        raise GPLSIAMError(f"{display(source)} gives levels where numbers are needed; drop C().")
    numeric = role == "number" or value.forced_number
    if numeric and column.kind == "text":
        raise lv.text_error(source, list(column.values.remove_unused_categories().categories))
    labelled = column.is_categorical or value.factor is not None or role == "effect"
    if role == "response" and column.kind == "number":
        labelled = value.factor is not None or column.declared
    levels = None
    order = None
    if (
        not numeric
        and not value.fields
        and (labelled or (role == "by" and _is_whole(column.values)))
    ):
        codes, values = lv.factorize(column)
        used = np.flatnonzero(np.bincount(codes))
        if labelled or len(used) <= _MOST_WHOLE_GROUPS:
            # Beyond the limit the count is all that matters.
            most = MAX_ALL_COEFFICIENTS if role in ("effect", "slope") else MAX_COEFFICIENTS
            levels = frozenset(map(lv.as_level, values[used[: most + 2]]))
        if column.declared:
            order = tuple(map(lv.as_level, values[: 2 * MAX_ALL_COEFFICIENTS]))
    kind = "labels" if labelled and not numeric else column.kind
    plain_text = column.kind == "text" and not column.declared
    is_ordered = column.declared and bool(column.values.ordered)
    return Census(kind, levels, order, value.factor, value.fields, plain_text, is_ordered)


def _is_whole(values: Array) -> bool:
    return values.dtype.kind in "bi" or (
        values.dtype.kind == "f" and bool((values == np.rint(values)).all())
    )


@dataclass(frozen=True)
class Variable:
    """One expression in one role: numbers if `levels` is None, else codes of those levels."""

    role: Role
    source: str
    levels: tuple[lv.Level, ...] | None = None
    fields: tuple[str, ...] = ()
    is_date: bool = False
    is_ordered: bool = field(default=False, compare=False)

    @property
    def key(self) -> str:
        return key(self.role, self.source)

    @property
    def name(self) -> str:
        return display(self.source)

    def encode(self, value: Value) -> Array:
        """Return new floats or level codes. An unseen level of a random effect gets -1."""
        if self.levels is None:
            values = np.asarray(value.column.values)
            if values.dtype.kind == "M":
                return np.asarray((values - np.datetime64(0, "us")) / np.timedelta64(1, "D"))
            single = len(self.fields) == 1 and self.role != "linear"
            return np.array(values[:, 0] if single else values, dtype=float)
        codes, found = lv.factorize(value.column)
        position = {level: code for code, level in enumerate(self.levels)}
        dtype = np.int16 if len(self.levels) < 2**15 else np.int32
        lookup: Array = np.array([position.get(lv.as_level(level), -1) for level in found], dtype)
        encoded = lookup[codes]
        if self.role not in ("effect", "slope") and (unseen := encoded < 0).any():
            level = lv.as_level(found[codes[unseen.argmax()]])
            raise GPLSIAMError(
                f"{self.name} has the level {level!r}, which the model was not fitted to; its "
                f"levels are {listing(self.levels)}." + suggestion(level, self.levels)
            )
        return encoded


def decide(role: Role, source: str, census: Census, n: int) -> Variable:
    """Fix the reading of an expression from its census over all `n` rows."""
    too_many = census.kind != "labels" and len(census.levels or ()) > _MOST_WHOLE_GROUPS
    if census.levels is None or too_many:
        return Variable(role, source, None, census.fields, census.kind == "date")
    levels = _ordered(source, census, census.levels)
    if census.plain_text:
        if role == "response" and lv.looks_numeric(levels):
            raise lv.text_error(source, levels)
        if role in ("linear", "by") and census.factor is None:
            lv.check_dummies(source, levels, n, expect_many=role == "by")
        lv.check_spelling(source, levels)
    if role == "by":
        if len(levels) > MAX_GROUPS:
            raise GPLSIAMError(
                f"by={display(source)} has more than the limit of {MAX_GROUPS} groups. Merge "
                "groups, or use a random effect: s(g, bs='re')."
            )
        levels = tuple(int(x) if isinstance(x, float) and x.is_integer() else x for x in levels)
    elif role in ("effect", "slope"):
        if len(levels) > MAX_ALL_COEFFICIENTS:
            raise GPLSIAMError(
                f"{display(source)} has more than the limit of {MAX_ALL_COEFFICIENTS:,} levels."
            )
    elif role != "response":
        check_coefficients(len(levels), f"the levels of {display(source)}")
    return Variable(role, source, levels, is_ordered=census.is_ordered)


def _ordered(source: str, census: Census, seen: frozenset[lv.Level]) -> tuple[lv.Level, ...]:
    named: Any = census.factor.levels if census.factor else None
    if named is None:
        if census.order is not None and seen <= set(census.order):
            return tuple(level for level in census.order if level in seen)
        return lv.sorted_levels(list(seen))
    if not np.iterable(named):
        raise GPLSIAMError(f"In {display(source)}: levels= must be a list.")
    order = dict.fromkeys(map(lv.as_level, named))
    if extra := seen - set(order):
        raise GPLSIAMError(
            f"In {display(source)}: the data has {listing(lv.sorted_levels(list(extra)))}, which "
            "levels= leaves out. Add it, or drop those rows."
        )
    return tuple(level for level in order if level in seen)
