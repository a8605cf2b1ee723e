"""The corrections in a model of the noise, against the same model written out in dense matrices."""

import numpy as np
import pytest
import scipy
import statsmodels.api as sm
from numpy.testing import assert_allclose

from gplsiam import anova, gam


def test_an_estimated_rho_is_the_one_of_reml(make):
    data = make(60, seed=4)
    data["y"] = scipy.signal.lfilter([1], [1, -0.5], data.c)
    data["t"] = np.linspace(-1, 1, 60)
    design = np.polynomial.legendre.legvander(data.t, 5)

    def criterion(rho, is_restricted):
        inverse = np.linalg.inv(scipy.linalg.toeplitz(rho ** np.arange(60)))
        gram = design.T @ inverse @ design
        left = data.y - design @ np.linalg.solve(gram, design.T @ inverse @ data.y)
        value = (60 - 6 * is_restricted) * np.log(left @ inverse @ left) - np.linalg.slogdet(
            inverse
        )[1]
        return value + is_restricted * np.linalg.slogdet(gram)[1]

    reml, ml = (
        scipy.optimize.minimize_scalar(criterion, bounds=(-0.9, 0.95), args=(own,)).x
        for own in (True, False)
    )
    assert reml - ml > 0.1
    assert gam("y ~ poly(t, 5)", data, rho="estimate").rho == pytest.approx(reml, abs=0.03)


def test_the_errors_of_a_scale_allow_for_squares_that_are_correlated(make):
    data = make(3000)
    data["y"] = scipy.signal.lfilter([1], [1, -0.7], data.c)
    res = gam("y ~ 1", data, rho=0.7, dispersion="~ 1")
    # The variance of a normal AR(1) sample has the relative variance 2 (1 + ρ²) / (1 - ρ²) / n.
    expected = (2 * (1 + 0.49) / (1 - 0.49) / 3000) ** 0.5
    assert res.dispersion.bse.item() == pytest.approx(expected, rel=0.08)


def test_estimated_weights_widen_the_errors_as_kenward_and_roger_say(make):
    data = make(120).assign(batch=np.arange(120) % 8)
    res = gam("y ~ a", data, dispersion="~ C(batch)")
    weights = 1 / res.predict(which="scale")
    design = sm.add_constant(data.a)
    known = np.linalg.inv(design.T * weights @ design)[1, 1]
    # With m groups of d degrees of freedom the variance grows by 4 (m - 1) / (m d) (Meier 1953).
    assert res.bse["a"] ** 2 / known == pytest.approx(1 + 4 * 7 / 120, abs=0.06)


def test_a_sandwich_reaches_the_coefficients_of_the_scale(make):
    data = make(2000)
    data["y"] = data.c * np.where(data.a.abs() > 1.5, data.b * data.x, 1)
    res = gam("y ~ 1", data, dispersion="~ a", cov_type="HC0")
    family = sm.families.Gamma(sm.families.links.Log())
    fitted = sm.GLM(res.resid_response**2, sm.add_constant(data.a), family).fit()
    design = fitted.model.exog
    information = -fitted.model.hessian(fitted.params, scale=1, observed=True)
    scores = np.linalg.solve(information, design.T * fitted.resid_pearson.to_numpy())
    assert_allclose(res.dispersion.bse, np.linalg.norm(scores, axis=1), rtol=0.02)
    assert res.dispersion.bse["a"] > 1.1 * gam("y ~ 1", data, dispersion="~ a").dispersion.bse["a"]


def test_anova_compares_fits_with_both_models_of_the_noise(data):
    small, large = (gam(f, data, rho=0.3, dispersion="~ o") for f in ("y ~ a", "y ~ a + x"))
    assert anova(small, large)["statistic"].iloc[1] == pytest.approx(large.tvalues["x"] ** 2, 1e-3)
