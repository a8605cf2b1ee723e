"""Decide from the training data how each expression is read, and read it that way ever after."""

import ast
import numbers
from dataclasses import field, replace
from typing import Any, Literal

import numpy as np
import pandas as pd

from gplsiam._frozen import frozen
from gplsiam._typing import Array
from gplsiam.data.encoding import levels as lv
from gplsiam.data.encoding.stand_ins import MISSING
from gplsiam.data.expressions.factors import AsFactor
from gplsiam.data.expressions.values import Value
from gplsiam.errors import GPLSIAMError, listing, suggestion, warn
from gplsiam.formula.limits import (
    MAX_ALL_COEFFICIENTS,
    MAX_COEFFICIENTS,
    MAX_GROUPS,
    check_coefficients,
)
from gplsiam.formula.spelling import display, syntax_tree

# number: must be numeric. linear, response, slope: levels if text, else numbers.
# by: levels also if boolean or a few whole numbers. effect: always levels.
# region: the same, but a new level is refused.
Role = Literal["number", "linear", "response", "slope", "by", "effect", "region"]
_MOST_WHOLE_GROUPS = 20


def key(role: Role, source: str) -> str:
    """Return the key of an expression, in some role, in a `Frame`."""
    return f"{role}:{source}"


@frozen
class Census:
    """What some rows show of one expression in one role. The censuses of partitions add up."""

    kind: str
    levels: frozenset[lv.Level] | None
    order: tuple[lv.Level, ...] | None
    factor: AsFactor | None
    fields: tuple[str, ...]
    plain_text: bool
    is_ordered: bool
    is_declared: bool

    def __add__(self, other: "Census") -> "Census":
        both = None if self.levels is None or other.levels is None else self.levels | other.levels
        return replace(self, levels=both, order=self.order if self.order == other.order else None)


def take_census(role: Role, source: str, value: Value) -> Census:
    """Collect the levels of a value, if its role can read it as levels."""
    column = value.column
    if value.fields and role not in ("linear", "response") and len(value.fields) > 1:
        raise GPLSIAMError(
            f"{display(source)} gives several columns where one is needed. "
            "Write them one by one, as in x and I(x**2)."
        )
    if role == "number" and value.factor is not None:
        raise GPLSIAMError(f"{display(source)} gives levels where numbers are needed; drop C().")
    numeric = role == "number" or value.forced_number
    if numeric and column.kind == "text":
        raise lv.text_error(source, list(column.values.remove_unused_categories().categories))
    labelled = column.is_categorical or value.factor is not None or role in ("effect", "region")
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
            if column.kind == "text" and not column.declared and isinstance(values[used[0]], bytes):
                lv.check_apart(source, values[used])
            levels = frozenset(map(lv.as_level, values[used[: most + 2]]))
        if column.declared:
            order = tuple(map(lv.as_level, values[: 2 * MAX_ALL_COEFFICIENTS]))
    kind: str = "labels" if labelled and not numeric else column.kind
    may_be_flag = kind == "number" and role in ("linear", "response") and not numeric
    if may_be_flag and column.values.dtype == bool:
        kind = kind if _is_arithmetic(source) else "flags"
    plain_text = column.kind == "text" and not column.declared
    is_ordered = column.declared and bool(column.values.ordered)
    return Census(
        kind, levels, order, value.factor, value.fields, plain_text, is_ordered, column.declared
    )


def _is_arithmetic(source: str) -> bool:
    """To R, a product of flags is a number."""
    node = syntax_tree(source.removeprefix("I") if source.startswith("I(") else source)
    return isinstance(getattr(node, "op", None), ast.Mult) or source.startswith("abs(")


def _is_whole(values: Array) -> bool:
    return values.dtype.kind in "bi" or (
        values.dtype.kind == "f" and bool((values == np.rint(values)).all())
    )


@frozen
class Variable:
    """One expression in one role: numbers if `levels` is None, else codes of those levels.

    One that `is_flag` is true or false; one that `has_fractions` has them as undeclared levels.
    Of a response, `ranks` are the places of the levels among all declared categories, from 1, and
    `statuses` the codes that a `Surv()` has in all rows, fitted or not. A level that the fit has
    not seen is read as the one with the code `stand_in`, if there is one.
    """

    role: Role
    source: str
    levels: tuple[lv.Level, ...] | None = None
    fields: tuple[str, ...] = ()
    is_date: bool = False
    is_ordered: bool = field(default=False, compare=False)
    is_flag: bool = field(default=False, compare=False)
    has_fractions: bool = field(default=False, compare=False)
    ranks: tuple[int, ...] = field(default=(), compare=False)
    statuses: tuple[int, ...] = field(default=(), compare=False)
    stand_in: int | None = field(default=None, compare=False)

    @property
    def key(self) -> str:
        return key(self.role, self.source)

    @property
    def name(self) -> str:
        return display(self.source)

    def encode(self, value: Value, copy: bool = True) -> Array:
        """Return floats or level codes. Those of a random effect's unseen levels are < 0."""
        if self.levels is None:
            values = np.asarray(value.column.values)
            if values.dtype.kind == "M":
                return np.asarray((values - np.datetime64(0, "us")) / np.timedelta64(1, "D"))
            single = len(self.fields) == 1 and self.role != "linear"
            convert = np.array if copy else np.ascontiguousarray
            return convert(values[:, 0] if single else values, float)
        codes, found = lv.factorize(value.column)
        position = {level: code for code, level in enumerate(self.levels)}
        lookup: Array = np.array([position.get(lv.as_level(v), -1) for v in found], np.int32)
        # An unseen level has the same code in every table.
        labels = np.array([str(lv.as_level(found[j])) for j in np.flatnonzero(lookup < 0)], object)
        lookup[lookup < 0] -= (pd.util.hash_array(labels) % (2**31 - 1)).astype(np.int32)
        lookup = lookup if len(labels) or len(position) >= 2**15 else lookup.astype(np.int16)
        encoded = lookup[codes]
        unseen = encoded < 0
        if self.role in ("effect", "slope") or self.stand_in is not None:
            if value.column.kind == "text" and not value.column.declared and unseen.any():
                lv.check_against(self.source, found[np.unique(codes[unseen])], self.levels)
            if self.stand_in is not None and unseen.any():
                warn(
                    f"{self.name} has levels that the model was not fitted to: "
                    f"{listing(list(map(lv.as_level, found[np.unique(codes[unseen])])))}. They are "
                    f"read as {self.levels[self.stand_in]!r}."
                )
                encoded[unseen] = self.stand_in
        elif unseen.any():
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
        is_date, is_flag = census.kind == "date", census.kind == "flags"
        return Variable(role, source, None, census.fields, is_date, is_flag=is_flag)
    levels = _ordered(source, census, census.levels)
    for reference in census.factor.references if census.factor else ():
        first = named_level(source, levels, reference)
        levels = (first, *(level for level in levels if level != first))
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
    ranks: tuple[int, ...] = ()
    if role == "response" and census.is_ordered and census.order and not census.factor:
        ranks = tuple(census.order.index(level) + 1 for level in levels)
    is_bare = not (census.is_declared or census.factor)
    has_fractions = is_bare and any(isinstance(x, float) and x % 1 != 0 for x in levels)
    return Variable(
        role, source, levels, is_ordered=census.is_ordered, has_fractions=has_fractions, ranks=ranks
    )


def named_level(
    source: str, levels: tuple[lv.Level, ...], ref: Any, option: str = "ref"
) -> lv.Level:
    """Find the level that an option names. To R, a number is a position and text is a label."""
    shown = {as_r_text(level): level for level in levels}
    if isinstance(ref, str | bool | np.bool_):
        if as_r_text(ref) in shown:
            return shown[as_r_text(ref)]
    elif isinstance(ref, numbers.Real):
        by_label = shown.get(as_r_text(ref))
        by_place = levels[int(float(ref)) - 1] if ref in range(1, len(levels) + 1) else None
        if by_label is not None and by_place is not None and by_label != by_place:
            raise GPLSIAMError(
                f"In {display(source)}: {option}={ref} may be the level {by_label!r}, or as in R "
                f"the level at that position, {by_place!r}. Name it in quotes: "
                f'{option}="{by_label}".'
            )
        if (found := by_place if by_label is None else by_label) is not None:
            return found
    raise GPLSIAMError(
        f"In {display(source)}: {option}={ref!r} is none of the levels {listing(levels)}."
        + suggestion(ref, levels)
    )


def as_r_text(level: Any) -> str:
    """Return a level as R writes it, the same for 2 and 2.0."""
    if isinstance(level, bool | np.bool_):
        return str(level).upper()
    return str(int(level) if isinstance(level, float) and level.is_integer() else level)


def _ordered(source: str, census: Census, seen: frozenset[lv.Level]) -> tuple[lv.Level, ...]:
    named: Any = census.factor.levels if census.factor else None
    if named is None:
        if census.order is not None and seen <= set(census.order):
            return tuple(level for level in census.order if level in seen)
        return tuple(sorted(lv.sorted_levels(list(seen)), key=lambda level: level == MISSING))
    if not np.iterable(named):
        raise GPLSIAMError(f"In {display(source)}: levels= must be a list.")
    # As in R, levels are matched by their text, so "2" names the level 2.
    shown = {as_r_text(level): level for level in seen}
    order = dict.fromkeys(
        x if x in seen else shown.get(as_r_text(x), x) for x in map(lv.as_level, named)
    )
    if extra := seen - set(order):
        raise GPLSIAMError(
            f"In {display(source)}: the data has {listing(lv.sorted_levels(list(extra)))}, which "
            "levels= leaves out. Add it, or drop those rows."
        )
    return tuple(level for level in order if level in seen)
