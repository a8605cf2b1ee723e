"""Check the call of a surface, and make its margins from the rows."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import accumulate, pairwise

import numpy as np

from gplsiam._frozen import frozen
from gplsiam.formula.parse import SmoothCall
from gplsiam.terms.bases.bspline import BSplines
from gplsiam.terms.call_options import (
    SPLINE_OPTIONS,
    Options,
    WeightOptions,
    read_options,
)
from gplsiam.terms.moments import MANY_VALUES, Moments
from gplsiam.terms.smooth import Setting
from gplsiam.terms.surfaces.lag_margin import Lagged, lag_functions
from gplsiam.terms.surfaces.variable_margins import Given, Learnt, Straight, VariableMargin
from gplsiam.terms.variables.ewma import learnt_variable
from gplsiam.terms.variables.weight_options import with_weight_options

_BESIDE_OTHERS = 5  # functions of one variable among several
_ALONE = 10  # of the only one, and of the lag


@frozen
class SurfaceOptions(Options):
    """`parts` are the arguments, the learnt ones first, and `each` the options on their weights.

    `margins` and `sp` follow that order. The `form` is "te", "ti", or "s" for a varying slope.
    """

    parts: tuple[SmoothCall, ...] = ()
    each: tuple[WeightOptions | None, ...] = ()
    form: str = "te"

    @property
    def runs(self) -> list[slice]:
        """Each part's dimensions, which have a margin and a penalty each."""
        counts = [
            2 if part.lags else int(self.form != "s" or part.function == "column")
            for part in self.parts
        ]
        return [slice(*ends) for ends in pairwise(accumulate(counts, initial=0))]

    @property
    def default_k(self) -> int:
        return _ALONE if len(self.parts) == 1 or self.form == "s" else _BESIDE_OTHERS


def read_surface(call: SmoothCall) -> SurfaceOptions:
    """Check a call whose `parts` hold a learnt variable or lags."""
    written = SurfaceOptions((), (), None, (), parts=call.parts, form=call.function)
    is_learnt = any(part.function != "column" for part in call.parts)
    allowed = SPLINE_OPTIONS if is_learnt else (*SPLINE_OPTIONS, "id")
    plain = read_options(call, allowed, written.runs[-1].stop)
    order = sorted(range(len(call.parts)), key=lambda j: call.parts[j].function == "column")
    margins = [plain.margins[run] for run in written.runs]
    for part, specs in zip(call.parts, margins):
        if specs and part.function != "column" and (specs[0].cyclic or specs[0].degree < 2):
            raise call.error(
                f"the margin of {part.function}() cannot be cyclic, and needs degree=2 or more."
            )
        if part.lags and specs[1].cyclic:
            raise call.error(
                "the lag has no period. For the variable alone, write bs=c('cp', 'ps')."
            )
        if part.options.get("q") or part.options.get("orient"):
            raise call.error("in a surface, an index takes neither q= nor orient=.")
    parts = tuple(call.parts[j] for j in order)
    each = tuple(
        None if part.function == "column" else with_weight_options(part, plain).weights
        for part in parts
    )
    return replace(
        written,
        margins=tuple(spec for j in order for spec in margins[j]),
        sp=tuple(value for j in order for value in plain.sp[written.runs[j]]),
        name=plain.name,
        notes=plain.notes,
        weights=each[0],
        tie=plain.tie,
        parts=parts,
        each=each,
    )


def margins_of(setting: Setting) -> Iterator[VariableMargin]:
    """Yield the margin of each part."""
    options = setting.options
    assert isinstance(options, SurfaceOptions)
    budget = max(int(setting.budget ** (1 / len(options.margins))), _BESIDE_OTHERS)
    for part, weights, run in zip(options.parts, options.each, options.runs):
        sizes = options.margins[run]
        margin_options = replace(options, margins=sizes, weights=weights or options.weights)
        first = part.variables if weights or not part.lags else part.copies[0]
        alone = replace(_of_sources(setting, first), options=margin_options)
        if not part.lags:
            yield _plain(alone, bool(weights), options.default_k)
            continue
        copies = [_of_sources(setting, each) for each in part.copies]
        if not weights:
            spans = (_over_lags([getattr(c, n) for c in copies]) for n in ("moments", "pooled"))
            alone = replace(alone, moments=next(spans), pooled=next(spans))
        inner = _plain(alone, bool(weights), min(options.default_k, budget))
        count = sizes[1].k or min(options.default_k, budget)
        yield Lagged(
            inner,
            part.lags,
            tuple(each.variables for each in copies),
            *lag_functions(part.lags, count),
            part.text,
        )


def _plain(setting: Setting, is_learnt: bool, default: int) -> VariableMargin:
    options = setting.options
    assert isinstance(options, SurfaceOptions)
    if not is_learnt:
        sample = setting.span.sample[0]
        axis = setting.axis(0, default, default)
        axis = axis if options.margins[0].period else axis.following(sample)
        means = axis.splines.dense(axis.position(sample)).mean(axis=1)
        return Given(setting.variables[0], axis, means if options.form == "ti" else None)
    index = learnt_variable(setting)
    if not options.margins:
        return Straight(index, BSplines(4))
    splines = setting.basis(options.margins[0], default, MANY_VALUES, "the index", default)
    return Learnt(index, splines, options.form == "ti")


def _of_sources(setting: Setting, sources: tuple[str, ...]) -> Setting:
    known = [each.source for each in setting.variables]
    places = [known.index(source) for source in sources]
    return replace(
        setting,
        variables=tuple(setting.variables[j] for j in places),
        moments=setting.moments.of(places),
        pooled=setting.pooled.of(places),
    )


def _over_lags(each: list[Moments]) -> Moments:
    """Return the moments of the first lag, with the range of all."""
    low, high = np.min([m.low for m in each], axis=0), np.max([m.high for m in each], axis=0)
    rows = np.hstack([each[0].sample, low[:, None], high[:, None]])
    return replace(each[0], low=low, high=high, rows=rows)
