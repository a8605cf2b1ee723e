"""Low-rank radial bases: thin-plate and Duchon splines, Gaussian processes, splines on the sphere.

Each is some polynomials, and the leading eigenvectors of a kernel between centres (Wood 2003).
"""

import itertools
import math
from dataclasses import replace

import numpy as np
import scipy
from scipy import linalg

from gplsiam._frozen import frozen
from gplsiam._typing import TINY, Array

_CELLS = 500_000  # centres × rows at a time
_LANCZOS_FROM = 6  # centres for each eigenvector; with fewer, a full decomposition is faster
# Matérn correlations are exp(-r) times these polynomials, for κ = 1.5, 2.5 and 3.5.
_MATERN = {3: (1, 1), 4: (1, 1, 1 / 3), 5: (1, 1, 2 / 5, 1 / 15)}


@frozen
class Kernel:
    """A function of distance, and the `degree` of the polynomials that have no penalty.

    `name` is "power" (Duchon 1977), with r to the `exponent`; "sphere" (Wendelberger 1981); or
    "process", with a correlation of some `form` and `reach` (Kammann and Wand 2003).
    """

    name: str
    degree: int
    exponent: float = 1.0
    form: int = 3
    reach: float | None = None

    def __call__(self, squares: Array) -> Array:
        """Return the kernel at squared distances."""
        if self.name == "sphere":
            # Between unit vectors, the squared chord is 4 sin²(angle / 2).
            return np.asarray(scipy.special.spence(np.minimum(squares / 4, 1)) + 1 - np.pi**2 / 6)
        if self.name == "process":
            return self._correlation(np.sqrt(squares) / self.reach)
        half = self.exponent / 2
        if half == 1.5:
            # The thin-plate spline of one covariate, several times faster than by a power.
            return np.asarray(squares * np.sqrt(squares))
        if half % 1:
            return np.asarray((-1) ** math.ceil(half) * squares**half)
        return np.asarray((-1) ** (int(half) + 1) * squares**half * np.log(squares + TINY))

    def _correlation(self, r: Array) -> Array:
        if self.form == 1:
            return np.where(r < 1, 1 - 1.5 * r + 0.5 * r**3, 0.0)
        if self.form == 2:
            return np.asarray(np.exp(-(r**self.exponent)))
        return np.asarray(np.exp(-r) * np.polynomial.polynomial.polyval(r, _MATERN[self.form]))

    def n_polynomials(self, dimensions: int) -> int:
        """Return how many functions have no penalty."""
        return math.comb(self.degree + dimensions, dimensions)


@frozen
class Radial:
    """Polynomials, then `weights`' × kernel, of points less `origin` and over `unit`."""

    kernel: Kernel
    origin: Array
    unit: float
    centres: Array  # (centres, coordinates)
    weights: Array

    @classmethod
    def of(cls, kernel: Kernel, centres: Array, k: int) -> tuple["Radial", Array]:
        """Return `k` functions on (covariates, centres), and the penalty on those that have one."""
        origin = centres.mean(axis=1, keepdims=True)
        unit = float(np.sqrt(centres.var(axis=1).sum()))
        basis = cls(kernel, origin, unit, np.zeros((0, 0)), np.zeros((0, 0)))
        points = basis._points(centres)
        squares = scipy.spatial.distance.cdist(points, points, "sqeuclidean")
        if kernel.name == "process":
            reach = kernel.reach / unit if kernel.reach else float(squares.max()) ** 0.5
            kernel = replace(kernel, reach=reach)
        polynomials = basis._polynomials(points)
        if kernel.name == "process":
            values, weights = _leading(kernel(squares), k - len(polynomials))
            penalty = np.diag(values)
        else:
            # These kernels are positive only for weights that are orthogonal to the polynomials.
            values, vectors = _leading(kernel(squares), k)
            allowed = linalg.qr((polynomials @ vectors).T)[0][:, len(polynomials) :]
            weights = vectors @ allowed
            penalty = allowed.T * values @ allowed
        return cls(kernel, origin, unit, points, weights), penalty

    def _points(self, x: Array) -> Array:
        if self.kernel.name != "sphere":
            return np.asarray((x - self.origin).T / self.unit)
        latitude, longitude = np.radians(x)
        ring = np.cos(latitude)
        return np.array([ring * np.cos(longitude), ring * np.sin(longitude), np.sin(latitude)]).T

    def _polynomials(self, points: Array) -> Array:
        """The constant comes first."""
        products = (
            factors
            for degree in range(self.kernel.degree + 1)
            for factors in itertools.combinations_with_replacement(range(points.shape[1]), degree)
        )
        return np.array([points[:, list(factors)].prod(axis=1) for factors in products])

    def dense(self, x: Array) -> Array:
        """Return the functions at (covariates, rows), as an array of shape (k, rows)."""
        points = self._points(x)
        blocks = np.array_split(points, 1 + len(points) * len(self.centres) // _CELLS)
        bends = [
            self.weights.T
            @ self.kernel(scipy.spatial.distance.cdist(self.centres, block, "sqeuclidean"))
            for block in blocks
        ]
        return np.vstack([self._polynomials(points), np.hstack(bends)])


def _leading(matrix: Array, count: int) -> tuple[Array, Array]:
    """Return the eigenvalues of largest size, and their vectors with reproducible signs."""
    start = np.cos(np.arange(len(matrix)) ** 2.0)
    if len(matrix) > _LANCZOS_FROM * max(count, 20):
        values, vectors = scipy.sparse.linalg.eigsh(matrix, count, v0=start, tol=1e-10)
    else:
        values, vectors = linalg.eigh(matrix)
    kept = np.argsort(-np.abs(values), kind="stable")[:count]
    return values[kept], vectors[:, kept] * np.copysign(1, start @ vectors[:, kept])
