"""What the summary of pooled imputations says."""

from dataclasses import replace
from typing import Any

import pandas as pd

from gplsiam.inference.answers import exponentiated
from gplsiam.report.summary.numbers import show_number, show_pvalue
from gplsiam.report.summary.render import Section, Summary
from gplsiam.report.summary.sections import limit_headers


def summarise_pooled(pooled: Any, alpha: float, exponentiate: bool) -> Summary:
    """Lay out a `PooledResults`."""
    first = pooled.fits[0]
    header = [
        ("Family", first.family),
        ("Link", first.link),
        ("Covariance", first.cov_type),
        ("Imputations", str(len(pooled.fits))),
        ("Observations", f"{first.nobs:,}"),
        ("Converged", "yes" if all(each.converged for each in pooled.fits) else "NO"),
    ]
    sections = []
    names = list(map(str, first.classes)) or ["", *map(str.capitalize, first._later_predictors)]
    for name, predictor in zip(names, pooled.predictors):
        titled = _sections(predictor, alpha, exponentiate)
        sections += [
            replace(each, title=f"{name}: {each.title}") if name else each for each in titled
        ]
    notes = [*pooled.notes, "fmi is the fraction of the information that is missing."]
    return Summary(
        "Pooled GPLSIAM Results",
        pooled.formula,
        header,
        [each for each in sections if each.rows],
        notes,
    )


def _sections(pooled: Any, alpha: float, exponentiate: bool) -> list[Section]:
    headers = ["coef", "std err", "P>|t|", *limit_headers(alpha), "fmi"]
    table, first = pooled._linear(alpha).rename(columns={"estimate": "coef"}), headers[:2]
    if exponentiate:
        first, shown = ["exp(coef)", "se(coef)"], ["coef", "se", "lower", "upper"]
        table[shown] = exponentiated(table[shown].to_numpy().T).T
    linear = [[name, *_cells(row)] for name, row in table.iterrows()]
    weights = []
    for label, of_index in pooled._weights(alpha).groupby(level=0, sort=False):
        weights += [
            [label],
            *([f"  {name}", *_cells(row)] for (_, name), row in of_index.iterrows()),
        ]
    smooths = [
        [label, f"{row['edf']:.2f}", show_pvalue(row["pvalue"])]
        for label, row in pooled.smooth_table.iterrows()
    ]
    return [
        Section("Linear coefficients", first + headers[2:], linear),
        Section("Index coefficients", headers, weights),
        Section("Smooth terms", ["edf", "p-value"], smooths),
    ]


def _cells(row: pd.Series) -> list[str]:
    coef, se, lower, upper = map(show_number, row[["coef", "se", "lower", "upper"]])
    return [coef, se, show_pvalue(row["pvalue"]), lower, upper, f"{row['missing_information']:.2f}"]
