"""Gaps, levels, Surv(), clusters and designs are read as R reads them, or refused."""

import json
from pathlib import Path

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose

from gplsiam import GPLSIAMError, GPLSIAMWarning, SurveyDesign, discover, gam

FOLDER = Path(__file__).parents[1] / "reference"
IN_R = json.loads((FOLDER / "readings.json").read_text())


@pytest.fixture
def rows(study):
    return study.assign(
        flag=study.a > 0,
        holed=study.x.mask(study.o < 0.1),
        dose=10 * study.h,
        ill=np.where(study.case == 1, "yes", "no"),
        shifted=study.a + 1.5 * (study.g == "q"),
        t=np.arange(len(study)),
    )


def assert_as_in_r(res, name, rtol=1e-5):
    assert_allclose([res.params, res.bse], [IN_R[name]["coef"], IN_R[name]["se"]], rtol)


@pytest.mark.parametrize("terms", IN_R["linear"])
def test_linear_terms(rows, terms):
    res, theirs = gam(f"y ~ {terms}", rows), IN_R["linear"][terms]
    assert (res.nobs, len(res.params)) == (theirs["n"], theirs["rank"])
    assert res.deviance == pytest.approx(theirs["deviance"])
    assert ":g" in terms or res.params.iloc[0] == pytest.approx(theirs["first"])
    assert_allclose(res.predict(rows).dropna(), res.fittedvalues)


def test_a_flag_keeps_its_name_unless_both_sides_need_a_column(rows):
    assert list(gam("y ~ flag * x", rows).params.index) == ["Intercept", "flag", "x", "flag:x"]
    res = gam("y ~ flag:x", rows)
    assert list(res.params.index[1:]) == ["flag[False]:x", "flag[True]:x"]
    assert_allclose(res.slope("x", by="flag")["estimate"], res.params[1:], 1e-5)


def test_a_product_of_flags_is_a_number(rows):
    assert len(gam("y ~ I(flag * (o > 0.2)):x", rows).params) == 2


def test_the_first_months_are_no_week(rows):
    with pytest.raises(GPLSIAMError, match="Give its period"):
        gam("y ~ s(month, bs='cc')", rows.assign(month=1 + rows.t % 7))
    with pytest.raises(GPLSIAMError, match="Give its period"):
        gam("y ~ s(hour, bs='cc')", rows.assign(hour=6 + rows.t % 56 / 4))


def test_relevel(rows):
    assert_as_in_r(gam('relevel(factor(ill), ref="yes") ~ x', rows, "binomial"), "relevelled")
    assert "g[T.p]" in " ".join(
        name.replace("relevel(g, 'r')", "g")
        for name in gam("y ~ s(x, by=relevel(g, 'r'))", rows).params.index
    )
    with pytest.raises(GPLSIAMError, match=r"level 1, or .* position, 0.*quotes"):
        gam("y ~ relevel(factor(start), ref=1)", rows)
    with pytest.raises(GPLSIAMError, match="none of the levels"):
        gam("y ~ relevel(factor(g), ref='z')", rows)


def test_groups_are_compared_at_the_same_covariates(rows):
    res, theirs = gam("y ~ g + s(shifted, by=g, k=12)", rows), IN_R["by"]
    assert np.abs((res.params[:3] - theirs["coef"]) / theirs["se"]).max() < 0.6
    adjusted = res.effect("g", ["q", "r"], "p")
    assert_allclose(res.params[1:3], adjusted["estimate"], atol=1e-4)


@pytest.mark.parametrize("smooth", ["te(shifted, x, by=g)", "s(shifted, x, by=g, k=12)"])
@pytest.mark.parametrize("family", ["poisson", "zip"])
def test_surfaces_by_group_are_centred_over_all_rows(rows, smooth, family):
    res = gam(f"count ~ g + {smooth}", rows, family, weights="w")
    means = [np.average(res.predict(rows.assign(g=g), "linear")) for g in "pq"]
    assert res.params["g[T.q]"] == pytest.approx(means[1] - means[0], abs=2e-3)


@pytest.mark.parametrize(
    ("values", "period"),
    [(range(1, 13), 12), (range(24), 24), (range(25), 24), (range(7), 7), (np.arange(48) / 2, 24)],
)
def test_a_known_cycle_needs_no_period(rows, values, period):
    rows["c"] = np.resize(values, len(rows))
    rows["y"] = np.sin(2 * np.pi * rows.c / period) + 0.01 * rows.x
    res = gam("y ~ s(c, bs='cc')", rows)
    assert_allclose(res.fittedvalues, rows.y, atol=0.05)
    assert_allclose(res.predict(rows.assign(c=rows.c + period)), res.fittedvalues, atol=1e-9)


def test_each_quarter_can_have_its_own_mean(rows):
    rows = rows.assign(q=1 + rows.t % 4, y=lambda d: d.q + 0.01 * d.x)
    assert_allclose(gam("y ~ s(q, bs='cc')", rows).fittedvalues, rows.q, atol=0.01)


@pytest.mark.parametrize(
    ("formula", "family", "message"),
    [
        ("y ~ s(time, bs='cc')", "gaussian", "one point of the cycle or two"),
        ("y ~ s(t % 5, bs='cc')", "gaussian", "one point of the cycle or two"),
        ("y ~ s(1 + t % 7, bs='cc')", "gaussian", "one point of the cycle or two"),
        ("y ~ s(7 + t % 12, bs='cc')", "gaussian", "one point of the cycle or two"),
        ("y ~ s(60 + t % 240, bs='cc')", "gaussian", "one point of the cycle or two"),
        ("y ~ s(o, bs='re')", "gaussian", r"s\(C\(o\), bs='re'\); for a slope"),
        ("count ~ x", "ziP()", "ziplss"),
        ("y ~ x", "scat(min.df=5)", "min.df= only as 3"),
        ("Surv(time, event) ~ x + x:log(time)", "weibull", "gives the outcome away"),
        ("Surv(start, stop, event) ~ x + strata(stop > 1)", "cox", "gives the outcome away"),
        ("Surv(time, event) ~ time", "weibull", "gives the outcome away"),
        ("Surv(time, event, type='left') ~ x", "cox", "no left or interval"),
        ("Surv(start, start + event, event) ~ x", "cox", "stop is not after the start"),
        ("Surv(time, rating) ~ x", "cox", "not coded 0/1"),
        ("y ~ x + cluster(g):x", "gaussian", "term of its own"),
    ],
)
def test_two_readings_are_refused(rows, formula, family, message):
    with pytest.raises(GPLSIAMError, match=message):
        gam(formula, rows, family)


@pytest.mark.parametrize(
    ("spelt", "plain"),
    [("scat(min.df=3)", "t"), ('gaulss(link=list("identity", "logb"), b=0.01)', "gaulss")],
)
def test_mgcvs_defaults_may_be_spelt_out(rows, spelt, plain):
    assert gam("y ~ x", rows, spelt).llf == gam("y ~ x", rows, plain).llf


def test_ordered_labels_count_as_their_declared_places(rows):
    scores = rows.rating.map({1: 1, 2: 3, 3: 4, 4: 6})
    labels = np.array(list("uvwxyz"))[scores - 1]
    expected = gam("s ~ x", rows.assign(s=scores), "ordinal").fittedvalues
    for frame in (
        rows.assign(s=pd.Categorical(labels, list("uvwxyz"), ordered=True)),
        pl.DataFrame({"s": pl.Series(labels, dtype=pl.Enum(list("uvwxyz"))), "x": rows.x}),
    ):
        assert_allclose(gam("s ~ x", frame, "ordinal").fittedvalues, expected)


def test_clusters_in_several_ways(rows):
    for groups in (["set", "stratum"], rows[["set", "stratum"]], rows[["set", "stratum"]].values):
        assert_as_in_r(gam("y ~ x + a", rows, cov_type="cluster", groups=groups), "two_way")
    assert_as_in_r(
        gam("y ~ x + a + cluster(set) + cluster(stratum)", dd.from_pandas(rows, 3)), "two_way"
    )
    three = gam("y ~ x + a", rows, cov_type="cluster", groups=["set", "stratum", "time"])
    assert_as_in_r(three, "three_way")


def test_two_way_errors_of_curves_are_never_negative(rows):
    res = gam("y ~ s(a) + si(x, o) + cluster(stratum) + cluster(h)", rows)
    assert np.linalg.eigvalsh(res.cov_params()).min() > -1e-9
    assert np.isfinite(res.smooth_estimates("s(a)")["se"]).all()


def test_a_negative_variance_is_raised_no_further_than_to_zero(rows):
    terms = "x + a + o + w + start + time"
    res = gam(f"y ~ {terms} + cluster(set) + cluster(h)", rows)
    assert abs(np.linalg.eigvalsh(res.cov_params())[0]) < 1e-12
    assert not any("stands in" in note for note in res.notes)


def test_a_row_with_no_cluster_is_left_out(rows):
    res = gam("y ~ x + cluster(set)", rows.assign(set=rows.set.mask(rows.t < 3)))
    assert_allclose(res.bse, gam("y ~ x + cluster(set)", rows[3:]).bse)


def test_discover_keeps_the_clusters(rows):
    res = discover("y ~ x + a + cluster(set)", rows, holdout=0.5)
    assert res.cov_type == "cluster" and "cluster(set)" in res.formula and res.nobs % 5 == 0


def test_rho_across_gaps_is_that_of_nlme(rows):
    rows = rows.assign(y=rows.x + IN_R["noise"])[rows.o < 0.3]
    res = gam("y ~ x", rows, time="t", rho="estimate")
    assert res.rho == pytest.approx(IN_R["gaps"]["rho"], abs=0.01)
    assert_allclose(res.bse, IN_R["gaps"]["se"], 0.02)


def test_cox_weights_and_clusters(rows):
    formula = "Surv(time, event) ~ x + a"
    assert_as_in_r(gam(formula, rows, "cox", weights=rows.o + 0.5), "weighted")
    assert_as_in_r(gam(formula, rows, "cox", weights="w"), "whole_weights")
    res = gam(f"{formula} + cluster(set)", rows, "cox")
    assert_as_in_r(res, "clustered")
    assert res.bic == pytest.approx(IN_R["clustered"]["bic"])


def test_times_that_differ_by_rounding_are_tied(rows):
    res = gam("Surv((a + 50 + time / 10) - (a + 50), event) ~ x", rows, "cox")
    assert_allclose([*res.params, *res.bse], [IN_R["tied"]["coef"], IN_R["tied"]["se"]], 1e-5)
    found = res.survival({"x": 0.0}, 0.3)["estimate"].item()
    assert found == pytest.approx(IN_R["tied"]["survival"], rel=1e-5)


def test_left_censoring_takes_either_coding(rows):
    for event in ("event", "event + 1"):
        res = gam(f"Surv(time, {event}, type='left') ~ x", rows, "weibull")
        assert_allclose([res.params[:2], res.bse[:2]], list(IN_R["left"].values()), 1e-4)


def test_the_coding_is_read_from_all_rows(rows):
    rows["status"] = 1 + rows.event * (rows.g != "p")
    with pytest.raises(GPLSIAMError, match="no events"):
        gam("Surv(time, status) ~ x", rows, "cox", subset="g == 'p'")
    with pytest.raises(GPLSIAMError, match="no events"):
        gam("Surv(time, status) ~ x", rows.assign(x=rows.x.where(rows.g == "p")), "weibull")
    with pytest.raises(GPLSIAMError, match="no events"):
        gam("Surv(time, status) ~ x", rows, "cox").refit(rows[rows.g == "p"])
    with pytest.raises(GPLSIAMError, match="values 0 and 2"):
        gam("Surv(time, start) ~ x", rows, "cox", subset="start > 0")
    rows["coded"] = rows.event.mask(rows.h == 1, 9)
    ours = gam("Surv(time, coded) ~ x", rows, "cox", subset="coded < 9")
    assert_allclose(ours.params, gam("Surv(time, event) ~ x", rows[rows.h > 1], "cox").params)


def test_a_composite_event_is_known_if_one_part_is_true(rows):
    known = rows[(rows.event == 1) | rows.holed.notna()]
    expected = gam(
        "Surv(time, e) ~ a", known.assign(e=(known.event == 1) | (known.holed > 1)), "cox"
    )
    assert_allclose(
        gam("Surv(time, event == 1 | holed > 1) ~ a", rows, "cox").params, expected.params
    )
    assert gam("holed.round().isin([0]) ~ a", rows, "binomial").nobs == rows.holed.count()


def test_survival_ends_with_the_follow_up_of_each_stratum(rows):
    res = gam("Surv(time, event) ~ x + strata(g)", rows[(rows.g != "p") | (rows.time < 5)], "cox")
    with pytest.warns(GPLSIAMWarning, match="ends at 4 in a stratum"):
        found = res.survival(pd.DataFrame({"x": 0.0, "g": ["p", "q"]}), [4, 6])
    assert found["estimate"].isna().tolist() == [False, True, False, False]


def test_durations_are_days(rows):
    rows["entered"] = pd.Timestamp("2020-05-01") + pd.to_timedelta(rows.t, "h")
    rows["left"] = rows.entered + pd.to_timedelta(rows.time, "D")
    res, plain = (gam(f"Surv({t}, event) ~ x", rows, "cox") for t in ("left - entered", "0, time"))
    assert_allclose(res.survival(rows[:2], pd.Timedelta("72h")), plain.survival(rows[:2], 3))
    with pytest.raises(GPLSIAMError, match="unit it does not know"):
        plain.survival(rows[:2], pd.Timedelta("72h"))
    with pytest.raises(GPLSIAMError, match="unit it does not know"):
        weeks = gam("Surv((left - entered).dt.days / 7, event) ~ x", rows, "cox")
        weeks.survival(rows[:2], pd.Timedelta("72h"))
    with pytest.raises(GPLSIAMError, match="unit it does not know"):
        gam("Surv((left - entered) / 7, event) ~ x", rows, "cox").survival(rows, pd.Timedelta("1D"))
    with pytest.raises(GPLSIAMError, match="one time is a duration"):
        gam("Surv(o, left - entered, event) ~ x", rows, "cox")
    with pytest.warns(GPLSIAMWarning, match="Follow-up ends"):
        assert plain.survival(rows[:1], [3, 99])["estimate"].isna().tolist() == [False, True]


def test_follow_up_that_is_split_at_every_event_may_use_its_stop(rows):
    split = rows.loc[rows.index.repeat(rows.time)].assign(k=lambda d: d.groupby("t").cumcount())
    split = split.assign(end=split.k + 1, died=split.event * (split.k + 1 == split.time))
    by_stop, by_start = (
        gam(f"Surv(k, end, died) ~ x + x:{own}", split, "cox") for own in ("end", "k")
    )
    assert by_stop.llf == pytest.approx(by_start.llf)


def test_weights_follow_from_the_fpc(rows):
    design = SurveyDesign(strata="stratum", clusters="psu", fpc="size")
    assert_as_in_r(gam("y ~ x", rows, design=design), "fpc")


def test_a_stratum_that_was_drawn_whole_adds_no_variance(rows):
    rows["size"] = np.where(rows.g == "p", np.sum(rows.g == "p"), 2000)
    res = gam("y ~ g", rows, design=SurveyDesign(strata="g", fpc="size"))
    own = rows.y[rows.g == "q"]
    expected = (own.var() / len(own) * (1 - len(own) / 2000)) ** 0.5
    assert_allclose(res.bse[:2], [0, expected], atol=1e-4)


def test_rows_given_as_data_count_as_the_fitted_ones_do(rows):
    res = gam("cbind(count, w) ~ x * g", rows, "binomial", design=SurveyDesign("pw"))
    people = rows.pw * (rows["count"] + rows.w)
    changes = res.predict(rows.assign(x=1.0)) - res.predict(rows.assign(x=0.0))
    found = res.effect("x", 1, 0, which="mean", data=rows)["estimate"].item()
    assert found == pytest.approx(np.average(changes, weights=people))
    assert_allclose(res.attributable("x", 0, data=rows), res.attributable("x", 0))
    by_fpc = gam("y ~ x * g", rows, design=SurveyDesign(None, "stratum", "psu", "size"))
    for each in (res, by_fpc):
        with pytest.raises(GPLSIAMError, match="lacks the design's weights"):
            each.effect("x", 1, 0, data=rows.drop(columns="pw"))


def replicated(rows, name, method=None, noise=0.0, **options):
    factors = pd.read_csv(FOLDER / "replicates.csv").filter(like=f"{name}_")
    factors *= np.random.default_rng(0).uniform(1 - noise, 1 + noise, factors.shape)
    design = SurveyDesign("pw", replicates=factors.columns, method=method or name, **options)
    return gam("y ~ x", rows.join(factors.mul(rows.pw, axis=0)), design=design)


@pytest.mark.parametrize("name", IN_R["replicates"])
def test_replicate_weights(rows, name):
    res = replicated(rows, name, "SDR" if name == "negative" else name)
    assert_allclose(res.bse, IN_R["replicates"][name], 1e-4)


@pytest.mark.parametrize(
    ("name", "method", "noise", "message"),
    [
        ("Fay", "Fay", 0.1, "rho="),
        ("SDR", "Fay", 0, "SDR"),
        ("Fay", "BRR", 0, "'Fay' with rho="),
        ("JK2", "JKn", 0, "JK2"),
        ("JK2", "JK1", 0, "JK2"),
        ("JK1", "JK2", 0, "JK1"),
        ("JK1", "bootstrap", 0, "a jackknife"),
        ("JK1", "SDR", 0, "a jackknife"),
        ("plain", "bootstrap", 0, "lack a factor"),
        ("Fay", "bootstrap", 0, "lack a factor"),
        ("BRR", "SDR", 0, "BRR"),
        ("BRR", "JK1", 0, "BRR"),
        ("JK1", "JKn", 0.1, "scale="),
    ],
)
def test_factors_are_not_guessed(rows, name, method, noise, message):
    with pytest.raises(GPLSIAMError, match=message):
        replicated(rows, name, method, noise)
    assert replicated(rows, name, method, noise, scale=0.5).converged


@pytest.mark.parametrize("name", ["JK1", "JK2"])
def test_a_jackknife_may_be_cut_down_to_a_domain(rows, name):
    assert replicated(rows[rows.t >= 100], name).converged


def test_fays_factor_must_be_that_of_the_weights(rows):
    with pytest.raises(GPLSIAMError, match=r"weights have 0\.30"):
        replicated(rows, "Fay", rho=0.7)
    assert_allclose(
        replicated(rows, "Fay", noise=0.05, rho=0.3).bse, IN_R["replicates"]["Fay"], 0.1
    )


def test_a_lonely_cluster_matters_only_in_the_domain(rows):
    rows["psu"] = rows.psu.mask(rows.stratum == 1, 1)
    design = SurveyDesign("pw", "stratum", "psu")
    inside = gam("y ~ x", rows, design=design, subset="stratum > 1")
    assert_allclose(inside.bse, gam("y ~ x", rows[rows.stratum > 1], design=design).bse)
    with pytest.raises(GPLSIAMError, match="only one cluster in the stratum 1"):
        gam("y ~ x", rows, design=design)


def test_quantile_groups_are_the_populations(rows):
    rows["pw"] = np.where(rows.a > 1, 9.0, 1.0)
    res = gam("y ~ si(a, x, q=3)", rows, design=SurveyDesign("pw"))
    groups = res.predict(rows.assign(x=0.0), "index").iloc[:, 0].round(8)
    assert_allclose(rows.pw.groupby(groups).sum() / rows.pw.sum(), 1 / 3, atol=0.01)


def test_a_refusal_names_the_gaps_that_took_the_rows(rows):
    with pytest.raises(GPLSIAMError, match=r"too few rows.*'x' in 477 rows"):
        gam("y ~ x + a + o", rows.assign(x=rows.x.where(rows.t < 3)))


def test_sizes_are_refused_before_they_are_allocated(rows):
    many = rows.loc[rows.index.repeat(30)].reset_index(drop=True).assign(t=lambda d: d.index // 2)
    with pytest.raises(GPLSIAMError, match="limit is 5,000"):
        gam("count ~ x + s(t, bs='re') + strata(g)", many, "poisson")
    cox, res = gam("Surv(time + o, event) ~ x", rows, "cox"), gam("y ~ te(x, a)", rows)
    for call in (
        lambda: cox.survival(pd.DataFrame({"x": np.zeros(200_000)})),
        lambda: res.sample(10**7),
        lambda: res.effect(["x", "a"], {"x": rows.x.repeat(9), "a": rows.a.repeat(9)}),
        lambda: res.smooth_estimates("te(x, a)", n=10**5),
        lambda: gam("y ~ si(lags(x, 4000))", pd.concat([many] * 5)),
    ):
        with pytest.raises(GPLSIAMError, match="would hold"):
            call()
