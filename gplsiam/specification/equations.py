"""Read the formulas of all predictors, with one set of rows for them all."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from gplsiam._typing import Array
from gplsiam.data.covariates import spell_out
from gplsiam.data.encoding.encoder import Encoder
from gplsiam.data.encoding.variables import key
from gplsiam.data.loading import Training, Wanted, load_training
from gplsiam.data.series.lags import Lag
from gplsiam.data.series.ordering import on_timeline
from gplsiam.data.table import Table
from gplsiam.errors import GPLSIAMError
from gplsiam.formula.parse import BETWEEN_FORMULAS, Formula, parse
from gplsiam.formula.spelling import display
from gplsiam.likelihoods.likelihood import Likelihood
from gplsiam.specification.options import NoiseOptions, RowOptions, Smoothing, is_one_sided
from gplsiam.terms.build import Plan, build_terms, plan_smooths, predictors
from gplsiam.terms.linear import without_constant
from gplsiam.terms.term import Term


@dataclass(frozen=True)
class Equation:
    """Terms that are fitted together. `samples` holds some rows of each smooth's covariates."""

    formula: str
    encoder: Encoder
    terms: tuple[Term, ...]
    samples: Mapping[int, Array]
    notes: tuple[str, ...]

    def terms_following_rows(self) -> tuple[Term, ...]:
        """Return the terms with knots that suit rough covariates."""
        terms = enumerate(self.terms)
        return tuple(t.following(self.samples[i]) if i in self.samples else t for i, t in terms)

    def beside(self, other: "Equation") -> "Equation":
        """Return the equation with another as its next predictor."""
        number = self.terms[-1].predictor + 1
        offsets = {each.key: each for each in other.encoder.offsets}
        encoder = replace(
            self.encoder,
            variables=self.encoder.variables | other.encoder.variables | offsets,
            later_offsets=(*self.encoder.later_offsets, tuple(offsets)),
        )
        return Equation(
            f"{self.formula}{BETWEEN_FORMULAS}{other.formula}",
            encoder,
            (*self.terms, *(replace(term, predictor=number) for term in other.terms)),
            {**self.samples, **{i + len(self.terms): own for i, own in other.samples.items()}},
            (*self.notes, *other.notes),
        )


@dataclass(frozen=True)
class Written:
    """A formula with its checked smooths, before the data are read."""

    formula: Formula
    plans: Sequence[Plan]
    smoothing: Smoothing

    def equation(self, training: Training, family: Likelihood | None) -> Equation:
        """Build the terms, and an encoder that reads only what they need.

        The first predictor comes with its `family`.
        """
        encoder = training.encoder
        keys = [key(*use) for use in predictors(self.formula, self.plans)]
        own = replace(encoder, variables={each: encoder.variables[each] for each in keys})
        if family is None:
            offsets = tuple(encoder.variables[key("number", s)] for s in self.formula.offsets)
            own = replace(own, weights=None, offsets=offsets, offset_argument=False)
        counts_trials = bool(family and family.takes_trials)
        terms, samples, notes = build_terms(
            self.formula,
            self.plans,
            own.variables,
            training.contrasts,
            training.source,
            counts_trials,
        )
        if family and not family.has_intercept:
            terms[0] = without_constant(terms[0])
        if self.smoothing.select:
            terms[1:] = [replace(term, is_selectable=True) for term in terms[1:]]
        terms[0] = replace(terms[0], gamma=self.smoothing.gamma)

        calls = [plan.call for plan in self.plans if plan.call.function != "si"]
        used = {display(source) for call in calls for source in call.variables}
        if family and (unused := [name for name in self.smoothing.knots if name not in used]):
            notes.append(f"No smooth of the mean takes the knots= of {', '.join(unused)}.")
        return Equation(self.formula.text, own, tuple(terms), samples, tuple(notes))


def parse_formulas(
    formula: Any, dispersion: str | None, table: Table, family: Likelihood
) -> list[Formula]:
    """Return the formula of each predictor, and last any of the scale."""
    columns = [str(name) for name in table.data.columns.tolist()]
    first, *later = formula if isinstance(formula, list | tuple) and formula else [formula]
    mean = parse(first, columns)
    if mean.adds_columns and family.takes_trials:
        raise GPLSIAMError(
            f"A binomial response cannot be the sum {display(mean.response)}. For counts "
            "write cbind(successes, failures)."
        )
    names = [name for name, _ in family.further_predictors]
    if len(later) > len(names) or not all(map(is_one_sided, later)):
        raise GPLSIAMError(
            f"The {family.name} family takes {1 + len(names)} formula{'s' * bool(names)}. Only "
            "the first of a list has a left side, as in ['y ~ s(x)', '~ s(z)']."
        )
    others = dict(zip(names, [*later, *["~ 1"] * len(names)]))
    others |= {} if dispersion is None else {"log_scale": dispersion}
    parsed = (parse(f"{name} {text}", columns) for name, text in others.items())
    return [mean, *(replace(each, response=mean.response) for each in parsed)]


def read_data(
    formulas: Sequence[Formula],
    table: Table,
    scope: Mapping[str, Any],
    family: Likelihood,
    rows: RowOptions,
    smoothing: Smoothing,
    noise: NoiseOptions,
) -> tuple[list[Written], Table, Training]:
    """Return the checked formulas, the table with any columns that they add, and its rows."""
    written = []
    lags: tuple[Lag, ...] = ()
    for formula in formulas:
        formula, table, own_lags = spell_out(formula, table, scope)
        lags = tuple(dict.fromkeys([*lags, *own_lags]))
        written.append(Written(formula, plan_smooths(formula, scope, smoothing.knots), smoothing))
    table, timeline, doubts = on_timeline(table, noise.timeline, lags, noise.rho is not None)

    uses = [use for each in written for use in predictors(each.formula, each.plans)]
    uses += [("number", source) for each in written[1:] for source in each.formula.offsets]
    wanted = Wanted(
        written[0].formula,
        list(dict.fromkeys(uses)),
        rows.weights,
        rows.offset,
        lags,
        timeline,
        family.response_columns > 1,
    )
    training = load_training(table, wanted, scope, rows.missing)
    return written, table, replace(training, doubts=tuple(doubts))
