"""Covariances that do not rely on the family's variance, or on independence within clusters."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import sparse

from gplsiam._typing import Array
from gplsiam.errors import GPLSIAMError
from gplsiam.fitting.estimate import Estimate
from gplsiam.formula.frame import Frame
from gplsiam.inference.predictor import evaluate
from gplsiam.sources.base import Source


@dataclass(frozen=True)
class ClusterSums:
    """Rows of values, summed within each cluster. They add up."""

    clusters: Array
    sums: Array

    @classmethod
    def of(cls, clusters: Array, values: Array) -> "ClusterSums":
        distinct, codes = np.unique(clusters, return_inverse=True)
        ones, shape = np.ones(len(codes)), (len(distinct), len(codes))
        return cls(
            distinct, sparse.csr_array((ones, (codes, np.arange(len(codes)))), shape) @ values
        )

    def __add__(self, other: "ClusterSums") -> "ClusterSums":
        clusters = np.concatenate([self.clusters, other.clusters])
        return self.of(clusters, np.vstack([self.sums, other.sums]))


def with_sandwich(estimate: Estimate, source: Source, cov_type: str) -> tuple[Estimate, int]:
    """Return the estimate with an "HC0", "HC1" or "cluster" covariance, and the count of clusters.

    The sandwich replaces the sampling part of the Bayesian covariance. The part that allows for
    smoothing bias stays, or bands would cover too little.
    """
    n, df_resid = estimate.n, max(estimate.df_resid, 0.5)
    if cov_type == "cluster":
        scores = source.reduce(partial(_cluster_scores, estimate)).sums
        if (count := len(scores)) < 2:
            raise GPLSIAMError("groups= holds a single cluster; at least two are needed.")
        meat = scores.T @ scores * (count / (count - 1) * (n - 1) / df_resid)
    else:
        meat, count = source.reduce(partial(_score_products, estimate)), n
        meat *= n / df_resid if cov_type == "HC1" else 1
    excess = estimate.to_free(estimate.to_free(meat).T) - estimate.scale * estimate.information
    bread = estimate.bayesian / estimate.scale
    return replace(estimate, covariance=estimate.bayesian + bread @ excess @ bread), count


def _score_products(estimate: Estimate, frame: Frame, _: int) -> Array:
    meat = np.zeros((estimate.design.width,) * 2)
    for each in evaluate(estimate, frame.counted()):
        scores, columns = each.matrix * np.multiply(*each.working(estimate)), each.chunk.columns
        meat[columns[:, None], columns] += scores @ scores.T
    return meat


def _cluster_scores(estimate: Estimate, frame: Frame, _: int) -> ClusterSums:
    clusters, blocks = [np.zeros(0, np.uint64)], [np.zeros((0, estimate.design.width))]
    for each in evaluate(estimate, frame.counted()):
        scores = each.matrix * np.multiply(*each.working(estimate))
        own = ClusterSums.of(each.chunk.frame["cluster"], scores.T)
        clusters.append(own.clusters)
        blocks.append(np.zeros((len(own.clusters), estimate.design.width)))
        blocks[-1][:, each.chunk.columns] = own.sums
    return ClusterSums.of(np.concatenate(clusters), np.vstack(blocks))
