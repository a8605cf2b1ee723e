"""`subset=`: the rows to fit. The others still lend their lags, and stay in a survey's design."""

from typing import Any

from gplsiam.data.expressions.functions import SUBSET
from gplsiam.data.table import Table
from gplsiam.errors import GPLSIAMError
from gplsiam.formula.parse import parse
from gplsiam.formula.spelling import alias

_PLACEHOLDER = "subset="


class Conditions(tuple[Any, ...]):
    """Several subsets, whose common rows are meant."""


def subset_source(subset: Any, table: Table, beside: dict[str, Any]) -> str | None:
    """Return an expression that is missing outside the subset; file its masks in `beside`."""
    if subset is None:
        return None
    sources = []
    for j, given in enumerate(subset if isinstance(subset, Conditions) else [subset]):
        if isinstance(given, str):
            sources.append(parse(f"I({given}) ~ 1", list(table.names)).response)
            continue
        if not table.is_lazy:
            given = table.aligned(given, _PLACEHOLDER)
            if not given.dropna().isin([0, 1]).all():
                raise GPLSIAMError(
                    "subset= takes a condition such as 'age >= 20', or true or false for each row."
                )
        sources.append(alias(_PLACEHOLDER + " " * j))
        beside[sources[-1]] = given
    return f"{SUBSET}({', '.join(sources)})"
