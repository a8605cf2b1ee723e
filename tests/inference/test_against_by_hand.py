"""Errors, bands and tests of an index against the same model written out by hand."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from gplsiam import gam
from tests.by_hand import ByHand, jacobian, unit

NAMES = ["a", "b", "c"]
RESPONSES = {"gaussian": "y", "poisson": "count", "gamma": "positive", "binomial": "event"}
CLOSE = 0.01


def clear_data(make, n=1500):
    """Uneven units and origins, and a signal so clear that the delta method holds."""
    data = make(n)
    return data.assign(a=2 * data["a"] + 5, c=data["c"] / 3)


def fit_both(data, family, **options):
    response = RESPONSES[family]
    formula = f"{response} ~ x + si(a, b, c, k=9, sp=3)"
    res = gam(formula, data, family, weights="w", tol=1e-9, **options)
    return res, ByHand(res, data, response, NAMES, 9, "w")


@pytest.fixture(scope="module", params=list(RESPONSES))
def pair(request, make):
    return fit_both(clear_data(make), request.param)


def test_the_penalized_score_is_zero(pair):
    _, hand = pair
    gradient = hand.scores(hand.psi).sum(axis=0) - hand.penalty() @ hand.psi
    assert gradient @ hand.covariance() @ gradient < 1e-3


def test_covariance_edf_and_scale(pair):
    res, hand = pair
    assert_allclose(res.bse, np.sqrt(hand.covariance().diagonal()), rtol=1e-3)
    edf = (hand.covariance() @ hand.information()).diagonal()
    assert res.edf_total == pytest.approx(edf.sum(), abs=0.01)
    assert res.edf.item() == pytest.approx(edf[hand.places()[0]].sum(), abs=0.01)
    if res.family in ("gaussian", "gamma"):
        mu = hand.mean(hand.eta(hand.psi))
        pearson = hand.weights @ ((hand.y - mu) ** 2 / hand.variance(mu))
        assert res.scale == pytest.approx(pearson / (len(mu) - edf.sum()), rel=1e-4)


def test_errors_of_the_weights(pair):
    res, hand = pair
    sd = hand.z.std(axis=0)
    assert_allclose(res.index_coefs["se"], hand.errors(hand.alpha), rtol=CLOSE)
    standardised = hand.errors(lambda psi: unit(sd * hand.alpha(psi)))
    assert_allclose(res.index_coefs["std_se"], standardised, rtol=CLOSE)


def test_errors_of_predictions(pair):
    res, hand = pair
    table = res.get_prediction().summary_frame(alpha=0.1)
    assert_allclose(table["mean_se"], hand.errors(lambda psi: hand.mean(hand.eta(psi))), rtol=CLOSE)
    upper = hand.mean(hand.eta(hand.psi) + stats.norm.ppf(0.95) * hand.errors(hand.eta))
    assert_allclose(table["mean_ci_upper"], upper, rtol=CLOSE, atol=1e-3)


@pytest.mark.parametrize("order", [0, 1])
def test_bands_of_the_curve_and_its_slope(pair, make, order):
    res, hand = pair
    band = res.smooth_estimates("si(a, b, c)", clear_data(make), derivative=bool(order))
    assert_allclose(band["fit"], hand.curve(hand.psi, hand.z, order=order), atol=1e-4)
    expected = hand.errors(lambda psi: hand.curve(psi, hand.z, order=order))
    assert_allclose(band["se"], expected, rtol=CLOSE)


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
@pytest.mark.parametrize("cov_type", ["HC0", "HC1", "cluster"])
def test_sandwich_with_prior_weights(make, family, cov_type):
    data = clear_data(make, 600).assign(site=np.arange(600) % 40)
    groups = {"groups": "site"} if cov_type == "cluster" else {}
    res, hand = fit_both(data, family, cov_type=cov_type, **groups)
    scores = hand.scores(hand.psi)
    factor = 600 / res.df_resid if cov_type == "HC1" else 1
    if groups:
        scores = scores.reshape(15, 40, -1).sum(axis=0)
        factor = 40 / 39 * 599 / res.df_resid
    bread = hand.covariance()
    sandwich = bread @ (factor * scores.T @ scores + hand.penalty()) @ bread
    assert_allclose(res.bse, np.sqrt(sandwich.diagonal()), rtol=1e-3)


def test_equal_indices_uses_the_observed_information(make):
    data = make(500, seed=3).query("g != 'r'")
    data = data.assign(y=data["y"] + np.random.default_rng(1).normal(0, 0.7, len(data)))
    data["is_q"] = data["g"] == "q"
    res = gam("y ~ is_q + x + si(a, b, c, by=g, k=7, sp=1)", data, tol=1e-9)
    groups = [~data["is_q"].to_numpy(), data["is_q"].to_numpy()]
    hand = ByHand(res, data, "y", NAMES, 7, groups=groups, linear=["is_q", "x"])
    observed = -jacobian(lambda psi: hand.scores(psi).sum(axis=0), hand.psi, 1e-4)
    bread = np.linalg.inv(observed + hand.penalty())

    def gap(psi):
        first, second = (unit(hand.z.std(axis=0) * hand.alpha(psi, j)) for j in (0, 1))
        return across.T @ (first - second)

    middle = sum(unit(hand.z.std(axis=0) * hand.alpha(hand.psi, j)) for j in (0, 1))
    across = np.linalg.svd(middle[:, None])[0][:, 1:]

    def wald(covariance):
        slopes = jacobian(gap, hand.psi)
        return gap(hand.psi) @ np.linalg.solve(slopes @ covariance @ slopes.T, gap(hand.psi))

    expected = wald(bread @ (hand.information() + hand.penalty()) @ bread)
    assert abs(wald(hand.covariance()) / expected - 1) > 0.1, "the two informations must differ"
    test = res.test_equal_indices()
    assert test.statistic == pytest.approx(expected, rel=0.03)
    assert test.pvalue == pytest.approx(stats.chi2.sf(test.statistic, 2))


@pytest.mark.parametrize(("family", "extra"), [("nb", 1), ("nb(theta=2)", 0)])
def test_aic_counts_an_estimated_theta(reference, family, extra):
    res = gam("spread ~ g + x", reference, family)
    theta, mu = res.family_params["theta"], res.fittedvalues
    llf = stats.nbinom.logpmf(reference["spread"], theta, theta / (theta + mu)).sum()
    assert res.aic == pytest.approx(-2 * llf + 2 * (4 + extra))
    assert res.bic == pytest.approx(-2 * llf + np.log(600) * (4 + extra))
