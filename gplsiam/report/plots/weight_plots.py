"""Draw the weights of the indices."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from gplsiam._typing import TINY, AxesLike
from gplsiam.errors import GPLSIAMError
from gplsiam.fitting.estimate import Estimate
from gplsiam.inference.predictor import index_terms
from gplsiam.report.plots.canvas import GREY, INK, canvas, name_band
from gplsiam.report.plots.labels import (
    LETTER,
    LONGEST_NAME,
    legend_beside,
    one_line,
    plain,
    room_for_legend,
    title,
)
from gplsiam.terms.moving import MovingTerm
from gplsiam.terms.surfaces.surface import Surface

_MOST_IN_LEGEND = 20
_NAME_IN_GIVEN_AXES = 30  # letters
_MOST_NAMED = 40  # weights in a panel; of more, only the largest are drawn
_LARGEST = 25
_ONE_WAY = 0.7  # of a curve's rises and falls, its net change
_CURVE_LINES = 7  # the height of a curve's panel, in lines of names
_COLUMNS = ("coef", "lower", "upper")


def plot_weights(
    table: pd.DataFrame,
    terms: Sequence[MovingTerm],
    standardised: bool,
    alpha: float,
    ax: AxesLike,
    trends: Mapping[str, str],
) -> Figure:
    """Draw `index_coefs`, a panel for each call. `trends` says, by label, how each curve runs."""
    if not terms:
        raise GPLSIAMError("The model has no si() term, so there are no weights to plot.")
    calls: dict[str, list[MovingTerm]] = {}
    for term in terms:
        calls.setdefault(term.call_name, []).append(term)
    sizes = np.array([_size(groups) for groups in calls.values()])
    figure, axes = canvas(len(calls), ax, tuple(sizes.max(axis=0)))
    longest = LONGEST_NAME if ax is None else _NAME_IN_GIVEN_AXES
    for groups, axis in zip(calls.values(), axes):
        first = groups[0]
        call = first.index.key or first.call_label
        tables = dict(zip(_group_names(groups), (table.loc[term.index_label] for term in groups)))
        if _is_ordered(first):
            handles = _draw_curves(axis, tables, first, alpha)
        else:
            handles = _draw_points(axis, tables, standardised, alpha, longest)
        axis.set_title(title(call, call, 36), fontsize="medium")
        ways = {trends[term.label] for term in groups}
        said = ways.pop() if len(ways) == 1 else "The groups' curves run differently: see plot()"
        axis.annotate(
            said,
            (0.5, 0),
            (0, -4),
            axis.xaxis.label,
            "offset points",
            ha="center",
            va="top",
            fontsize="small",
            color=GREY,
        )
        if 1 < len(handles) <= _MOST_IN_LEGEND:
            legend_beside(axis, list(handles.values()), handles)
        elif len(handles) > 1:
            axis.set_xlabel(
                f"{axis.get_xlabel()}\n{len(handles)} groups, in the order of index_coefs"
            )
    return figure


def _is_ordered(term: MovingTerm) -> bool:
    return term.index.penalty == "smooth" or {run.kind for run in term.index.runs} == {"lags"}


def _size(groups: Sequence[MovingTerm]) -> tuple[float, float]:
    """Return the inches of one call's panel, with its names and its legend."""
    first = groups[0]
    count = len(first.variables)
    lines: float = _CURVE_LINES
    width = 5.0
    if not _is_ordered(first):
        lines = (count if count <= _MOST_NAMED else _LARGEST) * (1 + 0.4 * min(len(groups) - 1, 9))
        width = max(width, 3.6 + LETTER * max(map(len, one_line(v.name for v in first.variables))))
    if 1 < len(groups) <= _MOST_IN_LEGEND:
        lines = max(lines, 0.7 * len(groups))
        width += room_for_legend(_group_names(groups))
    heading = title(first.call_label, first.call_label, 36).count("\n")
    return width, 1.9 + 0.27 * lines + 0.17 * heading


def _group_names(groups: Sequence[MovingTerm]) -> list[str]:
    return [term.label[len(term.call_label) + 1 :] for term in groups]


def _colour(i: int, count: int) -> Any:
    if not 1 < count <= _MOST_IN_LEGEND:
        return INK
    return f"C{i}" if count <= _MOST_IN_LEGEND // 2 else colormaps["tab20"](i)


def _draw_points(
    ax: Axes, tables: dict[str, pd.DataFrame], standardised: bool, alpha: float, longest: int
) -> dict[str, Any]:
    shares = pd.concat([rows["share"] for rows in tables.values()], axis=1).max(axis=1)
    names = list(shares.index if len(shares) <= _MOST_NAMED else shares.nlargest(_LARGEST).index)
    columns = ["std_" * standardised + name for name in _COLUMNS]
    handles = {}
    for i, (label, rows) in enumerate(tables.items()):
        y = np.arange(len(names)) + 0.6 * ((i + 0.5) / len(tables) - 0.5)
        style: Any = {"color": _colour(i, len(tables)), "fmt": "o", "markersize": 4}
        coef, *limits = rows.loc[names, columns].to_numpy().T
        handles[label] = ax.errorbar(coef, y, xerr=np.abs(limits - coef), **style)
    ax.axvline(0, color=GREY, linewidth=0.6, linestyle=":")
    ax.set_yticks(range(len(names)), one_line(names, longest))
    ax.set(ylim=(len(names) - 0.5, -0.5), xlim=(-1.1, 1.1), xticks=[-1, -0.5, 0, 0.5, 1])
    quantity = "Standardised weight" if standardised else "Weight"
    ax.set_xlabel(f"{quantity}, {100 * (1 - alpha):g}% interval")
    if len(names) < len(shares):
        ax.set_ylabel(f"The largest {len(names)} of {len(shares)}")
    return handles


def _draw_curves(
    ax: Axes, tables: dict[str, pd.DataFrame], term: MovingTerm, alpha: float
) -> dict[str, Any]:
    """Draw each run of weights against its lags, or else against the order of all covariates."""
    are_lags = {run.kind for run in term.index.runs} == {"lags"}
    places = np.split(
        np.arange(len(term.variables)), np.cumsum([r.size for r in term.index.runs])[:-1]
    )
    count = len(tables) * (len(places) if are_lags else 1)
    handles: dict[str, Any] = {}
    for group, rows in tables.items():
        for run in places:
            name = rows.index[run[0]].replace(", 0", "") if are_lags and len(places) > 1 else ""
            label = f"{name} {group}".strip()
            colour = _colour(len(handles) - (label in handles), count)
            x = run - run[0] + _first_lag(rows.index[run[0]]) if are_lags else run + 1
            coef, lower, upper = rows.iloc[run][list(_COLUMNS)].to_numpy().T
            ax.fill_between(x, lower, upper, color=colour, alpha=0.2, linewidth=1 / len(run))
            marker = "o" if len(run) <= _MOST_NAMED else None
            (handles[label],) = ax.plot(x, coef, color=colour, marker=marker, markersize=3)
    ax.axhline(0, color=GREY, linewidth=0.6, linestyle=":")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ends = f"Covariate, from {term.variables[0].name} to {term.variables[-1].name}"
    ax.set(xlabel="Lag" if are_lags else plain(ends), ylabel="Weight")
    ax.margins(y=0.1)
    name_band(ax, alpha, "pointwise band")
    return handles


def _first_lag(name: str) -> int:
    found = re.search(r"lag\(.*?, (-?\d+)", name)
    return int(found[1]) if found else 0


def trend_in_words(estimate: Estimate, i: int) -> str:
    """Say which way a positive weight moves the response: a weight's own sign does not."""
    term, theta = index_terms(estimate)[i], estimate.term_theta(i)
    if isinstance(term, Surface) or estimate.design.is_shared:
        return "The effect of the index differs between rows: see plot()"
    # The whitened index has unit variance, so this spans about 95% of the rows.
    z = np.outer(np.sign(term.rate(theta)) * term.direction(theta), np.linspace(-2, 2, 41))
    curve = term.values(term.clamped(np.vstack([z, np.ones(41)]), theta), theta, np.zeros(0))
    ends = estimate.family.link.mean(np.array([0.1, 0.2]))
    net = (
        (curve[-1] - curve[0]) / (np.abs(np.diff(curve)).sum() + TINY) * np.sign(ends[1] - ends[0])
    )
    if abs(net) < _ONE_WAY or term.multiplier:
        return "The effect rises and falls along the index: see plot()"
    return f"A positive weight {'raises' if net > 0 else 'lowers'} the {estimate.family.quantity}"
