"""The diagonal penalties of each form of product, from those of its margins."""

import itertools
from collections.abc import Sequence
from functools import reduce

import numpy as np

from gplsiam._typing import Array


def product_penalties(form: str, margins: Sequence[Array]) -> Array:
    """Return the diagonals, as rows, for columns in the order of a Kronecker product."""
    ones = [np.ones(len(eigenvalues)) for eigenvalues in margins]
    if form == "t2":
        # One for each block in which just some margins bend (Wood, Scheipl and Faraway 2013).
        # As in mgcv, the first margin changes fastest.
        choices = itertools.product(
            *([eigenvalues, 1.0 * (eigenvalues == 0)] for eigenvalues in margins[::-1])
        )
        factors = [list(choice[::-1]) for choice in choices][:-1]
    elif form in ("fs", "sz"):
        factors = [[margins[0], *ones[1:]]]
        if form == "fs" and len(margins) > 1:
            # The levels' intercepts, slopes and so on are random too, each with its own variance.
            factors += [[unit, *ones[1:]] for unit in np.eye(len(margins[0]))[margins[0] == 0]]
    else:
        factors = [
            [*ones[:j], eigenvalues, *ones[j + 1 :]] for j, eigenvalues in enumerate(margins)
        ]
    diagonals = np.array([reduce(np.kron, of_penalty) for of_penalty in factors])
    return np.asarray(diagonals[diagonals.any(axis=1)])
