"""Lagged covariates, and the effects and attributable events that follow from them."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

from gplsiam import GPLSIAMError, GPLSIAMWarning, anova, gam, load

WEIGHTS = np.exp(-np.arange(9) / 3)
FREE_LINE = "count ~ city + si(lags(x, 3, by=city), penalty='none', sp=1e9)"


@pytest.fixture(scope="module")
def days():
    random = np.random.default_rng(0)
    days = pd.DataFrame({"city": random.choice(["p", "q"], 900), "x": random.normal(size=900)})
    u = (shifted(days, 8).fillna(0) @ WEIGHTS) / 1.5
    return days.assign(count=random.poisson(10 * np.exp(0.1 * u**2 + 0.2 * u)))


def shifted(days, longest):
    return pd.DataFrame({k: days.groupby("city")["x"].shift(k) for k in range(longest + 1)})


def design(days):
    return sm.add_constant(shifted(days, 3).assign(q=1.0 * (days["city"] == "q"))).dropna()


@pytest.fixture(scope="module")
def linear(days):
    columns = design(days)
    return sm.GLM(days["count"][columns.index], columns, sm.families.Poisson()).fit()


def test_lags_are_the_shifts_of_pandas_within_each_series(days, linear):
    res = gam(FREE_LINE, days, "poisson")
    assert res.nobs == 894
    pd.testing.assert_series_equal(
        res.fittedvalues, linear.fittedvalues, rtol=1e-4, check_names=False
    )
    assert res.predict(days[100:]).isna().sum() == 6
    assert res.predict(days[100:])[-5:].tolist() == pytest.approx(res.fittedvalues[-5:])


def test_rows_without_a_response_or_a_weight_still_feed_the_lags(days):
    is_hidden = days.index % 10 == 0
    columns = design(days).drop(days.index[is_hidden], errors="ignore")
    expected = sm.GLM(days["count"][columns.index], columns, sm.families.Poisson()).fit().deviance
    unseen = gam(FREE_LINE, days.assign(count=days["count"].mask(is_hidden)), "poisson")
    weightless = gam(FREE_LINE, days, "poisson", weights=1.0 * ~is_hidden)
    assert unseen.deviance == pytest.approx(expected, rel=1e-5) == weightless.deviance


def test_an_effect_moves_every_lag_and_one_lag_can_move_alone(days, linear):
    res = gam(FREE_LINE, days, "poisson")
    total = linear.t_test([0, 1, 1, 1, 1, 0])
    effect = res.effect("x", [1], 0)
    assert effect["estimate"].item() == pytest.approx(total.effect.item(), rel=1e-3)
    assert effect["se"].item() == pytest.approx(total.sd.item(), rel=0.1)
    alone = res.effect("lag(x, 2, by=city)", [1], 0)["estimate"].item()
    assert alone == pytest.approx(linear.params[2], rel=1e-3)


@pytest.mark.parametrize("between", [None, (0.5, None)])
def test_attributable_events_match_a_linear_model(days, linear, between):
    table = gam(FREE_LINE, days, "poisson").attributable("x", 0, between)
    otherwise = design(days.assign(x=days["x"].mask(days["x"] >= 0.5, 0) if between else 0.0))
    draws = np.random.default_rng(0).multivariate_normal(linear.params, linear.cov_params(), 4000)
    draws[0] = linear.params
    actual, without = (
        np.exp(x.to_numpy() @ draws.T).sum(axis=0) for x in (design(days), otherwise)
    )
    for name, values in {"number": actual - without, "fraction": 1 - without / actual}.items():
        assert table.loc[name, "estimate"] == pytest.approx(values[0], rel=1e-3)
        assert 0.95 < table.loc[name, "se"] / values.std() < 1.5


def test_smooth_lags_find_the_weights_and_the_minimum(days):
    res = gam("count ~ si(lags(x, 8, by=city))", days, "poisson")
    assert res.index_coefs["coef"] @ WEIGHTS / np.linalg.norm(WEIGHTS) > 0.995
    assert res.effect("x", reference="minimum").attrs["reference"] == pytest.approx(
        -1.5 / WEIGHTS.sum(), abs=0.2
    )
    axes = res.plot_index().axes[0]
    assert list(axes.lines[0].get_xdata()) == list(range(9)) and axes.collections


def test_lags_cross_partitions_and_survive_saving(days, tmp_path):
    formula = "count ~ s(x, k=5) + si(lags(x, 8, by=city), k=8)"
    res = gam(formula, days, "poisson")
    frame = dd.from_pandas(days, npartitions=3)
    spread = gam(formula, frame, "poisson")
    assert spread.aic == pytest.approx(res.aic, abs=0.01)
    pd.testing.assert_frame_equal(spread.attributable("x", 0), res.attributable("x", 0), rtol=0.01)
    res.save(tmp_path / "model")
    pd.testing.assert_series_equal(load(tmp_path / "model").predict(days), res.predict(days))
    assert res.predict(frame).compute().tolist() == pytest.approx(res.predict(days), nan_ok=True)


def test_anova_compares_lags_on_the_same_rows(days):
    late = days.assign(count=days["count"].mask(days.index < 40))
    small = gam("count ~ s(x)", late, "poisson")
    large = gam("count ~ s(x) + si(lags(x, 8, by=city))", late, "poisson")
    assert anova(small, large)["pvalue"].iloc[1] < 1e-6


@pytest.mark.parametrize(
    ("term", "message"),
    [
        ("lags(x, 900)", "farther than the series"),
        ("lags(x, 0)", "whole number"),
        ("lags(x, 2.5)", "whole number"),
        ("lags(x, 3) + 1", "lags"),
        ("lags(x, 3, by=town)", "town"),
    ],
)
def test_lags_that_cannot_be_taken_are_named(days, term, message):
    with pytest.raises(GPLSIAMError, match=message):
        gam(f"count ~ si({term})", days, "poisson")


def test_a_short_series_is_named(days):
    with pytest.warns(GPLSIAMWarning, match="'r'"):
        gam("count ~ si(lags(x, 3, by=city))", days.assign(city=["r"] * 2 + ["p"] * 898), "poisson")


def test_a_gaussian_response_has_no_events(days):
    with pytest.raises(GPLSIAMError, match="does not count events"):
        gam("count ~ x", days).attributable("x", 0)
