"""`discover` on tables whose truth is known."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special
from sklearn.metrics import log_loss

from gplsiam import GPLSIAMError, anova, discover, gam, load
from gplsiam.sklearn import DiscoveringClassifier, DiscoveringRegressor, GPLSIAMClassifier


def table(n=600, seed=0):
    random = np.random.default_rng(seed)
    data = pd.DataFrame(random.normal(size=(n, 2)), columns=["a", "b"])
    data["g"], data["h"] = random.choice(list("pqr"), (2, n))
    data["stars"], data["flag"] = random.integers(1, 8, n), random.random(n) < 0.4
    data["income"] = random.lognormal(3, 1.2, n)
    data["debt"] = random.lognormal(0, 0.8, n) * (random.random(n) < 0.6)
    data["weight"] = np.where(random.random(n) < 0.2, np.nan, random.normal(size=n))
    return data, random.normal(0, 0.5, n)


TRUTHS = {
    "s(a, C(flag), bs='fs'": lambda d: np.where(d["flag"], 1, -1) * np.sin(d["a"]),
    "s(b, g, bs='fs'": lambda d: d["b"] * d["g"].map({"p": -1, "q": 0, "r": 1}),
    "ridge(interaction(g, h))": lambda d: 1.0 * (d["g"] == d["h"]),
    "stars": lambda d: (d["stars"] - 4).abs() / 2,
    "log(income": lambda d: np.log(d["income"]),
    "I(debt == 0)": lambda d: 1.0 * (d["debt"] == 0),
    "is.na(weight)": lambda d: 1.0 * d["weight"].isna(),
}


@pytest.mark.parametrize("term", TRUTHS)
def test_each_kind_of_column_gets_its_term(term):
    (data, noise), (new, _) = table(), table(seed=1)
    res = discover("y ~ .", data.assign(y=TRUTHS[term](data) + noise))
    assert term in res.formula and len(res.importance()) == 1
    assert (res.predict(new) - TRUTHS[term](new)).std() < 0.15


def test_many_weak_effects_are_shrunk_together_and_a_strong_one_is_not():
    random = np.random.default_rng(0)
    X = pd.DataFrame(random.normal(size=(400, 30))).add_prefix("x")
    res = discover("y ~ .", X.assign(y=X.sum(axis=1) / 10 + 3 * X["x7"] + random.normal(size=400)))
    assert list(res.importance().index) == ["x7", "others"]


def test_ids_copies_and_constants_are_left_out():
    data, noise = table()
    data = data.assign(y=data["a"] + noise, twin=2 * data["a"], one=1, id=data.index.astype(str))
    res = discover("y ~ .", data)
    assert res.formula == "y ~ a"
    assert "'id'" in res.notes[1] and "twin (of a)" in res.notes[2]


@pytest.fixture(scope="module")
def rich():
    data, noise = table()
    mean = np.cos(data["a"] - data["b"]) + 2 * data["flag"] + data["weight"].fillna(0) / 4
    return data.assign(y=mean + noise)


def test_the_formula_is_ordered_can_be_pasted_and_has_no_pvalues(rich, tmp_path):
    found = discover("y ~ .", rich, keep="stars")
    assert found.formula == "y ~ stars + flag + si(a, b, k=10) + weight"
    assert_allclose(gam(found.formula, rich, missing="indicate").fittedvalues, found.fittedvalues)
    found.save(tmp_path / "model")
    for res in (found, load(tmp_path / "model")):
        assert set(res.pvalues.dropna().index) == {"Intercept", "stars", "is.na(weight)"}
        assert res.smooth_table["pvalue"].isna().all() and res.index_coefs["pvalue"].isna().all()
        assert np.isnan(anova(res).loc["flag", "pvalue"])
        (line,) = (own for own in str(res.summary()).split("\n") if own.startswith("flag"))
        assert "<0.001" not in line and "No test" not in str(res.summary())
    assert discover("y ~ .", rich, holdout=0.4).smooth_table["pvalue"].max() < 0.001


def test_limits_keep_the_best_model_within_them(rich):
    assert len(discover("y ~ a + b + flag + g + h", rich, max_terms=2).importance()) == 2
    assert len(discover("y ~ .", rich, max_time=1e-9).selection) == 1
    with pytest.raises(GPLSIAMError, match="max_time"):
        discover("y ~ .", rich, max_time=0)


def test_three_classes_get_what_only_the_last_depends_on():
    (data, _), (new, _) = table(900), table(seed=1)

    def chances(rows):
        return special.softmax([0 * rows["a"], 1.5 * rows["b"], rows["a"] ** 2 - 1], axis=0).T

    y = np.random.default_rng(0).multinomial(1, chances(data)).argmax(axis=1)
    model = DiscoveringClassifier().fit(data, y)
    assert np.abs(model.predict_proba(new) - chances(new)).mean() < 0.04
    assert set(new.columns[model.feature_importances_ > 0]) == {"a", "b"}


@pytest.mark.parametrize("estimator", [GPLSIAMClassifier, DiscoveringClassifier])
def test_separable_classes_get_moderate_probabilities(estimator):
    random = np.random.default_rng(0)
    X = random.normal(size=(2_080, 1)) + random.normal(size=(2_080, 20))
    y = random.logistic(size=2_080) < 5 * X.mean(axis=1)
    assert log_loss(y[80:], estimator().fit(X[:80], y[:80]).predict_proba(X[80:])) < 0.4


@pytest.mark.filterwarnings("ignore::gplsiam.GPLSIAMWarning")
def test_an_estimator_scores_any_row():
    data, noise = table()
    model = DiscoveringRegressor().fit(data, np.log(data["income"]) + (data["g"] == "p") + noise)
    odd = data[:3].assign(income=[-5, 0, np.nan], g=["new", None, "p"], a=np.nan)
    assert np.isfinite(model.predict(odd)).all()


@pytest.mark.parametrize("estimator", [DiscoveringClassifier, GPLSIAMClassifier])
def test_weights_and_copies_are_no_more_evidence(estimator):
    data, noise = table(200)
    y, thrice = data["a"] + noise > 0, np.tile(data.index, 3)
    expected = estimator().fit(data, y).predict_proba(data)
    assert_allclose(estimator().fit(data, y, np.full(200, 5)).predict_proba(data), expected)
    assert_allclose(estimator().fit(data.loc[thrice], y[thrice]).predict_proba(data), expected)


def test_periods_are_times():
    months = pd.period_range("2015-01", periods=61, freq="M")
    data = pd.DataFrame({"t": months[:60], "y": np.arange(60) + table(60)[1]})
    data.loc[5, "t"] = pd.NaT
    assert discover("y ~ .", data).predict({"t": months[60:]}).item() == pytest.approx(60, abs=0.5)


def test_the_difference_of_two_near_copies_is_found():
    random = np.random.default_rng(0)
    stay, start = (
        random.integers(1, 8, 300),
        pd.Timestamp("2015") + pd.to_timedelta(random.integers(0, 3_000, 300), "D"),
    )
    data = pd.DataFrame({"admit": start, "leave": start + pd.to_timedelta(stay, "D")})
    res = discover("y ~ .", data.assign(y=stay + random.normal(0, 0.5, 300)))
    assert "I(leave - admit)" in res.formula and (res.predict(data) - stay).std() < 0.1


def test_a_holdout_keeps_clusters_whole_that_come_as_an_array(rich):
    groups = np.arange(600) // 5
    res = discover("y ~ a + flag", rich, cov_type="cluster", groups=groups, holdout=0.4)
    assert res.nobs == 5 * len(set(groups[res.fittedvalues.index]))


@pytest.mark.parametrize("seed", range(4))
def test_skewed_columns_may_act_in_straight_lines(seed):
    random = np.random.default_rng(seed)
    data = pd.DataFrame(random.normal(size=(100, 3)), columns=list("abc"))
    data["u"] = random.lognormal(0, 0.7, 100)
    data["v"] = data["u"] * random.lognormal(0, 0.25, 100)
    res = discover("y ~ .", data.assign(y=data["u"] + data["v"] + random.normal(0, 0.05, 100)))
    assert_allclose(res.params[["u", "v"]], 1, atol=0.1)


def test_the_default_estimator_leaves_an_id_out():
    data, noise = table(200)
    model = GPLSIAMClassifier().fit(data.assign(id=data.index.astype(str)), data["a"] + noise > 0)
    assert model.feature_importances_[-1] == 0 and model.feature_importances_.argmax() == 0


def test_a_few_gaps_cost_the_default_classifier_little():
    random = np.random.default_rng(0)
    X = random.normal(size=(900, 12))
    y = 1 * (2 * X[:, 0] + random.logistic(size=900) > 0)
    gappy = np.where(random.random(X.shape) < 0.02, np.nan, X)
    fits = (GPLSIAMClassifier().fit(x[:150], y[:150]).predict_proba(x[150:]) for x in (X, gappy))
    whole, with_gaps = (log_loss(y[150:], chances) for chances in fits)
    assert with_gaps < 1.06 * whole


def test_a_holdout_that_lacks_a_class_is_refused():
    data = table(60)[0].assign(y=["rare", *["u", "v"] * 29, "u"])
    with pytest.raises(GPLSIAMError, match="response 'rare'"):
        discover("y ~ a", data, "multinomial", holdout=0.2)
