"""Rows that repeat: the copies in a bootstrap resample, and tables of frequencies."""

import numpy as np
import pandas as pd
import pytest

from gplsiam import GPLSIAMError, discover, gam


@pytest.mark.parametrize(
    ("family", "formula"),
    [
        ("gaussian", "y ~ s(day)"),
        ("gaussian", "y ~ s(day) + si(a, b)"),
        ("poisson", "y ~ s(day) + s(a) + s(b)"),
    ],
)
def test_a_bootstrap_has_the_errors_of_the_model(family, formula):
    random, n = np.random.default_rng(0), 900
    rows = pd.DataFrame(random.normal(size=(n, 2)), columns=["a", "b"])
    rows["day"] = random.integers(1460, size=n)
    eta = np.sin(2 * np.pi * rows["day"] / 121.7) + 0.3 * (rows["a"] - rows["b"]) + 1
    rows["y"] = random.normal(eta, 0.5) if family == "gaussian" else random.poisson(np.exp(eta))
    res = gam(formula, rows, family)
    fits = res.refit([rows.sample(frac=1, replace=True, random_state=j) for j in range(12)])
    assert all(20 < fit.smooth_table["k"].iloc[0] <= 80 for fit in (res, *fits))
    spread = np.std([fit.predict(rows, which="linear") for fit in fits], axis=0, ddof=1)
    errors = res.get_prediction(which="linear").summary_frame()["mean_se"]
    assert 0.8 < spread.mean() / errors.mean() < 1.25


def test_rows_that_are_alike_by_chance_all_count():
    random = np.random.default_rng(0)
    rows = pd.DataFrame({"x": random.integers(200, size=8000)})
    truth = 0.6 * np.sin(2 * np.pi * rows["x"] / 10)
    rows["y"] = random.binomial(1, 1 / (1 + np.exp(-truth)))
    assert (
        np.corrcoef(gam("y ~ s(x)", rows, "binomial").predict(which="linear"), truth)[0, 1] > 0.85
    )


def test_copies_do_not_mislead_the_search(real_data):
    rows = real_data("airquality").rename(columns={"Solar.R": "sun"}).dropna()
    formula = "Ozone ~ factor(Month) + s(sun) + si(Temp, Wind{})"
    for seed in (1, 7, 30, 53, 113):
        drawn = rows.sample(frac=1, replace=True, random_state=seed)
        found, led = (
            gam(formula.format(each), drawn, "gamma") for each in ("", ", start=[1, -1.5]")
        )
        assert found.aic < led.aic + 5


@pytest.mark.parametrize("family", ["poisson", "binomial", "zip", "ordinal"])
def test_a_table_of_frequencies_gets_the_basis_of_its_rows(family):
    random = np.random.default_rng(0)
    rows = pd.DataFrame({"day": random.integers(150, size=8000)})
    rows["y"] = random.poisson(np.exp(0.3 * np.sin(2 * np.pi * rows["day"] / 12)))
    rows["y"] = rows["y"].clip(upper={"binomial": 1, "ordinal": 3}.get(family))
    rows.loc[::5, "y"] *= family != "zip"
    expanded = gam("y ~ s(day)", rows, family)
    table = gam("y ~ s(day)", rows.value_counts().reset_index(), family, weights="count")
    assert expanded.edf.iloc[0] > 20
    gaps = table.predict(rows[:200], which="linear") - expanded.predict(rows[:200], which="linear")
    assert gaps.std() < 0.05


def test_a_table_of_frequencies_gets_the_check_of_its_rows():
    random = np.random.default_rng(2)
    rows = pd.DataFrame({"age": random.integers(20, 80, 4000)})
    rows["y"] = random.poisson(
        np.exp(0.6 * np.sin(rows["age"] / 7) + 0.08 * np.sin(rows["age"] / 2.5))
    )
    table = gam("y ~ s(age, k=8)", rows.value_counts().reset_index(), "poisson", weights="count")
    expanded = gam("y ~ s(age, k=8)", rows, "poisson")
    pd.testing.assert_frame_equal(table.check().table, expanded.check().table, rtol=1e-2)


def test_a_table_of_frequencies_gets_the_lasso_of_its_rows():
    random = np.random.default_rng(0)
    rows = pd.DataFrame(random.integers(3, size=(30_000, 5)), columns=list("abcde"))
    rows["y"] = random.poisson(np.exp(rows @ [0.3, 0.1, 0.04, 0, 0] - 0.5))
    table = rows.value_counts().reset_index()
    res = gam("y ~ si(a, b, c, d, e, penalty='lasso')", table, "poisson", weights="count")
    assert list(res.index_coefs["coef"] > 0) == [True, True, True, False, False]


@pytest.fixture
def skewed():
    random = np.random.default_rng(3)
    rows = pd.DataFrame({"a": random.geometric(0.45, 4000), "b": random.integers(5, size=4000)})
    rows["g"] = random.choice(["u", "v"], 4000, p=[0.9, 0.1])
    return rows.assign(y=random.poisson(np.exp(np.tanh(0.3 * rows["a"] - 0.4 * rows["b"]))))


def test_frequencies_count_in_quantile_groups(skewed):
    table, formula = skewed.value_counts().reset_index(), "y ~ si(a, b, q=3)"
    found = gam(formula, table, "poisson", weights="count").index_coefs["coef"]
    assert list(found) == pytest.approx(
        list(gam(formula, skewed, "poisson").index_coefs["coef"]), abs=0.02
    )


def test_discover_refuses_a_table_of_frequencies(skewed):
    table = skewed.value_counts().reset_index()
    with pytest.raises(GPLSIAMError, match="repeat the rows"):
        discover("y ~ a + b + g", table, "poisson", weights="count")
