"""The index as the paper differentiates it."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import fields
from functools import cached_property
from typing import Any

import numpy as np

from gplsiam._frozen import frozen
from gplsiam._typing import Array
from gplsiam.errors import GPLSIAMError
from gplsiam.terms.index_curve import IndexTerm
from gplsiam.terms.moving import MovingTerm
from gplsiam.terms.term import Term


@frozen(kw_only=True)
class PaperIndex(IndexTerm):
    """An index with the paper's T = diag(f' - mean(f')) Z J. Its last raw parameter is mean(f')."""

    @cached_property
    def width(self) -> int:
        return len(self.basis) + self.n_angles + 3

    def fill(self, data: Array, theta: Array, out: Array, inside: bool = False) -> None:
        super().fill(data, theta, out, inside)
        out[self.line] -= theta[-1] * data

    def constraint(self, theta: Array, totals: Array, anchors: Any) -> Array:
        """The last columns move α̃, with the knots held still."""
        (k, q) = self.basis.shape
        alpha = self.weights(theta)[0]
        jacobian = alpha[0] * (np.eye(len(alpha)) - np.outer(alpha, alpha))[:, 1:]
        matrix = np.zeros((self.width, q + self.n_angles))
        matrix[:k, :q] = self.basis - self.centred * (totals[:k] @ self.basis) / totals[:k].sum()
        matrix[self.line, q:] = (
            np.vstack([self.index.axes().T, self.index.mean]) @ jacobian * self.rate(theta)
        )
        return matrix

    def turned(self, theta: Array, step: Array) -> Array:
        """Return θ with `step` added to α̃."""
        alpha = self.weights(theta)[0]
        theta = theta.copy()
        theta[self.line] = np.append(
            np.append(1, alpha[1:] / alpha[0] + step) @ self.index.axes(), 0
        )
        return theta

    def with_true_derivative(self) -> IndexTerm:
        return IndexTerm(**fields_of(self))


def fields_of(term: IndexTerm) -> dict[str, Any]:
    """Return what it takes to make a term again as another kind of index."""
    return {field.name: getattr(term, field.name) for field in fields(term)}


def require_published(terms: Sequence[Term]) -> None:
    """Refuse what the paper's algorithm has no step for."""
    moving = [term for term in terms if isinstance(term, MovingTerm)]
    uses = Counter(term.index.key for term in moving if term.index.key)
    for learnt in moving:
        is_plain = type(learnt) is IndexTerm and learnt.index.has_weights
        if not is_plain or uses[learnt.index.key or ""] > 1:
            raise GPLSIAMError(
                f"method='paper' cannot fit {learnt.label}: it knows only an index with one curve "
                "of its own. Use the default method."
            )
    for term in terms:
        if term.is_restricted or (isinstance(term, IndexTerm) and term.index.structure):
            raise GPLSIAMError(
                f"method='paper' cannot fit {term.label}: it has no shape=, sign=, orient= or "
                "penalty on weights. Use the default method."
            )
