"""Keep a curve of time flexible enough that a term of many lags cannot take over the season.

Summed over its lags, an exposure is close to a seasonal curve, and it costs the criterion far less
than a curve of time that bends every year. The best fit then gives much of the season to the
exposure, with a bias of several standard errors. That bias is the product of what the curve misses
of the response's season and of the exposure's. So the curve gets at most the penalty that the
exposure itself asks of it (Dominici, McDermott and Hastie 2004). If its size is open, it gets
enough functions for each of the exposure's cycles to follow a season of another shape.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from operator import itemgetter
from typing import cast

import numpy as np
import pandas as pd
import scipy

from gplsiam._typing import Array
from gplsiam.data.encoding.contrasts import Block, Coding
from gplsiam.data.encoding.encoder import Encoder
from gplsiam.data.encoding.variables import Variable
from gplsiam.data.frame import Frame
from gplsiam.data.sources.source import Source
from gplsiam.errors import warn
from gplsiam.families.registry import as_family
from gplsiam.families.response import describe_response
from gplsiam.fitting.estimate import Estimate
from gplsiam.formula.spelling import display
from gplsiam.search import driver
from gplsiam.terms.linear import LinearTerm
from gplsiam.terms.sizes import STEP, Steps
from gplsiam.terms.smooth import Smooth
from gplsiam.terms.term import Term

Exposure = tuple[Variable, ...]  # at each of its lags

_SEASONAL = 0.1  # the share of an exposure's variance from which it can pass for a season
_PER_CYCLE = 8  # functions; studies of daily deaths take seven to ten a year
_FEWEST_PER_CYCLE = 4
_FEWEST_VALUES = 24  # in a cycle; the steps of twelve months still leave a bias of two errors
# A calendar takes one step in most rows, give or take the lengths of the months.
_MOSTLY = 2 / 3
_SAME_STEP = 0.15


def with_seasons(
    terms: Sequence[Term], encoder: Encoder, source: Source, control: driver.Control
) -> tuple[list[Term], driver.Control]:
    """Return the terms and their sizes, with that bound on each curve of time beside such a term.

    Earlier values of the response are no exposure.
    """
    terms, sizes = list(terms), dict(control.sizes)
    exposures: dict[int, list[Exposure]] = {}
    calls: dict[tuple[int, str], list[int]] = {}
    for i, term in enumerate(terms):
        if found := _exposures(term, encoder):
            exposures.setdefault(term.predictor, []).extend(found)
        elif _may_be_season(term):
            calls.setdefault((term.predictor, term.call_name), []).append(i)
    for (predictor, _), members in calls.items():
        curves = [cast(Smooth, terms[i]) for i in members]
        if predictor not in exposures:
            continue
        axes = [each for each in curves[0].variables if not each.levels]
        if not any(_is_calendar(each, source) for each in axes):
            continue
        plain = replace(control, published=None, start={}, samples={}, sizes={}, at_hand=None)
        latest = [each[:1] for each in exposures[predictor]]
        is_curve = len(axes) == 1
        if is_curve:
            cycles = np.max([_cycles(curves, axes[0], source, each[0]) for each in latest], axis=0)
            for j, i in enumerate(members):
                steps = round(math.log(max(_PER_CYCLE * cycles[j] / _size(curves[j]), 1), STEP))
                if i in sizes:
                    curves[j] = cast(Smooth, sizes[i].term(Steps((steps,), 0), curves[j]))
        is_too_small = is_curve and _size(curves[0]) < _FEWEST_PER_CYCLE * cycles[0]
        is_seasonal = _most_seasonal(curves, source, plain, latest)[1] >= _SEASONAL
        if is_too_small or (is_seasonal and control.published):
            warn(
                f"{curves[0].call_label} may miss part of the season, which then biases the effect "
                f"of the lags. Give it fx=True and a k of {_PER_CYCLE} for each year."
            )
        if not is_seasonal or control.published or None not in curves[0].sp:
            continue
        if is_curve:
            _warn_if_coarse(axes[0], source, max(cycles))
        fit = _most_seasonal(curves, source, plain, exposures[predictor])[0]
        ratios = fit.sp * fit.scale / fit.design.penalties.balancing(fit.information)
        for i, curve, places in zip(members, curves, fit.design.sp_slices[1:]):
            terms[i] = replace(curve, stiffest=tuple(ratios[places].tolist()))
            if curve.growth:
                # A finer curve would follow single spells of weather, and so hide their effect.
                del sizes[i]
    return terms, replace(control, sizes=sizes)


def _exposures(term: Term, encoder: Encoder) -> list[Exposure]:
    """Return what a smooth reads at many lags, also as a running mean, but for the response."""
    if not isinstance(term, Smooth):
        return []
    reader = encoder.reader
    running = [
        (each,)
        for each in term.variables
        if len(reader.lags_of([each.source])) > 1 or reader.has_windows([each.source])
    ]

    def columns(variable: Variable) -> set[str]:
        return {reader.origin(display(name)) for name in reader.columns([variable.source])}

    found = term.exposures or running
    return [each for each in found if not columns(each[0]) & columns(encoder.response)]


def _size(curve: Smooth) -> int:
    """Return the number of functions of a curve, or of each of its levels."""
    return curve.k // math.prod(len(each.levels or "1") for each in curve.variables)


def _may_be_season(term: Term) -> bool:
    """Tell whether a term is a smooth of plain columns, which has no penalty or a free one."""
    if not isinstance(term, Smooth) or term.n_angles or term.exposures:
        return False
    return set(term.sp) <= {None, 0} and not (term.multiplier or term.is_restricted)


def _cycles(
    curves: Sequence[Smooth], calendar: Variable, source: Source, exposure: Variable
) -> list[float]:
    """Return for each curve the cycles of the fastest wave that could pass for a season."""
    group = curves[0].group

    def sums(frame: Frame, _: int) -> list[pd.DataFrame]:
        values = pd.DataFrame(
            {"n": 1, "sum": frame[exposure.key], "square": frame[exposure.key] ** 2}
        )
        codes = frame[group.key] if group else np.zeros(frame.n, int)
        return [values.groupby([codes, frame[calendar.key]]).sum()]

    table = pd.concat(source.reduce(sums)).groupby(level=[0, 1]).sum()
    return [_fastest_wave(table.loc[each.group.code if each.group else 0]) for each in curves]


def _fastest_wave(sums: pd.DataFrame) -> float:
    times, total = sums.index.to_numpy(float), sums.mean() / sums["n"].mean()
    means = np.interp(np.linspace(times[0], times[-1], len(times)), times, sums["sum"] / sums["n"])
    power = np.pad(scipy.fft.dct(means, norm="ortho")[1:] ** 2 / len(means), 1)
    # A wave spills into the cosines next to its own.
    around = np.convolve(power, np.ones(3), "same")
    is_peak = power == scipy.ndimage.maximum_filter1d(power, 5)
    is_strong = around > _SEASONAL * (total["square"] - total["sum"] ** 2)
    return float(np.flatnonzero(is_peak & is_strong).max(initial=1)) / 2


def _warn_if_coarse(calendar: Variable, source: Source, cycles: float) -> None:
    def count(frame: Frame, _: int) -> tuple[Array, list[Array]]:
        values = frame[calendar.key]
        return np.array([np.count_nonzero(np.diff(values)), frame.n]), [np.unique(values)]

    (moves, n), seen = source.reduce(count)
    if 2 * moves < n and len(np.unique(np.concatenate(seen))) < _FEWEST_VALUES * cycles:
        warn(
            f"{calendar.name} stays the same over many rows, so the lags take over the rest of the "
            "season, and their effect is biased. Smooth the date or the day of the year."
        )


def _most_seasonal(
    curves: Sequence[Smooth], source: Source, control: driver.Control, exposures: list[Exposure]
) -> tuple[Estimate, float]:
    fits = (_fit_of_exposure(curves, source, control, each) for each in dict.fromkeys(exposures))
    return max(fits, key=itemgetter(1))


def _is_calendar(variable: Variable, source: Source) -> bool:
    def count(frame: Frame, _: int) -> Array:
        order = frame["step"].argsort() if "step" in frame.columns else slice(None)
        steps = np.diff(frame[variable.key][order])
        usual = np.median(steps) if len(steps) else 0
        return np.array([np.isclose(steps, usual, _SAME_STEP, 0).sum(), len(steps)])

    even, total = source.reduce(count)
    return bool(even > _MOSTLY * total)


def _fit_of_exposure(
    curves: Sequence[Smooth], source: Source, control: driver.Control, exposure: Exposure
) -> tuple[Estimate, float]:
    """Return the fit of an exposure's mean over some lags on one call's curves, and its R²."""
    groups = [each.group for each in curves if each.group]
    codes = np.array([each.code for each in groups])
    codings = [Coding(groups[0].key, tuple(map(str, codes)), codes)] if groups else []
    level = LinearTerm.of([Block("Intercept", tuple(codings))])
    keys = [each.key for each in curves[0].variables] + [each.key for each in codings]

    def with_exposure(frame: Frame) -> Frame:
        columns = {key: frame[key] for key in keys} | {"weights": 1.0 * (frame.weights > 0)}
        return Frame(frame.n, columns | {"y": np.mean([frame[v.key] for v in exposure], axis=0)})

    rows, family = source.mapped(with_exposure), as_family("gaussian")
    terms = [level, *(replace(each, predictor=0, is_selectable=False) for each in curves)]
    response = describe_response(rows, exposure[0], family, is_checked=False)
    fit = driver.fit(terms, rows, family, response, control).estimate
    return fit, 1 - fit.scale / response.variance
