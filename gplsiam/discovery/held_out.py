"""Compare two fits by how well each would predict a row that it had not seen.

Twice a row's gain in log-likelihood is (s₁ + s₂)(η₂ - η₁), by the trapezoid rule on its scores.
Left out, a row with the leverage h has 1 / (1 - h) times its residual (Pregibon 1981). A term that
only bends to a few wild rows gains much in the fit, but little here, and that unevenly.
"""

from typing import Self

import numpy as np

from gplsiam._frozen import frozen
from gplsiam._typing import TINY, Array
from gplsiam.data.frame import Frame
from gplsiam.fitting.estimate import Estimate
from gplsiam.inference.diagnostics.influence import deletions

_MOST_LEVERAGE = 0.95  # beyond, the residual is as much the fit's tolerance as the row's noise


@frozen
class HeldOut:
    """η and the scores, with a row for each slot, and what leaving out adds to each row's loss."""

    eta: Array
    scores: Array
    optimism: Array

    @classmethod
    def of(cls, estimate: Estimate, rows: Frame) -> Self:
        rows = rows.counted()
        eta, scores = np.empty((2, estimate.likelihood.unit.runs, rows.n))
        optimism = np.empty(rows.n)
        for each in deletions(estimate, rows):
            eta[:, each.rows] = each.evaluated.eta.reshape(len(eta), -1)
            scores[:, each.rows] = each.evaluated.working.scores.reshape(len(eta), -1)
            squares, leverage = each.along_scores()
            optimism[each.rows] = squares * ((1 - np.minimum(leverage, _MOST_LEVERAGE)) ** -2 - 1)
        return cls(eta, scores, optimism)

    def lead_over(self, other: "HeldOut") -> float:
        """Return the gain over another fit, in standard errors of a paired test."""
        gains = ((self.scores + other.scores) * (self.eta - other.eta)).sum(axis=0)
        gains -= self.optimism - other.optimism
        return float(gains.sum() / (gains.std() * len(gains) ** 0.5 + TINY))
