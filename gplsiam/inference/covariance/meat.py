"""Sums of products of scores, for rows that are clustered or in series. They add up over parts."""

from dataclasses import replace
from functools import reduce
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from gplsiam._frozen import frozen
from gplsiam._typing import Array, Matrix
from gplsiam.data.frame import Frame
from gplsiam.data.series.timeline import APART
from gplsiam.data.survey import STRATUM_SHIFT, Survey
from gplsiam.errors import GPLSIAMError
from gplsiam.families.survival.strata import observations
from gplsiam.linalg.mixed import as_dense, cross


@frozen
class Sandwich:
    """Variances are measured from the rows: up to `maxlags` apart, or within any clusters.

    If it `counts` weights, a row of weight w stands for w independent ones.
    """

    maxlags: int = 0
    df: float = np.inf  # on which they are measured
    survey: Survey | None = None
    counts: bool = False

    @classmethod
    def of_weights(cls, rows: Frame) -> "Sandwich":
        """Return that of independent rows, whose weights count them if they are whole."""
        return cls(counts=not (rows.weights % 1).any())

    def meat(self, sums: Any) -> Array:
        """Return the variance of the total score, from the sums of `products`.

        A survey's is the spread of the clusters' sums within each stratum (Binder 1983).
        """
        if self.survey is None:
            return np.asarray(sums.meat)
        factors, sizes = self.survey.factors, self.survey.sizes
        if sizes is None:
            return np.asarray(sums.sums * factors @ sums.sums.mT)
        strata = sums.clusters >> STRATUM_SHIFT
        totals = ClusterSums.of(strata, sums.sums)
        between = totals.sums * (factors / sizes)[totals.clusters] @ totals.sums.mT
        return np.asarray(sums.sums * factors[strata] @ sums.sums.mT - between)

    def survey_root(self, sums: "ClusterSums") -> Array:
        """Return Z with ZZ' a survey's `meat`, and with no more columns than rows."""
        assert self.survey is not None
        factors, sizes = self.survey.factors, self.survey.sizes
        if sizes is None:
            root = sums.sums * np.sqrt(factors)
        else:
            strata = sums.clusters >> STRATUM_SHIFT
            seen, codes, counts = np.unique(strata, return_inverse=True, return_counts=True)
            means = ClusterSums.of(strata, sums.sums).sums / sizes[seen]
            # A cluster with no rows here has a sum of zero.
            absent = np.where(np.isfinite(sizes[seen]), sizes[seen] - counts, 0)
            centred = (sums.sums - means[:, codes]) * np.sqrt(factors[strata])
            root = np.hstack([centred, means * np.sqrt(factors[seen] * absent)])
        return np.asarray(np.linalg.qr(root.T, mode="r")).T

    def products(self, scores: Matrix, rows: Frame) -> Any:
        """Return the sums for some rows in order, from scores of shape (..., columns, rows)."""
        if self.counts:
            scores = scores * rows.weights**-0.5
        if "replicates" in rows.columns:
            moves = scores @ (rows["replicates"] - 1)
            return ClusterSums(np.arange(moves.shape[-1]), moves)
        if "cluster" in rows.columns:
            kind = ClusterSums if rows["cluster"].ndim == 1 else CrossedSums
            return kind.of(rows["cluster"], scores)
        if "observation" in rows.columns:
            sums = ClusterSums.of(rows["observation"], scores)
            return (
                UnsortedSums(self.maxlags, [(sums.clusters, sums.sums)]) if self.maxlags else sums
            )
        if "step" in rows.columns:
            firsts = observations(rows)
            scores = np.add.reduceat(as_dense(scores), firsts, axis=-1)
            if self.maxlags:
                return UnsortedSums(self.maxlags, [(_first_steps(rows["step"], firsts), scores)])
        return SerialSums.of(scores, self.maxlags, rows)


@frozen
class ClusterSums:
    """Scores summed within each cluster, with the clusters on the last axis."""

    clusters: Array
    sums: Array

    @classmethod
    def of(cls, clusters: Array, scores: Matrix) -> "ClusterSums":
        distinct, codes = np.unique(clusters, return_inverse=True)
        n = len(codes)
        members = sparse.csr_array((np.ones(n), (np.arange(n), codes)), (n, len(distinct)))
        flat = scores if len(scores.shape) == 2 else scores.reshape(-1, n)
        return cls(distinct, as_dense(flat @ members).reshape(*scores.shape[:-1], len(distinct)))

    def __add__(self, other: "ClusterSums") -> "ClusterSums":
        clusters = np.union1d(self.clusters, other.clusters)
        sums = np.zeros((*self.sums.shape[:-1], len(clusters)))
        for part in (self, other):
            sums[..., clusters.searchsorted(part.clusters)] += part.sums
        return ClusterSums(clusters, sums)

    @property
    def meat(self) -> Array:
        return np.asarray(self.sums @ self.sums.mT)

    def placed(self, columns: Array, width: int) -> "ClusterSums":
        """Return the sums of some `columns` among `width`."""
        return replace(self, sums=_placed(self.sums, columns, width))


@frozen
class CrossedSums:
    """Scores summed within the clusters of several ways, and within those that they have in common.

    Each pair of rows that share any cluster counts once, by inclusion and exclusion (Cameron,
    Gelbach and Miller 2011).
    """

    parts: tuple[ClusterSums, ...]
    signs: tuple[int, ...]

    @classmethod
    def of(cls, clusters: Array, scores: Matrix) -> "CrossedSums":
        chosen = [clusters.T[list(ways)] for ways in ways_in_common(clusters.shape[1])]
        cells = (reduce(lambda a, b: pd.util.hash_array(a) ^ b, codes) for codes in chosen)
        parts = tuple(ClusterSums.of(each, scores) for each in cells)
        return cls(parts, tuple((-1) ** (len(codes) + 1) for codes in chosen))

    def __add__(self, other: "CrossedSums") -> "CrossedSums":
        return replace(self, parts=tuple(a + b for a, b in zip(self.parts, other.parts)))

    @property
    def meat(self) -> Array:
        return np.sum([sign * part.meat for sign, part in zip(self.signs, self.parts)], axis=0)

    def placed(self, columns: Array, width: int) -> "CrossedSums":
        """Return the sums of some `columns` among `width`."""
        return replace(self, parts=tuple(part.placed(columns, width) for part in self.parts))


@frozen
class SerialSums:
    """Newey and West's Σ (1 - |i - j| / (lags + 1))₊ sᵢ sⱼ', and the steps at both ends.

    A step that has no row has a score of zero, and `lags` such steps part two series. `span` holds
    the first and the last place, if the rows have places.
    """

    lags: int
    meat: Array
    head: Array
    tail: Array
    span: tuple[float, float] | None

    @classmethod
    def of(cls, scores: Matrix, lags: int, rows: Frame) -> "SerialSums":
        if not lags and len(scores.shape) == 2:
            none = np.zeros((len(scores), 0))
            return cls(0, cross(scores, scores), none, none, None)
        scores = as_dense(scores)
        empty = lags * rows.columns.get("starts", np.zeros(rows.n))
        span = None
        if "place" in rows.columns:
            span = rows["place"][0], rows["place"][-1]
            empty = np.maximum(empty, np.diff(rows["place"], prepend=span[0]) - 1)
        if (empty := np.minimum(empty, lags).astype(np.intp)).any():
            steps = np.zeros((*scores.shape[:-1], rows.n + empty.sum()))
            steps[..., np.arange(rows.n) + empty.cumsum()] = scores
            scores = steps
        return cls(lags, _bartlett(scores, lags), *_ends(scores, scores, lags), span)

    def __add__(self, later: "SerialSums") -> "SerialSums":
        if not self.lags:
            return replace(self, meat=self.meat + later.meat)
        empty = min(later.span[0] - self.span[1] - 1, self.lags) if self.span and later.span else 0
        gap = np.zeros((*self.head.shape[:-1], int(empty)))
        seam = np.concatenate([self.tail, gap, later.head], axis=-1)
        across = _bartlett(seam, self.lags)
        across -= _bartlett(self.tail, self.lags) + _bartlett(later.head, self.lags)
        heads = np.concatenate([self.head, gap, later.head], axis=-1)
        tails = np.concatenate([self.tail, gap, later.tail], axis=-1)
        span = self.span and later.span and (self.span[0], later.span[1])
        meat = self.meat + later.meat + across
        return SerialSums(self.lags, meat, *_ends(heads, tails, self.lags), span)

    def placed(self, columns: Array, width: int) -> "SerialSums":
        """Return the sums of some `columns` among `width`."""
        meat = _placed(_placed(self.meat, columns, width).T, columns, width)
        head, tail = (_placed(each, columns, width) for each in (self.head, self.tail))
        return replace(self, meat=meat, head=head, tail=tail)


@frozen
class UnsortedSums:
    """`SerialSums` of scores that come set by set. Each part holds some steps and their scores."""

    lags: int
    parts: list[tuple[Array, Array]]

    def __add__(self, other: "UnsortedSums") -> "UnsortedSums":
        return replace(self, parts=self.parts + other.parts)

    @property
    def meat(self) -> Array:
        steps, scores = (np.concatenate(pieces, axis=-1) for pieces in zip(*self.parts))
        sums = ClusterSums.of(steps, scores)
        rows = Frame(len(sums.clusters), {"place": sums.clusters})
        return SerialSums.of(sums.sums, self.lags, rows).meat

    def placed(self, columns: Array, width: int) -> "UnsortedSums":
        """Return the sums of some `columns` among `width`."""
        return replace(self, parts=[(at, _placed(sums, columns, width)) for at, sums in self.parts])


def _first_steps(steps: Array, firsts: Array) -> Array:
    if (np.maximum.reduceat(steps, firsts) - steps[firsts] >= APART).any():
        raise GPLSIAMError(
            "HAC errors follow each series, but some matched sets hold rows of several. Use "
            "cov_type='cluster', with groups= a column of long periods, or C() for strata()."
        )
    return np.asarray(steps[firsts])


def ways_in_common(count: int) -> list[tuple[int, ...]]:
    """Return the ways of clustering that make each part of `CrossedSums`."""
    return [ways for size in range(count) for ways in combinations(range(count), size + 1)]


def _ends(first: Array, last: Array, count: int) -> tuple[Array, Array]:
    return first[..., :count].copy(), last[..., max(last.shape[-1] - count, 0) :].copy()


def _bartlett(scores: Array, lags: int) -> Array:
    """Two rows d apart share lags + 1 - d of the windows of lags + 1 rows."""
    if lags:
        padding = [(0, 0)] * (scores.ndim - 1) + [(lags + 1, lags)]
        totals = np.pad(scores, padding).cumsum(axis=-1)
        scores = totals[..., lags + 1 :] - totals[..., : -lags - 1]
    return np.asarray(scores @ scores.mT / (lags + 1))


def _placed(values: Array, rows: Array, height: int) -> Array:
    out = np.zeros((height, values.shape[1]))
    out[rows] = values
    return out
