"""`index()` as a variable of a smooth."""

import ast
from dataclasses import replace

from gplsiam.formula.parse import SmoothCall, smooth_call
from gplsiam.formula.spelling import display, syntax_tree

WEIGHT_OPTIONS = ("sign", "q", "penalty", "orient", "start")
USAGE = (
    "index() and ewma() can stand in s(u, by=g), s(x, by=u), te(u, x) and ti(u, x), and lags() of "
    "a column or an index in te() and ti()."
)


def is_call(source: str, function: str) -> bool:
    """Tell whether an expression is one call of a function."""
    if not source.startswith(f"{function}("):
        return False
    node = syntax_tree(source)
    return isinstance(node, ast.Call) and ast.unparse(node.func) == function


def index_call(source: str, smooth: SmoothCall) -> SmoothCall:
    """Return the call `index(...)`, with the option "index" for its name, or else its text."""
    node = syntax_tree(source)
    assert isinstance(node, ast.Call)
    index = smooth_call(node)
    for option in {*index.options, *(["by"] if index.by else [])} - {*WEIGHT_OPTIONS, "name"}:
        raise smooth.error(
            f"index() takes {', '.join(WEIGHT_OPTIONS)}, name; {option}= belongs to the smooth."
        )
    for option in set(smooth.options).intersection(WEIGHT_OPTIONS):
        raise smooth.error(f"{option}= concerns the weights, so it belongs inside index().")
    options = {name: value for name, value in index.options.items() if name != "name"}
    return replace(index, options=options | {"index": index.options.get("name", repr(index.text))})


def label_of(call: SmoothCall, parts: list[SmoothCall], has_slope: bool) -> str:
    """Return a smooth's label, in which each index is shown without its options."""
    label = f"{call.function}({', '.join(map(display, call.variables))})"
    label += f":{display(str(call.by))}" * has_slope
    for part in parts:
        if part.function == "index":
            label = label.replace(part.text, f"index({', '.join(map(display, part.written))})")
    return label
