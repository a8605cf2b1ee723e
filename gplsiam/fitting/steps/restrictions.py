"""What signs, shapes and penalties on weights make of the working problem at one point."""

from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from gplsiam._frozen import frozen
from gplsiam._typing import Array, Matrix
from gplsiam.fitting.design import Design
from gplsiam.linalg.constraint import Constraint
from gplsiam.linalg.mixed import identity
from gplsiam.linalg.penalty import Penalty
from gplsiam.terms.variables.structure import ZERO


@frozen
class Restrictions:
    """In free coordinates.

    Attributes
    ----------
    held : (any, free) array
        Combinations that no step may change, such as the weights that a lasso left out.
    signs, shapes : Constraint
        The slack of a sign is its standardised weight.
    curvature, pull
        Half the Hessian and half the gradient of the penalties on weights.
    """

    held: Array
    signs: Constraint
    shapes: Constraint
    curvature: Penalty
    pull: Array

    @classmethod
    def at(cls, design: Design, theta: Array, to_raw: Any) -> "Restrictions":
        """`to_raw` is the map from free parameters to raw ones."""
        parts: list[list[Constraint]] = [[], [], []]
        for i, term in (dict(enumerate(design.terms)) | design.moving).items():
            raw = design.raw[i]
            bounds = term.bounds(theta[raw])
            if design.owner_of.get(i, i) != i:
                bounds = bounds._replace(held=bounds.held[:0], signs=bounds.signs[:0])
            for part, rows in zip(parts, bounds):
                if len(rows):
                    part.append(Constraint(rows @ to_raw[raw], rows @ theta[raw]))
        none = Constraint(np.zeros((0, design.n_free)), np.zeros(0))
        held, signs, shapes = (sum(part, none) for part in parts)
        return cls(held.rows, signs, shapes, *design.weight_derivatives(theta))

    @property
    def bounds(self) -> Constraint:
        return self.signs + self.shapes

    @property
    def resting(self) -> Array:
        """`held`, and the weights that lie on their bounds."""
        return np.vstack([self.held, self.signs.rows[self.signs.slack < ZERO]])

    @cached_property
    def open_steps(self) -> Matrix:
        """Columns that span the steps which keep `held`, or None for all steps."""
        return _null_space(self.held)

    @cached_property
    def resting_steps(self) -> Matrix:
        """The same for `resting`."""
        return self.open_steps if len(self.resting) == len(self.held) else _null_space(self.resting)

    def changes_zeros(self, step: Array) -> bool:
        """Tell whether a step takes a weight onto its bound."""
        after = self.signs.slack + self.signs.rows @ step
        return bool(((after < ZERO) & (self.signs.slack >= ZERO)).any())


def _null_space(rows: Array) -> Matrix:
    """Leave the coefficients that no row touches as they are, since their scales may differ."""
    if not len(rows):
        return None
    touched = np.asarray(rows.any(axis=0))
    within = np.zeros((len(touched), touched.sum() - len(rows)))
    within[touched] = np.linalg.qr(rows[:, touched].T, mode="complete")[0][:, len(rows) :]
    others = identity(len(touched))[:, np.flatnonzero(~touched)]
    if sparse.issparse(others):
        return sparse.hstack([others, sparse.csr_array(within)], format="csr")
    return np.hstack([others, within])
