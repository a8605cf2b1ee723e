"""`te(lags())`, and the answers that follow from it."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from benchmarks.intervals import lags as study
from benchmarks.problems.lag_truths import WEATHER, Truth, city
from gplsiam import GPLSIAMError, GPLSIAMWarning, anova, gam, load, meta, pool

CUBIC = "te(lags(temp, 3), k=4, fx=True)"
BY_CITY = {"time": "day", "series": "city"}


@pytest.fixture(scope="module")
def cubic(cities):
    return gam(f"deaths ~ C(city) + {CUBIC}", cities, "poisson", **BY_CITY)


@pytest.fixture(scope="module")
def res(days):
    return gam(study.SURFACE, days, "poisson")


@pytest.mark.parametrize(("lag", "name"), [(None, "all"), ("each", "mat"), ("cumulative", "cum")])
def test_effects_equal_dlnms(cubic, in_dlnm, lag, name, tmp_path):
    cubic.save(tmp_path / "model")
    for each in (cubic, load(tmp_path / "model")):
        table = each.effect("temp", [5, 25], 16, lag=lag)
        assert_allclose(table["estimate"], in_dlnm[f"{name}fit"], atol=1e-7)
        assert_allclose(table["se"], in_dlnm[f"{name}se"], 1e-5)


def test_one_lag_and_a_range_are_parts_of_that_table(cubic, in_dlnm):
    by_lag = np.reshape(in_dlnm["matfit"], (4, 2))
    for lag, expected in [
        (2, by_lag[2]),
        ((1, 3), by_lag[1:].sum(0)),
        ([0, 1, 3], by_lag[[0, 1, 3]]),
    ]:
        found = cubic.effect("temp", [5, 25], 16, lag=lag)["estimate"]
        assert_allclose(found, expected.ravel(), atol=1e-7)


@pytest.mark.parametrize("is_named", [False, True])
def test_matrices_made_by_hand_answer_to_their_name(cities, in_dlnm, is_named):
    shifted = pd.concat(
        {f"t{j}": cities.groupby("city")["temp"].shift(j) for j in range(4)}, axis=1
    )
    context = {"T": shifted if is_named else shifted.to_numpy(), "L": np.ones((1200, 1)) * range(4)}
    formula = "deaths ~ C(city) + te(T, L, k=4, bs='ps', fx=True)"
    res = gam(formula, cities, "poisson", context=context)
    assert_allclose(res.effect("T", [5, 25], 16)["estimate"], in_dlnm["allfit"], atol=1e-5)
    assert_allclose(res.effect("T", [5, 25], 16, lag="each")["se"], in_dlnm["matse"], 1e-3)


@pytest.mark.statistical
@pytest.mark.parametrize("trend", ["s(day)", "s(day, k=70)"])
def test_the_season_is_not_given_to_the_lags(truth, trend):
    """Left to the criterion, the curve of time would make the effect of cold 0.15 too large."""
    fits = [
        gam(
            f"deaths ~ {trend} + te(lags(temp, 21))",
            city(truth, np.random.default_rng(seed)),
            "poisson",
        )
        for seed in range(8)
    ]
    found = np.mean([fit.effect("temp", -5, truth.turn)["estimate"] for fit in fits])
    assert found == pytest.approx(np.subtract(*truth.overall([-5, truth.turn])), abs=0.04)
    assert (
        "take over the season" in str(fits[0].notes)
        and 60 < fits[0].smooth_table["k"].iloc[0] < 100
    )


@pytest.mark.statistical
def test_nor_is_it_given_to_one_index_of_lags():
    truth = Truth.drawn("one span", np.random.default_rng(0))
    frames = (city(truth, np.random.default_rng(seed)) for seed in range(6))
    fits = (gam("deaths ~ s(day) + si(lags(temp, 21))", own, "poisson") for own in frames)
    found = np.mean([fit.effect("temp", -3, 17)["estimate"] for fit in fits])
    assert found == pytest.approx(np.subtract(*truth.overall([-3, 17])), abs=0.06)


def test_a_curve_of_another_covariate_is_smoothed_as_usual(days):
    res = gam(study.SURFACE + " + s(damp)", days, "poisson")
    assert res.edf["s(damp)"] < 3


def test_the_minimum_of_a_parabola_has_fiellers_limits(make):
    data = make(400).assign(y=lambda d: (d.x - 0.4) ** 2 / 3 + d.a)
    res = gam("y ~ x + I(x**2)", data)
    (_, b, c), v = res.params, res.cov_params().to_numpy()[1:, 1:] * 1.96**2
    # The slope b + 2cx is within its error of zero between the limits.
    ends = np.sort(np.roots([4 * (c**2 - v[1, 1]), 4 * (b * c - v[0, 1]), b**2 - v[0, 0]]))
    found = res.minimum("x")
    assert_allclose(found[["estimate", "lower", "upper"]].iloc[0], [-b / 2 / c, *ends], atol=0.035)
    assert found["estimate"].item() == res.effect("x", 0, "minimum").attrs["reference"]
    assert_allclose(pool([res, res]).minimum("x"), found, atol=0.035)


def test_each_group_has_its_own_minimum_and_its_own_cold(cities):
    data = cities[cities["city"].isin([2, 7])].copy()
    data.loc[data["city"] == 7, "temp"] += 20
    res = gam("deaths ~ te(lags(temp, 3), by=city, k=4)", data, "poisson", **BY_CITY)
    least = res.minimum("temp", "city").set_index("city")["estimate"]
    assert least[7] > data.query("city == 2")["temp"].max() > least[2]
    own, means = data["city"].map(least), res.predict(data)
    for between, clip in [((None, "minimum"), "lower"), (("minimum", None), "upper")]:
        other = res.predict(data.assign(temp=data["temp"].clip(**{clip: own})))
        expected = (means - other).groupby(data["city"]).sum()
        table = res.attributable("temp", "minimum", between, by="city")
        assert_allclose(table.xs("number", level=1)["estimate"], expected)
        total = res.attributable("temp", "minimum", between, by="city", total=True)
        assert_allclose(total["estimate"], [expected.sum() / means.sum(), expected.sum()])
    with pytest.warns(GPLSIAMWarning, match="range of city = 7"):
        res.effect("temp", 0, 30, "city")
    lines = res.plot_effect("temp", by="city").axes[0].lines
    for line, (_, values) in zip(lines, data.groupby("city")["temp"]):
        assert values.min() <= min(line.get_xdata()) < max(line.get_xdata()) <= values.max()
    plt.close("all")


@pytest.mark.parametrize("family", ["poisson", "binomial"])
def test_events_of_a_case_crossover_follow_from_the_shares_of_each_set(cities, family):
    data = cities.assign(set=cities["city"] * 100 + (cities["day"] - 1) // 5)
    if family == "binomial":
        data["deaths"] = 1 * (data.groupby("set")["deaths"].rank("first", ascending=False) == 1)
    res = gam("deaths ~ temp + strata(set)", data, family)

    def number(slope):
        risks = np.exp(slope * (data["temp"] - 15)).groupby(data["set"]).mean()
        return data.groupby("set")["deaths"].sum() @ (1 - 1 / risks)

    slope, se = res.params["temp"], res.bse["temp"]
    expected = number(slope), se * abs(number(slope + 1e-6) - number(slope - 1e-6)) / 2e-6
    assert_allclose(res.attributable("temp", 15).loc["number", ["estimate", "se"]], expected, 1e-5)
    with pytest.raises(GPLSIAMError, match="only the fitted sets"):
        res.attributable("temp", 15, data=data)


def test_an_index_is_found_under_the_surface_and_answers_to_its_label(truth):
    weights = np.array([2, 1, -1.5]) / 7.25**0.5
    data = city(truth, np.random.default_rng(2), weights=weights)
    res = gam("deaths ~ s(day) + te(lags(index(temp, damp, wind), 21))", data, "poisson")
    table, label = res.index_coefs, "index(temp, damp, wind)"
    assert (abs(table["coef"] - weights) < 3 * table["se"]).all() and table["se"].max() < 0.15
    index = data[WEATHER] @ table["coef"].to_numpy()
    assert_allclose(res.predict(data, "index")[label], index)
    # Any two days whose indices have those values differ by the effect.
    steady = [
        data[:1].assign(temp=value / table["coef"].iloc[0], damp=0, wind=0) for value in (20, 10)
    ]
    assert_allclose(res.effect(label, 20, 10)["estimate"], res.contrast(*steady)["estimate"])
    by_lag = res.effect(label, 20, 10, lag="each")
    assert_allclose(by_lag["estimate"].sum(), res.contrast(*steady)["estimate"])
    least = res.minimum(label)["estimate"].item()
    raised = data.assign(temp=data["temp"] + (least - index).clip(0) / table["coef"].iloc[0])
    cold = res.attributable(label, "minimum", (None, "minimum")).loc["number", "estimate"]
    assert_allclose(cold, (res.predict(data) - res.predict(raised)).sum())


def test_figures_show_the_table_of_effects(res):
    axes = res.plot_lags("temp", [-5, 28], 17, exponentiate=True).axes[0]
    table = res.effect("temp", 28, 17, lag="each", exponentiate=True)
    assert_allclose(axes.lines[1].get_xydata(), table[["lag", "estimate"]])
    surface = res.plot_lags("temp").axes[0]
    assert (surface.get_xlabel(), surface.get_ylabel(), surface.get_ylim()) == (
        "temp",
        "lag",
        (0, 21),
    )
    slices = res.plot_effect("temp", lag=[0, 3, 10]).axes[0]
    assert_allclose(slices.lines[1].get_ydata(), res.effect("temp", lag=3)["estimate"])
    curve = res.smooth_estimates("te(lags(temp, 21))", n=5)
    overall = res.effect("temp", curve["x"], curve["x"][0])["estimate"]
    assert_allclose(curve["fit"] - curve["fit"][0], overall, atol=1e-9)
    plt.close("all")


def test_a_note_on_one_index_of_lags_advises_the_surface(make):
    data = make(600).assign(y=lambda d: d.x.clip(0) ** 2 + d.x.shift(3).clip(None, 0) ** 2 + d.a)
    assert "te(lags(x, n))" in str(gam("y ~ si(lags(x, 4))", data).notes)


def test_anova_tests_an_added_surface(days, res):
    smaller = gam("deaths ~ s(day, k=80)", days[21:], "poisson")
    assert anova(smaller, res)["pvalue"].iloc[-1] < 1e-10


def test_chicago(real_data):
    data, formula = real_data("chicago_daily"), "death ~ dow + s(time) + te(lags(temp, 21))"
    risk = gam(formula, data, "quasipoisson").effect("temp", -15, 20, exponentiate=True)
    assert 1.062 < risk["estimate"].item() < 1.212 and study.held_out(formula, data) <= 1.147


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("te(lags(temp, (-1, 3)))", "leads"),
        ("te(lags(temp, 3), lags(day, 3))", r"lags\(\) once"),
        ("te(lags(ewma(temp), 3))", "can stand in"),
        ("si(lags(index(temp, day), 3))", "can stand in"),
        ("s(lags(temp, 3))", r"write te\(lags"),
        ("te(lags(temp, 3), bs='cp')", "no period"),
        ("te(lags(temp, 3), k=c(4, 4, 4))", "3 values where 2"),
    ],
)
def test_refused_terms(cities, terms, message):
    with pytest.raises(GPLSIAMError, match=message):
        gam(f"deaths ~ {terms}", cities, **BY_CITY)


@pytest.mark.parametrize("lag", [4, -1, (2, 9), (3, 1), [0, 3], 1.5, "all", True, (0, 1, 2)])
def test_refused_lags(cubic, lag):
    with pytest.raises(GPLSIAMError, match="lag="):
        cubic.effect("temp", 5, 16, lag=lag)


@pytest.mark.parametrize("terms", ["s(ewma(temp))", "temp + temp.shift(1)"])
def test_lags_that_are_not_apart_are_refused(cities, terms):
    with pytest.raises(GPLSIAMError, match="single lags"):
        gam(f"deaths ~ {terms}", cities, **BY_CITY).effect("temp", 5, 16, lag=0)


@pytest.mark.parametrize("term", ["te(lags(x, 8))", "te(x, b, k=10)"])
def test_limits_stay_about_the_estimate_where_a_surface_is_straight(make, term):
    for seed in range(8):
        data = make(500, seed)
        weights = [0, 0.1, 0.25, 0.3, 0.2, 0.1, 0.05]
        mean = (
            np.convolve(data["x"], weights)[:500]
            if "lags" in term
            else data.x * (1 + data.b**2 / 8)
        )
        found = gam(f"y ~ {term}", data.assign(y=mean + data["a"])).effect("x", 1, 0).iloc[0]
        assert abs((found["lower"] + found["upper"]) / 2 - found["estimate"]) < found["se"] / 2


@pytest.mark.statistical
@pytest.mark.parametrize("season", ["s(day, bs='cs')", "s(day, bs='gp')", "te(doy, year)"])
def test_any_kind_of_smooth_keeps_the_season(truth, season):
    frames = (city(truth, np.random.default_rng(seed)) for seed in range(8))
    frames = (own.eval("doy = day % 365").eval("year = day // 365") for own in frames)
    fits = [gam(f"deaths ~ {season} + te(lags(temp, 21))", own, "poisson") for own in frames]
    found = np.mean([fit.effect("temp", -5, truth.turn)["estimate"] for fit in fits])
    assert found == pytest.approx(np.subtract(*truth.overall([-5, truth.turn])), abs=0.05)
    assert all("take over the season" in str(fit.notes) for fit in fits)


def test_a_curve_of_the_month_is_too_coarse_for_days(truth):
    data = city(truth, np.random.default_rng(0)).eval("month = day % 365 // 31")
    with pytest.warns(GPLSIAMWarning, match="month stays the same over many rows"):
        gam("deaths ~ s(month) + te(lags(temp, 21))", data, "poisson")


def test_rare_deaths_out_of_a_population_keep_the_season_as_counts_do(truth):
    data = city(truth, np.random.default_rng(0)).assign(people=4_000_000)
    terms = "s(day) + te(lags(temp, 21))"
    counts = gam(f"deaths ~ {terms}", data, "poisson")
    shares = gam(f"cbind(deaths, people - deaths) ~ {terms}", data, "binomial")
    assert_allclose(shares.edf, counts.edf, rtol=0.02)


@pytest.mark.parametrize(
    ("season", "method"), [("s(day, fx=True)", "scoring"), ("s(day, k=80)", "paper")]
)
def test_a_season_that_nothing_guards_gets_a_warning(truth, season, method):
    data = city(truth, np.random.default_rng(0))
    with pytest.warns(GPLSIAMWarning, match="may miss part of the season"):
        gam(f"deaths ~ {season} + te(lags(temp, 3))", data, "poisson", method=method)


def test_curves_of_each_city_and_running_means_keep_the_season_too(truth):
    frames = [city(truth, np.random.default_rng(seed)).assign(city=str(seed)) for seed in range(2)]
    data = pd.concat(frames, ignore_index=True)
    for terms in ("s(day, city, bs='fs') + te(lags(temp, 3))", "s(day) + s(mean(lags(temp, 9)))"):
        res = gam(f"deaths ~ {terms}", data, "poisson", **BY_CITY)
        assert "take over the season" in str(res.notes) and res.edf.iloc[0] > 40


def test_a_pooled_index_does_not_depend_on_where_a_covariate_has_its_zero(truth):
    data, label = city(truth, np.random.default_rng(0)), "index(temp, z)"
    found = []
    for zero in (0, 1_000):
        noise = np.random.default_rng(1).normal(zero, 5, (3, len(data)))
        formula = f"deaths ~ te(lags({label}, 5), k=c(6, 4))"
        pooled = pool([gam(formula, data.assign(z=z), "poisson") for z in noise])
        found.append(pooled.attributable(label, "minimum", (None, "minimum")))
    assert_allclose(*found, rtol=1e-3)


@pytest.mark.parametrize("family", ["gaulss", "t"])
def test_fits_with_several_predictors_are_pooled_as_plain_ones_are(truth, family):
    frames = [city(truth, np.random.default_rng(seed)).head(1500) for seed in range(3)]
    ours, theirs = (
        meta([gam("deaths ~ s(temp, k=5)", own, each) for own in frames], "temp").effects
        for each in (family, "gaussian")
    )
    assert_allclose(ours["upper"], theirs["upper"], atol=0.5 * theirs["se"].max())
