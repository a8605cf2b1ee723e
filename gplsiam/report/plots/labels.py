"""Fit long names into a figure."""

import re
import textwrap
from collections.abc import Iterable
from itertools import takewhile

from matplotlib.axes import Axes
from matplotlib.legend import Legend

LETTER = 0.075  # inches, at the default size of text
LONGEST_NAME = 60
_IN_A_ROW = 44  # letters that fit across a panel
_MOST_INDEX_LINES = 10


def _escaped(text: str) -> str:
    """Keep matplotlib from reading dollar signs as mathematics."""
    return text.replace("$", r"\$").replace("\xa0", " ")


def _lines(text: str, width: int) -> list[str]:
    """Wrap at spaces, and in a word that is too long, after underscores, dots and colons."""
    words = [
        re.sub(r"([_:]|\.(?=\D))", "\\1\t", word) if len(word) > width else word
        for word in text.split(" ")
    ]
    lines = textwrap.wrap(
        " ".join(words), width, expand_tabs=False, replace_whitespace=False, break_on_hyphens=False
    )
    return [line.replace("\t", "") for line in lines]


def plain(text: object, width: int = _IN_A_ROW, most_lines: int = 4) -> str:
    """Wrap a label. One that is still too long loses its middle."""
    lines = _lines(str(text), width)
    if len(lines) > most_lines:
        lines = [*lines[: most_lines - 1], f"… {lines[-1]}"]
    return _escaped("\n".join(lines))


def title(label: str, call: str, width: int = _IN_A_ROW) -> str:
    """Wrap a term's label. A long index keeps its first and last covariates, and its group."""
    if len(label) <= width:
        return plain(label, width)
    group = label.removeprefix(call) if label.startswith(call) else ""
    call = label.removesuffix(group)
    if len(call) > 2 * width:
        call = re.sub(r"(si\(.+?), .+, ", r"\1, …, ", call)
    return "\n".join(plain(part, width) for part in (call, group) if part)


def index_label(formula: str) -> str:
    """Wrap a weighted sum so that each weight stays with its covariate, as far as room allows."""
    parts = re.split(r" (?=[+−] \d)", formula)
    parts = [part.replace(" ", "\xa0") if len(part) <= _IN_A_ROW else part for part in parts]
    lines = _lines(" ".join(parts), _IN_A_ROW)
    count = len(parts)
    while len(lines) > _MOST_INDEX_LINES and count > 1:
        count = (count + 1) // 2
        lines = _lines(" ".join([*parts[:count], f"and {len(parts) - count} more"]), _IN_A_ROW)
    return _escaped("\n".join(lines))


def one_line(names: Iterable[object], width: int = LONGEST_NAME) -> list[str]:
    """Return names of one line each. Long ones lose the start that all share, or their middle."""
    texts = [str(name) for name in names]
    excess = max(map(len, texts), default=0) - width
    same = takewhile(lambda letters: len(set(letters)) == 1, zip(*texts))
    if len(texts) > 1 and (shared := min(len(list(same)), excess + 1)) > 1:
        texts = [f"…{text[shared:]}" for text in texts]
    half = (width - 1) // 2
    return [_escaped(t if len(t) <= width else f"{t[:half]}…{t[-half:]}") for t in texts]


def room_for_levels(levels: Iterable[object]) -> float:
    """Return the inches that `name_levels` needs below a panel, beyond those of one line."""
    names = one_line(levels)
    longest = max(map(len, names), default=0)
    return LETTER * longest if len(names) * (longest + 1) > _IN_A_ROW else 0.0


def name_levels(ax: Axes, levels: list[object]) -> None:
    """Put the levels at 0, 1, ... of the horizontal axis, upright if they are crowded."""
    rotation = 90 if room_for_levels(levels) else 0
    ax.set_xticks(range(len(levels)), one_line(levels), rotation=rotation, fontsize="small")


def room_for_legend(names: Iterable[object]) -> float:
    """Return the inches that `legend_beside` needs."""
    return 0.6 + LETTER * max(map(len, one_line(names)), default=0)


def legend_beside(ax: Axes, handles: list, names: Iterable[object], heading: str = "") -> Legend:
    """Put a legend to the right of a panel, where it hides nothing."""
    legend = ax.legend(
        handles,
        ["-"] * len(handles),
        title=one_line([heading])[0],
        title_fontsize="small",
        fontsize="small",
        frameon=False,
        loc="upper left",
        bbox_to_anchor=(1, 1),
    )
    # Set afterwards, since matplotlib leaves out a label that starts with an underscore.
    for text, name in zip(legend.get_texts(), one_line(names)):
        text.set_text(name)
    return legend


def ratio_name(link: str, of: str) -> str:
    """Name the exponential of a change on the link scale."""
    if of in ("hazard", "odds"):
        return f"{of.capitalize()} ratio"
    return {"log": f"Ratio of {of}s", "logit": "Odds ratio"}.get(link, "exp(change)")


def short(value: object) -> str:
    """Return a value as a legend or a title shows it."""
    return f"{value:.4g}" if isinstance(value, float) else str(value)
