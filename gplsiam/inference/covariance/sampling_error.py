"""The error of having drawn the rows over which a survey's effect is averaged.

A total has each cluster's part in it at fixed coefficients, and that cluster's influence on those.
The two are correlated unless the model is right (Graubard and Korn 1999). So the variance of their
sum is added, and that of the second alone, which the covariance holds already, is taken away.
"""

from dataclasses import replace

import numpy as np

from gplsiam._frozen import frozen
from gplsiam._typing import Array
from gplsiam.inference.covariance.meat import ClusterSums, Sandwich


@frozen
class Sampling:
    """`influences` are those of the clusters or replicates on θ, whose first predictor leads."""

    sandwich: Sandwich
    influences: ClusterSums | None

    def added_to(self, totals: Array, parts: ClusterSums, width: int) -> Array:
        """Return quantities with their further errors, given their clusters' `parts` as rows."""
        count = len(parts.sums)
        flat = totals.reshape(count, -1)
        through_theta = replace(parts, sums=0 * parts.sums)
        if self.influences:
            gradients = np.nan_to_num(flat[:, 1 : 1 + width])
            through_theta = replace(self.influences, sums=gradients @ self.influences.sums[:width])
        added, taken = map(self.sandwich.survey_root, (parts + through_theta, through_theta))
        size = max(added.shape[1], taken.shape[1])
        pairs = np.zeros((count, size, 2))
        pairs[:, : added.shape[1], 0], pairs[:, : taken.shape[1], 1] = added, taken
        return np.concatenate([totals, pairs.reshape(*totals.shape[:2], -1)], axis=-1)
