"""The weights of an index: how they follow from its line, and which of them are allowed."""

import math
from dataclasses import dataclass

import numpy as np

from gplsiam._typing import Array
from gplsiam.linalg.constraint import nonnegative_minimum
from gplsiam.linalg.sphere import tangent_basis, unit
from gplsiam.terms.smooth import Smooth
from gplsiam.terms.term import Bounds, MovingTerm
from gplsiam.terms.variables.structure import ZERO, Structure


@dataclass(frozen=True, kw_only=True)
class Weights(Smooth, MovingTerm):
    """z = `whitening` @ (x - `mean`); `sd` standardises x over all groups."""

    mean: Array
    whitening: Array
    sd: Array
    structure: Structure | None = None

    @property
    def line(self) -> slice:
        """Where the raw parameters hold (a, b)."""
        k = len(self.basis)
        return slice(k, k + len(self.whitening) + 1)

    @property
    def penalty(self) -> str | None:
        """The kind of penalty on the weights."""
        return self.structure.penalty if self.structure else None

    @property
    def signs(self) -> Array:
        return self.structure.signs if self.structure else np.zeros(len(self.sd))

    @property
    def has_signs(self) -> bool:
        return bool(self.signs.any())

    def direction(self, theta: Array) -> Array:
        a = theta[self.line][:-1]
        return a / math.sqrt(a @ a)

    def axes(self) -> Array:
        return np.linalg.inv(self.whitening)

    # In the data's units, with the sign that is reported.

    def zeros(self, theta: Array) -> Array:
        """Mark the weights that lie on a bound, or that the lasso left out."""
        if self.penalty != "lasso" and not self.has_signs:
            return np.zeros(len(self.sd), bool)
        sizes = np.abs(self.sd * (theta[self.line][:-1] @ self.whitening))
        is_small = sizes < ZERO * np.linalg.norm(sizes)
        return np.asarray(is_small & ((self.signs != 0) | (self.penalty == "lasso")))

    def weights(self, theta: Array, standardised: bool = False) -> tuple[Array, Array]:
        """Return the unit-norm α and its Jacobian in the raw parameters."""
        to_data = self.whitening.T * (self.sd[:, None] if standardised else 1.0)
        raw = to_data @ theta[self.line][:-1]
        length = math.copysign(float(np.linalg.norm(raw)), self.rate(theta))
        alpha = np.where(self.zeros(theta), 0.0, raw / length)
        jacobian = np.zeros((len(alpha), self.width))
        jacobian[:, self.line][:, :-1] = (to_data - np.outer(alpha, alpha @ to_data)) / length
        return alpha, jacobian

    def rate(self, theta: Array) -> float:
        """Return knot intervals per unit of the reported index; negative if it is mirrored."""
        raw = self.whitening.T @ theta[self.line][:-1]
        sign = raw[0]
        if self.structure:
            sign = self.structure.orientation or raw[self.zeros(theta).argmin()]
        return math.copysign(float(np.linalg.norm(raw)), sign)

    # What the structure allows, and favours, in whitened coordinates.

    @property
    def is_restricted(self) -> bool:
        return super().is_restricted or self.has_signs or bool(self.penalty)

    def bounds(self, theta: Array) -> Bounds:
        bounds = super().bounds(theta)
        if not self.structure:
            return bounds
        a = theta[self.line][:-1]
        standardised = self.whitening.T * self.sd[:, None]
        standardised /= np.linalg.norm(standardised @ a)
        is_kept = (
            np.ones(len(a), bool) if self.structure.selected is None else self.structure.selected
        )
        held = standardised[~is_kept]
        signs = (self.signs[:, None] * standardised)[is_kept & (self.signs != 0)]
        if not self.structure.is_tuned:
            held = tangent_basis(a).T
            signs = signs[:0]
        padding = ((0, 0), (self.line.start, 1))
        return bounds._replace(held=np.pad(held, padding), signs=np.pad(signs, padding))

    def weight_root(self) -> Array | None:
        if not self.structure or not self.structure.strength:
            return None
        root = self.structure.roots[self.structure.choice]
        return np.asarray(self.structure.strength**0.5 * root @ self.whitening.T)

    def edges(self) -> Array:
        """Return rows whose sums with non-negative factors are the directions that signs allow."""
        axes = self.axes()
        return np.vstack([axes[self.signs >= 0], -axes[self.signs <= 0]])

    def admissible(self, direction: Array) -> Array:
        if not self.has_signs:
            return direction
        weights = self.sd * (direction @ self.whitening)
        if (self.signs * weights).min() > -ZERO * np.linalg.norm(weights):
            return direction
        edges = self.edges()
        nearest = nonnegative_minimum(edges.T, edges @ direction) @ edges
        return np.asarray(unit(nearest[None])[0]) if nearest.any() else self.even_direction()

    def even_direction(self) -> Array:
        """Return the direction with standardised weights of one size, or none where only free."""
        signs = self.signs if self.has_signs else 1.0
        return np.asarray(unit((signs / self.sd @ self.axes())[None])[0])

    def likely_directions(self, count: int) -> Array:
        """Return orthonormal rows along which the penalty is least; they ignore the response."""
        assert self.structure is not None
        root = np.diag(self.sd) if self.penalty == "lasso" else self.structure.roots[0]
        return np.asarray(np.linalg.svd(root @ self.whitening.T)[2][::-1][:count])
