"""Whatever reads earlier rows follows the declared time, on its calendar, or is refused."""

import dask.dataframe as dd
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.model_selection import KFold, cross_val_predict

from gplsiam import GPLSIAMError, GPLSIAMWarning, gam, load
from gplsiam.sklearn import GPLSIAMRegressor

N = 120


@pytest.fixture
def full():
    random = np.random.default_rng(0)
    rows = pd.DataFrame({"site": np.repeat(["u", "v"], N), "step": np.tile(np.arange(N), 2)})
    rows["x"] = random.uniform(1, 2, 2 * N)
    return rows.assign(
        y=rows.groupby("site").x.shift(1, fill_value=1) + random.normal(0, 0.1, 2 * N)
    )


def scattered(full):
    return full[full.index % 11 != 5].sample(frac=1, random_state=0)


WINDOWS = {
    "lag(x, 2)": lambda x: x.shift(2),
    "lag(log(x))": lambda x: np.log(x).shift(),
    "x.shift(-1)": lambda x: x.shift(-1),
    "x.diff()": lambda x: x.diff(),
    "x.pct_change()": lambda x: x / x.shift() - 1,
    "x.rolling(3).mean()": lambda x: x.rolling(3).mean(),
    "x.shift(1).rolling(2).max()": lambda x: x.shift(1).rolling(2).max(),
    "x.rolling(4, win_type='hamming').sum()": lambda x: x.rolling(4, win_type="hamming").sum(),
    "x.rolling(4).cov(x**2)": lambda x: x.rolling(4).cov(x**2),
    "x.shift(3).rolling(3).mean()": lambda x: x.shift(3).rolling(3).mean(),
    "lag(2 * lag(x))": lambda x: 2 * x.shift(2),
    "x.groupby(site).shift(2).diff()": lambda x: x.shift(2).diff(),
    "x.groupby(site).shift(1)": lambda x: x.shift(1),
    "ifelse(x > 1.5, lag(x), 0 * lag(x))": lambda x: x.shift() * (x > 1.5),
    "1 * (lag(x) > x)": lambda x: np.sign(x.shift() - x).clip(0),
}
RUNNING = {
    "x.cumsum()": lambda x: x.cumsum(),
    "x.values.cumsum()": lambda x: x.cumsum(),
    "x.ewm(alpha=0.3).mean()": lambda x: x.ewm(alpha=0.3).mean(),
    "x.rolling(3, min_periods=1).mean()": lambda x: x.rolling(3, min_periods=1).mean(),
    "lag(x).fillna(0)": lambda x: x.shift().fillna(0),
}


@pytest.mark.parametrize("source", WINDOWS | RUNNING)
def test_expressions_follow_the_time(full, source, tmp_path):
    rows = scattered(full)
    on_grid = rows["x"].reindex(full.index).groupby(full["site"])
    expected = on_grid.transform((WINDOWS | RUNNING)[source])[rows.index]
    res = gam(f"y ~ offset({source})", rows, time="step", series="site")
    pd.testing.assert_series_equal(
        res.predict(which="terms")["offset"], expected.dropna(), check_names=False
    )
    res.save(tmp_path / "model")
    if source in RUNNING:
        with pytest.raises(GPLSIAMError, match="depends on the other rows"):
            res.predict(rows[:50])
    else:
        assert_allclose(load(tmp_path / "model").predict(rows, "terms")["offset"], expected)
        with pytest.raises(GPLSIAMError, match="partitions"):
            res.predict(dd.from_pandas(rows, 2))


def test_a_part_of_a_date_looks_back_in_time(full):
    rows = scattered(full.assign(t=pd.Timestamp("2020") + pd.to_timedelta(full.step, "D")))
    res = gam("y ~ offset(t.dt.day_of_year.shift(1))", rows, time="t", series="site")
    offsets = res.predict(which="terms")["offset"]
    assert_allclose(offsets, rows.step[offsets.index])


def filled(values):
    return values.fillna(1.5)


@pytest.mark.parametrize("inside", ["x.fillna(1.5)", "ifelse(is.na(x), 1.5, x)", "filled(x)"])
@pytest.mark.parametrize("options", [{"time": "step", "series": "site"}, {"series": "site"}, {}])
def test_lags_of_filled_values_lose_only_rows_without_a_history(full, inside, options, tmp_path):
    rows = full[full.index % 11 != 5].assign(x=lambda d: d.x.mask(d.index % 7 == 0))
    expected = gam("y ~ lags(x, 2)", rows.fillna(1.5), **options)
    res = gam(f"y ~ lags({inside}, 2)", rows, **options)
    assert_allclose(res.params, expected.params)
    assert_allclose(res.effect("x", 2, 1), expected.effect("x", 2, 1))
    res.save(tmp_path / "model")
    loaded = load(tmp_path / "model", context={"filled": filled})
    assert_allclose(loaded.predict(rows), expected.predict(rows.fillna(1.5)))
    assert_allclose(gam(res.formula, dd.from_pandas(rows, 3), **options).params, expected.params)


def test_a_panel_sorted_by_date_needs_its_series(full):
    rows = full.assign(day=pd.Timestamp("2020") + pd.to_timedelta(full.step, "D")).sort_values(
        "day"
    )
    with pytest.raises(GPLSIAMError, match="day, which repeats for each site"):
        gam("y ~ site + lags(x, 1)", rows)
    assert gam("y ~ site + s(day) + lags(x, 1, by=site)", rows).nobs == 2 * N - 2


def test_effects_set_a_variable_at_every_lag(full):
    res = gam("y ~ x + lag(x) + x.rolling(3).sum()", full, time="step", series="site")
    assert res.effect("x", 2, 1)["estimate"].item() == pytest.approx(res.params[1:] @ [1, 1, 3])


def test_forecasts_do_not_read_the_response_ahead(full):
    rows = full[:N].assign(y=lambda d: d.y.cumsum())
    for formula in ("y ~ lag(y)", "y ~ lags(y, (1, 1))"):
        res = gam(formula, rows[:100], time="step")
        assert_allclose(res.forecast(rows[100:103]), res.forecast(rows[100:103].assign(y=1e3)))
        assert res.backtest(3).index.tolist() == [1, 2, 3]
    assert gam("y.diff() ~ x", rows, time="step").backtest(3).index.tolist() == [1, 2, 3]


def test_a_window_takes_its_history_in_a_forecast(full):
    past, ahead = full[full.step < 110], full[full.step >= 110]
    res = gam("y ~ lag(x) + x.rolling(4).mean()", past, time="step", series="site")
    assert_allclose(res.forecast(ahead)["estimate"], res.predict(full)[ahead.index])


def test_other_code_that_goes_by_row_is_taken_only_if_that_is_the_time(full):
    def yesterday(values):
        return np.r_[np.nan, values[:-1]]

    one = full[:N]
    expected = gam("y ~ lag(x)", one).params
    assert_allclose(gam("y ~ yesterday(x)", one, time="step").params, expected)
    for rows in (one[::-1], one.drop(7), full):
        with pytest.raises(GPLSIAMError, match="goes by the order of the rows"):
            gam("y ~ yesterday(x)", rows, time="step", series="site")
        with pytest.raises(GPLSIAMError, match="goes by the order of the rows"):
            gam("y ~ lag(x)", rows, time="step", series="site", context={"lag": yesterday})
    assert gam("y ~ I(x - x.mean())", scattered(full), time="step", series="site").converged


def test_lags_without_groups_follow_those_of_the_others(full):
    mixed = full.sort_values("step", kind="stable").assign(z=lambda d: np.sin(9 * d.x))
    ours = gam("y ~ lags(x, 1, by=site) + lags(z, 1)", mixed)
    assert_allclose(ours.params, gam("y ~ lags(x, 1) + lags(z, 1)", mixed, series="site").params)


def test_newest_first_rows_are_refused_in_fits_and_predictions(full):
    one = full[:N].assign(day=pd.date_range("2020-01-01", periods=N))
    res = gam("y ~ lags(x, 1)", one)
    forms = [one.day.dt.date, one.day.dt.to_period("D"), one.day.astype(str), one.step]
    for rows in (
        each[::-1] for each in (one, one.set_index("day"), *(one.assign(day=f) for f in forms))
    ):
        for call in (
            res.predict,
            lambda d: gam("y ~ x.shift(1)", d),
            lambda d: gam("y ~ x", d, rho=0.5),
        ):
            with pytest.raises(GPLSIAMError, match="day, which runs backwards"):
                call(rows)


def test_a_panel_from_the_newest_row_and_a_shuffled_table_are_refused(full):
    panel = full.assign(firm=full.index // 8, year=2020 - full.index % 8)
    with pytest.raises(GPLSIAMError, match="year, which runs backwards"):
        gam("y ~ lag(x)", panel, series="firm")
    assert gam("y ~ lag(x)", panel[::-1], series="firm").nobs == 2 * N * 7 / 8
    days = pd.Series(pd.date_range("2020", periods=2 * N))
    with pytest.raises(GPLSIAMError, match="day, which runs backwards"):
        gam("y ~ lag(x)", full.assign(day=days).sample(frac=1, random_state=0))
    born = jittered(pd.DatetimeIndex(days), "D", 20_000)
    assert gam("y ~ lag(x)", full.assign(born=born)).nobs == 2 * N - 1


def test_rows_ahead_are_in_order_and_in_the_zone_of_the_history(full):
    rows = full[:N].assign(t=pd.date_range("2020", periods=N, freq="h", tz="Europe/Berlin"))
    with pytest.raises(GPLSIAMError, match="runs backwards"):
        gam("y ~ x", rows[:110], rho=0.5).forecast(rows[110:][::-1])
    with pytest.raises(GPLSIAMError, match="runs backwards"):
        gam(
            "y ~ lags(x, 1)",
            dd.from_pandas(rows.sample(frac=1, random_state=0, ignore_index=True), 2),
        )
    res, ahead = gam("y ~ x", rows[:110], time="t", rho=0.5), rows[110:]
    assert_allclose(
        res.forecast(ahead.assign(t=ahead.t.dt.tz_convert("Asia/Tokyo"))), res.forecast(ahead)
    )
    with pytest.raises(GPLSIAMError, match="'t' is of type"):
        res.forecast(ahead.assign(t=ahead.t.dt.tz_localize(None)))


def test_groups_that_take_turns_cannot_step_over_absent_rows(full):
    rows = full[:N].assign(shift=lambda d: d.step % 3)
    expected = gam("y ~ lag(x, 3)", rows, time="step").params
    assert_allclose(gam("y ~ x.groupby(shift).shift()", rows, time="step").params, expected)
    with pytest.raises(GPLSIAMError, match="absent step may be of any group"):
        gam("y ~ x.groupby(shift).shift()", rows.drop(50), time="step")


def test_series_with_different_steps_are_refused(full):
    rows = full[(full.site == "u") | (full.step % 3 == 0)]
    with pytest.raises(GPLSIAMError, match="that of site = v in longer"):
        gam("y ~ lag(x)", rows, time="step", series="site")
    assert gam("y ~ x", rows, time="step", series="site", freq=1, rho=0.5).nobs == len(rows)


def test_a_row_outside_the_subset_passes_no_residual_on(full):
    rows = full[:100].assign(y=lambda d: d.y.mask(d.step.isin([96, 99]), 999))
    res = gam("y ~ x", rows, time="step", rho=0.6, subset="y < 900")
    clean = gam("y ~ x", rows[rows.y < 900], time="step", rho=0.6)
    assert_allclose(res.forecast(full[100:103]), clean.forecast(full[100:103]))
    assert res.backtest(3, 1)["rmse"].iloc[0] < 1


def jittered(dates, unit, most):
    return dates + pd.to_timedelta(np.random.default_rng(0).integers(0, most, len(dates)), unit)


def in_utc(freq, zone):
    return pd.date_range("2020-01-01", periods=N, freq=freq, tz=zone).tz_convert("UTC")


HOLIDAYS = pd.offsets.CustomBusinessDay(holidays=["2020-01-06", "2020-04-10"])
CALENDARS = {
    "last working days": (pd.date_range("2001", periods=N, freq="BME"), None),
    "any day of the month": (jittered(pd.date_range("2001", periods=N, freq="MS"), "D", 28), None),
    "any day of the quarter": (
        jittered(pd.date_range("1980", periods=N, freq="QS"), "D", 89),
        None,
    ),
    "any day of the week": (jittered(pd.date_range("2020", periods=N, freq="W-MON"), "D", 5), None),
    "any hour of the day": (jittered(pd.date_range("2020", periods=N), "min", 1440), None),
    "four weeks": (pd.date_range("2001", periods=N, freq="28D"), None),
    "midnights of London": (in_utc("D", "Europe/London"), None),
    "months of London": (in_utc("MS", "Europe/London"), None),
    "midnights of Sydney": (in_utc("D", "Australia/Sydney"), None),
    "six hours of the wall clock": (
        pd.date_range("2020-03-15", periods=N, freq="6h").tz_localize("Europe/Oslo"),
        None,
    ),
    "nanoseconds": (pd.date_range("2020", periods=N, freq="30ns"), None),
    "working days": (pd.bdate_range("2020", periods=N), "B"),
    "holidays": (pd.date_range("2020", periods=N, freq=HOLIDAYS), HOLIDAYS),
    "half months": (pd.date_range("2020", periods=N, freq="SMS"), "SMS"),
    "told quarters": (pd.date_range("1980", periods=N, freq="BQE"), "QE"),
    "told hours": (pd.to_timedelta(2 * np.arange(N), "h"), "2h"),
    "told numbers": (202001 + 2 * np.arange(N), 2),
}


@pytest.mark.parametrize("name", CALENDARS)
def test_calendars(full, name, tmp_path):
    dates, freq = CALENDARS[name]
    rows = scattered(full.assign(date=lambda d: np.asarray(d.step))).assign(
        date=lambda d: dates[d.step]
    )
    options = {"series": "site", "rho": 0.4}
    res = gam("y ~ lags(x, 1)", rows, time="date", freq=freq, **options)
    expected = gam("y ~ lags(x, 1)", rows, time="step", **options)
    assert_allclose([*res.params, *res.bse], [*expected.params, *expected.bse])
    res.save(tmp_path / "model")
    assert_allclose(load(tmp_path / "model").predict(rows), expected.predict(rows))


def test_weekends_are_gaps_unless_freq_says_otherwise(full):
    rows = full[:N].assign(date=pd.bdate_range("2020-01-06", periods=N))
    assert gam("y ~ lags(x, 1)", rows, time="date").nobs == N * 4 / 5
    ahead = pd.DataFrame({"date": [rows.date.max() + pd.offsets.BDay()], "x": 1.0})
    res = gam("y ~ lags(x, 1)", rows, time="date", freq="B")
    assert res.forecast(ahead)["estimate"].item() == pytest.approx(rows.x.iloc[-1], abs=0.05)


@pytest.mark.parametrize(
    ("dates", "freq", "message"),
    [
        (
            np.arange(N) + 0.5 * (np.arange(N) == 40),
            None,
            "mostly moves in steps of 1, but not at 40.5",
        ),
        (
            pd.date_range("2001", periods=N, freq="MS").strftime("%Y%m").astype(int),
            None,
            "as digits",
        ),
        (pd.date_range("2001", periods=N).strftime("%Y%m%d").astype(int), None, "as digits"),
        (
            pd.date_range("2001", periods=N, freq="h").strftime("%Y%m%d%H").astype(int),
            None,
            "digits",
        ),
        (2001 + np.arange(N) // 12 + (1 + np.arange(N) % 12) / 100, None, "digits"),
        (1980.1 + np.arange(N) // 4 + np.arange(N) % 4 / 10, None, "digits"),
        (
            pd.date_range("2001", periods=N // 3, freq="MS").repeat(3)
            + pd.to_timedelta([0, 10, 20] * (N // 3), "D"),
            None,
            "not evenly",
        ),
        (pd.date_range("2001", periods=N), "B", "no date of freq='B'"),
        (pd.date_range("2001", periods=N), "MS", "months is repeated"),
        (pd.date_range("2001", periods=N), 1, "pandas' spelling"),
        (np.arange(N), "D", "takes a number"),
        (np.arange(N), "fortnight", "Cannot read freq"),
    ],
)
def test_doubtful_calendars_are_refused(full, dates, freq, message):
    with pytest.raises(GPLSIAMError, match=message):
        gam("y ~ x", full[:N].assign(date=dates), time="date", freq=freq, rho=0.5)


@pytest.mark.parametrize("options", [{"time": "step", "series": "site"}, {"series": "site"}])
def test_a_running_mean_of_new_rows_waits_for_its_history(full, options):
    full["y"] = full.groupby("site").x.transform(lambda x: x.ewm(alpha=0.2).mean()) + 0.01 * full.y
    res = gam("y ~ s(ewma(x))", full[full.step < 80], **options)
    whole = res.predict(full)
    assert whole.notna().all()
    assert "time" not in options or res.predict(full.assign(x=3 - full.x)).notna().all()
    with pytest.warns(GPLSIAMWarning, match="steps before a row"):
        later = res.predict(full[full.step >= 80])
    assert 30 < later.isna().sum() < 50
    assert_allclose(later.dropna(), whole[later.dropna().index], atol=0.005)


@pytest.mark.parametrize("gap", [0, 8, 15, 5000])
def test_a_gap_is_no_history_for_a_running_mean(gap):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"t": np.r_[:200, 200 + gap : 300 + gap], "x": rng.normal(size=300)})
    data["y"] = data.x.ewm(alpha=0.25).mean() + rng.normal(0, 0.1, 300)
    res = gam("y ~ s(ewma(x))", data, time="t")
    is_unseen = pd.Series(1.0 * (data.index < 199), data.t).reindex(range(300 + gap))
    share = is_unseen.ewm(alpha=res.index_coefs["coef"].item()).mean()[data.t[199:]]
    with pytest.warns(GPLSIAMWarning, match="steps before a row"):
        assert res.predict(data[199:]).isna().tolist() == (share > 0.01).tolist()


def test_folds_take_their_lags_from_the_training_rows(full):
    model, one = GPLSIAMRegressor("lags(x, 1)", time="step"), full[:N]
    with pytest.warns(GPLSIAMWarning, match="history of 1 row is"):
        found = cross_val_predict(
            model, one[["step", "x"]], one.y, cv=KFold(4, shuffle=True, random_state=0)
        )
    assert_allclose(found[1:], one.x[:-1], atol=0.1)


def test_draws_of_a_series_are_correlated_across_gaps(full):
    rows = full[:N][lambda d: d.step % 3 == 0].assign(step=lambda d: d.step + (d.index == 0))
    res = gam("y ~ 1", rows, time="step", freq=1, rho=0.8)
    noise = (res.sample(4000, which="response") - res.sample(4000)).to_numpy()
    assert np.corrcoef(noise[9], noise[10])[0, 1] == pytest.approx(0.8**3, abs=0.05)


def test_totals_of_many_rows_have_the_variance_of_the_series():
    random = np.random.default_rng(0)
    rows = pd.DataFrame({"t": np.arange(25_000), "y": random.normal(size=25_000)})
    res = gam("y ~ 1", rows[:20_000], time="t", rho=0.6)
    total = res.forecast(rows[20_000:].assign(all="$1-$2%$"), total_by="all")
    variance = res.scale * 5000 * 4 + (5000 * res.bse.item()) ** 2
    assert (total["upper"] - total["lower"]).item() == pytest.approx(3.92 * variance**0.5, rel=0.1)
    res.plot_forecast(rows[20_000:20_010].assign(all="$5%-$9%"), total_by="all").canvas.draw()
    plt.close("all")


@pytest.mark.parametrize(
    ("order", "fault"),
    [
        (["day", "city"], "repeats for each city"),
        (["city", "month", "weekday", "day"], "backwards"),
    ],
)
def test_a_case_crossover_takes_no_lags_from_other_cities_or_weeks(order, fault):
    days, random = pd.date_range("2020", periods=365), np.random.default_rng(0)
    rows = pd.DataFrame({"day": days, "month": days.month, "weekday": days.day_of_week})
    rows = rows.merge(pd.DataFrame({"city": [1, 2, 3]}), "cross").sort_values(order)
    rows = rows.assign(x=random.normal(size=len(rows)), y=random.poisson(9, len(rows)))
    formula = "y ~ lags(x, 1) + strata(city, month, weekday)"
    with pytest.raises(GPLSIAMError, match=fault):
        gam(formula, rows, "poisson")
    assert gam(formula, rows, "poisson", time="day", series="city").nobs == len(rows) - 3
