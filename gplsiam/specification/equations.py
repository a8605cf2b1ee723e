"""Read the formulas of all predictors, with one set of rows for them all."""

import ast
import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import reduce
from typing import Any

from gplsiam._frozen import frozen
from gplsiam._typing import Array
from gplsiam.data.covariates import spell_out
from gplsiam.data.encoding.contrasts import Block
from gplsiam.data.encoding.encoder import Encoder
from gplsiam.data.encoding.stand_ins import columns_to_fill, with_flags
from gplsiam.data.encoding.variables import key
from gplsiam.data.expressions.lookback import without_windows
from gplsiam.data.expressions.surv import FIELDS
from gplsiam.data.loading import Training, Wanted, load_training
from gplsiam.data.series.lags import Lag
from gplsiam.data.series.ordering import on_timeline
from gplsiam.data.sources.source import Source
from gplsiam.data.table import Table
from gplsiam.errors import GPLSIAMError
from gplsiam.families.registry import variant
from gplsiam.families.response import Response, as_observed, describe_response
from gplsiam.formula.parse import BETWEEN_FORMULAS, Formula, parse
from gplsiam.formula.spelling import alias, display, syntax_tree
from gplsiam.likelihoods.likelihood import Likelihood
from gplsiam.specification.causes import formulas_of_causes, with_causes
from gplsiam.specification.classes import formulas_to_read, later_formulas
from gplsiam.specification.follow_up import with_clock
from gplsiam.specification.options import NoiseOptions, RowOptions, Smoothing, is_one_sided
from gplsiam.terms.build import Plan, build_terms, plan_smooths, predictors
from gplsiam.terms.centring import Nodes, centred_on
from gplsiam.terms.linear import LinearTerm, without_constant
from gplsiam.terms.moving import with_one_index_each
from gplsiam.terms.sizes import Sizes
from gplsiam.terms.term import Term


@frozen
class Equation:
    """Terms that are fitted together. `samples`, `nodes` and `sizes` are as in `Built`."""

    formula: str
    encoder: Encoder
    terms: tuple[Term, ...]
    samples: Mapping[int, Array]
    nodes: Mapping[int, Nodes]
    sizes: Mapping[int, Sizes]
    notes: tuple[str, ...]

    def terms_to_fit(self, follow_rows: bool) -> tuple[Term, ...]:
        """Return the centred terms; if they `follow_rows`, with knots that suit the rows."""
        terms = list(self.terms)
        if follow_rows:
            samples = self.samples
            terms = [t.following(samples[i]) if i in samples else t for i, t in enumerate(terms)]
            terms = with_one_index_each(terms)
        return tuple(centred_on(terms, self.nodes))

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
            {
                **self.samples,
                **{i + len(self.terms): sample for i, sample in other.samples.items()},
            },
            {
                **self.nodes,
                **{i + len(self.terms): term_nodes for i, term_nodes in other.nodes.items()},
            },
            {**self.sizes, **{i + len(self.terms): size for i, size in other.sizes.items()}},
            (*self.notes, *other.notes),
        )

    def for_family(self, family: Likelihood, source: Source) -> "Equation":
        """Return the equation with a predictor for each constant, and less what has no effect."""
        constant = LinearTerm.of([Block("Intercept", ())])
        first = 1 + len(family.further_predictors)
        added = [replace(constant, predictor=first + j) for j in range(len(family.constants))]
        return replace(self, terms=(*family.identified(self.terms, source), *added))


@frozen
class Written:
    """A formula with its checked smooths, before the data are read."""

    formula: Formula
    plans: Sequence[Plan]
    smoothing: Smoothing

    def equation(self, training: Training, family: Likelihood, is_first: bool) -> Equation:
        """Build the terms, and an encoder that reads only what they need."""
        encoder = training.encoder
        keys = [key(*use) for use in predictors(self.formula, self.plans)]
        narrowed = replace(encoder, variables={each: encoder.variables[each] for each in keys})
        if not is_first:
            offsets = tuple(encoder.variables[key("number", s)] for s in self.formula.offsets)
            narrowed = replace(narrowed, weights=None, offsets=offsets, offset_argument=False)
        counts_trials = is_first and family.takes_trials
        terms, samples, nodes, sizes, notes = build_terms(
            self.formula,
            self.plans,
            narrowed.variables,
            training.contrasts,
            training.source,
            counts_trials,
            is_first and family.has_frequencies,
            family.eliminates,
        )
        if not family.has_intercept:
            terms[0] = without_constant(terms[0])
        if self.smoothing.select:
            terms[1:] = [replace(term, is_selectable=True) for term in terms[1:]]
        terms[0] = replace(terms[0], gamma=self.smoothing.gamma)

        calls = [plan.call for plan in self.plans if plan.call.function != "si"]
        calls = [call for call in calls if not call.parts]
        used = {display(source) for call in calls for source in call.variables}
        if is_first and (unused := [name for name in self.smoothing.knots if name not in used]):
            notes.append(f"No smooth of the mean takes the knots= of {', '.join(unused)}.")
        return Equation(
            self.formula.text, narrowed, tuple(terms), samples, nodes, sizes, tuple(notes)
        )


def parse_formulas(
    formula: Any, dispersion: str | None, table: Table, family: Likelihood, scope: Mapping[str, Any]
) -> tuple[list[Formula], Likelihood]:
    """Return the formula of each predictor and last any of the scale, and the family that they ask
    for.
    """
    columns = list(map(str, table.labels))
    first, *later = _as_list(formula)
    mean = parse(first, columns)
    if mean.adds_columns and family.takes_trials:
        raise GPLSIAMError(
            f"A binomial response cannot be the sum {display(mean.response)}. For counts "
            "write cbind(successes, failures)."
        )
    family = _suiting(family, mean, dispersion)
    if family.response_columns == len(FIELDS) and not mean.response.startswith("Surv("):
        mean = replace(mean, response=f"Surv({mean.response})")
    if family.has_risk_sets and (family := with_causes(family, mean, table, scope)).causes:
        return formulas_of_causes(mean, later, family.causes, columns, dispersion), family
    if family.is_nominal:
        return formulas_to_read(mean, later, columns, dispersion), family
    names = [name for name, _ in family.further_predictors]
    if dispersion is not None and names[:1] == ["scale"] and later in ([], [dispersion]):
        later, dispersion = [dispersion], None
    if len(later) > len(names) or not all(map(is_one_sided, later)):
        raise GPLSIAMError(
            f"The {family.name} family takes {1 + len(names)} formula{'s' * bool(names)}. Only "
            "the first of a list has a left side, as in ['y ~ s(x)', '~ s(z)']."
        )
    others = dict(zip(names, [*later, *["~ 1"] * len(names)]))
    others |= {} if dispersion is None else {"log_scale": dispersion}
    parsed = [parse(f"{name} {text}", columns) for name, text in others.items()]
    if any(each.strata or each.clusters for each in parsed):
        raise GPLSIAMError("strata() and cluster() belong to the first formula.")
    return [mean, *(replace(each, response=mean.response) for each in parsed)], family


def _as_list(formula: Any) -> Sequence[Any]:
    """Read a list of formulas, also as results show it: "y ~ x; scale ~ z"."""
    if isinstance(formula, str):
        return re.split(rf"{BETWEEN_FORMULAS}\w+ (?=~)", formula)
    return formula if isinstance(formula, list | tuple) and formula else [formula]


def _suiting(family: Likelihood, mean: Formula, dispersion: str | None) -> Likelihood:
    features = {
        "strata": mean.strata,
        "Surv": mean.response.startswith("Surv("),
        "dispersion": dispersion,
    }
    family = reduce(variant, [name for name, is_used in features.items() if is_used], family)
    if features["Surv"] and family.response_columns != len(FIELDS):
        raise GPLSIAMError(
            "A Surv() response needs the family 'cox', 'gaussian', 'lognormal' or 'weibull'."
        )
    if not mean.strata:
        return family
    if not family.takes_strata:
        raise GPLSIAMError(
            "strata() needs the family 'cox', 'binomial', 'poisson' or 'quasipoisson'. Use C() "
            "for levels."
        )
    changes: Any = {"strata": tuple(key("effect", source) for source in mean.strata)}
    return replace(family, **changes)


def with_event_from_weights(
    formulas: list[Formula], table: Table, rows: RowOptions
) -> tuple[list[Formula], Table, RowOptions]:
    """Read mgcv's `cox.ph`: the weights are the event, and a second column of the response the
    strata.
    """
    mean = formulas[0]
    call = syntax_tree(mean.response)
    assert isinstance(call, ast.Call)
    if rows.weights is None or len(call.args) > 1 or call.keywords:
        return formulas, table, rows
    name = rows.weights if isinstance(rows.weights, str) else "weights="
    if not isinstance(rows.weights, str):
        table = table.with_columns({name: table.aligned(rows.weights, name).array})
    if ast.unparse(call.args[0]).startswith("cbind("):
        raise GPLSIAMError("Give the strata as a term: time ~ x + strata(g).")
    mean = replace(mean, response=f"Surv({ast.unparse(call.args[0])}, {alias(name)})")
    return [mean, *formulas[1:]], table, replace(rows, weights=None)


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
    table, timeline = on_timeline(table, noise.timeline, lags, noise.rho is not None)

    to_fill = _to_fill(written, table, rows, lags) if rows.missing == "indicate" else []
    if to_fill:
        response = written[0].formula.response
        written = [
            replace(w, formula=with_flags(w.formula, table, to_fill, response)) for w in written
        ]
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
        rows.subset,
        to_fill,
        [
            (plan.keys[0], plan.options.levels)
            for each in written
            for plan in each.plans
            if plan.kind.role(plan.call) == "region"
        ],
    )
    return written, table, load_training(table, wanted, scope, rows.missing)


def _to_fill(
    written: Sequence[Written], table: Table, rows: RowOptions, lags: Sequence[Lag]
) -> list[str]:
    """Return the covariates that neither look back nor say what a row is or how much it counts."""
    if table.is_lazy:
        raise GPLSIAMError("missing='indicate' takes rows in memory. Fill the Dask frame's gaps.")
    sources = [source for w in written for _, source in predictors(w.formula, w.plans)]
    formulas = [each.formula for each in written]
    others = [s for f in formulas for s in (f.response, *f.offsets, *f.strata)]
    others += [alias(column) for column in (rows.weights, rows.offset) if isinstance(column, str)]
    others += [alias(name) for lag in lags for name in (lag.name, lag.column)]
    others += map(alias, formulas[0].clusters)
    others += [source for source in sources if without_windows(source) != source]
    return columns_to_fill(sources, table, others)


def for_classes(written: list[Written], family: Likelihood, rows: RowOptions) -> list[Written]:
    """Return a formula for each predictor, once the rows have shown any classes."""
    if not family.classes:
        return written
    formulas = [each.formula for each in written]
    later = later_formulas(formulas, family.classes, rows.offset is not None)
    named = (replace(written[j], formula=replace(formulas[j], text=text)) for j, text in later)
    return [written[0], *named]


def with_response(family: Likelihood, training: Training) -> tuple[Likelihood, Training, Response]:
    """Check the response, and return the family and the rows as they suit each other."""
    variable = training.encoder.response
    response = describe_response(as_observed(training.source, family), variable, family)
    family, source, notes = family.prepared(training.source, variable)
    family = with_clock(family, replace(training, source=source))
    if source is not training.source:
        response = describe_response(source, variable, family)
    # Weights that cannot be frequencies, and that turn the response into counts, are exposures.
    is_rate = response.whole and (response.total_weight % 1 or response.total_weight < response.n)
    family = family.for_response(
        response.integer and not is_rate, response.total_weight != response.n
    )
    return family, replace(training, source=source, doubts=(*training.doubts, *notes)), response
