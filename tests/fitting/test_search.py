import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from benchmarks.recovery import random_problems
from benchmarks.recovery.random_problems import draw
from gplsiam import GPLSIAMError, datasets, gam
from gplsiam.search import subsample

pytestmark = pytest.mark.statistical


def worst_correlation(res, truth):
    found = res.predict(which="index")
    return min(found.corrwith(truth.index[label]).abs().max() for label in truth.index)


@pytest.mark.parametrize("scenario", datasets.SCENARIOS[:8])
@pytest.mark.parametrize("seed", range(4))
def test_finds_every_index(scenario, seed):
    data, truth = datasets.simulate(scenario, seed=seed)
    res = gam(truth.formula, data, truth.family)
    assert res.converged and worst_correlation(res, truth) > 0.97
    assert not any("direction" in note for note in res.notes)


@pytest.mark.parametrize("seed", [217, 229])
def test_outlying_rows_do_not_trap_the_fit(seed):
    data, truth = datasets.simulate("skewed", seed=seed)
    res = gam(truth.formula, data, truth.family)
    assert res.converged and worst_correlation(res, truth) > 0.99


@pytest.mark.parametrize("seed", [100314, 100457, 205775])
def test_two_curves_do_not_stand_in_for_each_other(seed):
    facts, model, _, indices = draw(seed)
    found = model.fit().predict(which="index")
    assert facts["shared"]
    assert all(found.corrwith(pd.Series(u)).abs().max() > 0.98 for u in indices.values())


def test_the_same_call_gives_the_same_fit():
    data, truth = datasets.simulate("wave")
    assert_array_equal(gam(truth.formula, data).params, gam(truth.formula, data).params)


def test_many_discrete_correlated_covariates():
    random = np.random.default_rng(0)
    z = np.round(random.normal(size=(2000, 24)) + 2 * random.normal(size=(2000, 1)))
    u = z @ random.normal(size=24)
    data = pd.DataFrame(z).add_prefix("z")
    formula = f"y ~ si({', '.join(data)})"
    data["y"] = random.normal(np.cos(1.5 * u / u.std()), 0.4)
    assert abs(np.corrcoef(gam(formula, data).predict(which="index").iloc[:, 0], u)[0, 1]) > 0.99


def test_each_of_many_groups_gets_its_own_direction():
    random = np.random.default_rng(0)
    z, alphas = random.uniform(-2, 2, (3000, 3)), random.normal(size=(10, 3))
    alphas /= np.linalg.norm(alphas, axis=1, keepdims=True)
    data = pd.DataFrame(z, columns=list("abc")).assign(g=np.arange(3000) % 10)
    data["y"] = random.normal(np.cos(3 * (z * alphas[data["g"]]).sum(axis=1)), 0.4)
    found = gam("y ~ si(a, b, c, by=g)", data).index_coefs["coef"].to_numpy().reshape(10, 3)
    assert np.abs((found * alphas).sum(axis=1)).min() > 0.99


def test_noise_gives_a_flat_curve_and_a_note(make):
    edf = []
    for seed in range(12):
        data = make(400, seed).assign(y=np.random.default_rng([seed, 1]).poisson(3, 400))
        res = gam("y ~ si(x, a, b, c)", data, "poisson")
        assert res.converged and "weakly determined in si(x, a, b, c)" in " ".join(res.notes)
        edf.append(res.edf.iloc[0])
    assert np.mean(np.array(edf) < 1.1) > 0.8


def test_a_rival_direction_is_noted(make):
    half = make(200)
    half["y"] = np.cos(2 * half["a"]) + np.cos(2 * half["b"]) + 0.2 * half["c"]
    data = pd.concat([half, half.rename(columns={"a": "b", "b": "a"})])
    assert "Another direction fits about as well" in " ".join(gam("y ~ si(a, b)", data).notes)


@pytest.mark.parametrize(("n", "noted"), [(100, True), (130, False)])
def test_few_rows_for_a_wide_index_are_noted(n, noted):
    data, truth = datasets.simulate("wide", n)
    assert ("for 12 index weights" in " ".join(gam(truth.formula, data).notes)) == noted


def test_a_start_is_followed_without_a_search(make):
    data = make(600)
    data["y"] = np.cos(2 * data["a"]) + 0.7 * np.cos(2 * data["b"]) + 0.2 * data["c"]
    assert gam("y ~ si(a, b)", data).index_coefs["coef"].iloc[0] > 0.99
    for start in ([0.1, 1], {"b": 1, "a": 0.1}):
        res = gam("y ~ si(a, b)", data, start={"si(a,b)": start})
        assert abs(res.index_coefs["coef"].iloc[1]) > 0.99


@pytest.mark.parametrize(
    ("start", "message"),
    [
        ({"si(a, c)": [1, 1]}, r"Did you mean 'si\(a, b\)'"),
        ({"si(a, b)": [1]}, "each of a, b"),
        ({"si(a, b)": [0, 0]}, "not all zero"),
        ({"si(a, b)": [1, np.nan]}, "finite"),
        ([1, 1], "must map labels"),
    ],
)
def test_bad_starts(data, start, message):
    with pytest.raises(GPLSIAMError, match=message):
        gam("y ~ si(a, b)", data, start=start)


@pytest.mark.parametrize(("response", "family"), [("y", "gaussian"), ("count", "nb")])
def test_a_search_on_a_subsample_ends_at_the_exact_fit(make, monkeypatch, response, family):
    data, formula = make(70_000), f"{response} ~ s(x) + si(a, b, by=g)"
    data.loc[data.index[100:], "g"] = data["g"].replace("r", "p")
    sampled = gam(formula, data, family)
    monkeypatch.setattr(subsample, "_MOST_ROWS_SEARCHED", 10**6)
    whole = gam(formula, data, family)
    assert sampled.converged and whole.converged
    table = whole.get_prediction().summary_frame()
    assert_allclose((sampled.fittedvalues - table["mean"]) / table["mean_se"], 0, atol=0.05)


@pytest.mark.parametrize("seed", [204231, 204658])
def test_two_indices_that_make_up_for_each_other_are_searched_afresh(seed):
    assert random_problems.run(seed)["gap"] < 1
