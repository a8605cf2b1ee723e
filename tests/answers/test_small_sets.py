"""Robust errors beside small matched sets and strata, against sums worked out by hand."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit

from gplsiam import GPLSIAMError, SurveyDesign, gam, load

MODELS = [("y ~ x + strata(pair)", "binomial"), ("Surv(t, one) ~ x + strata(pair)", "cox")]


@pytest.fixture(scope="module")
def pairs():
    random = np.random.default_rng(0)
    data = pd.DataFrame({"pair": np.arange(300) // 2, "x": random.normal(size=300), "one": 1})
    data = data.assign(t=random.exponential(np.exp(-0.5 * data["x"])), row=data.index)
    first = data["t"] == data.groupby("pair")["t"].transform("min")
    return data.assign(y=1 * first, site=random.integers(0, 40, 300))


def error_by_hand(data, slope, linked):
    """A row's score is its residual times its distance from the pair's weighted mean."""
    gaps = (data["x"] * (2 * data["y"] - 1)).groupby(data["pair"]).transform("sum").to_numpy()
    chances = expit(slope * gaps)
    scores = gaps * (1 - chances) * np.where(data["y"], 1 - chances, chances)
    return (scores @ linked @ scores) ** 0.5 / (gaps**2 @ (chances * (1 - chances)) / 2)


def same(column):
    return column.to_numpy() == column.to_numpy()[:, None]


@pytest.mark.parametrize(("formula", "family"), MODELS)
@pytest.mark.parametrize("groups", [None, "row", "site"])
def test_rows_of_a_set_stay_linked_whatever_the_clusters(pairs, formula, family, groups, tmp_path):
    res = gam(formula, pairs, family, cov_type="cluster" if groups else "HC0", groups=groups)
    linked = same(pairs["pair"]) | same(pairs[groups or "row"])
    assert_allclose(res.bse["x"], error_by_hand(pairs, res.params["x"], linked), 1e-5)
    res.save(tmp_path / "fit")
    assert_allclose(load(tmp_path / "fit", data=pairs).conf_int(), res.conf_int())


@pytest.mark.parametrize(("formula", "family"), MODELS)
def test_a_design_must_draw_whole_sets(pairs, formula, family):
    for clusters in (None, "site"):
        with pytest.raises(GPLSIAMError, match="hold whole sets"):
            gam(formula, pairs, family, design=SurveyDesign("one", clusters=clusters))
    res = gam(formula, pairs, family, design=SurveyDesign("one", clusters="pair"))
    expected = error_by_hand(pairs, res.params["x"], same(pairs["pair"]) * 150 / 149)
    assert_allclose(res.bse["x"], expected, 1e-5)


def test_sets_of_eleven_count_as_one_if_they_are_many():
    random = np.random.default_rng(0)
    data = pd.DataFrame({"x": 1.0 * (random.random(1100) < 0.1), "set": np.arange(1100) // 11})
    data["y"] = 1 * ((2 * data["x"] + random.gumbel(size=1100)).groupby(data["set"]).rank() == 11)
    res = gam("y ~ x + strata(set)", data, "binomial", cov_type="HC0")
    risks = np.exp(res.params["x"] * data["x"]).to_numpy().reshape(-1, 11)
    chances, x = risks / risks.sum(axis=1, keepdims=True), data["x"].to_numpy().reshape(-1, 11)
    means = (chances * x).sum(axis=1)
    scores = data["x"][data["y"] == 1] - means
    assert_allclose(res.bse["x"], np.linalg.norm(scores) / (means * (1 - means)).sum(), 1e-5)


@pytest.mark.statistical
@pytest.mark.parametrize(
    "options",
    [
        {"cov_type": "cluster", "groups": "centre"},
        {"cov_type": "cluster", "groups": "half"},
        {"design": SurveyDesign("w", clusters="centre")},
        {"design": SurveyDesign("w", "centre", "half")},
    ],
)
def test_the_curve_of_a_stratum_with_one_or_two_clusters_covers(options):
    holds = []
    for seed in range(25):
        random, rows = np.random.default_rng(seed), np.arange(640)
        data = pd.DataFrame(
            {"x": random.normal(size=640), "centre": rows // 80, "half": rows // 40}
        )
        data = data.assign(t=random.exponential(np.exp(-0.5 * data["x"])), w=1 + rows % 3)
        res = gam("Surv(t) ~ x + strata(centre)", data, "cox", **options)
        curves = res.survival(pd.DataFrame({"x": 0.0, "centre": range(8)}), 0.5)
        holds += list((curves["lower"] < np.exp(-0.5)) & (np.exp(-0.5) < curves["upper"]))
    assert 0.9 < np.mean(holds) < 0.99


def test_an_index_cannot_move_what_the_strata_have_taken(pairs):
    data = pairs.assign(age=np.sin(pairs["pair"]), z=np.cos(pairs["row"]))
    banded = gam("Surv(t) ~ si(x, z) + strata(x > 0)", data, "cox")
    with pytest.raises(GPLSIAMError, match="cannot compare two"):
        banded.index_effect(step=0.1)
    assert banded.index_effect(step={"z": 0.1})["se"].item() > 0
    data["t"] = np.random.default_rng(0).exponential(np.exp(2 * np.tanh(data["x"] + data["age"])))
    with pytest.raises(GPLSIAMError, match="constant within every stratum"):
        gam("Surv(t) ~ si(x, age, sp=0.1) + strata(pair)", data, "cox").index_effect()
