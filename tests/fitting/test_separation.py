"""Coefficients that the data send to infinity, and those that no row bears on."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import optimize, special

from benchmarks.problems.models import draw
from gplsiam import GPLSIAMError, GPLSIAMWarning, SurveyDesign, anova, gam, load

pytestmark = pytest.mark.statistical


@pytest.fixture
def ward():
    """The first 20 patients, of ward "a", have no event and the lowest grade."""
    random = np.random.default_rng(5)
    data = pd.DataFrame(random.normal(size=(360, 3)), columns=["x", "u", "v"])
    data["ward"] = np.where(data.index < 20, "a", np.resize(list("bcd"), 360))
    others = data["ward"] != "a"
    return data.assign(
        none=1 - others,
        time=random.exponential(np.exp(-data["x"] / 2)),
        event=others & (random.random(360) < 0.6),
        count=others * random.poisson(2 * np.exp(data["x"] / 4)) * (random.random(360) < 0.8),
        set=data.index % 12,
    )


def held(*arguments, **options):
    with pytest.warns(GPLSIAMWarning, match="to infinity") as caught:
        res = gam(*arguments, **options)
    assert len(caught) == 1 and res.converged
    return res


@pytest.mark.parametrize("reference", ["a", "c"])
def test_an_empty_level_gets_half_an_event_whatever_the_coding(ward, reference):
    res = held(f"count ~ relevel(ward, ref='{reference}')", ward, "poisson")
    expected = ward.groupby("ward")["count"].transform("mean").replace(0, 0.5 / 20)
    assert_allclose(res.fittedvalues, expected, rtol=1e-4)


def test_complete_separation_gives_firths_estimate(ward):
    data = ward[:40].assign(y=lambda d: d["x"] + d["u"] > 0)
    columns = np.c_[np.ones(40), data[["x", "u"]]]

    def minus_posterior(beta):
        eta = columns @ beta
        information = columns.T * special.expit(eta) * special.expit(-eta) @ columns
        llf = special.log_expit(np.where(data["y"], eta, -eta)).sum()
        return -llf - np.linalg.slogdet(information)[1] / 2

    expected = optimize.minimize(minus_posterior, np.zeros(3), method="Nelder-Mead", tol=1e-9).x
    assert_allclose(held("y ~ x + u", data, "binomial").params, expected, rtol=0.01, atol=0.01)


@pytest.mark.parametrize("smooths", ["x", "s(x, k=20) + si(u, v)"])
@pytest.mark.parametrize(
    ("left", "right", "family", "sign"),
    [
        ("event", "", "binomial(link=probit)", -1),
        ("count", "", "nb", -1),
        ("count", "", "zip", -1),
        ("count", "", "ordinal", -1),
        ("event", "+ strata(set)", "binomial", -1),
        ("Surv(time, event)", "", "cox", -1),
        ("Surv(time, event)", "", "lognormal", 1),
    ],
)
def test_every_family_gives_a_usable_interval_and_keeps_the_rest(
    ward, smooths, left, right, family, sign
):
    res = held(f"{left} ~ none + {smooths} {right}", ward, family)
    near, far = sorted(sign * res.conf_int().loc["none"])
    assert -0.5 < near < far < 10
    without = gam(f"{left} ~ {smooths} {right}", ward[20:], family)
    assert_allclose(res.slope("x")["estimate"], without.slope("x")["estimate"], atol=0.01)


@pytest.mark.parametrize(
    "options",
    [
        {"cov_type": "HC1"},
        {"cov_type": "cluster", "groups": "set"},
        {"design": SurveyDesign(None, None, "set")},
        {"rho": 0.3},
    ],
)
def test_rows_with_no_events_do_not_look_precise_to_a_sandwich(ward, options, tmp_path):
    res = held("count ~ none + x", ward, "poisson", **options)
    assert res.bse["none"] == pytest.approx(2**0.5, rel=0.2)
    res.save(tmp_path / "model")
    assert_allclose(load(tmp_path / "model").bse, res.bse)


def test_a_finite_maximum_however_far_is_left_alone():
    x = np.linspace(-3, 3, 200)
    y = 1.0 * (x > 0)
    y[[99, 100]] = 1, 0
    expected = sm.GLM(y, sm.add_constant(x), sm.families.Binomial()).fit(tol=1e-13)
    res = gam("y ~ x", {"x": x, "y": y}, "binomial")
    assert_allclose(res.params, expected.params, rtol=1e-5, atol=1e-6)
    rare = pd.DataFrame({"g": list("ab"), "y": [1, 5000], "years": [1e6, 1e3]})
    res = gam("y ~ g + offset(log(years))", rare, "poisson")
    assert_allclose(res.fittedvalues, rare["y"], rtol=1e-6)


@pytest.mark.parametrize("family", ["hurdle", "zip"])
def test_a_level_of_zeros_has_no_count_coefficient(ward, family):
    res = held(["count ~ x + none", "~ none"], ward, family)
    assert res.dropped == ("none",)
    assert_allclose(res.params, gam("count ~ x", ward[20:], family).params, atol=1e-3)


def test_periods_of_follow_up_belong_to_the_baseline(ward):
    parts = [
        ward[ward["time"] > start].assign(start=start, end=end, period=f"from {start}")
        for start, end in [(0, 0.4), (0.4, 1), (1, np.inf)]
    ]
    split = pd.concat(parts, ignore_index=True)
    split = split.assign(
        event=split.eval("event & (time <= end)"), end=split[["time", "end"]].min(axis=1)
    )
    res = gam("Surv(start, end, event) ~ x + period", split, "cox")
    assert "period" in res.dropped[0]
    assert_allclose(res.params, gam("Surv(time, event) ~ x", ward, "cox").params)


@pytest.mark.parametrize("slope", [5, 25])
@pytest.mark.parametrize("strata", ["", " + strata(set)"])
def test_hazards_may_span_many_powers_of_ten(ward, slope, strata):
    ward["time"] = np.random.default_rng(0).exponential(np.exp(-slope * ward["x"]))
    res = gam(f"Surv(time) ~ x{strata}", ward, "cox")
    assert res.converged and abs(res.params["x"] - slope) < 3 * res.bse["x"]


def test_a_spread_does_not_collapse_onto_a_flexible_mean():
    res = draw(20024).fit()
    # The noise is 0.3 sinh(1.2 asinh(z) + 0.3).
    assert res.converged and 0.25 < np.exp(res.predictors[1].params["Intercept"]) < 0.45


def test_tweedie_on_poisson_counts_has_their_scale(ward):
    ward["count"] = np.random.default_rng(3).poisson(np.exp(ward["x"] / 2))
    for rows in (ward[:150], ward[150:][::-1]):
        assert gam("count ~ s(x)", rows, "tweedie").scale == pytest.approx(1, abs=0.03)


def test_a_median_on_a_mass_of_zeros_is_zero(ward):
    res = gam("y ~ x", ward.assign(y=ward["time"] * (ward["u"] > 0.5)), "quantile(0.5)")
    assert res.converged and np.abs(res.params).max() < 1e-3 and "tied" in " ".join(res.notes)


@pytest.mark.parametrize("n", [3, 20, 1000])
def test_all_against_none_gets_half_an_event_in_each_cell(n):
    data = pd.DataFrame({"arm": np.repeat(["a", "b"], n), "y": np.repeat([1, 0], n)})
    slope = held("y ~ arm", data, "binomial").params.iloc[1]
    assert slope == pytest.approx(-2 * np.log(2 * n + 1), abs=0.01)


@pytest.mark.parametrize("seed", range(4))
def test_a_skewed_dose_that_prevents_every_event_is_found(ward, seed):
    dose = ward["none"] * np.random.default_rng(seed).lognormal(0, 2.5, len(ward))
    held("count ~ dose + x", ward.assign(dose=dose), "poisson")


@pytest.mark.parametrize(("family", "link"), [("binomial", "cauchy"), ("gaussian", "log")])
def test_an_empty_level_is_found_under_other_links(ward, family, link):
    assert held("I(1.0 * event) ~ none + x", ward, family, link=link).bse["none"] < 100


@pytest.mark.parametrize("unit", [1e-3, 1e3])
@pytest.mark.parametrize(
    ("left", "family"),
    [("count", "quasipoisson"), ("Surv(time, event)", "cox"), ("count", "ordinal")],
)
def test_the_prior_does_not_depend_on_the_unit_of_the_weights(ward, left, family, unit):
    weights = np.linspace(0.5, 1.7, len(ward))
    fits = [held(f"{left} ~ none + x", ward, family, weights=weights * each) for each in (1, unit)]
    assert_allclose(fits[1].params, fits[0].params, atol=0.02)


@pytest.mark.parametrize(
    ("formula", "family"),
    [
        ("Surv(time, event) ~ ward * side", "cox"),
        ("count ~ ward * side", "ordinal"),
        ("event ~ ward * side + strata(set)", "binomial"),
    ],
)
@pytest.mark.parametrize("empty", ["bl", "dr"])
def test_an_empty_cell_has_no_prediction_without_an_intercept(ward, formula, family, empty):
    data = ward[20:].assign(side=np.where(ward["u"][20:] > 0, "l", "r"), set=np.arange(340) // 20)
    is_empty = data["ward"] + data["side"] == empty
    res = gam(formula, data[~is_empty], family)
    with pytest.warns(GPLSIAMWarning, match="cannot estimate"):
        assert res.predict(data).isna().equals(is_empty)


def test_an_effect_that_no_event_bears_on_is_missing(ward, tmp_path):
    gam("Surv(time, event) ~ x:ward + u + strata(ward)", ward, "cox").save(tmp_path / "model")
    res = load(tmp_path / "model", data=ward)
    with pytest.warns(GPLSIAMWarning, match="NaN"):
        slopes = res.effect("x", 1, 0, by="ward")["estimate"]
    assert slopes.isna().tolist() == [True, False, False, False]
    assert res.effect("u", 1, 0)["estimate"].item() == pytest.approx(res.params["u"])


def test_an_island_without_events_leaves_the_rest_of_the_map_alone():
    nb = {j: [j + 1] for j in range(19)} | {19: [], 20: []}
    region = np.arange(21).repeat(10)
    y = np.random.default_rng(0).poisson(np.exp(1 + np.sin(region / 3))) * (region < 20)
    data, formula = pd.DataFrame({"r": region, "y": y}), f"y ~ s(r, bs='mrf', xt={{'nb': {nb}}})"
    with pytest.warns(GPLSIAMWarning, match="to infinity"):
        res = gam(formula, data, "poisson")
    assert_allclose(res.fittedvalues[:200], gam(formula, data[:200], "poisson").fittedvalues, 0.01)

    data = data.assign(g=np.resize(["p", "q"], 210), y=y + 9 * (region == 20))
    res = gam(formula[:-1] + ", by=g)", data.query("r < 20 or g == 'p'"), "poisson")
    assert res.get_prediction({"r": [20], "g": ["q"]}, which="linear").se_mean.item() > 10


def test_a_curve_that_no_event_bears_on_is_missing(ward, tmp_path):
    formula = "Surv(time, event) ~ s(x, by=ward, k=5) + strata(ward)"
    gam(formula, ward, "cox").save(tmp_path / "model")
    res = load(tmp_path / "model", data=ward)
    with pytest.warns(GPLSIAMWarning, match="NaN"):
        effects = res.effect("x", 1, 0, by="ward")["estimate"]
    others = gam(formula, ward[20:], "cox").effect("x", 1, 0, by="ward")["estimate"]
    assert_allclose(effects, [np.nan, *others], atol=0.01)
    assert held(["count ~ s(x, by=ward, k=5)", "~ ward"], ward, "hurdle").edf.iloc[0] == 0


def test_clustered_cox_intervals_do_not_depend_on_the_reference(ward):
    fits = [
        held(f"Surv(time, event) ~ x + {g} + cluster(set)", ward, "cox")
        for g in ("none", "I(1 - none)")
    ]
    assert_allclose(*(res.conf_int().loc["x"] for res in fits), rtol=1e-3)


def test_a_group_without_events_is_no_dependent_noise(ward):
    res = held(
        "count ~ s(x, by=none)",
        ward.assign(none=ward.index < 120, count=lambda d: d["count"] * ~d["none"]),
        "poisson",
    )
    assert not any("dependent noise" in note for note in res.notes)


@pytest.mark.parametrize(("left", "family"), [("event", "binomial"), ("count", "poisson")])
def test_clustered_intervals_of_matched_sets_do_not_depend_on_the_origin(ward, left, family):
    data = ward[20:].assign(pair=np.arange(340) // 5, far=ward["x"] + 200)
    fits = [gam(f"{left} ~ {x} + strata(pair) + cluster(set)", data, family) for x in ("x", "far")]
    assert_allclose(*(res.conf_int() for res in fits), rtol=1e-4)


@pytest.mark.parametrize(
    "term",
    [
        "si(u, v, by=ward)",
        "s(I(u * none))",
        "s(x, by=I(u * none))",
        "si(x, I(u * none))",
        "te(x, I(u * none))",
    ],
)
def test_a_smooth_that_no_row_bears_on_is_refused_by_name(ward, term):
    with pytest.raises(GPLSIAMError, match="The data cannot estimate"):
        gam(f"Surv(time, event) ~ {term} + strata(ward)", ward, "cox")


def test_tweedies_power_beside_a_level_of_zeros_ignores_the_units(ward):
    amounts = ward["count"] * np.exp(ward["u"] / 3)
    small, large = (
        held("y ~ none", ward.assign(y=amounts * unit), "tweedie") for unit in (1, 1000)
    )
    assert_allclose(large.family_params["p"], small.family_params["p"], atol=0.005)
    assert_allclose(large.params["none"], small.params["none"], rtol=0.02)


def test_a_cox_coefficient_is_held_alike_whatever_its_origin(ward):
    plain, dated = (
        held("Surv(time, event) ~ none", ward.assign(none=ward["none"] + origin), "cox")
        for origin in (0, 2000)
    )
    assert_allclose([dated.params, dated.bse], [plain.params, plain.bse], rtol=0.01)


@pytest.mark.filterwarnings("ignore:The data send")
@pytest.mark.parametrize(
    ("left", "family"),
    [("Surv(time, event)", "cox"), ("Surv(time, event)", "weibull"), ("count", "ordinal")],
)
def test_a_group_with_no_events_gets_no_test(ward, left, family):
    pvalues = gam(f"{left} ~ s(x, by=ward, k=5)", ward, family).smooth_table["pvalue"]
    assert pvalues.isna().tolist() == ["[a]" in label for label in pvalues.index]


@pytest.mark.parametrize(("left", "family"), [("Surv(time, event)", "cox"), ("count", "poisson")])
def test_robust_errors_beside_an_empty_level_ignore_the_units_of_the_weights(ward, left, family):
    plain, light = (
        held(f"{left} ~ none + x", ward.assign(w=w), family, weights="w", cov_type="HC0")
        for w in (0.3, 0.001)
    )
    assert_allclose(light.bse, plain.bse, rtol=0.05)


def test_an_adaptive_curve_beside_a_stretch_of_zeros_warns_and_is_significant():
    random = np.random.default_rng(0)
    x = random.random(600)
    with pytest.warns(GPLSIAMWarning, match="edge of their range"):
        res = gam("y ~ s(x, bs='ad')", {"x": x, "y": random.poisson(4, 600) * (x < 0.5)}, "poisson")
    assert res.smooth_table["pvalue"].item() < 1e-20


@pytest.mark.parametrize("digits", [3, 6, 15])
def test_a_rounded_rate_still_gets_half_an_event(digits):
    data = {"arm": list("aaabbb"), "years": [1000 / 3] * 6}
    data["rate"] = np.round(np.array([3, 4, 5.2, 0, 0, 0]) * 3 / 1000, digits)
    assert_allclose(
        held("rate ~ arm", data, "poisson", weights="years").fittedvalues[3], 5e-4, 0.01
    )


@pytest.mark.parametrize(("seed", "term"), [(131, "s(x)"), (135, "s(x, by=g)"), (73, "s(x, by=g)")])
def test_an_early_event_in_a_far_row_is_no_separation_and_leaves_intervals_narrow(seed, term):
    random = np.random.default_rng(seed)
    data = pd.DataFrame({"g": np.repeat(list("ab"), 100), "x": random.normal(size=200)})
    data["time"], data["event"] = (
        random.exponential(np.exp(-data["x"] / 2)),
        random.random(200) < 0.7,
    )
    table = gam(f"Surv(time, event) ~ {term}", data, "cox").effect("x", 1, 0)
    assert (table["upper"] - table["lower"]).item() < 1


def test_anova_under_clusters_finds_a_level_with_no_events():
    random = np.random.default_rng(0)
    data = pd.DataFrame({"g": np.resize(list("abc"), 600), "firm": np.arange(600) // 10})
    data["y"] = (random.random(600) < 0.3) & (data["g"] != "c")
    large = held("y ~ g + cluster(firm)", data, "binomial")
    assert anova(gam("y ~ cluster(firm)", data, "binomial"), large)["pvalue"][1] < 1e-6
