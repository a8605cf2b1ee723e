"""Tests and checks in cases where a textbook formula gives the answer."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats

from gplsiam import gam
from gplsiam.inference.testing.score import score_tests


def test_a_gaussian_score_test_is_the_f_test(data):
    null = gam("y ~ x + a + b", data, weights="w")
    extra = data[["c", "o"]].to_numpy().T
    (scores,) = score_tests(null._estimate, null._source, lambda frame: [extra[None]], None)
    small, large = (
        smf.wls(f"y ~ x + a + b{more}", data, weights=data["w"]).fit() for more in ("", " + c + o")
    )
    assert scores.pvalues[0] == pytest.approx(large.compare_f_test(small)[1])


def test_a_balanced_random_effect_has_the_test_of_the_analysis_of_variance():
    random = np.random.default_rng(2)
    data = pd.DataFrame({"g": np.repeat(np.arange(8), 50)})
    data["y"] = random.normal(0, 0.15, 8)[data["g"]] + random.normal(size=400)
    expected = stats.f_oneway(*data["y"].to_numpy().reshape(8, 50)).pvalue
    assert 1e-4 < expected < 0.2
    found = gam("y ~ s(g, bs='re')", data).smooth_table["pvalue"].item()
    assert found == pytest.approx(expected, rel=0.02)


def test_concurvity_of_a_straight_line_is_its_r_squared(data):
    data["c"] += data["x"] - data["a"]
    found = gam("y ~ x + a + s(c, sp=1e12)", data).check().table["concurvity"].item()
    assert found == pytest.approx(smf.ols("c ~ x + a", data).fit().rsquared, abs=1e-3)


def test_the_interval_of_a_weighted_observation_is_that_of_least_squares(data):
    new = data.head(20)
    table = gam("y ~ g + x", data, weights="w").get_prediction(new).summary_frame(obs=True)
    theirs = (
        smf.wls("y ~ g + x", data, weights=data["w"]).fit().get_prediction(new, weights=new["w"])
    )
    assert_allclose(table["obs_ci_upper"] - table["mean"], stats.norm.ppf(0.975) * theirs.se_obs)
