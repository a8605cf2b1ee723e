"""`missing="indicate"`: a typical value stands in for a gap, and a flag takes up the difference.

This is the missing-indicator method (Cohen and Cohen 1983). It suits prediction, since a gap may
itself tell something. For effects it is biased unless the covariates are unrelated (Jones 1996).
"""

import ast
from collections.abc import Collection, Iterable
from dataclasses import replace
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd

from gplsiam.data.columns import as_column
from gplsiam.data.expressions.evaluation import compiled
from gplsiam.data.expressions.gaps import minds_gaps
from gplsiam.data.table import Table
from gplsiam.formula.grammar import Product
from gplsiam.formula.parse import Formula
from gplsiam.formula.spelling import R_FUNCTIONS, alias, display, syntax_tree

MISSING = "(missing)"  # the level of a gap in text
_ASKS = ("fillna", "isna", "isnull", "notna", "notnull", R_FUNCTIONS["is.na"], "isnan")


@lru_cache(maxsize=1024)
def asks_for_gaps(source: str) -> frozenset[str]:
    """Return the columns that an expression must see as they were given, as `is.na(x)` does."""
    asked: list[ast.AST] = []
    for node in ast.walk(syntax_tree(source)):
        if isinstance(node, ast.Call) and ast.unparse(node.func).rpartition(".")[2] in _ASKS:
            asked += [node.func] if ast.unparse(node.func).endswith("fillna") else [node]
    return frozenset(n.id for each in asked for n in ast.walk(each) if isinstance(n, ast.Name))


def is_text(series: pd.Series) -> bool:
    """Tell labels from numbers, dates and periods."""
    is_period = isinstance(series.dtype, pd.PeriodDtype)
    return not is_period and as_column(series, f"Column {series.name!r}").kind == "text"


def stand_in(series: pd.Series) -> Any:
    """Return the median of numbers or dates. Labels get a level for their gaps, or their mode."""
    present = series.dropna()
    if is_text(series):
        return MISSING if series.hasnans else present.astype(object).mode().iloc[0]
    value = present.sort_values().iloc[(len(present) - 1) // 2] if len(present) else 0.0
    if isinstance(value, pd.Period):
        return value.to_timestamp()
    return value.item() if hasattr(value, "item") else value


def filled(series: pd.Series, value: Any) -> pd.Series:
    """Return a column with a value in its gaps."""
    if not series.hasnans:
        return series
    if isinstance(series.dtype, pd.PeriodDtype):
        return series.fillna(pd.Period(value, series.dt.freq))
    if isinstance(series.dtype, pd.CategoricalDtype):
        series = series if value in series.cat.categories else series.cat.add_categories([value])
        return series.fillna(value)
    return series.astype(object).where(series.notna(), value).infer_objects()


def columns_to_fill(sources: Iterable[str], table: Table, others: Collection[str]) -> list[str]:
    """Return the table's columns that some expressions read, unless `others` read them too."""

    def read(expressions: Iterable[str]) -> list[str]:
        return [name for source in expressions for name in compiled(source).values]

    known = set(map(alias, table.names)).difference(read(others))
    wanted = (
        name for source in sources for name in read([source]) if name not in asks_for_gaps(source)
    )
    return [name for name in dict.fromkeys(wanted) if name in known]


def flag_of(name: str) -> str:
    return f"{R_FUNCTIONS['is.na']}({name})"


def with_flags(formula: Formula, table: Table, names: Collection[str], response: str) -> Formula:
    """Flag the gaps of numbers in each term that reads them, unless the formula has the flag.

    Gaps in rows that lack the `response` need none, and its coefficient could not be estimated.
    """
    needed = [] if minds_gaps(response) else map(display, compiled(response).values)
    absent = [table.column(name).isna().to_numpy() for name in needed if name in table.names]
    is_fitted = ~np.logical_or.reduce([np.zeros(len(table), bool), *absent])
    written = [s for p in formula.linear for s in p.factors]
    written += [s for call in formula.smooths for s in call.variables]
    # Columns that are missing together share a flag, or no row that lacks one could be predicted.
    first: dict[bytes, str] = {}
    flags = {}
    for name in sorted(map(alias, table.names), key=lambda column: flag_of(column) not in written):
        if name not in names and flag_of(name) not in written:
            continue
        if (series := table.column(display(name))[is_fitted]).hasnans and not is_text(series):
            flags[name] = first.setdefault(series.isna().to_numpy().tobytes(), flag_of(name))
    gappy = {name for name in flags if name in names and flags[name] not in written}
    terms = [p.factors for p in formula.linear]
    terms += [(s, *filter(None, [call.by])) for call in formula.smooths for s in call.variables]
    terms += [(call.by,) for call in formula.smooths if call.by]
    added = []
    for factors in terms:
        reads = {factor: set(compiled(factor).values) - asks_for_gaps(factor) for factor in factors}
        for name in sorted(gappy & {name for columns in reads.values() for name in columns}):
            rest = (factor for factor in factors if name not in reads.get(factor, ()))
            added += [Product((flags[name],)), Product((flags[name], *rest))]
    linear = sorted(
        dict.fromkeys([*formula.linear, *added]), key=lambda product: len(product.factors)
    )
    return replace(formula, linear=tuple(linear))
