"""Rough checks of intervals and tests in doubt. The benchmark `weak` measures their rates."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special

from benchmarks.intervals import weak
from gplsiam import GPLSIAMError, datasets, gam
from gplsiam.inference.averaging import over_directions

pytestmark = pytest.mark.statistical


@pytest.mark.parametrize("scenario", ["weak", "bowl"])
def test_weak_scenarios(scenario):
    rates = pd.DataFrame([weak.run(scenario, seed)[0] for seed in range(40)]).mean(
        numeric_only=True
    )
    assert rates["size"] < 0.15 and rates["power"] > 0.75
    assert rates["weights"] > 0.88 and 0.91 < rates["band"] < 0.995


@pytest.mark.parametrize("slope", [0.25, 3.0])
def test_with_a_straight_curve_z_is_the_regressions_t(data, slope):
    data["y"] = slope * (2 * data["a"] - data["b"]) + data["x"]
    z = gam("y ~ si(a, b, c, sp=1e10)", data).index_coefs["z"]
    assert_allclose(z, gam("y ~ a + b + c", data).tvalues[1:], rtol=0.07)


def test_intervals_stay_on_the_sphere_and_reach_its_pole(data):
    data["y"] = np.sin(data["a"]) + data["x"]
    table = gam("y ~ si(a, b, c)", data).index_coefs
    assert table["upper"].iloc[0] == 1 and (table["lower"] >= -1).all()
    assert ((table["lower"] < table["coef"]) & (table["coef"] < table["upper"])).all()
    assert_allclose(table["share"], table["std_coef"].abs() / table["std_coef"].abs().sum())


def test_a_strong_signal_costs_no_sampling_and_keeps_the_delta_method(fit, monkeypatch, data):
    monkeypatch.delattr(over_directions, "average")
    table = gam(fit.formula, data).index_coefs
    assert_allclose(table["upper"] - table["lower"], 2 * 1.96 * table["se"], rtol=0.08)


def test_the_same_call_gives_the_same_numbers_in_any_order_of_covariates():
    data, truth = datasets.simulate("bowl")
    first, again = (gam(truth.formula, data).index_coefs for _ in range(2))
    assert first.equals(again)
    turned = gam("y ~ si(z1, z4, z3, z2)", data).index_coefs.droplevel(0).sort_index()
    assert_allclose(turned, first, atol=0.01, rtol=0.01)


def test_the_sampled_directions_have_the_exact_posterior_of_a_line(data):
    """With a flat prior on the slope, the density of a direction u is exp(t²/2) / |u|."""
    data["y"] = 0.15 * (data["a"] + data["b"]) + data["x"]
    res = gam("y ~ si(a, b, sp=1e10)", data)
    term, draws = res._estimate.terms[1], res._widened.direction_draws[1]
    z = term.bind(res._source.frame)[1][:-1]
    fitted = np.arctan2(*term.direction(res._estimate.term_theta(1))[::-1])
    angles = np.linspace(-np.pi / 2, np.pi / 2, 2000)
    u = np.column_stack([np.cos(fitted + angles), np.sin(fitted + angles)]) @ z
    logs = (u @ data["y"]) ** 2 / (u**2).sum(axis=1) / res.scale / 2 + np.log(np.ptp(u, axis=1))
    expected = np.interp([0.1, 0.5, 0.9], special.softmax(logs).cumsum(), angles)
    drawn = np.angle((draws[:, 0] + 1j * draws[:, 1]) * np.exp(-1j * fitted))
    assert_allclose(np.quantile(drawn, [0.1, 0.5, 0.9]), expected, atol=0.03)


def test_the_band_of_a_straight_fit_allows_for_a_bend():
    covered, straight = [], 0
    for seed in range(60):
        random = np.random.default_rng(seed)
        data = pd.DataFrame({"x": random.uniform(-1, 1, 200)})
        curve = 0.5 * data["x"] + 0.35 * data["x"] ** 2
        res = gam("y ~ s(x)", data.assign(y=random.normal(curve)))
        band = res.smooth_estimates("s(x)", data)
        covered.append((curve - curve.mean()).between(band["lower"], band["upper"]).mean())
        straight += res.edf.item() < 1.05
    assert straight > 10 and 0.93 < np.mean(covered) < 0.995


def test_a_band_with_the_intercept_is_that_of_the_mean(data):
    res = gam("y ~ s(x, sp=1e12)", data)
    band = res.smooth_estimates("s(x)", data, intercept=True)
    assert_allclose(band["se"], res.get_prediction().se_mean)
    assert_allclose(band["fit"], res.smooth_estimates("s(x)", data)["fit"])
    first, second = (
        gam(f"count ~ {g} + s(x)", data, "poisson").smooth_estimates("s(x)", intercept=True)
        for g in ("g", "C(g, contr.sum)")
    )
    assert_allclose(first, second, rtol=1e-3, atol=1e-5)
    with pytest.raises(GPLSIAMError, match="needs a model with an intercept"):
        gam("y ~ 0 + s(x)", data).smooth_estimates("s(x)", intercept=True)


def test_a_small_k_is_noted():
    data, truth = datasets.simulate("poisson2", 800)
    assert f"k looks too small for {list(truth.alpha)[1]}:" in " ".join(
        gam(truth.formula, data, "poisson").notes
    )


@pytest.mark.parametrize(
    ("terms", "options"),
    [
        ("si(a, b, c, by=g)", {"weights": "w"}),
        ("s(x) + si(a, b, by=o)", {"cov_type": "HC1"}),
        ("a + b + si(a, b) + s(w, bs='re')", {}),
        ("si(a, b, fx=True, k=5) + te(x, c)", {}),
        ("si(a, b, name='u') + si(a, b, name='v', diff=1)", {}),
        ("si(np.exp(2 * a), b, sp=2)", {"cov_type": "cluster", "groups": np.arange(300) % 30}),
    ],
)
def test_averaging_only_widens_whatever_the_model(data, terms, options):
    data["count"] = np.random.default_rng(1).poisson(np.exp(1 + 0.1 * data["a"]))
    res = gam(f"count ~ {terms}", data, "poisson", **options)
    assert res._widened.direction_draws
    assert res.index_coefs.notna().all(axis=None)
    widths = res.get_prediction().se_mean
    vars(res)["_joint_widened"] = res._estimate
    ratios = widths / res.get_prediction().se_mean
    assert ratios.min() >= 1 - 1e-9 and 1.01 < ratios.median() < 2.5


@pytest.mark.parametrize("term", ["s(a)", "si(a, b)"])
def test_intervals_lean_towards_a_bend_that_is_too_faint_to_fit(term):
    leans, covers = [], []
    for seed in range(60):
        random = np.random.default_rng(seed)
        data = pd.DataFrame(random.normal(size=(400, 2)), columns=list("ab"))
        data["y"] = random.normal(0.5 * data["a"] + 0.055 * data["a"] ** 2)
        res = gam(f"y ~ {term}", data)
        row = res.effect("a", 2, 0).iloc[0]
        covers.append(row["lower"] < 1.22 < row["upper"])
        if res.edf.item() < 1.05:
            lean = (row["lower"] + row["upper"]) / 2 - row["estimate"]
            leans.append((lean, np.polyfit(data["a"], data["y"], 2)[0]))
    assert np.corrcoef(np.transpose(leans))[0, 1] > 0.6 and np.mean(covers) > 0.87
