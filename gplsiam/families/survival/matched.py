"""Matched sets: the likelihood of the responses, given their total in each set.

Counts are then multinomial (Armstrong and others 2014). For m cases among the rows of a set, the
chance of those very rows is Π exp(ηᵢ) over the sum of that product for all choices of m rows
(Breslow and Day 1980). With one case the two are the same.
"""

from dataclasses import replace

import numpy as np
import pandas as pd
import scipy

from gplsiam._frozen import frozen
from gplsiam._typing import Array, Matrix
from gplsiam.data.encoding.variables import Variable
from gplsiam.data.frame import Frame
from gplsiam.data.sources.source import Source
from gplsiam.errors import GPLSIAMError, count_rows
from gplsiam.families.survival.strata import (
    Multinomial,
    Stratified,
    in_sets,
    robust_unless_whole,
    set_starts,
)
from gplsiam.likelihoods.likelihood import Likelihood, Prepared, RowTotals, Start
from gplsiam.likelihoods.units import Matched, Sets, Unit, in_memory
from gplsiam.likelihoods.working import Working
from gplsiam.linalg.mixed import as_dense

_MOST_CELLS = 2_000_000  # rows times cases of one set, and of the sets that are taken at once
_IMAGINARY = 1e-30  # the step whose image gives a derivative with no loss of digits


@frozen
class ConditionalPoisson(Stratified):
    """`absorbed` is the share of the rows' degrees of freedom that the totals take."""

    absorbed: float = 0.0

    name = "conditional poisson"
    bounds = (0.0, np.inf)
    reaches_bounds = False
    support = "zero or more"

    @property
    def unit(self) -> Sets:
        return Matched(self.strata)

    def outside(self, y: Array) -> Array:
        return y < 0

    def residual_df(self, n: int) -> float:
        return n * (1 - self.absorbed)

    def _informs(self, sizes: Array, totals: Array) -> Array:
        return np.asarray((totals > 0) & (sizes > 1))

    def prepared(self, source: Source, variable: Variable) -> Prepared:
        frame = in_memory(source).frame
        sets, counts = self.unit.labels(frame), frame.weights > 0
        sizes = np.bincount(sets, counts)
        informs = self._informs(sizes, np.bincount(sets, counts * frame["y"]))
        if not informs.any():
            raise GPLSIAMError(
                f"No stratum holds information: {variable.name} needs to vary within some."
            )
        note = f"The fit is conditional on the totals of {informs.sum():,} strata."
        if idle := int(np.count_nonzero(sizes[~informs])):
            note += (
                f" Left out, since they hold no information: {idle:,} more, with "
                f"{count_rows(int(sizes[~informs].sum()))}."
            )
        kept = Frame(frame.n, frame.columns | {"weights": frame.weights * informs[sets]})
        family = replace(self, absorbed=float(informs.sum() / sizes[informs].sum()))
        return Prepared(
            family._with_unvarying(kept), replace(in_memory(source), frame=kept), (note,)
        )

    def first_eta(self, block: Frame, start: Start, mean: float) -> Array:
        return block.offset

    def at(self, block: Frame, eta: Array) -> Working:
        starts, counts = set_starts(block), block.weights * block["y"]
        risks = block.weights * np.exp(eta - in_sets(eta, starts, np.maximum))
        expected = risks * in_sets(counts, starts) / in_sets(risks, starts)
        return Multinomial(counts - expected, expected, starts, self.unit)

    def value(self, block: Frame, eta: Array) -> float:
        counts = block.weights * block["y"]
        return float(2 * scipy.special.rel_entr(counts, self.at(block, eta).diagonal).sum())

    def totals(self, block: Frame, eta: Array, scale: float | None) -> RowTotals:
        working, counts = self.at(block, eta), block.weights * block["y"]
        assert isinstance(working, Multinomial)
        llf = scipy.special.gammaln(np.add.reduceat(counts, working.starts) + 1).sum()
        llf += np.sum(
            scipy.special.xlogy(counts, working.shares) - scipy.special.gammaln(counts + 1)
        )
        return RowTotals(
            llf if self.scale else np.nan,
            self.value(block, eta),
            float(working.scores @ working.on_link_scale),
        )


@frozen
class ConditionalQuasiPoisson(ConditionalPoisson):
    name = "conditional quasipoisson"

    @property
    def scale(self) -> None:
        return None


@frozen
class ConditionalLogistic(ConditionalPoisson):
    """A weight belongs to a whole set."""

    name = "conditional binomial"
    quantity = "odds"
    support = "0 or 1, with a row for each person"
    takes_labels = True

    def outside(self, y: Array) -> Array:
        return np.asarray((y != 0) & (y != 1))

    def _informs(self, sizes: Array, totals: Array) -> Array:
        informs = (totals > 0) & (totals < sizes)
        if (sizes * totals)[informs].max(initial=0) > _MOST_CELLS:
            raise GPLSIAMError(
                f"A stratum of {sizes.max():,.0f} rows is too large for the exact likelihood, and "
                "needs none. Use C() in place of strata()."
            )
        return np.asarray(informs)

    def prepared(self, source: Source, variable: Variable) -> Prepared:
        frame = in_memory(source).frame.counted()
        if (pd.Series(frame.weights).groupby(self.unit.labels(frame)).nunique() > 1).any():
            raise GPLSIAMError(
                "In a conditional logistic model, all rows of a stratum need the same weight."
            )
        return super().prepared(source, variable)

    def default_cov_type(self, source: Source) -> str:
        return robust_unless_whole(source)

    def at(self, block: Frame, eta: Array) -> "Cases":
        return Cases(block, eta, self.unit)

    def evaluate(self, block: Frame, eta: Array) -> tuple[float, Working | None]:
        working = self.at(block, eta)
        return (working.value, working) if np.isfinite(working.value) else (np.inf, None)

    def value(self, block: Frame, eta: Array) -> float:
        return self.evaluate(block, eta)[0]

    def totals(self, block: Frame, eta: Array, scale: float | None) -> RowTotals:
        return Likelihood.totals(self, block, eta, scale)


class Cases(Multinomial):
    """Sets with several cases, in batches of one shape, take the place of their multinomial."""

    def __init__(self, block: Frame, eta: Array, unit: Unit) -> None:
        starts, y, self.weights = set_starts(block), block["y"], block.weights
        eta = eta - in_sets(eta, starts, np.maximum)
        sums = in_sets(np.exp(eta), starts)
        chances, logs = np.exp(eta) / sums, np.log(sums[starts])
        shapes = np.array([np.diff(starts, append=block.n), np.add.reduceat(y, starts)], int).T
        # A set that has lost rows, as in a check of their influence, may have nothing left to tell.
        informs = (shapes[:, 1] > 0) & (shapes[:, 1] < shapes[:, 0])
        self.weights = self.weights * np.repeat(informs, shapes[:, 0])
        self.batches = []
        for size, cases in np.unique(shapes[informs & (shapes[:, 1] > 1)], axis=0):
            chosen = np.flatnonzero((shapes == (size, cases)).all(axis=1))
            rows = starts[chosen] + np.arange(size)[:, None]
            # Shifted so that about that many of independent rows would be cases.
            shift = scipy.special.logit(cases / size) - eta[rows].mean(axis=0)
            shifted = eta[rows] + shift
            chances[rows], total = _inclusion(shifted, cases)
            logs[chosen] = np.log(total) + np.logaddexp(0, shifted).sum(axis=0) - cases * shift
            self.batches.append((rows, shifted, cases))
        self.value = float(2 * (self.weights[starts] @ logs - (self.weights * y) @ eta))
        super().__init__(self.weights * (y - chances), self.weights * chances, starts, unit)

    def times(self, columns: Matrix) -> Matrix:
        columns = as_dense(columns)
        flat = columns.reshape(-1, columns.shape[-1])
        products = super().times(flat)
        for rows, eta, cases in self.batches:
            size = max(_MOST_CELLS // (rows.size * cases), 1)
            for first in range(0, len(flat), size):
                block = slice(first, first + size)
                moved = eta[:, None] + _IMAGINARY * 1j * flat[block, rows].swapaxes(0, 1)
                slopes = _inclusion(moved, cases)[0].imag.swapaxes(0, 1) / _IMAGINARY
                products[block, rows] = slopes * self.weights[rows]
        return products.reshape(columns.shape)


def _inclusion(eta: Array, cases: int) -> tuple[Array, Array]:
    """For independent rows on the first axis, return each one's chance to be a case if there are
    so many, and the chance that there are (Chen and others 1994).
    """
    chances = 1 / (1 + np.exp(-eta))
    before, after = (_running_counts(ordered, cases) for ordered in (chances, chances[::-1]))
    others = (before[:-1, :cases] * after[-2::-1, cases - 1 :: -1]).sum(axis=1)
    return chances * others / before[-1, cases], before[-1, cases]


def _running_counts(chances: Array, most: int) -> Array:
    """Return the distribution of the number of cases among the first 0, 1, 2, ... rows."""
    counts = np.zeros((len(chances) + 1, most + 1, *chances.shape[1:]), chances.dtype)
    counts[0, 0] = 1
    for i, chance in enumerate(chances):
        counts[i + 1] = counts[i] * (1 - chance)
        counts[i + 1, 1:] += counts[i, :-1] * chance
    return counts
