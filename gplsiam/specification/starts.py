"""Read the starting directions that a user gives, in the formula or beside it."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from gplsiam._typing import Array
from gplsiam.errors import GPLSIAMError, listing, suggestion
from gplsiam.terms.moving import MovingTerm, readings_of
from gplsiam.terms.term import Term


def read_starts(terms: Sequence[Term], start: Mapping[str, Any] | None) -> dict[int, Array]:
    """Return whitened directions by position. A call's label stands for all of its groups."""
    start = {} if start is None else start
    if not isinstance(start, Mapping):
        raise GPLSIAMError("start must map labels to weights, as in {'si(a, b)': [1, -1]}.")
    indices = {i: term for i, term in readings_of(terms).items() if term.index.has_weights}
    known = dict.fromkeys(name for term in indices.values() for name in _names(term))
    given = {str(label).replace(" ", ""): weights for label, weights in start.items()}
    for label in start:
        if str(label).replace(" ", "") not in {name.replace(" ", "") for name in known}:
            raise GPLSIAMError(
                f"start names {label!r}, but the model's indices are {listing(known) or 'none'}."
                + suggestion(label, known)
            )
    written = {i: _direction(t, t.index.start) for i, t in indices.items() if t.index.start}
    found = written | {
        i: _direction(term, given[name])
        for i, term in indices.items()
        for label in _names(term)
        if (name := label.replace(" ", "")) in given
    }
    owners = {term.index.key or i: i for i, term in reversed(indices.items())}
    return {owners[indices[i].index.key or i]: values for i, values in found.items()}


def _names(term: MovingTerm) -> list[str]:
    return [*[term.call_label, term.label] * (len(term.readings) == 1), term.index_label]


def _direction(term: MovingTerm, weights: Any) -> Array:
    names = [variable.name for variable in term.variables]
    try:
        by_name = isinstance(weights, Mapping) or (
            isinstance(weights, pd.Series) and weights.index.dtype.kind != "i"
        )
        alpha = np.array([weights[name] for name in names] if by_name else weights, dtype=float)
        usable = (
            len(weights) == len(names) == alpha.size and np.isfinite(alpha).all() and alpha.any()
        )
    except (TypeError, ValueError, KeyError):
        usable = False
    if not usable:
        raise GPLSIAMError(
            f"The start of {term.label} must give a finite weight to each of {', '.join(names)}, "
            "and not all zero."
        )
    direction = alpha.ravel() / np.abs(alpha).max() @ term.index.axes()
    return direction / np.linalg.norm(direction)
