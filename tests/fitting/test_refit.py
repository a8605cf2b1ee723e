"""A fit that goes on from another, or from given weights, ends where a fresh one does."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from gplsiam import GPLSIAMError, gam, load
from gplsiam.search import driver

TERMS = "g + s(x) + si(a, b, c)"


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        (f"y ~ {TERMS}", {"weights": "w", "cov_type": "HC1"}),
        (f"count ~ {TERMS} + offset(o)", {"family": "nb"}),
        ("event ~ x + si(a, b, by=g)", {"family": "binomial"}),
        (f"Surv(positive, event) ~ {TERMS}", {}),
        ([f"y ~ {TERMS}", "~ x"], {"family": "gaulss"}),
        (f"y ~ {TERMS}", {"dispersion": "~ x"}),
    ],
)
def test_a_refit_equals_a_fresh_fit(make, formula, options):
    other = make(500, 1)
    other.loc[::17, "a"] = np.nan
    warm, cold = gam(formula, make(500), **options).refit(other), gam(formula, other, **options)
    assert warm.converged and warm.nobs == cold.nobs == 470
    ours, theirs = warm.index_coefs, cold.index_coefs
    assert (abs(ours["coef"] - theirs["coef"]) < 0.1 * theirs["se"]).all()
    assert_allclose(ours["se"], theirs["se"], rtol=0.05)
    assert_allclose(warm.llf, cold.llf, atol=0.2)


def test_a_refit_searches_when_the_direction_has_moved(fit, make):
    other = make(400, 2).assign(y=lambda d: np.cos(1.5 * (d.b + d.c)) + d.x / 2 + d.o)
    weights = fit.refit(other).index_coefs["coef"]
    assert_allclose(abs(weights), [0, 0.5**0.5, 0.5**0.5], atol=0.03)


def test_refits_in_parallel_keep_their_order(fit, make):
    frames = [make(200), make(250, 1)]
    for ours, frame in zip(fit.refit(frames, n_jobs=2), frames, strict=True):
        assert_allclose(ours.params, fit.refit(frame).params, atol=1e-6)


def test_what_belongs_to_the_old_rows_is_refused(fit, data, tmp_path):
    with pytest.raises(GPLSIAMError, match="weights"):
        gam("y ~ x", data, weights=data["w"].to_numpy()).refit(data[::-1])
    fit.save(tmp_path / "model")
    with pytest.raises(GPLSIAMError, match="refit"):
        load(tmp_path / "model").refit(data)


def test_a_start_in_the_formula_chooses_the_optimum(make):
    data = make(600).assign(y=lambda d: np.cos(2 * (d.a + d.b)) + np.cos(2 * (d.a - d.b)) + d.o)
    for sign in (1, -1):
        weights = gam(f"y ~ si(a, b, start=[1, {0.9 * sign}])", data).index_coefs["coef"]
        assert_allclose(weights, np.array([1, sign]) / 2**0.5, atol=0.06)
    with pytest.raises(GPLSIAMError, match="each of the 2 covariates"):
        gam("y ~ si(a, b, start=[1])", data)


def test_a_refit_drops_what_its_rows_cannot_tell_apart(make):
    res = gam("y ~ x + c + si(a, b)", make(400))
    other = make(400, 1).assign(c=lambda d: 2 * d.x)
    warm, cold = res.refit(other), gam(res.formula, other)
    assert warm.dropped == cold.dropped == ("c",)
    assert_allclose(warm.fittedvalues, cold.fittedvalues, atol=0.01)
    with pytest.raises(GPLSIAMError, match="too few rows"):
        gam("y ~ x + a + b + c", make(400)).refit(make(5))


@pytest.mark.parametrize("level", [0, 1e9])
def test_a_refit_to_like_rows_needs_no_search(make, monkeypatch, level):
    frames = [make(400, seed).assign(y=lambda d: d.y + level) for seed in (0, 1)]
    res, cold = (gam("y ~ s(x) + si(a, b)", frame) for frame in frames)
    monkeypatch.setattr(driver, "search", None)
    assert_allclose(res.refit(frames[1]).fittedvalues - cold.fittedvalues, 0, atol=0.01)
