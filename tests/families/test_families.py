import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats
from statsmodels.genmod import families

from gplsiam import GPLSIAMError, gam
from gplsiam.families.registry import as_family

FULL = ["gaussian", "poisson", "binomial", "gamma", "inverse_gaussian"]
FULL += ["nb(theta=2)", "tweedie(p=1.3)", "beta(phi=8)"]


@pytest.mark.parametrize("name", FULL)
def test_score_and_loss_follow_from_the_density(name):
    family, mu, weights = as_family(name), np.array([0.2, 0.5, 0.7]), np.array([1.0, 2.0, 3.0])
    y = np.array([0.0, 1.0, 1.0]) if family.discrete else np.array([0.3, 0.4, 0.9])
    up, down = (family.log_density(y, mu + step, weights, 1.0) for step in (1e-6, -1e-6))
    assert_allclose(np.multiply(*family.scoring(y, mu, weights)), (up - down) / 2e-6, rtol=1e-5)
    losses = weights * (family.loss(y, mu + 1e-6) - family.loss(y, mu - 1e-6))
    assert_allclose(losses, -2 * (up - down), rtol=1e-5)


@pytest.mark.parametrize(
    ("p", "mu", "scale"), [(1.1, 3, 1), (1.5, 0.5, 2), (1.9, 2, 0.5), (1.4, 200, 0.1)]
)
def test_tweedie_series(p, mu, scale):
    family, ones = as_family(f"tweedie(p={p})"), np.ones(1)
    rate, shape = mu ** (2 - p) / (scale * (2 - p)), (2 - p) / (p - 1)
    counts = np.arange(1, 3000)
    amounts = stats.gamma(counts * shape, scale=scale * (p - 1) * mu ** (p - 1))
    chances, y = stats.poisson.pmf(counts, rate), 1.05 * mu * ones
    density = np.exp(family.log_density(y, mu * ones, ones, scale))
    assert_allclose(density, chances @ amounts.pdf(y), rtol=1e-6)
    below = np.exp(-rate) + chances @ amounts.cdf(y)
    assert_allclose(family.tails(y, mu * ones, ones, scale)[0], below, rtol=1e-5)
    assert_allclose(family.quantile(below * ones, mu * ones, ones, scale), y, rtol=1e-4)


@pytest.mark.parametrize("name", ["gaussian", "gamma", "inverse_gaussian", "beta(phi=8)"])
def test_distribution_has_the_stated_moments(name):
    family, mu = as_family(name), np.array([0.4])
    scale = family.scale or 0.3
    law = family.distribution(mu, np.ones(1), scale)
    assert_allclose([law.mean(), law.var()], [mu, scale * family.variance(mu)])
    density = lambda y: np.exp(family.log_density(np.array([y]), mu, np.ones(1), scale))[0]  # noqa: E731
    assert_allclose(integrate.quad(density, 0.2, 0.6)[0], law.cdf(0.6) - law.cdf(0.2))


@pytest.mark.parametrize(
    ("given", "name", "link"),
    [
        ("GAMMA", "gamma", "log"),
        ("Inverse_Gaussian", "inverse_gaussian", "log"),
        ("nb", "negative_binomial", "log"),
        (families.Gamma(), "gamma", "inverse"),
        (families.Binomial(families.links.Probit()), "binomial", "probit"),
        (families.Binomial(families.links.CLogLog()), "binomial", "cloglog"),
    ],
)
def test_names(given, name, link):
    family = as_family(given)
    assert (family.name, family.link.name) == (name, link)


@pytest.mark.parametrize(
    ("family", "link", "message"),
    [
        ("poison", None, "Did you mean 'poisson'"),
        ("poisson", "logit", "does not take the logit link"),
        ("tweedie(p=2.5)", None, "1 < p < 2"),
        ("poisson(theta=1)", None, "no parameter"),
    ],
)
def test_bad_names(family, link, message):
    with pytest.raises(GPLSIAMError, match=message):
        as_family(family, link)


@pytest.mark.parametrize(
    ("response", "family", "parameter", "value"),
    [
        ("spread", "nb", "theta", 2.5),
        ("amount", "tweedie", "p", 1.3),
        ("fraction", "beta", "phi", 9),
    ],
)
def test_a_parameter_is_estimated_or_fixed(reference, response, family, parameter, value):
    formula = f"{response} ~ s(hour) + si(a, b, by=g)"
    free, fixed = gam(formula, reference, family), gam(formula, reference, f"{family}({value})")
    assert free.converged and fixed.family_params == {parameter: value}
    assert "(estimated)" in str(free.summary()) and "(fixed)" in str(fixed.summary())
    assert free.llf > fixed.llf - 1


def test_negative_binomial_on_poisson_counts(make):
    data = make(1000).assign(count=np.random.default_rng(0).binomial(10, 0.4, 1000))
    res = gam("count ~ s(x)", data, "nb")
    assert res.converged and res.family_params["theta"] > 1e4
    assert res.llf == pytest.approx(gam("count ~ s(x)", data, "poisson").llf, abs=0.05)


def test_only_rounding_errors_are_moved_inside_the_bounds():
    mu = as_family("binomial", "identity").mean(np.array([-1e-15, 0, 1, 1 + 1e-15, -0.1, 0.5, 1.1]))
    assert ((mu[:4] > 0) & (mu[:4] < 1)).all()
    assert_allclose(mu, [0, 0, 1, 1, -0.1, 0.5, 1.1], rtol=0, atol=1e-15)


@pytest.mark.parametrize("count", [0, 2])
def test_the_chance_of_a_count(count):
    mu, ones, y = np.array([0.3, 4.0]), np.ones(2), np.full(2, float(count))
    expected = {
        "poisson": stats.poisson.pmf(count, mu),
        "nb(theta=1.5)": stats.nbinom.pmf(count, 1.5, 1.5 / (1.5 + mu)),
    }
    for name, chances in expected.items():
        assert_allclose(as_family(name).chance_of(y, mu, ones, 1.0), chances)
