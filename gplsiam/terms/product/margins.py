"""One margin of a product, in the form that makes its penalty diagonal."""

from dataclasses import replace

import numpy as np
from scipy import linalg

from gplsiam._frozen import frozen
from gplsiam._typing import TINY, Array, Matrix
from gplsiam.linalg.mixed import identity
from gplsiam.terms.bases.axis import Axis
from gplsiam.terms.bases.bspline import eigenbasis
from gplsiam.terms.bases.centres import centres_among
from gplsiam.terms.bases.radial import Radial
from gplsiam.terms.product.margin_options import MarginSpec
from gplsiam.terms.smooth import Setting

# More centres than these hardly change the leading eigenvectors, and each costs time in every row.
_CENTRES = (100, 600)  # for one covariate, and for more
_CENTRES_PER_FUNCTION = 3
_DOMAIN_SHARE = 0.01  # of the weight of the rows
_POINTS_PER_FUNCTION = 3
_RIDGE = 1e-7  # keeps functions apart that rounding makes alike
_SHRINKAGE = 0.1  # the penalty on a line in "ts" and "cs", over that on the gentlest bend
_LEAST_PENALTY = 1e-14  # of the largest


@frozen
class Factor:
    """Functions of the variables at `places`: those of a `basis`, or levels, times `transform`.

    They are orthonormal over the rows. Any constant comes first, and then those with no `penalty`.
    """

    places: tuple[int, ...]
    basis: Axis | Radial | None
    transform: Matrix
    penalty: Array
    has_constant: bool

    def columns(self, data: Array) -> Array:
        """Return the functions at (all variables, rows). An unseen level gives zeros."""
        x = data[list(self.places)]
        if self.basis is None:
            return np.asarray(self.transform.T[:, x[0].astype(np.intp)] * (x[0] >= 0))
        return np.asarray(self.transform.T @ _raw(self.basis, x))

    @property
    def is_levels(self) -> bool:
        """Whether each function marks one level."""
        return self.basis is None and self.transform.shape[0] == self.transform.shape[1]

    def entries(self, data: Array) -> tuple[Array, Array]:
        """Return the functions that may be non-zero in each row, and their values."""
        if not self.is_levels:
            return np.arange(len(self.penalty))[:, None], self.columns(data)
        codes = data[list(self.places)]
        return np.maximum(codes, 0).astype(np.intp), codes >= 0

    def less(self, dropped: slice) -> "Factor":
        """Return the margin without some of its functions."""
        return replace(
            self,
            transform=np.delete(self.transform, dropped, axis=1),
            penalty=np.delete(self.penalty, dropped),
            has_constant=self.has_constant and bool(dropped.start),
        )


def _raw(basis: Axis | Radial, x: Array) -> Array:
    return basis.splines.dense(basis.position(x[0])) if isinstance(basis, Axis) else basis.dense(x)


def _weighted_columns(basis: Axis | Radial, x: Array, knots: Array | None) -> Array:
    """Return the basis at the rows, and with a little weight all over its knots.

    A function with no rows under it would otherwise have no size, and so a boundless penalty.
    """
    if isinstance(basis, Axis):
        knots = basis.grid(_POINTS_PER_FUNCTION * basis.splines.k)[None]
    if knots is None:
        return _raw(basis, x)
    weight = (_DOMAIN_SHARE * x.shape[1] / knots.shape[1]) ** 0.5
    return np.hstack([_raw(basis, x), weight * _raw(basis, knots)])


def build_margin(spec: MarginSpec, setting: Setting, sample: Array) -> Factor:
    """Make a margin that suits a sample of all the term's variables."""
    variables = [setting.variables[j] for j in spec.places]
    if spec.kernel is None and spec.splines is None:
        if not variables[0].levels:
            name = variables[0].name
            raise setting.error(f"bs='re' needs a factor here; write C({name}).")
        return _levels(spec, len(variables[0].levels))
    if factor := next((each.name for each in variables if each.levels), None):
        raise setting.error(f"{factor} is a factor, so its margin needs bs='re'.")
    x = sample[list(spec.places)]
    basis: Axis | Radial
    if spec.splines:
        basis = _axis(spec, setting, x[0])
        start, diagonal = eigenbasis(basis.splines)
        penalty = np.diag(diagonal[diagonal > 0])
    else:
        basis, penalty = _radial(spec, setting, x)
        start = np.eye(len(_raw(basis, x[:, :1])))
    transform, diagonal = _diagonalised(start.T @ _weighted_columns(basis, x, spec.knots), penalty)
    n_free = len(diagonal) - len(penalty)
    margin = Factor(spec.places, basis, start @ transform, diagonal, True)
    if spec.bs in ("ts", "cs"):
        margin = replace(margin, penalty=np.maximum(diagonal, _SHRINKAGE * diagonal[n_free]))
    if spec.drops_polynomials:
        margin = margin.less(slice(1, n_free))
    return margin.less(slice(0, 1)) if spec.drops_constant else margin


def _levels(spec: MarginSpec, count: int) -> Factor:
    """Deviations that sum to zero have no penalty of their own; random levels have."""
    if spec.bs == "sz":
        return Factor(spec.places, None, linalg.helmert(count).T, np.zeros(count - 1), False)
    return Factor(spec.places, None, identity(count), np.ones(count), False)


def _axis(spec: MarginSpec, setting: Setting, x: Array) -> Axis:
    assert spec.splines is not None
    j = spec.places[0]
    options = replace(setting.options, margins=(spec.splines,) * (j + 1))
    axis = replace(setting, options=options).axis(j, spec.k, spec.k)
    return axis if spec.splines.period else axis.following(x)


def _radial(spec: MarginSpec, setting: Setting, x: Array) -> tuple[Radial, Array]:
    assert spec.kernel is not None
    name = ", ".join(setting.variables[j].name for j in spec.places)
    if spec.kernel.name == "sphere" and np.abs(x[0]).max() > 90:
        raise setting.error("bs='sos' takes latitude first, in degrees from -90 to 90.")
    distinct = np.unique(x, axis=1) if spec.knots is None else spec.knots
    count = distinct.shape[1]
    least = spec.kernel.n_polynomials(len(x)) + 1
    if count < least or np.linalg.matrix_rank(np.atleast_2d(np.corrcoef(distinct))) < len(x):
        what = "distinct values" if spec.knots is None else "knots"
        raise setting.error(f"{name} has too few {what} for this basis, or they lie on a line.")
    k = min(spec.k, count, max(setting.budget, least) if spec.is_default else spec.k)
    if k < spec.k:
        setting.notes.append(f"{setting.label}: k is reduced from {spec.k} to {k} for {name}.")
    if spec.bs in ("cr", "cs"):
        # With as many centres as functions, this is the natural cubic spline with those knots.
        return Radial.of(spec.kernel, np.quantile(distinct, np.linspace(0, 1, k))[None], k)
    if spec.knots is not None or (k == count and not spec.is_default):
        return Radial.of(spec.kernel, distinct, k)
    most = max(_CENTRES[len(x) > 1], _CENTRES_PER_FUNCTION * k)
    return Radial.of(spec.kernel, centres_among(distinct, max(min(most, count // 2), k)), k)


def _diagonalised(columns: Array, penalty: Array) -> tuple[Array, Array]:
    """Return the transform to orthonormal functions, and their penalties.

    `penalty` acts on the last of the `columns`. A triangular map keeps the others first.
    """
    k, n = columns.shape
    sizes = np.sqrt((columns**2).mean(axis=1)) + TINY**0.25
    stacked = np.vstack([columns.T / sizes / n**0.5, _RIDGE * np.eye(k)])
    triangle = np.asarray(np.linalg.qr(stacked, mode="r"))
    triangle *= np.copysign(1, triangle.diagonal())[:, None]
    transform = linalg.solve_triangular(triangle, np.eye(k)) / sizes[:, None]
    bends = slice(k - len(penalty), k)
    # Singular values of a root keep the digits that eigenvalues of so wide a range would lose.
    values, vectors = np.linalg.eigh(penalty)
    root = np.sqrt(np.abs(values))[:, None] * vectors.T @ transform[bends, bends]
    _, singular, rotation = np.linalg.svd(root)
    transform[:, bends] = transform[:, bends] @ rotation[::-1].T
    diagonal = np.zeros(k)
    diagonal[bends] = np.maximum(singular[::-1] ** 2, _LEAST_PENALTY * singular[0] ** 2)
    return transform, diagonal / diagonal[bends][0]
