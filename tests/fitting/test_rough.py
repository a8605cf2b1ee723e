"""Skewed, contaminated and unevenly weighted data. The benchmark `rough` measures the rates."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from benchmarks.problems import real_models
from benchmarks.recovery import rough
from gplsiam import GPLSIAMWarning, datasets, gam, load

pytestmark = pytest.mark.statistical


def angle(res, alpha):
    return np.degrees(np.arccos(min(abs(res.index_coefs["coef"] @ alpha), 1)))


def skewed(n=600, seed=0):
    random = np.random.default_rng(seed)
    data = pd.DataFrame(np.exp(1.7 * random.normal(size=(n, 4))), columns=list("xabc"))
    data["g"] = random.choice(["p", "q"], n)
    data["w"] = random.integers(1, 4, n)
    data["eta"] = np.tanh(np.log(data["a"] + 2 * data["b"])) + 0.3 * np.log(data["x"])
    data["y"] = random.normal(data["eta"], 0.2)
    data["count"] = random.poisson(np.exp(1 + data["eta"]))
    data["event"] = random.binomial(1, 1 / (1 + np.exp(0.5 - 1.5 * data["eta"])))
    return data


@pytest.mark.parametrize("scenario", rough.LIMITS)
@pytest.mark.parametrize("seed", range(5))
def test_rough_scenarios(scenario, seed):
    data, truth = datasets.simulate(scenario, seed=seed)
    res = gam(truth.formula, data, truth.family)
    assert res.converged and angle(res, *truth.alpha.values()) < rough.LIMITS[scenario]


@pytest.mark.parametrize("seed", range(8))
def test_random_rough_problems(seed):
    outcome = rough.run_random(seed)
    assert outcome["converged"] and not outcome["missed"]


@pytest.mark.parametrize("terms", ["s(a) + s(b)", "si(a, b)", "te(a, b, sp=c(0.001, 1.5))"])
def test_the_fit_does_not_jump_as_a_value_moves_out(terms):
    random = np.random.default_rng(0)
    data = pd.DataFrame(random.random((300, 2)), columns=["a", "b"])
    data["y"] = random.normal(np.sin(3 * data["a"] + 2 * data["b"]), 0.2)
    fits, unevenness = [], set()
    for value in np.geomspace(2, 14, 40):
        data.loc[0, "a"] = value
        res = gam(f"y ~ {terms}", data)
        fits.append(res.fittedvalues[1:])
        term = res._estimate.terms[1]
        splines = getattr(term, "splines", None) or getattr(term, "axes", [None])[0] or term.axis
        unevenness.add(getattr(splines, "splines", splines).unevenness)
    assert {0, 1} < unevenness
    steps = np.sqrt((np.diff(fits, axis=0) ** 2).mean(axis=1))
    assert steps.max() < 0.4 * res.get_prediction().se_mean.mean()


def test_a_straight_line_is_still_free():
    data = skewed()
    assert_allclose(
        gam("y ~ s(x, sp=1e13)", data).fittedvalues, gam("y ~ x", data).fittedvalues, atol=1e-4
    )
    assert gam("y ~ x + s(x)", data).dropped == ("x",)


def test_the_papers_method_keeps_even_knots():
    res = gam("y ~ s(x, k=8, sp=1)", skewed(), method="paper")
    curve = res.smooth_estimates("s(x)", n=501)["fit"].to_numpy()
    # A cubic spline has a fourth difference only across a knot, and these are a fifth apart.
    at_knots = np.flatnonzero(np.abs(np.diff(curve, 4)) > 1e-10) + 2
    assert len(at_knots) and (np.abs((at_knots + 50) % 100 - 50) <= 3).all()


@pytest.mark.parametrize(
    ("response", "family"), [("y", "gaussian"), ("count", "nb"), ("event", "binomial")]
)
def test_uneven_knots_with_groups_weights_gaps_and_files(tmp_path, response, family):
    data = skewed(1200)
    data.loc[::50, "b"] = np.nan
    res = gam(
        f"{response} ~ s(x, by=g) + si(a, b, by=g) + te(c, w, k=c(5, 4))", data, family, weights="w"
    )
    assert res.converged
    assert res.predict(data, "linear").corr(data["eta"]) > 0.85
    label = "si(a, b):g[p]"
    own = res.predict(which="index")[label][data["g"] == "p"]
    assert_allclose(res.smooth_estimates(label)["x"].iloc[[0, -1]], [own.min(), own.max()])
    res.save(tmp_path / "model")
    loaded = load(tmp_path / "model", data=data)
    pd.testing.assert_frame_equal(
        loaded.get_prediction(data).summary_frame(), res.get_prediction(data).summary_frame()
    )
    assert str(loaded.summary()) == str(res.summary()) and loaded.check().converged


def test_knots_depend_neither_on_row_order_nor_on_partitions():
    data, formula = skewed(12_000), "y ~ s(x) + si(a, b)"
    whole = gam(formula, data).predict(data)
    for other in (data[::-1], dd.from_pandas(data, 5)):
        assert_allclose(gam(formula, other).predict(data), whole, atol=1e-4)


def test_a_subsample_that_lacks_the_outlier():
    data, truth = datasets.simulate("outlier", 100_000)
    res = gam(truth.formula, data)
    assert res.converged and angle(res, *truth.alpha.values()) < 0.2


def test_far_predictions_level_off_with_one_warning():
    data = skewed()
    res = gam("y ~ s(x) + si(a, b)", data)
    new = data[:10].copy()
    new.loc[:1, "x"] = 1e7
    new.loc[1:2, "a"] = -1e7
    with pytest.warns(GPLSIAMWarning, match=r"3 rows far outside .* s\(x\); si\(a, b\)") as caught:
        predicted = res.predict(new)
    assert len(caught) == 1 and predicted.abs().max() < 2 * data["y"].abs().max()
    with pytest.warns(GPLSIAMWarning, match="3 rows far outside"):
        res.predict(dd.from_pandas(new, 1)).compute(scheduler="sync")


def test_a_curve_does_not_swing_within_a_gap():
    data, truth = datasets.simulate("outlier")
    assert gam(truth.formula, data).smooth_estimates("si(z1, z2)")["fit"].abs().max() < 3


def test_metals(real_data):
    assert rough.held_out_error(real_models.ROUGH_MODELS["metals"][0], real_data("metals")) < 0.25


def test_nutrients(real_data):
    formula, family = real_models.ROUGH_MODELS["nhanes_nutrients"]
    assert gam(formula, real_data("nhanes_nutrients"), family).converged
