"""`missing="indicate"`, against least squares on the rows with and without a value."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

from gplsiam import GPLSIAMWarning, discover, gam, load


@pytest.fixture(scope="module")
def rows():
    random = np.random.default_rng(0)
    data = pd.DataFrame({"x": random.lognormal(size=300), "g": random.choice(["u", "v"], 300)})
    data["y"] = np.log(data["x"]) * (1 + (data["g"] == "u")) + random.normal(size=300)
    return data.assign(x=data["x"].mask(data["y"] + random.normal(size=300) > 2))


@pytest.mark.parametrize("dtype", [float, "Float64"])
def test_gaps_have_a_level_in_each_term_and_leave_the_slopes_alone(rows, dtype):
    res = gam("y ~ g * log(x)", rows.astype({"x": dtype}), missing="indicate")
    absent, expected = rows["x"].isna(), smf.ols("y ~ g * np.log(x)", rows).fit().fittedvalues
    assert_allclose(res.fittedvalues[~absent], expected)
    assert_allclose(res.fittedvalues[absent], rows[absent].groupby("g")["y"].transform("mean"))


def test_a_slope_is_not_diluted_by_the_gaps(rows):
    res = gam("y ~ x", rows, missing="indicate")
    assert res.slope("x")["estimate"].item() == pytest.approx(
        smf.ols("y ~ x", rows).fit().params["x"]
    )


@pytest.mark.parametrize("dtype", [object, "category"])
def test_text_gets_a_level_which_new_labels_share(rows, dtype, tmp_path):
    data = rows.assign(g=rows["g"].mask(rows.index < 40).astype(dtype))
    gam("y ~ g", data, missing="indicate").save(tmp_path / "model")
    res = load(tmp_path / "model")
    assert list(res.params.index) == ["Intercept", "g[T.v]", "g[T.(missing)]"]
    with pytest.warns(GPLSIAMWarning, match="'new'"):
        assert_allclose(res.predict({"g": [None, "new"]}), data["y"][:40].mean())


def test_a_gap_in_new_rows_alone_is_the_typical_value(rows):
    data = rows.dropna()[:101]
    res = gam("y ~ g + s(x)", data, missing="indicate")
    typical = {"x": [data["x"].median()], "g": list(data["g"].mode())}
    assert_allclose(res.predict({"x": [np.nan], "g": [None]}), res.predict(typical))


def test_a_response_a_weight_and_a_subset_get_no_stand_in(rows):
    data = rows.assign(y=rows["y"].mask(rows.index < 7))
    assert gam("y ~ x", data, missing="indicate").nobs == 293
    assert gam("y ~ x", rows, missing="indicate", weights="x").nobs == rows["x"].count()
    assert gam("y ~ x", rows, missing="indicate", subset="x > 0").nobs == rows["x"].count()


def test_a_nullable_flag_has_an_effect(rows):
    data = rows.assign(big=(rows["x"].astype("Float64") > 1))
    found = gam("y ~ big", data, missing="indicate").effect("big", at=True, reference=False)
    assert found["estimate"].item() == pytest.approx(data.groupby("big")["y"].mean().diff()[True])


def test_an_expression_that_asks_for_one_columns_gaps_has_the_others_filled(rows):
    data = rows.assign(g=rows["g"].mask(rows.index < 40))
    assert gam("y ~ ridge(interaction(g, is.na(x)))", data, missing="indicate").nobs == 300


def test_columns_that_were_missing_together_may_be_missing_apart(rows):
    data = rows.assign(z=np.sin(rows["x"] * 99))
    res = gam("y ~ x + z", data, missing="indicate")
    assert list(res.params.index) == ["Intercept", "x", "z", "is.na(x)"]
    found = res.predict({"x": [1.0, 1.0], "z": [np.nan, data["z"].quantile(0.5, "lower")]})
    assert found.iloc[0] == pytest.approx(found.iloc[1])


@pytest.mark.parametrize("fit", [gam, discover])
def test_gaps_in_rows_with_no_response_change_nothing(data, fit):
    rows = data[["y", "x", "a"]].copy()
    rows.iloc[:2] = np.nan
    new = rows[2:4].assign(x=np.nan)
    found, expected = (fit("y ~ x + a", each, missing="indicate") for each in (rows, rows[2:]))
    assert np.isfinite(found.predict(new)).all()
    assert_allclose(found.predict(new), expected.predict(new))
