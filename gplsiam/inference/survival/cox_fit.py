"""A Cox model at all its rows at once, since risk sets join them."""

from functools import cached_property
from typing import Self, cast

import numpy as np

from gplsiam._frozen import frozen
from gplsiam._typing import Array, Matrix
from gplsiam.data.frame import Frame
from gplsiam.data.sources.source import Source
from gplsiam.families.survival.risk_sets import Hazards
from gplsiam.fitting.estimate import Estimate
from gplsiam.fitting.passes.chunks import Chunk
from gplsiam.inference.covariance.meat import Sandwich
from gplsiam.likelihoods.units import Sets
from gplsiam.linalg.mixed import Mixed, as_dense


@frozen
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
        places = {"subject": np.arange(source.frame.n)}
        return cls.at(estimate, Frame(source.frame.n, places | source.frame.columns).counted())

    @classmethod
    def at(cls, estimate: Estimate, rows: Frame) -> Self:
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

    @cached_property
    def scores(self) -> Matrix:
        """Each row's part in the score."""
        return self.hazards.row_scores(self.matrix)

    def measured(self, sandwich: Sandwich, influences: Array) -> tuple[Array, Array]:
        """Return the covariance of some sums over the rows, and theirs with the estimate of θ."""
        # The levels of many frailties keep the model's own errors.
        scores = self.scores.dense if isinstance(self.scores, Mixed) else self.scores
        parts = sandwich.products(np.vstack([influences, scores]), self.rows)
        meat, count = sandwich.meat(parts), len(influences)
        return meat[:count, :count], self.with_theta(meat[count:, :count])

    def with_theta(self, cross: Array) -> Array:
        """From the covariance of the dense scores with some sums, return that of θ with them."""
        padded = np.pad(cross, ((0, len(self.columns) - len(cross)), (0, 0)))
        return np.asarray(self.estimate.raw_bayesian @ self.raw(padded))

    def means_by(self, factors: Array) -> Array:
        """Return Σ hₑ x̄ₑ as columns, for each row of `factors` on the events."""
        hazards = self.hazards
        shares = hazards.sets.spread(factors * hazards.hazards / hazards.denominators)
        return self.raw(self.matrix @ (shares * hazards.risks).T)

    @property
    def event_times(self) -> Array:
        return np.asarray(self.rows["y"][self.hazards.sets.events])
