"""Spellings of random effects, and what is refused."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from benchmarks.problems.visits import simulate
from gplsiam import GPLSIAMError, SurveyDesign, anova, gam, load, pool


def test_spellings_of_one_model_agree(trial):
    trial = trial.assign(within=trial["id"] // 4)
    formulas = ["(1 | site/within)", "(1 | site) + (1 | id)", "s(site, bs='re') + s(id, bs='re')"]
    fits = [gam(f"y ~ t + {terms}", trial) for terms in formulas]
    assert_allclose([each.bse["t"] for each in fits], fits[0].bse["t"], rtol=1e-4)
    assert_allclose(
        fits[0].predict(trial.astype({"within": float})), fits[2].fittedvalues, atol=1e-3
    )


def test_a_saved_and_a_pooled_fit_keep_their_random_effects(tmp_path):
    data = simulate("poisson", 80, 4, 0)
    res = gam("y ~ x + (t | id) + (1 | arm:t)", data, "poisson")
    res.save(tmp_path / "model")
    for other in (load(tmp_path / "model", data=data), pool([res, res])):
        assert_allclose(other.random_correlations, res.random_correlations)
        assert_allclose(other.random_effects["estimate"], res.random_effects["estimate"])
        assert_allclose(other.random_table()["se"], res.random_table()["se"])
        assert_allclose(other.slope("x", which="mean")["se"], res.slope("x", which="mean")["se"])


@pytest.mark.parametrize(
    ("term", "message"),
    [
        ("(| id)", "Write it as in"),
        ("(0 | id)", "needs an effect"),
        ("(t + I(2 * t) | id)", "collinear"),
        ("(C(id) | site)", "the limit is 10"),
        ("t | id", "in brackets"),
        ("(0 + arm | id)", "vary too little"),
        ("(arm | id)", "vary too little"),
        ("(1 | id) + (t | id)", "only the sum"),
        ("(C(t > 2) || id)", "only the sum"),
        ("(0 + C(t) | id)", "cannot be told from the residual"),
    ],
)
def test_a_term_that_cannot_be_read_says_why(trial, term, message):
    with pytest.raises(GPLSIAMError, match=message):
        gam(f"y ~ {term}", trial)


def test_a_model_without_quadrature_says_so():
    res = gam("y ~ x + (1 | id)", simulate("gaussian", 150, 4, 0), "quantile(0.5)")
    assert "penalized quasi-likelihood" in " ".join(res.notes)
    assert res.random_table()["lower"].isna().all()


def test_subjects_drawn_with_unequal_chances_are_refused(trial):
    data = trial.assign(w=1.0 + trial["id"] % 3, same=2.0)
    with pytest.raises(GPLSIAMError, match="unequal chances"):
        gam("y ~ t + (1 | id)", data, design=SurveyDesign("w", clusters="id"))
    res = gam("y ~ t + (1 | id)", data, design=SurveyDesign("same", clusters="id"))
    slopes = np.polyfit(np.arange(6), data["y"].to_numpy().reshape(40, 6).T, 1)[0]
    assert_allclose(res.bse["t"], stats.sem(slopes), rtol=1e-3)


def test_two_visits_give_a_random_slope_only_if_their_times_vary(trial):
    with pytest.raises(GPLSIAMError, match="could fit every row"):
        gam("y ~ t + (t | id)", trial, subset="t < 2")
    pairs = trial.sample(frac=1, random_state=0).groupby("id").head(2)
    assert_allclose(gam("y ~ t + (t | id)", pairs).scale, 0.25, atol=0.2)


def test_each_arm_can_have_its_own_variance(trial):
    res = gam("y ~ arm * t + s(id, bs='re', by=arm)", trial)
    means = trial.groupby(["arm", "id"])["y"].mean().groupby("arm").var()
    assert_allclose(res.random_variances, means - res.scale / 6, rtol=1e-3)


def test_small_levels_in_both_the_mean_and_the_scale_are_refused(trial):
    with pytest.raises(GPLSIAMError, match="gaulss"):
        gam("y ~ t + (1 | id)", trial, dispersion="~ (1 | id)")


def test_an_ordinal_response_refuses_an_effect_for_each_row():
    with pytest.raises(GPLSIAMError, match="could fit every row"):
        gam("y ~ x + (1 | id)", simulate("ordinal", 150, 1, 0), "ordinal")


@pytest.mark.parametrize("term", ["(t|id)", "(t || id)", "(1 | site/id)"])
def test_a_term_is_excluded_as_it_was_written(trial, term):
    res = gam(f"y ~ t + {term}", trial)
    line = res.params["Intercept"] + res.params["t"] * trial["t"]
    assert_allclose(res.predict(trial, exclude=term), line)


def test_subjects_with_labels_of_their_own_are_nested_in_sites(trial):
    trial = trial.assign(y=trial["y"] + trial["site"], again=trial["id"] // 4)
    terms = "(1 | id)", "(1 | site/id)", "(1 | site) + (1 | id)", "(1 | again)", "(1 | site/again)"
    small, nested, crossed, other, finer = (gam(f"y ~ t + {term}", trial) for term in terms)
    assert_allclose(anova(small, nested)["pvalue"], anova(small, crossed)["pvalue"], rtol=1e-4)
    with pytest.raises(GPLSIAMError, match="nested"):
        anova(other, finer)
