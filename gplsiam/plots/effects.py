"""Draw the effect of one variable, or of two."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from gplsiam.errors import GPLSIAMError
from gplsiam.inference.gradients import COLUMNS, Scale
from gplsiam.plots.canvas import GREY, INK, canvas, follow_grid, name_band, plain, show_dates

_MOST_LEVELS = 12  # a numeric variable with no more values is drawn as levels


def plot_effect(table: pd.DataFrame, by: str | None, scale: Scale, link: str, ax: Any) -> Figure:
    """Draw the table of `effect`: a curve, points for levels, or contours."""
    names = [name for name in table.columns if name not in COLUMNS]
    continuous = [name for name in names if name != by and not _is_discrete(table[name])]
    if len(names) > 2:
        raise GPLSIAMError("A plot of two variables cannot also have by=.")
    figure, (own,) = canvas(1, ax, (5.0, 3.8))
    ratio = {"log": "Ratio of means", "logit": "Odds ratio"}.get(link, "exp(change)")
    change = "Change in the mean" if scale.is_mean else "Change on the link scale"
    label = ratio if scale.exponentiate else change
    if len(continuous) == 2:
        _contours(own, table, continuous, scale, label)
    else:
        x = continuous[0] if continuous else next(name for name in names if name != by)
        _curves(own, table, x, next((name for name in names if name != x), None), bool(continuous))
        own.axhline(int(scale.exponentiate), color=GREY, linewidth=0.5, linestyle=":")
        own.set(xlabel=plain(x), ylabel=label)
        name_band(own, scale.alpha, "pointwise band" if continuous else "intervals")
    own.set_title(_against(table.attrs["reference"], by, names), fontsize="medium")
    return figure


def _is_discrete(values: pd.Series) -> bool:
    return (
        values.dtype.kind not in "fM"
        and (values.dtype.kind != "i" or values.nunique() <= _MOST_LEVELS)
    ) or values.nunique() <= 2


def _against(reference: Any, by: str | None, names: list[str]) -> str:
    if by is not None:
        if len(set(reference.values())) > 1:
            return "Against each group's minimum"
        reference = next(iter(reference.values()))
    point = reference if isinstance(reference, dict) else {names[-1]: reference}
    parts = (f"{k} = {v:.4g}" if isinstance(v, float) else f"{k} = {v}" for k, v in point.items())
    return plain("Against " + ", ".join(parts))


def _curves(ax: Axes, table: pd.DataFrame, x: str, group: str | None, is_continuous: bool) -> None:
    parts = [(None, table)] if group is None else list(table.groupby(group, sort=False))
    handles: list[Any] = []
    for j, (_, part) in enumerate(parts):
        colour = INK if group is None else f"C{j}"
        if is_continuous:
            part = part.sort_values(x)
            ax.fill_between(
                part[x], part["lower"], part["upper"], color=colour, alpha=0.22, linewidth=0
            )
            handles += ax.plot(part[x], part["estimate"], color=colour, linewidth=1.8)
            show_dates(ax.xaxis, part[x])
            follow_grid(ax, "x", part[x])
        else:
            places = np.arange(len(part)) + 0.5 * ((j + 0.5) / len(parts) - 0.5)
            ax.vlines(places, part["lower"], part["upper"], colour)
            handles += ax.plot(places, part["estimate"], "o", color=colour, markersize=4)
            ax.set_xticks(range(len(part)), [plain(level, 20) for level in part[x]])
            ax.set_xlim(-0.5, len(part) - 0.5)
    if group is not None:
        legend = ax.legend(handles, ["-"] * len(parts), title=plain(group), frameon=False)
        # Set afterwards, since matplotlib leaves out a label that starts with an underscore.
        for text, (level, _) in zip(legend.get_texts(), parts):
            text.set_text(plain(level, 20))


def _contours(ax: Axes, table: pd.DataFrame, names: list[str], scale: Scale, label: str) -> None:
    grid = table.pivot_table(
        index=names[1], columns=names[0], values=["estimate", "lower", "upper"], dropna=False
    )
    heights = grid["estimate"]
    x = heights.columns
    y = heights.index
    centre = int(scale.exponentiate)
    levels = MaxNLocator(14).tick_values(np.nanmin(heights) - 1e-12, np.nanmax(heights) + 1e-12)
    reach = np.abs(np.asarray(levels) - centre).max()
    filled = ax.contourf(
        x, y, heights, levels, cmap="RdBu_r", vmin=centre - reach, vmax=centre + reach
    )
    ax.figure.colorbar(filled, ax=ax, label=label)
    # The margin is positive where the interval excludes no change.
    margin = np.maximum(grid["lower"] - centre, centre - grid["upper"])
    if np.nanmin(margin) < 0 < np.nanmax(margin):
        ax.contour(x, y, margin, [0], colors="black", linewidths=0.8, linestyles="dashed")
    name_band(ax, scale.alpha, "pointwise band meets no change at the dashes")
    ax.set(xlabel=plain(names[0]), ylabel=plain(names[1], 30))
    show_dates(ax.xaxis, x)
    show_dates(ax.yaxis, y)
    follow_grid(ax, "x", x)
    follow_grid(ax, "y", y)
