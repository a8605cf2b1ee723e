"""How much each row decides the fit: one scoring step without it.

Without a row whose score is u and whose leverage is h, ψ moves by -H⁻¹u / (1 - h) (Pregibon 1981).
"""

from collections.abc import Iterator
from functools import cached_property, partial

import numpy as np

from gplsiam._frozen import frozen
from gplsiam._typing import TINY, Array
from gplsiam.data.frame import Frame
from gplsiam.fitting.estimate import Estimate
from gplsiam.fitting.passes.chunks import Selection
from gplsiam.inference.predictor import Evaluated, class_prefix, evaluate_blocks
from gplsiam.likelihoods.working import Coupled, Factored
from gplsiam.linalg.compact import Compact
from gplsiam.linalg.dense import inverse_root
from gplsiam.linalg.low_rank import row_forms

_MOST_LEVERAGE = 1 - 1e-6  # a row with more has a coefficient of its own, and no residual


@frozen
class Deletions:
    """The rows of one chunk. `on_angles` holds, by index, the rows of H⁻¹ for its angles."""

    estimate: Estimate
    evaluated: Evaluated
    on_angles: dict[int, Array]

    @property
    def rows(self) -> Selection:
        return self.evaluated.rows

    @cached_property
    def leverage(self) -> Array:
        each = self.evaluated
        forms = partial(row_forms, self.estimate.raw_inverse, each.chunk.columns)
        if isinstance(each.matrix, Compact):
            leverage = each.matrix.forms(self.estimate.raw_inverse, each.chunk.columns)
            leverage *= each.working.diagonal
        elif isinstance(each.working, Factored):
            leverage = forms(each.working.weigh(each.matrix))
        else:
            leverage = each.working.unit.by_row(forms(each.matrix, each.working.times(each.matrix)))
        return np.asarray(np.clip(leverage, 0, _MOST_LEVERAGE))

    def along_scores(self) -> tuple[Array, Array]:
        """Return each row's squared residual r² and its leverage h.

        A row with several predictors pulls them by d = MH⁻¹u. In that direction h = d'Wd / d's, and
        r²h = d's, as with one predictor.
        """
        each, working = self.evaluated, self.evaluated.working
        if not isinstance(working, Coupled):
            return each.residuals**2, self.leverage
        u, n = working.row_scores(each.matrix), each.chunk.rows.n
        runs = (each.matrix[:, j * n : (j + 1) * n] for j in range(working.unit.runs))
        inverse, columns = self.estimate.raw_inverse, each.chunk.columns
        d = np.concatenate([row_forms(inverse, columns, run, u) for run in runs])
        gains = working.unit.by_row(d * working.scores)
        leverage = working.unit.by_row(d * working.times(d)) / (gains + TINY)
        return gains / (leverage + TINY), leverage

    def turns(self, i: int) -> Array:
        """Return ∂η/∂θ H⁻¹ for the angles of an index, of shape (angles, slots)."""
        each = self.evaluated
        return np.asarray(self.on_angles[i][each.chunk.columns].T @ each.matrix)

    def moves(self, turns: Array) -> Array:
        """Return how far each row moves some `turns`, of shape (angles, rows)."""
        return np.asarray(self.evaluated.working.row_scores(turns) / (1 - self.leverage))

    def pulls(self, i: int) -> Array:
        """Return each row's squared move of a direction, in standard errors.

        A row that the fit goes through has no residual and pulls all the same, so the move counts
        for at least what it is on average.
        """
        angles = self.estimate.design.angles[i]
        turns = inverse_root(self.estimate.bayesian[angles, angles]) @ self.turns(i)
        working = self.evaluated.working
        information = working.unit.by_row((turns * working.times(turns)).sum(axis=0))
        expected = self.estimate.scale * information / (1 - self.leverage) ** 2
        return np.asarray(np.maximum((self.moves(turns) ** 2).sum(axis=0), expected))


def deletions(estimate: Estimate, frame: Frame) -> Iterator[Deletions]:
    """Yield the effect of leaving out each row, chunk by chunk."""
    covariance = estimate.bayesian if estimate.bound is None else estimate.bound
    design = estimate.design
    columns = estimate.to_raw(covariance[:, np.flatnonzero(design.is_angle)] / estimate.scale)
    ends = np.cumsum([term.n_angles for term in design.owners.values()])
    on_angles = dict(zip(design.owners, np.split(columns, ends[:-1], axis=1)))
    chunks = evaluate_blocks(estimate, frame, is_compact=True)
    return (Deletions(estimate, each, on_angles) for each in chunks)


def column_names(estimate: Estimate) -> list[str]:
    """Return the columns of `row_influence`."""
    turns = [
        f"turn:{class_prefix(estimate, i)}{term.index_label if term.readings[1:] else term.label}"
        for i, term in estimate.design.owners.items()
    ]
    return ["leverage", "cooks_distance", *turns]


def row_influence(estimate: Estimate, frame: Frame, _: int) -> Array:
    """Return each row's leverage, its Cook's distance, and the degrees it turns each index."""
    out = np.zeros((frame.n, len(column_names(estimate))))
    places = np.flatnonzero(frame.weights)
    for each in deletions(estimate, frame.counted()) if len(places) else ():
        chunk = each.evaluated.chunk
        scores = each.evaluated.working.row_scores(chunk.matrix(estimate.theta, inside=False))
        squares = row_forms(estimate.raw_inverse, chunk.columns, scores)
        cooks = squares / (1 - each.leverage) ** 2 / (estimate.scale * estimate.edf.sum())
        turns = [np.linalg.norm(each.moves(each.turns(i)), axis=0) for i in each.on_angles]
        out[places[each.rows]] = np.array([each.leverage, cooks, *np.degrees(np.arctan(turns))]).T
    return out
