"""Say in words how a model was read and what is doubtful about its fit."""

import math
import re
from collections.abc import Callable, Iterable

import numpy as np

from gplsiam._typing import Array
from gplsiam.data.encoding.encoder import Encoder
from gplsiam.data.loading import Training
from gplsiam.data.series.timeline import Timeline
from gplsiam.data.sources.memory import MemorySource
from gplsiam.data.sources.source import Source
from gplsiam.errors import count_rows, some
from gplsiam.families.response import Response
from gplsiam.fitting.estimate import Estimate
from gplsiam.inference.covariance import collinearity
from gplsiam.inference.covariance.coefficients import of_term
from gplsiam.inference.covariance.events import groups_without_events
from gplsiam.inference.diagnostics.basis_checks import too_small
from gplsiam.inference.diagnostics.decisive import decisive_rows
from gplsiam.inference.diagnostics.noise_checks import Noise
from gplsiam.inference.new_levels import factors_of, level_terms
from gplsiam.inference.predictor import class_prefix, index_terms, linear_term, smooths
from gplsiam.likelihoods.likelihood import Likelihood
from gplsiam.search.driver import Outcome
from gplsiam.sizing.cells import levels_of
from gplsiam.terms.adaptive import ADAPTIVE_FORMS
from gplsiam.terms.bases.shapes import trend

# With fewer rows for each weight, the search for wide indices often ends in a local optimum.
_WIDE = 6
_FEWEST_ROWS_PER_WEIGHT = 10
DECISIVE = "A few rows decide the direction of"
_NO_EDF = 1e-3
_INVOLVED = 1e-3  # of a standard error
_FEW_IN_A_LEVEL = 10  # rows
_LARGE_WEIGHT = 100  # on average
_SAMPLING = re.compile(r"(?i)^wt|samp|survey|svy|^pw")


def doubts(outcome: Outcome) -> list[str]:
    """Return what deserves a warning as well as a note."""
    estimate = outcome.estimate
    found = []
    if not estimate.converged:
        found.append(
            f"The fit did not converge in {estimate.n_iter} iterations, so its estimates may be "
            "wrong. Raise maxiter, or simplify the model."
        )
    if names := _infinite(estimate):
        found.append(
            f"The data send the coefficients of {some(names)} to infinity, as with separation or a "
            "level with no events. Firth's prior keeps them finite, so their estimates rest on "
            "that prior, which adds about half an event for each of them."
        )
    if outcome.at_edge:
        found.append(
            "Some fitted means are at the edge of their range, as with separation or a group of "
            "zeros. Coefficients and standard errors that depend on those rows are unreliable."
        )
    return found


def _infinite(estimate: Estimate) -> list[str]:
    """Name the linear columns and the smooths that have a part in Firth's prior."""
    if estimate.prior_axes is None:
        return []
    names, later = [], [*estimate.family.further_predictors, *estimate.family.constants]
    moves = estimate.to_raw(estimate.prior_axes) * estimate.scale**0.5
    for i, term in enumerate(estimate.terms):
        report, errors = of_term(estimate, i)
        sizes = np.linalg.norm(report.jacobian @ moves[estimate.design.raw[i]], axis=1)
        prefix = f"{later[term.predictor - 1][0]}: " if term.predictor else ""
        prefix = class_prefix(estimate, i) or prefix
        involved = np.array(report.names)[sizes > _INVOLVED * errors].tolist()
        names += [
            prefix + name
            for name in (involved if i in estimate.design.linear else involved and [term.label])
        ]
    return names


def on_data(training: Training, response: Response, family: Likelihood) -> list[str]:
    """Return the notes on the rows and the response."""
    variable = training.encoder.response
    notes = []
    if training.dropped:
        looks_back = training.encoder.reader.looks_back
        cause = "missing values" + " or too short a history" * looks_back
        notes.append(f"Left out for {cause}: {count_rows(training.dropped)}.")
    if timeline := training.encoder.reader.timeline:
        notes.append(_on_timeline(timeline))
    if len(variable.levels or ()) == 2 and not family.categories and variable.levels:
        notes.append(f"The event is {variable.name} = {variable.levels[1]!r}.")
    weighting = getattr(family, "weighting", None)
    if weighting and family.params:
        meaning = (
            "exposures, over which the response is a rate" if weighting == "mean" else "frequencies"
        )
        notes.append(f"For theta, the weights are read as {meaning}.")
    elif family.has_frequencies and not response.whole:
        notes.append(
            f"{variable.name} is whole numbers, so the weights are read as frequencies. For a "
            "rate, fit its count with an offset."
        )
    if not response.whole and not family.has_frequencies:
        notes.append(
            f"{variable.name} times the weight is not a whole count in every row, as the "
            f"{family.name} family assumes. Check the weights, or use a quasi family."
        )
    return notes


def on_weights(encoder: Encoder, response: Response, family: Likelihood) -> list[str]:
    """Say if prior weights seem to count the people whom a row stands for."""
    if encoder.weights is None or response.total_weight < _LARGE_WEIGHT * response.n:
        return []
    is_single = response.binary or response.integer or not family.has_variance
    is_suspect = (is_single and not family.has_scale) or _SAMPLING.search(encoder.weights.name)
    return [
        "The weights look like sampling weights, but are read here as frequencies or precisions, "
        "which misleads errors and smoothness. For a survey, use design=SurveyDesign(weights=...)."
    ] * bool(is_suspect)


def _on_timeline(timeline: Timeline) -> str:
    order = (
        f"{timeline.time} in steps of {timeline.step_in_words}" if timeline.time else "row order"
    )
    within = f", within each {' and '.join(timeline.series)}" * bool(timeline.series)
    return f"The series follow {order}{within}."


def on_fit(outcome: Outcome, source: Source) -> list[str]:
    """Return the notes on what was added or dropped, and on the directions."""
    estimate = outcome.estimate
    notes = []
    linear = linear_term(estimate)
    added = [owner for owner, at in zip(linear.owners(), linear.kept) if at >= linear.first_added]
    if added:
        notes.append(f"Added as a main effect for by=: {', '.join(dict.fromkeys(added))}.")
    notes += _on_levels(estimate)
    if outcome.dropped:
        notes.append(
            "Dropped, since other terms already span it or the data cannot estimate it: "
            f"{', '.join(outcome.dropped)}."
        )
    if linear.aliases is not None and any(":" in name for name in outcome.dropped):
        notes.append(
            "An interaction lost columns, as it does when a cell has no rows. Its coefficients "
            "then depend on the order of the levels, and an empty cell cannot be predicted."
        )
    elif any(term.alias_ranges is not None for term in estimate.design.linear.values()):
        notes.append(
            "A dropped coefficient is held at zero, so the others of its term may be contrasts "
            "with it. effect() gives NaN for what the data cannot estimate."
        )
    is_separated = outcome.at_edge or estimate.prior_axes is not None
    if is_separated and (eventless := groups_without_events(estimate, source)):
        notes.append(
            f"The response never varies in the group of {_labels(outcome, eventless)}, so its "
            "curve is arbitrary and has no test."
        )
    notes += _on_structure(estimate) + _on_sizes(outcome)
    if outcome.weak:
        notes.append(f"The direction is weakly determined in {_labels(outcome, outcome.weak)}.")
    if outcome.contested:
        notes.append(
            f"Another direction fits about as well in {_labels(outcome, outcome.contested)}."
        )
    widths = [
        len(term.variables) for term in index_terms(estimate).values() if not term.index.penalty
    ]
    weights = sum(width for width in widths if width >= _WIDE)
    if estimate.n < _FEWEST_ROWS_PER_WEIGHT * weights:
        notes.append(
            f"There are few rows ({estimate.n:,}) for {weights} index weights, so a better "
            "direction may have been missed."
        )
    return notes


def _on_levels(estimate: Estimate) -> list[str]:
    """Name the random terms that have few rows in a level, and no quadrature."""
    family = estimate.family
    if family.name == "gaussian" and family.link.name == "identity":
        return []
    rough = [
        term.label
        for term in level_terms(estimate).values()
        if not (term.is_random and estimate.posterior)
        and estimate.n < _FEW_IN_A_LEVEL * math.prod(len(v.levels or ()) for v in factors_of(term))
    ]
    return [
        f"In this model {some(rough)} is fitted by penalized quasi-likelihood. With so few rows in "
        "each level, that biases the variance and the other effects, mostly towards zero."
    ] * bool(rough)


def _on_sizes(outcome: Outcome) -> list[str]:
    notes = []
    if grown := [
        f"{term.label} (k={term.k}{', adaptive' * (type(term) in ADAPTIVE_FORMS.values())})"
        for term in smooths(outcome.estimate).values()
        if term.growth
    ]:
        notes.append(f"The basis was enlarged to follow the data in {some(grown)}.")
    if seasons := [term.label for term in outcome.estimate.terms if term.stiffest]:
        notes.append(
            f"So that the lags cannot take over the season, {some(seasons)} is no smoother than "
            "a curve of the exposure would be."
        )
    if outcome.dependence:
        notes.append(
            f"The fine pattern along {_labels(outcome, outcome.dependence)} cannot be told from "
            "dependent noise, so a smaller basis is kept and its bands may be too narrow. If it "
            "is noise, allow for it with rho= or a random effect; if not, give a larger k, or for "
            "a cycle a term of its period, as in s(t % 25, bs='cp', period=(0, 25))."
        )
    if outcome.limit:
        notes.append(
            f"The basis of {_labels(outcome, outcome.limit)} is as large as it grows unasked, and "
            "bands may miss finer structure. Try a larger k."
        )
    slopes = tuple(i for i in outcome.missed if levels_of(outcome.estimate.terms, i))
    if slopes:
        notes.append(
            f"The residuals hold a pattern in the slope that {_labels(outcome, slopes)} does not "
            "follow, so its band is wrong. Centre its variable, as in by=center(z); otherwise the "
            "curve beside it has to undo each change of the slope."
        )
    if missed := tuple(i for i in outcome.missed if i not in slopes):
        notes.append(
            f"The residuals hold a jump, a spike or a fast cycle that "
            f"{_labels(outcome, missed)} does not follow, so its band is wrong there. Give "
            "that a term of its own, as in I(x >= 65) or s(t % 25, bs='cp', period=(0, 25)), or "
            "try bs='ad', te() or a larger k."
        )
    return notes


def _on_structure(estimate: Estimate) -> list[str]:
    notes = []
    for i, term in smooths(estimate).items():
        said = [f"the curve is {' and '.join(term.shape)}"] if term.shape else []
        owned = (j for j in estimate.design.keys.get(i, ()) if j in estimate.design.owners)
        for j in owned:
            said += _of_weights(estimate, j)
        if said:
            notes.append(f"{term.label}: {'; '.join(said)}.")
        if trend(term.shape) and not term.is_zero and _is_flat(estimate, i):
            notes.append(f"{term.label} is flat: the data do not support that shape.")
    return notes


def _of_weights(estimate: Estimate, i: int) -> list[str]:
    term = estimate.design.owners[i]
    count, zeros = len(term.variables), int(term.zeros(estimate.term_theta(i)).sum())
    edf = estimate.edf[estimate.design.angles[i]].sum()
    said = ["the covariates are quantile groups"] * (term.index.cuts is not None)
    said += [f"the weights have a {term.index.penalty} penalty"] * bool(term.index.penalty)
    said += [f"{zeros} of {count} weights are zero, and have no z"] * bool(zeros)
    return said + [f"the direction has {edf:.1f} edf"] * bool(term.index.penalty or zeros)


def _is_flat(estimate: Estimate, i: int) -> bool:
    return bool(estimate.edf[estimate.design.curves[i]].sum() < _NO_EDF)


def findings(
    estimate: Estimate, source: Source, response: Response, noise: Callable[[], Noise]
) -> list[str]:
    """Return the notes that take another pass over the rows, and so wait until they are read."""
    notes = []
    for i, term in index_terms(estimate).items():
        if len(combinations := collinearity.unidentified(estimate, i)):
            more = len(combinations) - 1
            notes.append(
                f"In {term.label}, {collinearity.in_words(estimate, i, combinations[0])} is nearly "
                f"constant, so the weight of that combination is not identified"
                + f", nor that of {more} more" * bool(more)
                + ". Remove one of these nearly collinear covariates."
            )
    notes += on_decisive_rows(estimate, source, response, noise)
    if labels := [estimate.terms[i].label for i in too_small(estimate, source, response)]:
        notes.append(
            f"k looks too small for {some(labels)}: a finer basis fits better, so bands may "
            "miss the curve. Try twice that k."
        )
    return notes


def on_decisive_rows(
    estimate: Estimate, source: Source, response: Response, noise: Callable[[], Noise]
) -> list[str]:
    """Return the notes that name rows, which a saved model holds without those names."""
    return [
        f"{DECISIVE} {estimate.terms[i].label}: {_row_names(source, positions)}. Check them, and "
        "see influence()."
        for i, positions in decisive_rows(estimate, source, response, noise).items()
    ]


def _row_names(source: Source, positions: Array) -> str:
    if isinstance(source, MemorySource):
        return (
            "row" + "s" * (len(positions) > 1) + " " + ", ".join(map(str, source.labels(positions)))
        )
    return f"those at positions {', '.join(map(str, positions))} among the fitted rows"


def _labels(outcome: Outcome, positions: Iterable[int]) -> str:
    return some([outcome.estimate.terms[i].label for i in positions])
