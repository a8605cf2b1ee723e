"""Draw the importance of terms, and their parts in one prediction."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from gplsiam._typing import AxesLike
from gplsiam.errors import GPLSIAMError
from gplsiam.report.plots.canvas import GREY, INK, canvas
from gplsiam.report.plots.labels import LETTER, one_line

_RAISES = "#b2452f"
_MOST_VALUES = 3  # in the label of one term
_WHOLE = 1_000  # from which four digits would round a year or a price


def plot_importance(importance: pd.Series, most: int, ax: AxesLike) -> Figure:
    """Draw the first of some ranked terms."""
    shown = importance.iloc[:most]
    labels = [one_line([name])[0] for name in shown.index]
    figure, axis = _bars(labels, shown.tolist(), [INK] * len(shown), "{:.3g}", ax)
    axis.set_xlabel("Mean absolute part in the linear predictor")
    if len(shown) < len(importance):
        axis.set_title(f"The largest {most} of {len(importance)} terms", fontsize="medium")
    return figure


def plot_explanation(
    baseline: float,
    parts: pd.Series,
    values: Mapping[str, Mapping[str, Any]],
    most: int,
    ax: AxesLike,
) -> Figure:
    """Draw the parts by size. `values` has the row's value in each column of each term."""
    parts = parts.sort_values(key=np.abs, ascending=False, kind="stable")
    labels = [_label(name, values.get(name, {})) for name in parts.index[:most]]
    sizes = parts.iloc[:most].tolist()
    if rest := len(parts) - len(sizes):
        labels.append(f"{rest} more")
        sizes.append(parts.iloc[most:].sum())
    colours = [_RAISES if size > 0 else INK for size in sizes]
    figure, axis = _bars(labels, sizes, colours, "{:+.3g}", ax)
    axis.set_xlabel("Part in the linear predictor, against the average row")
    title = f"Linear predictor {baseline + parts.sum():.4g}, from a baseline of {baseline:.4g}"
    axis.set_title(title.replace("-", "−"), fontsize="medium")
    return figure


def _label(term: str, values: Mapping[str, Any]) -> str:
    pairs = [f"{name} = {_shown(value)}" for name, value in values.items()]
    told = ", ".join(pairs[:_MOST_VALUES] + ["…"] * (len(pairs) > _MOST_VALUES))
    lines = [told] if list(values) == [term] else [term, told]
    return "\n".join(one_line([line])[0] for line in lines if line)


def _shown(value: Any) -> str:
    if isinstance(value, float | np.floating):
        return f"{value:.7g}" if abs(float(value)) >= _WHOLE else f"{value:.4g}"
    return str(value).removesuffix(" 00:00:00")


def _bars(
    labels: Sequence[str], sizes: Sequence[float], colours: Sequence[str], form: str, ax: AxesLike
) -> tuple[Figure, Axes]:
    if not labels:
        raise GPLSIAMError("The model has no term to draw, apart from any intercept.")
    lines = [line for label in labels for line in label.split("\n")]
    pitch = 0.42 if len(lines) > len(labels) else 0.28
    size = 4.6 + LETTER * max(map(len, lines)), 1.2 + pitch * len(labels)
    figure, (axis,) = canvas(1, ax, size)
    bars = axis.barh(range(len(sizes)), sizes, 0.65, color=colours)
    numbers = [form.format(each).replace("-", "−") for each in sizes]
    axis.bar_label(bars, numbers, padding=3, fontsize="small", color=GREY)
    axis.axvline(0, color=GREY, linewidth=0.6)
    axis.set_yticks(range(len(labels)), labels, fontsize="small")
    axis.set_ylim(len(labels) - 0.4, -0.6)
    low, high = min(*sizes, 0), max(*sizes, 0)
    room = 0.2 * (high - low or 1)  # for the numbers
    axis.set_xlim(low - room * (low < 0), high + room)
    return figure, axis
