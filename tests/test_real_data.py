"""Published results, and models of real data. These skip without GPLSIAM_DATA."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from benchmarks.problems.real_models import BIKE, MODELS
from gplsiam import GPLSIAM, gam

pytestmark = pytest.mark.statistical

SHOWN = ["Intercept", "holiday", "C(yr)[T.1]"]
SHOWN += [f"si(hum, windspeed):yr[{year}].windspeed" for year in (0, 1)]
# The paper's table, with Saturday's misprint corrected, and an independent prototype's default fit.
EXPECTED = {
    "paper": {
        "params": [-3.052, -0.887, 2.141, 0.308, 0.891],
        "bse": [0.144, 0.151, 0.062, 0.062, 0.103],
        "days": [0.606, 0.746, 0.705, 0.855, 1.131, 0.441],
        "edf": [11.604, 10.893, 6.057, 4.922],
        "sp": [0.013, 0.010, 37.19, 45.97],
        "llf": -4891.18,
    },
    "scoring": {
        "params": [-3.036, -0.889, 2.132, 0.347, 0.694],
        "bse": [0.143, 0.151, 0.060, 0.053, 0.070],
        "days": [0.609, 0.743, 0.708, 0.854, 1.131, 0.444],
        "edf": [11.63, 10.89, 5.98, 4.96],
        "sp": [0.012, 0.010, 35.9, 50.8],
        "llf": -4887.34,
    },
}


@pytest.mark.parametrize(
    ("method", "seed"), [("scoring", 0), ("paper", 0), ("paper", 1), ("paper", 2)]
)
def test_bike_table(bike, method, seed):
    res, expected = gam(BIKE, bike, "binomial", method=method, seed=seed), EXPECTED[method]
    assert res.converged and len(res.params) == 83
    assert_allclose(res.params[SHOWN], expected["params"], atol=0.01)
    assert_allclose(res.bse[SHOWN], expected["bse"], atol=0.01)
    assert_allclose(res.params.filter(like="weekday"), expected["days"], atol=0.01)
    assert_allclose(res.edf, expected["edf"], atol=0.05)
    assert list(res.sp) == pytest.approx(expected["sp"], rel=0.05, abs=0.0005)
    assert res.llf == pytest.approx(expected["llf"], abs=0.1)


def test_bike_roc(bike_paper):
    roc = bike_paper.roc()
    found = [roc.auc, roc.threshold, roc.specificity, roc.sensitivity]
    assert_allclose(found, [0.9489, 0.457, 0.840, 0.906], atol=0.002)


@pytest.mark.parametrize("years", [(0, 1), (2011, 2012), ("first", "second")])
def test_an_index_for_each_year(bike, years):
    data = bike.assign(yr=bike["yr"].map(dict(enumerate(years))))
    res = gam("hdemand ~ holiday + s(yday) + si(hum, windspeed, by=yr)", data, "binomial")
    labels = [f"si(hum, windspeed):yr[{year}]" for year in years]
    assert res.converged and list(res.edf.index) == ["s(yday)", *labels]
    assert "Added as a main effect" in str(res.summary())


def test_bike_counts_join_at_midnight_and_new_year(bike):
    formula = """cnt ~ holiday + C(weekday) + s(yday, bs="cp", period=(1, 367))
        + s(hr, bs="cp", period=(0, 24), by=workingday) + si(temp, hum, windspeed, by=yr)"""
    res = gam(formula, bike, "nb")
    assert res.converged
    for label in ("s(yday)", "s(hr):workingday[0]", "s(hr):workingday[1]"):
        for derivative in (False, True):
            curve = res.smooth_estimates(label, derivative=derivative)["fit"]
            assert curve.iloc[0] == pytest.approx(curve.iloc[-1], abs=1e-9)


def test_air_direction(real_data):
    res = gam(MODELS["air"][0], real_data("air"))
    assert_allclose(res.index_coefs["coef"], [0.5442, -0.8386, 0.0223], atol=0.03)


@pytest.mark.parametrize("name", MODELS)
def test_no_random_start_does_better(real_data, name):
    model = GPLSIAM.from_formula(MODELS[name][0], real_data(name), MODELS[name][1])
    res, random = model.fit(), np.random.default_rng(0)
    assert res.converged
    units = res.index_coefs["coef"] / res.index_coefs["std_coef"]
    for _ in range(3):
        start = {
            x: random.normal(size=len(own)) * own.to_numpy() for x, own in units.groupby("term")
        }
        assert model.fit(start=start).aic > res.aic - 2
