"""Fitted curves with confidence bands, on a grid or at given rows."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from gplsiam._frozen import frozen
from gplsiam._typing import TINY, Array, Matrix
from gplsiam.data.frame import Frame, blocks
from gplsiam.data.sources.sampling import subsample
from gplsiam.data.sources.source import Source
from gplsiam.errors import GPLSIAMError, listing, suggestion
from gplsiam.fitting.estimate import Estimate
from gplsiam.formula.limits import MAX_K, check_cells
from gplsiam.inference.answers import interval
from gplsiam.inference.covariance.coefficients import errors
from gplsiam.inference.covariance.reference import critical_value
from gplsiam.inference.predictions.level_bands import largest_errors, level_variances
from gplsiam.inference.predictor import index_terms, linear_term, smooths
from gplsiam.linalg.dense import covariance_root
from gplsiam.terms.random_effect import RandomEffect
from gplsiam.terms.smooth import Smooth

_DRAWS = 5_000
_MOST_SIMULATED_ROWS = 4_000


@frozen
class Band:
    """The band to compute, as in `smooth_estimates`."""

    alpha: float = 0.05
    simultaneous: bool = False
    derivative: bool = False
    seed: int = 0
    intercept: bool = False

    @property
    def has_level(self) -> bool:
        return self.intercept and not self.derivative


def find_smooths(estimate: Estimate, label: str) -> list[int]:
    """Return the position of the term with a label, or those of all groups of a call."""
    terms = smooths(estimate)
    wanted = str(label).replace(" ", "")
    for names in (
        {i: t.label for i, t in terms.items()},
        {i: t.call_label for i, t in terms.items()},
        {i: t.index_label for i, t in index_terms(estimate).items()},
    ):
        if found := [i for i, name in names.items() if name.replace(" ", "") == wanted]:
            return [i % len(estimate.terms) for i in found]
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


def _simultaneous(estimate: Estimate, i: int, data: Array, band: Band, average: bool) -> float:
    """Simulate the largest error over some points, in standard errors, and return its quantile."""
    term = smooths(estimate)[i]
    theta = estimate.term_theta(i)
    matrix = term.matrix(data, theta, band.derivative)
    if sparse.issparse(matrix):
        means = _linear_means(estimate) if band.has_level else None
        return _quantile(estimate, largest_errors(estimate, i, matrix, means, band.seed), band)
    slopes, loadings = term.scatter(matrix, theta)
    gradients, maps = _gradients(estimate, i, matrix, band)
    widening = maps @ estimate.widening_root
    root = covariance_root(maps @ estimate.covariance @ maps.T + widening @ widening.T)
    along = gradients @ root
    across = average * loadings.T @ root[:-1]
    variances = (along**2).sum(axis=1) + slopes**2 * (across**2).sum() + TINY
    random = np.random.default_rng(band.seed)
    largest = []
    for _ in range(_DRAWS // 500):
        draws = random.standard_normal((root.shape[1], 500))
        squares = (along @ draws) ** 2 + np.outer(slopes**2, ((across @ draws) ** 2).sum(axis=0))
        largest.append((squares / variances[:, None]).max(axis=0, initial=0))
    return _quantile(estimate, np.array(largest), band)


def _quantile(estimate: Estimate, largest: Array, band: Band) -> float:
    """Errors that share a measured variance have a multivariate t distribution."""
    if np.isfinite(df := estimate.df):
        largest = largest * df / np.random.default_rng(band.seed).chisquare(df, largest.shape)
    return max(
        float(np.quantile(largest, 1 - band.alpha)) ** 0.5, critical_value(band.alpha, estimate)
    )


def on_grid(estimate: Estimate, i: int, n: int, band: Band) -> pd.DataFrame:
    """Return a curve over its range. An index's variance is averaged over each point's rows."""
    term = smooths(estimate)[i]
    theta = estimate.term_theta(i)
    factor = critical_value(band.alpha, estimate)
    if band.simultaneous:
        points = grid_of(estimate, i, 200 if len(term.axis_names(theta)) == 1 else 40)
        factor = _simultaneous(estimate, i, points, band, average=True)
    values = _band(estimate, i, grid_of(estimate, i, n), factor, band, average=True)
    return name_coordinates(term, pd.DataFrame(values, columns=_columns(term, theta)))


def grid_of(estimate: Estimate, i: int, n: int) -> Any:
    """Return a term's grid, less the random levels that have no rows in its group."""
    term = smooths(estimate)[i]
    check_cells(n ** len(term.drawn_axes) * min(term.width, MAX_K), "The grid", "Use a smaller n.")
    points = term.grid(estimate.term_theta(i), n)
    if not term.group or not term.has_levels:
        return points
    information = estimate.information.diagonal()[estimate.design.free[i]]
    is_informed = abs(estimate.constraints[i]) @ information > 0
    return points[:, is_informed @ abs(term.matrix(points, estimate.term_theta(i))) > 0]


def at_rows(estimate: Estimate, i: int, source: Source, band: Band) -> Any:
    """Return a curve at each row of a source, whatever the row's group."""
    term = smooths(estimate)[i]
    factor = critical_value(band.alpha, estimate)
    if band.simultaneous and (source.frame is None or source.frame.n):
        rate = _MOST_SIMULATED_ROWS / source.reduce(lambda frame, _: frame.n)
        points = term.bound(subsample(source, rate, band.seed))[1]
        factor = _simultaneous(estimate, i, points, band, average=False)
    compute = partial(_rows_band, estimate, i, factor, band)
    table = source.table(compute, _columns(term, estimate.term_theta(i)))
    return table if source.frame is None else name_coordinates(term, table)


def _columns(term: Smooth, theta: Array) -> list[str]:
    return [*coordinate_names(len(term.axis_names(theta))), "fit", "se", "lower", "upper"]


def coordinate_names(count: int) -> list[str]:
    """Return `x`, `x2`, `x3` and so on."""
    return ["x", *(f"x{j}" for j in range(2, count + 1))]


def scatter_variances(estimate: Estimate, i: int, matrix: Array) -> Array:
    """Return the variance and widening that rows with one value of an index add by differing."""
    slopes, loadings = smooths(estimate)[i].scatter(matrix, estimate.term_theta(i))
    if not loadings.size:
        return np.zeros((2, len(slopes)))
    covariances = (estimate.term_covariance(i), estimate.term_widening(i))
    return np.outer([np.vdot(loadings, each @ loadings) for each in covariances], slopes**2)


def _rows_band(
    estimate: Estimate, i: int, factor: float, band: Band, frame: Frame, _: int
) -> Array:
    bound = (estimate.terms[i].bound(block)[1] for block in blocks(frame))
    return np.vstack([_band(estimate, i, data, factor, band, False) for data in bound])


def _band(
    estimate: Estimate, i: int, data: Array, factor: float, band: Band, average: bool
) -> Array:
    term = smooths(estimate)[i]
    theta = estimate.term_theta(i)
    matrix = term.matrix(data, theta, band.derivative)
    fit = theta[: term.k] @ matrix[: term.k]
    reported, se = estimate.errors(*_variances(estimate, i, matrix, band, average))
    limits = interval(fit, estimate.raw_shift[estimate.design.raw[i]] @ matrix, factor * se)
    return np.array([*term.coordinates(data, theta), fit, reported, *limits]).T


def _variances(estimate: Estimate, i: int, matrix: Matrix, band: Band, average: bool) -> Array:
    """Return the variance at each point, and what doubt about λ and the directions adds."""
    if sparse.issparse(matrix):
        means = _linear_means(estimate) if band.has_level else None
        return level_variances(estimate, i, matrix, means)
    gradients, maps = _gradients(estimate, i, matrix, band)
    variance = errors(gradients, maps @ estimate.covariance @ maps.T) ** 2
    widening = ((gradients @ (maps @ estimate.widening_root)) ** 2).sum(axis=1)
    return np.array([variance, widening]) + (
        scatter_variances(estimate, i, matrix) if average else 0
    )


def _gradients(estimate: Estimate, i: int, matrix: Array, band: Band) -> tuple[Array, Array]:
    """Return G and M, where GM takes ψ to the curve, and with `intercept` the mean level too."""
    maps = np.zeros((len(matrix) + 1, estimate.design.n_free))
    maps[:-1, estimate.design.free[i]] = estimate.constraints[i]
    if band.has_level:
        maps[-1, estimate.design.free[0]] = _linear_means(estimate)
    return np.vstack([matrix, np.ones(matrix.shape[1])]).T, maps


def _linear_means(estimate: Estimate) -> Array:
    """Return the mean of each linear column, which makes the level the same under any coding."""
    constant = linear_term(estimate).constant()
    if constant is None:
        raise GPLSIAMError("intercept=True needs a model with an intercept.")
    block = estimate.design.free[0]
    totals = estimate.linear_totals
    totals = estimate.information[block, block] @ constant if totals is None else totals
    return np.asarray(totals / (totals @ constant))


def name_coordinates(term: Smooth, table: pd.DataFrame) -> pd.DataFrame:
    """Show dates as dates and levels by name."""
    if isinstance(term, RandomEffect):
        table["x"] = table["x"].map(dict(enumerate(term.coefficient_levels)))
    elif not term.n_angles:
        for name, variable in zip(coordinate_names(len(term.variables)), term.variables):
            if variable.levels:
                table[name] = table[name].map(dict(enumerate(variable.levels)))
            elif variable.is_date:
                table[name] = pd.to_datetime((table[name] * 86_400_000).round(), unit="ms")
    return table
