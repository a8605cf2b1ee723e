"""`Surv(time, cause)`."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from benchmarks.intervals import risks
from gplsiam import GPLSIAMError, anova, gam, load

TIMES = [2, 5, 9]
FORMULA = "Surv(time, cause) ~ arm + x + z"


@pytest.mark.parametrize(
    "formula", [FORMULA, "Surv(month, cause) ~ x + z", "Surv(entry, time, cause) ~ x + z"]
)
def test_incidence_equals_that_of_a_multistate_survfit(people, in_r, formula):
    res, expected = gam(formula, people, 'cox(ties="breslow")'), in_r["incidence"][formula]
    table = res.cumulative_incidence(people.head(3), TIMES)
    assert list(table) == ["cause", "time", "estimate", "se", "lower", "upper"]
    for cause, own in table.groupby("cause"):
        assert_allclose(own["estimate"], np.ravel(expected[cause]), atol=1e-6)
    total = table["estimate"].to_numpy().reshape(3, 2, 3).sum(axis=1).ravel()
    assert_allclose(total + res.survival(people.head(3), TIMES)["estimate"], 1)


@pytest.mark.parametrize("more", ["", " + cluster(id)"])
def test_each_cause_has_the_fit_for_which_the_other_censors(people, more):
    res = gam(
        ["Surv(time, cause) ~ arm + x + strata(g)" + more, "~ z + offset(x / 5)"], people, "cox"
    )
    terms = {"relapse": "arm + x", "death": "z + offset(x / 5)"}
    for cause, own in res.causes.items():
        alone = gam(
            f"Surv(time, cause == '{cause}') ~ {terms[cause]} + strata(g){more}", people, "cox"
        )
        assert_allclose([own.params, own.bse], [alone.params, alone.bse], rtol=1e-4)
        assert_allclose(res.resid_martingale[cause], alone.resid_martingale, atol=1e-4)
        assert res.concordance[cause] == pytest.approx(alone.concordance, abs=1e-4)
        tests = res.test_proportional_hazards().loc[cause], alone.test_proportional_hazards()
        assert_allclose(*tests, rtol=1e-3)
    found = res.effect("z", 1, 0, cause="death").iloc[0]
    assert found["cause"] == "death" and found["estimate"] == pytest.approx(alone.params["z"], 1e-4)
    assert res.nobs == 600 and len(res.predict()) == 600


@pytest.mark.statistical
def test_the_error_of_one_rows_incidence_is_its_spread():
    fits = (
        gam("Surv(time, cause) ~ x + arm", risks.cohort("causes", s, 300), "cox")
        for s in range(150)
    )
    found = pd.concat(each.cumulative_incidence(risks.ROW, 5) for each in fits).groupby("cause")
    assert_allclose(found["se"].mean(), found["estimate"].std(), rtol=0.15)


def test_one_mixture_acts_on_each_cause_through_its_own_curve():
    res = gam(risks.FORMULAS["causes"], risks.cohort("causes", 0, 4_000), "cox")
    first, second = res.causes.values()
    assert_allclose(first.index_coefs["coef"], [2 / 3, 2 / 3, -1 / 3], atol=0.05)
    assert_allclose(second.index_coefs["coef"], first.index_coefs["coef"])
    for cause, truth in {"relapse": np.tanh([-2, 2]), "death": [1, 1]}.items():
        found = res.effect("index(a, b, c)", [-2, 2], 0, cause=cause)
        assert (abs(found["estimate"] - truth) < 3 * found["se"]).all() and found["se"].max() < 0.2
    assert "Death: smooths" in str(res.summary()) and len(res.plot(residuals=True).axes) >= 2
    titles = [ax.get_title() for ax in res.plot_cumulative_incidence(by="arm").axes]
    assert titles == ["relapse", "death"]
    plt.close("all")


def test_causes_may_be_codes_in_any_order_and_survive_a_file(people, tmp_path):
    expected = gam(FORMULA, people, "cox").cumulative_incidence(people.head(2), 5)["estimate"]
    data = people.assign(text=people["cause"].astype(str).replace("relapse", "a relapse"))
    for event in ("cause", "factor(status)", "relevel(text, 'censored')"):
        gam(FORMULA.replace("cause", event), data, "cox").save(tmp_path / "fit")
        found = load(tmp_path / "fit", data=data).cumulative_incidence(people.head(2), 5)
        assert_allclose(found["estimate"], expected)


def test_anova_tests_a_term_in_all_causes(people):
    fits = [gam(f"Surv(time, cause) ~ {terms}", people, "cox") for terms in ("x", "x + z")]
    alone = [
        gam(f"Surv(time, status == {code}) ~ x + z", people, "cox").llf
        - gam(f"Surv(time, status == {code}) ~ x", people, "cox").llf
        for code in (1, 2)
    ]
    found = anova(*fits).iloc[1]
    assert found["df_diff"] == 2 and found["statistic"] == pytest.approx(2 * sum(alone), 1e-4)


def test_doubtful_causes_are_refused(people):
    data = people.assign(
        text=people["cause"].astype(str),
        by_name=pd.Categorical(people["cause"].astype(str).replace("relapse", "cancer")),
        unused=people["cause"].cat.add_categories("moved"),
    )
    for event, message in {
        "text": "a Categorical",
        "status": r"factor\(status\)",
        "by_name": "that is 'cancer' and not 'censored'",
        "unused": "has the cause 'moved'",
    }.items():
        with pytest.raises(GPLSIAMError, match=message):
            gam(f"Surv(time, {event}) ~ x", data, "cox")
    with pytest.raises(GPLSIAMError, match="needs family='cox'"):
        gam(FORMULA, data, "weibull")
    with pytest.raises(GPLSIAMError, match="of one or of all"):
        gam(FORMULA, data, "cox", offset="x")
    with pytest.raises(GPLSIAMError, match="one for each"):
        gam([FORMULA, "~ x", "~ z"], data, "cox")
    with pytest.raises(GPLSIAMError, match="give cause="):
        gam(FORMULA, data, "cox").effect("arm", which="risk", time=5)
