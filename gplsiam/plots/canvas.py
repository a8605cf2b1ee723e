"""Axes to draw on, and the look that all figures share."""

import math
import re
import sys
import textwrap
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from gplsiam.errors import GPLSIAMError

INK = "#1f5f99"
GREY = "#555555"


def canvas(count: int, given: Any, size: tuple[float, float]) -> tuple[Figure, list[Axes]]:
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


def plain(text: object, width: int = 44, most_lines: int = 4) -> str:
    """Wrap a label, and keep matplotlib from reading dollar signs as mathematics."""
    lines = textwrap.wrap(
        str(text), width, max_lines=most_lines, placeholder=" …", break_on_hyphens=False
    )
    return "\n".join(lines).replace("$", r"\$").replace("\xa0", " ")


def title(label: str, width: int = 44) -> str:
    """Wrap a term's label. A long index keeps its first and last covariates, and its group."""
    if len(label) > 2 * width:
        label = re.sub(r"^(si\(.+?), .+, ", r"\1, …, ", label)
    return plain(label, width)
