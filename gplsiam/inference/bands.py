"""Fitted curves with confidence bands, on a grid or at given rows."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from gplsiam._typing import TINY, Array
from gplsiam.data.frame import Frame
from gplsiam.data.sampling import subsample
from gplsiam.data.source import Source
from gplsiam.errors import GPLSIAMError, listing, suggestion
from gplsiam.fitting.estimate import Estimate
from gplsiam.inference.coefficients import critical_value, errors
from gplsiam.inference.predictor import smooths
from gplsiam.linalg.dense import covariance_root
from gplsiam.terms.random_effect import RandomEffect
from gplsiam.terms.smooth import Smooth

_DRAWS = 5_000
_BLOCK_ROWS = 8_192
_MOST_SIMULATED_ROWS = 4_000


@dataclass(frozen=True)
class Band:
    """The band to compute, as in `smooth_estimates`."""

    alpha: float = 0.05
    simultaneous: bool = False
    derivative: bool = False
    seed: int = 0


def find_smooths(estimate: Estimate, label: str) -> list[int]:
    """Return the position of the term with a label, or those of all groups of a call."""
    terms = smooths(estimate)
    wanted = str(label).replace(" ", "")
    for names in (
        {i: t.label for i, t in terms.items()},
        {i: t.call_label for i, t in terms.items()},
    ):
        if found := [i for i, name in names.items() if name.replace(" ", "") == wanted]:
            return found
    known = [term.label for term in terms.values()]
    raise GPLSIAMError(
        f"No smooth has the label {label!r}; the model has {listing(known) or 'none'}."
        + suggestion(label, known)
    )


def find_smooth(estimate: Estimate, label: str) -> int:
    """Return the position of exactly one term."""
    first, *others = found = find_smooths(estimate, label)
    if others:
        groups = listing(estimate.terms[i].label for i in found)
        raise GPLSIAMError(f"{label} has a curve for each group; name one of {groups}.")
    return first


def _simultaneous(estimate: Estimate, i: int, data: Any, band: Band, average: bool) -> float:
    """Simulate the largest error over some points, in standard errors, and return its quantile."""
    term = smooths(estimate)[i]
    theta = estimate.own(i)
    matrix = term.matrix(data, theta, band.derivative)
    slopes, loadings = term.scatter(matrix, theta)
    root = covariance_root(estimate.own_covariance(i))
    along = matrix.T @ root
    across = average * loadings.T @ root
    variances = (along**2).sum(axis=1) + slopes**2 * (across**2).sum() + TINY
    random = np.random.default_rng(band.seed)
    largest = []
    for _ in range(_DRAWS // 500):
        draws = random.standard_normal((root.shape[1], 500))
        squares = (along @ draws) ** 2 + np.outer(slopes**2, ((across @ draws) ** 2).sum(axis=0))
        largest.append((squares / variances[:, None]).max(axis=0, initial=0))
    return max(float(np.quantile(largest, 1 - band.alpha)) ** 0.5, critical_value(band.alpha))


def on_grid(estimate: Estimate, i: int, n: int, band: Band) -> pd.DataFrame:
    """Return a curve over its range. An index's variance is averaged over each point's rows."""
    term = smooths(estimate)[i]
    theta = estimate.own(i)
    factor = critical_value(band.alpha)
    if band.simultaneous:
        points = term.grid(theta, 200 if len(term.axis_names(theta)) == 1 else 40)
        factor = _simultaneous(estimate, i, points, band, average=True)
    values = _band(estimate, i, term.grid(theta, n), factor, band.derivative, average=True)
    return _name_coordinates(term, pd.DataFrame(values, columns=_columns(term, theta)))


def at_rows(estimate: Estimate, i: int, source: Source, band: Band) -> Any:
    """Return a curve at each row of a source, whatever the row's group."""
    term = smooths(estimate)[i]
    factor = critical_value(band.alpha)
    if band.simultaneous and (source.frame is None or source.frame.n):
        rate = _MOST_SIMULATED_ROWS / source.reduce(lambda frame, _: frame.n)
        points = term.bind(subsample(source, rate, band.seed))[1]
        factor = _simultaneous(estimate, i, points, band, average=False)
    compute = partial(_rows_band, estimate, i, factor, band.derivative)
    table = source.table(compute, _columns(term, estimate.own(i)))
    return table if source.frame is None else _name_coordinates(term, table)


def _columns(term: Smooth, theta: Array) -> list[str]:
    return [*["x", "x2"][: len(term.axis_names(theta))], "fit", "se", "lower", "upper"]


def _rows_band(
    estimate: Estimate, i: int, factor: float, derivative: bool, frame: Frame, _: int
) -> Array:
    blocks = (frame.take(slice(j, j + _BLOCK_ROWS)) for j in range(0, frame.n, _BLOCK_ROWS))
    bound = (estimate.terms[i].bind(block)[1] for block in blocks)
    return np.vstack([_band(estimate, i, data, factor, derivative, False) for data in bound])


def _band(
    estimate: Estimate, i: int, data: Any, factor: float, derivative: bool, average: bool
) -> Array:
    term = smooths(estimate)[i]
    theta = estimate.own(i)
    covariance = estimate.own_covariance(i)
    matrix = term.matrix(data, theta, derivative)
    fit = theta[: term.k] @ matrix[: term.k]
    se = errors(matrix.T, covariance)
    if average:
        slopes, loadings = term.scatter(matrix, theta)
        se = np.sqrt(se**2 + slopes**2 * np.vdot(loadings, covariance @ loadings))
    coordinates = term.coordinates(data, theta)
    return np.array([*coordinates, fit, se, fit - factor * se, fit + factor * se]).T


def _name_coordinates(term: Smooth, table: pd.DataFrame) -> pd.DataFrame:
    """Show dates as dates and levels by name."""
    if isinstance(term, RandomEffect):
        table["x"] = table["x"].map(dict(enumerate(term.levels)))
    elif not term.n_angles:
        for name, variable in zip(("x", "x2"), term.variables):
            if variable.is_date:
                table[name] = pd.to_datetime((table[name] * 86_400_000).round(), unit="ms")
    return table
