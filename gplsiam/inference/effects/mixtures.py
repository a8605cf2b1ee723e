"""The effect of moving all covariates of an index at once."""

import math
import numbers
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from gplsiam._typing import Array
from gplsiam.data.encoding.changes import Change, raised, with_values
from gplsiam.data.encoding.encoder import Encoder
from gplsiam.data.encoding.variables import Variable
from gplsiam.data.frame import Frame
from gplsiam.errors import GPLSIAMError, check_choice, suggestion, warn
from gplsiam.fitting.estimate import Estimate
from gplsiam.formula.spelling import display
from gplsiam.inference.answers import Answer
from gplsiam.inference.covariance.gradients import Scale
from gplsiam.inference.effects.averages import (
    Population,
    Scenario,
    averages,
    between_groups,
    compared,
    moments_of,
)
from gplsiam.inference.effects.refusals import require_outside_strata, require_varying
from gplsiam.inference.predictions.bands import find_smooths
from gplsiam.inference.predictor import index_terms
from gplsiam.linalg.quantiles import quantiles
from gplsiam.terms.moving import MovingTerm

_MOSTLY_OUTSIDE = 0.5  # of the rows

# What a covariate becomes: a value, or a function of what it was.
Moves = Mapping[Variable, Any]


def index_effect(
    estimate: Estimate,
    encoder: Encoder,
    population: Population,
    label: str | None,
    scale: Scale,
    step: Any,
    percentiles: tuple[Any, Any] | None,
    difference: bool,
) -> Answer:
    """Return, for each index that a label names, the effect of a step in all its covariates.

    With `percentiles`, which are some levels and a reference, of setting them to each level.
    """
    indices = index_terms(estimate)
    chosen = list(indices)
    if label is not None:
        wanted, keys = str(label).replace(" ", ""), estimate.design.keys
        chosen = [j for i in find_smooths(estimate, label) for j in keys.get(i, [i])]
        named = (i for i in chosen if i in indices)
        chosen = [i for i in named if indices[i].index_label.replace(" ", "") == wanted] or chosen
    chosen = [i for i in chosen if estimate.terms[i].predictor == (scale.cause or 0)] or chosen
    if not chosen or any(i not in indices for i in chosen):
        raise GPLSIAMError(f"{label or 'The model'} has no index. For one covariate, use effect().")
    if isinstance(step, Mapping):
        _check_names(encoder, [v for i in chosen for v in indices[i].variables], step)
    levels = None if percentiles is None else _levels(*percentiles)

    effects = {}
    for i in chosen:
        mixture = _Mixture(estimate, encoder, population, i, scale)
        covered = population.among(replace(indices[i], predictor=0).covers)
        share = 1.0
        if levels is not None:
            scenarios = mixture.at(levels)
        elif indices[i].index.cuts is not None and _is_finite(step):
            scenarios, share = mixture.across_groups(step)
        else:
            scenarios = [mixture.stepped(step), None]
            _warn_if_outside(estimate, i, covered, scenarios[0])
        means = averages(estimate, covered, scenarios, scale)[0][0]
        effects[i] = share * compared(means[:-1], means[-1], scale)

    if difference:
        firsts = {(indices[i].call_name, i < 0): i for i in reversed(chosen)}
        others = [i for i in chosen if i not in firsts.values()]
        if not others:
            raise GPLSIAMError("difference=True compares the groups of an index with by=.")
        effects = {
            i: between_groups(estimate, effects[i], effects[firsts[indices[i].call_name, i < 0]])
            for i in others
        }
    table = moments_of(estimate, np.concatenate(list(effects.values())))
    labels = [_label(indices[i]) for i, effect in effects.items() for _ in effect]
    if levels is not None:
        table.insert(0, "quantile", np.tile(levels[:-1], len(effects)))
    return scale.answer(table.set_axis(pd.Index(labels, name="term")), tested=difference)


def _label(term: MovingTerm) -> str:
    if len(term.readings) == 1:
        return term.label
    return term.index_label + term.label.removeprefix(term.call_label)


class _Mixture:
    """The covariates of one index, as they are spread over all groups."""

    def __init__(
        self, estimate: Estimate, encoder: Encoder, population: Population, i: int, scale: Scale
    ) -> None:
        self._scale = scale
        self._estimate = estimate
        self._encoder = encoder
        self._population = population
        self._term = index_terms(estimate)[i]

    def stepped(self, step: Any) -> Scenario:
        """Return the scenario in which each covariate rises by its step."""
        term = self._term
        if isinstance(step, Mapping):
            return self._by_name(step)
        if isinstance(step, str):
            check_choice("step", step, ("iqr", "sd"))
            steps = {each: self._spread(each, step) for each in term.variables}
        elif not _is_finite(step):
            raise GPLSIAMError(f"step must be a number, 'iqr', 'sd' or a mapping, not {step!r}.")
        else:
            steps = dict.fromkeys(term.variables, step)
        return self._moved({each: partial(raised, increment) for each, increment in steps.items()})

    def across_groups(self, step: float) -> tuple[list[Scenario], float]:
        """Return the highest and the lowest quantile groups, and the step's share of that way.

        The mean of the changes from each group to the next is that whole way over their number.
        """
        cuts = self._term.index.cuts
        assert cuts is not None
        count = max(map(len, cuts))
        if abs(step) > count:
            raise GPLSIAMError(
                f"{self._term.label} has {count + 1} quantile groups, so step= is at most {count}."
            )
        ends: list[dict[Variable, float]] = [{}, {}]
        for variable, variable_cuts in zip(self._term.variables, cuts):
            # The middle of each group, in case the covariate enters another term as well.
            low, high = self._quantiles(variable, np.array([0.5, count + 0.5]) / (count + 1))
            ends[0][variable] = max(high, np.nextafter(variable_cuts.max(initial=low), np.inf))
            ends[1][variable] = variable_cuts.min(initial=low)
        return list(map(self._moved, ends)), step / count

    def at(self, levels: Array) -> list[Scenario]:
        """Return a scenario for each level, with every covariate at that quantile."""
        variables = self._term.variables
        values = np.array([self._quantiles(each, levels) for each in variables])
        return [self._moved(dict(zip(variables, point))) for point in values.T]

    def _by_name(self, steps: Mapping[str, float]) -> Scenario:
        known = self._encoder.columns()
        variables = self._term.variables
        moves = {
            each: partial(raised, steps[each.name])
            for each in variables
            if each.name in steps and each.name not in known
        }
        read = {name for each in variables for name in _columns(self._encoder, each)}
        return self._moved(moves, {n: partial(raised, s) for n, s in steps.items() if n in read})

    def _values(self, variable: Variable) -> tuple[Array, Array]:
        # All lags of a column are spread as its first.
        first = next(v for v in self._term.variables if self._stem(v) == self._stem(variable))
        values, weights = self._population.column(lambda frame: frame[first.key])
        return values.to_numpy(), weights

    def _stem(self, variable: Variable) -> str:
        return self._encoder.reader.origin(variable.name)

    def _quantiles(self, variable: Variable, levels: Any) -> Array:
        values, weights = self._values(variable)
        return quantiles(values, levels, weights)

    def _spread(self, variable: Variable, kind: str) -> float:
        if kind == "iqr":
            return float(np.ptp(self._quantiles(variable, [0.25, 0.75])))
        values, weights = self._values(variable)
        counts = weights / weights.min() if (weights % 1).any() else weights
        squares = counts @ (values - np.average(values, weights=counts)) ** 2
        return float(np.sqrt(squares / max(counts.sum() - 1, 1)))

    def _moved(self, moves: Moves, columns: Mapping[str, Any] | None = None) -> Scenario:
        """A covariate that is a column moves wherever it enters, and another as an expression."""
        encoder = self._encoder
        columns = dict(columns or {})
        expressions = {}
        for variable, move in moves.items():
            if self._stem(variable) in encoder.columns() and not variable.is_date:
                columns[self._stem(variable)] = move
            else:
                expressions[variable.source] = move
        read = {n for v in moves if v.source in expressions for n in _columns(encoder, v)}
        for other in (*encoder.variables.values(), *encoder.offsets):
            shared = read.intersection(_columns(encoder, other)) - columns.keys()
            if shared and other.source not in expressions:
                raise GPLSIAMError(
                    f"{min(shared)} enters {self._term.label} through an expression, and also "
                    f"{other.name}. Give steps by column, as in step={{{min(shared)!r}: 1}}."
                )
        change = Change(encoder, list(columns)) if columns else None
        everything = (*encoder.variables.values(), *encoder.offsets)
        keys = {v.key: expressions[v.source] for v in everything if v.source in expressions}
        require_outside_strata(encoder, {*columns, *read})
        require_varying(self._estimate, {*keys, *(change.variables if change else ())}, self._scale)
        return partial(_applied, encoder, change, columns, keys)


def _applied(
    encoder: Encoder,
    change: Change | None,
    columns: Mapping[str, Any],
    keys: Mapping[str, Any],
    frame: Frame,
) -> Frame:
    moved = {
        key: np.asarray(move(pd.Series(frame[key]))) if callable(move) else np.full(frame.n, move)
        for key, move in keys.items()
    }
    return with_values(encoder, change.applied(frame, columns) if change else frame, moved)


def _columns(encoder: Encoder, variable: Variable) -> list[str]:
    return [encoder.reader.origin(display(n)) for n in encoder.reader.columns([variable.source])]


def _is_finite(value: Any) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool) and math.isfinite(value)


def _check_names(encoder: Encoder, variables: Sequence[Variable], steps: Mapping[Any, Any]) -> None:
    known = {name for each in variables for name in (each.name, *_columns(encoder, each))}
    for name, step in steps.items():
        if name not in known:
            raise GPLSIAMError(
                f"step= names {name!r}, which is not in the index." + suggestion(name, known)
            )
        if not _is_finite(step):
            raise GPLSIAMError(f"The step of {name} must be a finite number, not {step!r}.")


def _levels(given: Any, reference: Any) -> Array:
    levels = [*np.ravel(given).tolist(), reference]
    if len(levels) < 2 or not all(_is_finite(level) and 0 <= level <= 1 for level in levels):
        raise GPLSIAMError("quantiles= and reference= take levels from 0 to 1, such as 0.9.")
    return np.array(levels, float)


def _warn_if_outside(estimate: Estimate, i: int, population: Population, step: Scenario) -> None:
    term = index_terms(estimate)[i]

    def is_outside(frame: Frame) -> Array:
        data = term.bound(step(frame) if step and frame.n else frame)[1]
        return term.overshoot(data, estimate.term_theta(i)) > 0

    outside, weights = population.column(is_outside)
    if len(outside) and (share := np.average(outside, weights=weights)) > _MOSTLY_OUTSIDE:
        warn(
            f"This step takes {share:.0%} of the rows beyond the range of {term.label}, so the "
            "effect is an extrapolation. Use step='iqr' or quantiles=."
        )
