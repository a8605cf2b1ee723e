"""Decide which kind of smooth a call is, and hand it its share of `knots=`."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from gplsiam.formula.parse import SmoothCall
from gplsiam.formula.spelling import display
from gplsiam.terms.call_options import P_SPLINE_BASES, is_sequence
from gplsiam.terms.registry import SMOOTHS
from gplsiam.terms.smooth import Smooth


def kind_of(call: SmoothCall, knots: Mapping[str, Any]) -> tuple[type[Smooth], SmoothCall]:
    """Return the class of a call, and the call as that class reads it."""
    function = "s" if call.function == "si" and len(call.variables) == 1 else call.function
    options = call.options
    if function == "ridge":
        return SMOOTHS[function], call
    if call.parts:
        is_learnt = any(part.function != "column" for part in call.parts)
        return SMOOTHS["learnt_surface" if is_learnt else "surface"], call
    if call.runs and call.runs[0].kind == "summed":
        options = options | {"knots": [knots.get(display(source)) for source in call.written]}
        return SMOOTHS["summed"], replace(call, options=options)
    if kind := SMOOTHS.get(f"{function}:{options.get('bs')}"):
        if (
            any(display(source) in knots for source in call.variables if function == "s")
            and not kind.is_random
        ):
            raise call.error(f"bs={options['bs']!r} takes no knots=. For a cycle, give period=.")
        return kind, replace(call, options=options | {"bs": None})
    if function == "si":
        return SMOOTHS[function], call
    if "knots" in options:
        raise call.error("knots= belongs to the model, as in gam(..., knots={'x': [0, 24]}).")
    given = [knots.get(display(source)) for source in call.variables]
    bases = _listed(options.get("bs"))
    each = bases * len(given) if len(bases) == 1 else bases
    ends = [k for k, bs in zip(given, each) if k is not None and len(k) == 2 and bs in ("cc", "cp")]
    has_other_knots = len(ends) < sum(k is not None for k in given)
    if has_other_knots or _needs_margins(function, call, bases):
        options = options | {"knots": given}
        return SMOOTHS["product"], replace(call, function=function, options=options)
    if ends:
        if options.get("period") is not None:
            raise call.error("give either period= or knots=, not both.")
        periods = [None if k is None else tuple(k) for k in given]
        options = options | {"period": periods if len(given) > 1 else periods[0]}
    return SMOOTHS[function], replace(call, options=options)


def _listed(value: Any) -> list[Any]:
    return list(value) if is_sequence(value) else [value]


def _needs_margins(function: str, call: SmoothCall, bases: list[Any]) -> bool:
    """Tell a call that is no P-spline of one covariate, nor a tensor product of two."""
    options = call.options
    if len(call.variables) != {"s": 1, "te": 2}.get(function):
        return True
    if any(bs is not None and not (isinstance(bs, str) and bs in P_SPLINE_BASES) for bs in bases):
        return True
    if any(options.get(name) is not None for name in ("d", "np", "xt")):
        return True
    # So few cubic B-splines do not exist.
    is_small = any(np.isscalar(k) and k in (1, 2, 3) for k in _listed(options.get("k")))
    is_plain = all(options.get(name) is None for name in ("degree", "diff", "shape"))
    is_plain &= options.get("m") is None or all(bs in ("tp", "cr") for bs in bases)
    if is_small and is_plain and (function == "te" or bases[0] in (None, "tp", "cr")):
        return True
    if function == "te":
        return False
    orders = _listed(options.get("m"))[1:]
    return (
        bases[0] in (None, "tp") and len(orders) == 1 and np.isscalar(orders[0]) and orders[0] == 0
    )
