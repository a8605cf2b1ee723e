"""The autocorrelation of a fit's residuals, between rows of one series."""

from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np
import pandas as pd

from gplsiam._typing import TINY, Array
from gplsiam.data.frame import Frame, numbered, stacked_parts
from gplsiam.data.series.timeline import APART, places_of
from gplsiam.data.sources.source import Source
from gplsiam.fitting.estimate import Estimate
from gplsiam.inference.predictor import evaluate_blocks

_REACH = 4.0  # standard deviations; a few outliers are no pattern
_NORMAL_LIMIT = 1.96


def autocorrelations(
    estimate: Estimate, source: Source, lags: int, predictor: int = 0
) -> pd.DataFrame:
    """Return them by lag, with the `limit` that independent rows pass one time in twenty."""
    rows = in_sequence(source.reduce(partial(_residuals, estimate, predictor)))
    if "observation" in rows.columns:
        places, codes = np.unique(rows["observation"], return_inverse=True)
        rows = Frame(
            len(places), {"place": places, "residual": np.bincount(codes, rows["residual"])}
        )
    elif "step" in rows.columns:
        rows = Frame(rows.n, rows.columns | {"place": rows["step"]}).take(rows["step"].argsort())
    found = {}
    steps = np.diff(rows["place"])
    lags = int(min(lags, steps[steps < APART].sum()))
    for lag, products in enumerate(lagged_products(rows["residual"], rows["place"], lags), 1):
        if len(products):
            found[lag] = (products.mean(), _NORMAL_LIMIT / len(products) ** 0.5)
    index = pd.Index(list(found), dtype=int, name="lag")
    return pd.DataFrame(list(found.values()), index, ["autocorrelation", "limit"], dtype=float)


def lagged_products(residuals: Array, places: Array, lags: int) -> Iterator[Array]:
    """Yield the products of standardised residuals that are 1, 2, ... `lags` steps apart."""
    reach = _REACH * residuals.std()
    values = np.clip(residuals, -reach, reach)
    values = (values - values.mean()) / (values.std() + TINY)
    has_gaps = (np.diff(places) != 1).any()
    for lag in range(1, lags + 1):
        if has_gaps:
            earlier = places.searchsorted(places - lag)
            yield (values * values[earlier])[places[earlier] == places - lag]
        else:
            yield values[lag:] * values[:-lag]


def in_sequence(parts: Sequence[tuple[int, Frame]]) -> Frame:
    """Stack some rows of each part, with the "place" of each among all.

    Each part comes after its full length, and its rows have their positions in it as "row".
    """
    rows = stacked_parts(parts)
    return Frame(rows.n, rows.columns | {"place": places_of(rows, rows["row"])})


def _residuals(estimate: Estimate, predictor: int, frame: Frame, _: int) -> list[tuple[int, Frame]]:
    rows = numbered(frame).counted()
    residuals = np.empty(rows.n)
    is_part = "observation" in rows.columns  # of a subject, whose scores are to be added up
    for each in evaluate_blocks(estimate, rows, is_compact=True):
        residuals[each.rows] = each.working.scores if is_part else each.residuals_of(predictor)
    keys = {"row", "place", "starts", "step", "observation"} & rows.columns.keys()
    kept = {key: rows[key] for key in keys}
    return [(frame.n, Frame(rows.n, kept | {"residual": residuals}))]
