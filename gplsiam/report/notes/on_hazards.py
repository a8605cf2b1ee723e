"""The note on hazards that are not proportional, with the terms that would let them change."""

import ast
from typing import Any

import pandas as pd

from gplsiam.data.encoding.encoder import Encoder
from gplsiam.data.expressions.surv import time_of
from gplsiam.data.frame import Frame
from gplsiam.errors import some
from gplsiam.fitting.estimate import Estimate
from gplsiam.formula.spelling import display
from gplsiam.inference.predictor import index_terms, smooths

_CLEAR = 0.01  # over all terms and causes


def on_proportional_hazards(
    estimate: Estimate,
    encoder: Encoder,
    subjects: Frame,
    pvalues: pd.Series,
    cause: Any,
    n_causes: int,
) -> list[str]:
    """Return a note if the test of some terms fails clearly. The last p-value is that of all."""
    pvalues = pvalues.iloc[:-1]
    if not (failed := list(pvalues.index[pvalues * len(pvalues) * n_causes < _CLEAR])):
        return []
    stop = time_of(encoder.response.source)
    is_column = isinstance(stop, ast.Name)
    time = _as_typed(display(ast.unparse(stop))) if is_column else "time"
    along = f"log({time})" if (subjects["y"] > 0).all() else time
    remedies = dict.fromkeys(_remedy(estimate, label, time, along) for label in failed)
    return [
        f"The hazards of {some(failed)}{'' if cause is None else f' for {cause}'} are not "
        "proportional, so the ratio is an average over time. To let it change, "
        + "put the time in a column named time, and " * (not is_column)
        + f"{' and '.join(remedies)}. See test_proportional_hazards()."
    ]


def _as_typed(name: str) -> str:
    return name if name.isidentifier() or name.startswith("`") else f"`{name}`"


def _remedy(estimate: Estimate, label: str, time: str, along: str) -> str:
    curves = {term.label: (i, term) for i, term in smooths(estimate).items()}
    if label not in curves:
        return f"add {label}:{along}"
    i, term = curves[label]
    names = ", ".join(v.name if "(" in v.name else _as_typed(v.name) for v in term.variables)
    key = term.group.key if term.group else term.multiplier
    by = f", by={display(key.partition(':')[2])}" if key else ""
    names = f"index({names})" if i in index_terms(estimate) else names
    return f"write te({names}, {time}{by}) in place of {term.call_label}"
