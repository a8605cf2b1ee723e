"""Compare two fits that differ in their random effects."""

import numpy as np

from gplsiam.errors import GPLSIAMError
from gplsiam.fitting.estimate import Estimate
from gplsiam.inference.covariance.random_tables import random_terms
from gplsiam.inference.testing.comparison import Comparison
from gplsiam.inference.testing.smooth_tests import plain_test
from gplsiam.inference.testing.variance_tests import on_boundary
from gplsiam.terms.random_effect import RandomEffect


def _adds_effects(small: Estimate, large: Estimate) -> bool:
    """Tell whether some effect is new, and not only a correlation."""

    def is_new(term: RandomEffect, name: str) -> bool:
        place = term.predictor, term.group, term.multiplier
        return not any(
            (t.predictor, t.group, t.multiplier) == place and t.groups_like(term)
            for t in random_terms(small).values()
            if name in t.column_names
        )

    return any(is_new(t, name) for t in random_terms(large).values() for name in t.column_names)


def _n_parameters(estimate: Estimate) -> int:
    terms = {t.tie or i: t for i, t in random_terms(estimate).items() if None in t.sp}
    return sum(len(t.sp) * (len(t.sp) + 1) // 2 for t in terms.values())


def _others(estimate: Estimate) -> set[object]:
    """Return the terms that are not random, and the linear columns."""
    linear, random = estimate.design.linear, random_terms(estimate)
    rest = {
        (t.predictor, t.label) for i, t in enumerate(estimate.terms) if i not in {*linear, *random}
    }
    return {*rest, *((t.predictor, name) for t in linear.values() for name in t.names())}


def adds_variances(small: Estimate, large: Estimate) -> bool:
    """Tell whether the larger fit adds to the covariances of a model that has some already."""
    has_both = small.variance_errors and large.variance_errors
    return bool(has_both and _n_parameters(large) > _n_parameters(small))


def adds_first_effects(small: Estimate, large: Estimate) -> bool:
    """Tell whether random effects are all that the larger fit adds to a model that has none."""
    has_first = large.variance_errors and not random_terms(small)
    return bool(has_first and _others(small) == _others(large))


def by_variance_tests(large: Estimate) -> Comparison:
    """The test of each variance, joined by Bonferroni's rule."""
    tests = np.array([plain_test(large, i) for i in random_terms(large)])
    statistic, pvalue = tests[np.nan_to_num(tests[:, 1], nan=np.inf).argmin()]
    name = "chi2" if large.variance_errors and large.variance_errors.ratios else "score"
    return Comparison(name, _n_parameters(large), statistic, min(pvalue * len(tests), 1))


def by_marginal_likelihood(small: Estimate, large: Estimate) -> Comparison:
    """The likelihood-ratio test, in which a variance of zero is on the boundary."""
    assert small.variance_errors and large.variance_errors
    if _others(small) != _others(large):
        raise GPLSIAMError(
            "These fits differ in their random effects and in other terms too. Test one change at "
            "a time, with a fit between the two."
        )
    df = _n_parameters(large) - _n_parameters(small)
    statistic = max(small.variance_errors.criterion - large.variance_errors.criterion, 0)
    pvalue = on_boundary(statistic, df, _adds_effects(small, large))
    return Comparison("chi2", df, statistic, pvalue)
