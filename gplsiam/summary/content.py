"""What the summary says."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from gplsiam.inference.coefficients import critical_value
from gplsiam.inference.predictor import index_terms, linear_term, smooths
from gplsiam.inference.weights import index_table
from gplsiam.record import Record
from gplsiam.summary.render import Section, Summary
from gplsiam.terms.index.term import IndexTerm

_MOST_WEIGHTS = 24  # of one index that are all listed
_MOST_FREE_WEIGHTS = 40
_CHOSEN_WEIGHTS = 15


def summarise(results: Any, record: Record, alpha: float) -> Summary:
    """Lay out a `GPLSIAMResults` and its record."""
    critical_value(alpha)
    sections = [
        _linear(results, record, alpha),
        _indices(results, record, alpha),
        _smooths(results),
    ]
    notes = list(results.notes)
    if record.dispersion:
        sections += _of_scale(results.dispersion, record.dispersion, alpha)
        notes.append(f"The scale has its own model: {record.dispersion.formula}.")
        notes += [f"Dispersion: {note}" for note in results.dispersion.notes]
    notes += [
        f"{label}: variance {_number(variance)}, standard deviation {_number(variance**0.5)}."
        for label, variance in results.random_variances.items()
    ]
    tests = zip(smooths(record.estimate).values(), results.smooth_table["pvalue"])
    if untested := [term.label for term, p in tests if math.isnan(p) and not term.is_zero]:
        notes.append(
            f"No test could be computed for {'; '.join(untested)}: its rows hold no information "
            "beyond the other terms, or the model without it cannot be fitted."
        )
    if indices := index_terms(record.estimate).values():
        on_ratios = "A ratio is a weight over the first. " * (not any(t.structure for t in indices))
        notes.append(
            "Index weights have unit norm; z tests that a covariate has no part in the index. "
            f"{on_ratios}An index's p-value allows for the search."
        )
    if any(len(term.sp) > 1 for term in smooths(record.estimate).values()):
        notes.append("For a term with several penalties, such as te(), sp is their geometric mean.")
    sections = [section for section in sections if section.rows]
    return Summary("GPLSIAM Results", results.formula, _header(results, record), sections, notes)


def _of_scale(results: Any, record: Record, alpha: float) -> list[Section]:
    sections = [
        _linear(results, record, alpha),
        _indices(results, record, alpha),
        _smooths(results),
    ]
    titles = ("Dispersion: linear", "Dispersion: indices", "Dispersion: smooths")
    return [replace(section, title=title) for section, title in zip(sections, titles)]


def _number(value: float) -> str:
    """Show about four significant digits in at most nine characters."""
    if math.isnan(value):
        return "-"
    if value and not 1e-3 <= abs(value) < 1e6:
        return f"{value:.2e}"
    size = abs(value)
    decimals = 4 if size < 10 else 3 if size < 100 else 2 if size < 1e4 else 0
    return f"{value:.{decimals}f}"


def _statistic(value: float) -> str:
    return "-" if math.isnan(value) else f"{value:.2f}" if abs(value) < 1e5 else f"{value:.1e}"


def _total(value: float) -> str:
    return f"{value:,.2f}" if 1 <= abs(value) < 1e12 else _number(value)


def _pvalue(value: float) -> str:
    return "-" if math.isnan(value) else "<0.001" if value < 0.001 else f"{value:.3f}"


def _header(results: Any, record: Record) -> list[tuple[str, str]]:
    """Return the entries of the header, to be read down two columns."""
    null = results.null_deviance
    how = "estimated" if record.estimate.family.n_estimated else "fixed"
    error = "fixed" if record.rho_error is None else f"se {record.rho_error:.3f}"
    return [
        ("Family", results.family),
        ("Link", results.link),
        *((name, f"{_number(value)} ({how})") for name, value in results.family_params.items()),
        ("Scale", "modelled" if record.dispersion else _number(results.scale)),
        *([("AR(1) rho", f"{record.rho:.3f} ({error})")] if record.rho is not None else []),
        ("Method", results.method),
        ("Converged", f"{'yes' if results.converged else 'NO'}, {results.n_iter} iterations"),
        ("Covariance", results.cov_type),
        ("Observations", f"{results.nobs:,}"),
        ("Total edf", _total(results.edf_total)),
        ("Residual df", _total(results.df_resid)),
        ("Log-likelihood", _total(results.llf)),
        ("Deviance", _total(results.deviance)),
        (
            "Deviance explained",
            f"{1 - results.deviance / null:.1%}" if 0 < null < math.inf else "-",
        ),
        ("AIC", _total(results.aic)),
        ("BIC", _total(results.bic)),
    ]


def _linear(results: Any, record: Record, alpha: float) -> Section:
    limits = results.conf_int(alpha)
    columns = [results.params, results.bse, results.tvalues, results.pvalues, limits[0], limits[1]]
    rows = [
        [name, _number(coef), _number(se), _statistic(z), _pvalue(p), _number(low), _number(high)]
        for name, coef, se, z, p, low, high in zip(linear_term(record.estimate).names(), *columns)
    ]
    headers = ["coef", "std err", "z", "P>|z|", *_limit_headers(alpha)]
    return Section("Linear coefficients", headers, rows)


def _limit_headers(alpha: float) -> list[str]:
    return [f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]


def _indices(results: Any, record: Record, alpha: float) -> Section:
    table = results.index_coefs if alpha == 0.05 else index_table(results._widened, alpha)
    terms = index_terms(record.estimate).values()
    # Ratios to the first weight mean nothing where that may be zero; limits take their place.
    has_ratios = not any(term.structure for term in terms)
    rows = []
    for term in terms:
        own = table.loc[term.label]
        last = (
            _ratios(results, term)
            if has_ratios
            else own[["lower", "upper"]].map(_number).to_numpy()
        )
        shown = _shown(own, term)
        rows.append([term.label])
        for j, row in zip(shown, own.iloc[shown].itertuples()):
            tests = [_statistic(row.z), _pvalue(row.pvalue)]
            rows.append([f"  {row.Index}", _number(row.coef), _number(row.se), *tests, *last[j]])
        if hidden := len(own) - len(shown):
            rows.append([f"  ... and {hidden} more in index_coefs"])
    headers = ["ratio", "ratio se"] if has_ratios else _limit_headers(alpha)
    return Section("Index coefficients", ["coef", "std err", "z", "P>|z|", *headers], rows)


def _ratios(results: Any, term: IndexTerm) -> list[list[str]]:
    # Each term's ratios end its run of coefficients.
    params = results.params
    end = params.index.get_indexer_for([f"{term.label}.{term.variables[-1].name}"])[-1] + 1
    own = slice(end - term.n_angles, end)
    pairs = zip(params.iloc[own], results.bse.iloc[own])
    return [["1", ""], *([_number(ratio), _number(se)] for ratio, se in pairs)]


def _shown(weights: Any, term: IndexTerm) -> list[int]:
    """Return the positions of all weights if they are few, or else of some that tell the most."""
    count = len(weights)
    if count <= _MOST_WEIGHTS or (count <= _MOST_FREE_WEIGHTS and not term.structure):
        return list(range(count))
    if term.penalty == "smooth":
        return np.linspace(0, count - 1, _CHOSEN_WEIGHTS).round().astype(int).tolist()
    shares = weights["share"].to_numpy()
    largest = np.argsort(-shares, kind="stable")[:_CHOSEN_WEIGHTS]
    return sorted(largest[shares[largest] > 0].tolist())


def _smooths(results: Any) -> Section:
    rows = [
        [
            row.Index,
            f"{row.edf:.2f}",
            str(row.k),
            _number(row.sp),
            _statistic(row.statistic),
            _pvalue(row.pvalue),
        ]
        for row in results.smooth_table.itertuples()
    ]
    return Section("Smooth terms", ["edf", "k", "sp", "chi2", "p-value"], rows)
