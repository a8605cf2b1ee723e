"""The errors of several quantities together."""

from dataclasses import dataclass

import numpy as np

from gplsiam._typing import TINY, Array
from gplsiam.fitting.estimate import Estimate
from gplsiam.inference.predictor import smooths
from gplsiam.inference.testing.score import projection


@dataclass(frozen=True)
class JointErrors:
    """`quantities` are rows as in `gradients.at_rows`."""

    estimate: Estimate
    quantities: Array

    def _split(self, rows: Array | slice) -> list[Array]:
        return np.split(self.quantities[rows], [1, 1 + self.estimate.design.width], axis=1)

    def covariance(self, rows: Array) -> Array:
        """Return that of some rows, with all that widens their intervals."""
        _, gradients, further = self._split(rows)
        added = np.hstack([gradients @ self.estimate.raw_widening, further[:, ::2]])
        plain = gradients @ self.estimate.raw_covariance @ gradients.T
        return np.asarray(plain + added @ added.T - further[:, 1::2] @ further[:, 1::2].T)

    def unshrunk(self) -> tuple[Array, Array]:
        """Return the values and their covariance, one step on without their curves' penalties.

        Under a sandwich, each keeps the ratio of its variance to the model's.
        """
        estimate, (values, gradients, _) = self.estimate, self._split(slice(None))
        curves = [
            i
            for i, term in smooths(estimate).items()
            if not term.has_levels and gradients[:, estimate.design.raw[i]].any()
        ]
        inverse, step = projection(estimate, curves)
        robust, plain = (
            np.einsum("ij,ij->i", gradients @ each, gradients)
            for each in (estimate.raw_covariance, estimate.raw_bayesian)
        )
        scaled = gradients * np.sqrt(estimate.scale * robust / (plain + TINY))[:, None]
        return values[:, 0] + gradients @ step, scaled @ inverse @ scaled.T
