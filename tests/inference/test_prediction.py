import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from gplsiam import GPLSIAMError, GPLSIAMWarning, gam


@pytest.mark.parametrize(
    "choose",
    [
        lambda d: d[4:5],
        lambda d: d.drop(columns="y"),
        lambda d: d[d.columns[::-1]],
        lambda d: d[d["g"] == "r"],
        lambda d: d[:0],
    ],
)
def test_any_rows_and_columns(fit, data, choose):
    rows = choose(data)
    pd.testing.assert_series_equal(fit.predict(rows), fit.fittedvalues[rows.index])


def test_a_dict_of_scalars(fit, data):
    assert fit.predict(data.iloc[0].to_dict()).item() == pytest.approx(fit.fittedvalues[0])


@pytest.mark.parametrize("column", ["g", "x", "a"])
@pytest.mark.parametrize("missing", [[1], [0, 1, 2]])
def test_a_missing_value_gives_nan_in_its_row(fit, data, column, missing):
    rows = data[:3].set_axis(list("uvu"))
    rows.iloc[missing, rows.columns.get_loc(column)] = np.nan
    for result in (fit.predict(rows), fit.get_prediction(rows).summary_frame(obs=True)["mean"]):
        assert list(result.index) == list("uvu")
        assert_allclose(result, fit.fittedvalues[:3].mask(np.isin(range(3), missing)))


@pytest.mark.parametrize(
    ("formula", "change", "message"),
    [
        ("y ~ g", {"g": "z"}, "g has the level 'z'"),
        ("y ~ s(x, by=g)", {"g": "z"}, "g has the level 'z'"),
        ("y ~ si(a, b, by=w)", {"w": 7}, "w has the level 7"),
        ("y ~ C(w)", {"w": 1.5}, "level 1.5"),
        ("y ~ g", {"g": 1}, "'g' holds numbers.*fitted to text"),
        ("y ~ s(x)", {"x": "1,5"}, "'x' holds text.*fitted to numbers"),
        ("y ~ s(x)", {"x": np.inf}, "x is infinite"),
        ("y ~ I(x - x.mean())", {}, "depends on the other rows"),
    ],
)
def test_errors_name_the_cause(data, formula, change, message):
    res = gam(formula, data)
    with pytest.raises(GPLSIAMError, match=message):
        res.predict(data[:5].assign(**change))


@pytest.mark.parametrize("column", ["x", "a"])
def test_beyond_the_range_the_curve_is_straight_and_the_interval_widens(fit, column):
    rows = pd.DataFrame({"g": "p", "x": 0.0, "a": 0.0, "b": 0.0, "c": 0.0}, index=range(4))
    with pytest.warns(GPLSIAMWarning, match="far outside"):
        table = fit.get_prediction(rows.assign(**{column: [10, 20, 30, 40]})).summary_frame()
    assert_allclose(np.diff(table["mean"], 2), 0, atol=1e-9)
    assert (np.diff(table["mean_se"]) > 0).all()


def test_offsets(data):
    named = gam("count ~ s(x) + offset(log(w))", data, "poisson", offset="o")
    array = gam("count ~ s(x) + offset(log(w))", data, "poisson", offset=data["o"].to_numpy())
    assert_allclose(named.predict(data.assign(w=2 * data["w"])), 2 * named.fittedvalues)
    assert_allclose(array.predict(data, offset="o"), named.fittedvalues)
    assert_allclose(named.predict(data, offset=data["o"] + 1), np.e * named.fittedvalues)
    with pytest.raises(GPLSIAMError, match="pass offset="):
        array.predict(data)
    with pytest.raises(GPLSIAMError, match="without offset="):
        gam("y ~ x", data).predict(data, offset="o")


def test_the_normal_interval_for_an_observation(data):
    res = gam("y ~ s(x)", data, weights="w")
    for prediction, weights in (
        (res.get_prediction(data), data["w"]),
        (res.get_prediction(data.drop(columns="w"), weights=np.ones(300)), 1),
    ):
        table = prediction.summary_frame(0.1, obs=True)
        reach = stats.norm.ppf(0.95) * np.sqrt(table["mean_se"] ** 2 + res.scale / weights)
        assert_allclose(table["obs_ci_upper"], table["mean"] + reach)
        assert_allclose(table["obs_ci_lower"], table["mean"] - reach)


@pytest.mark.parametrize(
    ("response", "family", "most"),
    [
        ("count", "poisson", 0.995),
        ("spread", "nb", 0.995),
        ("cbind(wins, losses)", "binomial", 1),
        ("positive", "gamma", 0.97),
        ("positive", "inverse_gaussian", 0.98),
        ("amount", "tweedie", 0.99),
        ("fraction", "beta", 0.97),
    ],
)
def test_intervals_hold_new_observations(reference, response, family, most):
    formula = f"{response} ~ x + s(hour, k=8) + si(a, b, k=8) + s(site, bs='re')"
    new = reference[300:]
    table = gam(formula, reference[:300], family).get_prediction(new).summary_frame(obs=True)
    y = new.get(response, new["share"])
    assert (
        0.91 < y.between(table["obs_ci_lower"] - 1e-9, table["obs_ci_upper"] + 1e-9).mean() <= most
    )


def test_a_quasi_family_has_no_interval_for_an_observation(data):
    prediction = gam("count ~ x", data, "quasipoisson").get_prediction()
    assert (prediction.conf_int().iloc[:, 0] < prediction.predicted_mean).all()
    with pytest.raises(GPLSIAMError, match="no distribution"):
        prediction.summary_frame(obs=True)
