"""Draw the residual panels."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap, PowerNorm
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from scipy import ndimage, special

from gplsiam._typing import Array, AxesLike
from gplsiam.report.plots.canvas import GREY, INK, canvas
from gplsiam.report.plots.labels import plain

_SHADES = LinearSegmentedColormap.from_list("density", ["#ffffff00", "#a9c8e3", INK, "#0b2a47"])
_BESIDE = (1.3, 0.0, 0.85, 1.0)
_CELLS = 160
_PERIODS = 8
_LONELY_POINTS = 100


def plot_residuals(
    table: pd.DataFrame, correlations: pd.DataFrame | None, kind: str, n_fitted: int, ax: AxesLike
) -> Figure:
    """Draw the table of `diagnostics`: as points, or as a density if it has replicates."""
    count = 3 if ax is None or np.size(np.array(ax, dtype=object)) == 3 else 4
    figure, (fitted, order, worm, *last) = canvas(count, ax, (4.6, 3.1))
    if ax is None:
        # A child of the third panel, so that `figure.axes` holds three, as programs expect.
        last = [worm.inset_axes(_BESIDE)]
        figure.set_layout_engine("constrained", rect=(0, 0, 0.96, 1))
        last[0].spines[["top", "right"]].set_visible(False)
    for axis in last:
        if correlations is None:
            _over_time(axis, table[table["replicate"] == 0].dropna(subset="schoenfeld"))
        else:
            _autocorrelations(axis, correlations)
    replicates = int(table["replicate"].max()) + 1
    n = len(table) // replicates
    draw = _points if replicates == 1 else _density
    residual = table["residual"].to_numpy()
    quantile = table["quantile"].to_numpy()
    of_fit = "Fitted log hazard ratio" if correlations is None else "Fitted value"
    for axis, column, name in ((fitted, "fitted", of_fit), (order, "row", "Row")):
        draw(axis, table[column].fillna(0).to_numpy(float), residual)
        _outliers(axis, table[column].to_numpy(float)[:n], residual.reshape(replicates, n))
        axis.set(xlabel=name, ylabel=kind)
        axis.xaxis.set_major_locator(MaxNLocator(5))
    z = np.linspace(quantile.min(), quantile.max(), 200)
    envelope = 1.96 * np.sqrt(special.ndtr(z) * special.ndtr(-z) / n * 2 * np.pi) * np.exp(z**2 / 2)
    (_points if replicates == 1 else _worms)(worm, quantile, residual - quantile)
    worm.plot(z, np.array([envelope, -envelope]).T, color=GREY, linewidth=0.9, linestyle="--")
    reach = 1.1 * max(float(np.abs(residual - quantile).max()), 0.6 * envelope.max())
    worm.set(xlabel="Normal quantile", ylabel="Deviation from normal", ylim=(-reach, reach))
    share = f" ({n:,} random rows)" if n < n_fitted else ""
    titles = ["Against fitted values", f"Against row order{share}", "Worm plot, 95% envelope"]
    for axis, title in zip((fitted, order, worm), titles):
        axis.axhline(0, color=GREY, linewidth=0.6)
        axis.set_title(title, fontsize="medium")
    return figure


def _autocorrelations(ax: Axes, table: pd.DataFrame) -> None:
    lags = table.index.to_numpy()
    ax.vlines(lags, 0, table["autocorrelation"], color=INK, linewidth=2)
    ax.plot(lags, np.outer(table["limit"], [1, -1]), color=GREY, linewidth=0.9, linestyle="--")
    ax.axhline(0, color=GREY, linewidth=0.6)
    ax.xaxis.set_major_locator(MaxNLocator(6, integer=True))
    ax.set(xlabel="Lag, in rows", ylabel="Autocorrelation")
    ax.set_title("Autocorrelation, 95% limits", fontsize="medium")


def _over_time(ax: Axes, events: pd.DataFrame) -> None:
    """Means that stray from zero show that the predictor's effect changes with time."""
    events = events.sort_values("time")
    _points(ax, events["time"].to_numpy(), events["schoenfeld"].to_numpy())
    groups = events.groupby(np.arange(len(events)) * _PERIODS // len(events))
    means, errors = groups["schoenfeld"].mean(), 1.96 * groups["schoenfeld"].sem()
    ax.errorbar(groups["time"].median(), means, errors, color="black", marker="o", markersize=3)
    ax.axhline(0, color=GREY, linewidth=0.6)
    ax.set(xlabel="Time", ylabel="Schoenfeld residual")
    ax.set_title("The predictor over time, 95% limits", fontsize="medium")


def _points(ax: Axes, x: Array, y: Array) -> None:
    opacity = float(np.clip(300 / len(x), 0.15, 0.7))
    ax.scatter(x, y, 9 if len(x) < 2000 else 4, INK, alpha=opacity, linewidths=0, rasterized=True)


def _worms(ax: Axes, x: Array, y: Array) -> None:
    """Shade the shares of the replicates at each quantile: a blur would spill over the envelope."""
    quantiles = np.unique(x)
    worms = y[x.argsort()].reshape(len(quantiles), -1)
    # Every rank in the tails is drawn, and fewer in the middle.
    shown = np.unique(quantiles.searchsorted(np.linspace(quantiles[0], quantiles[-1], 400)))
    for share in (1.0, 0.9, 0.7, 0.5, 0.25):
        low, high = np.quantile(worms[shown], [0.5 - share / 2, 0.5 + share / 2], axis=1)
        ax.fill_between(quantiles[shown], low, high, color=INK, alpha=0.25, linewidth=0)
    # Large counts leave little to randomize, and the shading no width.
    ax.plot(quantiles[shown], np.median(worms[shown], axis=1), color=INK, linewidth=1.2)


def _density(ax: Axes, x: Array, y: Array) -> None:
    """Shade a smoothed histogram, and dot the loneliest points so that its edges stay in sight."""
    spans = [(v.min(), v.max(), 0.04 * np.ptp(v) or 0.5) for v in (x, y)]
    (left, right), (low, high) = limits = [(a - pad, b + pad) for a, b, pad in spans]
    across, up = (((v - a) / (b - a) * _CELLS).astype(int) for v, (a, b) in zip((x, y), limits))
    counts = np.bincount(up * _CELLS + across, minlength=_CELLS**2).reshape(_CELLS, _CELLS)
    density = ndimage.gaussian_filter(counts.astype(float), 2.0)
    style: Any = {"cmap": _SHADES, "norm": PowerNorm(0.45), "interpolation": "bilinear"}
    ax.imshow(density, origin="lower", extent=(left, right, low, high), aspect="auto", **style)
    lonely = np.argsort(density[up, across])[:_LONELY_POINTS]
    ax.scatter(x[lonely], y[lonely], 2, GREY, alpha=0.4, linewidths=0)


def _outliers(ax: Axes, x: Array, replicates: Array) -> None:
    """Ring the rows that no randomization brings within the 95% bound for the largest residual."""
    nearest = np.take_along_axis(replicates, np.abs(replicates).argmin(axis=0)[None], 0)[0]
    if (is_out := np.abs(nearest) > -special.ndtri(0.025 / len(x))).any():
        ax.scatter(
            x[is_out], np.median(replicates[:, is_out], axis=0), 22, "none", edgecolors="#b2182b"
        )


def plot_rootogram(table: pd.DataFrame, response: str, ax: AxesLike) -> Figure:
    """Hang the roots of the observed frequencies from those expected (Kleiber and Zeileis 2016)."""
    figure, (axis,) = canvas(1, ax, (5.5, 3.6))
    observed, expected = np.sqrt(table["observed"]), np.sqrt(table["expected"])
    axis.bar(table.index, observed, 0.85, expected - observed, color="#a9c8e3")
    axis.plot(
        table.index, expected, color=INK, marker="o" if len(table) < 40 else None, markersize=3
    )
    axis.axhline(0, color=GREY, linewidth=0.6)
    axis.axhspan(-1, 1, color=GREY, alpha=0.12, linewidth=0)
    axis.xaxis.set_major_locator(MaxNLocator(integer=True))
    axis.set(xlabel=plain(response), ylabel="Root of the frequency")
    axis.set_title("Observed counts, hung from those expected", fontsize="medium")
    return figure
