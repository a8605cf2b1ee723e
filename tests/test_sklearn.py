import inspect
import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

from gplsiam import GPLSIAM, GPLSIAMError, gam
from gplsiam.sklearn import (
    DiscoveringClassifier,
    DiscoveringRegressor,
    GPLSIAMClassifier,
    GPLSIAMRegressor,
)

ESTIMATORS = GPLSIAMRegressor, GPLSIAMClassifier, DiscoveringRegressor, DiscoveringClassifier


@pytest.mark.filterwarnings("ignore::gplsiam.GPLSIAMWarning")  # the checks' classes are separable
@parametrize_with_checks([each() for each in ESTIMATORS])
def test_scikit_learns_checks(estimator, check):
    check(estimator)


def test_equals_gam(data):
    X, formula = data[["g", "x", "a", "b"]], "count ~ g + s(x) + si(a, b)"
    model = GPLSIAMRegressor(formula, family="poisson").fit(X, data["count"], data["w"])
    assert_allclose(model.predict(X), gam(formula, data, "poisson", weights="w").fittedvalues)
    with pytest.raises(GPLSIAMError, match="NaN"):
        model.set_params(missing="raise").fit(X, data["count"]).predict(X.assign(x=np.nan))


def test_grid_search_over_formulas(data):
    grid = {"formula": ["x + a + b", "s(x) + si(a, b)"]}
    search = GridSearchCV(GPLSIAMRegressor(), grid, cv=3).fit(data[["x", "a", "b"]], data["y"])
    assert search.best_params_ == {"formula": "s(x) + si(a, b)"}


def test_pipeline_on_arrays_with_labels(data):
    pipeline = make_pipeline(StandardScaler(), GPLSIAMClassifier("s(x0) + si(x1, x2)"))
    X, labels = data[["x", "a", "b"]], data["event"].map({0: "no", 1: "yes"})
    assert cross_val_score(pipeline, X, labels, cv=3, scoring="roc_auc").mean() > 0.75
    assert set(pipeline.fit(X, labels).predict(X)) == {"no", "yes"}


def test_a_tilde_in_brackets_and_a_module_in_the_context(data):
    model = GPLSIAMRegressor("sp.expit(x) + I(~(a > 0))", context={"sp": special})
    fitted = pickle.loads(pickle.dumps(clone(model).fit(data[["x", "a"]], data["y"])))
    assert list(fitted.results_.params.index) == ["Intercept", "sp.expit(x)", "I(~(a > 0))"]


def test_every_option_is_a_parameter_unless_a_pipeline_decides_it():
    options = {name for f in (gam, GPLSIAM.fit) for name in inspect.signature(f).parameters}
    decided = {"self", "options", "data", "weights", "missing", "subset", "progress"}
    assert options - decided <= set(GPLSIAMRegressor().get_params())


def test_columns_that_options_name_are_no_terms(data):
    X = data[["x", "a", "g"]].assign(day=np.arange(300)[::-1])
    options = {"time": "day", "rho": 0.4, "cov_type": "cluster", "groups": "g"}
    model = GPLSIAMRegressor(**options).fit(X, data["y"])
    assert_allclose(model.results_.bse, gam("y ~ ridge(x, a)", X.assign(y=data.y), **options).bse)


def test_curves_can_be_held_level(data):
    model = GPLSIAMRegressor("s(x)", extrapolate="constant").fit(data[["x"]], data["y"])
    ends = model.predict(pd.DataFrame({"x": data["x"].max() + np.array([0, 1])}))
    assert ends[0] == pytest.approx(ends[1])


@pytest.mark.parametrize("family", ["cox", "weibull"])
def test_times_to_an_event_are_scored_by_concordance(data, family):
    X, y = data[["x", "a", "b"]], data[["positive", "event"]]
    model = GPLSIAMRegressor("s(x) + si(a, b)", family=family).fit(X, y)
    risks = model.results_.predict(which="linear").to_numpy() * (1 if family == "cox" else -1)
    time, event = y.to_numpy().T
    is_comparable = (event[:, None] == 1) & (time[:, None] < time)
    assert model.score(X, y) == pytest.approx((risks[:, None] > risks)[is_comparable].mean())
    packed = np.rec.fromarrays([event == 1, time], names="event,time")
    assert_allclose(clone(model).fit(X, packed).predict(X), model.predict(X))


def test_ordered_classes_keep_their_order_and_their_sorted_columns(data):
    y = pd.cut(data["y"], [-9, -0.5, 0.8, 9], labels=["low", "medium", "high"])
    X = data[["x", "a", "b"]]
    model = GPLSIAMClassifier("s(x) + si(a, b)", family="ordinal").fit(X, y)
    expected = gam("y ~ s(x) + si(a, b)", X.assign(y=y), "ordinal").predict(which="probability")
    assert_allclose(model.predict_proba(X), expected[["high", "low", "medium"]])
    assert model.score(X, y) > 0.75
    assert (clone(model).fit(X, y.cat.codes).predict(X) == y.cat.codes).mean() > 0.75
    with pytest.raises(GPLSIAMError, match="no order"):
        model.fit(X, y.astype(str))


def test_a_classifier_can_discover_its_terms(make):
    data = make(600)
    model = clone(DiscoveringClassifier(keep="g")).fit(data[["x", "c", "g"]], data["event"])
    assert model.results_.formula.endswith(("~ g + s(x)", "~ g + x"))


def test_only_a_column_whose_log_is_taken_is_raised_to_its_least_value():
    random = np.random.default_rng(0)
    X = pd.DataFrame(1 + random.lognormal(size=(500, 2)), columns=["straight", "logged"])
    y = random.normal(X["straight"] + 3 * np.log(X["logged"]), 0.3)
    model = DiscoveringRegressor().fit(X, y)
    assert "log(logged" in model.results_.formula
    new = pd.DataFrame({"straight": [1.2, 0.8], "logged": -50.0})
    assert np.diff(model.predict(new)) == pytest.approx(-0.4, abs=0.05)
