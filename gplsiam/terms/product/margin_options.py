"""Validate the options of a smooth that is a product of margins."""

import math
import numbers
from dataclasses import replace
from typing import Any

import numpy as np

from gplsiam._frozen import frozen
from gplsiam._typing import Array
from gplsiam.errors import listing
from gplsiam.formula.limits import MAX_K
from gplsiam.formula.parse import SmoothCall
from gplsiam.terms.bases.radial import Kernel
from gplsiam.terms.call_options import Margin, Options, is_sequence, read_options, whole

SPLINE_BASES = ("ps", "cp", "cc")
_RADIAL_BASES = ("tp", "ts", "cr", "cs", "ds", "gp", "sos")
_NEAREST = {
    "ad": "s(x, bs='ad') of one covariate",
    "bs": "bs='ps'",
    "mrf": "s(region, bs='mrf') alone, or with by=",
    "so": "s(lon, lat)",
    "sw": "s(lon, lat)",
    "sf": "s(lon, lat)",
}
_SHARED = ("name", "fx", "id", "pc")
OPTIONS = ("k", "bs", "m", "sp", "xt", "knots", "period", *_SHARED)
_TENSOR_OPTIONS = {"te": ("d", "np"), "ti": ("d", "np", "mc"), "t2": ("d",), "s": ()}
_MARGIN_K = 5  # for each covariate of a margin
# mgcv's default numbers of penalized functions, for one, two and more covariates.
_BENDS = {"tp": (8, 27, 100), "ds": (10, 30, 100), "gp": (10, 30, 100)}
_CURVE_K = 10
_SPHERE_K = 50


@frozen
class MarginSpec:
    """One margin: the `places` of its variables in the call, and what it is made of.

    It has a `kernel`, or `splines`, or neither if it is a factor.
    """

    places: tuple[int, ...]
    bs: str
    k: int
    is_default: bool = False
    kernel: Kernel | None = None
    splines: Margin | None = None
    knots: Array | None = None
    drops_polynomials: bool = False
    drops_constant: bool = False


@frozen
class ProductOptions(Options):
    """`sp` is as it was given, since the number of penalties depends on the data."""

    call: Any = None

    @property
    def form(self) -> str:
        """One of "s", "te", "ti", "t2", "fs" and "sz"."""
        bs = self.call.options.get("bs")
        return str(bs if self.call.function == "s" and bs in ("fs", "sz") else self.call.function)


def read_product(call: SmoothCall) -> ProductOptions:
    """Check what can be checked before it is known which variables are factors."""
    allowed = (*OPTIONS, *_TENSOR_OPTIONS[call.function])
    shared = {name: option for name, option in call.options.items() if name in _SHARED}
    shared |= {name: option for name, option in call.options.items() if name not in allowed}
    plain = read_options(replace(call, options=shared), allowed, 1)
    given: Any = call.options.get("sp")
    sp = tuple(given) if is_sequence(given) else (given,)
    for value in sp:
        if value is not None and not (isinstance(value, numbers.Real) and math.isfinite(value)):
            raise call.error(f"sp= must hold finite numbers, not {value!r}.")
    if plain.sp == (0.0,) and given is not None:
        raise call.error("fx=True means no penalty, so it cannot go with sp=.")
    # As in mgcv, a negative λ is to be estimated.
    sp = plain.sp if given is None else tuple(None if v is None or v < 0 else v for v in sp)
    options = ProductOptions((), sp, plain.name, (), tie=plain.tie, pc=plain.pc, call=call)
    if options.form not in ("fs", "sz"):
        margin_specs(options, [False] * len(call.variables), [])
    return options


def margin_specs(
    options: ProductOptions, is_factor: list[bool], notes: list[str]
) -> list[MarginSpec]:
    """Return the margins, given which of the variables have levels."""
    call = options.call
    given = call.options
    everything = tuple(range(len(is_factor)))
    if options.form in ("fs", "sz"):
        numeric = tuple(j for j in everything if not is_factor[j])
        if not numeric:
            raise call.error(f"bs={options.form!r} needs a numeric covariate; try bs='re'.")
        xt = given.get("xt")
        bs = xt.get("bs", "tp") if isinstance(xt, dict) else xt or "tp"
        curve = _spec(call, numeric, bs, given.get("k"), given.get("m"), notes)
        levels = [MarginSpec((j,), options.form, 0) for j in everything if is_factor[j]]
        return [curve, *levels]
    if given.get("xt") is not None:
        notes.append("xt= is not used.")
    if call.function == "s":
        bs = given.get("bs") or "tp"
        return [_spec(call, everything, bs, given.get("k"), given.get("m"), notes)]
    sizes = given.get("d")
    sizes = [1] * len(everything) if sizes is None else np.ravel(sizes).tolist()
    sizes = [whole(call, "d", size, 1, len(everything)) for size in sizes]
    if sum(sizes) != len(everything):
        raise call.error(f"d= must add up to the {len(everything)} covariates.")
    each = {name: _each(call, name, len(sizes)) for name in ("bs", "k", "m", "mc")}
    specs = []
    for j, places in enumerate(np.split(np.array(everything), np.cumsum(sizes)[:-1])):
        bs = each["bs"][j] or "cr"
        # Bases for one covariate give way to a thin plate, as in mgcv.
        bs = {"cr": "tp", "ps": "tp", "cs": "ts"}.get(bs, bs) if len(places) > 1 else bs
        spec = _spec(call, tuple(places.tolist()), bs, each["k"][j], each["m"][j], notes)
        is_centred = call.function == "ti" and each["mc"][j] in (None, True)
        specs.append(replace(spec, drops_constant=is_centred and bs != "re"))
    return specs


def _each(call: SmoothCall, option: str, count: int) -> list[Any]:
    value: Any = call.options.get(option)
    values = list(value) if is_sequence(value) else [value]
    if option == "m" and count == 1 and len(values) > 1:
        return [value]
    if len(values) not in (1, count):
        raise call.error(f"{option}= has {len(values)} values where {count} or one is needed.")
    return [None if _is_na(entry) else entry for entry in values * (count // len(values))]


def _is_na(value: Any) -> bool:
    return isinstance(value, float) and math.isnan(value)


def _spec(
    call: SmoothCall, places: tuple[int, ...], bs: Any, k: Any, m: Any, notes: list[str]
) -> MarginSpec:
    d = len(places)
    known = (*_RADIAL_BASES, *SPLINE_BASES, "re")
    if not isinstance(bs, str) or bs not in known:
        nearest = _NEAREST.get(bs) if isinstance(bs, str) else None
        way_out = f"The nearest is {nearest}." if nearest else f"Choose from {listing(known, 20)}."
        raise call.error(f"bs={bs!r} is not offered here. {way_out}")
    if d > 1 and bs in (*SPLINE_BASES, "cr", "cs", "re"):
        raise call.error(f"bs={bs!r} is for one covariate. Use te() or, for a surface, bs='tp'.")
    if bs == "re":
        return MarginSpec(places, bs, 0)
    k = None if _is_na(k) or (isinstance(k, numbers.Real) and k == -1) else k
    k = whole(call, "k", k, 1, MAX_K)
    if call.function != "s" and 0 < k < 3:
        notes.append(f"k={k} is too small for a margin, so the default is used.")
        k = 0
    default = _MARGIN_K**d if call.function != "s" else _CURVE_K
    knots = _knots(call, places)
    if bs in SPLINE_BASES:
        return replace(
            _spline_spec(call, places, bs, k or default, m, knots, notes), is_default=not k
        )
    orders = (
        [] if m is None else [None if _is_na(order) else order for order in np.ravel(m).tolist()]
    )
    if not all(order is None or isinstance(order, numbers.Real) for order in orders):
        raise call.error(f"m= must hold numbers, not {m!r}.")
    kernel = _kernel(call, bs, d, [*orders, None, None, None], notes)
    polynomials = kernel.n_polynomials(d)
    if call.function == "s" and bs not in ("cr", "cs"):
        bends = _BENDS.get(bs, _BENDS["tp"])[min(d, 3) - 1]
        default = _SPHERE_K if bs == "sos" else polynomials + bends
    if 0 < k <= polynomials:
        notes.append(f"k is raised from {k} to {polynomials + 1}, the least for this basis.")
    size = max(k or default, polynomials + 1)
    if knots is not None and knots.shape[1] <= polynomials:
        raise call.error(
            f"bs={bs!r} needs over {polynomials} knots. Two knots are the ends of bs='cc' or 'ps'."
        )
    if bs in ("cr", "cs") and knots is not None:
        size = knots.shape[1]
    drops = bs in ("tp", "ts") and orders[1:2] == [0]
    return MarginSpec(places, bs, size, not k, kernel, knots=knots, drops_polynomials=drops)


def _knots(call: SmoothCall, places: tuple[int, ...]) -> Array | None:
    given = call.options.get("knots")
    margin_knots: Any = [given[j] for j in places] if given else [None]
    if all(each is None for each in margin_knots):
        return None
    if any(each is None or len(each) != len(margin_knots[0]) for each in margin_knots):
        raise call.error("knots= needs as many values for each covariate of a surface.")
    return np.unique(np.array(margin_knots, float), axis=1)


def _spline_spec(
    call: SmoothCall,
    places: tuple[int, ...],
    bs: str,
    k: int,
    m: Any,
    knots: Array | None,
    notes: list[str],
) -> MarginSpec:
    # mgcv counts both ends of a cyclic cubic spline, which are one point.
    asked = {"bs": "ps" if bs == "ps" else "cp", "k": max(k - (bs == "cc"), 3)}
    asked |= {} if m is None or bs == "cc" else {"m": m}
    notes += ["m= is not used by bs='cc', as in mgcv."] * (m is not None and bs == "cc")
    period = call.options.get("period")
    if period is not None and bs != "ps":
        is_listed = is_sequence(period) and any(map(is_sequence, period))
        asked["period"] = period[places[0]] if is_listed else period
    plain = read_options(replace(call, options=asked), asked, 1)
    notes += plain.notes
    margin = plain.margins[0]
    if knots is not None:
        margin = replace(margin, period=(float(knots.min()), float(knots.max())))
        notes += ["Only the first and last of knots= are used."] * (knots.size > 2)
    return MarginSpec(places, bs, margin.k or k, splines=margin)


def _kernel(call: SmoothCall, bs: str, d: int, m: list[Any], notes: list[str]) -> Kernel:
    if bs == "sos":
        if d != 2:
            raise call.error("bs='sos' takes latitude and longitude, in degrees.")
        notes += ["m= is not used; the penalty on the sphere is of second order."] * bool(m[0])
        return Kernel("sphere", 0)
    if bs == "gp":
        form = whole(call, "m", abs(m[0] or 3), 1, 5)
        exponent = m[2] or 1.0
        if not 0 < exponent <= 2:
            raise call.error(f"the power in m= must be above 0 and at most 2, not {exponent}.")
        reach = float(m[1]) if m[1] and m[1] > 0 else None
        return Kernel("process", int((m[0] or 3) > 0), float(exponent), form, reach)
    if bs == "ds":
        order = max(round(2 if m[0] is None else m[0]), 1)
        # Duchon's s needs -d / 2 < s < d / 2, and a continuous spline order + s > d / 2.
        s = min(max(round(2 * (m[1] or 0)) / 2, (1 - d) / 2, (d + 1) / 2 - order), (d - 1) / 2)
        if m[0] is not None and (order, s) != (m[0], m[1] or 0):
            notes.append(f"m= is taken as c({order}, {s:g}), the nearest that is allowed.")
        return Kernel("power", order - 1, 2 * (order + s) - d)
    if bs in ("cr", "cs") and m[0] is not None:
        notes.append(f"m= is not used by bs={bs!r}, as in mgcv. For another order use bs='ps'.")
    order = 0 if bs in ("cr", "cs") else whole(call, "m", m[0], 0, 7)
    if 2 * order <= d:
        notes += [f"m={order} is too low for {d} covariates, so the default is used."] * bool(order)
        order = (d + 1) // 2 + 1
    return Kernel("power", order - 1, 2 * order - d)
