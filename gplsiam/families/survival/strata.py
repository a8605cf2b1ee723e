"""What likelihoods share that give each stratum a baseline, and condition it away."""

from collections.abc import Sequence
from dataclasses import field, replace
from typing import Self

import numpy as np

from gplsiam._frozen import frozen
from gplsiam._typing import TINY, Array, Matrix
from gplsiam.data.frame import Frame
from gplsiam.data.sources.source import Source
from gplsiam.errors import GPLSIAMError
from gplsiam.likelihoods.likelihood import Likelihood
from gplsiam.likelihoods.units import Sets, Unit, in_memory
from gplsiam.likelihoods.working import Working
from gplsiam.linalg.mixed import as_dense
from gplsiam.terms.linear import LinearTerm
from gplsiam.terms.smooth import Smooth
from gplsiam.terms.term import Term

_LARGEST_EXPONENT = 700.0


@frozen
class Stratified(Likelihood):
    """`strata` holds the keys of the level codes whose combinations are the strata.

    `unvarying` holds those of what varies within no stratum, and so can only modify other effects.
    """

    strata: tuple[str, ...] = field(default=(), kw_only=True)
    unvarying: tuple[str, ...] = field(default=(), kw_only=True, compare=False)

    links = ("log",)
    has_intercept = False
    takes_strata = True
    has_plain_sandwich = True

    @property
    def unit(self) -> Sets:
        return Sets(self.strata)

    def mean(self, eta: Array) -> Array:
        """With no intercept to hold it, η lies wherever the origin of the covariates puts it."""
        if np.any(np.abs(eta) > _LARGEST_EXPONENT):
            raise GPLSIAMError(
                f"The {self.quantity} against a row of zeros is beyond the range of numbers. "
                "Centre covariates such as a calendar year, or use which='linear'."
            )
        return np.asarray(np.exp(eta))

    def plain(self, block: Frame) -> Working:
        ones = np.ones(block.n)
        return Multinomial(ones, ones, set_starts(block), self.unit)

    def _varying(self, frame: Frame) -> set[str]:
        _, firsts, sets = np.unique(self.unit.labels(frame), return_index=True, return_inverse=True)
        return {
            key for key, column in frame.columns.items() if (column != column[firsts[sets]]).any()
        }

    def _with_unvarying(self, frame: Frame) -> Self:
        keys = {key for key in frame.columns if ":" in key} - self._varying(frame.counted())
        return replace(self, unvarying=tuple(sorted(keys))) if self.strata else self

    def identified(self, terms: Sequence[Term], source: Source) -> list[Term]:
        assert source.frame is not None
        varying = self._varying(source.frame.counted())
        kept, written = list(terms), []
        for i, term in enumerate(terms):
            if isinstance(term, LinearTerm):
                blocks = (b for b in term.blocks if not any(c.key in varying for c in b.codings))
                columns = np.flatnonzero(np.isin(term.owners(), [each.label for each in blocks]))
                written += [term.owners()[j] for j in columns if term.kept[j] < term.first_added]
                kept[i] = term.without(columns)[0]
            else:
                assert isinstance(term, Smooth)
                by = term.group.key if term.group else term.multiplier
                written += [term.label] * (not {by, *(v.key for v in term.variables)} & varying)
        if written and self.strata:
            raise GPLSIAMError(
                f"{written[0]} is constant within every stratum, so the strata leave it no effect. "
                "Remove it. It can still modify another term, as in x:g or s(x, by=g)."
            )
        return kept


def robust_unless_whole(source: Source) -> str:
    """Weights that are not whole count no subjects, so as in `coxph` errors are robust."""
    return "HC0" if (in_memory(source).frame.weights % 1).any() else "nonrobust"


def set_starts(block: Frame) -> Array:
    """Return the first row of each set."""
    return np.flatnonzero(np.diff(block["unit"], prepend=-1))


def observations(rows: Frame) -> Array:
    """Return the first row of each observation among matched rows.

    The residuals of a set cancel, so a small one counts as one observation. Large ones may be too
    few for that, and their rows are all but independent.
    """
    return np.union1d(set_starts(rows), np.flatnonzero(~rows["in_small_set"]))


def in_sets(values: Array, starts: Array, function: np.ufunc = np.add) -> Array:
    """Return for each row the sum over its set, along the last axis."""
    sizes = np.diff(starts, append=values.shape[-1])
    return np.repeat(function.reduceat(values, starts, axis=-1), sizes, axis=-1)


class Multinomial(Working):
    """In each set W = diag(μ) - μμ' / Σμ, for the `expected` counts μ."""

    def __init__(self, scores: Array, expected: Array, starts: Array, unit: Unit) -> None:
        super().__init__(scores, expected, unit)
        self.starts = starts
        self.shares = expected / (in_sets(expected, starts) + TINY)

    def centred(self, columns: Matrix) -> Array:
        columns = as_dense(columns)
        return np.asarray(columns - in_sets(columns * self.shares, self.starts))

    def times(self, columns: Matrix) -> Matrix:
        return self.centred(columns) * self.diagonal

    def row_scores(self, columns: Matrix) -> Matrix:
        return self.centred(columns) * self.scores

    def halves(self, matrix: Array) -> tuple[Array, Array]:
        return self.centred(matrix), self.times(matrix)
