"""Competing risks: the causes in `Surv(time, cause)`, and a formula for each."""

import ast
import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from gplsiam.data.expressions.evaluation import evaluate
from gplsiam.data.expressions.surv import arguments_of, as_causes
from gplsiam.data.table import Table
from gplsiam.errors import GPLSIAMError, listing
from gplsiam.formula.parse import Formula, parse
from gplsiam.formula.spelling import display
from gplsiam.likelihoods.likelihood import Likelihood
from gplsiam.specification.options import is_one_sided

_MOST_CAUSES = 20
_NO_EVENT = re.compile(r"cens|alive|none|no event|event.free", re.IGNORECASE)


def with_causes(
    family: Likelihood, formula: Formula, table: Table, scope: Mapping[str, Any]
) -> Likelihood:
    """Return a Cox model with the labels of its causes, if its event is a factor of several."""
    _, *others = arguments_of(formula.response)
    if not others or table.is_lazy:
        return family
    names = {each.id for each in ast.walk(others[-1]) if isinstance(each, ast.Name)}
    columns = {name: table.column(display(name)) for name in names if display(name) in table.names}
    try:
        event = as_causes(evaluate(ast.unparse(others[-1]), columns, scope, {}))
    except GPLSIAMError:
        return family  # reading the response will name the fault
    if event is None:
        return family
    first, *labels = event.categories.tolist() or [None]
    if not _NO_EVENT.match(str(first)):
        for label in filter(lambda level: _NO_EVENT.match(str(level)), labels):
            raise GPLSIAMError(
                f"The first category of the event counts as censoring, but that is {first!r} and "
                f"not {label!r}. Reorder the categories, or write relevel(cause, {label!r})."
            )
    if len(labels) > _MOST_CAUSES:
        raise GPLSIAMError(
            f"The event has {len(labels):,} causes, and at most {_MOST_CAUSES} can compete. Merge "
            "the rare ones."
        )
    changes: Any = {"labels": tuple(labels)}
    return replace(family, **changes) if len(labels) > 1 else family


def formulas_of_causes(
    first: Formula,
    later: Sequence[str],
    causes: Sequence[Any],
    columns: Sequence[str],
    dispersion: str | None,
) -> list[Formula]:
    """Return a formula for each cause: those of a list, or else the first for all."""
    if dispersion is not None:
        raise GPLSIAMError("A Cox model has no scale, so it takes no dispersion=.")
    if len(later) not in (0, len(causes) - 1) or not all(map(is_one_sided, later)):
        raise GPLSIAMError(
            f"Give one formula for all causes, or a list with one for each of {listing(causes)}. "
            "Only the first has a left side, as in ['Surv(time, cause) ~ s(x)', '~ z']."
        )
    texts = later or [first.text[first.text.rindex("~") :]] * (len(causes) - 1)
    names = (re.sub(r"\W", "_", f"hazard_{label}") for label in causes[1:])
    formulas = [parse(f"{name} {text}", columns) for name, text in zip(names, texts)]
    for each in formulas:
        if each.strata not in ((), first.strata) or each.clusters not in ((), first.clusters):
            raise GPLSIAMError("All causes have the strata() and cluster() of the first formula.")
    shared: Any = {"response": first.response, "strata": (), "clusters": ()}
    return [first, *(replace(each, **shared) for each in formulas)]
