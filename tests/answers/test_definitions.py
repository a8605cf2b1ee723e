"""What an effect, a slope and a quantile mean, on data whose truth is known."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

from benchmarks.consistency.answers.processes import Study
from gplsiam import GPLSIAMError, GPLSIAMWarning, anova, discover, gam, load, pool
from gplsiam.sklearn import GPLSIAMRegressor


def test_one_quantile_group_more_is_the_mean_of_the_steps_that_exist(people):
    groups = sum(pd.qcut(people[name], 4, labels=False) for name in "ab")
    res = gam("y ~ si(a, b, q=4)", people.assign(y=groups**2 / 4 + people["y"] / 20))
    assert_allclose(res.index_effect()["estimate"], 9 / 3, rtol=0.01)
    assert_allclose(res.index_effect(step=3), 3 * res.index_effect())
    for call in (lambda: res.index_effect(step=4), lambda: res.slope("a")):
        with pytest.raises(GPLSIAMError, match=r"quantile groups|step function"):
            call()


def test_a_minimum_is_each_groups_own_and_leaves_out_the_tails(people):
    best = people["g"].map({"p": -1, "q": 0, "r": 9})
    people["count"] = np.random.default_rng(0).poisson(200 * np.exp((people["x"] - best) ** 2 / 40))
    table = gam("count ~ s(x, by=g)", people, "poisson").attributable("x", "minimum", by="g")
    edge = people["x"][people["g"] == "r"].quantile(0.99)
    assert_allclose(list(table.attrs["reference"].values()), [-1, 0, edge], atol=0.25)
    assert (table["estimate"] > 0).all()


@pytest.mark.parametrize("dtype", ["float32", "int64", "float64"])
@pytest.mark.parametrize("more", ["I(age >= 65)", "np.where(age > 65, 1, 0)", "np.floor(age / 10)"])
def test_a_slope_leaves_out_jumps_in_any_dtype(people, dtype, more):
    people["age"] = (40 + people.index % 50).astype(dtype)
    res = gam(f"y ~ I(age / 10) + {more}", people)
    assert_allclose(res.slope("age")["estimate"], res.params["I(age / 10)"] / 10, rtol=1e-4)


@pytest.mark.parametrize("term", ["I(x > 0)", "cut(x, 3)", "np.floor(3 * x)"])
def test_a_step_function_has_no_slope(people, term):
    with pytest.raises(GPLSIAMError, match="has no slope"):
        gam(f"y ~ {term}", people).slope("x")


def test_a_slope_in_another_predictor_is_refused(people):
    res = gam(["y ~ s(x, k=5)", "~ a + s(x, k=5)"], people, "gaulss")
    assert len(res.check().table) == 2
    with pytest.raises(GPLSIAMError, match="another predictor"):
        res.slope("a")


def test_a_quantile_of_the_response_has_the_error_of_its_parameters(people):
    res = gam(["y ~ 1", "~ 1"], people, "gaulss")
    table = res.get_prediction(people[:1], which="quantile", q=0.99).summary_frame()
    z, sd = stats.norm.ppf(0.99), people["y"].std(ddof=0)
    expected = [people["y"].mean() + z * sd, sd * ((1 + z**2 / 2) / 600) ** 0.5]
    assert_allclose(table.iloc[0, :2], expected, rtol=0.002)


def test_an_observation_allows_for_the_error_of_several_predictors(people):
    res, far = gam(["y ~ x", "~ 1"], people[:30], "gaulss"), {"x": [8.0]}
    table = res.get_prediction(far).summary_frame(obs=True).iloc[0]
    reach = 1.96 * np.hypot(table["mean_se"], res.dispersion.predict(far).item())
    assert_allclose(table["obs_ci_upper"] - table["mean"], reach, rtol=0.04)


def test_ordered_labels_count_from_one_in_means_and_quantiles(people):
    grades = pd.cut(people["y"], [-9, -1, 0, 1, 9], labels=["none", "mild", "bad", "worst"])
    res = gam("grade ~ x", people.assign(grade=grades), "ordinal")
    cuts = res.family_table["estimate"].to_numpy()
    below = special.expit(cuts - res.params["x"] * people[["x"]].to_numpy())
    assert_allclose(res.predict(), 4 - below.sum(axis=1))
    assert_allclose(res.predict(which="quantile", q=0.6), 1 + (below < 0.6).sum(axis=1))


@pytest.mark.parametrize("family", ["weibull", "cox"])
def test_events_coded_one_and_two_are_the_same_events(people, family):
    plain = gam("Surv(time, event) ~ x", people, family)
    coded = gam("Surv(time, event) ~ x", people.assign(event=people["event"] + 1), family)
    assert_allclose(coded.params, plain.params)
    assert_allclose(coded.attributable("x", 0, time=1), plain.attributable("x", 0, time=1))
    with pytest.raises(GPLSIAMError, match="Give time="):
        coded.attributable("x", 0)


def test_a_holdout_keeps_clusters_whole_and_is_not_searched(people):
    options = {"holdout": 0.5, "cov_type": "cluster", "groups": "cluster"}
    first = discover("y ~ x + a + b", people, **options)
    held = people.index.isin(first.fittedvalues.index)
    assert 0.3 < held.mean() < 0.7
    assert not set(people["cluster"][held]) & set(people["cluster"][~held])
    # An effect that only the held rows have cannot be found.
    second = discover(
        "y ~ x + a + b", people.assign(y=people["y"] + 9 * people["b"] * held), **options
    )
    assert second.formula == first.formula


def test_a_right_cox_model_passes_its_check():
    def alarms(seed):
        random = np.random.default_rng(seed)
        x = random.normal(size=600)
        life, end = random.exponential(np.exp(-x)), random.random(600)
        res = gam("Surv(t, e) ~ s(x)", {"x": x, "t": np.minimum(life, end), "e": life < end}, "cox")
        return res.check().table["k_pvalue"].item() < 0.01

    assert sum(map(alarms, range(15))) <= 1


def test_a_score_compares_rows_within_strata_and_needs_events(people):
    people["x"] += 3 * (people["g"] == "p")
    columns, times = people[["x", "g"]], people[["time", "event"]]
    model = GPLSIAMRegressor("x + strata(g)", family="cox").fit(columns, times)
    assert_allclose(model.score(columns, times), model.results_.concordance)
    assert np.isnan(model.score(columns, times.assign(event=False)))


def test_a_matrix_beside_the_data_cannot_be_resampled(people):
    res = gam("y ~ si(M)", people, context={"M": people[["a", "x"]].to_numpy()})
    with pytest.raises(GPLSIAMError, match="beside the data"):
        res.refit(people[::-1])


@pytest.mark.parametrize("dispersion", [None, "~ a"])
def test_a_quantile_follows_the_scale_and_its_error(people, dispersion, tmp_path):
    spread = np.exp(0.4 * people["a"] * bool(dispersion))
    people["y"] = np.random.default_rng(0).normal(people["x"], spread)
    res = gam("y ~ x", people, dispersion=dispersion)
    joint = gam(["y ~ x", dispersion or "~ 1"], people, "gaulss")
    res.save(tmp_path / "model")
    options = {"which": "quantile", "q": 0.975}
    ours, theirs = (
        own.get_prediction(people[:5], **options).summary_frame()
        for own in (load(tmp_path / "model"), joint)
    )
    assert_allclose(ours, theirs, rtol=0.1, atol=0.01)
    name = "a" if dispersion else "x"
    assert_allclose(res.effect(name, 1, 0, **options), joint.effect(name, 1, 0, **options), 0.1)
    assert_allclose(res.slope(name, **options), joint.slope(name, **options), 0.1)


def test_weights_in_an_average_leave_each_rows_quantile_as_it_is(people):
    res = gam("time ~ x", people, "gamma")
    changes = [res.predict(people.assign(x=x), "quantile", q=0.9) for x in (1, 0)]
    table = res.effect("x", 1, 0, which="quantile", q=0.9, weights="w")
    assert_allclose(table["estimate"], np.average(changes[0] - changes[1], weights=people["w"]))


def test_a_column_of_the_offset_alone_has_an_effect(people):
    res = gam("count ~ x + offset(log(w))", people, "poisson")
    assert_allclose(res.effect("w", 120, 60, exponentiate=True)["estimate"], 2)


def test_strata_cannot_be_compared():
    data = Study("cox", "model", 0).data
    res = gam("Surv(y, e) ~ x + x:g + strata(g)", data, "cox")
    with pytest.raises(GPLSIAMError, match="baseline of its own"):
        res.effect("g")
    with pytest.raises(GPLSIAMError, match="baseline of its own"):
        res.contrast(data.assign(g="p"), data.assign(g="q"))
    assert len(res.contrast(data.assign(x=1), data)) == len(data)


def test_the_slope_in_the_log_of_a_very_skewed_column():
    random = np.random.default_rng(0)
    data = pd.DataFrame({"x": random.lognormal(0, 2.5, 2000), "y": random.normal(size=2000)})
    res = gam("y ~ log(x)", data)
    assert_allclose(res.slope("x")["estimate"], (res.params.iloc[1] / data["x"]).mean(), rtol=1e-4)


def test_limits_of_a_probability_lie_inside_its_range_and_a_probit_has_no_odds():
    data = Study("ordinal", "model", 0).data[:40]
    res = gam("y ~ x + a", data, "ordinal", "probit")
    limits = res.get_prediction(data, which="probability", category=1).conf_int()
    assert ((limits > 0) & (limits < 1)).all(axis=None)
    with pytest.raises(GPLSIAMError, match="probit link"):
        res.effect("x", exponentiate=True)


def test_fits_of_other_events_or_settings_are_neither_compared_nor_pooled(make):
    data = make(300).assign(t=lambda d: np.ceil(3 * np.exp(d.a)), e=lambda d: d.b > -1)
    data = data.assign(fewer=data.b > -0.9, start=0.5 * (data.c > 0) * data.t)
    for family, other, its_family in [
        ("cox", "Surv(t, fewer)", "cox"),
        ("cox", "Surv(start, t, e)", "cox"),
        ("weibull", "Surv(t, fewer)", "weibull"),
        ("cox", "Surv(t, e)", "cox(ties='breslow')"),
    ]:
        with pytest.raises(GPLSIAMError, match="anova needs the same"):
            anova(gam("Surv(t, e) ~ x", data, family), gam(f"{other} ~ x + c", data, its_family))
    for pair in [("quantile(0.5)", "quantile(0.9)"), ("nb(theta=2)", "nb(theta=3)")]:
        with pytest.raises(GPLSIAMError, match="differ in their family"):
            pool([gam("t ~ x", data, family) for family in pair])


def test_rows_whose_labels_and_order_disagree_are_not_paired(fit, data):
    with pytest.raises(GPLSIAMError, match="another order"):
        fit.contrast(data, data.assign(x=0.0)[::-1])


def test_a_total_under_hac_errors_warns_that_it_ignores_the_dependence(data):
    res = gam("y ~ x", data, cov_type="HAC")
    with pytest.warns(GPLSIAMWarning, match="too narrow"):
        res.forecast(data[:5].drop(columns="y"), total_by="g")
