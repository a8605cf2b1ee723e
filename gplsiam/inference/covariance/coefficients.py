"""Coefficients, index weights and smoothing parameters as users see them."""

import math
from dataclasses import replace
from functools import cached_property, lru_cache

import numpy as np
import pandas as pd
from scipy import sparse

from gplsiam._frozen import frozen
from gplsiam._typing import TINY, Array, Matrix
from gplsiam.fitting.estimate import Estimate
from gplsiam.inference.covariance.collinearity import involved, unidentified
from gplsiam.inference.covariance.reference import Reference, chi_square
from gplsiam.inference.predictor import class_prefix, smooths
from gplsiam.linalg.low_rank import LowRank
from gplsiam.linalg.mixed import as_dense
from gplsiam.terms.smooth import Smooth
from gplsiam.terms.term import Report

UNKNOWN = 1.0  # the standard error of a weight that could be anywhere from -1 to 1


def errors(jacobian: Array, covariance: Matrix) -> Array:
    """Return the standard error of each row's linear function."""
    return np.sqrt(np.maximum(np.einsum("ij,ij->i", jacobian @ covariance, jacobian), TINY))


@lru_cache(maxsize=1)
def _index_of(names: tuple[str, ...]) -> pd.Index:
    """Refits have the names of the fit before, and pandas is slow to read text."""
    return pd.Index(list(names))


@frozen
class Coefficients:
    """The paper's ψ, and its covariance by the delta method. `is_spent` is as in `chi_square`."""

    estimate: Estimate
    is_spent: bool = False

    @cached_property
    def _reports(self) -> list[Report]:
        return [report_of(self.estimate, i) for i in range(len(self.estimate.terms))]

    @cached_property
    def names(self) -> pd.Index:
        names = (
            prefix + name
            for i, report in enumerate(self._reports)
            for prefix in [class_prefix(self.estimate, i)]
            for name in report.names
        )
        return _index_of(tuple(names)).view()

    @cached_property
    def owners(self) -> Array:
        """The linear term of each coefficient, and "" for that of a smooth."""
        linear = self.estimate.design.linear
        owners = [
            linear[i].owners() if i in linear else [""] * len(report.values)
            for i, report in enumerate(self._reports)
        ]
        return np.array([owner for of_report in owners for owner in of_report], str)

    @cached_property
    def chosen(self) -> pd.Index:
        """The names of the coefficients of terms that a search chose."""
        sizes = [len(report.values) for report in self._reports]
        smooths = np.repeat([term.label for term in self.estimate.terms], sizes)
        return self.names[
            np.isin(np.where(self.owners != "", self.owners, smooths), self.estimate.chosen)
        ]

    @cached_property
    def from_linear(self) -> Matrix:
        """Turns combinations of the linear coefficients, as rows, into those of all."""
        return sparse.eye_array(len(self.owners), format="csr")[np.flatnonzero(self.owners != "")]

    @cached_property
    def params(self) -> pd.Series:
        return pd.Series(np.concatenate([report.values for report in self._reports]), self.names)

    @cached_property
    def reference(self) -> Reference:
        """The distribution of each coefficient over its standard error."""
        parts = [reference_of(self.estimate, *each) for each in enumerate(self._reports)]
        sizes = [len(report.values) for report in self._reports]
        joined = (
            np.concatenate(list(map(np.broadcast_to, pieces, sizes))) for pieces in zip(*parts)
        )
        return Reference(*joined)

    def reference_for(self, matrix: Matrix) -> Reference:
        """Return the same for some combinations of the coefficients, as rows."""
        estimate = self.estimate
        if not estimate.has_own_df:
            return Reference.of(estimate)
        return Reference.of(estimate, as_dense(matrix @ self.gradients))

    def combined(self, matrix: Matrix) -> tuple[Array, Array]:
        """Return some combinations of the first coefficients, and their covariance."""
        used = np.flatnonzero(abs(matrix).sum(axis=0))
        weights = as_dense(matrix[:, used])
        return weights @ self.params.to_numpy()[used], weights @ self.covariance[
            used[:, None], used
        ] @ weights.T

    def joint_test(self, matrix: Matrix, target: Array) -> tuple[float, int, float]:
        """Return χ², its rank and its p-value that some combinations have the `target` values."""
        values, covariance = self.combined(matrix)
        # Satterthwaite's degrees of freedom are those of a few variances, not of a whole sandwich.
        is_spent = self.is_spent or bool(np.isinf(self.estimate.df))
        return chi_square(values - target, covariance, self.reference_for(matrix), is_spent)

    @property
    def gradients(self) -> Matrix:
        """Those of the coefficients in the free parameters, as rows."""
        pairs = zip(self._reports, self.estimate.constraints)
        return self.estimate.design.joined([report.jacobian @ block for report, block in pairs])

    @cached_property
    def covariance(self) -> Matrix:
        estimate = self.estimate
        maps = [
            report.jacobian @ block for report, block in zip(self._reports, estimate.constraints)
        ]
        added = np.concatenate([_unknown(estimate, *each) for each in enumerate(self._reports)])
        covariance = estimate.covariance
        if isinstance(covariance, LowRank):
            covariance = covariance.mapped(estimate.design.joined(maps))
            return replace(covariance, local=covariance.local + sparse.diags_array(added))
        for _ in range(2):
            pairs = zip(maps, estimate.design.free)
            covariance = np.concatenate([block @ covariance[free] for block, free in pairs]).T
        covariance.flat[:: len(added) + 1] += added
        return covariance


def report_of(estimate: Estimate, i: int) -> Report:
    """Return one term's part of ψ. The weights of an index are listed once, with its first term."""
    owned = _owned(estimate, i)
    report = estimate.terms[i].report(estimate.term_theta(i))
    if not owned:
        return report
    parts = [
        report,
        *(estimate.design.owners[j].variable_report(estimate.term_theta(i)) for j in owned),
    ]
    return Report(
        [name for part in parts for name in part.names],
        np.concatenate([part.values for part in parts]),
        np.vstack([part.jacobian for part in parts]),
    )


def _owned(estimate: Estimate, i: int) -> list[int]:
    return [j for j in estimate.design.keys.get(i, ()) if j in estimate.design.owners]


def of_variable(estimate: Estimate, i: int) -> tuple[Report, Array]:
    """Return the part of ψ that belongs to a learnt variable, and its standard errors."""
    report = estimate.design.moving[i].variable_report(estimate.term_theta(i))
    variances = errors(report.jacobian, estimate.term_covariance(i)) ** 2
    return report, np.sqrt(variances + _unknown_weights(estimate, i))


def of_term(estimate: Estimate, i: int) -> tuple[Report, Array]:
    """Return one term's part of ψ, and its standard errors."""
    report = report_of(estimate, i)
    if sparse.issparse(report.jacobian):
        variances = estimate.raw_covariance.diagonal()[estimate.design.raw[i]]  # it is an identity
        variances = variances[-len(report.values) :]
    else:
        variances = errors(report.jacobian, estimate.term_covariance(i)) ** 2
    return report, np.sqrt(np.maximum(variances, TINY) + _unknown(estimate, i, report))


def reference_of(estimate: Estimate, i: int, report: Report) -> Reference:
    """Return the distribution of each of one term's coefficients over its standard error."""
    is_large = sparse.issparse(report.jacobian) and np.isinf(estimate.df)
    if not estimate.has_own_df or is_large:
        return Reference.of(estimate)
    gradients = np.zeros((len(report.values), estimate.design.n_free))
    gradients[:, estimate.design.free[i]] = as_dense(report.jacobian @ estimate.constraints[i])
    return Reference.of(estimate, gradients)


def _unknown(estimate: Estimate, i: int, report: Report) -> Array:
    """Return the variance to add for the weights of nearly collinear covariates."""
    added = np.concatenate([[], *(_unknown_weights(estimate, j) for j in _owned(estimate, i))])
    return np.concatenate([np.zeros(len(report.values) - len(added)), added])


def _unknown_weights(estimate: Estimate, i: int) -> Array:
    term = estimate.design.moving[i]
    values = term.variable_report(estimate.term_theta(i)).values
    if not term.index.has_weights or not (unknown := involved(unidentified(estimate, i))).any():
        return np.zeros(len(values))
    affected = unknown if term.index.structure else unknown[1:] | unknown[0]
    return np.asarray(affected * UNKNOWN**2 * (1 + values**2))


def smoothing_parameters(estimate: Estimate) -> pd.Series:
    """Return each λ; it is 0 for an unpenalized smooth."""
    found: dict[str, float] = {}
    for i, term in smooths(estimate).items():
        by_margin = term.sp_by_margin(estimate.sp[estimate.design.sp_slices[i]])
        found |= {
            term.label + f"[{j}]" * (len(by_margin) > 1): sp for j, sp in enumerate(by_margin, 1)
        }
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
    labels = [class_prefix(estimate, i) + term.label for i, term in terms.items()]
    return table.set_axis(labels).astype({"edf": float, "k": int, "sp": float})
