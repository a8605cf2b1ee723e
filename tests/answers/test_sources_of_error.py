"""No member has a source of error of its own."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import signal, special, stats

from benchmarks.consistency.answers.processes import Study
from gplsiam import GPLSIAMError, SurveyDesign, anova, gam, load, pool
from gplsiam.inference.covariance.gradients import Scale, moments_table
from gplsiam.inference.effects.averages import averages
from gplsiam.results.joining import answered


@answered
def average(fit):
    """A new member: the mean of the predictions."""
    scale = Scale("mean")
    means = averages(fit._for("mean"), fit._fitted_rows.population(None, scale), [None], scale)[0]
    return scale.answer(moments_table(fit._joint, means[0]))


def with_jackknife(data):
    columns = {f"r{j}": data["w"] * (data["cluster"] != j) * 40 / 39 for j in range(40)}
    return data.assign(**columns), SurveyDesign("w", replicates=list(columns), method="JK1")


def jackknife(statistic, data):
    return np.std([statistic(data[data["cluster"] != j]) for j in range(40)], axis=0) * 39**0.5


def test_a_new_member_follows_clusters_a_design_and_replicates(people):
    clustered = average(gam("y ~ x + cluster(cluster)", people))
    held = jackknife(lambda rows: gam("y ~ x", rows).predict(people).mean(), people)
    assert_allclose(clustered["se"], held, rtol=0.02)
    weighted = jackknife(lambda rows: np.average(rows["y"], weights=rows["w"]), people)
    for data, design in ((people, SurveyDesign("w", clusters="cluster")), with_jackknife(people)):
        assert_allclose(average(gam("y ~ x", data, design=design))["se"], weighted, rtol=0.02)


def test_a_new_member_follows_imputations(people):
    random = np.random.default_rng(1)
    outcomes = [people["y"].mask(people.index < 200, random.normal(size=600)) for _ in range(4)]
    table = average(pool([gam("y ~ 1", {"y": y}) for y in outcomes]))
    within, between = np.mean(stats.sem(outcomes, 1) ** 2), np.var(np.mean(outcomes, 1), ddof=1)
    assert_allclose(
        table[["estimate", "se"]], [[np.mean(outcomes), (within + 1.25 * between) ** 0.5]]
    )


def test_a_surveys_total_has_the_error_of_its_rows(people):
    people["count"] = (people["x"] > 0) * 400 + 100
    people["exposed"] = 1 * (people["x"] > 0)
    design = SurveyDesign("w", "stratum", "cluster")
    people.loc[::7, "count"] += 1
    number = gam("count ~ exposed", people, "poisson", design=design).attributable("exposed", 0)
    totals = (400 * people["exposed"] * people["w"]).groupby(people["cluster"]).sum()
    se = (4 * totals.groupby(totals.index // 4).var()).sum() ** 0.5
    assert_allclose(number.loc["number", ["estimate", "se"]], [totals.sum(), se], rtol=0.002)


@pytest.mark.parametrize("ties", ["efron", "breslow"])
def test_a_survival_curve_has_the_error_of_a_jackknife_of_clusters(people, ties):
    people["time"], family = people["time"].round(1) + 0.1, f"cox(ties='{ties}')"
    new = pd.DataFrame({"x": [-1.0, 1.0], "g": ["p", "r"]})

    def curves(rows, more=""):
        res = gam(f"Surv(time, event) ~ x + strata(g){more}", rows, family)
        return res.survival(new, [0.5, 1.5])

    expected = jackknife(lambda rows: curves(rows)["estimate"], people)
    assert_allclose(curves(people, " + cluster(cluster)")["se"], expected, rtol=0.08)


def test_both_limits_of_a_survival_curve_are_as_far_out_on_the_log_scale(people):
    table = gam("Surv(time, event) ~ x", people, "cox").survival({"x": [0.3]}, [0.5, 1.5])
    reach = stats.norm.ppf(0.975) * table["se"] / table["estimate"]
    assert_allclose(np.log(table["upper"] / table["estimate"]), reach)
    assert_allclose(np.log(table["estimate"] / table["lower"]), reach)


def test_a_weibull_curve_is_that_of_its_parameters(people):
    res = gam("Surv(time, event) ~ x", people, "weibull")
    eta, sigma = res.predict({"x": [0.3]}, "linear").item(), res.family_params["scale"]
    table = res.survival({"x": [0.3]}, [0.5, 1.5])
    assert_allclose(table["estimate"], stats.weibull_min(1 / sigma, 0, np.exp(eta)).sf([0.5, 1.5]))
    assert (table["lower"] < table["estimate"]).all() and (table["upper"] < 1).all()


def test_the_test_of_hazards_ignores_the_units_of_sampling_weights(people):
    small, large = (
        gam("Surv(time, event) ~ x", people, "cox", weights=people["w"] * unit)
        for unit in (0.01, 100)
    )
    assert_allclose(small.test_proportional_hazards(), large.test_proportional_hazards(), 1e-6)


def test_a_surveys_joint_tests_are_f_on_the_degrees_of_freedom_that_are_left(people):
    design = SurveyDesign("w", "stratum", "cluster")
    small, large = (gam(f"y ~ x{more}", people, design=design) for more in ("", " + g"))
    statistic, pvalue = anova(small, large)[["statistic", "pvalue"]].iloc[1]
    assert_allclose(pvalue, stats.f.sf(statistic / 2, 2, 30 + 1 - 4))
    assert_allclose(anova(large).loc["g", ["statistic", "pvalue"]].tolist(), [statistic, pvalue])


def test_added_curves_and_indices_keep_their_level_under_clusters():
    def pvalues(seed):
        random, cluster = np.random.default_rng(seed), np.arange(400) // 10
        a, b, y = random.normal(size=(3, 40))[:, cluster] + random.normal(0, 0.5, (3, 400))
        data = {"a": a, "b": b, "y": y, "id": cluster}
        small, *larger = (gam(f"y ~ {t} + cluster(id)", data) for t in ("1", "s(a)", "si(a, b)"))
        return [anova(small, each)["pvalue"].iloc[1] for each in larger]

    assert (np.sum(np.array([pvalues(seed) for seed in range(20)]) < 0.05, axis=0) <= 3).all()


def test_replicates_lend_a_level_of_one_cluster_the_models_error(people):
    data, design = with_jackknife(people.assign(alone=people["cluster"] == 7))
    linearised = gam("y ~ alone", data, design=SurveyDesign("w", clusters="cluster"))
    assert_allclose(gam("y ~ alone", data, design=design).bse, linearised.bse, rtol=0.1)


def test_fays_replicates_give_the_error_of_the_half_samples(people):
    from scipy.linalg import hadamard

    signs = (
        hadamard(32)[:, 1:21][:, people["cluster"] // 2]
        * (2 * (people["cluster"] % 2) - 1).to_numpy()
    )

    def se(left, **options):
        columns = {f"r{j}": people["w"] * (1 + (1 - left) * own) for j, own in enumerate(signs)}
        design = SurveyDesign("w", replicates=list(columns), **options)
        return gam("y ~ 1", people.assign(**columns), design=design).bse

    assert_allclose(se(0.4, method="Fay", rho=0.4), se(0, method="BRR"), rtol=0.01)


@pytest.mark.parametrize("spread", [0.1, 12])
def test_a_quantiles_error_follows_each_groups_spread(spread):
    other = np.arange(3000) % 4 == 0
    y = np.random.default_rng(0).normal(0, np.where(other, spread, 1))
    res = gam("y ~ 0 + other", {"y": y, "other": other}, "quantile(0.75)")
    unit = (3 / 16) ** 0.5 / stats.norm.pdf(stats.norm.ppf(0.75))
    assert_allclose(res.bse, [unit / 2250**0.5, unit * spread / 750**0.5], rtol=0.3)


@pytest.mark.filterwarnings("ignore:The fit did not converge")
def test_a_null_curve_of_an_outer_quantile_keeps_its_level():
    def pvalue(seed):
        random = np.random.default_rng(seed)
        data = {"x": random.normal(size=300), "y": random.exponential(size=300)}
        return gam("y ~ s(x)", data, "quantile(0.95)").smooth_table["pvalue"].item()

    assert sum(pvalue(seed) < 0.05 for seed in range(60)) <= 7


def test_a_shared_index_has_the_intervals_of_one_that_is_not(people):
    people["y"] = np.random.default_rng(2).normal(0.3 * np.sin(people["a"] + people["b"]))
    shared = gam("y ~ s(index(a, b, x), by=g)", people)
    widths = shared.index_coefs.eval("upper - lower")
    assert shared._joint_widened.direction_draws and (widths > 0.2).all()


def test_a_difference_of_relative_hazards_is_refused_and_their_ratio_is_right(people):
    people["year"] = 2010 + 2 * people["x"]
    res = gam("Surv(time, event) ~ year + a", people, "cox")
    ratio = res.effect("a", 1, 0, which="mean", ratio=True)
    assert_allclose(ratio, res.effect("a", 1, 0, exponentiate=True), rtol=1e-6)
    assert_allclose(np.log(res.predict(people)), res.predict(people, "linear"))
    with pytest.raises(GPLSIAMError, match="up to a factor"):
        res.slope("a", which="mean")
    with pytest.raises(GPLSIAMError, match="Centre"):
        res.predict(people.assign(year=20_100))


def test_wild_rows_leave_a_robust_slope_the_error_of_the_others():
    random = np.random.default_rng(0)
    x, a, y = random.normal(size=(3, 3000))
    y[:200] = 80 * random.choice([-1, 1], 200)
    res = gam("y ~ x + s(a)", {"x": x, "a": a, "y": y}, "t")
    sigma, df = res.family_params["sigma"], res.family_params["df"]
    z = y / sigma
    scores, slopes = z / (df + z**2), (df - z**2) / (df + z**2) ** 2
    assert_allclose(res.bse["x"], sigma * scores.std() / slopes.mean() / 3000**0.5, rtol=0.04)


@pytest.mark.parametrize("source", ["design", "replicates"])
def test_rows_of_the_sample_keep_their_sampling_error_when_they_are_passed(source):
    study = Study("poisson", source, 0)
    res, data = study.res, study.data.reset_index(drop=True)[::-1]
    whole = res.effect("x", 1, 0, which="mean")
    assert_allclose(res.effect("x", 1, 0, which="mean", data=data), whole, rtol=1e-6)
    contrast = res.contrast(data.assign(x=1), data.assign(x=0), True, which="mean")
    assert_allclose(contrast, whole[contrast.columns], rtol=1e-6)
    domain = res.slope("x", data=data[data["g"] == "q"], which="mean")
    assert_allclose(domain["se"], res.slope("x", by="g", which="mean")["se"][1], rtol=1e-6)


@pytest.mark.parametrize("dispersion", [None, "~ x"])
def test_a_quantiles_error_holds_what_the_mean_shares_with_the_scale(dispersion, tmp_path):
    random, block = np.random.default_rng(0), np.arange(1200) // 30
    level, x = random.normal(size=40)[block], random.normal(size=1200)
    data = pd.DataFrame({"x": x, "y": random.normal(x + level / 2, np.exp(level / 4)), "c": block})
    res = gam("y ~ x", data, dispersion=dispersion, cov_type="cluster", groups="c")
    res.save(tmp_path / "fit")
    lines = [np.polyfit(x[block != j], data["y"][block != j], 1, full=True) for j in range(40)]
    for q in (0.05, 0.95):
        left_out = [own[0][1] + stats.norm.ppf(q) * np.sqrt(own[1][0] / 1170) for own in lines]
        for fit in (res, load(tmp_path / "fit")):
            found = fit.get_prediction({"x": [0.0]}, which="quantile", q=q).summary_frame()
            assert_allclose(found.iloc[0, 1], np.std(left_out) * 39**0.5, rtol=0.06)


@pytest.mark.parametrize("terms", ["x + g", "s(x) + g"])
def test_effects_that_the_model_makes_equal_do_not_differ(terms):
    random = np.random.default_rng(0)
    data = pd.DataFrame({"x": random.normal(size=300), "g": random.choice(list("abc"), 300)})
    res = gam(f"y ~ {terms}", data.assign(y=random.normal(np.sin(data["x"]))))
    found = res.effect("x", [1, 2], 0, by="g", difference=True)
    assert (found["estimate"] == 0).all() and (found["pvalue"] == 1).all()
    # Each group has its own rows to average a curve's slope over.
    assert (res.slope("x", by="g", difference=True)["pvalue"] == 1).all() == (terms == "x + g")


@pytest.mark.parametrize("options", [{}, {"dispersion": "~ 1"}])
@pytest.mark.parametrize("cov_type", ["nonrobust", "HC0"])
@pytest.mark.parametrize("family", ["gamma", "inverse_gaussian"])
def test_a_skewed_quantile_has_the_error_of_a_jackknife(family, cov_type, options):
    def quantiles(data, **more):
        res = gam("y ~ 1", data, family, **options, **more)
        found = (res.get_prediction(data[:1], which="quantile", q=q) for q in (0.5, 0.95))
        return np.array([each.summary_frame().iloc[0, :2] for each in found])

    random = np.random.default_rng(0)
    y = random.gamma(2, 0.5, 4000) if family == "gamma" else random.wald(1, 3, 4000)
    power = 2 if family == "gamma" else 3
    others = (y.sum() - y) / 3999
    if not options:
        scales = ((y @ y - y**2) / 3999 - others**2) / others**power
    elif family == "gamma":
        gaps = np.log(others) - (np.log(y).sum() - np.log(y)) / 3999
        shapes = np.linspace(3, 1, 4001)
        scales = 1 / np.interp(gaps, np.log(shapes) - special.digamma(shapes), shapes)
    else:
        scales = ((1 / y).sum() - 1 / y) / 3999 - 1 / others
    law = (
        stats.gamma(1 / scales, scale=others * scales)
        if family == "gamma"
        else stats.invgauss(others * scales, scale=1 / scales)
    )
    expected = law.ppf([[0.5], [0.95]]).std(axis=1) * 3999**0.5
    assert_allclose(quantiles(pd.DataFrame({"y": y}), cov_type=cov_type)[:, 1], expected, rtol=0.05)


def test_sampling_weights_do_not_pass_for_spread():
    random, g = np.random.default_rng(0), np.arange(2000) % 2
    data = pd.DataFrame({"g": g, "y": random.normal(g), "w": random.uniform(1, 2, 2000) + 6 * g})
    res = gam("y ~ g", data, dispersion="~ g", design=SurveyDesign("w"))
    variances = [np.cov(own["y"], aweights=own["w"]) for _, own in data.groupby("g")]
    assert_allclose(np.exp(res.dispersion.params.cumsum()), variances, rtol=2e-3)


def test_the_robust_error_of_a_wrong_model_of_the_scale_is_a_jackknifes():
    random, block = np.random.default_rng(0), np.arange(1200) % 30
    x = random.uniform(-2, 2, 1200)
    data = pd.DataFrame({"x": x, "y": random.normal(x, np.exp(-0.4 * x**2)), "c": block})
    res = gam("y ~ x", data, dispersion="~ x", cov_type="cluster", groups="c")
    fits = (gam("y ~ x", data[block != j], dispersion="~ x") for j in range(30))
    left_out = [each.dispersion.params["x"] for each in fits]
    assert_allclose(res.dispersion.bse["x"], np.std(left_out) * 29**0.5, rtol=0.06)


def test_matched_counts_are_measured_by_their_sets_and_in_the_order_of_time():
    random, days = np.random.default_rng(0), np.arange(560)
    x, noise = signal.lfilter([0.6], [1, -0.8], random.normal(size=(2, 560)))
    data = pd.DataFrame({"day": days, "x": x, "y": random.poisson(30 * np.exp(0.3 * noise))})
    data["set"] = random.permutation(140)[days // 28 * 7 + days % 7]
    fit = partial(
        gam, "y ~ x + strata(set)", data.sample(frac=1, random_state=0), "poisson", time="day"
    )
    res = fit(cov_type="HC0")
    risks, sets = np.exp(res.params["x"] * data["x"]), data["set"]
    shares = risks / risks.groupby(sets).transform("sum")
    means = shares * data["y"].groupby(sets).transform("sum")
    centred = x - (shares * x).groupby(sets).transform("sum")
    scores = (centred * (data["y"] - means)).groupby(sets).transform("sum") * ~sets.duplicated()
    for own, lags in [(res, 0), (fit(cov_type="HAC", maxlags=9), 9)]:
        window = np.maximum(1 - abs(days - days[:, None]) / (lags + 1), 0)
        assert_allclose(own.bse["x"], (scores @ window @ scores) ** 0.5 / (means @ centred**2))
    assert "autocorrelated" in str(res.notes) and "autocorrelated" not in str(own.notes)
    expected = ((data["y"] - means) / means**0.5).autocorr()
    assert_allclose(res.autocorrelation(1)["autocorrelation"], expected, atol=0.02)


@pytest.fixture
def pairs():
    random = np.random.default_rng(0)
    data = pd.DataFrame({"x": random.normal(size=400), "set": np.arange(400) // 2})
    case = (data["x"] + random.gumbel(size=400)).groupby(data["set"]).rank() == 2
    return data.assign(case=1 * case, w=random.uniform(1, 9, 200).repeat(2), time=1.0)


def test_the_factor_of_hc1_counts_matched_sets(pairs):
    fit = partial(gam, "case ~ x + strata(set)", pairs, "binomial")
    assert_allclose(fit(cov_type="HC1").bse, fit(cov_type="HC0").bse * (200 / 199) ** 0.5)


def test_weighted_pairs_have_the_errors_of_a_logistic_model_of_their_differences(pairs):
    gaps = (pairs["x"] * (2 * pairs["case"] - 1)).groupby(pairs["set"]).sum().to_numpy()
    res, weights = gam("case ~ x + strata(set)", pairs, "binomial", weights="w"), pairs["w"][::2]
    left = special.expit(-res.params["x"] * gaps)
    expected = np.linalg.norm(weights * gaps * left) / (weights @ (gaps**2 * left * (1 - left)))
    assert_allclose(res.bse["x"], expected)


@pytest.mark.parametrize(("left", "family"), [("case", "binomial"), ("Surv(time, case)", "cox")])
def test_anova_refuses_other_strata(pairs, left, family):
    pairs["wide"] = pairs["set"] // 2
    small = gam(f"{left} ~ x + strata(wide)", pairs, family)
    with pytest.raises(GPLSIAMError, match="same strata"):
        anova(small, gam(f"{left} ~ x + x:w + strata(set)", pairs, family))


@pytest.mark.parametrize("options", [{"cov_type": "HC1"}, {"cov_type": "HAC", "maxlags": 14}])
def test_a_few_long_strata_have_the_robust_errors_of_a_factor(options):
    random = np.random.default_rng(0)
    data = pd.DataFrame({"x": random.normal(size=700), "y": random.poisson(20, 700)})
    data["weekday"] = data.index % 7
    ours, theirs = (
        gam(f"y ~ x + {f}(weekday)", data, "poisson", **options) for f in ("strata", "C")
    )
    assert_allclose(ours.bse["x"], theirs.bse["x"], rtol=1e-5)


def test_what_is_constant_within_sets_only_modifies_other_effects(pairs, tmp_path):
    pairs["sex"] = np.where(pairs["set"] % 2, "m", "f")
    gam("case ~ x + x:sex + strata(set)", pairs, "binomial").save(tmp_path / "model")
    res, row = load(tmp_path / "model", data=pairs), pd.DataFrame({"x": [1.0], "sex": "m"})
    with pytest.raises(GPLSIAMError, match="constant within"):
        res.effect("sex")
    with pytest.raises(GPLSIAMError, match="constant within"):
        res.contrast(row, row.assign(sex="f"))
    with pytest.raises(GPLSIAMError, match="mean over its values"):
        res.effect("x", 1, 0, which="mean", ratio=True)
    ratios = res.effect("x", 1, 0, by="sex", which="mean", ratio=True)["estimate"]
    assert_allclose(np.log(ratios), res.params.cumsum())


def test_hac_errors_refuse_sets_that_span_series(pairs):
    pairs["city"] = pairs.index % 2
    with pytest.raises(GPLSIAMError, match="rows of several"):
        gam("case ~ x + strata(set)", pairs, "binomial", cov_type="HAC", time="set", series="city")
