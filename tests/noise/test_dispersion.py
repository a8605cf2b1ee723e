"""A second predictor for the log of the scale."""

import json
from pathlib import Path

import dask.dataframe as dd
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from benchmarks.error_rates.noise import draw
from gplsiam import GPLSIAMError, anova, gam, load

REFERENCE = Path(__file__).parents[1] / "reference"


@pytest.fixture(scope="module")
def data():
    data = draw("index spread", 0, 1, n=1000)[0]
    random = np.random.default_rng(1)
    return data.assign(g=random.choice(["p", "q"], 1000), w=random.integers(0, 4, 1000))


@pytest.fixture(scope="module")
def res(data):
    return gam("y ~ s(x) + si(a, b)", data, dispersion="~ si(a, c)")


@pytest.mark.parametrize(("y", "family"), [("uneven", "gaussian"), ("positive", "gamma")])
def test_fits_agree_with_gaulss_and_gammals(y, family):
    data = pd.read_csv(REFERENCE / "noise_data.csv")
    theirs = json.loads((REFERENCE / "noise.json").read_text())[y]
    res = gam(f"{y} ~ v + s(x, k=12)", data, family, dispersion="~ s(z, k=8)")
    gap = (res.predict(data[:60], "linear") - theirs["eta"]) / theirs["se"]
    scale_gap = (np.log(res.predict(data[:60], "scale")) - theirs["log_scale"]) / theirs["scale_se"]
    assert gap.abs().max() < 0.2 and scale_gap.abs().max() < 0.5
    assert res.aic == pytest.approx(theirs["aic"], abs=5)


def test_a_factor_gives_each_group_its_sample_variance(data):
    res = gam("y ~ g", data, dispersion="~ g")
    groups = data.groupby("g")["y"]
    assert_allclose(res.predict(which="scale"), groups.transform("var"), rtol=1e-3)
    assert res.bse.iloc[1] == pytest.approx((groups.var() / groups.size()).sum() ** 0.5, rel=5e-3)


def test_an_offset_of_the_scale_is_a_weight(data):
    rows = data.assign(v=np.exp(data["c"]))
    weighted = gam("y ~ x", rows, weights=1 / rows["v"])
    res = gam("y ~ x", rows, dispersion="~ offset(log(v))")
    assert_allclose([*res.params, *res.bse], [*weighted.params, *weighted.bse], rtol=1e-3)
    assert_allclose(res.predict(rows[:3], "scale"), weighted.scale * rows["v"][:3], rtol=3e-3)
    assert res.aic == pytest.approx(weighted.aic, abs=0.05)
    assert weighted.predict(rows[:2], "scale").tolist() == [weighted.scale] * 2


def test_the_index_of_the_spread_is_found_and_shown(res):
    assert res.dispersion.index_coefs["coef"].sum() / 2**0.5 > 0.99
    assert res.dispersion.smooth_table["pvalue"].item() < 1e-10
    assert "Dispersion: smooths" in str(res.summary())
    titles = [ax.get_title() for ax in res.plot(residuals=True).axes]
    plt.close("all")
    assert len(titles) == 3 and titles[2].startswith("Dispersion: si(a, c)")


def test_intervals_residuals_draws_and_the_likelihood_use_the_scale(data, res):
    sd = np.sqrt(res.predict(data, "scale"))
    assert_allclose(res.resid_quantile(), res.resid_response / sd, atol=1e-6)
    assert res.llf == pytest.approx(stats.norm.logpdf(data["y"], res.fittedvalues, sd).sum())
    table = res.get_prediction(data).summary_frame(obs=True)
    width = table["obs_ci_upper"] - table["mean"]
    assert_allclose(width, 1.96 * np.hypot(sd, table["mean_se"]), rtol=1e-3)
    draws = res.sample(2000, data[:20], "response")
    assert_allclose(draws.std(axis=1), width[:20] / 1.96, rtol=0.08)


def test_each_predictor_needs_only_its_own_columns(data, res):
    assert_allclose(res.predict(data[["x", "a", "b"]]), res.fittedvalues)
    assert_allclose(res.predict(data[["a", "c"]], "scale"), res.predict(which="scale"))


@pytest.mark.parametrize("family", ["quasipoisson", "tweedie", "inverse_gaussian", "quasibinomial"])
def test_other_families_recover_the_scale(family):
    random = np.random.default_rng(0)
    x, z = random.uniform(-1, 1, (2, 4000))
    mu = np.exp(1 + x / 2)
    phi = np.exp(0.8 * z + {"inverse_gaussian": -3, "tweedie": 0}.get(family, 1))
    size = 39 / (phi - 1) - 1
    y = {
        "quasipoisson": lambda: random.negative_binomial(mu / (phi - 1), 1 / phi),
        "tweedie": lambda: random.gamma(random.poisson(2 * mu**0.5 / phi), phi * mu**0.5 / 2),
        "inverse_gaussian": lambda: random.wald(mu, 1 / phi),
        "quasibinomial": lambda: (
            random.binomial(40, random.beta(size * mu / 6, size * (1 - mu / 6))) / 40
        ),
    }[family]()
    weights = np.full(4000, 40) if family == "quasibinomial" else None
    res = gam("y ~ s(x)", {"x": x, "z": z, "y": y}, family, weights=weights, dispersion="~ z")
    assert res.converged and res.dispersion.params["z"] == pytest.approx(
        0.8, abs=2.5 * res.dispersion.bse["z"]
    )
    assert_allclose(res.predict(which="scale"), phi, rtol=0.25)


def test_it_combines_with_series_groups_weights_gaps_saving_and_dask(data, tmp_path):
    rows = data.assign(c=data["c"].mask(data.index % 90 == 0))
    options = {
        "weights": "w",
        "rho": 0.2,
        "dispersion": "~ s(a, by=g, k=5) + np.tanh(c)",
        "cov_type": "HC1",
    }
    res = gam("y ~ x + si(a, b, k=6)", rows, **options)
    assert res.nobs == ((rows["w"] > 0) & rows["c"].notna()).sum()
    for include_data in (True, False):
        res.save(tmp_path / "model", include_data)
        loaded = load(tmp_path / "model")
        assert str(loaded.summary()) == str(res.summary())
        tables = [each.get_prediction(rows).summary_frame(obs=True) for each in (loaded, res)]
        pd.testing.assert_frame_equal(*tables)
    spread = gam(res.formula, dd.from_pandas(rows, npartitions=2), **options)
    assert_allclose(spread.predict(which="scale").compute(), res.predict(which="scale"), rtol=0.01)


def test_anova_compares_means_under_one_scale(data, res):
    small = gam("y ~ s(x)", data, dispersion="~ si(a, c)")
    assert anova(small, res)["pvalue"].iloc[1] < 1e-10
    with pytest.raises(GPLSIAMError, match="dispersion="):
        anova(gam("y ~ s(x)", data), res)


@pytest.mark.parametrize(
    ("formula", "family", "dispersion", "message"),
    [
        ("w ~ x", "poisson", "~ x", "poisson family fixes"),
        ("w ~ x", "nb(theta=2)", "~ x", "no fixed parameter"),
        ("I(y > 0) ~ x", "quasibinomial", "~ x", "0/1"),
        ("y ~ x", "gaussian", "y ~ x", "no left side"),
        ("y ~ x", "gaussian", "~ s(y)", "response"),
        ("y ~ x", "gaussian", "~ s(nowhere)", "nowhere"),
    ],
)
def test_a_scale_that_cannot_be_modelled_is_named(data, formula, family, dispersion, message):
    with pytest.raises(GPLSIAMError, match=message):
        gam(formula, data, family, dispersion=dispersion)


def test_the_motorcycle_data_agree_with_gaulss(real_data):
    crash = real_data("mcycle")
    res = gam("accel ~ s(times, k=20)", crash, dispersion="~ s(times, k=10)")
    limits = res.get_prediction().conf_int(obs=True)
    assert res.aic == pytest.approx(1122, abs=10)
    assert 0.9 <= crash["accel"].between(limits.iloc[:, 0], limits.iloc[:, 1]).mean() <= 0.99
