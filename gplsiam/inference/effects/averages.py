"""The one computation behind every effect.

For a scenario s that changes the rows, and weights w that may be zero outside a group,

    m(s) = Σ wᵢ h(ηᵢ(s)) / Σ wᵢ,

where h is the identity or the inverse link. An effect is m(s) - m(s₀), or log m(s) - log m(s₀) for
a ratio. Each such *quantity* is a vector: its value, and then its gradient in θ.

The rows of a survey are a sample of those whom they stand for, so the sums themselves have an error
(Graubard and Korn 1999). A quantity then goes on with its parts in that error.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from gplsiam._frozen import frozen
from gplsiam._typing import Array
from gplsiam.data.frame import Frame
from gplsiam.data.sources.source import Source
from gplsiam.errors import GPLSIAMError, warn
from gplsiam.fitting.estimate import Estimate
from gplsiam.fitting.passes.runtime import one_blas_thread
from gplsiam.inference.covariance import gradients
from gplsiam.inference.covariance.gradients import Scale
from gplsiam.inference.covariance.sampling_error import Sampling
from gplsiam.inference.effects.refusals import require_one_origin

_ROUNDING = 1e-5  # of an effect and its error; slopes are numerical derivatives

# A change of the rows, or None to leave them as they are.
Scenario = Callable[[Frame], Frame] | None
# From some rows, the same after a change, and columns of weights, to what `gradients.summed` gives.
Measure = Callable[[Frame, Frame, Array], tuple[Array, Array]]


@frozen
class Population:
    """The rows to average over, with their "weights".

    With `by`, each of its `levels` is a group, whose number the rows have under the key "member".
    `sampling` measures the error of having drawn them, where that counts.
    """

    rows: Source
    by: str | None = None
    levels: Sequence[Any] = (None,)
    sampling: Sampling | None = None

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
    measure: Measure | None = None,
) -> tuple[Array, Array]:
    """Return the quantities m by group and scenario, and the sums Σ wᵢ h(ηᵢ(s)) likewise.

    They are of the population of subjects, but for a factor in `by` or among those `given` by the
    scale. On the link scale, `only` the terms that differ between the scenarios need be counted.
    A `measure` takes the place of h.
    """
    if scale.ratio and not (measure or scale.is_risk):
        require_one_origin(estimate, population.by)
    scale = replace(scale, given=frozenset([population.by, *(scale.given or ())]))
    if population.rows.frame is not None and not population.rows.frame.n:
        raise _no_rows()
    with one_blas_thread():
        if scale.standardized:
            totals = scale.standardized(estimate, population, scenarios, scale)
        else:
            measure = measure or partial(_on_scale, estimate, scale, only)
            totals = _summed(estimate, population, scenarios, scale, measure)
    totals, weights = totals[:, :-1], totals[:, -1:]
    sizes = np.where(weights[..., :1] > 0, weights[..., :1], np.nan)
    means = totals / sizes
    means[..., 1:] -= means[..., :1] * weights[..., 1:] / sizes
    return means, totals


def _summed(
    estimate: Estimate,
    population: Population,
    scenarios: Sequence[Scenario],
    scale: Scale,
    measure: Measure,
) -> Array:
    compute = partial(_totals, measure, scale.width(estimate), scenarios, population)
    if (found := population.rows.reduce(compute)) is None:
        raise _no_rows()
    totals, by_cluster = found
    if population.sampling:
        return population.sampling.added_to(totals, by_cluster[0], estimate.design.width)
    return totals


def _no_rows() -> GPLSIAMError:
    return GPLSIAMError("There is no complete row to average over.")


def compared(ours: Array, theirs: Array, scale: Scale) -> Array:
    """Return the difference between quantities, or for a ratio that between their logs."""
    return _log(ours) - _log(theirs) if scale.ratio else ours - theirs


def between_groups(estimate: Estimate, ours: Array, theirs: Array) -> Array:
    """Return the differences of effects. Where the model makes two equal, it is exactly zero."""
    difference = ours - theirs
    (value, se), (gap, error) = (
        gradients.moments(estimate, each)[:, :2].T for each in (ours, difference)
    )
    is_rounding = np.hypot(gap, error) <= _ROUNDING * np.hypot(value, se)
    return np.where((is_rounding & (error <= _ROUNDING * se))[:, None], 0, difference)


def moments_of(estimate: Estimate, effects: Array) -> pd.DataFrame:
    """Return the `MOMENTS` of some effects."""
    if np.isnan(effects[:, 0]).any():
        warn("Some effects are NaN: they need a cell, a group or a time that has no rows to go by.")
    return gradients.moments_table(estimate, effects)


def _log(quantities: Array) -> Array:
    values = quantities[..., :1]
    if (values <= 0).any():
        raise GPLSIAMError(
            "ratio=True needs positive means or risks. Leave it out to get a difference."
        )
    return np.concatenate([np.log(values), quantities[..., 1:] / values], axis=-1)


def _marked(marks: Callable[[Frame], Array], frame: Frame) -> Frame:
    return Frame(frame.n, frame.columns | {"weights": frame.weights * marks(frame)})


def _column(read: Callable[[Frame], Any], frame: Frame, _: int) -> list[tuple[pd.Series, Array]]:
    frame = frame.counted()
    return [(pd.Series(read(frame)), frame.weights)]


def _on_scale(
    estimate: Estimate,
    scale: Scale,
    only: Sequence[int] | None,
    frame: Frame,
    changed: Frame,
    weights: Array,
) -> tuple[Array, Array]:
    return gradients.summed(estimate, changed, scale, weights, only)


def _totals(
    measure: Measure,
    width: int,
    scenarios: Sequence[Scenario],
    population: Population,
    frame: Frame,
    _: int,
) -> tuple[Array, dict[int, Any]]:
    """Return the sums of each scenario and last of the weights, and those within any clusters."""
    frame, n_groups = frame.counted(), len(population.levels)
    members = frame.columns.get("member", np.zeros(frame.n, int))
    weights = frame.weights[:, None] * (members[:, None] == np.arange(n_groups))
    totals = np.zeros((n_groups, len(scenarios) + 1, width))
    totals[:, -1, 0] = weights.sum(axis=0)
    parts = []
    for j, change in enumerate(scenarios if frame.n else ()):
        sums, values = measure(frame, change(frame) if change else frame, weights)
        totals[:, j, : sums.shape[1]] = sums
        if population.sampling:
            parts.append(population.sampling.sandwich.products(weights.T * values, frame))
    if not population.sampling or not parts:
        return totals, {}
    parts.append(population.sampling.sandwich.products(weights.T, frame))
    sums = np.stack([each.sums for each in parts], axis=1)
    return totals, {0: replace(parts[0], sums=sums.reshape(-1, sums.shape[-1]))}
