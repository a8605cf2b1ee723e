"""What the summary says."""

import math
from dataclasses import replace
from typing import Any

import pandas as pd

from gplsiam._typing import Array
from gplsiam.errors import some
from gplsiam.fitting.estimate import Estimate
from gplsiam.inference.covariance.family_table import family_table
from gplsiam.inference.covariance.random_tables import parameters
from gplsiam.inference.covariance.reference import check_alpha
from gplsiam.inference.covariance.weight_table import describe_rate
from gplsiam.inference.predictor import index_terms, rates, smooths
from gplsiam.inference.testing.smooth_tests import may_be_hidden
from gplsiam.report.summary.numbers import show_number, show_total
from gplsiam.report.summary.render import Section, Summary
from gplsiam.report.summary.sections import limit_headers, sections_of
from gplsiam.storage.record import Record


def summarise(results: Any, record: Record, alpha: float, exponentiate: bool) -> Summary:
    """Lay out a `GPLSIAMResults` and its record."""
    check_alpha(alpha)
    sections = (
        [] if results.classes else sections_of(results, results._estimate, alpha, exponentiate)
    )
    notes = list(results.notes)
    later = {name.capitalize(): predictor for name, predictor in results._later_predictors.items()}
    for name, other in (results.classes or later).items():
        sections += _of_predictor(str(name), other, alpha, exponentiate)
    if any(term.is_random for term in smooths(results._joint).values()):
        sections += _of_random_effects(parameters(results._joint, alpha).table(), alpha)
    if record.estimate.family.constants or record.estimate.family.n_estimated:
        sections += _of_family(family_table(results._joint, results._free_variance, alpha), alpha)
    if record.dispersion:
        notes.append(f"The scale has its own model: {record.dispersion.formula}.")
        notes += [f"Dispersion: {note}" for note in results.dispersion.notes]
    estimate = record.estimate
    for i, curve in rates(estimate).items():
        rate, *_, lower, upper = describe_rate(results._joint_widened, i, alpha)[0]
        notes.append(
            f"{curve.label}: the newest row has the weight {rate:.3g}, from {lower:.3g} to "
            f"{upper:.3g}."
        )
    tests = zip(smooths(estimate).values(), results._joint_tests[:, 1])
    untested = [term.label for term, p in tests if math.isnan(p) and not term.is_zero]
    if untested := [label for label in untested if label not in estimate.chosen]:
        notes.append(
            f"No test could be computed for {some(untested)}: its rows hold no information "
            "beyond the other terms, or the model without it cannot be fitted."
        )
    if record.cov_type != "nonrobust":
        notes += _on_hidden(results._estimate, results._tests[:, 1])
    if indices := index_terms(record.estimate).values():
        on_ratios = "A ratio is a weight over the first. " * (
            not any(t.index.structure for t in indices)
        )
        notes.append(
            "Index weights have unit norm; z tests that a covariate has no part in the index. "
            f"{on_ratios}An index's p-value allows for the search."
        )
    if any(len(term.sp) > 1 and not term.is_random for term in smooths(record.estimate).values()):
        notes.append("For a term with several penalties, such as te(), sp is their geometric mean.")
    sections = [section for section in sections if section.rows]
    return Summary("GPLSIAM Results", results.formula, _header(results, record), sections, notes)


def _on_hidden(estimate: Estimate, pvalues: Array) -> list[str]:
    terms = [(i, term) for i, term in index_terms(estimate).items() if i >= 0]
    hidden = [term.label for i, term in terms if may_be_hidden(estimate, i, pvalues[i - 1])]
    return [
        f"The curve of {some(hidden)} looks clear, but rests on too few rows, spells or clusters "
        "for a sandwich's test to tell it from noise. A model of the noise (rho=, dispersion= or a "
        "random effect) has more power."
    ] * bool(hidden)


def _of_predictor(name: str, results: Any, alpha: float, exponentiate: bool) -> list[Section]:
    sections = sections_of(results, results._estimate, alpha, exponentiate)
    titles = ("linear", "indices", "smooths")
    return [replace(section, title=f"{name}: {title}") for section, title in zip(sections, titles)]


def _of_random_effects(table: pd.DataFrame, alpha: float) -> list[Section]:
    rows = []
    for name, kind, *numbers in table.itertuples():
        deviation = show_number(numbers[0] ** 0.5) if kind == "variance" else ""
        rows.append([f"{name} {kind}", *map(show_number, numbers), deviation])
    return [Section("Random effects", ["estimate", "std err", *limit_headers(alpha), "sd"], rows)]


def _of_family(table: pd.DataFrame, alpha: float) -> list[Section]:
    rows = [[str(name), *map(show_number, row)] for name, row in table.dropna().iterrows()]
    return [Section("Family", ["estimate", "std err", *limit_headers(alpha)], rows)]


def _header(results: Any, record: Record) -> list[tuple[str, str]]:
    """Return the entries of the header, to be read down two columns."""
    # Without a saturated model, a deviance has no zero from which to count a share.
    null = results.null_deviance if record.estimate.family.is_factored else math.nan
    has_scale = record.estimate.family.has_variance or record.estimate.family.scale is None
    how = "estimated" if record.estimate.family.n_estimated else "fixed"
    error = "fixed" if record.rho_error is None else f"se {record.rho_error:.3f}"
    return [
        ("Family", results.family),
        ("Link", results.link),
        *(
            (name, f"{show_number(value)} ({how})")
            for name, value in record.estimate.family.params.items()
        ),
        *[("Scale", "modelled" if record.dispersion else show_number(results.scale))] * has_scale,
        *([("AR(1) rho", f"{record.rho:.3f} ({error})")] if record.rho is not None else []),
        ("Method", results.method),
        ("Converged", f"{'yes' if results.converged else 'NO'}, {results.n_iter} iterations"),
        ("Covariance", results.cov_type),
        ("Observations", f"{results.nobs:,}"),
        ("Total edf", show_total(results.edf_total)),
        ("Residual df", show_total(results.df_resid)),
        ("Log-likelihood", show_total(results.llf)),
        ("Deviance", show_total(results.deviance)),
        (
            "Deviance explained",
            f"{1 - results.deviance / null:.1%}" if 0 < null < math.inf else "-",
        ),
        ("AIC", show_total(results.aic)),
        ("BIC", show_total(results.bic)),
    ]
