"""The summary's tables of linear coefficients, index weights and smooths, each kept short."""

from collections import Counter
from collections.abc import Iterator, Mapping
from itertools import groupby
from typing import Any

import numpy as np

from gplsiam._typing import Array
from gplsiam.fitting.estimate import Estimate
from gplsiam.inference.averaging.widen import vague_indices
from gplsiam.inference.covariance import weight_table
from gplsiam.inference.covariance.coefficients import of_term, of_variable, reference_of, size_of
from gplsiam.inference.predictor import linear_term, owned_indices, smooths
from gplsiam.report.summary.numbers import show_number, show_pvalue, show_statistic
from gplsiam.report.summary.render import Section
from gplsiam.terms.moving import MovingTerm
from gplsiam.terms.smooth import Smooth

_MOST_WEIGHTS = 24  # of one index that are all listed
_MOST_FREE_WEIGHTS = 40
_CHOSEN_WEIGHTS = 15
_MOST_LEVELS = 31  # groups of one call, or columns of one linear term, that are all listed
_CHOSEN_LEVELS = 5
_LIMITS = [weight_table.COLUMNS.index(name) for name in ("lower", "upper")]


def sections_of(
    results: Any, estimate: Estimate, alpha: float, exponentiate: bool
) -> list[Section]:
    """Return the three tables of one predictor."""
    return [
        _linear(estimate, alpha, exponentiate),
        _indices(results, estimate, alpha),
        _smooths(results._tests, estimate),
    ]


def limit_headers(alpha: float) -> list[str]:
    return [f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]


def _test_headers(estimate: Estimate) -> list[str]:
    letter = "t" if estimate.has_own_df or np.isfinite(estimate.df) else "z"
    return [letter, f"P>|{letter}|"]


def _tested(coef: float, se: float, z: float, pvalue: float) -> list[str]:
    return [show_number(coef), show_number(se), show_statistic(z), show_pvalue(pvalue)]


def _linear(estimate: Estimate, alpha: float, exponentiate: bool) -> Section:
    owners = linear_term(estimate).owners()
    report, errors = of_term(estimate, 0)
    reference = reference_of(estimate, 0, report)
    reach = reference.critical_value(alpha) * errors
    pvalues = reference.two_sided(report.values / errors)
    pvalues = np.where(np.isin(owners, estimate.chosen), np.nan, pvalues)
    values = np.array([report.values, report.values - reach, report.values + reach])
    with np.errstate(over="ignore"):
        values = np.exp(values) if exponentiate else values
    rows = []
    for owner, run in groupby(range(len(owners)), owners.__getitem__):
        places = list(run)
        shown = places if len(places) <= _MOST_LEVELS else places[:_CHOSEN_LEVELS]
        for j in shown:
            tested = _tested(values[0, j], errors[j], report.values[j] / errors[j], pvalues[j])
            rows.append([report.names[j], *tested, *map(show_number, values[1:, j])])
        if hidden := len(places) - len(shown):
            rows.append([f"... and {hidden:,} more of {owner} in params"])
    headers = ["exp(coef)", "se(coef)"] if exponentiate else ["coef", "std err"]
    headers += [*_test_headers(estimate), *limit_headers(alpha)]
    return Section("Linear coefficients", headers, rows)


def _listed(terms: Mapping[int, Smooth]) -> Iterator[tuple[int, int]]:
    """Yield the position of each term to show, and the number of groups left out after it."""
    counts = Counter(term.call_name for term in terms.values() if term.group)
    for i, term in terms.items():
        count = counts[term.call_name]
        if not term.group or count <= _MOST_LEVELS:
            yield i, 0
        elif term.group.code < _CHOSEN_LEVELS:
            yield i, (count - _CHOSEN_LEVELS) * (term.group.code == _CHOSEN_LEVELS - 1)


def _indices(results: Any, estimate: Estimate, alpha: float) -> Section:
    terms = owned_indices(estimate)
    listed = dict(_listed(terms))
    # Ratios to the first weight mean nothing where that may be zero; limits take their place.
    has_ratios = not any(term.index.structure for term in terms.values())
    if not has_ratios or listed.keys() & vague_indices(estimate):
        estimate = results._widened
    rows = []
    for i, hidden_groups in listed.items():
        term = terms[i]
        tests = weight_table.tests(estimate, i)
        if has_ratios:
            last = _ratios(estimate, i)
        else:
            limits = weight_table.describe(estimate, i, alpha)[:, _LIMITS]
            last = [list(map(show_number, limit)) for limit in limits]
        shown = _shown(term.weights(estimate.term_theta(i), standardised=True)[0], term)
        rows.append([term.index_label])
        rows += [[f"  {term.variables[j].name}", *_tested(*tests[j]), *last[j]] for j in shown]
        if hidden := len(tests) - len(shown):
            rows.append([f"  ... and {hidden} more in index_coefs"])
        if hidden_groups:
            rows.append([f"... and {hidden_groups} more groups in index_coefs"])
    headers = ["ratio", "ratio se"] if has_ratios else limit_headers(alpha)
    return Section(
        "Index coefficients", ["coef", "std err", *_test_headers(estimate), *headers], rows
    )


def _ratios(estimate: Estimate, i: int) -> list[list[str]]:
    report, errors = of_variable(estimate, i)
    pairs = zip(report.values, errors)
    return [["1", ""], *([show_number(ratio), show_number(se)] for ratio, se in pairs)]


def _shown(standardised: Array, term: MovingTerm) -> list[int]:
    """Return the positions of all weights if they are few, or else of some that tell the most."""
    count = len(standardised)
    if count <= _MOST_WEIGHTS or (count <= _MOST_FREE_WEIGHTS and not term.index.structure):
        return list(range(count))
    if term.index.penalty == "smooth":
        return np.linspace(0, count - 1, _CHOSEN_WEIGHTS).round().astype(int).tolist()
    shares = np.abs(standardised)
    largest = np.argsort(-shares, kind="stable")[:_CHOSEN_WEIGHTS]
    return sorted(largest[shares[largest] > 0].tolist())


def _smooths(tests: Array, estimate: Estimate) -> Section:
    terms = smooths(estimate)
    rows = []
    for i, hidden_groups in _listed(terms):
        edf, k, sp = size_of(estimate, i)
        statistic, pvalue = tests[i - 1]
        sizes = [f"{edf:.2f}", str(k), show_number(sp)]
        rows.append([terms[i].label, *sizes, show_statistic(statistic), show_pvalue(pvalue)])
        if hidden_groups:
            rows.append([f"... and {hidden_groups} more groups in smooth_table"])
    return Section("Smooth terms", ["edf", "k", "sp", "chi2", "p-value"], rows)
