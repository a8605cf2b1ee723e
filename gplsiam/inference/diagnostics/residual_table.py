"""Tables of rows behind the plots. Large fits are thinned, so that drawing stays quick."""

from functools import partial

import numpy as np
import pandas as pd
import scipy

from gplsiam._typing import Array
from gplsiam.data.frame import Frame, numbered, stacked_parts
from gplsiam.data.sources.memory import reduce_quickly
from gplsiam.data.sources.source import Source
from gplsiam.fitting.estimate import Estimate
from gplsiam.inference.diagnostics.residuals import quantile_residuals
from gplsiam.inference.predictor import distribution_of, smooths
from gplsiam.likelihoods.likelihood import Likelihood

MOST_ROWS = 20_000
_LARGEST_COUNT = 200


def thinned(source: Source, n: int, seed: int) -> Frame:
    """Return about `MOST_ROWS` random rows, or all, with their positions under the key "row"."""
    return stacked_parts(reduce_quickly(source, partial(_thin, MOST_ROWS / n, seed)))


def _thin(rate: float, seed: int, frame: Frame, number: int) -> list[tuple[int, Frame]]:
    rows = np.flatnonzero(np.random.default_rng([seed, number]).random(frame.n) < rate)
    return [(frame.n, numbered(frame).take(rows).counted())]


def residual_table(
    estimate: Estimate, frame: Frame, exact: bool, seed: int, replicates: int
) -> pd.DataFrame:
    """Return `replicate`, `row`, `fitted`, `residual` and the normal `quantile` of its rank."""
    frame = _written_out(estimate.family, frame) if exact else frame
    values: Array = quantile_residuals(estimate, exact, seed, replicates, frame, 0).T
    distribution = distribution_of(estimate, frame)
    # Unordered classes have no mean. The lowest residuals are those of the first.
    is_nominal, labels = estimate.family.is_nominal, estimate.family.categories
    fitted = distribution.probabilities()[labels[0]] if is_nominal else distribution.mean()
    fitted = fitted if np.isfinite(fitted).all() else distribution.quantile(0.5)
    return ranked(frame["row"], values, fitted=fitted)


def ranked(rows: Array, values: Array, **beside: Array) -> pd.DataFrame:
    """Lay out residuals of shape (replicates, rows), with some columns `beside` them."""
    replicates, n = values.shape
    quantiles = np.empty(values.shape)
    ordered = scipy.special.ndtri((np.arange(n) + 0.5) / n)
    np.put_along_axis(quantiles, values.argsort(axis=1), ordered[None], axis=1)
    columns = {"replicate": np.repeat(np.arange(replicates), n), "row": np.tile(rows, replicates)}
    columns |= {name: np.tile(column, replicates) for name, column in beside.items()}
    return pd.DataFrame(columns | {"residual": values.ravel(), "quantile": quantiles.ravel()})


def _is_rate(family: Likelihood) -> bool:
    """Tell whether the weights of a discrete response are trials or exposures, not frequencies."""
    return family.takes_trials or getattr(family, "weighting", None) == "mean"


def _written_out(family: Likelihood, frame: Frame) -> Frame:
    """Repeat the rows of a table of frequencies, or as many of those as a plot needs."""
    is_table = family.discrete and not _is_rate(family) and "sampling" not in frame.columns
    if not is_table or (frame.weights % 1).any() or frame.weights.max() == 1:
        return frame
    ends = frame.weights.cumsum()
    count = int(min(ends[-1], MOST_ROWS))
    rows = frame.take(ends.searchsorted((np.arange(count) + 0.5) * ends[-1] / count))
    return Frame(count, rows.columns | {"weights": np.ones(count)})


def frequencies(estimate: Estimate, frame: Frame, most: int | None) -> pd.DataFrame:
    """Return how often each count is `observed` and `expected`."""
    size = frame.sizes if _is_rate(estimate.family) else np.ones(frame.n)
    times = frame.weights / size
    if "sampling" in frame.columns:
        times = times / frame["sampling"].mean()
    counts = np.round(frame["y"] * size)
    if most is None:
        most = int(
            min(np.quantile(counts, 0.99, weights=times, method="inverted_cdf") + 2, _LARGEST_COUNT)
        )
    distribution = distribution_of(estimate, frame)
    expected = [times @ distribution.chance_of(count / size) for count in range(most + 1)]
    observed = np.bincount(np.minimum(counts, most + 1).astype(int), times, most + 2)[:-1]
    observed = observed if (times % 1).any() else observed.astype(int)
    return pd.DataFrame({"observed": observed, "expected": expected}).rename_axis("count")


def own_rows(estimate: Estimate, i: int, frame: Frame) -> tuple[Frame, Array]:
    """Return the rows that a smooth covers, and any working residuals on the curve's scale."""
    term = smooths(estimate)[i]
    if term.group:
        frame = frame.take(np.flatnonzero(frame[term.group.key] == term.group.code))
    if term.multiplier:
        frame = frame.take(np.flatnonzero(frame[term.multiplier]))
    working = frame.columns.get("working", np.full(frame.n, np.nan))
    return frame, working / frame[term.multiplier] if term.multiplier else working
