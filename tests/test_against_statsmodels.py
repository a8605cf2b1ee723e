import numpy as np
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.genmod import families

from gplsiam import GPLSIAMError, anova, gam

links = families.links
CASES = [
    ("y", families.Gaussian()),
    ("count", families.Poisson()),
    ("count", families.NegativeBinomial(alpha=0.5)),
    ("event", families.Binomial()),
    ("event", families.Binomial(links.Probit())),
    ("event", families.Binomial(links.CLogLog())),
    ("positive", families.Gamma(links.Log())),
    ("positive", families.InverseGaussian(links.Log())),
]


@pytest.mark.parametrize(("response", "family"), CASES)
def test_glm(data, response, family):
    formula = f"{response} ~ g + x + a + a:x"
    ours = gam(formula, data, family, weights="w", offset="o")
    model = smf.glm(formula, data, family=family, var_weights=data["w"], offset=data["o"])
    theirs = model.fit(tol=1e-13, tol_criterion="params")
    assert sorted(ours.params.index) == sorted(theirs.params.index)
    for member in ("params", "bse", "pvalues", "fittedvalues", "resid_pearson", "resid_deviance"):
        assert_allclose(getattr(ours, member), getattr(theirs, member), rtol=1e-6, atol=1e-6)
    for member in ("deviance", "scale", "df_resid", "pearson_chi2"):
        assert getattr(ours, member) == pytest.approx(getattr(theirs, member), rel=1e-6)
    assert_allclose(ours.conf_int(0.1), theirs.conf_int(0.1), atol=1e-6)


def test_information_criteria(data):
    ours = gam("count ~ g + x", data, "poisson")
    theirs = smf.glm("count ~ g + x", data, family=families.Poisson()).fit()
    assert_allclose([ours.llf, ours.aic, ours.bic], [theirs.llf, theirs.aic, theirs.bic_llf])


@pytest.mark.parametrize("cov_type", ["HC0", "HC1"])
def test_sandwich(data, cov_type):
    theirs = smf.ols("positive ~ g + x", data).fit(cov_type=cov_type)
    assert_allclose(gam("positive ~ g + x", data, cov_type=cov_type).bse, theirs.bse, rtol=1e-6)


def test_clusters(data):
    data["site"] = np.arange(len(data)) // 10
    model = smf.glm("count ~ g + x", data, family=families.Poisson())
    theirs = model.fit(cov_type="cluster", cov_kwds={"groups": data["site"]})
    for groups in ("site", data["site"].astype(str).to_numpy()):
        ours = gam("count ~ g + x", data, "poisson", cov_type="cluster", groups=groups)
        assert_allclose(ours.bse, theirs.bse, rtol=1e-6)


@pytest.mark.parametrize("text", ["x = a", "a = -1", "g[T.q] - g[T.r] = 0.5, 2 * x = 1"])
def test_hypotheses(data, text):
    ours, theirs = gam("y ~ g + x + a", data), smf.glm("y ~ g + x + a", data).fit()
    assert_allclose(
        ours.t_test(text).summary_frame(), theirs.t_test(text).summary_frame(), atol=1e-7
    )
    expected = theirs.wald_test(text, scalar=True)
    assert ours.wald_test(text).statistic == pytest.approx(expected.statistic)
    assert ours.wald_test(text).pvalue == pytest.approx(expected.pvalue)
    assert "chi2" in str(ours.wald_test(text))


def test_prediction_intervals(data):
    ours = gam("count ~ g + x", data, "poisson").get_prediction(data).summary_frame(0.1)
    theirs = smf.glm("count ~ g + x", data, family=families.Poisson()).fit().get_prediction(data)
    assert_allclose(ours, theirs.summary_frame(0.1), rtol=1e-5)


def test_anova_is_the_f_test(data):
    small, large = "y ~ x", "y ~ x + g + c"
    statistic, pvalue, df = smf.ols(large, data).fit().compare_f_test(smf.ols(small, data).fit())
    row = anova(gam(small, data), gam(large, data)).iloc[1]
    assert row["test"] == "F"
    assert_allclose([row["statistic"], row["pvalue"], row["df_diff"]], [statistic, pvalue, df])


def test_a_changed_variance_or_link_is_refused(data):
    family = families.Poisson()
    family.variance = families.varfuncs.mu_squared
    with pytest.raises(GPLSIAMError, match="variance function of its own"):
        gam("count ~ x", data, family)
    link = families.links.Probit(stats.t(3))
    with pytest.raises(GPLSIAMError, match="differs from the probit link"):
        gam("event ~ x", data, families.Binomial(link))
