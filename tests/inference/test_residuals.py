import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from gplsiam import GPLSIAMWarning, gam

DRAWS = {
    "gaussian": lambda r, mu, w: r.normal(mu, w**-0.5),
    "poisson": lambda r, mu, w: r.poisson(mu * w) / w,
    "binomial": lambda r, mu, w: r.binomial(w, mu / (1 + mu)) / w,
    "gamma": lambda r, mu, w: r.gamma(2 * w, mu / (2 * w)),
    "inverse_gaussian": lambda r, mu, w: r.wald(mu, 4 * w),
    "nb": lambda r, mu, w: r.negative_binomial(2, 2 / (2 + mu)),
    "tweedie": lambda r, mu, w: r.gamma(r.poisson(2 * mu**0.5), 0.5 * mu**0.5),
    "beta": lambda r, mu, w: r.beta(9 * mu / (1 + mu), 9 / (1 + mu)),
}


@pytest.mark.parametrize("family", DRAWS)
def test_quantile_residuals_are_standard_normal(make, family):
    data = make(3000)
    data["y"] = DRAWS[family](
        np.random.default_rng(1), np.exp(np.tanh(data["a"] - data["b"])), data["w"]
    )
    weights = None if family in ("nb", "tweedie", "beta") else "w"
    residuals = gam("y ~ si(a, b)", data, family, weights=weights).resid_quantile()
    assert stats.kstest(residuals, "norm").pvalue > 0.01 and abs(residuals.std() - 1) < 0.04


def test_seeds_and_replicates(data):
    res = gam("count ~ s(x)", data, "poisson")
    table = res.resid_quantile(seed=1, replicates=3)
    assert table.shape == (300, 3) and table[0].equals(res.resid_quantile(seed=1))
    assert not table[0].equals(table[1]) and not table[0].equals(res.resid_quantile(seed=2))
    levels, counts = stats.norm.cdf(table[0]), stats.poisson(res.fittedvalues)
    assert ((counts.cdf(data["count"] - 1) <= levels) & (levels <= counts.cdf(data["count"]))).all()


def test_far_tails_stay_finite_and_ordered(make):
    data = make(3000)
    data.loc[:2, "count"] = [60, 200, 2000]
    residuals = gam("count ~ 1", data, "poisson").resid_quantile()
    assert 10 < residuals[0] < residuals[1] < residuals[2] < 200


def test_quasi_families_fall_back_and_say_so(data):
    res = gam("count ~ s(x)", data, "quasipoisson")
    with pytest.warns(GPLSIAMWarning, match="deviance residuals"):
        assert_allclose(res.resid_quantile(), res.resid_deviance / res.scale**0.5)
