"""Formulas as analysts write them."""

import formulaic
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from gplsiam import GPLSIAMError, gam


@pytest.mark.parametrize(
    ("name", "written"),
    [
        ("Solar.R", "Solar.R"),
        ("wind speed", "`wind speed`"),
        ("class", "`class`"),
        ("a", "`a`"),
        ("température", "température"),
        ("PM2.5 (µg/m³)", "`PM2.5 (µg/m³)`"),
        ("s", "s"),
        ("si", "si"),
        ("C", "C"),
    ],
)
@pytest.mark.parametrize("terms", ["si({}, b)", "s({})", "{}", "np.exp({})", "s(x, by={})"])
def test_awkward_names(data, name, written, terms):
    clean = gam(f"y ~ C(g) + s(c) + {terms.format('a')}", data)
    renamed = data.rename(columns={"a": name})
    res = gam(f"y ~ C(g) + s(c) + {terms.format(written)}", renamed)
    assert_allclose(res.predict(renamed), clean.fittedvalues)
    assert any(name in label for label in res.params.index)
    assert "_gplsiam_" not in str(res.summary())


@pytest.mark.parametrize(
    ("r_style", "python_style"),
    [
        ("y ~ factor(w)", "y ~ C(w)"),
        ("y ~ as.factor(w)", "y ~ C(w)"),
        ("y ~ log(o) + sqrt(w) + exp(x)", "y ~ np.log(o) + np.sqrt(w) + np.exp(x)"),
        ("y ~ I(w^2) + I(2*x^2 + 1)", "y ~ I(w**2) + I(2*x**2 + 1)"),
        ("y ~ s(o^2)", "y ~ s(o**2)"),
        ("y ~ (a + b)^2", "y ~ a + b + a:b"),
        ("y ~ s(x, k=5, fx=TRUE)", "y ~ s(x, k=5, fx=True)"),
        ("y ~ s(x, m=c(2,2), bs='ps')", "y ~ s(x)"),
        ("y ~ g +\n  s(x,\n k=6)\n + a", "y ~ g + s(x, k=6) + a"),
        ("log(positive) ~ x - 1", "np.log(positive) ~ 0 + x"),
    ],
)
def test_r_spellings(data, r_style, python_style):
    assert_allclose(gam(r_style, data).fittedvalues, gam(python_style, data).fittedvalues)


@pytest.mark.parametrize(
    "terms",
    [
        "g * x", "0 + g", "0 + g:x", "g:C(w)", "g * C(w) * x", "C(g, contr.sum) + poly(x, 2)",
        "C(g, contr.treatment('q')):a", "bs(x, df=5) + center(a):scale(b)", "g / x", "x + I(x > 0)",
        "C(g, levels=['r', 'q', 'p'])", "{a + b}",
    ],
)  # fmt: skip
def test_linear_columns_are_formulaics(data, terms):
    matrix, res = formulaic.model_matrix(terms, data), gam(f"y ~ {terms}", data)
    assert list(res.params.index) == list(matrix.columns)
    assert_allclose(res.params, np.linalg.lstsq(matrix.to_numpy(float), data["y"])[0], atol=1e-8)
    assert_allclose(res.predict(data[:7]), res.fittedvalues[:7])


def test_the_callers_scope(data):
    def fit():
        K, shift = 7, 2.0

        def squash(values):
            return np.tanh(values)

        assert K and shift and squash
        return gam("y ~ s(squash(x), k=K) + I(a - shift)", data)

    res = fit()
    expected = gam("y ~ s(np.tanh(x), k=7) + I(a - 2)", data)
    assert_allclose(res.predict(data[:5]), expected.fittedvalues[:5])


def test_variables_named_like_functions(data):
    s, si, C = 5, pd.Series([1]), "text"
    assert s and len(si) and C
    assert list(gam("y ~ C(g) + s(x, k=s) + si(a, b)", data).smooth_table["k"]) == [5, 20]


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ s(x):g", r"s\(x\):g.*by=g"),
        ("y ~ s(x) * g", "by=g"),
        ("y ~ s(x, knots=3)", "knots= belongs to the model"),
        ("y ~ s(x, K=3)", "Did you mean 'k'"),
        ("y ~ s(x, bs='so')", "bs='so' is not offered"),
        ("y ~ s(x, k=0)", "k= must be a whole number"),
        ("y ~ s(x, k=5.5)", "k= must be a whole number"),
        ("y ~ s(x, fx=True, sp=1)", "cannot go with sp="),
        ("y ~ s(x, period=(0, 1))", "needs a cyclic basis"),
        ("y ~ si(a, b, bs='cp')", "cannot be cyclic"),
        ("y ~ si(a, a)", "a is given twice"),
        ("y ~ s('x')", "without quotes"),
        ("y ~ s(x, 10)", "options by name"),
        ("y ~ log(s(x))", "a term of its own"),
        ("y ~ s(x) + s(x, k=5)", "give one a name="),
        ("y ~ s(x", r"(?s)never closed.*\^"),
        ("y ~ s(x))", r"(?s)\).*\^"),
        ("y + s(x)", "~"),
        ("~ s(x)", "response"),
        ("y ~ 0", "no terms"),
        ("y ~ s(y)", "response y is also"),
        ("y ~ s(positve)", "'positve' is not in the data. Did you mean 'positive'"),
        ("y ~ X", "Did you mean 'x'"),
        ("y ~ np.log(Positive)", "Did you mean 'positive'"),
        ("y ~ lgo(o)", "Unknown function 'lgo'"),
        (None, "must be a string"),
    ],
)
def test_errors_name_the_cause(data, formula, message):
    with pytest.raises(GPLSIAMError, match=message):
        gam(formula, data)
