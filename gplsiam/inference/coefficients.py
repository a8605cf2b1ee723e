"""Coefficients, index weights and smoothing parameters as users see them."""

import math
import numbers
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import sparse, special

from gplsiam._typing import TINY, Array, Matrix
from gplsiam.errors import GPLSIAMError
from gplsiam.fitting.estimate import Estimate
from gplsiam.inference.collinearity import involved, unidentified
from gplsiam.inference.predictor import index_terms, smooths
from gplsiam.linalg.blocks import block_diagonal
from gplsiam.linalg.low_rank import LowRank
from gplsiam.terms.smooth import Smooth

UNKNOWN = 1.0  # the standard error of a weight that could be anywhere from -1 to 1


def critical_value(alpha: float) -> float:
    """Return the normal quantile of a two-sided interval."""
    if not isinstance(alpha, numbers.Real) or not 0 < alpha < 1:
        raise GPLSIAMError(f"alpha must lie between 0 and 1, as 0.05 does; it is {alpha!r}.")
    return -float(special.ndtri(alpha / 2))


def two_sided(z: Array) -> Array:
    """Return the p-values of z statistics."""
    return 2 * special.ndtr(-np.abs(z))


def errors(jacobian: Array, covariance: Matrix) -> Array:
    """Return the standard error of each row's linear function."""
    return np.sqrt(np.maximum(np.einsum("ij,ij->i", jacobian @ covariance, jacobian), TINY))


@dataclass(frozen=True)
class Coefficients:
    """The paper's ψ and its covariance. Each term's run of them stops before its one of `ends`."""

    names: list[str]
    values: Array
    covariance: Matrix
    ends: Array

    @cached_property
    def params(self) -> pd.Series:
        return pd.Series(self.values, pd.Index(self.names))

    @cached_property
    def errors(self) -> Array:
        return np.asarray(np.sqrt(np.maximum(self.covariance.diagonal(), TINY)))


def coefficients(estimate: Estimate) -> Coefficients:
    """Report every term, and carry the covariance over by the delta method."""
    reports = [term.report(estimate.own(i)) for i, term in enumerate(estimate.terms)]
    maps = [report.jacobian @ block for report, block in zip(reports, estimate.constraints)]
    covariance = estimate.covariance
    if isinstance(covariance, LowRank):
        covariance = covariance.mapped(block_diagonal(maps))
    else:
        for _ in range(2):
            pairs = zip(maps, estimate.design.free)
            covariance = np.concatenate([block @ covariance[free] for block, free in pairs]).T
    added = np.zeros(len(covariance))
    ends = np.cumsum([len(report.names) for report in reports])
    for i, term in index_terms(estimate).items():
        unknown = involved(unidentified(estimate, i))
        affected = unknown if term.structure else unknown[1:] | unknown[0]
        ratios = np.arange(ends[i] - len(affected), ends[i])[affected]
        added[ratios] = UNKNOWN**2 * (1 + reports[i].values[ratios - ends[i]] ** 2)
    if isinstance(covariance, LowRank):
        covariance = replace(covariance, local=covariance.local + sparse.diags_array(added))
    else:
        covariance[np.diag_indices(len(added))] += added
    names = [name for report in reports for name in report.names]
    values = np.concatenate([report.values for report in reports])
    return Coefficients(names, values, covariance, ends)


def curve_edf(estimate: Estimate) -> pd.Series:
    """Return each smooth's degrees of freedom, without those of its direction."""
    terms = smooths(estimate).items()
    return pd.Series(
        {t.label: estimate.edf[estimate.design.curves[i]].sum() for i, t in terms},
        dtype=float,
        name="edf",
    )


def smoothing_parameters(estimate: Estimate) -> pd.Series:
    """Return each λ; it is 0 for an unpenalized smooth."""
    found: dict[str, float] = {}
    for i, term in smooths(estimate).items():
        own = term.sp_by_margin(estimate.sp[estimate.design.sp_slices[i]])
        found |= {term.label + f"[{j}]" * (len(own) > 1): sp for j, sp in enumerate(own, 1)}
    return pd.Series(found, dtype=float, name="sp")


def size_of(estimate: Estimate, i: int) -> tuple[float, int, float]:
    """Return one smooth's edf, k and λ; several λ give their geometric mean."""
    term = estimate.terms[i]
    assert isinstance(term, Smooth)
    sp = term.sp_by_margin(estimate.sp[estimate.design.sp_slices[i]])
    edf = float(estimate.edf[estimate.design.curves[i]].sum())
    return edf, term.k, float(math.prod(sp) ** (1 / len(sp)))


def smooth_sizes(estimate: Estimate) -> pd.DataFrame:
    """Return `size_of` each smooth, by label."""
    terms = smooths(estimate)
    table = pd.DataFrame([size_of(estimate, i) for i in terms], columns=["edf", "k", "sp"])
    return table.set_axis(curve_edf(estimate).index).astype({"edf": float, "k": int, "sp": float})
