"""One smooth minus another of the same covariates, such as the curves of two groups."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from gplsiam._typing import TINY, Array
from gplsiam.data.frame import Frame
from gplsiam.data.sources.source import Source
from gplsiam.errors import GPLSIAMError
from gplsiam.fitting.estimate import Estimate
from gplsiam.inference.answers import MOMENTS
from gplsiam.inference.covariance import gradients
from gplsiam.inference.predictions import bands
from gplsiam.inference.predictor import smooths
from gplsiam.linalg.mixed import as_dense
from gplsiam.terms.random_effect import RandomEffect


def find_pair(estimate: Estimate, first: str, second: str) -> tuple[int, int]:
    """Return the positions of two smooths that can be subtracted."""
    pair = bands.find_smooth(estimate, first), bands.find_smooth(estimate, second)
    ours, theirs = (smooths(estimate)[i] for i in pair)
    if pair[0] == pair[1] or ours.variables != theirs.variables or ours.n_angles != theirs.n_angles:
        raise GPLSIAMError(
            f"{first} and {second} must be two smooths of one kind and the same covariates, such "
            "as two groups of s(x, by=g)."
        )
    return pair


def on_grid(estimate: Estimate, pair: tuple[int, int], n: int) -> pd.DataFrame:
    """Return the `MOMENTS` of the difference over the range that the two share."""
    terms = [smooths(estimate)[i] for i in pair]
    grids = [
        t.coordinates(t.grid(estimate.term_theta(i), n), estimate.term_theta(i))
        for t, i in zip(terms, pair)
    ]
    low = np.max([grid.min(axis=1, keepdims=True) for grid in grids], axis=0)
    high = np.min([grid.max(axis=1, keepdims=True) for grid in grids], axis=0)
    if (low >= high)[terms[0].drawn_axes].any():
        raise GPLSIAMError(
            f"The ranges of {terms[0].label} and {terms[1].label} do not overlap. To compare them "
            "at some rows, pass data=."
        )
    shifted = grids[0] - grids[0].min(axis=1, keepdims=True)
    coordinates = (
        grids[0]
        if isinstance(terms[0], RandomEffect)
        else low + shifted / (shifted.max(axis=1, keepdims=True) + TINY) * (high - low)
    )
    data = [term.data_at(estimate.term_theta(i), coordinates) for term, i in zip(terms, pair)]
    values = _difference(estimate, pair, data, average=True)
    names = [*bands.coordinate_names(len(coordinates)), *MOMENTS]
    return bands.name_coordinates(
        terms[0], pd.DataFrame(np.hstack([coordinates.T, values]), columns=names)
    )


def at_rows(estimate: Estimate, pair: tuple[int, int], source: Source) -> Any:
    """Return the difference at each row of a source, whatever the row's group."""
    return source.table(partial(_at_frame, estimate, pair), MOMENTS)


def _at_frame(estimate: Estimate, pair: tuple[int, int], frame: Frame, _: int) -> Array:
    tables = []
    for block in bands.blocks(frame, estimate.design.width):
        data = [estimate.terms[i].bound(block)[1] for i in pair]
        tables.append(_difference(estimate, pair, data, average=False))
    return np.vstack(tables)


def _difference(
    estimate: Estimate, pair: tuple[int, int], data: list[Array], average: bool
) -> Array:
    quantities = np.zeros((data[0].shape[1], 1 + estimate.design.width))
    added = np.zeros((2, len(quantities)))
    for sign, i, points in zip((1, -1), pair, data):
        term = smooths(estimate)[i]
        theta = estimate.term_theta(i)
        matrix = as_dense(term.matrix(points, theta))
        quantities[:, 0] += sign * theta[: term.k] @ matrix[: term.k]
        quantities[:, 1:][:, estimate.design.raw[i]] = sign * matrix.T
        if average:
            added += bands.scatter_variances(estimate, i, matrix)
    return gradients.moments(estimate, quantities, added)
