"""`anova` takes the smaller model as its null, and compares only what can be compared."""

import dask.dataframe as dd
import numpy as np
import pytest
import statsmodels.formula.api as smf
from statsmodels.stats.anova import anova_lm

from benchmarks.error_rates.nested import PAIRS, pvalue
from gplsiam import GPLSIAMError, anova, gam


@pytest.mark.parametrize("pair", PAIRS)
def test_true_nulls_are_kept_and_false_ones_rejected(pair):
    assert sum(pvalue(pair, "gaussian", True, seed) < 0.05 for seed in range(15)) <= 3
    assert pvalue(pair, "gaussian", False, 0, n=2000) < 1e-3


def test_linear_models_give_the_f_test(data):
    formulas = ["y ~ x", "y ~ x + g + c"]
    expected = anova_lm(*(smf.ols(formula, data).fit() for formula in formulas))
    table = anova(*(gam(formula, data) for formula in formulas))
    assert table["pvalue"][1] == pytest.approx(expected["Pr(>F)"][1])


@pytest.mark.parametrize(
    ("small", "large"),
    [
        ("s(a)", "a + b"),
        ("a:b", "a + b + c"),
        ("a * b", "si(a, b)"),
        ("s(a) + s(b)", "si(a, b)"),
        ("s(a) + b", "si(a, b)"),
        ("si(a, b)", "te(a, b)"),
        ("si(a, b)", "s(a) + s(b)"),
        ("si(a, b)", "si(a, c) + s(b)"),
        ("s(x, by=g)", "g + s(x) + c"),
        ("C(w)", "w + x + a"),
    ],
)
def test_refuses_fits_that_are_not_nested(data, small, large):
    with pytest.raises(GPLSIAMError, match="nested"):
        anova(gam(f"y ~ {small}", data), gam(f"y ~ {large}", data))


@pytest.mark.parametrize(
    ("small", "large"),
    [
        ("1", "si(a, b)"),
        ("w", "C(w)"),
        ("poly(x, 2)", "s(x)"),
        ("I(a - 2 * b)", "si(a, b)"),
        ("g * a", "si(a, b, by=g)"),
        ("s(a)", "si(a, b)"),
        ("s(a) + s(b)", "te(a, b)"),
        ("s(x)", "s(x, by=g)"),
        ("si(b, a)", "si(a, b, name='u') + s(x)"),
    ],
)
def test_nested_fits_agree_in_memory_and_on_dask(data, small, large):
    tables = [
        anova(gam(f"y ~ {small}", rows), gam(f"y ~ {large}", rows))
        for rows in (data, dd.from_pandas(data, npartitions=2))
    ]
    assert 0 <= tables[0]["pvalue"][1] <= 1
    assert tables[1]["statistic"][1] == pytest.approx(tables[0]["statistic"][1], rel=0.02)


@pytest.mark.parametrize(
    ("options", "change", "message"),
    [
        ({"offset": "o"}, lambda d: d, "same offset"),
        ({"weights": "w"}, lambda d: d, "same response, weights and rows"),
        ({}, lambda d: d.assign(x=np.roll(d["x"], 1)), "same response, weights and rows"),
    ],
)
def test_refuses_other_rows(data, options, change, message):
    with pytest.raises(GPLSIAMError, match=message):
        anova(gam("y ~ x", data), gam("y ~ x + a", change(data), **options))


def test_the_order_of_the_rows_is_no_matter(data):
    small = gam("y ~ a + b", data)
    tables = [anova(small, gam("y ~ si(a, b)", rows)) for rows in (data, data[::-1])]
    assert tables[0]["statistic"][1] == pytest.approx(tables[1]["statistic"][1])
