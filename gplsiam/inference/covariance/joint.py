"""The errors of several quantities together."""

import numpy as np

from gplsiam._frozen import frozen
from gplsiam._typing import TINY, Array
from gplsiam.fitting.estimate import Estimate
from gplsiam.inference.predictor import smooths
from gplsiam.linalg.elimination import factor


@frozen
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

    def undersmoothed(self, count: int) -> tuple[Array, Array]:
        """Return the values and their covariance under the penalty that `count` such fits deserve.

        That is 1 / `count` of their curves' own, or of one that halves the gentlest bend if a curve
        was fitted straighter still. Each variance keeps what a sandwich or other predictors add.
        """
        estimate, (values, gradients, _) = self.estimate, self._split(slice(None))
        design, strengths = estimate.design, estimate.sp * estimate.scale
        information = estimate.information.diagonal()
        for i, term in smooths(estimate).items():
            if not term.has_levels and gradients[:, design.raw[i]].any():
                for j in np.r_[design.sp_slices[i]]:
                    weights = design.penalties.diagonals[j]
                    halving = (information[weights > 0] / weights[weights > 0]).max(initial=0)
                    strengths[j] = min(strengths[j], halving) / count
        penalty = design.penalties.combined(strengths)
        inverse, before = (
            factor(estimate.information, each_penalty + estimate.angle_penalty).inverse
            for each_penalty in (penalty, estimate.penalty)
        )
        psi = design.coefficients(estimate.theta)
        pull = estimate.penalty.times(psi) - penalty.times(psi)
        robust, plain = (
            np.einsum("ij,ij->i", gradients @ each, gradients)
            for each in (estimate.raw_covariance, estimate.raw_form(before))
        )
        scaled = gradients * np.sqrt(robust / (plain + TINY))[:, None]
        moved = values[:, 0] + gradients @ estimate.to_raw(inverse @ pull)
        return moved, scaled @ estimate.raw_form(inverse) @ scaled.T
