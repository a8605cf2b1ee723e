"""Survival curves of a Cox model, S(t) = exp(-Λ(t)), with Λ(t) = exp(η) Σ hₑ over events up to t.

The variance of Λ is exp(2η) Σ hₑ / Dₑ from the baseline, and g'Vg from the coefficients and the
indices, for g = exp(η) Σ hₑ (x - x̄ₑ) (Tsiatis 1981). Limits are on the scale of Λ, as in R.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from gplsiam._typing import Array
from gplsiam.data.expressions.surv import tie_tolerance
from gplsiam.data.frame import Frame
from gplsiam.data.sources.source import Source
from gplsiam.errors import GPLSIAMError
from gplsiam.families.survival.cox import Cox
from gplsiam.families.survival.risk_sets import Hazards
from gplsiam.fitting.estimate import Estimate
from gplsiam.inference.covariance import gradients
from gplsiam.inference.covariance.gradients import Scale
from gplsiam.inference.covariance.reference import critical_value
from gplsiam.inference.predictor import linear_term
from gplsiam.linalg.mixed import as_dense


@dataclass(frozen=True)
class CoxFit:
    """All counted `rows` of a fit, with η, ∂η/∂θ as `matrix`, and the `hazards` there."""

    estimate: Estimate
    rows: Frame
    eta: Array
    matrix: Array
    hazards: Hazards

    @classmethod
    def of(cls, estimate: Estimate, source: Source) -> Self:
        assert source.frame is not None and isinstance(estimate.family, Cox)
        rows = source.frame.counted()
        # The risk sets need some η even for rows that bear on none of them.
        linear = replace(linear_term(estimate), aliases=None)
        terms = linear, *(replace(term, is_unknown=False) for term in estimate.terms[1:])
        values = gradients.at_rows(replace(estimate, terms=terms), rows, Scale())
        return cls(
            estimate, rows, values[:, 0], values[:, 1:].T, estimate.family.at(rows, values[:, 0])
        )

    @property
    def event_times(self) -> Array:
        return np.asarray(self.rows["y"][self.hazards.sets.events])


def survival(fit: CoxFit, estimate: Estimate, new: Frame, times: Array, alpha: float) -> Array:
    """Return `estimate`, `se`, `lower` and `upper` by new row and time, from the widened fit."""
    hazards, family = fit.hazards, fit.estimate.family
    assert isinstance(family, Cox)
    events = hazards.sets.events
    parts = np.vstack([np.ones(len(events)), 1 / hazards.denominators, hazards.means(fit.matrix)])
    parts *= hazards.hazards
    values = gradients.at_rows(estimate, new, Scale())
    covariance = as_dense(estimate.raw_covariance) + estimate.raw_widening @ estimate.raw_widening.T
    out = np.empty((new.n, len(times), 4))
    tolerance = tie_tolerance(times, fit.rows["y"])
    keys = np.array([np.zeros(new.n), *(new[key] for key in family.strata)]).T
    for stratum in np.unique(keys, axis=0):
        is_in = np.ones(fit.rows.n, bool)
        for key, code in zip(family.strata, stratum[1:]):
            is_in &= fit.rows[key] == code
        if not is_in.any():
            raise GPLSIAMError(
                "A row lies in a stratum that the model was not fitted to, so it has no baseline."
            )
        own = is_in[events]
        reached = fit.event_times[own].searchsorted(times + tolerance, side="right")
        sums = np.insert(parts[:, own].cumsum(axis=1), 0, 0, axis=1)[:, reached]
        rows = (keys == stratum).all(axis=1)
        risks = np.exp(values[rows, :1] - hazards.levels[is_in][0])
        x, means = values[rows, 1:], sums[2:]
        variance = sums[1] + sums[0] ** 2 * ((x @ covariance) * x).sum(axis=1, keepdims=True)
        variance += ((covariance @ means) * means).sum(axis=0) - 2 * sums[0] * (
            x @ covariance @ means
        )
        total, se = risks * sums[0], risks * np.sqrt(np.maximum(variance, 0))
        reach = critical_value(alpha, estimate) * se
        alive = np.exp(-total)
        out[rows] = np.stack(
            [alive, alive * se, np.exp(-total - reach), np.exp(np.minimum(reach - total, 0))], -1
        )
    out[follow_up_ends(fit, new)[:, None] < times] = np.nan
    return out


def follow_up_ends(fit: CoxFit, new: Frame) -> Array:
    """Return the last time at which anyone was at risk in the stratum of each new row."""
    family = fit.estimate.family
    assert isinstance(family, Cox)
    both = {key: np.r_[fit.rows[key], new[key]] + 1 for key in family.strata}
    labels = family.unit.labels(Frame(fit.rows.n + new.n, both))
    ends = np.full(labels.max() + 1, np.nan)
    np.fmax.at(
        ends, labels[: fit.rows.n], fit.rows["y"] + tie_tolerance(fit.rows["y"], fit.rows["y"])
    )
    return np.asarray(ends[labels[fit.rows.n :]])
