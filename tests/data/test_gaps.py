"""A missing value stays missing through an expression, unless that says what it gives."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from gplsiam import gam


def obese(values):
    return values > 0.5


def imputed(values):
    return values.fillna(0.0)


def scored(values, other):
    return np.where(values > 0, 1, 0) + other.fillna(0)


def zeroed(values):
    return np.where(np.isnan(values), 0, values)


@pytest.fixture
def holed(data):
    data["t"] = pd.date_range("2020-01-01", periods=len(data))
    data["o"] = pd.Categorical(data["g"], ["r", "p", "q"], ordered=True)
    return data.assign(**{name: data[name].mask(data.index % 6 == 1) for name in "xgto"})


@pytest.mark.parametrize(
    "term",
    [
        *("I(x > 0)", "I(x != 0.5) + a", "I(~(x > 0))", "I(1 * (x > 0) + a)", "C(x > 0)"),
        *("I(g == 'p')", "I(g != 'p')", "I(o > 'r')", "I(t > '2020-05-01')", "x.between(0, 1)"),
        *("x.gt(0)", "np.where(x > 0, a, b)", "np.select([x > 1, x > 0], [2, 1])", "x.astype(int)"),
        *("np.digitize(x, [0, 1])", "np.greater(x, 0)", "a.where(x > 0, 0)", "a.clip(lower=x)"),
        *("g.str.startswith('p')", "g.astype(str)", "o.cat.codes", "t.dt.is_month_start"),
        *(
            "obese(x)",
            "scored(x, a)",
            "x.map(obese)",
            "x.apply(lambda v: v > 0)",
            "I((x > 0).astype(int))",
        ),
        *("s(a, by=x > 0, k=5)", "s(np.where(x > 0, x, 0), k=5)", "offset(1 * (x > 0))"),
    ],
)
def test_the_row_is_left_out(holed, term):
    res, expected = (gam(f"y ~ {term}", rows) for rows in (holed, holed.dropna()))
    assert_allclose(res.fittedvalues, expected.fittedvalues)
    pd.testing.assert_series_equal(
        expected.predict(holed), expected.fittedvalues.reindex(holed.index)
    )
    assert gam(f"y ~ {term}", dd.from_pandas(holed, 3)).nobs == 250


@pytest.mark.parametrize(
    "term",
    [
        *(
            "x.fillna(0)",
            "x.isna()",
            "I(x.fillna(0) > 0)",
            "I((x > 0).fillna(False))",
            "imputed(x)",
            "zeroed(x)",
            "scored(a, x)",
        ),
        *("np.where(x.isna(), 0, x > 0)", "np.nan_to_num(x)", "np.fmax(x, a)", "g.isin(['p'])"),
        *("g.str.contains('p', na=False)", "I(x.notna() & (x > 0))", "x.where(x.notna(), a)"),
        *("I((x > 0).astype(int).fillna(2))", "np.select([x.isna(), x > 0], [2, 1])"),
    ],
)
def test_an_expression_that_fills_the_gap_keeps_the_row(holed, term):
    res = gam(f"y ~ {term}", holed)
    assert res.nobs == 300
    assert_allclose(res.predict(holed[:8]), res.fittedvalues[:8])


@pytest.mark.parametrize(
    "term",
    [
        "np.where(np.isnan(x), 0, x)",
        "np.fmax(x, a)",
        "scored(a + x.fillna(0), x)",
        "np.isin(g, ['p'])",
        "np.logical_or(x > 0, a > 0)",
    ],
)
def test_nullable_columns_lose_the_same_rows(holed, term):
    expected = 300 - np.sum(holed["x"].isna() & (holed["a"] <= 0)) * ("logical" in term)
    assert {gam(f"y ~ {term}", rows).nobs for rows in (holed, holed.convert_dtypes())} == {expected}


def test_a_subset_leaves_out_rows_that_it_cannot_judge(holed):
    assert gam("y ~ a", holed, subset="g != 'p'").nobs == holed["g"].isin(["q", "r"]).sum()
    assert gam("y ~ a", holed, subset="~(x > 0)").nobs == np.sum(holed["x"] <= 0)
