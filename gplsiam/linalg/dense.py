"""Small-matrix helpers. LAPACK is called directly: SciPy's checks outlast a 25 × 25 solve."""

import math
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
from scipy.linalg import lapack

from gplsiam import kernels
from gplsiam._typing import TINY, Array
from gplsiam.errors import GPLSIAMError

# Rows of a matrix, up to which the kernels are faster than LAPACK.
SMALL = 100
SMALL_FOR_EIGH = 8
_FIRST_RIDGE = 1e-12  # of the diagonal; it grows a hundredfold until the factorisation succeeds
_RANK_TOLERANCE = 1e-14  # eigenvalues below this share of the largest are rounding errors
_OVERFLOW = (
    "The fit overflowed. Check the link and the offset, or rescale the response, the weights or "
    "outlying covariates."
)


@contextmanager
def overflow_as_error() -> Iterator[None]:
    """Let trial values overflow quietly; what reaches a factorisation becomes a clear error."""
    try:
        with np.errstate(all="ignore"):
            yield
    except np.linalg.LinAlgError:
        raise FitOverflowError(_OVERFLOW) from None


class FitOverflowError(GPLSIAMError):
    """A fit has left the range of numbers."""


def inverse_root(matrix: Array) -> Array:
    """Return the triangular B with B'B = matrix⁻¹, adding a ridge only if the matrix needs one."""
    if not len(matrix):
        return matrix
    if kernels.compiled and len(matrix) <= SMALL:
        root = kernels.compiled.inverse_root(matrix)
        if root[-1, -1] > 0:
            return root
    factor, failed = lapack.dpotrf(matrix, lower=True, clean=True)
    ridge = _FIRST_RIDGE
    while failed and ridge < 1:
        diagonal = np.abs(matrix.diagonal())
        damped = matrix + np.diag(ridge * diagonal + (diagonal == 0))
        factor, failed = lapack.dpotrf(damped, lower=True, clean=True)
        ridge *= 100
    if failed or not math.isfinite(factor[-1, -1]):
        raise FitOverflowError(_OVERFLOW)
    return lapack.dtrtri(factor, lower=True, overwrite_c=True)[0]


def span(values: Array) -> tuple[float, float]:
    """Return the least and the greatest value, or NaN if there is any; `min` is slower to start."""
    return values.item(values.argmin()), values.item(values.argmax())


def inverse(matrix: Array) -> Array:
    """Return what `np.linalg.inv` does for one matrix."""
    *_, solved, failed = lapack.dgesv(matrix, np.eye(len(matrix)))
    if failed:
        raise np.linalg.LinAlgError("Singular matrix")
    return np.ascontiguousarray(solved)


def eigh(matrix: Array) -> tuple[Array, Array]:
    """Return what `np.linalg.eigh` does for one matrix."""
    if kernels.compiled and 0 < len(matrix) <= SMALL_FOR_EIGH:
        values, vectors = kernels.compiled.eigh(matrix)
        if not math.isnan(values[0]):
            return values, vectors
    values, vectors, failed = lapack.dsyevd(matrix, lower=True)
    if failed:
        raise np.linalg.LinAlgError("Eigenvalues did not converge")
    return values, vectors


def dependent_columns(gram: Array, tolerance: float) -> Array:
    """Return the columns that earlier ones explain but for a share `tolerance` of their square."""
    factor, failed = lapack.dpotrf(gram, lower=True)
    if not failed and (factor.diagonal() ** 2 > tolerance * gram.diagonal()).all():
        return np.zeros(0, np.intp)
    factor = np.zeros_like(gram)
    dependent = []
    for j in range(len(gram)):
        rest = gram[j:, j] - factor[j:, :j] @ factor[j, :j]
        if rest[0] > tolerance * gram[j, j]:
            factor[j:, j] = rest / math.sqrt(rest[0])
        else:
            dependent.append(j)
    return np.array(dependent, np.intp)


def covariance_root(covariance: Array) -> Array:
    """Return R with RR' = covariance, for a matrix that may be singular and badly scaled."""
    sd = np.sqrt(np.maximum(covariance.diagonal(), TINY))
    # Rounding can leave a column with no variance some covariance.
    units = np.where(covariance.diagonal() > TINY, sd, np.inf)
    values, vectors = eigh(covariance / (units * units[:, None]))
    keep = values > _RANK_TOLERANCE * values.max(initial=0)
    return sd[:, None] * vectors[:, keep] * np.sqrt(values[keep])
