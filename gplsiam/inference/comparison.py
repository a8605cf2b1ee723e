"""Test a fit against a smaller one that it contains."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from gplsiam.errors import GPLSIAMError
from gplsiam.families.response import Response
from gplsiam.fitting.estimate import Estimate
from gplsiam.inference.coefficients import coefficients
from gplsiam.inference.hypotheses import chi_square
from gplsiam.inference.likelihood import Likelihood
from gplsiam.inference.predictor import index_terms, linear_term, smooths
from gplsiam.inference.smooth_tests import curve_test, fit_without, index_test, variance_test
from gplsiam.sources.base import Source


@dataclass(frozen=True)
class Comparison:
    """The name of a test, its degrees of freedom, its statistic and its p-value."""

    test: str
    df: float
    statistic: float
    pvalue: float


def new_indices(small: Estimate, large: Estimate) -> list[int]:
    """Return the indices whose direction has no meaning in the smaller model."""
    labels = {term.label for term in large.terms}
    replaced = [set(term.variables) for term in smooths(small).values() if term.label not in labels]
    old = {term.label for term in small.terms}
    return [
        i
        for i, term in index_terms(large).items()
        if term.label not in old and not any(each <= set(term.variables) for each in replaced)
    ]


def by_deviance(
    small: Estimate, large: Estimate, fits: tuple[Likelihood, Likelihood]
) -> Comparison:
    """The likelihood-ratio test, or the F test if the scale is estimated."""
    df = float(large.test_edf.sum() - small.test_edf.sum())
    # Deviances under different values of θ and the like cannot be subtracted.
    drop = fits[0].deviance - fits[1].deviance
    drop = 2 * (fits[1].llf - fits[0].llf) if len(large.family.free) else drop / large.scale
    # With a small fraction of a degree of freedom, any drop at all would look significant.
    rank, drop = max(df, 1.0), max(drop, 0.0)
    if large.family.scale is None:
        pvalue = special.fdtrc(rank, max(large.df_resid, 0.5), drop / rank)
        return Comparison("F", df, drop / rank, float(pvalue))
    return Comparison("chi2", df, drop, float(special.chdtrc(rank, drop)))


def by_scores(
    small: Estimate, large: Estimate, source: Source | None, response: Response
) -> Comparison:
    """Test each addition alone, an index with allowance for its search, and apply Bonferroni."""
    if source is None:
        raise GPLSIAMError("Testing an added index needs the larger model's training rows.")
    new, old = new_indices(small, large), {term.label for term in small.terms}
    null = fit_without(large, tuple(new), source, response)
    tests = [index_test(null, source, large.terms[i], robust=False) for i in new]
    for i, term in smooths(large).items():
        if i not in new and term.label not in old:
            tests.append(variance_test(large, i) if term.is_random else curve_test(large, i))
    if names := [x for x in linear_term(large).names() if x not in linear_term(small).names()]:
        table = coefficients(large)
        test = chi_square(
            table.params[names].to_numpy(), table.covariance.loc[names, names].to_numpy()
        )
        tests.append((test.statistic, test.pvalue))
    statistic, pvalue = min(tests, key=lambda test: np.nan_to_num(test[1], nan=1.0))
    df = float(large.test_edf.sum() - small.test_edf.sum())
    return Comparison("score", df, statistic, min(pvalue * len(tests), 1.0))
