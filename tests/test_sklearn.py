import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

from gplsiam import GPLSIAMError, gam
from gplsiam.sklearn import GPLSIAMClassifier, GPLSIAMRegressor

EQUIVALENCE = "check_sample_weight_equivalence_on_dense_data"
EXCEPTIONS = {
    GPLSIAMRegressor: {EQUIVALENCE: "its data has more columns than rows, which is refused"},
    GPLSIAMClassifier: {EQUIVALENCE: "its classes are separable, so no finite fit exists"},
}


@pytest.mark.filterwarnings("ignore::gplsiam.GPLSIAMWarning")  # the checks' classes are separable
@parametrize_with_checks(
    [GPLSIAMRegressor(), GPLSIAMClassifier()],
    expected_failed_checks=lambda estimator: EXCEPTIONS.get(type(estimator), {}),
)
def test_scikit_learns_checks(estimator, check):
    check(estimator)


def test_equals_gam(data):
    X, formula = data[["g", "x", "a", "b"]], "count ~ g + s(x) + si(a, b)"
    model = GPLSIAMRegressor(formula, family="poisson").fit(X, data["count"], data["w"])
    assert_allclose(model.predict(X), gam(formula, data, "poisson", weights="w").fittedvalues)
    with pytest.raises(GPLSIAMError, match="NaN"):
        model.predict(X.assign(x=np.nan))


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
