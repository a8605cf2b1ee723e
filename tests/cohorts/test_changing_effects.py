"""Terms that read the time at risk."""

import re

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from benchmarks.intervals import risks
from gplsiam import GPLSIAMError, GPLSIAMWarning, anova, gam, load
from gplsiam.families.survival import episodes

FORMULA = "Surv(time, status == 1) ~ x + z + x:log(time)"
JUMP = "Surv(time, status == 1) ~ x + I(x * (time > 3))"


def test_coefficients_equal_those_of_coxph_with_tt(people, in_r):
    for formula, expected in in_r["varying"].items():
        res = gam(formula, people, "cox")
        assert_allclose(res.params / expected["se"], np.divide(*expected.values()), atol=0.05)
        assert_allclose(res.bse, expected["se"], rtol=0.005)
        assert res.nobs == 600


def test_ten_spells_lose_little_and_keep_a_jump(people, in_r, monkeypatch):
    monkeypatch.setattr(episodes, "_MOST_EPISODES", 0)
    for formula, tolerance in {FORMULA: 0.4, JUMP: 1e-6}.items():
        coef, se = in_r["varying"][formula].values()
        assert_allclose(
            gam(formula, people, "cox").params / se, np.divide(coef, se), atol=tolerance
        )


def test_noise_times_the_time_has_no_effect(people):
    noise = np.random.default_rng(0).normal(size=600)
    res = gam("Surv(time, status == 1) ~ u + u:time", people.assign(u=noise), "cox")
    assert (res.pvalues > 0.05).all()


def test_a_copy_of_the_time_gets_a_warning(people):
    with pytest.warns(GPLSIAMWarning, match="log.days. orders the rows"):
        gam("Surv(time, status == 1) ~ x + x:log(days)", people.eval("days = 365 * time"), "cox")


def test_a_curve_follows_the_change_as_split_rows_do(people):
    res = gam(JUMP, people, "cox")
    late = people.query("time > 3").assign(start=3, late=1)
    early = people.assign(start=0, late=0, status=people["status"] * (people["time"] <= 3))
    pieces = pd.concat([early.assign(time=early["time"].clip(upper=3)), late])
    split, row = (
        gam("Surv(start, time, status == 1) ~ x + x:late", pieces, "cox"),
        people[["x"]][:1],
    )
    before, after = (split.survival(row.assign(late=j), [3, 7])["estimate"].array for j in (0, 1))
    found = res.survival(row, [3, 7])
    assert_allclose(found["estimate"], [before[0], before[0] * after[1] / after[0]])
    assert found["se"].iloc[0] == pytest.approx(split.survival(row.assign(late=0), 3)["se"].iloc[0])
    expected = split.resid_martingale.groupby(level=0).sum()
    assert_allclose(res.resid_martingale, expected, atol=1e-7)
    risk = res.effect("x", 1, 0, which="risk", time=7)["estimate"][0]
    ends = res.survival(pd.DataFrame({"x": [1, 0]}), 7)["estimate"]
    assert risk == pytest.approx(ends[1] - ends[0])


def test_a_hazard_ratio_is_at_the_time_that_is_asked(people, tmp_path):
    res, times = gam(FORMULA, people, "cox"), np.array([0.5, 4])
    expected = res.params["x"] + res.params["x:log(time)"] * np.log(times)
    assert_allclose(res.effect("x", 1, 0, time=times)["estimate"], expected)
    assert_allclose(res.slope("x", time=times)["estimate"], expected)
    assert res.effect("x", 1, 0, data=people.assign(time=4))["estimate"][0] == pytest.approx(
        expected[1]
    )
    rows = pd.DataFrame({"x": 1, "z": 0, "time": times})
    assert_allclose(res.contrast(rows, rows.assign(x=0))["estimate"], expected)
    assert res.effect("z", 1, 0)["estimate"][0] == pytest.approx(res.params["z"])
    line = res.plot_hazard_ratio("x", 1, 0, times=times).axes[0].lines[0]
    assert_allclose(line.get_ydata(), np.exp(expected))
    plt.close("all")
    res.save(tmp_path / "fit")
    again = load(tmp_path / "fit", data=people.sample(frac=1, random_state=0))
    assert_allclose(again.survival(rows, 5), res.survival(rows, 5))


def test_what_the_baseline_holds_is_refused(people):
    res, row = gam(FORMULA, people, "cox"), people.head(1)
    for message, call in {
        "changes with the time": lambda: res.effect("x", 1, 0),
        "differ in their time": lambda: res.contrast(row, row.assign(time=1)),
        "time at risk": lambda: res.effect("time", 2, 1, time=1),
        "baseline hazard": lambda: gam("Surv(time, status == 1) ~ x + s(time)", people, "cox"),
        "Remove it": lambda: gam("Surv(time, status == 1) ~ x + time", people, "cox"),
        "or a stratum": lambda: gam(
            "Surv(time, status == 1) ~ x + strata(time > 3)", people, "cox"
        ),
        "'entry', 'time'": lambda: gam(
            "Surv(time - entry, status == 1) ~ x:I(time - entry)", people, "cox"
        ),
        "gives the outcome away": lambda: gam(FORMULA, people, "weibull"),
        "column of its own": lambda: gam(
            FORMULA.replace("Surv(time", "Surv(time / 2"), people, "cox"
        ),
    }.items():
        with pytest.raises(GPLSIAMError, match=message):
            call()


@pytest.mark.statistical
@pytest.mark.parametrize(("kind", "term"), [("slope", "x"), ("index", "si(a, b, c)")])
def test_the_note_gives_a_term_that_mends_the_model(kind, term):
    data = risks.cohort(kind, 0, 2_500)
    res = gam(risks.FORMULAS["proportional"], data, "cox")
    (note,) = (each for each in res.notes if "not proportional" in each)
    added, written = re.search(r"add (\S+)\. See|write (.*) in place of", note).groups()
    formula = f"{res.formula} + {added}" if added else res.formula.replace(term, written)
    mended = gam(formula, data, "cox")
    assert "not proportional" not in str(mended.notes)
    assert anova(res, mended)["pvalue"].iloc[1] < 1e-3


@pytest.mark.statistical
@pytest.mark.parametrize("kind", ["slope", "index"])
def test_intervals_hold_a_curve_over_time(kind):
    truth = risks.truths(kind)
    found = pd.DataFrame([risks.covered(kind, seed, truth) for seed in range(3)])
    assert found["curve over time"].mean() > 0.75 and found.iloc[:, 1:].mean().mean() > 0.8


def test_a_jump_at_each_subjects_own_time_equals_that_of_split_rows(people, monkeypatch):
    data = people.assign(wait=np.random.default_rng(0).exponential(people["time"].mean(), 600))
    before = data.assign(start=0.0, stop=data[["time", "wait"]].min(axis=1), after=0)
    after = data.query("time > wait").assign(start=data["wait"], stop=data["time"], after=1)
    split = pd.concat([before, after]).eval("event = status == 1 and stop == time")
    expected = gam("Surv(start, stop, event) ~ x + after", split, "cox")
    formula = "Surv(time, status == 1) ~ x + I(1 * (time > wait))"
    monkeypatch.setattr(episodes, "_MOST_EPISODES", 0)
    res = gam(formula, data, "cox")
    assert_allclose([res.params, res.bse], [expected.params, expected.bse], rtol=1e-4)
    monkeypatch.setattr(episodes, "_MOST_EXACT_EPISODES", 1_000)
    with pytest.raises(GPLSIAMError, match="each subject's own times"):
        gam(formula, data, "cox")
    smooth = gam("Surv(time, status == 1) ~ x + I(x * log(time))", data, "cox")
    assert_allclose(
        smooth.params,
        gam("Surv(time, status == 1) ~ x + x:log(time)", data, "cox").params,
        atol=0.02,
    )


def test_the_time_since_entry_is_read_only_after_entry(people):
    data = people.assign(start=np.random.default_rng(0).uniform(0, 2, 600)).query("time > start")
    times = data.query("status == 1")[["time"]].drop_duplicates().set_axis(["now"], axis=1)
    split = data.merge(times, "cross").query("start < now <= time")
    split = split.assign(
        event=split.eval("status == 1 and now == time"), since=split.eval("now - start")
    )
    expected = gam("Surv(now - 1e-6, now, event) ~ x + x:log(since)", split, "cox")
    res = gam("Surv(start, time, status == 1) ~ x + x:log(time - start)", data, "cox")
    assert_allclose(res.params / res.bse, expected.params / expected.bse, atol=0.05)


def test_an_index_has_intervals_beside_causes_and_a_changing_effect():
    data = risks.cohort("causes", 0, 300)
    res = gam("Surv(time, cause) ~ x + x:log(time) + si(a, b, c)", data, "cox")
    found = res.effect("x", 1, 0, which="risk", time=3, cause="relapse")
    assert found["lower"].item() < found["estimate"].item() < found["upper"].item()


def test_a_risk_follows_a_jump_at_a_time_that_no_subject_had(monkeypatch):
    monkeypatch.setattr(episodes, "_MOST_EXACT_EPISODES", 0)
    random = np.random.default_rng(0)
    start, draws = random.choice([1.0, 4.0], 2_000), random.exponential(size=2_000)
    life = np.where(draws < 0.3 * start, draws / 0.3, start + (draws - 0.3 * start) / 0.06)
    data = pd.DataFrame({"start": start, "t": life.clip(max=8), "event": life < 8})
    starts = np.array([0.3, 1.5, 2, 3])
    found = gam("Surv(t, event) ~ I(t > start)", data, "cox").cumulative_incidence(
        pd.DataFrame({"start": starts}), times=5
    )
    assert_allclose(found["estimate"], 1 - np.exp(-0.3 * starts - 0.06 * (5 - starts)), atol=0.035)


@pytest.mark.parametrize("seed", range(6))
def test_own_jumps_are_found_though_few_events_lie_beside_them(seed):
    random = np.random.default_rng(seed)
    wait, draws = random.uniform(0, 4, 300), random.exponential(size=300) / 0.15
    life = np.where(draws < wait, draws, wait + (draws - wait) / 3)
    data = pd.DataFrame({"stop": life.clip(max=6), "event": life < 6, "wait": wait})
    before = data.assign(start=0.0, stop=np.minimum(data["stop"], wait), event=life < wait)
    split = pd.concat([before.assign(on=0), data.query("stop > wait").eval("start = wait")])
    expected = gam("Surv(start, stop, event) ~ on", split.fillna(1), "cox")
    found = gam("Surv(stop, event) ~ I(stop > wait)", data, "cox")
    assert_allclose(found.params, expected.params, rtol=1e-5)
