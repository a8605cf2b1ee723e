"""`factor()`, `C()` and `relevel()` in other expressions: as in R, or refused."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from gplsiam import GPLSIAMError, gam, load


@pytest.fixture
def rows():
    random, n = np.random.default_rng(0), 300
    rows = pd.DataFrame({"x": random.normal(size=n), "z": random.normal(size=n)})
    rows["g"], rows["k"] = random.choice(list("abc"), n), random.integers(3, size=n)
    rows["mixed"] = rows["k"].astype(str).replace("0", "none")
    return rows.assign(y=random.normal(2 * np.where(rows["g"] == "a", rows["x"], rows["z"])))


@pytest.mark.parametrize("factor", ["factor(g)", "C(g, contr.sum)", "relevel(g, 'c')"])
@pytest.mark.parametrize(
    "term",
    [
        "ifelse({} == 'a', x, z)",
        "np.where('a' != {}, x, z)",
        "I(x * ({} %in% c('a', 'b')))",
        "ifelse(is.na({}), 0, x)",
        "I({} == 'a')",
    ],
)
def test_a_comparison_sees_the_labels(rows, factor, term):
    rows.loc[::7, "g"] = None
    wrapped, bare = (gam("y ~ " + term.format(each), rows) for each in (factor, "g"))
    assert wrapped.nobs == bare.nobs
    assert_allclose(wrapped.predict(rows), bare.predict(rows))


def test_a_subset_and_an_interaction_of_factors(rows):
    res = gam("y ~ 0 + interaction(factor(k), C(g))", rows, subset="factor(g) != 'a' & x > -9")
    assert_allclose(res.params, rows[rows["g"] != "a"].groupby(["k", "g"])["y"].mean())


@pytest.mark.parametrize(
    ("term", "message"),
    [
        ("I(x * factor(k))", "not calculated with"),
        ("I(x * (factor(k) > 1))", "not calculated with"),
        ("ifelse(x > 0, factor(k), 0)", "not calculated with"),
        ("x.where(x > 0, factor(k))", "not calculated with"),
        ("center(C(k))", "not calculated with"),
        ("interaction(relevel(g, 'b'), k)", "sorts its levels"),
        ("as.numeric(factor(g))", "all its levels="),
        ("factor(g, ordered=TRUE)", "all its levels="),
        ("factor(g, c('a', 'b'), ordered=TRUE)", "leaves out"),
        ("factor(g, exclude='a')", "^Cannot evaluate.*exclude"),
        ("ifelse(k == '2', x, z)", "leave out the quotes"),
        ("C(g, contr.treatment(3))", "leave out the number of levels"),
        ("C(g, contr.sum(3))", "leave out the number of levels"),
        ("as.numeric(interaction(g, k))", "depend on the rows"),
        ("I(x * (interaction(g, k) != 'a.2'))", "is 'a:2'"),
        ("ifelse(k %in% c('1', '2'), x, z)", "leave out the quotes"),
        ("ifelse(mixed == 2, x, z)", "put that in quotes"),
        ("C(k, contr.treatment(base=2))", "at that position"),
    ],
)
def test_refusals(rows, term, message):
    with pytest.raises(GPLSIAMError, match=message):
        gam(f"y ~ {term}", rows)


@pytest.mark.parametrize(
    ("term", "column", "order"),
    [
        ("relevel(relevel(g, 'b'), 'c')", "g", ["c", "b", "a"]),
        ("factor(C(relevel(g, 'c'), contr.sum))", "g", ["c", "a", "b"]),
        ("factor(k, levels=c('2', '0', '1'))", "k", [2, 0, 1]),
        ("C(relevel(k, '2'))", "k", [2, 0, 1]),
    ],
)
def test_the_order_of_levels(rows, term, column, order):
    res, means = gam(f"y ~ {term}", rows), rows.groupby(column)["y"].mean()[order].to_numpy()
    assert_allclose(res.params, [means[0], *(means[1:] - means[0])])
    effect = res.effect(column)
    assert list(effect[column]) == order
    assert_allclose(effect["estimate"], means - means[0], atol=1e-10)


def test_labels_and_order(rows, tmp_path):
    means = rows.groupby("g")["y"].mean()
    res = gam("y ~ 0 + factor(g, c('c', 'a', 'b'), labels=c('C', 'A', 'B'))", rows)
    assert [name[-2] for name in res.params.index] == list("CAB")
    res.save(tmp_path / "model")
    assert_allclose(load(tmp_path / "model").predict({"g": ["b"]}), means["b"])
    assert_allclose(res.effect("g")["estimate"], means - means["a"], atol=1e-10)
    rows["rank"] = rows["g"].map({"c": 1, "a": 2, "b": 3})
    for written, by_hand, family in [
        ("factor(g, c('c', 'a', 'b'), ordered=TRUE) ~ x", "rank ~ x", "ordinal"),
        ("y ~ as.numeric(factor(g, levels=c('c', 'a', 'b')))", "y ~ rank", "gaussian"),
    ]:
        assert_allclose(gam(written, rows, family).params, gam(by_hand, rows, family).params)


def test_a_slope_beside_a_factor_of_the_same_column(rows):
    rows["age"] = 20 + rows.index % 60
    res = gam("y ~ age + factor(age %/% 20)", rows)
    assert_allclose(res.slope("age")["estimate"], res.params["age"], rtol=1e-5)


@pytest.mark.parametrize("dtype", ["float32", "Float32", "float16"])
def test_products_of_short_floats_are_those_of_doubles(dtype):
    rows = pd.DataFrame({"year": 2005.0 + np.arange(480) % 16, "dose": np.arange(480) % 10 / 10})
    rows["y"] = np.random.default_rng(0).normal(0.002 * (rows["year"] - 2012) ** 3)
    formula = "y ~ year + I(year^2) + I(year * year * year) + floor(dose * 10) + I(dose == 0.7)"
    short = gam(formula, rows.astype({"year": dtype, "dose": dtype}))
    assert_allclose(short.params, gam(formula, rows).params, rtol=1e-6)


@pytest.mark.parametrize(
    "condition", ["factor(k) != '0'", "C(k) %in% c('1', '2')", "k %in% 1:2", "k %in% 1:5 & x > -9"]
)
def test_levels_as_r_writes_them(rows, condition):
    assert gam("y ~ factor(k, levels=0:2)", rows, subset=condition).nobs == (rows["k"] > 0).sum()


def test_the_effect_of_a_number_in_an_interaction(rows):
    effect = gam("y ~ interaction(g, k)", rows).effect("k")
    by_hand = gam("y ~ g * C(k)", rows).effect("k")
    assert_allclose(effect["estimate"], by_hand["estimate"], atol=1e-10)


@pytest.mark.parametrize(
    "term",
    [
        "I(dose %in% c(0.1, 0.3))",
        "dose.isin([0.1, 0.7])",
        "cut(dose, c(-1, 0.3, 0.7, 1))",
        "I(dose > 0.1)",
        "I(factor(dose) == '0.3')",
    ],
)
def test_short_floats_meet_decimals_in_fits_and_on_new_rows(rows, term):
    rows["dose"] = (rows.index % 10 / 10).where(rows.index > 0)
    frames = rows, rows.astype({"dose": "float32"})
    expected = gam(f"y ~ {term}", rows).predict(rows)
    for res in (gam(f"y ~ {term}", frame) for frame in frames):
        for frame in frames:
            assert_allclose(res.predict(frame), expected)
