"""Draw the weights of the indices."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from gplsiam.errors import GPLSIAMError
from gplsiam.plots.canvas import GREY, INK, canvas, name_band, plain, title
from gplsiam.terms.index.term import IndexTerm

_MOST_IN_LEGEND = 10
_MOST_NAMED = 40  # weights in a panel; of more, only the largest are drawn
_LARGEST = 25
_CURVE_LINES = 7  # the height of a curve's panel, in lines of names
_COLUMNS = ("coef", "lower", "upper")


def plot_weights(
    table: pd.DataFrame, terms: Sequence[IndexTerm], standardised: bool, alpha: float, ax: Any
) -> Figure:
    """Draw `index_coefs`, a panel for each call."""
    if not terms:
        raise GPLSIAMError("The model has no si() term, so there are no weights to plot.")
    calls: dict[str, list[IndexTerm]] = {}
    for term in terms:
        calls.setdefault(term.call_name, []).append(term)
    figure, axes = canvas(len(calls), ax, (5.0, 1.7 + 0.27 * max(map(_lines, calls.values()))))
    for groups, own in zip(calls.values(), axes):
        first = groups[0]
        call = first.call_label
        tables = {term.label[len(call) + 1 :]: table.loc[term.label] for term in groups}
        if _is_ordered(first):
            handles = _draw_curves(own, tables, first, alpha)
        else:
            handles = _draw_points(own, tables, standardised, alpha)
        own.set_title(title(call, 36), fontsize="medium")
        if 1 < len(handles) <= _MOST_IN_LEGEND:
            place: Any = {"loc": "upper left", "bbox_to_anchor": (1, 1)}
            legend = own.legend(
                handles.values(), ["-"] * len(handles), frameon=False, fontsize="small", **place
            )
            # Set afterwards, since matplotlib leaves out a label that starts with an underscore.
            for text, label in zip(legend.get_texts(), handles):
                text.set_text(plain(label, 20))
    return figure


def _is_ordered(term: IndexTerm) -> bool:
    return term.penalty == "smooth" or {run.kind for run in term.runs} == {"lags"}


def _lines(groups: Sequence[IndexTerm]) -> float:
    count = len(groups[0].variables)
    if _is_ordered(groups[0]):
        return _CURVE_LINES
    return (count if count <= _MOST_NAMED else _LARGEST) * (1 + 0.4 * min(len(groups) - 1, 9))


def _colour(i: int, count: int) -> str:
    return f"C{i}" if 1 < count <= _MOST_IN_LEGEND else INK


def _draw_points(
    ax: Axes, tables: dict[str, pd.DataFrame], standardised: bool, alpha: float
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
    ax.set_yticks(range(len(names)), [plain(name, 26) for name in names])
    ax.set(ylim=(len(names) - 0.5, -0.5), xlim=(-1.1, 1.1), xticks=[-1, -0.5, 0, 0.5, 1])
    quantity = "Standardised weight" if standardised else "Weight"
    ax.set_xlabel(f"{quantity}, {100 * (1 - alpha):g}% interval")
    if len(names) < len(shares):
        ax.set_ylabel(f"The largest {len(names)} of {len(shares)}")
    return handles


def _draw_curves(
    ax: Axes, tables: dict[str, pd.DataFrame], term: IndexTerm, alpha: float
) -> dict[str, Any]:
    """Draw each run of weights against its lags, or else against the order of all covariates."""
    are_lags = {run.kind for run in term.runs} == {"lags"}
    places = np.split(np.arange(len(term.variables)), np.cumsum([r.size for r in term.runs])[:-1])
    count = len(tables) * (len(places) if are_lags else 1)
    handles: dict[str, Any] = {}
    for group, rows in tables.items():
        for own in places:
            name = rows.index[own[0]].replace(", 0", "") if are_lags and len(places) > 1 else ""
            label = f"{name} {group}".strip()
            colour = _colour(len(handles) - (label in handles), count)
            x = own - own[0] if are_lags else own + 1
            coef, lower, upper = rows.iloc[own][list(_COLUMNS)].to_numpy().T
            ax.fill_between(x, lower, upper, color=colour, alpha=0.2, linewidth=1 / len(own))
            marker = "o" if len(own) <= _MOST_NAMED else None
            (handles[label],) = ax.plot(x, coef, color=colour, marker=marker, markersize=3)
    ax.axhline(0, color=GREY, linewidth=0.6, linestyle=":")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ends = f"Covariate, from {term.variables[0].name} to {term.variables[-1].name}"
    ax.set(xlabel="Lag" if are_lags else plain(ends), ylabel="Weight")
    ax.margins(y=0.1)
    name_band(ax, alpha, "pointwise band")
    return handles
