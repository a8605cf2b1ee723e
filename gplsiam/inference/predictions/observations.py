"""Limits for a new response, which allow for its noise and for the error of its predictors.

A normal quantile z is shared between the two in proportion to their standard deviations: the
predictors move by z sin θ errors, and the response lies z cos θ out in its distribution there. That
is exact for a normal response, and keeps every other inside its support.
"""

from typing import Any, Self

import numpy as np

from gplsiam._frozen import frozen
from gplsiam._typing import TINY, Array
from gplsiam.data.frame import Frame
from gplsiam.fitting.estimate import Estimate
from gplsiam.fitting.passes.chunks import Chunk, cut
from gplsiam.inference.covariance.gradients import slopes_of
from gplsiam.inference.new_levels import new_variances
from gplsiam.inference.predictor import distribution_of, predictors_unit, unbounded_constants
from gplsiam.likelihoods.distribution import Distribution
from gplsiam.linalg.low_rank import row_forms

_STEP = 0.01


@frozen
class Predictive:
    """A fitted `distribution`, and the `covariance` of its predictors, of shape (K, K, rows)."""

    distribution: Distribution
    covariance: Array

    @classmethod
    def of(cls, estimate: Estimate, frame: Frame) -> Self:
        unit = predictors_unit(estimate)
        covariance = np.empty((unit.runs, unit.runs, frame.n))
        for rows in cut(estimate.design, frame):
            chunk = Chunk(estimate.design, frame.take(rows), None, unit)
            matrix, n = chunk.matrix(estimate.theta, inside=False), chunk.rows.n
            parts = [matrix[:, j * n : (j + 1) * n] for j in range(unit.runs)]
            widenings = [estimate.raw_widening[chunk.columns].T @ part for part in parts]
            for j, k in zip(*np.triu_indices(unit.runs)):
                forms = row_forms(estimate.raw_covariance, chunk.columns, parts[j], parts[k])
                # Beside the noise, doubt about λ alone counts for nothing.
                forms = forms + bool(estimate.design.moving) * (widenings[j] * widenings[k]).sum(
                    axis=0
                )
                covariance[j, k, rows] = covariance[k, j, rows] = forms
        variances = new_variances(estimate, frame)[0]
        covariance[range(unit.runs), range(unit.runs)] += variances
        known = [estimate.terms[i].predictor for i in unbounded_constants(estimate)]
        covariance[known] = covariance[:, known] = 0
        return cls(distribution_of(estimate, frame), covariance)

    def limits(self, reach: Any, centre: Any = 0.0, unknown: Any = 1.0) -> list[Array]:
        """Return both limits, for noise whose normal score has a `centre` and an `unknown` part."""
        found = []
        for z in (-reach, reach):
            slopes, noise = self._slopes(z)
            pulls = np.einsum("jki,ki->ji", self.covariance, slopes)
            se = np.sqrt(np.maximum((pulls * slopes).sum(axis=0), 0))
            angle = np.arctan2(se, unknown * noise)
            moved = self.distribution.moved(z * np.sin(angle) * pulls / (se + TINY))
            found.append(moved.at_score(centre + z * np.cos(angle) * unknown))
        return found

    def _slopes(self, z: Any) -> tuple[Array, Array]:
        """Return those of the limit in the predictors and in z; of the mean, if the limit jumps."""
        distribution = self.distribution
        if len(distribution.etas) == 1:
            with np.errstate(all="ignore"):
                return distribution.family.link.slope(
                    distribution.etas, distribution.mean()[None]
                ), distribution.deviation()
        if distribution.family.discrete or distribution.family.categories:
            return slopes_of(distribution, lambda each: each.mean()), distribution.deviation()
        in_z = (distribution.at_score(z + _STEP) - distribution.at_score(z - _STEP)) / (2 * _STEP)
        return slopes_of(distribution, lambda each: each.at_score(z)), in_z
