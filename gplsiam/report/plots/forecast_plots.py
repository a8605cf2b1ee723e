"""Draw forecasts after the rows that they follow."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from gplsiam._typing import AxesLike
from gplsiam.errors import GPLSIAMError
from gplsiam.report.plots.canvas import GREY, INK, canvas, name_band, show_dates
from gplsiam.report.plots.labels import plain

_PAST = 2  # times as many known rows as forecast ones are drawn
_FEWEST_PAST = 30
_MOST_SERIES = 24


def plot_forecast(
    rows: pd.DataFrame, time: str, response: str, alpha: float, ax: AxesLike
) -> Figure:
    """Draw `y`, and any `estimate` with its limits, against `x`, in a panel for each `series`."""
    parts = [
        (name, of_series)
        for name, of_series in rows.groupby("series", sort=False)
        if of_series["estimate"].notna().any()
    ]
    if len(parts) > _MOST_SERIES:
        raise GPLSIAMError(f"{len(parts):,} series are too many to draw. Pass the rows of a few.")
    figure, axes = canvas(len(parts), ax, (7.0, 3.2) if len(parts) == 1 else (4.6, 2.8))
    for (name, part), axis in zip(parts, axes):
        part = part.sort_values("x", kind="stable")
        if part["x"].dtype.kind not in "biufmM":
            part = part.assign(
                x=[plain(each) if isinstance(each, str) else each for each in part["x"]]
            )
        is_new = part["estimate"].notna().to_numpy()
        first, last = np.flatnonzero(is_new)[[0, -1]]
        past = part.iloc[max(first - max(_PAST * is_new.sum(), _FEWEST_PAST), 0) : first]
        new = part.iloc[first : last + 1]
        axis.plot(past["x"], past["y"], color=GREY, linewidth=0.9)
        if len(new) > 1:
            axis.fill_between(
                new["x"], new["lower"], new["upper"], color=INK, alpha=0.22, linewidth=0
            )
        else:
            axis.vlines(new["x"], new["lower"], new["upper"], INK)
        axis.plot(
            new["x"],
            new["estimate"],
            color=INK,
            linewidth=1.4,
            marker="o" if len(new) == 1 else None,
        )
        axis.plot(new["x"], new["y"], ".", color="black", markersize=3)
        axis.set(xlabel=plain(time), ylabel=plain(response), title=plain(str(name)))
        axis.margins(y=0.12)
        show_dates(axis.xaxis, part["x"])
        name_band(axis, alpha, "prediction interval")
    return figure
