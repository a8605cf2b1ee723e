"""Draw curves, surfaces and random effects."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, MaxNLocator
from scipy.spatial import KDTree
from scipy.special import ndtri

from gplsiam._typing import Array, AxesLike
from gplsiam.inference.predictions.bands import Band
from gplsiam.report.plots.canvas import (
    GREY,
    INK,
    canvas,
    draw_rug,
    follow_grid,
    name_band,
    show_dates,
    show_ratios,
    thin_ticks,
)
from gplsiam.report.plots.labels import (
    index_label,
    legend_beside,
    name_levels,
    plain,
    room_for_legend,
    room_for_levels,
    title,
)
from gplsiam.report.plots.panels import LARGEST_LOG, Panel

_MOST_TICKS = 1_000
_MOST_POINTS = 5_000
_MOST_NAMED_LEVELS = 25

_MOST_BANDS = 6
_MOST_ROOM_FOR_RESIDUALS = 0.6  # of the band's height, on each side; more flattens the curve
_TOO_FAR = 0.1  # of the map's sides


def plot_smooths(
    panels: Sequence[Panel],
    band: Band,
    residuals: bool,
    rug: bool,
    ax: AxesLike,
    as_ratios: bool = False,
    sharey: bool = False,
) -> Figure:
    """Draw each panel. Those of one call, or with `sharey` of one predictor, share their scale."""
    width = 4.2 + max(room_for_legend(names) if names else 0 for names in map(_in_legend, panels))
    figure, axes = canvas(len(panels), ax, (width, 3.2 + max(map(_room_for_text, panels))))
    scales = [(p.predictor if sharey else p.call_label, _is_surface(p)) for p in panels]
    for panel, axis, scale in zip(panels, axes, scales):
        siblings = [each for each, other in zip(panels, scales) if other == scale]
        axis.set_title(_title(panel), fontsize="medium")
        if _is_surface(panel):
            reach = max(each.grid["fit"].abs().max() for each in siblings)
            _surface(axis, panel, rug, reach, as_ratios)
            continue
        panel = panel.exponentiated() if as_ratios else panel
        if panel.by_level:
            _curves_by_level(axis, panel, band)
        else:
            axis.axhline(int(as_ratios), color=GREY, linewidth=0.5, linestyle=":")
            axis.set_ylabel(panel.quantity)
            if panel.is_random:
                _effects(axis, panel)
            else:
                _curve(axis, panel, residuals, rug)
            name_band(axis, band.alpha, panel.band_name or _band_name(panel, band))
        if sharey or not panel.by_level:
            limits = np.array(_limits(siblings, residuals))
            axis.set_ylim(
                *(np.exp(limits.clip(-LARGEST_LOG, LARGEST_LOG)) if as_ratios else limits)
            )
        if as_ratios:
            show_ratios(axis)
    return figure


def _is_surface(panel: Panel) -> bool:
    return len(panel.axis_names) == 2 and not panel.by_level


def _band_name(panel: Panel, band: Band) -> str:
    kind = "simultaneous" if band.simultaneous else "pointwise"
    kind += " intervals" if panel.is_random else " band"
    return kind + ", with the intercept" * band.intercept


def _title(panel: Panel) -> str:
    held = f", at {panel.held}" if panel.held else ""
    return f"{title(panel.label, panel.call_label)}\n{plain(f'edf {panel.edf:.2f}{held}')}"


def _named_levels(panel: Panel) -> list[Any]:
    is_named = panel.is_random and not panel.by_level and len(panel.grid) <= _MOST_NAMED_LEVELS
    return list(panel.grid["x"]) if is_named else []


def _in_legend(panel: Panel) -> list[Any]:
    levels = list(panel.grid["x2"].unique()) if panel.by_level else []
    return levels if len(levels) <= _MOST_BANDS else []


def _room_for_text(panel: Panel) -> float:
    lines = (_title(panel) + index_label(panel.axis_names[0])).count("\n") - 1
    return 0.17 * lines + room_for_levels(_named_levels(panel))


def _limits(panels: Sequence[Panel], residuals: bool) -> tuple[float, float]:
    ends = [
        value for each in panels for value in (each.grid["lower"].min(), each.grid["upper"].max())
    ]
    reach = _MOST_ROOM_FOR_RESIDUALS * (max(ends) - min(ends))
    floor, ceiling = min(ends) - reach, max(ends) + reach
    for each in panels:
        if residuals and not each.is_random and each.rows is not None and len(each.rows):
            # Working residuals can be huge where a mean is near its bound.
            least, low, high, most = np.quantile(each.rows["partial"], [0, 0.01, 0.99, 1])
            ends += [max(least, 2 * low - high, floor), min(most, 2 * high - low, ceiling)]
    span = max(ends) - min(ends) or 1.0
    return min(ends) - 0.1 * span, max(ends) + 0.1 * span


def _curve(ax: Axes, panel: Panel, residuals: bool, rug: bool) -> None:
    grid = panel.grid
    rows = panel.rows
    if rows is not None and residuals:
        shown = rows.iloc[:: len(rows) // _MOST_POINTS + 1]
        opacity = float(np.clip(150 / max(len(shown), 1), 0.12, 0.6))
        ax.scatter(
            shown["x"], shown["partial"], 6, GREY, alpha=opacity, linewidths=0, rasterized=True
        )
    ax.fill_between(grid["x"], grid["lower"], grid["upper"], color=INK, alpha=0.22, linewidth=0)
    ax.plot(grid["x"], grid["fit"], color=INK, linewidth=1.8)
    if rows is not None and rug and len(rows):
        draw_rug(ax, rows["x"].to_numpy())
    ax.set_xlabel(index_label(panel.axis_names[0]))
    thin_ticks(ax, grid["x"])
    show_dates(ax.xaxis, grid["x"])
    follow_grid(ax, "x", grid["x"])


def _surface(ax: Axes, panel: Panel, rug: bool, reach: float, as_ratios: bool) -> None:
    side = round(len(panel.grid) ** 0.5)
    x, y, fit = (panel.grid[name].to_numpy().reshape(side, side) for name in ("x", "x2", "fit"))
    if panel.is_map and panel.rows is not None:
        fit = np.ma.masked_where(_is_far(panel.grid, panel.rows).reshape(side, side), fit)
    levels = MaxNLocator(14, symmetric=True).tick_values(-reach - 1e-12, reach + 1e-12)
    filled = ax.contourf(x, y, fit, levels, cmap="RdBu_r")
    ax.contour(x, y, fit, levels, colors=GREY, linewidths=0.3, linestyles="solid")
    numbers = FuncFormatter(lambda value, _: f"{np.exp(value):.3g}") if as_ratios else None
    ax.figure.colorbar(filled, ax=ax, label=panel.quantity, format=numbers)
    if panel.rows is not None and rug:
        shown = panel.rows.iloc[:: len(panel.rows) // _MOST_TICKS + 1]
        ax.scatter(shown["x"], shown["x2"], 2, "black", alpha=0.3, linewidths=0)
    ax.set(xlabel=plain(panel.axis_names[0]), ylabel=plain(panel.axis_names[1], 30))
    thin_ticks(ax, panel.grid["x"])
    show_dates(ax.xaxis, panel.grid["x"])
    show_dates(ax.yaxis, panel.grid["x2"])
    follow_grid(ax, "x", panel.grid["x"])
    follow_grid(ax, "y", panel.grid["x2"])


def _is_far(grid: pd.DataFrame, rows: pd.DataFrame) -> Array:
    """Mark the points of a map that no row is near."""
    both = pd.concat([grid[["x", "x2"]], rows[["x", "x2"]]]).apply(pd.to_numeric).to_numpy(float)
    both = both / np.ptp(both[: len(grid)], axis=0)
    return np.asarray(KDTree(both[len(grid) :]).query(both[: len(grid)])[0] > _TOO_FAR)


def _curves_by_level(ax: Axes, panel: Panel, band: Band) -> None:
    """A few levels get bands and a legend."""
    groups = panel.grid.groupby("x2", sort=False)
    few = len(groups) <= _MOST_BANDS
    for j, (_, curve) in enumerate(groups):
        colour = f"C{j}" if few else INK
        ax.plot(curve["x"], curve["fit"], color=colour, alpha=1 if few else 0.4)
        if few:
            ax.fill_between(
                curve["x"], curve["lower"], curve["upper"], color=colour, alpha=0.12, lw=0
            )
    if few:
        legend_beside(ax, list(ax.lines), _in_legend(panel))
        ax.margins(y=0.1)
        name_band(ax, band.alpha, "simultaneous bands" if band.simultaneous else "pointwise bands")
    ax.set(xlabel=plain(panel.axis_names[0]), ylabel=panel.quantity)
    show_dates(ax.xaxis, panel.grid["x"])


def _effects(ax: Axes, panel: Panel) -> None:
    """Name a few levels; draw many as a normal quantile plot."""
    grid = panel.grid
    few = len(panel.grid) <= _MOST_NAMED_LEVELS
    grid = grid if few else grid.sort_values("fit")
    x = np.arange(len(grid)) if few else ndtri((np.arange(len(grid)) + 0.5) / len(grid))
    ax.vlines(x, grid["lower"], grid["upper"], INK, alpha=0.6 if few else 0.25, linewidth=1)
    ax.plot(x, grid["fit"], "o", color=INK, markersize=4 if few else 2)
    if few:
        name_levels(ax, list(grid["x"]))
    ax.set_xlabel(
        plain(panel.axis_names[0] if few else f"Normal quantile, by {panel.axis_names[0]}")
    )
