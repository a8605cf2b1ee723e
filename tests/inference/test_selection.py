"""Predictions from some of the terms, the design matrix, and the tests of one fit's terms."""

import numpy as np
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

from gplsiam import GPLSIAMError, anova, gam

FORMULA = "count ~ g + poly(o, 2) + s(x, by=g) + si(b, a) + s(c, w, k=8) + offset(log(w))"


@pytest.fixture(scope="module")
def rows(make):
    return make(600)


@pytest.fixture(scope="module")
def res(rows):
    return gam(FORMULA, rows, "poisson")


def test_terms_can_be_kept_or_left_out(rows, res):
    parts = res.predict(rows, "terms")
    rest = parts.drop(columns=["g", *parts.filter(like="s(x)")])
    assert_allclose(
        res.predict(rows.drop(columns="x"), "linear", exclude=["s(x)", "g"]), rest.sum(axis=1)
    )
    assert_allclose(res.predict(rows, terms="si(b,a)"), np.exp(parts["si(b, a)"] + parts["offset"]))
    assert list(res.predict(rows, "terms", terms=["(Intercept)", "g"])) == [
        "Intercept",
        "g",
        "offset",
    ]
    with pytest.raises(GPLSIAMError, match="No term has the label"):
        res.predict(rows, exclude="s(z)")


@pytest.mark.parametrize("exclude", [None, ["g", "s(c, w)"]])
def test_the_design_times_params_is_the_linear_predictor(rows, res, exclude):
    design = res.predict(rows, "design", exclude=exclude)
    assert_allclose(
        design @ res.params + np.log(rows["w"]),
        res.predict(rows, "linear", exclude=exclude),
        atol=1e-6,
    )


def test_errors_on_the_link_scale_follow_from_the_design(rows):
    res = gam("count ~ g + I(o + 1e6) + s(x) + ti(a, b)", rows, "poisson")
    design = res.predict(rows, "design", exclude=["Intercept", "I(o + 1000000.0)", "s(x)"])
    table = res.get_prediction(rows, which="linear", terms=["g", "ti(a, b)"]).summary_frame()
    assert_allclose(
        table["mean_se"] ** 2, (design @ res.cov_params() * design).sum(axis=1), rtol=1e-5
    )


def test_linear_terms_are_tested_as_in_statsmodels(rows):
    formula = "y ~ g + x + g:a"
    ours = gam(formula, rows)
    theirs = smf.ols(formula, rows).fit()
    tests = theirs.wald_test_terms(scalar=True).table.drop("Intercept")
    table = anova(ours).loc[tests.index]
    assert_allclose(table["statistic"] / table["df"], tests["statistic"].astype(float))
    assert ours.rsquared_adj == pytest.approx(theirs.rsquared_adj)


def test_one_fit_lists_its_smooths_too(res):
    assert_allclose(anova(res).query("kind == 'smooth'")["pvalue"], res.smooth_table["pvalue"])
