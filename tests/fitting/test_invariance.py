import re

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from gplsiam import datasets, gam

SEEDS = st.integers(0, 10**6)
SCENARIOS = st.sampled_from(datasets.SCENARIOS[:8])


def assert_same_predictor(first, second):
    first, second = first.predict(which="linear"), second.predict(which="linear")
    assert (first - second).abs().max() < 1e-3 * first.std()


@settings(max_examples=20)
@given(SCENARIOS, SEEDS)
def test_order_of_rows(scenario, seed):
    data, truth = datasets.simulate(scenario, seed=seed)
    shuffled = data.sample(frac=1, random_state=seed)
    assert_same_predictor(*(gam(truth.formula, d, truth.family) for d in (data, shuffled)))


@settings(max_examples=20)
@given(SCENARIOS, SEEDS)
def test_order_sign_units_and_origin_of_covariates(scenario, seed):
    data, truth = datasets.simulate(scenario, seed=seed)
    random, changed = np.random.default_rng(seed), data.copy()
    calls = [call.split(", ") for call in re.findall(r"si\((.*?)\)", truth.formula)]
    for names in calls:
        names = [name for name in names if name in data]
        units = random.choice([-1, 1], len(names)) * 10 ** random.uniform(-6, 9, len(names))
        origins = random.uniform(-1000, 1000, len(names))
        changed[names] = (data[list(random.permutation(names))].to_numpy() + origins) * units
    assert_same_predictor(*(gam(truth.formula, d, truth.family) for d in (data, changed)))


@settings(max_examples=10)
@given(st.sampled_from([("count", "poisson"), ("event", "binomial")]), SEEDS)
def test_whole_weights_equal_repeated_rows(make, case, seed):
    data, formula = make(300, seed), f"{case[0]} ~ g + s(x, sp=5) + si(a, b, sp=20)"
    weighted = gam(formula, data, case[1], weights="w", tol=1e-9)
    repeated = gam(formula, data.loc[data.index.repeat(data["w"])], case[1], tol=1e-9)
    assert_allclose(weighted.params, repeated.params, atol=1e-3)
    assert_allclose(weighted.bse, repeated.bse, rtol=1e-3)
    assert_allclose(weighted.llf, repeated.llf, atol=1e-3)


TERMS = ["g", "x:g", "scale(c)", "s(x)", "s(c, by=o)", "si(a, b, by=g)", "te(x, c)", "offset(o)"]


@settings(max_examples=25)
@given(st.lists(st.sampled_from([*TERMS, "s(w, bs='re')", "0"]), min_size=2, unique=True), SEEDS)
def test_predictions_agree_with_each_other(make, terms, seed):
    data = make(600, seed)
    res = gam("count ~ a + " + " + ".join(terms), data, "poisson")
    assert_allclose(res.predict(data), res.fittedvalues, rtol=1e-12)
    assert_allclose(res.predict(data, "terms").sum(axis=1), np.log(res.fittedvalues), atol=1e-10)


def test_zero_weights_equal_absent_rows(data):
    data.loc[:49, ["w", "a"]] = 0, 50.0
    formula = "y ~ s(x) + si(a, b)"
    weighted, absent = gam(formula, data, weights="w"), gam(formula, data[50:], weights="w")
    assert_allclose(weighted.params, absent.params, atol=1e-8)
    assert (weighted.nobs, len(weighted.fittedvalues)) == (250, 300)
    assert_allclose(weighted.smooth_table, absent.smooth_table, rtol=1e-6)
