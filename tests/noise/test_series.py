"""AR(1) errors and HAC covariances."""

import json
from pathlib import Path

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import linalg, optimize

from benchmarks.error_rates.noise import ALPHA, draw, series
from gplsiam import GPLSIAMError, anova, gam, load
from gplsiam.fitting.passes import chunks

REFERENCE = Path(__file__).parents[1] / "reference"


@pytest.fixture(scope="module")
def data():
    data = draw("Gaussian series", 0, 1)[0]
    random = np.random.default_rng(1)
    return data.assign(g=random.choice(["p", "q"], 600), w=random.uniform(0.5, 2, 600))


def columns(data):
    return sm.add_constant(data[["x", "a"]])


@pytest.mark.parametrize(
    ("y", "family", "rho"), [("serial", "gaussian", 0.6), ("count", "poisson", 0.5)]
)
def test_a_given_rho_agrees_with_bam(y, family, rho):
    data = pd.read_csv(REFERENCE / "noise_data.csv")
    theirs = json.loads((REFERENCE / "noise.json").read_text())[y]
    res = gam(f"{y} ~ v + s(x, k=12)", data, family, rho=rho, ar_start="start")
    assert np.abs((res.predict(data[:60], "linear") - theirs["eta"]) / theirs["se"]).max() < 0.1
    table = res.get_prediction(data[:60]).summary_frame()
    slope = table["mean"] if family == "poisson" else 1
    assert_allclose(table["mean_se"] / slope, theirs["se"], rtol=0.03)


@pytest.mark.parametrize("rho", [0.6, -0.4])
def test_a_linear_model_is_generalized_least_squares(data, rho):
    sd = data["w"].to_numpy() ** -0.5
    sigma = linalg.toeplitz(rho ** np.arange(600)) * np.outer(sd, sd)
    theirs = sm.GLS(data["y"], columns(data), sigma).fit()
    ours = gam("y ~ x + a", data, weights="w", rho=rho)
    assert_allclose(ours.params, theirs.params, rtol=1e-6)
    assert_allclose(ours.bse, theirs.bse, rtol=1e-6)
    assert ours.llf == pytest.approx(theirs.llf)
    assert ours.influence()["leverage"].sum() == pytest.approx(3)


def test_counts_solve_the_estimating_equations():
    data = draw("count series", 0, 1)[0]
    res = gam("y ~ x + a", data, "poisson", rho=0.5)
    root = np.sqrt(res.fittedvalues.to_numpy())
    weighted = (
        columns(data).to_numpy().T * root @ np.linalg.inv(linalg.toeplitz(0.5 ** np.arange(600)))
    )
    assert_allclose(weighted @ res.resid_pearson, 0, atol=1e-3)
    assert_allclose(res.cov_params(), np.linalg.inv(weighted * root @ columns(data)), rtol=1e-4)


def test_the_estimate_of_rho_is_that_of_reml(data):
    def criterion(rho):
        sigma = linalg.toeplitz(rho ** np.arange(600))
        fit = sm.GLS(data["y"], columns(data), sigma).fit()
        occam = -np.linalg.slogdet(fit.normalized_cov_params)[1]
        return 597 * np.log(fit.ssr) + 599 * np.log1p(-(rho**2)) + occam

    best = optimize.minimize_scalar(criterion, bounds=(0, 0.95), options={"xatol": 1e-3}).x
    res = gam("y ~ x + a", data, rho="estimate")
    assert res.rho == pytest.approx(best, abs=0.005)
    assert res.rho_se == pytest.approx(((1 - best**2) / 600) ** 0.5, rel=0.02)
    assert f"{res.rho:.3f} (se {res.rho_se:.3f})" in str(res.summary())


def test_a_curve_of_time_does_not_swallow_the_correlation():
    random = np.random.default_rng(0)
    t = np.linspace(0, 6, 500)
    res = gam(
        "y ~ s(t, k=60)", {"t": t, "y": 2 * np.sin(t) + series(random, 0.7, 500)}, rho="estimate"
    )
    assert res.rho == pytest.approx(0.7, abs=0.1) and res.edf.item() < 10


def test_the_correlation_reaches_across_rows_that_are_left_out(data):
    is_lost = (data.index % 7 == 3) | (data.index % 50 == 4) | (data.index % 300 > 140)
    kept = data[~is_lost]
    sigma = 0.9 ** np.abs(kept.index.to_numpy()[:, None] - kept.index.to_numpy())
    expected = sm.GLS(kept["y"], columns(kept), sigma).fit()
    missing, weighted = data.assign(x=data["x"].mask(is_lost)), data.assign(w=1.0 * ~is_lost)
    for rows, weights in ((missing, None), (weighted, "w")):
        for own in (rows, dd.from_pandas(rows, npartitions=9)):
            res = gam("y ~ x + a", own, weights=weights, rho=0.9)
            assert_allclose(
                [*res.params, *res.bse, res.llf], [*expected.params, *expected.bse, expected.llf]
            )


def test_a_series_starts_also_in_a_row_that_is_left_out(data):
    place = np.arange(len(data)) % 100
    headless = data.assign(x=data["x"].mask(place < 3), start=place == 0)
    expected = gam("y ~ x", data.assign(start=place == 3)[place >= 3], rho=0.6, ar_start="start")
    for rows in (headless, dd.from_pandas(headless, 1).repartition([0, 102, 300, 599])):
        assert_allclose(gam("y ~ x", rows, rho=0.6, ar_start="start").bse, expected.bse)


def test_rho_zero_is_independence(data):
    plain, zero = (gam("y ~ s(x) + si(a, b, c)", data, rho=rho) for rho in (None, 0))
    pd.testing.assert_frame_equal(plain.smooth_table, zero.smooth_table)
    assert plain.rho == 0 == plain.rho_se


def test_the_search_finds_what_only_whitening_shows():
    random = np.random.default_rng(0)
    rows = pd.DataFrame(random.normal(size=(500, 3)), columns=list("abc"))
    rows["y"] = 0.25 * np.cos(2.5 * rows @ ALPHA) + series(random, 0.97, 500)
    res = gam("y ~ si(a, b, c)", rows, rho="estimate")
    assert abs(res.index_coefs["coef"] @ ALPHA) > 0.995 and res.smooth_table["pvalue"].item() < 1e-6


def test_anova_is_the_f_test_of_generalized_least_squares(data):
    noise = data.assign(y=series(np.random.default_rng(2), 0.6, 600))
    small = gam("y ~ g", noise, rho=0.6)
    large = gam("y ~ g + g:x", noise, rho=0.6)
    sigma = linalg.toeplitz(0.6 ** np.arange(600))
    fits = [sm.GLS.from_formula(each.formula, noise, sigma=sigma).fit() for each in (small, large)]
    assert anova(small, large)["pvalue"].iloc[1] == pytest.approx(
        fits[1].compare_f_test(fits[0])[1]
    )


def test_anova_gives_both_fits_one_correlation(data):
    small, large = (gam(f, data, rho="estimate") for f in ("y ~ s(x)", "y ~ s(x) + si(a, b)"))
    fixed = [gam(each.formula, data, rho=large.rho) for each in (small, large)]
    assert anova(small, large)["statistic"].iloc[1] == pytest.approx(
        anova(*fixed)["statistic"].iloc[1], rel=0.01
    )
    with pytest.raises(GPLSIAMError, match="same rho="):
        anova(gam("y ~ s(x)", data), large)


@pytest.mark.parametrize("family", ["binomial", "nb", "gamma", "tweedie", "beta", "quasipoisson"])
def test_every_family_takes_a_series(data, family):
    y = data["y"]
    responses = {"binomial": y > 0, "gamma": np.exp(y / 3), "beta": 1 / (1 + np.exp(-y / 2))}
    responses["tweedie"] = np.maximum(np.exp(1 + y / 2) - 1, 0)
    rows = data.assign(y=responses.get(family, np.floor(np.exp(1 + y / 2))))
    res = gam("y ~ s(x) + si(a, b, c, by=g)", rows, family, rho="estimate")
    assert res.converged and 0.25 < res.rho < 0.7
    assert (res.index_coefs["coef"].to_numpy().reshape(2, 3) @ ALPHA > 0.9).all()


@pytest.mark.parametrize("options", [{"rho": "estimate", "ar_start": "start"}, {"cov_type": "HAC"}])
def test_series_cross_partitions_and_survive_saving(data, options, tmp_path):
    rows = data.assign(
        start=data.index % 250 == 0, x=data["x"].mask(data.index.isin([7, 299, 450]))
    )
    formula = "y ~ s(x, k=8) + si(a, b, by=g, k=8)"
    res = gam(formula, rows, weights="w", **options)
    spread = gam(formula, dd.from_pandas(rows, npartitions=4), weights="w", **options)
    assert_allclose([spread.rho, spread.aic, *spread.bse], [res.rho, res.aic, *res.bse], rtol=0.005)
    assert_allclose(spread.smooth_table["statistic"], res.smooth_table["statistic"], rtol=0.01)
    assert_allclose(spread.fittedvalues.compute(), res.fittedvalues, atol=0.005)
    assert_allclose(spread.effect("a", [1], 0), res.effect("a", [1], 0), rtol=0.05)
    res.save(tmp_path / "model")
    loaded = load(tmp_path / "model", data=rows)
    assert str(loaded.summary()) == str(res.summary())
    pd.testing.assert_frame_equal(loaded.check().table, res.check().table)


@pytest.mark.parametrize("maxlags", [0, 5, 150])
@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_hac_agrees_with_statsmodels_over_any_chunks(family, maxlags, monkeypatch):
    monkeypatch.setattr(chunks, "_MOST_ROWS", 70)
    data = draw("count series", 0, 1)[0]
    ours = gam("y ~ x + a", data, family, cov_type="HAC", maxlags=maxlags)
    kind = sm.families.Poisson() if family == "poisson" else sm.families.Gaussian()
    theirs = sm.GLM(data["y"], columns(data), kind).fit(
        cov_type="HAC", cov_kwds={"maxlags": maxlags}
    )
    assert_allclose(ours.cov_params(), theirs.cov_params(), rtol=1e-5)


def test_the_tests_of_smooths_use_the_sandwich():
    noise = draw("Gaussian series", 3, 0, n=2000)[0]
    formula = "y ~ s(x, sp=1e6) + si(a, b, c)"
    plain, robust = (
        gam(formula, noise, cov_type=each).smooth_table for each in ("nonrobust", "HAC")
    )
    assert (robust["pvalue"] > 5 * plain["pvalue"]).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"rho": 1}, "between -1 and 1"),
        ({"rho": -1.2}, "between -1 and 1"),
        ({"rho": np.nan}, "between -1 and 1"),
        ({"rho": "auto"}, "'estimate'"),
        ({"ar_start": "g"}, "marks the series for rho="),
        ({"rho": 0.5, "ar_start": "g"}, "true in the first row"),
        ({"rho": 0.5, "ar_start": np.ones(600, bool)}, "neighbouring rows"),
        ({"rho": 0.5, "ar_start": [True]}, "ar_start="),
        ({"rho": 0.5, "method": "paper"}, "neither rho="),
        ({"maxlags": 3}, "cov_type='HAC'"),
        ({"cov_type": "HAC", "maxlags": -1}, "maxlags"),
        ({"cov_type": "HAC", "maxlags": 600}, "beyond the 600 rows"),
    ],
)
def test_bad_options_are_named(data, options, message):
    with pytest.raises(GPLSIAMError, match=message):
        gam("y ~ x", data, **options)


def test_a_rho_that_events_cannot_have_is_named(bike):
    formula = "hdemand ~ s(hr) + s(yday, k=6) + hum"
    with pytest.raises(GPLSIAMError, match="diverges under this rho"):
        gam(formula, bike[:4000], "binomial", rho=0.75)
    assert gam(formula, bike[:4000], "binomial", rho="estimate").converged
