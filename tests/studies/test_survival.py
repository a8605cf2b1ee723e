"""Cox models and matched sets, against R's survival, gnm and mgcv."""

import dask.dataframe as dd
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from gplsiam import GPLSIAMError, anova, gam, load

COX = "Surv(start, stop, event) ~ x + g + offset(o) + strata(h)"


def cohort(make, n=900):
    data, random = make(n), np.random.default_rng(1)
    life = random.exponential(np.exp(-0.5 * data.x - 1.5 * np.tanh(data.a - 2 * data.b)))
    return data.assign(time=np.minimum(life, 1.5).round(2), died=life < 1.5, set=np.arange(n) // 4)


@pytest.mark.parametrize("ties", ["efron", "breslow"])
def test_cox_equals_coxph(study, in_r, ties):
    theirs, family = in_r[ties], f"cox(ties='{ties}')"
    res = gam(COX, study, family, weights="w")
    assert_allclose(
        [*res.params, *res.bse, res.llf], [*theirs["coef"], *theirs["se"], theirs["llf"]], 1e-6
    )
    assert_allclose(res.resid_martingale, theirs["martingale"], atol=1e-6)
    assert_allclose(res.resid_deviance, theirs["deviance"], atol=1e-6)
    assert_allclose(np.sort(res.resid_schoenfeld["x"]), theirs["schoenfeld"], atol=1e-6)
    assert res.concordance == pytest.approx(theirs["concordance"], 1e-7)
    assert_allclose(res.test_proportional_hazards()["statistic"], theirs["zph"], 1e-5)
    curves = res.survival(
        pd.DataFrame({"x": [0.5, -1], "g": ["q", "p"], "o": 0, "h": 2}), [2, 5, 9]
    )
    for ours, name in (("estimate", "survival"), ("se", "survival_se"), ("lower", "lower")):
        assert_allclose(curves[ours], theirs[name], 1e-5)
    clustered = gam(COX, study, family, weights="w", cov_type="cluster", groups="set")
    assert_allclose(clustered.bse, theirs["clustered"], 1e-6)


def test_matched_sets_equal_clogit(study, in_r):
    res, theirs = gam("case ~ x + g + strata(set)", study, "binomial"), in_r["clogit"]
    assert_allclose(
        [*res.params, *res.bse, res.llf], [*theirs["coef"], *theirs["se"], theirs["llf"]], 1e-6
    )
    idle = study.groupby("set")["case"].nunique().eq(1).sum()
    assert res.nobs == len(study) - 5 * idle and f"{idle} more" in " ".join(res.notes)


@pytest.mark.parametrize("family", ["poisson", "quasipoisson"])
def test_conditional_counts_equal_gnm(study, in_r, family):
    res, theirs = gam("count ~ x + g + offset(o) + strata(set)", study, family), in_r[family]
    assert_allclose(
        [*res.params, *res.bse, res.deviance],
        [*theirs["coef"], *theirs["se"], theirs["deviance"]],
        1e-5,
    )


def test_mgcvs_spelling(study, in_r):
    res = gam("time ~ x + s(a, bs='ps', k=10)", study, "cox.ph()", weights="event")
    theirs = in_r["smooth cox.ph"]
    assert (
        abs(res.predict(study[:40], "terms")["s(a)"] - theirs["curve"])
        < 0.2 * np.array(theirs["se"])
    ).all()
    for event in ("event + 1", "event == 1"):
        assert gam(
            f"Surv(time, {event}) ~ x + s(a, bs='ps', k=10)", study, "cox(ties='breslow')"
        ).llf == pytest.approx(res.llf)


@pytest.mark.parametrize(
    ("left", "right", "family"),
    [
        ("Surv(time, died)", "", "cox"),
        ("Surv(time, died)", " + x + strata(g) + s(w, bs='re')", "cox"),
        ("event", " + s(x) + strata(set)", "binomial"),
        ("count", " + s(x, by=g) + strata(set)", "quasipoisson"),
    ],
)
def test_an_index_is_found_reported_and_saved(make, tmp_path, left, right, family):
    data = cohort(make)
    res = gam(f"{left} ~ si(a, b, c){right}", data, family)
    assert res.index_coefs["coef"] @ np.array([1, -2, 0]) / 5**0.5 > 0.97
    assert res.smooth_table["pvalue"].iloc[0] < 1e-6
    ratio = res.effect("a", 1, 0, exponentiate=True).iloc[0]
    assert 1 < ratio["lower"] < ratio["estimate"] < ratio["upper"]
    shuffled = gam(res.formula, data.sample(frac=1, random_state=0), family)
    assert_allclose(shuffled.predict().sort_index(), res.predict(), 1e-3)
    res.save(tmp_path / "model")
    assert str(load(tmp_path / "model").summary()) == str(res.summary())
    assert res.plot(exponentiate=True, residuals=True).axes[0].get_yscale() == "log"
    plt.close("all")
    assert res.check() and len(res.influence()) == len(data)


def test_survival_allows_for_the_index_and_anova_works(make):
    data = cohort(make)
    small, res = (
        gam(f"Surv(time, died) ~ x{more}", data, "cox") for more in ("", " + si(a, b, c)")
    )
    assert anova(small, res)["pvalue"].iloc[1] < 1e-6
    rows = data[:20]
    curves = res.survival(rows, 0.5)
    truth = np.exp(-0.5 * np.exp(0.5 * rows.x + 1.5 * np.tanh(rows.a - 2 * rows.b)))
    assert truth.between(curves["lower"], curves["upper"]).mean() >= 0.85
    assert len(res.plot_survival(rows[:3]).axes[0].lines) == 3
    plt.close("all")


def test_a_note_says_when_hazards_cross(make):
    data, random = make(800), np.random.default_rng(0)
    data["time"] = random.weibull(np.where(data.x > 0, 3, 0.7))
    assert "x are not proportional" in " ".join(gam("Surv(time) ~ x + a", data, "cox").notes)
    assert "proportional" not in " ".join(gam("Surv(time) ~ b + a", data, "cox").notes)


@pytest.mark.parametrize(
    ("formula", "family", "message"),
    [
        ("Surv(time, rating) ~ x", "cox", "0/1, 1/2 or true/false"),
        ("Surv(time, 2 * event) ~ x", "cox", "0 and 2"),
        ("Surv(time, g) ~ x", "cox", "true/false"),
        ("Surv(time, time, event) ~ x", "cox", "not after the start"),
        ("Surv(time, 0 * event) ~ x", "cox", "no events"),
        ("Surv(time, event) ~ x + h + strata(h)", "cox", "h is constant within every stratum"),
        ("case ~ s(set) + x + strata(set)", "binomial", "constant within every stratum"),
        ("y ~ x + strata(h)", "gaussian", "needs the family"),
        ("Surv(time, event) ~ x", "poisson", "needs the family"),
        ("Surv(time, event) ~ x:strata(h)", "cox", "term of its own"),
    ],
)
def test_refusals(study, formula, family, message):
    with pytest.raises(GPLSIAMError, match=message):
        gam(formula, study, family)


def test_dask_is_refused_by_name(study):
    with pytest.raises(GPLSIAMError, match=r"Cox model.*Dask"):
        gam("Surv(time, event) ~ x", dd.from_pandas(study, 2), "cox")


def test_a_set_with_no_counts_leaves_the_notes_finite(make):
    data = make().assign(set=lambda d: d.index // 5)
    data.loc[data["set"] == 3, "count"] = 0
    res = gam("count ~ si(a, b) + strata(set)", data, "poisson")
    assert any("no information: 1 more" in note for note in res.notes)
