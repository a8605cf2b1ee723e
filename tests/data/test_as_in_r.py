"""Expressions, families and containers mean what they do in R, NumPy and Arrow."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import scipy
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

from gplsiam import GPLSIAMError, gam


def same_fit(first, second):
    assert_allclose(first.fittedvalues, second.fittedvalues, atol=1e-7)


@pytest.mark.parametrize(
    ("written", "meant"),
    [
        ("I((w - 1) & (w + 1))", "I(w > 1)"),
        ("I((w - 1) | (x > 0))", "I((w > 1) | (x > 0))"),
        ("bs(o, knots=c(0.4, 0.1, 0.2))", "bs(o, knots=c(0.1, 0.2, 0.4))"),
        ("(a + b + 0)^2", "a * b - 1"),
        ("x + (a - 1)", "x + a - 1"),
        ("(a - 1) + 1", "a"),
        ("s(x, k=length(seq(0, 5.9)), fx=TRUE)", "s(x, k=6, fx=TRUE)"),
        ("s(x, k=length(seq(0, 0.6, 0.1)), fx=TRUE)", "s(x, k=7, fx=TRUE)"),
        ("np.column_stack([center(v) for v in (o, w)]) - 1", "center(o) + center(w) - 1"),
    ],
)
def test_an_expression_equals_its_plain_form(data, written, meant):
    res = gam(f"y ~ {written}", data)
    same_fit(res, gam(f"y ~ {meant}", data))
    assert_allclose(res.predict(data[:7]), res.fittedvalues[:7])


def test_masked_and_missing_values_stay_missing(data):
    hidden = np.ma.masked_where(data.x > 1, data.w)
    expected = gam("y ~ a", data[data.x <= 1], weights="w")
    same_fit(gam("y ~ a", data, weights=hidden), expected)
    same_fit(gam("y ~ a", data, weights=hidden.tolist()), expected)
    assert gam("y ~ np.ma.log(1 - np.asarray(x))", data).nobs == expected.nobs
    with pytest.raises(GPLSIAMError, match="missing in 1 row"):
        gam("y ~ a", data, cov_type="cluster", groups=[np.nan, *data.g[1:]])


def test_an_arrow_dictionary_is_a_categorical(data):
    data = data.assign(g=pd.Categorical(data.g, ["r", "p", "q"], True), w=data.w.astype("category"))
    arrow = pa.Table.from_pandas(data).to_pandas(types_mapper=pd.ArrowDtype)
    pd.testing.assert_series_equal(gam("y ~ g + w", arrow).params, gam("y ~ g + w", data).params)


def test_r_squared_with_weights_is_that_of_weighted_least_squares(data):
    data["w"] = np.exp(data.y)
    assert gam("y ~ a", data, weights="w").rsquared_adj == pytest.approx(
        smf.wls("y ~ a", data, weights=data.w).fit().rsquared_adj
    )


def test_settings_of_a_family_take_effect(data):
    clipped = data.assign(fraction=data.fraction.clip(0.2, 0.8))
    same_fit(gam("fraction ~ x", data, "betar(eps=0.2)"), gam("fraction ~ x", clipped, "beta"))
    bounded, fixed = (gam("count ~ x", data, f) for f in ("tw(a=1.7, b=1.8)", "tweedie(p=1.7)"))
    assert [bounded.family_params["p"], bounded.scale] == pytest.approx([1.7, fixed.scale], 1e-3)
    with pytest.raises(GPLSIAMError, match="takes no eps="):
        gam("count ~ x", data, "nb(eps=0.1)")


def test_weights_of_a_negative_binomial_are_repeats_or_the_size_of_a_mean(data):
    random = np.random.default_rng(0)
    data["count"] = random.negative_binomial(2, 2 / (2 + np.exp(2 + data.x / 2)))
    repeated = gam("count ~ x", data.loc[data.index.repeat(data.w)], "nb")
    assert gam("count ~ x", data, "nb", weights="w").llf == pytest.approx(repeated.llf, abs=0.05)
    sums = random.negative_binomial(2 * data.w, 2 / (2 + np.exp(2 + data.x / 2)))
    res = gam("I(sums / w) ~ x", data, "nb", weights="w")
    theta = res.family_params["theta"]
    law = scipy.stats.nbinom(theta * data.w, theta / (theta + res.fittedvalues))
    assert res.llf == pytest.approx(law.logpmf(sums).sum()) and 1.5 < theta < 2.7


def test_the_second_penalty_of_t2_is_on_the_bends_of_the_second_margin(data):
    res = gam("y ~ t2(x, a, k=c(3, 5), sp=c(1e9, 0, 1e9))", data)
    assert res.edf_total == pytest.approx(2 * 5, abs=0.05)


@pytest.mark.parametrize("term", ["te(x, a, m=1)", "ti(x, a, m=1)", "s(x, bs='cr', m=1)"])
def test_an_order_that_mgcv_ignores_has_a_note(data, term):
    assert "m=" in " ".join(gam(f"y ~ {term}", data).notes)
