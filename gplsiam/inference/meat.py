"""Sums of products of scores, for rows that are clustered or in series. They add up over parts."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from gplsiam._typing import Array


@dataclass(frozen=True)
class Sandwich:
    """Variances are measured from the rows: up to `maxlags` apart, or within any clusters."""

    maxlags: int = 0

    def products(self, scores: Array, clusters: Array | None) -> Any:
        """Return the sums for some rows in order, from scores of shape (..., columns, rows)."""
        if clusters is not None:
            return ClusterSums.of(clusters, np.moveaxis(scores, -1, 0))
        return SerialSums.of(scores, self.maxlags)


@dataclass(frozen=True)
class ClusterSums:
    """Values summed within each cluster, with the clusters on the first axis."""

    clusters: Array
    sums: Array

    @classmethod
    def of(cls, clusters: Array, values: Array) -> "ClusterSums":
        distinct, codes = np.unique(clusters, return_inverse=True)
        n = len(codes)
        members = sparse.csr_array((np.ones(n), (codes, np.arange(n))), (len(distinct), n))
        sums = members @ values.reshape(n, np.prod(values.shape[1:]))
        return cls(distinct, sums.reshape(len(distinct), *values.shape[1:]))

    def __add__(self, other: "ClusterSums") -> "ClusterSums":
        clusters = np.concatenate([self.clusters, other.clusters])
        return self.of(clusters, np.concatenate([self.sums, other.sums]))

    @property
    def meat(self) -> Array:
        sums = np.moveaxis(self.sums, 0, -1)
        return np.asarray(sums @ sums.mT)


@dataclass(frozen=True)
class SerialSums:
    """Newey and West's Σ (1 - |i - j| / (lags + 1))₊ sᵢ sⱼ', and the rows at both ends."""

    lags: int
    meat: Array
    head: Array
    tail: Array

    @classmethod
    def of(cls, scores: Array, lags: int) -> "SerialSums":
        return cls(lags, _bartlett(scores, lags), *_ends(scores, scores, lags))

    def __add__(self, later: "SerialSums") -> "SerialSums":
        seam = np.concatenate([self.tail, later.head], axis=-1)
        across = _bartlett(seam, self.lags)
        across -= _bartlett(self.tail, self.lags) + _bartlett(later.head, self.lags)
        heads = np.concatenate([self.head, later.head], axis=-1)
        tails = np.concatenate([self.tail, later.tail], axis=-1)
        meat = self.meat + later.meat + across
        return SerialSums(self.lags, meat, *_ends(heads, tails, self.lags))


def _ends(first: Array, last: Array, count: int) -> tuple[Array, Array]:
    return first[..., :count].copy(), last[..., max(last.shape[-1] - count, 0) :].copy()


def _bartlett(scores: Array, lags: int) -> Array:
    """Two rows d apart share lags + 1 - d of the windows of lags + 1 rows."""
    if lags:
        padding = [(0, 0)] * (scores.ndim - 1) + [(lags + 1, lags)]
        totals = np.pad(scores, padding).cumsum(axis=-1)
        scores = totals[..., lags + 1 :] - totals[..., : -lags - 1]
    return np.asarray(scores @ scores.mT / (lags + 1))
