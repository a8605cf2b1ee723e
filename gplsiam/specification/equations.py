"""Read the formulas of the mean and of the scale, with one set of rows for both."""

import numbers
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from gplsiam._typing import Array
from gplsiam.data.covariates import spell_out
from gplsiam.data.encoding.encoder import Encoder
from gplsiam.data.encoding.variables import key
from gplsiam.data.loading import Training, load_training
from gplsiam.data.series.lags import Lag
from gplsiam.data.series.ordering import on_timeline
from gplsiam.data.series.timeline import Timeline
from gplsiam.errors import GPLSIAMError
from gplsiam.families.base import Family
from gplsiam.formula.parse import Formula, parse
from gplsiam.formula.spelling import display
from gplsiam.terms.build import Plan, build_terms, plan_smooths, predictors
from gplsiam.terms.term import Term


@dataclass(frozen=True)
class Equation:
    """One predictor, ready to fit. `samples` holds some rows of each smooth's covariates."""

    formula: str
    encoder: Encoder
    terms: tuple[Term, ...]
    samples: Mapping[int, Array]
    notes: tuple[str, ...]

    def terms_following_rows(self) -> tuple[Term, ...]:
        """Return the terms with knots that suit rough covariates."""
        smooths = (self.terms[i].following(sample) for i, sample in self.samples.items())
        return (self.terms[0], *smooths)


@dataclass(frozen=True)
class Smoothing:
    """The options of a model that concern all its smooths."""

    select: bool
    gamma: float
    knots: Mapping[str, Array]

    @classmethod
    def of(cls, select: Any, gamma: Any, knots: Any) -> "Smoothing":
        """Check what the user gave."""
        if not isinstance(select, bool | np.bool_):
            raise GPLSIAMError(f"select must be True or False, not {select!r}.")
        if not isinstance(gamma, numbers.Real) or not 0 < float(gamma) < np.inf:
            raise GPLSIAMError(f"gamma must be a positive number, not {gamma!r}.")
        try:
            given = {} if knots is None else knots
            arrays = {str(name): np.asarray(own, float) for name, own in given.items()}
        except (AttributeError, TypeError, ValueError):
            arrays = {"": np.zeros(0)}
        if not all(
            x.ndim == 1 and np.isfinite(x).all() and len(set(x)) > 1 for x in arrays.values()
        ):
            raise GPLSIAMError("knots= takes two or more numbers by name, as in {'hour': [0, 24]}.")
        return cls(bool(select), float(gamma), arrays)


@dataclass(frozen=True)
class Written:
    """A formula with its checked smooths, before the data are read."""

    formula: Formula
    plans: Sequence[Plan]
    smoothing: Smoothing

    def equation(
        self, training: Training, is_scale: bool = False, counts_trials: bool = False
    ) -> Equation:
        """Build the terms, and an encoder that reads only what they need."""
        encoder = training.encoder
        keys = [key(*use) for use in predictors(self.formula, self.plans)]
        own = replace(encoder, variables={each: encoder.variables[each] for each in keys})
        if is_scale:
            offsets = tuple(encoder.variables[key("number", s)] for s in self.formula.offsets)
            own = replace(own, weights=None, offsets=offsets, offset_argument=False)
        terms, samples, notes = build_terms(
            self.formula,
            self.plans,
            own.variables,
            training.contrasts,
            training.source,
            counts_trials,
        )
        if self.smoothing.select:
            terms[1:] = [replace(term, is_selectable=True) for term in terms[1:]]
        terms[0] = replace(terms[0], gamma=self.smoothing.gamma)
        calls = [plan.call for plan in self.plans if plan.call.function != "si"]
        used = {display(source) for call in calls for source in call.variables}
        if not is_scale and (unused := [name for name in self.smoothing.knots if name not in used]):
            notes.append(f"No smooth of the mean takes the knots= of {', '.join(unused)}.")
        return Equation(self.formula.text, own, tuple(terms), samples, tuple(notes))


def parse_formulas(formula: str, dispersion: Any, data: Any, family: Family) -> list[Formula]:
    """Return the formula of the mean, and any of the scale."""
    columns = [str(name) for name in data.columns.tolist()]
    mean = parse(formula, columns)
    if mean.adds_columns and family.takes_trials:
        raise GPLSIAMError(
            f"A binomial response cannot be the sum {display(mean.response)}. For counts "
            "write cbind(successes, failures)."
        )
    if dispersion is None:
        return [mean]
    if not isinstance(dispersion, str) or not dispersion.lstrip().startswith("~"):
        raise GPLSIAMError(
            f"dispersion= takes a formula with no left side, such as '~ s(x)', not {dispersion!r}."
        )
    scale = parse(f"log_scale {dispersion}", columns)
    return [mean, replace(scale, response=mean.response)]


def read_data(
    formulas: Sequence[Formula],
    data: Any,
    scope: Mapping[str, Any],
    weights: Any,
    offset: Any,
    missing: str,
    smoothing: Smoothing,
    declared: Timeline | None,
    is_correlated: bool,
) -> tuple[list[Written], Any, Training]:
    """Return the checked formulas, the data with any columns that they add, and its rows."""
    written = []
    lags: tuple[Lag, ...] = ()
    for formula in formulas:
        formula, data, own_lags = spell_out(formula, data, scope)
        lags = tuple(dict.fromkeys([*lags, *own_lags]))
        written.append(Written(formula, plan_smooths(formula, scope, smoothing.knots), smoothing))
    data, timeline, doubts = on_timeline(data, declared, lags, is_correlated)
    uses = [use for each in written for use in predictors(each.formula, each.plans)]
    uses += [("number", source) for each in written[1:] for source in each.formula.offsets]
    uses = list(dict.fromkeys(uses))
    mean = written[0].formula
    training = load_training(data, mean, uses, scope, weights, offset, missing, lags, timeline)
    return written, data, replace(training, doubts=tuple(doubts))
