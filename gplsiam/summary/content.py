"""What the summary says."""

import math
from typing import Any

from gplsiam.inference.coefficients import critical_value
from gplsiam.inference.predictor import index_terms, linear_term, smooths
from gplsiam.record import Record
from gplsiam.summary.render import Section, Summary


def summarise(results: Any, record: Record, alpha: float) -> Summary:
    """Lay out a `GPLSIAMResults` and its record."""
    critical_value(alpha)
    sections = [_linear(results, record, alpha), _indices(results, record), _smooths(results)]
    notes = list(results.notes)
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
    if index_terms(record.estimate):
        notes.append(
            "Index weights have unit norm; z tests that a covariate has no part in the index. A "
            "ratio is a weight over the first. An index's p-value allows for the search."
        )
    if any(len(term.sp) > 1 for term in smooths(record.estimate).values()):
        notes.append("For te(), sp is the geometric mean over the two margins.")
    sections = [section for section in sections if section.rows]
    return Summary("GPLSIAM Results", results.formula, _header(results, record), sections, notes)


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
    return [
        ("Family", results.family),
        ("Link", results.link),
        *((name, f"{_number(value)} ({how})") for name, value in results.family_params.items()),
        ("Scale", _number(results.scale)),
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
    headers = ["coef", "std err", "z", "P>|z|", f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]
    return Section("Linear coefficients", headers, rows)


def _indices(results: Any, record: Record) -> Section:
    weights = results.index_coefs.itertuples()
    params = results.params
    bse = results.bse
    rows = []
    for term in index_terms(record.estimate).values():
        rows.append([term.label])
        # Each term's ratios end its run of coefficients.
        last = params.index.get_indexer_for([f"{term.label}.{term.variables[-1].name}"])[-1]
        for j, (variable, row) in enumerate(zip(term.variables, weights)):
            at = last - term.n_angles + j
            ratio = [_number(params.iloc[at]), _number(bse.iloc[at])] if j else ["1", ""]
            tests = [_statistic(row.z), _pvalue(row.pvalue)]
            rows.append([f"  {variable.name}", _number(row.coef), _number(row.se), *tests, *ratio])
    return Section(
        "Index coefficients", ["coef", "std err", "z", "P>|z|", "ratio", "ratio se"], rows
    )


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
