"""Draw survival curves."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from gplsiam.report.plots.canvas import INK, canvas, name_band
from gplsiam.report.plots.labels import legend_beside, room_for_legend

_MOST_BANDS = 6


def plot_survival(table: pd.DataFrame, count: int, alpha: float, ax: Any) -> Figure:
    """Draw the `count` curves in the table of `survival`. A few get bands and a legend."""
    parts = [table.iloc[own] for own in np.split(np.arange(len(table)), count)]
    names = [str(part.index[0]) for part in parts]
    is_few = count <= _MOST_BANDS
    figure, (own,) = canvas(1, ax, (5.0 + (room_for_legend(names) if is_few else 0), 3.6))
    for j, part in enumerate(parts):
        part = part.sort_values("time")
        colour = f"C{j}" if is_few and count > 1 else INK
        own.step(
            part["time"], part["estimate"], where="post", color=colour, alpha=1 if is_few else 0.3
        )
        if is_few:
            own.fill_between(
                part["time"],
                part["lower"],
                part["upper"],
                step="post",
                color=colour,
                alpha=0.18,
                linewidth=0,
            )
    if is_few:
        name_band(own, alpha, "pointwise band")
    if is_few and count > 1:
        legend_beside(own, list(own.lines), names)
    own.set(xlabel="Time", ylabel="Survival", ylim=(0, 1.08))
    return figure
