import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

from gplsiam import gam, load


def test_leverage_and_cooks_distance_are_statsmodels(data):
    ours = gam("count ~ g + x + offset(o)", data, "poisson").influence()
    fit = smf.glm("count ~ g + x", data, family=sm.families.Poisson(), offset=data["o"]).fit(
        tol=1e-12
    )
    theirs = fit.get_influence()
    assert_allclose(ours["leverage"], theirs.hat_matrix_diag, rtol=1e-5)
    assert_allclose(ours["cooks_distance"], theirs.cooks_distance[0], rtol=1e-5)


def test_a_turn_is_that_of_a_refit_without_the_row(data):
    formula = "y ~ g + s(x, sp=5) + si(a, b, c, sp=50)"
    res = gam(formula, data, tol=1e-10)
    table = res.influence()
    assert table["leverage"].sum() == pytest.approx(res.edf_total, abs=0.01)
    index = res.predict(which="index").iloc[:, 0]
    for row, turn in table["turn:si(a, b, c)"].nlargest(3).items():
        other = gam(formula, data.drop(row), tol=1e-10).predict(data, "index").iloc[:, 0]
        assert np.degrees(np.arccos(index.corr(other))) == pytest.approx(turn, rel=0.2)


def with_three_wild_rows():
    random = np.random.default_rng(0)
    data = pd.DataFrame(random.normal(size=(500, 3)), columns=list("abc")).rename("day{}".format)
    data["y"] = random.normal(0.3 * (data["a"] + data["b"]), 0.5)
    data.loc[["day7", "day8", "day9"], ["c", "y"]] = [[3.6, 14], [3.8, 18], [4.0, 22]]
    return data


def test_a_note_names_the_rows_that_decide_a_direction(tmp_path):
    data = with_three_wild_rows()
    res = gam("y ~ si(a, b, c)", data)
    (note,) = (note for note in res.notes if "few rows decide" in note)
    assert all(f"day{j}" in note for j in (7, 8, 9)) and note.count("day") == 3
    res.save(tmp_path / "model")
    (saved,) = load(tmp_path / "model").notes
    assert "few rows decide" in saved and "day" not in saved
    assert not gam("y ~ si(a, b, c)", data.drop(["day7", "day8", "day9"])).notes
    lazy = gam("y ~ si(a, b, c)", dd.from_pandas(data.reset_index(drop=True), 3))
    assert "7, 8, 9" in " ".join(lazy.notes)
    assert_allclose(lazy.influence().compute(), res.influence(), rtol=0.01, atol=1e-4)


@pytest.mark.parametrize("decimals", [2, 4])
def test_shares_that_sum_to_one_get_no_confident_weight(decimals):
    random = np.random.default_rng(0)
    shares = random.dirichlet([2, 3, 4], 500)
    data = pd.DataFrame(shares.round(decimals) * [1, 1, 100], columns=list("abc"))
    data["y"] = random.normal(np.sin(4 * (shares[:, 0] - shares[:, 1])), 0.3)
    res = gam("y ~ si(a, b, c)", data)
    assert "a + b + 0.01 c is nearly constant" in " ".join(res.notes)
    assert (res.index_coefs["pvalue"] > 0.05).all() and (res.pvalues[-2:] > 0.05).all()


def test_a_small_difference_that_matters_is_identified(data):
    data["c"] = data["a"] + 0.01 * data["b"]
    res = gam("y ~ s(x) + si(a, c)", data)
    assert not res.notes and (res.index_coefs["pvalue"] < 1e-6).all()
