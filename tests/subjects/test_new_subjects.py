"""Effects on the population of subjects, and predictions for new ones."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

from benchmarks.problems.visits import simulate
from gplsiam import GPLSIAMError, gam
from tests.by_hand import NODES, WEIGHTS


def test_an_effect_on_the_mean_is_that_of_the_population(binary):
    data, res = binary
    sd = res.random_variances.item() ** 0.5
    risks = [special.expit(res.params.iloc[:2] @ [1, x] + sd * NODES) @ WEIGHTS for x in (1, 0)]
    table = res.effect("x", 1, 0, which="mean")
    assert_allclose(table["estimate"], np.subtract(*risks), rtol=1e-4)
    # A marginal model with clustered errors estimates the same thing, nearly as well.
    plain = gam("y ~ x + cluster(id)", data, "binomial").effect("x", 1, 0, which="mean")
    assert_allclose(table[["estimate", "se"]], plain[["estimate", "se"]], rtol=0.1)


def test_a_quantile_of_the_population_holds_the_subjects_spread(trial):
    res = gam("y ~ t + (t | id)", trial)
    sds = np.sqrt(res.random_variances)
    covariance = res.random_correlations * np.outer(sds, sds)
    spreads = [(z @ covariance @ z + res.scale) ** 0.5 for z in np.array([[1, 1], [1, 0]])]
    expected = res.params["t"] + stats.norm.ppf(0.9) * np.subtract(*spreads)
    assert_allclose(res.effect("t", 1, 0, which="quantile", q=0.9)["estimate"], expected, rtol=2e-3)


@pytest.mark.parametrize("term", ["(t | id)", "(t || id)", "s(t, C(id), bs='fs', k=5)"])
def test_arms_are_compared_between_subjects(trial, term):
    res = gam(f"y ~ t * arm + {term}", trial)
    row = res.effect("t", 1, 0, by="arm", difference=True).iloc[0]
    name = "t:arm[T.b]"
    assert_allclose(row[["estimate", "se"]].astype(float), [res.params[name], res.bse[name]])
    slopes = trial.groupby(["arm", "id"]).apply(
        lambda own: np.polyfit(own["t"], own["y"], 1)[0], include_groups=False
    )
    assert_allclose(
        row["pvalue"],
        stats.ttest_ind(slopes["a"], slopes["b"]).pvalue,
        rtol=1e-3 if term == "(t | id)" else 0.3,
    )


def test_by_subject_an_effect_is_that_subjects_own(trial):
    res = gam("y ~ t + (t | id)", trial)
    own = res.random_effects.loc["(t | id)", "estimate"]
    assert_allclose(res.slope("t", by="id")["estimate"], res.params["t"] + own, rtol=1e-6)


def test_a_new_subject_has_the_variance_of_all_and_keeps_it_over_its_rows(trial):
    res = gam("y ~ t + (1 | id)", trial)
    new = pd.DataFrame({"id": [100, 100, 101], "t": 2.0})
    fixed = res.get_prediction(new, exclude="(1 | id)").se_mean
    variance = res.random_variances.item()
    assert_allclose(res.get_prediction(new).se_mean ** 2, fixed**2 + variance)
    limits = res.get_prediction(new).conf_int(obs=True).to_numpy()
    assert_allclose(
        np.ptp(limits, axis=1), 3.92 * np.sqrt(fixed**2 + variance + res.scale), rtol=0.01
    )
    draws = res.sample(4000, new, which="mean").T
    assert_allclose(draws[0], draws[1])
    assert_allclose((draws[0] - draws[2]).var(), 2 * variance, rtol=0.1)


def test_a_variable_with_only_a_random_slope_has_no_effect_on_the_population():
    data = simulate("poisson", 30, 6, 0)
    res = gam("y ~ (x | id)", data, "poisson")
    for call in (lambda: res.effect("x"), lambda: res.slope("x"), lambda: res.attributable("x", 0)):
        with pytest.raises(GPLSIAMError, match="by='id'"):
            call()
    own = res.random_effects.loc["(x | id)", "estimate"]
    assert_allclose(res.slope("x", by="id")["estimate"], own, atol=1e-6)


def test_a_contrast_of_new_subjects_holds_what_their_effects_do_not_share(trial):
    res = gam("y ~ t + (t | id)", trial)
    start, (level, slope) = pd.DataFrame({"id": [-1], "t": [0]}), res.random_variances
    own = res.contrast(start.assign(t=3), start)["se"].item()
    assert_allclose(own**2, 9 * (slope + res.bse["t"] ** 2), rtol=1e-6)
    other = res.contrast(start.assign(id=-2), start)["se"].item()
    assert_allclose(other**2, 2 * level, rtol=1e-6)


def test_a_new_subjects_lognormal_time_has_the_limits_of_its_log():
    data, new = simulate("gaussian", 300, 4, 0, 1.5), {"x": [0.0], "id": [-1]}
    fits = gam("y ~ x + (1 | id)", data), gam("np.exp(y) ~ x + (1 | id)", data, "lognormal")
    logs, times = (each.get_prediction(new).summary_frame(obs=True).iloc[0, -2:] for each in fits)
    assert_allclose(np.log(times), logs, rtol=0.01)


def test_zeros_are_expected_over_the_population():
    for data in (simulate("poisson", 500, 2, 0, 2.5), simulate("poisson", 4, 500, 0, 2.5)):
        assert "are zero" not in str(gam("y ~ x + u + (1 | id)", data, "poisson").summary())
    data = simulate("zip", 300, 6, 0, 0.5)
    assert "are zero" in str(gam("y ~ x + u + (1 | id)", data, "poisson").summary())


def test_a_new_subjects_middle_category_is_rarer_whichever_way_its_effect_goes():
    res = gam("y ~ x + (1 | id)", simulate("ordinal", 400, 5, 0, 1.5), "ordinal")
    new = pd.DataFrame({"x": [-0.25, 1.5], "id": -1})
    found = res.get_prediction(new, which="probability", category=1).conf_int(0.1)
    below = special.logit(res.predict(new, "probability").cumsum(axis=1).to_numpy()[:, :2])
    own = stats.norm.ppf(np.arange(0.5, 4000) / 4000) * res.random_variances.item() ** 0.5
    chances = np.diff(special.expit(below[..., None] - own), axis=1)[:, 0]
    assert_allclose(found, np.quantile(chances, [0.05, 0.95], axis=1).T, atol=0.012)
    limits = res.get_prediction(new).conf_int().to_numpy()
    assert limits.min() > 0 and limits.max() < 3


def test_a_new_subjects_mean_under_an_effect_on_its_zeros_has_the_limits_of_its_draws():
    data, random = simulate("gaussian", 150, 8, 0), np.random.default_rng(0)
    is_zero = random.logistic(random.normal(-2, 2, 150)[data["id"]]) > 0
    data["y"] = random.poisson(5 * np.exp(0.3 * data["x"])) * ~is_zero
    res, new = gam(["y ~ x", "~ (1 | id)"], data, "zip"), pd.DataFrame({"x": [0.0], "id": -1})
    expected = np.quantile(res.sample(20_000, new), [0.025, 0.975])
    assert_allclose(res.get_prediction(new).conf_int().iloc[0], expected, rtol=0.08)


def test_a_clear_effect_keeps_its_sign_in_a_new_subject():
    res = gam("y ~ x + (1 | id)", simulate("poisson", 400, 4, 0), "poisson")
    new = pd.DataFrame({"x": [1.0], "id": -1})
    found = res.contrast(new, new.assign(x=0.0), which="mean").iloc[0]
    factor = np.exp(1.96 * res.random_variances.item() ** 0.5)
    expected = found["estimate"] * np.array([1 / factor, factor])
    assert_allclose(found[["lower", "upper"]].astype(float), expected, rtol=0.05)
