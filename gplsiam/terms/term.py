"""The protocol between a term and the solver.

A term has two sets of coordinates. Its *raw* parameters θ go with columns that are cheap to build,
such as plain B-splines. Its *free* parameters ψ are identifiable, and the penalties act on them.
`Term.constraint` maps ψ to θ, so centring is applied to small matrices and never to rows.
"""

from dataclasses import replace
from typing import Any, NamedTuple, Self

import numpy as np

from gplsiam._frozen import frozen
from gplsiam._typing import Array, Matrix
from gplsiam.data.frame import Frame
from gplsiam.linalg.penalties import restricted


@frozen
class Group:
    """The rows where the level codes under `key` equal `code`, and how many they are."""

    key: str
    code: int
    n: int


@frozen
class Kink:
    """A raw step Δ is followed by the move `rescaling` × max(`rows` Δ + `gaps`)."""

    rows: Array
    gaps: Array
    rescaling: Array


class BandedForm(NamedTuple):
    """A term's sparse penalties on its raw parameters, and the map from those to its free ones."""

    penalties: list[Matrix]
    dual: Array
    column_means: Array | None = None  # at which it is centred, if not those of its own rows


class Bounds(NamedTuple):
    """Rows A on the raw parameters: Aθ stays as it is for `held`, and Aθ ≥ 0 for the others."""

    held: Array
    signs: Array
    shapes: Array


@frozen
class Report:
    """A term's coefficients as users see them, and their Jacobian in its raw parameters."""

    names: list[str]
    values: Array
    jacobian: Matrix


@frozen(kw_only=True)
class Term:
    """A block of columns that is linear in its parameters.

    Attributes
    ----------
    basis : (raw, free) array
        Raw coefficients of each free coefficient, before centring. For many levels it is a sparse
        identity.
    penalties : array
        Their stack, as `linalg/penalties.py` takes it.
    sp : tuple
        For each penalty, its fixed λ or None.
    group, multiplier
        The rows to which the term applies, and the key of a column that multiplies it.
    tie : str or None
        Terms with the same one share their λ.
    is_selectable : bool
        Whether what `penalties` leave free has a penalty too, so that the term can vanish.
    predictor : int
        The one to which the term belongs, where the likelihood has several.
    level_at : array or None
        The raw parameters, if the term is held level beyond its training range.
    gamma : float
        How much more than REML to smooth. The first term's holds for the model.
    can_grow, growth : bool, int
        Whether the data choose the size of the basis, and by how many steps they have enlarged it.
    stiffest : tuple of float
        If any, the most that each penalty may weigh beside the data on its coefficients.
    is_unknown : bool
        Whether the data say nothing of the curve of its `group`, which is then held at zero.
    """

    label: str
    basis: Matrix
    penalties: Array
    sp: tuple[float | None, ...] = ()
    group: Group | None = None
    multiplier: str | None = None
    tie: str | None = None
    is_selectable: bool = False
    gamma: float = 1.0
    predictor: int = 0
    level_at: Array | None = None
    can_grow: bool = False
    growth: int = 0
    stiffest: tuple[float, ...] = ()
    is_unknown: bool = False

    @property
    def call_name(self) -> str:
        """A name that the terms of one call's groups share."""
        return self.label

    def n_rows(self, n: int) -> int:
        """Return how many of `n` rows the term has at most."""
        return min(self.group.n, n) if self.group else n

    @property
    def log_flat_prior(self) -> float:
        """What V gains if each unpenalized function is scaled to a mean square of 1."""
        return 0.0

    def covers(self, frame: Frame) -> Array:
        """Mark the slots of the term's predictor and group."""
        marked = frame.columns.get("predictor", np.zeros(frame.n, np.int8)) == self.predictor
        return marked & (frame[self.group.key] == self.group.code) if self.group else marked

    @property
    def width(self) -> int:
        """The number of raw parameters."""
        return int(self.basis.shape[0])

    @property
    def n_angles(self) -> int:
        """The number of free parameters, after those of `basis`, that move the columns."""
        return 0

    @property
    def sort_keys(self) -> tuple[str, ...]:
        """Keys of level codes by which to sort rows, so that a chunk needs few columns."""
        return (self.group.key,) if self.group else ()

    @property
    def set_name(self) -> str | None:
        """If each row needs only its own level's parameters, a name shared by one call's terms."""
        return None

    @property
    def is_sparse(self) -> bool:
        """Whether a row has so few non-zero columns that `entries` stands in for `fill`."""
        return False

    def entries(self, data: Any) -> tuple[Array, Array]:
        """Return each row's non-zero columns and their values, both of shape (entries, rows)."""
        raise NotImplementedError

    def bind(self, frame: Frame) -> tuple[Array, Any]:
        """Return the raw columns that may be non-zero on some rows, and data for `fill`."""
        raise NotImplementedError

    def bound(self, frame: Frame) -> tuple[Array, Any]:
        """`bind`, with rows beyond the training range at its ends if the term is held level."""
        active, data = self.bind(frame)
        return active, data if self.level_at is None else self.clamped(data, self.level_at)

    def clamped(self, data: Any, theta: Array) -> Any:
        """Return the nearest data within the training range."""
        return data

    def fill(self, data: Any, theta: Array, out: Array, inside: bool = False) -> None:
        """Write ∂η/∂θ into the zeros `out`, of shape (columns, rows).

        `inside` promises that the rows are training rows, so that none needs extrapolation.
        """
        raise NotImplementedError

    @property
    def band_columns(self) -> Array | None:
        """The first raw columns, if only four neighbours among them are non-zero in any row."""
        return None

    def fill_band(self, data: Any, theta: Array, band: Array, rest: Array) -> Array:
        """As `fill`, for those four and for the later columns. Return where each band starts."""
        raise NotImplementedError

    def values(self, data: Any, theta: Array, active: Array) -> Array:
        """Return the term's part of η, given both results of `bind`."""
        if self.is_sparse:
            which, values = self.entries(data)
            return np.asarray((theta[which] * values).sum(axis=0))
        out = np.zeros((len(active), data.shape[1]))
        self.fill(data, theta, out)
        return np.asarray(theta[active] @ out)

    def constraint(self, theta: Array, totals: Array, anchors: Any) -> Array:
        """Return the (raw, free) map, given the weighted sums of the raw columns."""
        return self.basis

    def banded_form(self) -> BandedForm | None:
        """Return the penalties in raw parameters, for a term in which they may be banded."""
        return None

    def to_raw(self, constraint: Matrix, matrix: Array) -> Array:
        """Return `constraint` @ `matrix`, for the term's own constraint."""
        return np.asarray(constraint @ matrix)

    def to_free(self, constraint: Matrix, matrix: Array) -> Array:
        """Return `constraint`' @ `matrix`."""
        return np.asarray(constraint.T @ matrix)

    def without(self, dropped: Array) -> tuple[Self, str]:
        """Return the term less some free coefficients, and a name for what is gone."""
        keep = np.delete(np.arange(self.basis.shape[1]), dropped)
        penalties = restricted(self.penalties, keep)
        reduced = replace(self, basis=self.basis[:, keep], penalties=penalties)
        return reduced, f"{len(dropped)} of the columns of {self.label}"

    def following(self, sample: Array) -> Self:
        """Return the term as it suits a sample of its covariates, of shape (covariates, rows)."""
        return self

    def with_true_derivative(self) -> "Term":
        """Return the term for the default solver, which is itself but for the paper's index."""
        return self

    @property
    def is_restricted(self) -> bool:
        """Whether the term has `bounds`, or a penalty on its weights."""
        return False

    def bounds(self, theta: Array) -> Bounds:
        """Return what limits a step from θ."""
        none = np.zeros((0, self.width))
        return Bounds(none, none, none)

    def free(self, theta: Array) -> Array:
        """Return the free coefficients of `basis`."""
        return theta[: self.basis.shape[0]] @ self.basis

    def report(self, theta: Array) -> Report:
        """Return the coefficients to show."""
        raise NotImplementedError
