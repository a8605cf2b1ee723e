"""Survival curves of a Cox model, S(t) = exp(-Λ(t)), with Λ(t) = exp(η) Σ hₑ over events up to t.

The variance of Λ is exp(2η) Σ hₑ / Dₑ from the baseline, and g'Vg from the coefficients and the
indices, for g = exp(η) Σ hₑ (x - x̄ₑ) (Tsiatis 1981). Limits are on the scale of Λ, as in R. Under a
sandwich the baseline's part, and its covariance with θ, are measured from each row's influence
(Lin 2000). Those influences add up to zero in each stratum, so it needs several clusters.
"""

from dataclasses import dataclass
from typing import Any, Self, cast

import numpy as np

from gplsiam._typing import TINY, Array, Matrix
from gplsiam.data.expressions.surv import tie_tolerance
from gplsiam.data.frame import Frame
from gplsiam.data.sources.source import Source
from gplsiam.data.survey import sampling_units
from gplsiam.errors import GPLSIAMError
from gplsiam.families.survival.risk_sets import Hazards
from gplsiam.fitting.estimate import Estimate
from gplsiam.fitting.passes.chunks import Chunk
from gplsiam.inference.answers import MOMENTS
from gplsiam.inference.covariance import gradients
from gplsiam.inference.covariance.gradients import Scale
from gplsiam.inference.covariance.meat import ClusterSums, Sandwich
from gplsiam.inference.covariance.reference import Reference
from gplsiam.inference.new_levels import new_variances
from gplsiam.likelihoods.distribution import Distribution
from gplsiam.likelihoods.units import Sets
from gplsiam.linalg.low_rank import plus_squares
from gplsiam.linalg.mixed import Mixed, as_dense

_CELLS = 4_000_000  # times × rows at once
_MOST_LOST = 2 / 3  # of a baseline's variance: a stratum with two clusters loses about half


@dataclass(frozen=True)
class CoxFit:
    """All counted `rows` of a fit, with η, ∂η/∂θ in some raw `columns`, and the `hazards`."""

    estimate: Estimate
    rows: Frame
    columns: Array
    eta: Array
    matrix: Matrix
    hazards: Hazards

    @classmethod
    def of(cls, estimate: Estimate, source: Source) -> Self:
        assert source.frame is not None
        rows = source.frame.counted()
        chunk = Chunk(estimate.design, rows)
        matrix = chunk.matrix(estimate.theta, inside=False)
        eta = chunk.values(estimate.theta) @ matrix + chunk.offset
        matrix = matrix if estimate.design.is_blocked else as_dense(matrix)
        hazards = cast(Hazards, estimate.likelihood.at(rows, eta))
        return cls(estimate, rows, chunk.columns, eta, matrix, hazards)

    def raw(self, sums: Array) -> Array:
        """Return sums of the `matrix`, as columns, with a row for each raw parameter."""
        out = np.zeros((self.estimate.design.width, sums.shape[1]))
        out[self.columns] = sums
        return out

    def of_raw(self, maps: Array, matrix: Matrix = None) -> Array:
        """Return some combinations of the raw columns, or of their like in another `matrix`."""
        return np.asarray(maps[:, self.columns] @ (self.matrix if matrix is None else matrix))

    @property
    def strata(self) -> tuple[str, ...]:
        return cast(Sets, self.estimate.family.unit).keys

    def measured(self, sandwich: Sandwich, influences: Array) -> tuple[Array, Array]:
        """Return the covariance of some sums over the rows, and theirs with the estimate of θ."""
        scores = self.hazards.row_scores(self.matrix)
        # The levels of many frailties keep the model's own errors.
        scores = scores.dense if isinstance(scores, Mixed) else scores
        parts = sandwich.products(np.vstack([influences, scores]), self.rows)
        meat, count = sandwich.meat(parts), len(influences)
        cross = np.pad(meat[count:, :count], ((0, len(self.columns) - len(scores)), (0, 0)))
        return meat[:count, :count], self.estimate.raw_bayesian @ self.raw(cross)

    @property
    def event_times(self) -> Array:
        return np.asarray(self.rows["y"][self.hazards.sets.events])


def cumulative_hazards(
    fit: CoxFit,
    estimate: Estimate,
    sandwich: Sandwich | None,
    alpha: float,
    new: Frame,
    times: Array,
) -> Array:
    """Return the `MOMENTS` of Λ by new row and time, from the widened fit."""
    hazards, events = fit.hazards, fit.hazards.sets.events
    parts = np.vstack([np.ones(len(events)), 1 / hazards.denominators])
    parts *= hazards.hazards
    parts[1] *= fit.rows.weights[events] if sandwich else 1
    values = gradients.at_rows(estimate, new, Scale())
    covariance = plus_squares(estimate.raw_covariance, estimate.raw_widening)
    of_new = new_variances(estimate, new)[0][0]
    out = np.full((new.n, len(times), len(MOMENTS)), estimate.df)
    tolerance, shift = tie_tolerance(times, fit.rows["y"]), estimate.raw_shift
    keys = np.array([np.zeros(new.n), *(new[key] for key in fit.strata)]).T
    for stratum in np.unique(keys, axis=0):
        is_in = np.ones(fit.rows.n, bool)
        for key, code in zip(fit.strata, stratum[1:]):
            is_in &= fit.rows[key] == code
        if not is_in.any():
            raise GPLSIAMError(
                "A row lies in a stratum that the model was not fitted to, so it has no baseline."
            )
        own = is_in[events]
        reached = fit.event_times[own].searchsorted(times + tolerance, side="right")
        sums = np.insert(parts[:, own].cumsum(axis=1), 0, 0, axis=1)[:, reached]
        means = np.hstack([_means(fit, own, each) for each in _batches(fit, times + tolerance)])
        baseline, of_baseline, cross, df = sums[0], sums[1], 0 * means, estimate.df
        if sandwich:
            measured, cross = _measured_baseline(fit, sandwich, own, times + tolerance)
            lost, own_df = _lost_by_centring(fit, sandwich, is_in)
            if lost > _MOST_LOST:
                of_baseline = measured + min(lost, 1) * of_baseline
            else:
                of_baseline, df = measured / (1 - lost), own_df
        rows = (keys == stratum).all(axis=1)
        risks = np.exp(values[rows, :1] - hazards.levels[is_in][0])
        x, pulls = values[rows, 1:], covariance @ means - cross
        of_eta = ((x @ covariance) * x).sum(axis=1) + of_new[rows]
        variance = of_baseline + baseline**2 * of_eta[:, None]
        variance += ((pulls - cross) * means).sum(axis=0) - 2 * baseline * (x @ pulls)
        out[rows, :, 0] = risks * baseline
        out[rows, :, 1:3] = (risks * np.sqrt(np.maximum(variance, 0)))[..., None]
        out[rows, :, 3] = risks * (baseline * (x @ shift)[:, None] - shift @ means)
        if df < estimate.df:
            # Satterthwaite's rule. A variance that is small by chance must not gain df by that.
            likely = np.maximum(of_baseline, sums[1])
            share = likely / (likely + np.maximum(variance - of_baseline, 0) + TINY)
            out[rows, :, 4] = np.minimum(df / np.maximum(share**2, 1e-9), estimate.df)
    if (is_new := of_new > 0).any():
        out[is_new] = _lognormal(out[is_new], Reference(out[is_new, :, 4]).critical_value(alpha))
    out[follow_up_ends(fit, new)[:, None] < times, :3] = np.nan
    return out


def _lognormal(moments: Array, reach: Any) -> Array:
    """Return moments whose limits are those of log Λ, in which a new subject's effect is normal."""
    value, se, wide, shift, df = np.moveaxis(moments, -1, 0)
    low, high = (value * np.exp((shift + s * reach * wide) / (value + TINY)) for s in (-1, 1))
    return np.stack([value, se, (high - low) / (2 * reach), (high + low) / 2 - value, df], axis=-1)


def _batches(fit: CoxFit, times: Array) -> list[Array]:
    return np.array_split(times, min(1 + len(times) * fit.rows.n // _CELLS, len(times)))


def _means(fit: CoxFit, own: Array, times: Array) -> Array:
    """Return Σ hₑ x̄ₑ over one stratum's events by each time, as columns."""
    hazards = fit.hazards
    counted = own & (fit.event_times <= times[:, None])
    shares = hazards.sets.spread(counted * hazards.hazards / hazards.denominators)
    return fit.raw(fit.matrix @ (shares * hazards.risks).T)


def _measured_baseline(
    fit: CoxFit, sandwich: Sandwich, own: Array, times: Array
) -> tuple[Array, Array]:
    """Return the variance of Σ hₑ over one stratum's events by each time, and its covariance."""
    variances, crosses = [], []
    for batch in _batches(fit, times):
        counted = own & (fit.event_times <= batch[:, None])
        meat, cross = fit.measured(sandwich, fit.hazards.influence_on_hazards(counted))
        variances.append(meat.diagonal())
        crosses.append(cross)
    return np.concatenate(variances), np.hstack(crosses)


def _lost_by_centring(fit: CoxFit, sandwich: Sandwich, is_in: Array) -> tuple[float, float]:
    """Return the share of a baseline's variance that a sandwich cannot see, and the df it has.

    If the rows have the shares s of the stratum's expected events, their influences have a
    covariance like diag(s) - ss'. The sandwich of s is what the second part takes away.
    """
    expected = fit.hazards.diagonal * is_in
    shares = expected[None] / (expected.sum() + TINY)
    lost = crowding = float(sandwich.meat(sandwich.products(shares, fit.rows)).item())
    if sandwich.survey:
        crowding = ClusterSums.of(sampling_units(fit.rows), shares).meat.item()
    return lost, max(1 / (crowding + TINY) - 1, 1)


def log_cumulative_hazards(estimate: Estimate, new: Frame, times: Array) -> Array:
    """Return the `MOMENTS` of log Λ by new row and time, where the family has a distribution."""
    scales = (_LogHazard("mean", time=time) for time in times)
    return np.stack([gradients.row_moments(estimate, new, each) for each in scales], axis=1)


@dataclass(frozen=True)
class _LogHazard(Scale):
    time: float = 0.0

    def of(self, distribution: Distribution) -> Array:
        with np.errstate(divide="ignore"):
            return np.log(np.clip(-np.log(distribution.survival(self.time)), TINY, -np.log(TINY)))


def follow_up_ends(fit: CoxFit, new: Frame) -> Array:
    """Return the last time at which anyone was at risk in the stratum of each new row."""
    both = {key: np.r_[fit.rows[key], new[key]] + 1 for key in fit.strata}
    labels = Sets(fit.strata).labels(Frame(fit.rows.n + new.n, both))
    ends = np.full(labels.max() + 1, np.nan)
    np.fmax.at(
        ends, labels[: fit.rows.n], fit.rows["y"] + tie_tolerance(fit.rows["y"], fit.rows["y"])
    )
    return np.asarray(ends[labels[fit.rows.n :]])
