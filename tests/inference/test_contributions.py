"""`importance`, `explain` and `feature_importances_`."""

import pickle
from pathlib import Path

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal, assert_series_equal

from gplsiam import GPLSIAMError, GPLSIAMWarning, SurveyDesign, gam, load, pool
from gplsiam.sklearn import GPLSIAMClassifier, GPLSIAMRegressor

STORAGE = Path(__file__).parents[1] / "storage"


def centred(parts, weights=None):
    return parts - np.average(parts, axis=0, weights=weights)


def sizes(parts, weights=None):
    return pd.Series(np.average(parts.abs(), axis=0, weights=weights), parts.columns)


def assert_ranked(found, expected):
    expected = expected.sort_values(ascending=False)
    assert list(found.index) == list(expected.index)
    assert_allclose(found, expected, rtol=1e-5)


def test_a_weighted_glm_has_the_parts_of_statsmodels(data):
    data = data.assign(w=data["w"] - 1).set_axis([f"row {j}" for j in data.index])
    res = gam("count ~ g + x + a:b + offset(o)", data, "poisson", weights="w")
    given = {"family": sm.families.Poisson(), "offset": data["o"], "freq_weights": data["w"]}
    beta = smf.glm("count ~ g + x + a:b", data, **given).fit().params
    levels = data["g"].map({"p": 0, "q": beta["g[T.q]"], "r": beta["g[T.r]"]})
    raw = pd.DataFrame(
        {"g": levels, "x": beta["x"] * data["x"], "a:b": beta["a:b"] * data["a"] * data["b"]}
    )
    parts = centred(raw, data["w"])
    baseline = beta["Intercept"] + np.average(raw.sum(axis=1), weights=data["w"])
    expected = parts.assign(baseline=baseline, offset=data["o"])[["baseline", *raw, "offset"]]
    assert_frame_equal(res.explain(data), expected, atol=1e-6)
    assert_ranked(res.importance(), sizes(parts, data["w"]))
    # Other rows are still measured from the mean of those fitted.
    high = data["x"] > 0.5
    assert_ranked(res.importance(data[high]), sizes(parts[high], data["w"][high]))
    assert_ranked(res.importance(data[high].drop(columns="w")), sizes(parts[high]))
    assert_ranked(res.importance(weights="o"), sizes(parts, data["o"]))


def test_the_groups_of_a_call_are_one_term(data):
    data["g"] = data["g"] + "[1]"
    res = gam("y ~ s(x) + s(c, by=g, k=5) + s(c, by=o, k=5) + si(a, b, k=6)", data)
    terms = res.predict(data, "terms").drop(columns="Intercept")
    groups = terms.filter(like=":g[")
    parts = centred(terms.drop(columns=groups.columns).assign(**{"s(c):g": groups.sum(axis=1)}))
    assert groups.shape[1] == 3
    assert_ranked(res.importance(), sizes(parts))
    assert_allclose(res.explain(data)[parts.columns], parts, atol=1e-10)


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        (["y ~ s(x, k=5) + g", "~ a + offset(o)"], {"family": "gaulss"}),
        (["I(count * event) ~ x + offset(o)", "~ a + g"], {"family": "zip"}),
        ("Surv(positive, factor(count % 3)) ~ x + a", {"family": "cox"}),
        ("Surv(positive, event) ~ x + a:positive + strata(g)", {"family": "cox", "weights": "w"}),
        ("y ~ s(x, g, bs='fs', k=4) + (1 | unit)", {}),
        ("y ~ si(lags(x, 2), k=5) + lags(a, 1)", {}),
        ("y ~ 0 + g + s(x, k=5)", {"design": SurveyDesign("w", "g")}),
        ("cbind(count, w) ~ I(x + 1e5) + a", {"family": "binomial"}),
    ],
)
def test_every_predictor_adds_up_with_or_without_its_rows(data, tmp_path, formula, options):
    data = data.assign(unit=data.index % 10, x=data["x"].mask(data.index == 7))
    data["y"] += 0.2 * data["unit"]
    res = gam(formula, data, **options)
    res.save(tmp_path / "model")
    weights = data["w"] if {"weights", "design"} & set(options) else pd.Series(1.0, data.index)
    weights = data["count"] + data["w"] if "cbind" in formula else weights
    copies = load(tmp_path / "model"), pickle.loads(pickle.dumps(res))
    for own, *others in zip(res.predictors, *(each.predictors for each in copies), strict=True):
        table, linear = own.explain(data), own.predict(data, "linear")
        assert_allclose(table.sum(axis=1, skipna=False), linear, atol=1e-9)
        assert table.isna().all(axis=1).equals(linear.isna())
        terms = own.predict(which="terms").drop(columns=["Intercept", "offset"], errors="ignore")
        counts = weights[terms.index]
        assert_ranked(own.importance(), sizes(centred(terms, counts), counts))
        assert_series_equal(own.importance(data), own.importance())
        for other in others:
            assert_series_equal(other.importance(), own.importance())
            assert_frame_equal(other.explain(data), table)


def test_a_model_of_the_scale_keeps_its_own_means(data):
    res = gam("y ~ x", data, dispersion="~ a + g")
    table = pickle.loads(pickle.dumps(res)).dispersion.explain(data)
    assert list(table) == ["baseline", "a", "g"]
    assert_allclose(table.sum(axis=1), res.dispersion.predict(data, "linear"))


def test_an_unseen_level_has_no_effect_of_its_own(data):
    data = data.assign(unit=data.index % 10, y=data["y"] + 0.2 * (data.index % 10))
    res = gam("y ~ x + (1 | unit) + s(a, g, bs='fs', k=4)", data, weights="w")
    terms = res.predict(data, "terms")[["(1 | unit)", "s(a, g)"]]
    table = res.explain(data[:1].assign(g="new", unit=99))
    assert_allclose(table[terms.columns].iloc[0], -np.average(terms, axis=0, weights=data["w"]))


def test_an_empty_cell_is_nan_and_is_not_averaged(data):
    data["h"] = np.where(data["a"] > 0, "u", "v")
    is_seen = (data["g"] != "q") | (data["h"] != "v")
    with pytest.warns(GPLSIAMWarning, match="cannot estimate"):
        res = gam("y ~ g * h", data[is_seen])
        assert res.explain(data).isna().all(axis=1).equals(~is_seen)
    assert_series_equal(res.importance(data), res.importance())


def test_terms_named_like_the_added_columns_keep_their_names(data):
    data = data.assign(baseline=data["x"], offset=data["a"])
    res = gam("y ~ baseline + offset", data, offset=data["o"].to_numpy())
    table = res.explain(data[:2], offset=[1, 2])
    assert list(table) == ["baseline_", "baseline", "offset", "offset_"]
    assert list(table["offset_"]) == [1, 2]
    assert_series_equal(res.importance(data), res.importance())


def test_dask_gives_the_same_and_stays_lazy(data):
    data.loc[:99, "x"] = np.nan
    lazy = dd.from_pandas(data, 3)
    ours, theirs = (gam("y ~ g + x", each, weights="w") for each in (lazy, data))
    for found in (ours.importance(), theirs.importance(lazy)):
        assert_series_equal(found, theirs.importance())
    assert_frame_equal(ours.explain(lazy).compute(), theirs.explain(data))
    for empty in (data[:100], dd.from_pandas(data[:100], 2)):
        with pytest.raises(GPLSIAMError, match="no complete row"):
            theirs.importance(empty)


def test_pooled_parts_are_the_means_of_the_fits(data):
    frames = [data.assign(x=data["x"].mask(data.index % 3 == j, 0)) for j in range(2)]
    pooled = pool([gam("y ~ g + x + a", own) for own in frames])
    first, second = pooled.fits
    assert_ranked(pooled.importance(), (first.importance() + second.importance()) / 2)
    assert_frame_equal(pooled.explain(data), (first.explain(data) + second.explain(data)) / 2)


def test_pooling_follows_indices_that_changed_places(data):
    data["y"] = 2 * np.sin(data["a"]) + 0.5 * data["b"] ** 2 + 0.1 * data["c"]
    formula = "y ~ si(a, b, k=6, name='one') + si(a, b, k=6, name='two')"
    starts = [[1, 0.05], [0.05, 1]]
    fits = [gam(formula, data, start=dict(zip(["one", "two"], starts[::j]))) for j in (1, -1)]
    assert fits[0].importance().index[0] != fits[1].importance().index[0]
    assert_series_equal(pool(fits).importance(), fits[0].importance(), atol=0.01)
    assert_frame_equal(pool(fits).explain(data), fits[0].explain(data), atol=0.05)


def test_an_older_file_asks_for_its_rows(reference, tmp_path):
    old = load(STORAGE / "version3" / "beta.gplsiam")
    expected = sizes(centred(old.predict(which="terms").drop(columns="Intercept")))
    assert_ranked(old.importance(), expected)
    type(old)(old._record, None, old._saved).save(tmp_path / "model")  # as if it had no rows
    bare = load(tmp_path / "model")
    for call in (bare.importance, lambda: bare.explain(reference)):
        with pytest.raises(GPLSIAMError, match=r"older file.*data="):
            call()
    assert_ranked(bare.with_data(reference[:200]).importance(), expected)


def test_columns_share_the_importance_of_their_terms(data):
    X = data[["c", "b", "g", "w", "x", "a", "o"]].assign(b=data["b"] * 100)
    model = GPLSIAMRegressor("si(a, b, k=6) + s(x, by=g, k=5) + I(c * o) + c")
    assert not hasattr(model, "feature_importances_")
    res = model.fit(X, data["y"]).results_
    terms, weights = res.importance(), res.index_coefs["std_coef"].abs().droplevel(0)
    index = terms["si(a, b)"] * weights / weights.sum()
    curve, product = terms["s(x):g"] / 2, terms["I(c * o)"] / 2
    expected = [terms["c"] + product, index["b"], terms["g"] + curve, 0, curve, index["a"], product]
    for each in (model, pickle.loads(pickle.dumps(model))):
        assert_allclose(each.feature_importances_, np.array(expected) / terms.sum())


def test_columns_of_arrays_lags_and_later_predictors(data):
    X = data[["x", "a", "b"]]
    lagged = GPLSIAMClassifier("lags(x2, 1)").fit(X.to_numpy(), data["event"])
    assert_allclose(lagged.feature_importances_, [0, 0, 1])
    spread = GPLSIAMRegressor(["x", "~ a"], family="gaulss").fit(X, data["y"])
    assert_allclose(spread.feature_importances_, [1, 0, 0])
    zeros = GPLSIAMRegressor(["x", "~ a"], family="zip").fit(X, data["count"] * data["event"])
    both = np.array([*(own.importance().item() for own in zeros.results_.predictors), 0])
    assert_allclose(zeros.feature_importances_, both / both.sum())
    assert not GPLSIAMRegressor("1").fit(X, data["y"]).feature_importances_.any()
