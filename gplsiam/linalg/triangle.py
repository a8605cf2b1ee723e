"""The R of a QR factorisation, which tells aliased columns that cross-products cannot."""

import numpy as np

from gplsiam._frozen import frozen
from gplsiam._typing import Array

_ALIASED = 1e-25  # the share of a column's square that the others leave unexplained


@frozen
class Triangle:
    """The R of some rows. They add up."""

    matrix: Array

    def __add__(self, other: "Triangle") -> "Triangle":
        stacked = np.vstack([self.matrix, other.matrix])
        return Triangle(np.asarray(np.linalg.qr(stacked, mode="r")) if len(stacked) else stacked)


def aliased_columns(factor: Array) -> Array:
    """Return the columns that earlier ones span."""
    basis = np.zeros(factor.shape[::-1])
    count = 0
    dependent = []
    for j, column in enumerate(factor.T):
        rest = column
        for _ in range(2):  # the second round removes the rounding errors of the first
            rest = rest - basis[:count] @ rest @ basis[:count]
        if rest @ rest > _ALIASED * (column @ column):
            basis[count] = rest / np.linalg.norm(rest)
            count += 1
        else:
            dependent.append(j)
    return np.array(dependent, np.intp)
