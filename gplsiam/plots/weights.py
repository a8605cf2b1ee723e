"""Draw the weights of the indices."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from gplsiam.errors import GPLSIAMError
from gplsiam.plots.canvas import GREY, INK, canvas, plain, title

_MOST_IN_LEGEND = 10


def plot_weights(
    table: pd.DataFrame, calls: Mapping[str, str], standardised: bool, alpha: float, ax: Any
) -> Figure:
    """Draw `index_coefs`, a panel for each call. `calls` gives the call of each label."""
    if not calls:
        raise GPLSIAMError("The model has no si() term, so there are no weights to plot.")
    quantity = "Standardised weight" if standardised else "Weight"
    columns = [("std_" if standardised else "") + name for name in ("coef", "lower", "upper")]
    groups = {call: [label for label in calls if calls[label] == call] for call in calls.values()}
    lines = max(
        len(table.loc[own[0]]) * (1 + 0.4 * min(len(own) - 1, 9)) for own in groups.values()
    )
    figure, axes = canvas(len(groups), ax, (5.0, 1.7 + 0.27 * lines))
    for (call, labels), own in zip(groups.items(), axes):
        names = list(table.loc[labels[0]].index)
        handles = []
        for i, label in enumerate(labels):
            rows = table.loc[label]
            few = 1 < len(labels) <= _MOST_IN_LEGEND
            y = np.arange(len(names)) + 0.6 * ((i + 0.5) / len(labels) - 0.5)
            style: Any = {"color": f"C{i}" if few else INK, "fmt": "o", "markersize": 4}
            coef, *limits = rows[columns].to_numpy().T
            handles.append(own.errorbar(coef, y, xerr=np.abs(limits - coef), **style))
        own.axvline(0, color=GREY, linewidth=0.6, linestyle=":")
        own.set_yticks(range(len(names)), [plain(name, 26) for name in names])
        own.set(ylim=(len(names) - 0.5, -0.5), xlim=(-1.1, 1.1), xticks=[-1, -0.5, 0, 0.5, 1])
        own.set_xlabel(f"{quantity}, {100 * (1 - alpha):g}% interval")
        own.set_title(title(call, 36), fontsize="medium")
        if few:
            place: Any = {"loc": "upper left", "bbox_to_anchor": (1, 1)}
            legend = own.legend(
                handles, ["-"] * len(labels), frameon=False, fontsize="small", **place
            )
            # Set afterwards, since matplotlib leaves out a label that starts with an underscore.
            for text, label in zip(legend.get_texts(), labels):
                text.set_text(plain(label[len(call) + 1 :], 20))
    return figure
