"""Validate the options of a smooth call. None is ever ignored."""

import numbers
from collections.abc import Collection
from typing import Any, cast

import numpy as np

from gplsiam._frozen import frozen
from gplsiam.data.encoding.levels import Level
from gplsiam.data.encoding.variables import Variable
from gplsiam.errors import listing, suggestion
from gplsiam.formula.limits import MAX_K
from gplsiam.formula.parse import Run, SmoothCall
from gplsiam.formula.spelling import display
from gplsiam.terms.bases.shapes import SHAPES

SPLINE_OPTIONS = ("k", "degree", "diff", "m", "bs", "period", "sp", "fx", "name")
CURVE_OPTIONS = (*SPLINE_OPTIONS, "id", "pc")
_MAX_ORDER = 7
# mgcv's bases, and the P-spline that stands in for each.
P_SPLINE_BASES = {"ps": "ps", "tp": "ps", "cr": "ps", "cp": "cp", "cc": "cp"}


@frozen
class Margin:
    """The options for one covariate or index. `k` is None where the default applies."""

    k: int | None
    degree: int
    diff: int
    cyclic: bool
    period: tuple[float, float] | None

    @property
    def smallest_k(self) -> int:
        return max(self.degree, self.diff, 2) + 1


@frozen
class WeightOptions:
    """The checked options on an index's weights. `smoothed` marks the `runs` that may be."""

    signs: tuple[int, ...]
    q: int | None
    penalty: str | None
    rising: bool
    runs: tuple[Run, ...]
    smoothed: tuple[bool, ...]
    key: str | None = None  # of an index that terms share
    start: tuple[float, ...] = ()


@frozen
class Options:
    """The checked options of one call, with a margin and a λ (or None) for each dimension."""

    margins: tuple[Margin, ...]
    sp: tuple[float | None, ...]
    name: str | None
    notes: tuple[str, ...]
    shape: tuple[str, ...] = ()
    weights: WeightOptions | None = None
    tie: str | None = None
    pc: tuple[float, ...] = ()

    def levels(self, variable: Variable) -> tuple[Level, ...] | None:
        """Return the levels that the term gives a variable, which may be more than it shows."""
        return variable.levels


def read_options(call: SmoothCall, allowed: Collection[str], dimensions: int) -> Options:
    """Check and convert the options of a call."""
    given = {name: value for name, value in call.options.items() if value is not None}
    for option in given:
        if option not in allowed:
            raise call.error(
                f"unknown option {option}=; this term takes {', '.join(['by', *allowed])}."
                + suggestion(option, ["by", *allowed])
            )
    name = given.get("name")
    fx = given.get("fx", False)
    if name is not None and not (isinstance(name, str) and name.strip()):
        raise call.error("name= must be text in quotes.")
    if not isinstance(fx, bool | np.bool_):
        raise call.error("fx= must be True or False.")
    if fx and "sp" in given:
        raise call.error("fx=True means no penalty, so it cannot go with sp=.")
    if "m" in given and ("degree" in given or "diff" in given):
        raise call.error("give either m= or degree= and diff=, not both.")
    each = {option: _each(call, option, given.get(option), dimensions) for option in SPLINE_OPTIONS}
    margins = [
        _margin(call, {option: values[i] for option, values in each.items()}, dimensions)
        for i in range(dimensions)
    ]
    if "period" in given and not any(margin.period for margin in margins):
        raise call.error("period= needs a cyclic basis: add bs='cp'.")
    notes = [
        f"bs='{bs}' is fitted as a {'cyclic ' * (bs == 'cc')}P-spline of the same k."
        for bs in dict.fromkeys(each["bs"])
        if bs is not None and P_SPLINE_BASES[bs] != bs
    ]
    if any(margin.degree < 3 for margin in margins) and not {"degree", "m"} & set(given):
        notes.append("so small a k is fitted as three quadratic B-splines.")
    ignoring = {"cr", "cc", *([None] if dimensions > 1 else [])}
    if any(m is not None and bs in ignoring for m, bs in zip(each["m"], each["bs"])):
        notes.append("m= sets the order of the penalty here, where mgcv's 'cr' and 'cc' ignore it.")
    sp = tuple(0.0 if fx else _smoothing(call, value) for value in each["sp"])
    shape = _shape(call, given.get("shape"), margins)
    tie = str(given["id"]) if "id" in given else None
    return Options(tuple(margins), sp, name, tuple(notes), shape, tie=tie, pc=_point(call))


def _point(call: SmoothCall) -> tuple[float, ...]:
    """Return the point at which pc= makes the smooth zero."""
    if (given := call.options.get("pc")) is None:
        return ()
    if isinstance(given, dict):
        given = [given.get(display(source)) for source in call.variables]
    values: Any = list(given) if is_sequence(given) else [given]
    if len(values) != len(call.variables) or not all(map(_is_number, values)):
        raise call.error("pc= needs one number for each covariate.")
    return tuple(map(float, values))


def _shape(call: SmoothCall, given: Any, margins: list[Margin]) -> tuple[str, ...]:
    shapes = [] if given is None else list(given) if is_sequence(given) else [given]
    for shape in shapes:
        if not isinstance(shape, str) or shape not in SHAPES:
            raise call.error(
                f"shape= must be one of {listing(SHAPES)}, not {shape!r}."
                + suggestion(shape, SHAPES)
            )
    if len({SHAPES[shape][0] for shape in shapes}) < len(shapes):
        raise call.error(f"shape= cannot be all of {listing(shapes)}.")
    if shapes and margins[0].cyclic:
        raise call.error(f"a cyclic curve returns to its start, so shape= cannot be {shapes[0]!r}.")
    return tuple(sorted(map(str, shapes)))


def is_sequence(value: Any) -> bool:
    return isinstance(value, list | tuple) or (isinstance(value, np.ndarray) and value.ndim > 0)


def _each(call: SmoothCall, option: str, value: Any, dimensions: int) -> list[Any]:
    """Return an option's value for each dimension."""
    is_pair = is_sequence(value) and (
        (option == "m" and dimensions == 1)
        or (option == "period" and not any(is_sequence(part) for part in value))
    )
    if is_pair or not is_sequence(value):
        return [value] * dimensions
    if len(value) not in (1, dimensions):
        raise call.error(f"{option}= has {len(value)} values where {dimensions} or one is needed.")
    return list(value) * (dimensions // len(value))


def _margin(call: SmoothCall, given: dict[str, Any], dimensions: int) -> Margin:
    bs = given["bs"] if given["bs"] is not None else "ps"
    if not isinstance(bs, str) or bs not in P_SPLINE_BASES:
        raise call.error(
            f"bs={bs!r} is not offered here; choose from {listing(P_SPLINE_BASES)}. A random "
            "effect belongs in s(), as in s(g, bs='re')."
        )
    cyclic = P_SPLINE_BASES[bs] == "cp"
    degree = whole(call, "degree", given["degree"], 1, _MAX_ORDER) or 3
    diff = whole(call, "diff", given["diff"], 1, _MAX_ORDER) or 2
    if (m := given["m"]) is not None:
        orders = list(m) if is_sequence(m) else [m]
        if len(orders) not in (1, 2) or any(order is None for order in orders):
            raise call.error("m= takes one or two whole numbers, as in m=c(2, 2).")
        diff = whole(call, "m", orders[-1], 1, _MAX_ORDER)
        # For mgcv's other bases m is the order of the penalty alone.
        if bs in ("ps", "cp"):
            degree = whole(call, "m", orders[0], 0, _MAX_ORDER - 1) + 1
    # k = -1 is mgcv's way to ask for the default.
    asked = None if isinstance(given["k"], numbers.Real) and given["k"] == -1 else given["k"]
    if _is_number(asked) and asked in (1, 2, 3) and given["degree"] is None and degree == 3:
        asked = 3
        degree = 2
    k = whole(call, "k", asked, max(degree, diff, 2) + 1, MAX_K) or None
    period = _period(call, given["period"]) if cyclic and given["period"] is not None else None
    return Margin(k, degree, diff, cyclic, period)


def _is_number(value: Any) -> bool:
    return (
        isinstance(value, numbers.Real)
        and not isinstance(value, bool)
        and -1e100 < cast(float, value) < 1e100
    )


def whole(call: SmoothCall, option: str, value: Any, low: int, high: int) -> int:
    """Return a whole number in a range, or 0 for None."""
    if value is None:
        return 0
    if not _is_number(value) or value % 1 or not low <= value <= high:
        raise call.error(
            f"{option}= must be a whole number from {low} to the limit of {high:,}, not {value!r}."
        )
    return int(value)


def _smoothing(call: SmoothCall, value: Any) -> float | None:
    if _is_number(value) and value == -1:
        return None  # mgcv's way to ask for an estimate
    if value is not None and not (_is_number(value) and value >= 0):
        raise call.error(f"sp= must be a finite number, zero or more, not {value!r}.")
    return None if value is None else float(value)


def _period(call: SmoothCall, value: Any) -> tuple[float, float]:
    is_pair = is_sequence(value) and len(value) == 2 and all(map(_is_number, value))
    if not is_pair or value[0] >= value[1]:
        raise call.error(f"period= must be (start, end) with start < end, not {value!r}.")
    return float(value[0]), float(value[1])
