"""Rough checks of size and power. `python -m benchmarks rejection` measures them."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from gplsiam import GPLSIAMError, anova, datasets, gam
from gplsiam.inference.testing.wave_test import HIGHEST_FREQUENCY, pvalue_of_peak

pytestmark = pytest.mark.statistical


def test_noise_is_rarely_significant(make):
    pvalues = []
    for seed in range(60):
        data = make(200, seed).assign(count=np.random.default_rng([seed, 1]).poisson(3, 200))
        res = gam("count ~ s(x) + si(a, b, c) + s(g, bs='re')", data, "poisson")
        added = anova(gam("count ~ s(x) + s(g, bs='re')", data, "poisson"), res)["pvalue"][1]
        pvalues.append([*res.smooth_table["pvalue"], added])
    assert (np.mean(np.array(pvalues) < 0.05, axis=0) < 0.15).all()


@pytest.mark.parametrize("curve", [lambda u: u, np.square, lambda u: np.cos(3 * u)])
@pytest.mark.parametrize("cov_type", ["nonrobust", "HC1"])
def test_signal_is_significant(data, curve, cov_type):
    data["y"] = 0.7 * curve(0.6 * data["a"] + 0.8 * data["b"]) + np.sin(data["x"]) + data["c"]
    table = gam("y ~ s(x) + si(a, b, o)", data, cov_type=cov_type).smooth_table
    assert (table["pvalue"] < 0.002).all()


def test_tests_allow_for_clusters(make):
    plain, clustered = [], []
    for seed in range(12):
        sites = make(60, seed).assign(y=np.random.default_rng([seed, 1]).normal(size=60))
        data = sites.loc[sites.index.repeat(8)].reset_index(names="site")
        for found, options in ((plain, {}), (clustered, {"cov_type": "cluster", "groups": "site"})):
            found.append(gam("y ~ si(a, b, k=5)", data, **options).smooth_table["pvalue"].item())
    assert np.median(plain) < 0.01 and np.median(clustered) > 0.1


def test_equal_indices(make):
    data = make(900)
    # One group's covariates change sign, which mirrors its curve and leaves the index alone.
    data.loc[data["g"] == "r", ["a", "b", "c"]] *= -1
    test = gam("y ~ s(x) + si(c, a, b, by=g)", data).test_equal_indices("si(c, a, b)")
    assert test.df_denom == 4 and test.pvalue > 0.01
    data.loc[data["g"] == "r", "a"] *= 2
    res = gam("y ~ s(x) + si(c, a, b, by=g)", data)
    assert res.test_equal_indices().pvalue < 1e-4
    assert res.test_equal_indices(["si(c, a, b):g[p]", "si(c, a, b):g[q]"]).pvalue > 0.01
    with pytest.raises(GPLSIAMError, match="two or more indices"):
        res.test_equal_indices("s(x)")


def test_hypotheses_about_smooth_coefficients(fit):
    for name in ("si(a, b, c).b", "s(x).1", "s(x).12"):
        test = fit.t_test(f"{name} = -2")
        assert_allclose(test.tvalue, (fit.params[name] + 2) / fit.bse[name])
    assert_allclose(fit.t_test(np.eye(len(fit.params))).sd, fit.bse)
    with pytest.raises(GPLSIAMError, match="names in params"):
        fit.t_test("nothing = 0")


def test_anova(data):
    formulas = ["x", "s(x)", "s(x) + si(a, b)", "s(x) + si(a, b, c)"]
    table = anova(*(gam(f"count ~ {terms}", data, "poisson") for terms in formulas))
    assert list(table["test"]) == ["", "chi2", "score", "chi2"]
    assert table["pvalue"][1] < 0.01 and table["pvalue"][2] < 1e-6 and table["pvalue"][3] > 0.01


@pytest.mark.parametrize(
    ("other", "message"),
    [
        (lambda d: gam("count ~ x + a", d[1:], "poisson"), "same response, weights and rows"),
        (lambda d: gam("count ~ x + a", d, "nb"), "same family"),
        (lambda d: gam("count ~ a", d, "poisson"), "nested fits.*lacks x"),
        (lambda d: "text", "fitted models"),
    ],
)
def test_anova_refuses(data, other, message):
    with pytest.raises(GPLSIAMError, match=message):
        anova(gam("count ~ x", data, "poisson"), other(data))


@pytest.mark.parametrize("seed", range(3))
def test_check_flags_a_small_basis(seed):
    data, truth = datasets.simulate("poisson2", 800, seed)
    check = gam(truth.formula, data, truth.family).check()
    assert list(check.table["k_too_small"]) == [False, True]
    assert "si(z3, z4, z5): k=10 looks too small" in repr(check)
    larger = gam(truth.formula.replace("k=10", "k=25"), data, truth.family).check()
    assert not larger.table["k_too_small"].any()


def test_check_measures_concurvity(data):
    data["c"] = data["x"] + 0.1 * data["c"]
    table = gam("y ~ s(x) + s(c) + te(a, b)", data).check().table
    assert table["concurvity"]["s(x)"] > 0.9 and table["concurvity"]["te(a, b)"] < 0.3


def test_roc_is_the_mann_whitney_statistic(data):
    res, events = gam("event ~ g + I(x > 0)", data, "binomial"), data["event"] == 1
    roc, fitted = res.roc(), res.fittedvalues
    pairs = events.sum() * (~events).sum()
    assert roc.auc == pytest.approx(stats.mannwhitneyu(fitted[events], fitted[~events])[0] / pairs)
    assert roc.sensitivity == pytest.approx((fitted[events] > roc.threshold).mean())
    assert roc.specificity == pytest.approx((fitted[~events] <= roc.threshold).mean())
    with pytest.raises(GPLSIAMError, match="binomial"):
        gam("y ~ x", data).roc()


def test_anova_takes_its_errors_from_the_larger_fit(data):
    large = gam("y ~ x + a", data, cov_type="HC1")
    assert_allclose(anova(gam("y ~ x", data), large)["pvalue"].iloc[1], large.pvalues["a"])
    with pytest.raises(GPLSIAMError, match="cov_type"):
        anova(gam("y ~ x", data, cov_type="HC1"), gam("y ~ x + a", data))


def test_check_does_not_blame_k_for_outliers(data):
    data["y"] = data["x"] + 0.3 * data["c"]
    data.loc[(data["x"] - 1.9).abs().idxmin(), "y"] += 5
    check = gam("y ~ s(x)", data).check()
    assert check.table["k_pvalue"].item() < 0.01 and not check.table["k_too_small"].item()
    assert "outliers" in str(check)


@pytest.mark.parametrize("names", ["x, a, b, c", "x, a, b, c, o, w, count, positive"])
def test_the_test_of_an_index_ignores_the_order_of_its_covariates(make, names):
    data = make(250).assign(y=np.random.default_rng(4).normal(size=250))
    data["y"] += 0.4 * np.sin(1.5 * (data["x"] - data["a"] + data["b"] + data["c"]))
    orders = [names, ", ".join(names.split(", ")[::-1])]
    first, second = (
        gam(f"y ~ si({order})", data).smooth_table["pvalue"].item() for order in orders
    )
    assert first == pytest.approx(second, rel=0.01)


def test_the_chance_of_a_peak_is_that_of_a_simulated_field():
    random = np.random.default_rng(0)
    z = random.normal(size=(2, 3000))
    steps = np.arange(-HIGHEST_FREQUENCY, HIGHEST_FREQUENCY + 0.01, 0.125)
    grid = np.array([(u, v) for u in steps for v in steps if 0 <= v <= (16 - u**2) ** 0.5])
    field = np.exp(1j * grid @ z).astype(np.complex64) @ random.normal(size=(3000, 1000))
    peaks = (np.abs(field[np.hypot(*grid.T) > 1]) ** 2).max(axis=0) / 1500
    pvalues = np.array([pvalue_of_peak(stats.chi2.sf(peak, 2), 2, 1.0) for peak in peaks])
    assert 0.03 < np.mean(pvalues < 0.05) < 0.07
