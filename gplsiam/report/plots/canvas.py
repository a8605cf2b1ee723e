"""Axes to draw on, and the look that all figures share."""

import math
import sys
from typing import Any

import matplotlib.dates as dates
import matplotlib.pyplot as plt
import numpy as np
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from gplsiam._typing import AxesLike
from gplsiam.errors import GPLSIAMError

INK = "#1f5f99"
GREY = "#555555"
_LONG_TAIL = 40  # a range this many times that of the grid's central 30%

_TICKS = 6
_MOST_IN_RUG = 1_000
_WIDE_RATIOS = 6  # between the ends of an axis, from which even ticks would crowd
_LONG_NUMBERS = 50  # times their range


def canvas(count: int, given: AxesLike, size: tuple[float, float]) -> tuple[Figure, list[Axes]]:
    """Return a figure and `count` axes: the user's, or new ones of some size each."""
    if given is not None:
        axes = list(np.ravel(np.array(given, dtype=object)))
        if len(axes) < count or not all(isinstance(each, Axes) for each in axes):
            raise GPLSIAMError(f"ax must hold {count} matplotlib axes, one for each panel.")
        return axes[0].get_figure(root=True), axes[:count]
    columns = 2 if count == 4 else min(count, 3 if count <= 12 else 6)
    rows = math.ceil(count / columns)
    figure = plt.figure(figsize=(size[0] * columns, size[1] * rows), layout="constrained")
    axes = [figure.add_subplot(rows, columns, i + 1) for i in range(count)]
    for each in axes:
        each.spines[["top", "right"]].set_visible(False)
    if "matplotlib_inline" in sys.modules and "inline" in plt.get_backend():
        _show_once(figure)
    return figure, axes


def _show_once(figure: Figure) -> None:
    """A notebook shows open figures and also a cell's value; close a figure that is the value."""
    ipython: Any = sys.modules["IPython"].get_ipython()

    def before_flush() -> None:
        ipython.events.unregister("post_execute", before_flush)
        if getattr(ipython.last_execution_result, "result", None) is figure:
            plt.close(figure)

    if ipython is not None:
        ipython.events.callbacks["post_execute"].insert(0, before_flush)


def show_dates(axis: Any, values: Any) -> None:
    """Give an axis short labels if its values are dates."""
    if values.dtype.kind == "M":
        axis.set_major_locator(locator := dates.AutoDateLocator(minticks=3, maxticks=7))
        axis.set_major_formatter(dates.ConciseDateFormatter(locator))


def name_band(ax: Axes, alpha: float, kind: str) -> None:
    """Say in a corner what the band or the bars are."""
    text = f"{100 * (1 - alpha):g}% {kind}"
    ax.text(0.02, 0.99, text, transform=ax.transAxes, va="top", fontsize="x-small", color=GREY)


def follow_grid(ax: Axes, name: str, grid: Any) -> None:
    """Give the "x" or "y" axis a log-like scale if a long tail would hide most of a grid."""
    if grid.dtype.kind != "f":
        return
    low, lower, middle, upper, high = np.quantile(grid, [0, 0.25, 0.4, 0.55, 1])
    spread = upper - lower
    if not high - low > _LONG_TAIL * spread > 0:
        return
    functions = (
        lambda x: np.arcsinh((x - middle) / spread),
        lambda t: middle + spread * np.sinh(t),
    )
    getattr(ax, f"set_{name}scale")("function", functions=functions)
    places = np.linspace(functions[0](low), functions[0](high), _TICKS)
    # Each tick is rounded as far as its distance from the next allows.
    digits = -np.floor(np.log10(spread * np.cosh(places) * (places[1] - places[0]) / 2))
    ticks = sorted({round(x, int(d)) + 0.0 for x, d in zip(functions[1](places), digits)})
    getattr(ax, f"set_{name}ticks")(ticks, [f"{tick:g}" for tick in ticks])
    getattr(ax, f"set_{name}lim")(low, high)


def thin_ticks(ax: Axes, grid: Any) -> None:
    """Give the horizontal axis fewer ticks if their numbers are long, like coordinates."""
    if grid.dtype.kind == "f" and np.ptp(grid) < np.abs(grid).max() / _LONG_NUMBERS:
        ax.locator_params(axis="x", nbins=3)


def show_ratios(ax: Axes) -> None:
    """Give the vertical axis a log scale with plain numbers."""
    limits = ax.get_ylim()
    ax.set_yscale("log")
    low, high = ax.get_ylim() if limits[0] <= 0 else limits
    if high > _WIDE_RATIOS * low:
        steps = (1, 2, 5) if high < _WIDE_RATIOS**4 * low else (1,)
        ax.yaxis.set_major_locator(ticker.LogLocator(subs=steps))
    else:
        ax.yaxis.set_major_locator(ticker.MaxNLocator(6, steps=[1, 2, 5, 10]))
    ax.yaxis.set_major_formatter("{x:g}")
    ax.yaxis.set_minor_locator(ticker.NullLocator())


def draw_rug(ax: Axes, values: Any) -> None:
    """Mark along the horizontal axis where rows lie."""
    ticks = np.unique(values)
    ticks = ticks[np.unique(np.linspace(0, len(ticks) - 1, _MOST_IN_RUG).astype(int))]
    ax.vlines(ticks, 0, 0.03, GREY, linewidth=0.5, alpha=0.5, transform=ax.get_xaxis_transform())
