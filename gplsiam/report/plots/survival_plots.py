"""Draw curves over time."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from gplsiam._typing import AxesLike
from gplsiam.inference.answers import COLUMNS
from gplsiam.report.plots.canvas import GREY, INK, canvas, name_band, show_ratios
from gplsiam.report.plots.labels import legend_beside, plain, room_for_legend, short

_MOST_BANDS = 6


def plot_curves(
    table: pd.DataFrame, n_rows: int | None, quantity: str, options: Mapping[str, Any], ax: AxesLike
) -> Figure:
    """Draw the curves of some rows, or averages, in a panel for any cause. A few get bands."""
    by = options.get("by")
    panels = dict(iter(table.groupby("cause", sort=False))) if "cause" in table else {"": table}
    first = next(iter(panels.values()))
    count = n_rows or (first[by].nunique() if by else 1)
    places = np.split(np.arange(len(first)), count)
    names = [short(first[by].iloc[rows[0]] if by else first.index[rows[0]]) for rows in places]
    is_few = count <= _MOST_BANDS
    room = room_for_legend(names) / len(panels) if is_few else 0
    figure, axes = canvas(len(panels), ax, (5.0 + room, 3.6))
    for axis, (cause, panel) in zip(axes, panels.items()):
        for j, part in enumerate(panel.iloc[rows].sort_values("time") for rows in places):
            _curve(axis, part, f"C{j}" if is_few and count > 1 else INK, is_few, "post")
        if is_few:
            name_band(axis, options.get("alpha", 0.05), "pointwise band")
        label = f"Standardized {quantity.lower()}" if options.get("standardized") else quantity
        axis.set(xlabel="Time", ylabel=label, ylim=(0, 1.08 * min(table["upper"].max(), 1) or 1))
        axis.set_title(plain(cause) if len(panels) > 1 else "", fontsize="medium")
    if is_few and count > 1:
        legend_beside(axes[-1], list(axes[-1].lines), names, by or "")
    return figure


def plot_hazard_ratio(table: pd.DataFrame, alpha: float, ax: AxesLike) -> Figure:
    """Draw the table of `effect` at many times, with a curve for each value of its variable."""
    *_, time, name = (each for each in table.columns if each not in COLUMNS)
    parts = dict(iter(table.groupby(name, sort=False)))
    names = list(map(short, parts))
    figure, (axis,) = canvas(1, ax, (5.0 + (room_for_legend(names) if names[1:] else 0), 3.6))
    for j, part in enumerate(parts.values()):
        part = part[[time, *COLUMNS]].set_axis(["time", *COLUMNS], axis=1).sort_values("time")
        _curve(axis, part, f"C{j}" if names[1:] else INK, True, None)
    if names[1:]:
        legend_beside(axis, list(axis.lines), names, name)
    axis.axhline(1, color=GREY, linewidth=0.6)
    show_ratios(axis)
    name_band(axis, alpha, "pointwise band")
    change = (
        f"{name} {'' if names[1:] else f'= {names[0]} '}against {short(table.attrs['reference'])}"
    )
    cause = f", for {table['cause'].iloc[0]}" if "cause" in table and name != "cause" else ""
    axis.set_title(plain(change + cause), fontsize="medium")
    axis.set(xlabel="Time", ylabel="Hazard ratio")
    return figure


def _curve(ax: Axes, part: pd.DataFrame, colour: str, has_band: bool, step: Any) -> None:
    style = f"steps-{step}" if step else "default"
    ax.plot(
        part["time"], part["estimate"], drawstyle=style, color=colour, alpha=1 if has_band else 0.3
    )
    if has_band:
        limits = part["time"], part["lower"], part["upper"]
        ax.fill_between(*limits, step=step, color=colour, alpha=0.18, linewidth=0)
