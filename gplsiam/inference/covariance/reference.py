"""The distribution to which an estimate over its standard error is referred.

It is normal, unless a sandwich rests on few clusters or spells. Then it is Student's t on the
estimate's `df`. For one quantity g'ψ and clusters with the information Iᵢ, let a = H⁻¹g and
bᵢ = Iᵢa. Under the model, the clusters' parts a'uᵢ in its sandwich have the covariance

    K = diag(a'bᵢ) - B'(2H⁻¹ - H⁻¹IH⁻¹)B.

So the sandwich has the share tr K / Σ a'bᵢ of the variance on average, and Satterthwaite's
(tr K)² / tr K² degrees of freedom (Bell and McCaffrey 2002; Young 2016).

Beside random effects, a variance v that rests on their covariances has 2v² / var(v) of them
(Satterthwaite 1946; Giesbrecht and Burns 1985).
"""

import numbers
from typing import Any, NamedTuple

import numpy as np
import scipy

from gplsiam._typing import TINY, Array
from gplsiam.errors import GPLSIAMError
from gplsiam.fitting.estimate import Estimate
from gplsiam.linalg.mixed import square

_NORMAL = 1e9  # degrees of freedom


class Reference(NamedTuple):
    """A ratio over `inflation` has the t distribution with `df` degrees of freedom."""

    df: Any = np.inf
    inflation: Any = 1.0

    @classmethod
    def of(cls, estimate: Estimate, gradients: Array | None = None) -> "Reference":
        """Return that of the quantities with some gradients in ψ, as rows, or of a typical one."""
        if gradients is not None and estimate.references is not None:
            # That of the coefficient with which each quantity is most correlated.
            known = estimate.references[:, 2:]
            pulls = known @ estimate.bayesian
            sizes = np.sqrt(np.abs(np.einsum("ij,ij->i", pulls, known))) + TINY
            nearest = np.abs(np.nan_to_num(gradients) @ pulls.T / sizes).argmax(axis=1)
            return cls(*estimate.references[nearest, :2].T)
        if gradients is not None and estimate.variance_errors and np.isinf(estimate.df):
            errors, gradients = estimate.variance_errors, np.nan_to_num(gradients)
            of_fixed = gradients[:, errors.fixed]
            variances = (of_fixed @ square(estimate.bayesian, errors.fixed) * of_fixed).sum(axis=1)
            is_fixed = np.count_nonzero(of_fixed, axis=1) == np.count_nonzero(gradients, axis=1)
            return cls.of_changes(variances, errors.changes(of_fixed) * is_fixed, errors.bias)
        if gradients is None or estimate.by_cluster is None:
            return cls(estimate.df)
        inverse = estimate.bayesian / estimate.scale
        along = np.nan_to_num(gradients) @ inverse
        pulls = (along @ estimate.by_cluster).transpose(1, 0, 2)
        parts = np.einsum("qij,qj->qi", pulls, along)
        information = estimate.by_cluster.sum(axis=0)
        spent = 2 * inverse - inverse @ information @ inverse
        covariances = parts[:, None] * np.eye(parts.shape[1]) - pulls @ spent @ pulls.mT
        first = np.trace(covariances, axis1=1, axis2=2)
        # Where the clusters hold no residual, the model's own error has taken the sandwich's place.
        is_measured = first > COLLAPSED * parts.sum(axis=1)
        first = np.where(is_measured, first, 1.0)
        df = first**2 / ((covariances**2).sum(axis=(1, 2)) + TINY**0.5)
        applied = cluster_factor(parts.shape[1], estimate, information.diagonal() == 0)
        inflation = np.sqrt(np.maximum(parts.sum(axis=1) / (applied * first), 1))
        return cls(np.where(is_measured, df, estimate.df), np.where(is_measured, inflation, 1.0))

    @classmethod
    def of_changes(cls, variances: Array, changes: Array, bias: Array) -> "Reference":
        """Return Satterthwaite's, from the `changes` in some variances by independent errors.

        Maximum likelihood makes those too small, by the `bias` in each error.
        """
        shares = changes / (variances + TINY)
        growth = np.maximum(1 + bias @ shares, 1)
        df = 2 / np.maximum((shares**2).sum(axis=0) * growth, 2 / _NORMAL)
        return cls(np.maximum(df, 1), np.sqrt(growth))

    def critical_value(self, alpha: float) -> Any:
        """Return how many standard errors a two-sided interval reaches."""
        if not isinstance(alpha, numbers.Real) or not 0 < alpha < 1:
            raise GPLSIAMError(f"alpha must lie between 0 and 1, as 0.05 does; it is {alpha!r}.")
        if np.isinf(self.df).all():
            return -float(scipy.special.ndtri(alpha / 2))
        return -scipy.special.stdtrit(self.df, alpha / 2) * self.inflation

    def two_sided(self, ratios: Any) -> Any:
        """Return the p-values of estimates over their standard errors."""
        if np.isinf(self.df).all():
            return 2 * scipy.special.ndtr(-np.abs(ratios))
        return 2 * scipy.special.stdtr(self.df, -np.abs(ratios) / self.inflation)


# Meat below this share of what the model expects is zero but for the fit's tolerance.
COLLAPSED = 1e-4


def check_alpha(alpha: float) -> None:
    """Refuse a level that is no probability."""
    Reference().critical_value(alpha)


def critical_value(alpha: float, estimate: Estimate) -> float:
    """Return that of a typical quantity."""
    return float(Reference.of(estimate).critical_value(alpha))


def cluster_factor(count: int, estimate: Estimate, is_nested: Array) -> float:
    """Return the usual small-sample factor of a sandwich of clusters (Cameron and Miller 2015).

    Random effects that lie within the clusters cost no degrees of freedom.
    """
    if estimate.family.has_plain_sandwich:
        return 1.0
    df_resid = estimate.df_resid + float(estimate.edf[is_nested].sum())
    return count / (count - 1) * (estimate.n - 1) / max(df_resid, 0.5)


def hotelling(statistic: float, rank: float, df: float) -> float:
    """Return the p-value of a Wald χ² whose covariance was measured on `df` degrees of freedom."""
    if np.isinf(df):
        return float(scipy.special.chdtrc(rank, statistic))
    left = df - rank + 1
    return (
        float(scipy.special.fdtrc(rank, left, statistic * left / (df * rank)))
        if left > 0
        else np.nan
    )


def chi_square(
    gap: Array, covariance: Array, reference: Reference, is_spent: bool = False
) -> tuple[float, int, float]:
    """Return χ², its rank and its p-value that a normal vector has mean zero.

    Repeated rows count once. If the coefficients have been taken off the degrees of freedom
    already, which `is_spent` says, χ² over its rank is F, as in R's `regTermTest`.
    """
    sd = np.sqrt(np.maximum(covariance.diagonal(), TINY))
    values, vectors = np.linalg.eigh(covariance / np.outer(sd, sd))
    kept = values > 1e-12 * values.max()
    statistic, rank = float(((gap / sd @ vectors)[kept] ** 2 / values[kept]).sum()), int(kept.sum())
    deflated, df = statistic / np.mean(np.square(reference.inflation)), float(np.mean(reference.df))
    if is_spent and np.isfinite(df):
        return statistic, rank, float(scipy.special.fdtrc(rank, df, deflated / rank))
    return statistic, rank, hotelling(deflated, rank, df)
