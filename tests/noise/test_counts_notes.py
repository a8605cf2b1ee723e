"""Notes and residuals of counts with frequency weights, and of an uneven θ."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from gplsiam import SurveyDesign, gam, load


def counts(kind, n=6000):
    random = np.random.default_rng(0)
    x = random.integers(6, size=n)
    mean = np.exp(0.3 + 0.2 * x) * (random.gamma(2, 0.5, n) if kind == "wide" else 1)
    y = random.poisson(mean) * (random.random(n) > (0.2 if kind == "zeros" else 0))
    return pd.DataFrame({"x": x, "y": y})


@pytest.mark.parametrize("kind", ["sound", "wide", "zeros"])
def test_a_table_of_counts_has_the_notes_of_its_rows(kind):
    rows = counts(kind)
    table = rows.value_counts().sort_index().reset_index()
    found = gam("y ~ x", table, "poisson", weights="count").notes
    expected = gam("y ~ x", rows, "poisson").notes
    assert [note for note in found if "sampling weights" not in note] == list(expected)
    assert bool(expected) == (kind != "sound")


def test_a_frequency_does_not_narrow_the_distribution_of_a_row(tmp_path):
    rows = counts("sound", 500).assign(w=9)
    weighted = gam("y ~ x", rows, "poisson", weights="w")
    assert 0.9 < weighted.resid_quantile(seed=0).std() < 1.1
    weighted.save(tmp_path / "model")
    for res in (weighted, load(tmp_path / "model")):
        limits = res.get_prediction(rows[:1].assign(x=5)).summary_frame(obs=True)
        assert_allclose(limits[["obs_ci_lower", "obs_ci_upper"]].iloc[0], [0, 8], atol=1)


@pytest.mark.parametrize("theta", [2, 50])
def test_an_uneven_theta_gets_a_note(theta):
    random = np.random.default_rng(0)
    rows = pd.DataFrame({"x": random.random(3000), "g": np.repeat(["a", "b"], [300, 2700])})
    size = np.where(rows["g"] == "a", theta, 50)
    rows["y"] = random.poisson(np.exp(4 + rows["x"]) * random.gamma(size, 1 / size))
    notes = str(gam("y ~ x + g", rows, "nb").notes)
    assert ("spread of the residuals varies with g" in notes) == (theta == 2)


@pytest.mark.parametrize("family", ["poisson", "nb", "zip"])
def test_the_rootogram_of_a_table_is_that_of_its_rows(family):
    rows = counts("wide", 1000)
    table = rows.value_counts().reset_index()
    found = gam("y ~ x", table, family, weights="count").rootogram()
    assert_allclose(found, gam("y ~ x", rows, family).rootogram(), rtol=1e-3)


def test_a_rate_has_the_likelihood_and_the_rootogram_of_its_counts():
    rows = counts("sound", 500).assign(t=lambda rows: 0.5 + rows.index % 7)
    rate = gam("I(y / t) ~ x", rows, "poisson", weights="t")
    count = gam("y ~ x + offset(log(t))", rows, "poisson")
    assert_allclose([rate.llf, rate.aic], [count.llf, count.aic])
    assert_allclose(rate.rootogram(), count.rootogram(), rtol=1e-5)


def test_a_rootogram_under_a_design_is_about_the_population():
    random = np.random.default_rng(0)
    rows = pd.DataFrame({"y": random.poisson(1, 20_000)})
    rows["w"] = 30 / (1 + 2 * rows["y"])
    rows = rows[random.random(len(rows)) < 1 / rows["w"]]
    table = gam("y ~ 1", rows, "poisson", design=SurveyDesign(weights="w")).rootogram(2)
    assert_allclose(table / len(rows), np.outer([1, 1, 0.5], [1, 1]) / np.e, atol=0.04)


@pytest.mark.parametrize("family", ["poisson", "nb", "zinb"])
def test_a_table_has_the_residuals_and_the_limits_of_its_rows(family):
    rows = counts("sound" if family == "poisson" else "wide", 3000)
    if family == "zinb":
        rows.loc[::4, "y"] = 0
    table = gam("y ~ x", rows.value_counts().reset_index(), family, weights="count")
    residuals = table.diagnostics(replicates=1)["residual"]
    assert len(residuals) == len(rows)
    assert_allclose([residuals.mean(), residuals.std()], [0, 1], atol=0.06)
    new = pd.DataFrame({"x": [0, 5]})
    expected = gam("y ~ x", rows, family).get_prediction(new).summary_frame(obs=True)
    for given in (new, new.assign(count=5000)):
        assert_allclose(table.get_prediction(given).summary_frame(obs=True), expected, rtol=0.01)


def test_fractional_weights_of_whole_counts_are_named_as_frequencies():
    rows = counts("sound", 500).assign(w=lambda rows: 0.1 + rows.index % 7)
    res = gam("y ~ x", rows, "poisson", weights="w")
    assert "read as frequencies" in str(res.notes)
    assert 0.9 < res.resid_quantile(seed=0).std() < 1.1


def test_a_rate_that_was_rounded_is_still_a_rate():
    rows = counts("sound", 500).assign(t=lambda rows: (1 + rows.index % 7) / 7e3)
    rate = gam("round(y / t) ~ x", rows, "poisson", weights="t")
    assert rate.aic == pytest.approx(gam("y ~ x + offset(log(t))", rows, "poisson").aic, rel=1e-3)
