"""Forecasts, lags as linear terms, subsets, and curves that are held level."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import scipy
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

from gplsiam import GPLSIAMError, GPLSIAMWarning, gam


@pytest.fixture
def cities(make):
    data = make(600).assign(city=np.repeat(["n", "s"], 300))
    data["day"] = pd.Timestamp("2020-01-01") + pd.to_timedelta(data.index % 300, "D")
    data["y"] = data.x + scipy.signal.lfilter([1], [1, -0.8], data.c)
    return data


def test_a_forecast_carries_the_last_residual_of_its_own_series(cities):
    is_past = cities.day < "2020-10-20"
    past, new = cities[is_past].sample(frac=1, random_state=0), cities[~is_past][::-1]
    res = gam("y ~ x", past, rho=0.8, time="day", series="city")
    steps = (new.day - past.day.max()).dt.days
    last = res.resid_response.sort_index().groupby(cities.city).last()[new.city].to_numpy()
    table = res.forecast(new.drop(columns="y"))
    assert_allclose(table["estimate"], res.predict(new) + 0.8**steps * last)
    variance = res.scale * (1 - 0.8 ** (2 * steps)) + res.get_prediction(new).se_mean ** 2
    assert_allclose(table["upper"] - table["estimate"], 1.959964 * variance**0.5, 1e-6)

    totals = res.forecast(new, total_by="city")
    assert_allclose(totals["estimate"], table["estimate"].groupby(new.city).sum())
    h = np.arange(1, 8)
    noise = res.scale * (0.8 ** abs(h - h[:, None]) - 0.8 ** (h + h[:, None])).sum()
    assert_allclose(
        totals["upper"] - totals["lower"], 3.92 * (noise + 49 * res.bse.iloc[0] ** 2) ** 0.5, 0.1
    )
    assert len(res.plot_forecast(new).axes) == 2 and res.plot_forecast(new, total_by="day").axes
    plt.close("all")


@pytest.mark.parametrize("family", ["nb", "quasipoisson"])
def test_the_history_gives_the_lags(data, family):
    res = gam("count ~ lags(x, 2)", data[:250], family)
    table = res.forecast(data[280:], data[:280])
    assert_allclose(table["estimate"], res.predict(data)[280:])
    assert (table["lower"] < table["estimate"]).all() and (table["estimate"] < table["upper"]).all()


def test_a_backtest_equals_refits_and_calibrates(cities):
    data = cities[:300].assign(y=lambda d: d.y + np.where(d.index >= 270, 6 * d.a, 0))
    res = gam("y ~ x", data, rho=0.8, time="day")
    table = res.backtest(10, 3)
    errors = [
        data.y[end]
        - gam("y ~ x", data[:end], rho=0.8).forecast(data[end : end + 1])["estimate"][end]
        for end in (270, 280, 290)
    ]
    assert table.loc[1, "rmse"] == pytest.approx(np.sqrt(np.mean(np.square(errors))))
    assert list(table.index) == list(range(1, 11)) and table["widening"].min() > 1.3
    new = data[:5].assign(day=data.day[:5] + pd.Timedelta(days=300))
    plain, wide = (
        np.ptp(res.forecast(new, calibrate=own)[["lower", "upper"]].to_numpy(), axis=1)
        for own in (None, table)
    )
    assert_allclose(wide / plain, table["widening"][:5])
    with pytest.raises(GPLSIAMError, match="no rows to fit"):
        res.backtest(100)


def test_lags_and_leads_are_linear_terms(data):
    shifted = data.assign(**{f"x{j + 2}": data.x.shift(j) for j in range(-2, 4)})
    res, theirs = (
        gam("y ~ lags(x, (-2, 3))", data),
        smf.ols("y ~ x0 + x1 + x2 + x3 + x4 + x5", shifted).fit(),
    )
    assert_allclose([res.params, res.bse], [theirs.params, theirs.bse])
    assert res.effect("x", 1, 0)["estimate"].iloc[0] == pytest.approx(theirs.params[1:].sum())


@pytest.mark.parametrize("mean", ["mean(lags(x, 3))", "x.rolling(4).mean()"])
def test_an_effect_reaches_through_a_mean_of_lags(data, mean):
    res, by_hand = (
        gam(f"y ~ s({mean})", data),
        gam("y ~ s(m)", data.assign(m=data.x.rolling(4).mean())),
    )
    assert_allclose(
        res.effect("x", [0.5], 0).iloc[:, 1:], by_hand.effect("m", [0.5], 0).iloc[:, 1:], 1e-6
    )


def test_a_subset_keeps_the_lags_of_the_other_rows(data):
    data.loc[data.g == "p", "y"] = np.nan
    by_hand = gam("y ~ x + before", data.assign(before=data.x.shift())[1:].query("g != 'p'"))
    for subset in ("g != 'p'", data.g != "p"):
        res = gam("y ~ lags(x, 1)", data, subset=subset, missing="raise")
        assert_allclose(res.params, by_hand.params)


def test_a_prediction_that_is_all_but_unknown_warns(data):
    with pytest.warns(GPLSIAMWarning, match="all but unknown"):
        gam("y ~ a + c", data).predict({"a": [0.0], "c": [3000.0]})


def test_ratios_are_printed_and_drawn(data):
    res = gam("count ~ g + s(x) + si(a, b)", data, "poisson")
    assert f"{np.exp(res.params['g[T.q]']):.4f}" in str(res.summary(exponentiate=True))
    for figure in (res.plot(exponentiate=True), res.plot_effect("x", which="mean", ratio=True)):
        assert figure.axes[0].get_yscale() == "log"
    assert "raises the mean" in res.plot_index().axes[0].texts[-1].get_text()
    plt.close("all")


def test_tweedie_draws_have_the_moments_and_the_zeros(data):
    res = gam("I(positive * event) ~ 1", data, "tweedie(p=1.4)")
    draws, mu = res.sample(300, which="response").to_numpy(), res.fittedvalues.iloc[0]
    wanted = [mu, res.scale * mu**1.4, np.exp(-(mu**0.6) / (0.6 * res.scale))]
    assert_allclose([draws.mean(), draws.var(), np.mean(draws == 0)], wanted, 0.03)
