"""Survival curves of a Cox model, S(t) = exp(-Λ(t)), with Λ(t) = exp(η) Σ hₑ over events up to t.

The variance of Λ is exp(2η) Σ hₑ / Dₑ from the baseline, and g'Vg from the coefficients and the
indices, for g = exp(η) Σ hₑ (x - x̄ₑ) (Tsiatis 1981). Limits are on the scale of Λ, as in R. Under a
sandwich the baseline's part, and its covariance with θ, are measured from each row's influence
(Lin 2000). Those influences add up to zero in each stratum, so it needs several clusters.
"""

from collections.abc import Iterator
from typing import Any, Self

import numpy as np
import pandas as pd

from gplsiam._frozen import frozen
from gplsiam._typing import TINY, Array
from gplsiam.data.expressions.surv import tie_tolerance
from gplsiam.data.frame import Frame
from gplsiam.data.survey import sampling_units
from gplsiam.fitting.estimate import Estimate
from gplsiam.inference.answers import MOMENTS
from gplsiam.inference.covariance import gradients
from gplsiam.inference.covariance.gradients import Scale
from gplsiam.inference.covariance.meat import ClusterSums, Sandwich
from gplsiam.inference.covariance.reference import Reference
from gplsiam.inference.new_levels import new_variances
from gplsiam.inference.survival.baselines import CELLS, Cohort
from gplsiam.inference.survival.cox_fit import CoxFit
from gplsiam.likelihoods.distribution import Distribution
from gplsiam.linalg.low_rank import plus_squares

_MOST_LOST = 2 / 3  # of a baseline's variance: a stratum with two clusters loses about half


def cumulative_hazards(cohort: Cohort, alpha: float, new: Frame, times: Array) -> Array:
    """Return the `MOMENTS` of Λ by new row and time."""
    estimate = cohort.estimate
    values = gradients.at_rows(estimate, new, Scale())
    covariance = plus_squares(estimate.raw_covariance, estimate.raw_widening)
    of_new = new_variances(estimate, new)[0][0]
    out = np.full((new.n, len(times), len(MOMENTS)), estimate.df)
    limits = times + tie_tolerance(times, cohort.follow_up.event_times)
    strata, shift = cohort.strata_of(new), estimate.raw_shift
    for stratum, rows in pd.Series(strata).groupby(strata).indices.items():
        fit = cohort.within(np.array([stratum]))
        hazards = fit.hazards
        parts = hazards.hazards / np.array([np.ones(len(hazards.hazards)), hazards.denominators])
        parts[1] *= fit.rows.weights[hazards.sets.events] if cohort.sandwich else 1
        reached = fit.event_times.searchsorted(limits, side="right")
        baseline, modelled = np.insert(parts.cumsum(axis=1), 0, 0, axis=1)[:, reached]
        means = np.hstack([fit.means_by(each) for each in _passed(fit, limits)])
        of_baseline, cross, centring = modelled, 0 * means, None
        if sandwich := cohort.sandwich:
            whole = cohort.fit
            is_in = whole.rows["unit"] == stratum
            measured, cross = _measured_baseline(whole, sandwich, is_in, limits)
            centring = Centring.of(whole, sandwich, is_in)
            of_baseline = centring.variance(measured, modelled)
        risks = np.exp(values[rows, :1] - hazards.levels[0])
        x, pulls = values[rows, 1:], covariance @ means - cross
        of_eta = ((x @ covariance) * x).sum(axis=1) + of_new[rows]
        variance = of_baseline + baseline**2 * of_eta[:, None]
        variance += ((pulls - cross) * means).sum(axis=0) - 2 * baseline * (x @ pulls)
        out[rows, :, 0] = risks * baseline
        out[rows, :, 1:3] = (risks * np.sqrt(np.maximum(variance, 0)))[..., None]
        out[rows, :, 3] = risks * (baseline * (x @ shift)[:, None] - shift @ means)
        if centring and centring.own_df < estimate.df:
            out[rows, :, 4] = np.minimum(centring.df(of_baseline, modelled, variance), estimate.df)
    if (is_new := of_new > 0).any():
        out[is_new] = _lognormal(out[is_new], Reference(out[is_new, :, 4]).critical_value(alpha))
    out[cohort.ends[strata, None] < times, :3] = np.nan
    return out


def _lognormal(moments: Array, reach: Any) -> Array:
    """Return moments whose limits are those of log Λ, in which a new subject's effect is normal."""
    value, se, wide, shift, df = np.moveaxis(moments, -1, 0)
    low, high = (value * np.exp((shift + s * reach * wide) / (value + TINY)) for s in (-1, 1))
    return np.stack([value, se, (high - low) / (2 * reach), (high + low) / 2 - value, df], axis=-1)


def _passed(fit: CoxFit, times: Array) -> Iterator[Array]:
    """Mark the events up to each time, for a few times at once."""
    count = min(1 + len(times) * fit.rows.n // CELLS, len(times))
    return (fit.event_times <= batch[:, None] for batch in np.array_split(times, count))


def _measured_baseline(
    fit: CoxFit, sandwich: Sandwich, is_in: Array, times: Array
) -> tuple[Array, Array]:
    """Return the variance of Σ hₑ over one stratum's events by each time, and its covariance."""
    variances, crosses = [], []
    for passed in _passed(fit, times):
        counted = passed & is_in[fit.hazards.sets.events]
        meat, cross = fit.measured(sandwich, fit.hazards.influence_on_hazards(counted))
        variances.append(meat.diagonal())
        crosses.append(cross)
    return np.concatenate(variances), np.hstack(crosses)


@frozen
class Centring:
    """The share of a baseline's variance that is `lost` to a sandwich, and the df of the rest.

    If the rows have the shares s of the stratum's expected events, their influences have a
    covariance like diag(s) - ss'. The sandwich of s is what the second part takes away.
    """

    lost: float
    own_df: float

    @classmethod
    def of(cls, fit: CoxFit, sandwich: Sandwich, is_in: Array) -> Self:
        expected = fit.hazards.diagonal * is_in
        shares = expected[None] / (expected.sum() + TINY)
        lost = crowding = float(sandwich.meat(sandwich.products(shares, fit.rows)).item())
        if sandwich.survey:
            crowding = ClusterSums.of(sampling_units(fit.rows), shares).meat.item()
        return cls(lost, np.inf if lost > _MOST_LOST else max(1 / (crowding + TINY) - 1, 1))

    def variance(self, measured: Array, modelled: Array) -> Array:
        """Return a baseline's variance. If most is lost, the model's stands in for that."""
        if self.lost > _MOST_LOST:
            return measured + min(self.lost, 1) * modelled
        return measured / (1 - self.lost)

    def df(self, of_baseline: Array, modelled: Array, whole: Array) -> Array:
        """Satterthwaite's rule. A variance that is small by chance must not gain df by that."""
        likely = np.maximum(of_baseline, modelled)
        share = likely / (likely + np.maximum(whole - of_baseline, 0) + TINY)
        return np.asarray(self.own_df / np.maximum(share**2, 1e-9))


def log_cumulative_hazards(estimate: Estimate, new: Frame, times: Array) -> Array:
    """Return the `MOMENTS` of log Λ by new row and time, where the family has a distribution."""
    scales = (_LogHazard("mean", times=(time,)) for time in times)
    return np.stack([gradients.row_moments(estimate, new, each) for each in scales], axis=1)


@frozen
class _LogHazard(Scale):
    def of(self, distribution: Distribution) -> Array:
        with np.errstate(divide="ignore"):
            return np.log(np.clip(-np.log(distribution.survival(*self.times)), TINY, -np.log(TINY)))
