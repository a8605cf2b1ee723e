"""Data frames as analysts have them."""

import pickle
import warnings

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose
from statsmodels.genmod import families

from gplsiam import GPLSIAMError, GPLSIAMWarning, gam

FORMULA = "y ~ g + center(c) + s(x) + si(a, b)"


def with_value(data, column, value, rows=(3,)):
    values = data[column].astype(object if isinstance(value, str) else data[column].dtype)
    values = values.astype(float) if values.dtype.kind == "i" else values
    values.iloc[list(rows)] = value
    return data.assign(**{column: values})


@pytest.mark.parametrize("column", ["y", "g", "c", "x", "b", "w", "o"])
@pytest.mark.parametrize("gap", [np.nan, None, pd.NA])
def test_one_mask_drops_a_row_everywhere(data, column, gap):
    holed = data.astype({column: object})
    holed.loc[[3, 8], column] = gap
    res = gam(FORMULA, holed, weights="w", offset=holed["o"].to_numpy())
    clean = gam(FORMULA, data.drop([3, 8]), weights="w", offset="o")
    assert_allclose(res.params, clean.params)
    assert res.fittedvalues.index.equals(clean.fittedvalues.index)
    assert "missing values: 2 rows" in str(res.summary())
    with pytest.raises(GPLSIAMError, match=f"'{column}' in 2 rows"):
        gam(FORMULA, holed, weights="w", offset="o", missing="raise")


SAME_DATA = {
    "unused NaN": lambda d: d.assign(count=np.nan),
    "duplicated index": lambda d: d.set_axis(np.arange(len(d)) % 7),
    "unsorted index": lambda d: d.set_axis(np.arange(len(d))[::-1]),
    "multi-level index": lambda d: d.set_index(["count", "event"]),
    "string": lambda d: d.astype({"g": "string"}),
    "object": lambda d: d.astype(object),
    "nullable": lambda d: d.convert_dtypes(),
    "arrow": lambda d: d.convert_dtypes(dtype_backend="pyarrow"),
    "categorical": lambda d: d.astype({"g": "category"}),
    "unused category": lambda d: d.assign(g=pd.Categorical(d["g"], ["n", "p", "q", "r", "z"])),
    "float32": lambda d: d.astype(dict.fromkeys("xabcy", "float32")),
    "polars": lambda d: pl.DataFrame(d.to_dict("list")),
    "dict": lambda d: {name: d[name].to_numpy() for name in d},
}


@pytest.mark.parametrize("kind", SAME_DATA)
def test_containers_and_dtypes(data, kind):
    data = data.astype(dict.fromkeys("xabcy", "float32")).astype(dict.fromkeys("xabcy", float))
    given, clean = SAME_DATA[kind](data), gam(FORMULA, data, weights="w")
    res = gam(FORMULA, given, weights="w")
    assert_allclose(res.params, clean.params)
    assert list(res.params.index) == list(clean.params.index)
    assert_allclose(clean.predict(given), clean.fittedvalues)
    if isinstance(given, pd.DataFrame):
        assert res.resid_pearson.index.equals(given.index)


@pytest.mark.parametrize("dtype", [bool, "boolean", "bool[pyarrow]"])
def test_booleans(data, dtype):
    formula = "y ~ event + s(x, by=event)"
    res = gam(formula, data.assign(event=(data["event"] == 1).astype(dtype)))
    assert_allclose(res.fittedvalues, gam(formula, data).fittedvalues)


@pytest.mark.parametrize("text", ["1,5", "n/a"])
@pytest.mark.parametrize("column", ["y", "x", "a", "c", "w"])
def test_numbers_held_as_text(data, column, text):
    with pytest.raises(GPLSIAMError, match=f"{column}.*'{text}'"):
        gam(FORMULA, with_value(data, column, text), weights="w")


@pytest.mark.parametrize("column", ["y", "x", "a", "c", "w"])
def test_padding_is_no_obstacle(data, column):
    padded = data.assign(**{column: "\xa0" + data[column].astype(str) + " "})
    res = gam(FORMULA, padded, weights="w")
    assert_allclose(res.params, gam(FORMULA, data, weights="w").params)
    assert_allclose(res.predict(padded), res.fittedvalues)


def test_text_that_would_become_hundreds_of_dummies(data):
    with pytest.raises(GPLSIAMError, match=r"c.* text"):
        gam("y ~ c", data.assign(c=data["c"].astype(str)))
    with pytest.raises((GPLSIAMError, GPLSIAMWarning), match="who"):
        gam("y ~ who", data.assign(who=[f"id{i % 250}" for i in range(300)]))


@pytest.mark.parametrize("zone", [None, "UTC"])
def test_dates_are_read_in_days(data, zone):
    days = (100 * data["x"]).round()
    dates = pd.Timestamp("2020-01-01", tz=zone) + pd.to_timedelta(days, "D")
    res, plain = gam("y ~ s(day)", data.assign(day=dates)), gam("y ~ s(day)", data.assign(day=days))
    curve, expected = (each.smooth_estimates("s(day)", derivative=True) for each in (res, plain))
    assert_allclose(curve["fit"], expected["fit"], atol=1e-9)
    assert curve["x"].iloc[0] == dates.min().tz_localize(None)


BAD_DATA = [
    (FORMULA, "gaussian", lambda d: with_value(d, "x", np.inf, [1, 2]), "x is infinite.* 2 rows"),
    ("y ~ log(event)", "gaussian", None, r"log\(event\) is infinite.* \d+ rows.*'event'"),
    ("y ~ s(sqrt(x))", "gaussian", None, r"sqrt\(x\).* undefined.* \d+ rows"),
    ("y ~ x", "poisson", None, "y must be zero or more"),
    ("count ~ x", "gamma", None, "count must be positive"),
    ("count ~ x", "binomial", None, "count must be between 0 and 1"),
    ("event ~ x", "beta", None, "event must be strictly between"),
    ("g ~ x", "binomial", None, "two labels, but g has 3"),
    ("cbind(count, x) ~ a", "binomial", None, "negative"),
    ("cbind(count, w) ~ a", "poisson", None, "2 columns"),
    (FORMULA, "gaussian", lambda d: d.assign(y=2.0), "y is constant"),
    (FORMULA, "gaussian", lambda d: with_value(d, "w", -1), "w is negative in 1 row"),
    (FORMULA, "gaussian", lambda d: d.assign(w=0), "all weights"),
    (FORMULA, "gaussian", lambda d: d.assign(x=np.nan), "No rows are left.*'x'"),
    (FORMULA, "gaussian", lambda d: d[:0], "No rows are left"),
    ("y ~ s(event)", "gaussian", None, "event has only 2 distinct values.*linear term"),
    ("y ~ s(x)", "gaussian", lambda d: d.assign(x=1), "x has only 1 distinct value.*linear term"),
    ("y ~ s(g)", "gaussian", None, "g.*text"),
    (FORMULA, "gaussian", lambda d: d.assign(b=3.3), "b is constant"),
    (
        "y ~ si(a, b, c)",
        "gaussian",
        lambda d: d.assign(c=d["a"] - 2 * d["b"] + 1),
        "c is collinear",
    ),
    ("y ~ si(a, w, by=w)", "gaussian", None, r"w\[1\]: w is constant"),
    (
        "y ~ s(x, by=g)",
        "gaussian",
        lambda d: with_value(d, "g", "rare", [1, 2]),
        r"g\[rare\].*too few",
    ),
    ("y ~ x + a + b", "gaussian", lambda d: d[:4], "too few rows"),
    (FORMULA, "gaussian", lambda d: pd.concat([d, d["x"]], axis=1), "several columns named 'x'"),
    (FORMULA, "gaussian", lambda d: d.to_numpy(), "data must be a data frame"),
]


@pytest.mark.parametrize(("formula", "family", "change", "message"), BAD_DATA)
def test_errors_name_the_cause(data, formula, family, change, message):
    with pytest.raises(GPLSIAMError, match=message):
        gam(formula, change(data) if change else data, family, weights="w")


def test_weights_beside_the_data(data):
    expected = gam(FORMULA, data, weights="w").params
    for weights in (data["w"].tolist(), data["w"].sample(frac=1, random_state=0)):
        assert_allclose(gam(FORMULA, data, weights=weights).params, expected)
    with pytest.raises(GPLSIAMError, match="one value for each of the 300 rows"):
        gam(FORMULA, data, weights=np.ones(5))


def test_forms_of_a_binomial_response(data):
    expected = gam("event ~ s(x)", data, "binomial")
    for event in (data["event"] == 1, data["event"].map({0: "No", 1: "Yes"})):
        res = gam("event ~ s(x)", data.assign(event=event), "binomial")
        assert_allclose(res.params, expected.params)
    assert "The event is event = 'Yes'" in str(res.summary())
    data = data.assign(wins=data["count"], losses=data["w"], trials=data["count"] + data["w"])
    counts = gam("cbind(wins, losses) ~ s(x)", data, "binomial")
    shares = gam("I(wins / trials) ~ s(x)", data, "binomial", weights="trials")
    assert_allclose([*counts.params, counts.llf], [*shares.params, shares.llf])


@pytest.mark.parametrize(("unit", "origin"), [(1e-6, 0), (1e9, 0), (1, 1e9), (1e-3, 2020)])
@pytest.mark.parametrize("column", ["x", "a", "c"])
def test_units_and_origins(data, column, unit, origin):
    formula = "count ~ g * c + s(x) + si(a, b)"
    res = gam(formula, data.assign(**{column: data[column] * unit + origin}), "poisson")
    clean = gam(formula, data, "poisson")
    assert not res.dropped
    assert_allclose(
        res.get_prediction().summary_frame(), clean.get_prediction().summary_frame(), rtol=1e-4
    )


@pytest.mark.parametrize("unit", [1e-9, 1e12])
def test_units_of_the_response(data, unit):
    res = gam(FORMULA, data.assign(y=data["y"] * unit))
    assert_allclose(res.fittedvalues / unit, gam(FORMULA, data).fittedvalues, atol=1e-6)


def test_few_rows(data):
    res = gam(FORMULA, data[:48])
    assert res.converged and "k is reduced from 20 to 12 for 48 rows" in " ".join(res.notes)


@pytest.mark.parametrize(
    ("terms", "same_as", "dropped"),
    [
        ("a + b + I(a + b)", "a + b", "I(a + b)"),
        ("a + I(0 * a)", "a", "I(0 * a)"),
        ("g + I(g == 'q')", "g", "I(g == 'q')"),
        ("x + s(x)", "s(x)", "x"),
        ("a + b + si(a, b)", None, "the straight-line part of si(a, b)"),
        ("s(x) + s(x, by=g)", None, "the straight-line part of s(x):g[r]"),
    ],
)
def test_aliased_terms_are_dropped_and_named(data, terms, same_as, dropped):
    res = gam(f"y ~ {terms}", data)
    assert res.converged and res.dropped == (dropped,) and dropped not in res.params.index
    assert dropped in " ".join(res.notes) and res.bse.max() < 10
    assert_allclose(res.predict(data), res.fittedvalues)
    if same_as:
        assert_allclose(res.fittedvalues, gam(f"y ~ {same_as}", data).fittedvalues, atol=1e-6)


EDGES = [
    ("event ~ x", "binomial", None, lambda d: d.assign(event=d["x"] > 0)),
    ("event ~ s(x)", "binomial", None, lambda d: d.assign(event=d["x"].abs() > 1)),
    ("event ~ si(a, b)", "binomial", "cloglog", lambda d: d.assign(event=d["a"] > d["b"])),
    (
        "event ~ g + s(x)",
        "binomial",
        "probit",
        lambda d: d.assign(event=d["event"] * (d["g"] != "q")),
    ),
    ("count ~ g + s(x)", "poisson", None, lambda d: d.assign(count=d["count"] * (d["g"] != "q"))),
    ("count ~ si(a, b, by=g)", "nb", None, lambda d: d.assign(count=d["count"] * (d["g"] != "q"))),
    ("count ~ s(x)", "poisson", "identity", lambda d: d.assign(count=d["count"] * (d["x"] > 0))),
    ("event ~ x", "binomial", "log", lambda d: d.assign(event=d["event"] | (d["x"] > 1))),
]


def test_a_mean_that_the_inverse_link_cannot_reach_is_never_silent(data):
    across = data.assign(y=np.where(data["g"] == "q", -0.5, 3) + data["y"] / 10)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        # Rounding decides whether the steps overflow first.
        with pytest.raises((GPLSIAMWarning, GPLSIAMError), match=r"edge of their range|overflowed"):
            gam("y ~ g + x", across, link="inverse")


@pytest.mark.parametrize(("formula", "family", "link", "change"), EDGES)
def test_a_fit_at_the_edge_is_finite_with_one_warning(data, formula, family, link, change):
    with pytest.warns(GPLSIAMWarning, match="edge of their range|to infinity") as caught:
        res = gam(formula, change(data), family, link)
    assert len(caught) == 1 and "separation" in str(res.summary())
    assert np.isfinite([*res.params, *res.bse, res.llf, *res.resid_quantile()]).all()
    assert np.isfinite(res.get_prediction().summary_frame(obs=True)).all(axis=None)


def test_huge_counts(data):
    mean = 1e6 * np.exp(np.tanh(data["a"] - data["b"]))
    res = gam(
        "count ~ si(a, b)", data.assign(count=np.random.default_rng(0).poisson(mean)), "poisson"
    )
    assert res.converged
    assert_allclose(res.fittedvalues, mean, rtol=0.01)


@pytest.mark.parametrize("link", ["identity", "inverse", "inverse_squared", "sqrt"])
@pytest.mark.parametrize("family", ["gamma", "inverse_gaussian"])
def test_links_with_a_boundary(data, family, link):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", GPLSIAMWarning)
        res = gam("I(positive**2) ~ s(x) + si(a, b)", data, family, link)
    # Under this pair the likelihood is highest where some means are infinite.
    assert len(caught) == (not res.converged) == ((family, link) == ("inverse_gaussian", "inverse"))
    assert res.fittedvalues.min() > 0 and np.isfinite([*res.bse, res.llf]).all()


def test_a_fit_changes_nothing_of_the_users(data):
    family, copy = families.Binomial(), data.copy()
    before = pickle.dumps((family, np.random.get_state()))  # noqa: NPY002
    for method in ("scoring", "paper"):
        res = gam("cbind(count, w) ~ scale(c) + si(a, b)", data, family, method=method)
        res.resid_quantile(), res.summary()
    assert data.equals(copy) and pickle.dumps((family, np.random.get_state())) == before  # noqa: NPY002
    fitted = res.fittedvalues
    data.loc[:, ["a", "c"]] = 0.0
    assert res.fittedvalues.equals(fitted)
