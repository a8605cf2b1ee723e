"""Where an effect is least, with limits from draws of the whole curve (Tobías and others 2017)."""

import numpy as np
import pandas as pd

from gplsiam._typing import TINY, Array
from gplsiam.inference.answers import MOMENTS, Answer
from gplsiam.linalg.dense import covariance_root

_DRAWS = 10_000


def minimum(curves: Answer, seed: int) -> pd.DataFrame:
    """Return a row for each group, from the answer of `column_effects.fine_curves`."""
    grid, central, by = (curves.attrs[name] for name in ("grid", "central", "by"))
    rows = []
    for j, (level, marks) in enumerate(central.items()):
        places = j * len(grid) + np.flatnonzero(marks)
        values = grid[marks]
        least = _least(curves, places, np.random.default_rng(seed))
        if least is None:
            rows.append([level, *[np.nan] * 4])
            continue
        best, drawn = least
        ends = np.quantile(drawn, [curves.alpha / 2, 1 - curves.alpha / 2], method="inverted_cdf")
        # The least of a grid stands for all values that are nearer to it than to the next.
        ends = np.array([min(ends[0], best) - 0.5, max(ends[1], best) + 0.5])
        limits = np.interp(ends, np.arange(len(values)), values)
        rows.append([level, values[best], values[drawn].std(), *limits])
    table = pd.DataFrame(rows, columns=[by, "estimate", "se", "lower", "upper"])
    return table if by else table.iloc[:, 1:]


def _least(curves: Answer, places: Array, random: np.random.Generator) -> tuple[int, Array] | None:
    """Return the place of the fitted curve's least value, and that of each drawn curve's."""
    value, _, wide, shift, df = curves.moments[MOMENTS].to_numpy(float)[places].T
    if np.isnan(value).any():
        return None
    assert curves.joint is not None
    covariance = curves.joint.covariance(places)
    root = covariance_root(covariance)
    errors = root @ random.standard_normal((root.shape[1], _DRAWS))
    # Few clusters widen all limits by about one factor.
    errors *= (wide @ wide / (covariance.trace() + TINY)) ** 0.5
    if np.isfinite(df := np.median(df)):
        errors *= np.sqrt(df / random.chisquare(df, _DRAWS))
    return int(value.argmin()), ((value + shift)[:, None] + errors).argmin(axis=0)
