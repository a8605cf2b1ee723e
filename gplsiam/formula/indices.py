"""`index()` as a variable of a smooth: `s(index())`, `te(index(), x)` and `s(x, by=index())`."""

import ast

from gplsiam.formula.parse import SmoothCall, smooth_call
from gplsiam.formula.spelling import display, syntax_tree

_WEIGHT_OPTIONS = ("sign", "q", "penalty", "orient", "start", "name")


def with_index_opened(call: SmoothCall) -> tuple[SmoothCall, str | None]:
    """Return the call as one of the index's covariates, and any other covariate of the smooth.

    The option "index" then holds the index's name, or else its text.
    """
    given = [*call.variables, *([call.by] if call.by else [])]
    inner = [source for source in given if source.startswith("index(")]
    if not inner:
        return call, None
    others = [source for source in call.variables if source not in inner]
    form = (call.function, len(call.variables), call.by in inner)
    function = {
        ("s", 1, False): "si",
        ("te", 2, False): "index_te",
        ("s", 1, True): "index_by",
    }.get(form)
    node = syntax_tree(inner[0])
    if (
        function is None
        or len(inner) > 1
        or not isinstance(node, ast.Call)
        or ast.unparse(node.func) != "index"
    ):
        raise call.error(
            "an index can stand in s(index(a, b), by=g), te(index(a, b), x) and s(x, by=index(a, "
            "b))."
        )
    index = smooth_call(node)
    for option in {*index.options, *(["by"] if index.by else [])}.difference(_WEIGHT_OPTIONS):
        raise call.error(
            f"index() takes {', '.join(_WEIGHT_OPTIONS)}; {option}= belongs to the smooth."
        )
    for option in set(call.options).intersection(_WEIGHT_OPTIONS[:-1]):
        raise call.error(f"{option}= concerns the weights, so it belongs inside index().")
    bare = f"index({', '.join(map(display, index.variables))})"
    shown = ", ".join(bare if source in inner else display(source) for source in call.variables)
    label = f"{call.function}({shown})" + f":{bare}" * (call.by in inner)
    options = index.options | {"name": repr(label)} | call.options
    options["index"] = index.options.get("name", repr(index.text))
    if function == "index_te":
        options["is_second"] = repr(call.variables[0] not in inner)
    by = None if call.by in inner else call.by
    return SmoothCall(call.text, function, index.variables, by, options), next(iter(others), None)
