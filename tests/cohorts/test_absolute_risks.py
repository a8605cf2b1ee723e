"""Standardized risks, restricted means and attributable fractions."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

from benchmarks.intervals import risks
from gplsiam import GPLSIAMError, GPLSIAMWarning, SurveyDesign, gam, load, pool
from gplsiam.inference.survival import baselines

TIMES = [2, 5, 9]
PLAIN = "Surv(time, status == 1) ~ arm + x + z"
BOTH = ["estimate", "se"]


def difference(res, **more):
    return res.effect("arm", "old", "new", **{"which": "risk", "time": 5} | more)


@pytest.mark.parametrize(
    ("formula", "tolerance"),
    [
        (PLAIN, 1e-6),
        ("Surv(time, status == 1) ~ arm * x + strata(g)", 1e-6),
        ("Surv(time, status == 1) ~ x + strata(arm)", 1e-6),
        # Here ate multiplies 1 - hazard, where survfit multiplies exp(-hazard).
        ("Surv(time, cause) ~ arm + x + z", 1e-3),
    ],
)
def test_risks_and_their_errors_equal_those_of_ate(people, in_r, formula, tolerance):
    res, more = gam(formula, people, "cox"), {"cause": "relapse"} if "cause" in formula else {}
    curves = res.cumulative_incidence(times=TIMES, by="arm", standardized=True)
    found = {
        "risks": curves[curves["cause"] != "death"],
        "differences": difference(res, time=TIMES, **more),
        "ratios": difference(res, time=TIMES, ratio=True, **more).eval("se = se * estimate"),
    }
    for name, table in found.items():
        expected = pd.DataFrame(in_r["ate"][formula][name])
        assert_allclose(table[BOTH], expected[BOTH], atol=tolerance)


def test_with_ties_the_error_is_that_of_the_jackknife(people, in_r):
    formula = "Surv(month, status == 1) ~ arm + x"
    expected = in_r["ate"][formula]["differences"][1]["estimate"]
    assert difference(gam(formula, people, "cox"))["estimate"][0] == pytest.approx(expected)
    data = people.head(150)
    moves = [difference(gam(formula, data.drop(i), "cox"))["estimate"][0] for i in data.index]
    found = difference(gam(formula, data, "cox"))["se"][0]
    assert found == pytest.approx(np.std(moves) * 149**0.5, rel=0.06)


@pytest.mark.parametrize(
    ("formula", "family", "more"),
    [
        ("Surv(time, cause) ~ arm + x + strata(g)", "cox", {"cause": "death"}),
        ("Surv(time, cause) ~ arm + x", "cox", {"which": "rmst"}),
        ("Surv(month, status == 1) ~ arm + x + I(x * (month > 3))", "cox", {}),
        ("Surv(time, status == 1) ~ arm + x", "weibull", {"which": "rmst"}),
    ],
)
def test_clustered_errors_are_the_derivatives_in_the_clusters_weights(
    people, formula, family, more
):
    data = people.assign(site=people["id"] % 20)

    def estimate(weights):
        return difference(gam(formula, data, family, weights=weights, tol=1e-14), **more)[
            "estimate"
        ][0]

    moved = np.array([estimate(1 + 1e-3 * (data["site"] == site)) for site in range(20)])
    expected = 1e3 * np.linalg.norm(moved - estimate(None))
    found = difference(gam(formula + " + cluster(site)", data, family), **more)["se"][0]
    # Only a parametric model has the usual factor for few clusters.
    assert found == pytest.approx(expected, rel=0.005 if family == "cox" else 0.04)


def test_the_restricted_mean_equals_that_of_survfit(people, in_r):
    found = difference(gam(PLAIN, people, "cox"), which="rmst", time=9)
    assert found["estimate"][0] == pytest.approx(in_r["rmst"])


@pytest.mark.parametrize("family", ["weibull", "lognormal"])
def test_parametric_risks_are_means_of_the_rows_own_curves(people, family):
    res, grid = gam(PLAIN, people.head(200), family), np.linspace(0.001, 5, 41)
    old, new = (
        res.survival(people.head(200).assign(arm=arm), grid).groupby("time")["estimate"].mean()
        for arm in ("old", "new")
    )
    assert difference(res)["estimate"][0] == pytest.approx((new - old).iloc[-1])
    area = integrate.simpson(old - new, x=grid)
    assert difference(res, which="rmst")["estimate"][0] == pytest.approx(area, rel=2e-3)


def test_every_member_is_a_mean_of_the_same_curves(people):
    res = gam("Surv(time, status == 1) ~ arm + si(x, z)", people, "cox")

    def risk(rows):
        return 1 - res.survival(rows, 5)["estimate"]

    raised, treated = people.eval("x = x + 1").eval("z = z + 1"), people.assign(arm="new")
    by_row = res.contrast(raised, people, which="risk", time=5)
    assert_allclose(by_row["estimate"], risk(raised) - risk(people))
    for table in (
        res.index_effect(which="risk", time=5),
        res.contrast(raised, people, True, which="risk", time=5),
    ):
        assert table["estimate"].iloc[0] == pytest.approx(by_row["estimate"].mean())
    lost = risk(people).sum() - risk(treated).sum()
    found = res.attributable("arm", "new", time=5)["estimate"]
    assert_allclose(found[["fraction", "number"]], [lost / risk(people).sum(), lost])
    own = res.survival(times=5, by="arm").set_index("arm")["estimate"]
    assert_allclose(1 - own, risk(people).groupby(people["arm"]).mean())


@pytest.mark.parametrize("more", ["", " + cluster(id)"])
def test_a_contrast_of_one_row_has_the_error_of_its_curve(people, more):
    res, row = gam(PLAIN + more, people, "cox"), people.head(1)
    found = res.contrast(row, row.assign(x=-60), which="risk", time=5)
    assert found["se"].iloc[0] == pytest.approx(res.survival(row, 5)["se"].iloc[0], rel=1e-6)


def test_whole_weights_count_subjects(people):
    weighted = difference(gam(PLAIN, people, 'cox(ties="breslow")', weights="w"))
    copies = people.loc[people.index.repeat(people["w"])]
    assert_allclose(weighted[BOTH], difference(gam(PLAIN, copies, 'cox(ties="breslow")'))[BOTH])


@pytest.mark.parametrize("more", ["", " + arm:log(time)"])
def test_rows_are_a_sample_unless_they_come_with_weights(people, more):
    res, other = gam(PLAIN + more, people.sample(frac=1, random_state=0), "cox"), people.rename(str)
    default, given, sample, standard = (
        res.survival(rows, 5, standardized=True, weights=weights).iloc[0]
        for rows, weights in [(None, None), (people, None), (other, None), (other, np.ones(600))]
    )
    assert_allclose(given, default)
    assert standard["estimate"] == pytest.approx(default["estimate"])
    spread = res.survival(people, 5)["estimate"].sem()
    assert np.hypot(standard["se"], spread) == pytest.approx(sample["se"], rel=1e-3)
    assert sample["se"] == pytest.approx(default["se"], rel=0.03)


def test_weights_that_were_an_array_are_not_lost(people):
    res = gam(PLAIN, people, "cox", weights=np.where(people["x"] > 0, 5, 1))
    assert_allclose(difference(res, data=people)[BOTH], difference(res)[BOTH])
    with pytest.raises(GPLSIAMError, match="data= lacks them"):
        difference(res, data=people.rename(str))


def test_events_are_attributed_to_a_whole_mixture(people):
    res = gam("Surv(time, status == 1) ~ arm + si(x, z)", people, "cox")
    risks = (1 - res.survival(own, 5)["estimate"] for own in (people.assign(x=-1, z=0), people))
    expected = 1 - np.divide(*map(np.mean, risks))
    weight = res.index_coefs["coef"].iloc[0]
    for given in ((["x", "z"], {"x": -1, "z": 0}), ("si(x, z)", -weight)):
        assert res.attributable(*given, time=5)["estimate"]["fraction"] == pytest.approx(expected)


def test_pieces_of_follow_up_are_not_taken_for_subjects(people):
    late = people.query("time > 3").assign(start=3)
    early = people.assign(start=0, status=people["status"] * (people["time"] <= 3))
    pieces = pd.concat([early.assign(time=early["time"].clip(upper=3)), late], ignore_index=True)
    res = gam(PLAIN.replace("Surv(", "Surv(start, "), pieces, "cox")
    with pytest.raises(GPLSIAMError, match="one row for each subject"):
        difference(res)
    apart = pieces.assign(start=1.001 * pieces["start"], who=[*early.index, *late.index])
    with pytest.raises(GPLSIAMError, match="one row for each subject"):
        difference(gam(res.formula + " + cluster(who)", apart.query("time > start"), "cox"))
    expected = difference(gam(PLAIN, people, "cox"))["estimate"]
    assert_allclose(difference(res, data=people)["estimate"], expected)


def test_pieces_are_told_from_late_entry_by_their_gaps_or_their_covariates(people):
    formula, random = PLAIN.replace("Surv(", "Surv(entry, "), np.random.default_rng(0)
    late = people.assign(entry=people["entry"] * random.random(600))
    assert difference(gam(formula, late, "cox"))["se"][0] < 0.05
    for gaps, x in ((1e-4, random.normal(size=600)), (random.random(600), people["x"])):
        later = people.assign(entry=people["time"] + gaps, time=2 * people["time"] + 1, x=x)
        with pytest.raises(GPLSIAMError, match="one row for each subject"):
            difference(gam(formula, pd.concat([late, later]), "cox"))


def test_coarse_steps_of_time_change_next_to_nothing(people, monkeypatch):
    res = gam("Surv(time, cause) ~ arm + x + z", people, "cox")
    calls = [{"cause": "relapse"}, {"which": "rmst"}]
    exact = [difference(res, **each) for each in calls]
    monkeypatch.setattr(baselines, "_EXACT", 0)
    for each, expected in zip(calls, exact):
        assert_allclose(
            difference(res, **each)[BOTH], expected[BOTH], atol=0.01 * expected["se"][0]
        )


def test_a_frailty_is_averaged_over():
    random = np.random.default_rng(0)
    data = pd.DataFrame({"id": np.arange(4_000) // 8, "x": random.normal(size=4_000)})
    life = random.exponential(np.exp(-data["x"] - random.normal(0, 1, 500)[data["id"]]))
    res = gam(
        "Surv(time, died) ~ x + (1 | id)", data.assign(time=life.clip(max=3), died=life < 3), "cox"
    )
    truth = [stats.norm(x).expect(lambda eta: -np.expm1(-np.exp(min(eta, 9)))) for x in (1, 0)]
    found = res.effect("x", 1, 0, which="risk", time=1).iloc[0]
    assert found["lower"] < np.subtract(*truth) < found["upper"] < found["lower"] + 0.04


def test_risks_follow_a_design_imputations_and_a_file(people, tmp_path):
    design = SurveyDesign(weights="w", clusters="id")
    res = gam(PLAIN, people, "cox", design=design)
    clustered = gam(PLAIN + " + cluster(id)", people, "cox", weights="w")
    assert_allclose(difference(res)[BOTH], difference(clustered)[BOTH], rtol=0.01)
    fits = [
        gam(PLAIN, people.assign(x=people["x"] + own * people["w"]), "cox") for own in (0, 1, -1)
    ]
    each = pd.concat(map(difference, fits))
    total = (each["se"] ** 2).mean() + 4 / 3 * each["estimate"].var()
    assert difference(pool(fits))["se"][0] == pytest.approx(total**0.5)
    res.save(tmp_path / "fit")
    assert_allclose(difference(load(tmp_path / "fit", data=people))[BOTH], difference(res)[BOTH])


def test_what_has_no_answer_is_refused_or_nan(people):
    res = gam(PLAIN, people, "cox")
    with pytest.warns(GPLSIAMWarning, match="Follow-up ends|Some effects are NaN"):
        assert difference(res, time=50)["estimate"].isna().all()
    for message, call in {
        "needs the time=": lambda: difference(res, time=None),
        "Give time=": lambda: res.attributable("arm", "new"),
        "needs competing risks": lambda: difference(res, cause=1),
        "as at=": lambda: res.survival(by="x", standardized=True),
        "needs family='cox'": lambda: difference(gam("time ~ arm", people)),
    }.items():
        with pytest.raises(GPLSIAMError, match=message):
            call()


def test_adjusted_curves_are_drawn_from_their_table(people):
    res = gam(PLAIN, people, "cox")
    (ax,) = res.plot_survival(by="arm", standardized=True).axes
    table = res.survival(by="arm", standardized=True)
    assert_allclose(np.concatenate([line.get_ydata() for line in ax.lines]), table["estimate"])
    assert len(ax.collections) == 2
    plt.close("all")


@pytest.mark.parametrize("kind", ["cox", "tied", "causes", "binomial", "poisson"])
def test_quantile_residuals_are_normal_under_the_model(kind):
    data, random = risks.cohort("causes", 3, 3_000), np.random.default_rng(5)
    formula = "Surv(time, cause) ~ arm + x + s(index(a, b, c))"
    if kind in ("binomial", "poisson"):
        data["set"] = data.index // 4
        top = (data["x"] + random.gumbel(size=3_000)).groupby(data["set"]).rank() == 4
        data["y"] = (
            top if kind == "binomial" else random.poisson(np.exp(data["x"] + data["set"] % 3))
        )
        res = gam("y ~ x + strata(set)", data, kind)
    else:
        data["time"] = np.ceil(data["time"]) if kind == "tied" else data["time"]
        res = gam(formula if kind == "causes" else formula.replace("cause", "event"), data, "cox")
    assert stats.kstest(res.resid_quantile(seed=1).dropna(), "norm").pvalue > 0.01
    assert len(res.plot_diagnostics().axes) == 3
    plt.close("all")


def test_they_show_a_curve_that_the_model_lacks():
    data = risks.cohort("causes", 3, 3_000)
    residuals = gam("Surv(time, cause == 'death') ~ a + b + c", data, "cox").resid_quantile()
    assert stats.pearsonr(residuals, data.eval("(2 * a + 2 * b - c) ** 2")).statistic > 0.1
