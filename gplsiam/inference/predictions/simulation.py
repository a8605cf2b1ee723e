"""Draws from the posterior of the predictions, and of new responses."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import scipy

from gplsiam._typing import Array
from gplsiam.data.frame import Frame
from gplsiam.data.series.predecessors import correlations, steps_from_last
from gplsiam.data.sources.source import Source
from gplsiam.errors import GPLSIAMError
from gplsiam.fitting.estimate import Estimate
from gplsiam.formula.limits import check_cells
from gplsiam.inference.new_levels import drawn_effects
from gplsiam.inference.predictions.prediction import checked
from gplsiam.inference.predictor import (
    evaluate,
    not_estimable,
    predictors_unit,
    unbounded_constants,
)
from gplsiam.likelihoods.distribution import Distribution
from gplsiam.linalg.dense import covariance_root
from gplsiam.linalg.low_rank import LowRank


def sample(estimate: Estimate, source: Source, n: int, which: str, seed: int, rho: float) -> Any:
    """Return a column for each draw of the coefficients, which all rows share.

    Responses are joined by a normal copula in which neighbours have the correlation `rho`.
    """
    family = estimate.family
    if which == "response" and not family.has_distribution:
        raise GPLSIAMError(
            f"The {family.name} family has no distribution to draw a response from. Use a full "
            "family, such as 'nb' for counts, 'beta' for shares or 'shash' for skewed values."
        )
    size = n * max(estimate.design.width, source.frame.n if source.frame else 0)
    check_cells(size, "The draws", "Use a smaller n, or pass the rows in parts.")
    changes = coefficient_draws(estimate, np.random.default_rng(seed), n)
    changes += estimate.raw_shift[:, None]
    compute = partial(_draws, estimate, changes, which, seed, rho)
    table = checked(estimate, source, blank=True).table(compute, range(n))
    if which != "response" or not family.is_nominal:
        return table
    labelled = partial(_labelled, pd.CategoricalDtype(list(family.categories)))
    return table.map_partitions(labelled) if hasattr(table, "compute") else labelled(table)


def _labelled(classes: pd.CategoricalDtype, places: pd.DataFrame) -> pd.DataFrame:
    codes = places.fillna(-1).astype(int)
    columns = {j: pd.Categorical.from_codes(codes[j], dtype=classes) for j in codes}
    return pd.DataFrame(columns, places.index)


def coefficient_draws(estimate: Estimate, random: np.random.Generator, n: int) -> Array:
    """Return draws of θ less its estimate, as columns."""
    root = estimate.raw_widening
    if isinstance(estimate.covariance, LowRank):
        changes = estimate.to_raw(estimate.covariance.draws(random, n))
        changes = changes + root @ random.standard_normal((root.shape[1], n))
    else:
        root = np.hstack([estimate.to_raw(covariance_root(estimate.covariance)), root])
        changes = root @ random.standard_normal((root.shape[1], n))
    for i in unbounded_constants(estimate):
        changes[estimate.design.raw[i]] = 0
    return np.asarray(changes)


def drawn_distribution(
    estimate: Estimate, frame: Frame, changes: Array, widening: Any = 1.0
) -> Distribution:
    """Return that of each row under each draw of the coefficients, row after row."""
    unit, count = predictors_unit(estimate), changes.shape[1]
    block = unit.block(frame)
    etas, moves = np.empty((block.n, 1)), np.empty((block.n, count))
    for each in evaluate(estimate, block):
        etas[each.rows, 0] = each.eta
        moves[each.rows] = (changes[each.chunk.columns].T @ each.matrix).T
    # The draws of new levels go with those of the coefficients, in whichever rows they are used.
    seed = int(changes[0, :1].view(np.uint64)[0])
    moves = moves.reshape(unit.runs, -1, count) + drawn_effects(estimate, frame, count, seed)
    etas = etas.reshape(unit.runs, -1, 1) + widening * moves
    sizes = np.repeat(frame.sizes, count)
    return estimate.family.fitted(etas.reshape(unit.runs, -1), sizes, estimate.noise_scale)


def _draws(
    estimate: Estimate, changes: Array, which: str, seed: int, rho: float, frame: Frame, number: int
) -> Array:
    distribution, count = drawn_distribution(estimate, frame, changes), changes.shape[1]
    random = np.random.default_rng([seed, 1, number])
    if which == "linear":
        draws = distribution.etas[0]
    elif which == "mean":
        draws = distribution.mean()
        draws = draws if estimate.family.takes_strata else estimate.family.inside_bounds(draws)
    elif rho:
        shocks = scipy.special.ndtri(random.random((frame.n, count)))
        scores = in_series(shocks, correlations(rho, steps_from_last(frame)))
        draws = distribution.quantile(scipy.special.ndtr(scores.ravel()))
    else:
        draws = distribution.draw(random)
    draws = draws.reshape(frame.n, count)
    draws[not_estimable(estimate, frame)] = np.nan
    return draws


def in_series(shocks: Array, correlation: Array) -> Array:
    """Return zᵢ = ρᵢ zᵢ₋₁ + √(1 - ρᵢ²) εᵢ, for each column of shocks ε."""
    correlation = np.append(0, correlation[1:])
    bands = np.array([np.ones(len(shocks)), -np.roll(correlation, -1)])
    shocks = shocks * np.sqrt(1 - correlation**2)[:, None]
    return np.asarray(scipy.linalg.solve_banded((1, 0), bands, shocks))
