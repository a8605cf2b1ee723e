"""Draw the effect of one variable, or of two."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from gplsiam._typing import AxesLike
from gplsiam.errors import GPLSIAMError
from gplsiam.inference.answers import COLUMNS
from gplsiam.inference.covariance.gradients import Scale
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
    legend_beside,
    name_levels,
    plain,
    ratio_name,
    room_for_legend,
    room_for_levels,
    short,
)

_MOST_LEVELS = 12  # a numeric variable with no more values is drawn as levels
_MOST_TOGETHER = 6  # groups in one panel; more get a panel each
_SIZE = (5.0, 3.8)
_SMALL_SIZE = (3.6, 2.8)


def plot_effect(
    table: pd.DataFrame,
    by: str | None,
    scale: Scale,
    link: str,
    of: str,
    ax: AxesLike,
    rug: Any = None,
) -> Figure:
    """Draw the table of `effect`: a curve, points for levels, or contours. `of` names the mean."""
    names = [name for name in table.columns if name not in COLUMNS]
    continuous = [name for name in names if name != by and not _is_discrete(table[name])]
    if len(names) > 2:
        raise GPLSIAMError("A plot of two variables cannot also have by=.")
    label = _quantity(scale, link, of)
    scale = replace(scale, which="linear", exponentiate=True, ratio=False) if scale.ratio else scale
    against = _against(table.attrs["reference"], by, names)
    where = (
        plain(f"{name} = {short(value)}") for name, value in table.attrs.get("where", {}).items()
    )
    against = "\n".join([*where, against])
    if len(continuous) == 2:
        figure, (axis,) = canvas(1, ax, (_SIZE[0], _SIZE[1] + 0.17 * against.count("\n")))
        is_dashed = _contours(axis, table, continuous, scale, label, table)
        axis.set_title(against + _dashes(scale) * is_dashed, fontsize="medium")
        return figure
    x = continuous[0] if continuous else next(name for name in names if name != by)
    group = next((name for name in names if name != x), None)
    parts = {None: table} if group is None else dict(iter(table.groupby(group, sort=False)))
    panels = {against: parts}
    width, height = _SIZE
    if len(parts) > _MOST_TOGETHER:
        panels = {f"{plain(f'{group} = {k}')}\n{against}": {None: v} for k, v in parts.items()}
        width, height = _SMALL_SIZE
    elif group is not None:
        width += room_for_legend([group, *parts])
    height += 0.17 * max((heading + plain(x)).count("\n") for heading in panels)
    if not continuous:
        width = max(width, 1 + 0.17 * table[x].nunique())
    height += 0 if continuous else room_for_levels(table[x].unique())
    figure, axes = canvas(len(panels), ax, (width, height))
    for (heading, own_parts), axis in zip(panels.items(), axes):
        handles = _curves(axis, list(own_parts.values()), x, bool(continuous))
        if None not in own_parts:
            legend_beside(axis, handles, own_parts, str(group))
        if axis is not axes[0]:
            axis.sharey(axes[0])
        _show_no_change(axis, scale)
        if scale.exponentiate and continuous and rug is not None:
            draw_rug(axis, rug[rug.between(table[x].min(), table[x].max())])
        axis.set(xlabel=plain(x), ylabel=label)
        axis.set_title(heading, fontsize="medium" if len(axes) == 1 else "small")
        name_band(axis, scale.alpha, "pointwise band" if continuous else "intervals")
    return figure


def plot_lags(
    table: pd.DataFrame,
    name: str,
    by: str | None,
    is_surface: bool,
    scale: Scale,
    link: str,
    of: str,
    ax: AxesLike,
) -> Figure:
    """Draw effects by lag, with a panel for each group: a curve for each value, or contours."""
    parts = dict(iter(table.groupby(by, sort=False))) if by else {None: table}
    is_surface = is_surface and not _is_discrete(table[name])
    width = _SIZE[0] + (0 if is_surface else room_for_legend([name, *table[name].map(short)]))
    figure, axes = canvas(len(parts), ax, (width, _SIZE[1] + 0.17 * bool(by)))
    for (level, part), axis in zip(parts.items(), axes):
        part, label = part.astype({"lag": float}), _quantity(scale, link, of)
        reference = table.attrs["reference"][level] if by else table.attrs["reference"]
        title = (plain(f"{by} = {level}") + "\n") * bool(by) + _against(reference, None, [name])
        if is_surface:
            title += _dashes(scale) * _contours(axis, part, [name, "lag"], scale, label, table)
        else:
            curves = dict(iter(part.groupby(name, sort=False)))
            handles = _curves(axis, list(curves.values()), "lag", True)
            legend_beside(axis, handles, list(map(short, curves)), name)
            _show_no_change(axis, scale)
            name_band(axis, scale.alpha, "pointwise band")
            axis.set(xlabel="lag", ylabel=label)
        (axis.yaxis if is_surface else axis.xaxis).set_major_locator(MaxNLocator(integer=True))
        axis.set_title(title, fontsize="medium")
    return figure


def plot_pooled(
    pooled: pd.DataFrame,
    groups: pd.DataFrame,
    name: str,
    against: str,
    scale: Scale,
    link: str,
    of: str,
    ax: AxesLike,
) -> Figure:
    """Draw each group's curve as a thin line, behind the pooled curve and its band."""
    figure, (axis,) = canvas(1, ax, _SIZE)
    for _, part in groups.groupby("group", sort=False):
        axis.plot(part[name], part["estimate"], color=GREY, linewidth=0.6, alpha=0.6)
    _curves(axis, [pooled], name, True)
    _show_no_change(axis, scale)
    name_band(axis, scale.alpha, "pointwise band")
    axis.set(xlabel=plain(name), ylabel=_quantity(scale, link, of))
    axis.set_title(f"{groups['group'].nunique()} fits, against {against}", fontsize="medium")
    return figure


def _quantity(scale: Scale, link: str, of: str) -> str:
    if scale.is_risk:
        name = "Risk" if scale.which == "risk" else "Restricted mean"
        return f"{name} {'ratio' if scale.ratio else 'difference'}"
    if scale.ratio or scale.exponentiate:
        return ratio_name("log" if scale.ratio else link, of)
    return f"Change in the {of}" if scale.is_mean else "Change on the link scale"


def _dashes(scale: Scale) -> str:
    return f"\nDashes: the {100 * (1 - scale.alpha):g}% band meets no change"


def _show_no_change(ax: Axes, scale: Scale) -> None:
    ax.axhline(int(scale.exponentiate), color=GREY, linewidth=0.5, linestyle=":")
    ax.margins(y=0.1)
    if scale.exponentiate:
        show_ratios(ax)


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
    parts = (f"{name} = {short(value)}" for name, value in point.items())
    return plain("Against " + ", ".join(parts), most_lines=6)


def _curves(ax: Axes, parts: list[pd.DataFrame], x: str, is_continuous: bool) -> list[Any]:
    handles: list[Any] = []
    for j, part in enumerate(parts):
        colour = INK if len(parts) == 1 else f"C{j}"
        if is_continuous:
            part = part.sort_values(x)
            ax.fill_between(
                part[x], part["lower"], part["upper"], color=colour, alpha=0.22, linewidth=0
            )
            handles += ax.plot(part[x], part["estimate"], color=colour, linewidth=1.8)
            thin_ticks(ax, part[x])
            show_dates(ax.xaxis, part[x])
            follow_grid(ax, "x", part[x])
        else:
            places = np.arange(len(part)) + 0.5 * ((j + 0.5) / len(parts) - 0.5)
            ax.vlines(places, part["lower"], part["upper"], colour)
            handles += ax.plot(places, part["estimate"], "o", color=colour, markersize=4)
            name_levels(ax, list(part[x]))
            ax.set_xlim(-0.5, len(part) - 0.5)
    return handles


def _contours(
    ax: Axes, table: pd.DataFrame, names: list[str], scale: Scale, label: str, whole: pd.DataFrame
) -> bool:
    """Draw in colours that suit the `whole` table. Return whether dashes were drawn."""
    grid = table.pivot_table(
        index=names[1], columns=names[0], values=["estimate", "lower", "upper"], dropna=False
    )
    heights = grid["estimate"]
    x = heights.columns
    y = heights.index
    centre = int(scale.exponentiate)
    levels = MaxNLocator(14).tick_values(
        whole["estimate"].min() - 1e-12, whole["estimate"].max() + 1e-12
    )
    reach = np.abs(np.asarray(levels) - centre).max()
    filled = ax.contourf(
        x, y, heights, levels, cmap="RdBu_r", vmin=centre - reach, vmax=centre + reach
    )
    ax.figure.colorbar(filled, ax=ax, label=label)
    # The margin is positive where the interval excludes no change.
    margin = np.maximum(grid["lower"] - centre, centre - grid["upper"])
    if is_dashed := bool(np.nanmin(margin) < 0 < np.nanmax(margin)):
        ax.contour(x, y, margin, [0], colors="black", linewidths=0.8, linestyles="dashed")
    ax.set(xlabel=plain(names[0]), ylabel=plain(names[1], 30))
    thin_ticks(ax, x.to_numpy())
    show_dates(ax.xaxis, x)
    show_dates(ax.yaxis, y)
    follow_grid(ax, "x", x)
    follow_grid(ax, "y", y)
    return is_dashed
