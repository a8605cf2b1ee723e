"""The one computation behind every effect.

For a scenario s that changes the rows, and weights w that may be zero outside a group,

    m(s) = Σ wᵢ h(ηᵢ(s)) / Σ wᵢ,

where h is the identity or the inverse link. An effect is m(s) - m(s₀), or log m(s) - log m(s₀) for
a ratio. Each such *quantity* is a vector: its value, and then its gradient in θ.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from gplsiam._typing import Array
from gplsiam.data.frame import Frame
from gplsiam.data.sources.source import Source
from gplsiam.errors import GPLSIAMError, warn
from gplsiam.fitting.estimate import Estimate
from gplsiam.fitting.passes.runtime import one_blas_thread
from gplsiam.inference.covariance import gradients
from gplsiam.inference.covariance.gradients import Scale


class Scenario(NamedTuple):
    """A `change` of the rows, and a fit to predict them by if that is not the model's own."""

    change: Callable[[Frame], Frame] | None = None
    estimate: Estimate | None = None


@dataclass(frozen=True)
class Population:
    """The rows to average over, with their "weights".

    With `by`, each of its `levels` is a group, whose number the rows have under the key "member".
    """

    rows: Source
    by: str | None = None
    levels: Sequence[Any] = (None,)

    def among(self, marks: Callable[[Frame], Array]) -> "Population":
        """Return the marked rows alone."""
        return replace(self, rows=self.rows.mapped(partial(_marked, marks)))

    def column(self, read: Callable[[Frame], Any]) -> tuple[pd.Series, Array]:
        """Gather some value of each row, and the rows' weights."""
        values, weights = zip(*self.rows.reduce(partial(_column, read)))
        return pd.concat(values, ignore_index=True), np.concatenate(weights)


def averages(
    estimate: Estimate,
    population: Population,
    scenarios: Sequence[Scenario],
    scale: Scale,
    only: Sequence[int] | None = None,
) -> tuple[Array, Array]:
    """Return m by group and scenario, and each group's total weight.

    On the link scale, `only` the terms that differ between the scenarios need be counted.
    """
    compute = partial(_totals, estimate, scenarios, len(population.levels), scale, only)
    is_empty = population.rows.frame is not None and not population.rows.frame.n
    with one_blas_thread():
        found = None if is_empty else population.rows.reduce(compute)
    if found is None:
        raise GPLSIAMError("There is no complete row to average over.")
    totals, weights = found
    return totals / np.where(weights > 0, weights, np.nan)[:, None, None], weights


def compared(ours: Array, theirs: Array, scale: Scale) -> Array:
    """Return the difference between quantities, or for a ratio that between their logs."""
    return _log(ours) - _log(theirs) if scale.ratio else ours - theirs


def table_of(
    estimate: Estimate, effects: Array, scale: Scale, tested: bool = False
) -> pd.DataFrame:
    """Return effects with their intervals, and if `tested` the `pvalue` that each is nil."""
    table = pd.DataFrame(gradients.intervals(estimate, effects, scale), columns=gradients.COLUMNS)
    if tested:
        table["pvalue"] = gradients.pvalues(estimate, effects)
    if table["estimate"].isna().any():
        warn("Some effects are NaN: they need a cell, or a group, that has no rows to go by.")
    return table


def _log(quantities: Array) -> Array:
    values = quantities[..., :1]
    if (values <= 0).any():
        raise GPLSIAMError("ratio=True needs positive means. Leave it out to get a difference.")
    return np.concatenate([np.log(values), quantities[..., 1:] / values], axis=-1)


def _marked(marks: Callable[[Frame], Array], frame: Frame) -> Frame:
    return Frame(frame.n, frame.columns | {"weights": frame.weights * marks(frame)})


def _column(read: Callable[[Frame], Any], frame: Frame, _: int) -> list[tuple[pd.Series, Array]]:
    frame = frame.counted()
    return [(pd.Series(read(frame)), frame.weights)]


def _totals(
    estimate: Estimate,
    scenarios: Sequence[Scenario],
    n_groups: int,
    scale: Scale,
    only: Sequence[int] | None,
    frame: Frame,
    _: int,
) -> tuple[Array, Array]:
    frame = frame.counted()
    members = frame.columns.get("member", np.zeros(frame.n, int))
    weights = frame.weights[:, None] * (members[:, None] == np.arange(n_groups))
    totals = np.zeros((n_groups, len(scenarios), 1 + estimate.design.width))
    for j, (change, other) in enumerate(scenarios if frame.n else ()):
        changed = change(frame) if change else frame
        totals[:, j] = gradients.summed(other or estimate, changed, scale, weights, only)
    return totals, weights.sum(axis=0)
