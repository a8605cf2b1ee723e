"""The tables of `anova`: which test suits two fits, given their source of error."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from gplsiam.errors import GPLSIAMError
from gplsiam.inference import pooling
from gplsiam.inference.predictor import rates, smooths
from gplsiam.inference.testing import comparison
from gplsiam.inference.testing.comparison import Comparison
from gplsiam.inference.testing.hypotheses import are_zero, linear_tests
from gplsiam.inference.testing.mixed_comparison import (
    adds_first_effects,
    adds_variances,
    by_marginal_likelihood,
    by_variance_tests,
)
from gplsiam.results import nesting
from gplsiam.results.fitted_model import GPLSIAMResults


def of_terms(results: Any) -> pd.DataFrame:
    """Return a test of each term of one model."""
    rows = {label: ("linear", *row) for label, row in linear_tests(results._coefficients).items()}
    for row in results.smooth_table.itertuples():
        rows[row.Index] = ("smooth", row.edf, row.statistic, row.pvalue)
    table = pd.DataFrame.from_dict(rows, "index", columns=["kind", "df", "statistic", "pvalue"])
    return table.assign(
        pvalue=table["pvalue"].mask(table.index.isin(results._fits[0]._joint.chosen))
    )


def of_fits(results: Sequence[Any]) -> pd.DataFrame:
    """Return a test of each model against the one before."""
    if len({len(each._fits) for each in results}) > 1:
        raise GPLSIAMError("anova needs each model fitted to the same imputations, or none pooled.")
    tests = [Comparison("", np.nan, np.nan, np.nan)]
    tests += [_compare(small, large) for small, large in pairwise(results)]
    columns: dict[str, Any] = {
        name: [np.mean([getattr(fit, name) for fit in each._fits]) for each in results]
        for name in ("df_resid", "deviance", "aic")
    }
    columns["df_diff"] = [test.df for test in tests]
    columns |= {name: [getattr(t, name) for t in tests] for name in ("test", "statistic", "pvalue")}
    return pd.DataFrame(columns)


def _compare(small: Any, large: Any) -> Comparison:
    tests = [_compare_fits(*pair) for pair in zip(small._fits, large._fits)]
    is_pooled = len(tests) > 1
    if (is_pooled or tests[0].test == "Wald") and len(added := _added_columns(small, large)):
        statistic, rank, pvalue = are_zero(large._coefficients, added)
        return Comparison("Wald", rank, statistic, pvalue)
    if not is_pooled:
        return tests[0]
    df, statistics, pvalues = np.transpose([[t.df, t.statistic, t.pvalue] for t in tests])
    pvalue = float(pooling.pooled_pvalues(pvalues[:, None])[0])
    return replace(tests[0], df=df.mean(), statistic=statistics.mean(), pvalue=pvalue)


def _added_columns(small: Any, large: Any) -> Any:
    """Return the places of the linear coefficients that are added, if they are all that is."""
    before, after = (
        coefficients.names[coefficients.owners != ""]
        for coefficients in (small._coefficients, large._coefficients)
    )
    rest = [
        [(term.predictor, term.label) for term in smooths(each._joint).values()]
        + [
            t.names()
            for t in each._joint.design.linear.values()
            if t.predictor and not each.classes
        ]
        for each in (small, large)
    ]
    if rest[0] != rest[1] or not set(before) <= set(after):
        return []
    return np.flatnonzero(large._coefficients.names.isin(after.difference(before)))


def _compare_fits(small: GPLSIAMResults, large: GPLSIAMResults) -> Comparison:
    if small._sandwich and not large._sandwich:
        raise GPLSIAMError(
            "anova takes its errors from the larger fit, so give that the smaller's cov_type= too."
        )
    rows = nesting.shared_rows(small._record, small._source, large._record, large._source)
    if rates(small._joint) or rates(large._joint):
        raise GPLSIAMError(
            "anova cannot allow for the rate of ewma(). See smooth_table, or compare by aic."
        )
    if large._joint.family.has_risk_sets and rows is not None:
        rows = nesting.shared_episodes(small._record, large._record, rows, large._follow_up)
    hosts = nesting.require_nested(small._record, large._record, rows)
    estimates = small._joint, large._joint
    likelihoods = small._totals, large._totals
    has_own_noise = nesting.estimate_their_noise(small._record, large._record)
    if adds_variances(*estimates):
        return by_marginal_likelihood(*estimates)
    if adds_first_effects(*estimates):
        return by_variance_tests(large._joint)
    if has_own_noise:
        null = nesting.under_noise_of(small._record, rows)
        estimates = null[0], large._joint
        likelihoods = null[1], large._totals
    # Random effects take up what a smaller fit lacks, so its deviance hardly shows that.
    needs_scores = bool(large._sandwich or small._joint.variance_errors)
    if comparison.new_indices(*estimates):
        return comparison.by_scores(*estimates, hosts, rows, large._sandwich)
    is_narrower = large._joint.design.n_free < small._joint.design.n_free
    # A basis may have grown in the smaller fit alone, and then the deviances cannot be compared.
    # Wald's test has no power against a coefficient that the data send to infinity.
    is_finite = large._joint.prior_axes is None
    if (is_narrower or (needs_scores and is_finite)) and len(_added_columns(small, large)):
        return Comparison("Wald", np.nan, np.nan, np.nan)
    if (
        is_narrower
        and large.edf_total < small.edf_total - 1
        and large.deviance > likelihoods[0].deviance
    ):
        raise GPLSIAMError("anova needs the smallest model first; reorder the fits.")
    if not needs_scores:
        test = comparison.by_deviance(*estimates, likelihoods)
        return comparison.confirmed(test, *estimates, rows)
    return comparison.by_scores(*estimates, hosts, rows, large._sandwich)
