"""Forecasts of every family, of lags of the response, and of the rows that count."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import signal, stats

from gplsiam import GPLSIAMError, gam


@pytest.fixture
def series():
    random = np.random.default_rng(0)
    x, shocks = random.normal(size=(2, 2000))
    y = signal.lfilter([1], [1, -0.6, -0.2], x + shocks)
    return pd.DataFrame({"t": np.arange(2000), "x": x, "y": y, "site": "a"})


@pytest.mark.parametrize("time", [None, "t"])
def test_lags_of_the_response_are_forecast_in_turn(series, time):
    res = gam("y ~ x + lags(y, (1, 2))", series[:1990], time=time)
    level, slope, first, second = res.params
    path, impulses = list(series["y"][1988:1990]), [0, 1]
    for x in series["x"][1990:]:
        path.append(level + slope * x + first * path[-1] + second * path[-2])
        impulses.append(first * impulses[-1] + second * impulses[-2])
    table = res.forecast(series[1990:].drop(columns="y"))
    assert_allclose(table["estimate"], path[2:])
    reach = 1.96 * np.sqrt(res.scale * np.cumsum(np.square(impulses[1:-1])))
    assert_allclose((table["upper"] - table["lower"]) / 2, reach, rtol=0.1)
    total = res.forecast(series[1990:], total_by="site")
    sd = np.sqrt(res.scale * np.sum(np.cumsum(impulses[1:-1]) ** 2))
    assert_allclose(total.eval("upper - lower"), 3.92 * sd, rtol=0.1)


def test_windows_of_the_response_are_forecast_within_each_series(series):
    both = series.assign(site=np.repeat(["a", "b"], 1000), t=series["t"] % 1000)
    past, ahead = both[both["t"] < 995], both[both["t"] >= 995].sample(frac=1, random_state=0)
    res = gam("y ~ x + y.shift(1).rolling(5).mean()", past, time="t", series="site")
    table = res.forecast(ahead)
    filled = pd.concat([past, ahead.assign(y=table["estimate"])])
    assert_allclose(res.predict(filled)[ahead.index], table["estimate"])


def test_a_row_with_no_covariate_ends_the_paths_that_need_it(series):
    res = gam("y ~ x + lags(y, (1, 1))", series[:1990], time="t")
    ahead = series[1990:1995].assign(x=[0, 0, np.nan, 0, 0])
    assert res.forecast(ahead)["estimate"].notna().tolist() == [True, True, False, False, False]


def test_a_nonlinear_lag_is_averaged_over_its_paths(series):
    random, counts = np.random.default_rng(1), [3]
    for _ in range(1999):
        counts.append(random.poisson(1.5 * (1 + counts[-1]) ** 0.5))
    res = gam("y ~ log(1 + lag(y, 1))", series.assign(y=counts)[:1998], "poisson", time="t")
    table, values = res.forecast(series[1998:]), np.arange(40)
    chances = stats.poisson(table["estimate"].iloc[0]).pmf(values)
    later = np.exp(res.params.iloc[0]) * (1 + values) ** res.params.iloc[1]
    assert_allclose(table["estimate"].iloc[1], chances @ later, rtol=0.01)


def test_a_count_carries_its_last_residual(series):
    counts = series[:300].assign(y=np.random.default_rng(2).poisson(50, 300))
    counts.loc[299, "y"] = 80
    res = gam("y ~ 1", counts, "poisson", rho=0.7, time="t")
    mean, table = res.fittedvalues.iloc[0], res.forecast(series[300:302])
    assert_allclose(table["estimate"], mean + (80 - mean) * np.array([0.7, 0.49]))
    assert mean < table["lower"].iloc[0] < table["estimate"].iloc[0] < table["upper"].iloc[0]


@pytest.mark.parametrize("family", ["t", "gaulss", "shash", "gev"])
def test_families_beyond_the_mean_are_forecast_and_scored(series, family):
    noise = stats.gumbel_r.rvs(size=2000, random_state=0)
    res = gam("y ~ x", series.assign(y=series["x"] + noise)[:900], family, time="t")
    ahead = series[900:905]
    assert_allclose(res.forecast(ahead)["estimate"], res.predict(ahead))
    assert 0.9 < res.backtest(100, 2)["coverage"].mean() < 0.99
    total = res.forecast(ahead, total_by="site").iloc[0]
    assert total["lower"] < total["estimate"] < total["upper"]


def test_a_quantile_is_forecast_with_its_own_interval_and_scored_by_its_loss(series):
    data = series.assign(y=np.random.default_rng(3).normal(series["x"]))
    res = gam("y ~ x", data, "quantile(0.9)", time="t")
    ahead = data[:3].assign(t=[2000, 2001, 2002])
    assert_allclose(
        res.forecast(ahead), res.get_prediction(ahead).summary_frame().iloc[:, [0, 2, 3]]
    )
    scores = res.backtest(200, 3).mean()
    assert_allclose(scores[["pinball", "below"]], [stats.norm.pdf(1.2816), 0.9], atol=0.03)
    with pytest.raises(GPLSIAMError, match="do not add up"):
        res.forecast(ahead, total_by="site")


def test_a_backtest_scores_only_the_rows_that_count(series):
    own = series[:200]
    others = [own.assign(site="b", y=99, t=own["t"] + 30), series[200:220].assign(y=np.nan)]
    options = {"time": "t", "series": "site", "rho": 0.5}
    res = gam(
        "y ~ x", pd.concat([own, *others], ignore_index=True), subset="site == 'a'", **options
    )
    assert_allclose(res.backtest(4, 3), gam("y ~ x", own, **options).backtest(4, 3))


def test_a_new_start_carries_no_residual(series):
    data = series[:305].assign(first=lambda d: d["t"].isin([0, 302]))
    res = gam("y ~ x", data[:300], rho=0.8, ar_start="first")
    carried = res.forecast(data[300:])["estimate"] - res.predict(data[300:])
    assert_allclose(
        carried, res.resid_response.iloc[-1] * np.array([0.8, 0.64, 0, 0, 0]), atol=1e-9
    )


def test_a_total_of_proportions_counts_successes(series):
    data = series[:300].assign(n=lambda d: 5 + 50 * (d["t"] % 2))
    data["k"] = np.random.default_rng(4).binomial(data["n"], 0.3)
    res = gam("cbind(k, n - k) ~ 1", data[:290], "binomial", time="t")
    total = res.forecast(data[290:].drop(columns="k"), total_by="site").iloc[0]
    chance = res.fittedvalues.iloc[0]
    assert_allclose(total, [300 * chance, *stats.binom(300, chance).ppf([0.025, 0.975])], atol=2.5)
    with pytest.raises(GPLSIAMError, match="number of trials"):
        res.forecast(data[290:].drop(columns=["k", "n"]))


def _markov(series):
    random, states = np.random.default_rng(5), [0]
    for _ in range(399):
        states.append(np.clip(states[-1] + random.choice([-1, 0, 0, 0, 1]), 0, 2))
    return series[:400].assign(y=np.array(states) + 1)


@pytest.mark.parametrize("labels", [["low", "mid", "high"], ["no", "yes", "yes"]])
def test_labels_are_forecast_and_scored_as_their_numbers(series, labels):
    numbers, is_binary = _markov(series), len(set(labels)) == 2
    text = np.take(labels, numbers["y"] - 1)
    named = numbers.assign(y=text if is_binary else pd.Categorical(text, labels, ordered=True))
    numbers["y"] = 1 * (numbers["y"] > 1) if is_binary else numbers["y"]
    family = "binomial" if is_binary else "ordinal"
    fits = [
        gam(f"y ~ I(lag(y) == {first!r})", own, family, time="t")
        for own, first in ((numbers, 1 - is_binary), (named, labels[0]))
    ]
    assert_allclose(fits[1].backtest(4, 3), fits[0].backtest(4, 3))


def test_lagged_successes_are_forecast_as_lagged_proportions(series):
    data = series[:300].assign(n=40, p=lambda d: (40 * stats.logistic.cdf(d["y"] / 4)).round() / 40)
    data["k"] = (40 * data["p"]).round()
    counts = gam("cbind(k, n - k) ~ lag(k / n)", data[:295], "binomial", time="t")
    shares = gam("p ~ lag(p)", data[:295], "binomial", weights="n", time="t")
    assert_allclose(counts.forecast(data[295:]), shares.forecast(data[295:]))


def test_an_offset_does_not_read_the_response_ahead(series):
    data = series[:100].assign(y=np.random.default_rng(6).poisson(200, 100))
    res = gam("y ~ offset(log(lag(y)))", data[:96], "poisson", time="t")
    growth = np.exp(res.params.item() * np.arange(1, 5))
    assert_allclose(res.forecast(data[96:].assign(y=1))["estimate"], data["y"][95] * growth, 0.002)


def test_nearly_normal_tails_leave_the_limits_of_a_normal_model(series):
    fits = [gam("y ~ x + lag(y)", series[:300], family, time="t") for family in ("t", "gaussian")]
    assert fits[0].family_params["df"] > 15
    for options in ({}, {"total_by": "site"}):
        widths = [res.forecast(series[300:305], **options).eval("upper - lower") for res in fits]
        assert_allclose(*widths, rtol=0.1)


def test_a_positive_response_and_a_gap_before_an_origin_can_be_backtested(series):
    data = series[:200].assign(y=lambda d: np.exp(d["y"] / 4).mask(d["t"] == 195))
    res = gam("y ~ log(lag(y))", data, "lognormal", time="t")
    assert res.backtest(4, 3)["count"].tolist() == [2, 2, 2, 1]


@pytest.mark.parametrize("family", ["t", "quantile(0.8)", "gaulss"])
def test_every_family_follows_the_timeline_of_a_panel(family):
    random = np.random.default_rng(0)
    data = pd.DataFrame({"t": np.arange(300) % 100, "s": np.arange(300) // 100})
    data["y"] = random.standard_t(5, 300)
    res = gam("y ~ lag(y, 1)", data[data["t"] < 97], family, time="t", series="s")
    ahead = data[data["t"] >= 97].drop(columns="y")
    shuffled = res.forecast(ahead.sample(frac=1, random_state=0)).sort_index()
    assert_allclose(shuffled, res.forecast(ahead))
    assert res.backtest(1, origins=2)["count"].item() == 6
