"""Contrasts and effects against statsmodels, mgcv, plain predictions and a model by hand."""

import json
from pathlib import Path

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

from gplsiam import GPLSIAMError, GPLSIAMWarning, gam, load
from tests.by_hand import ByHand

TANGLED = (
    "count ~ C(w) + g + s(x, by=g) + si(a, b, c) + I(a * x) + np.log(o + 1) + I(a > 0)"
    " + offset(0.1 * a)"
)
MGCV = json.loads((Path(__file__).parents[1] / "reference" / "effects.json").read_text())


@pytest.fixture(scope="module")
def rows(make):
    data = make(700)
    data.loc[::40, "b"] = np.nan
    return data.assign(v=np.arange(700) % 7)


@pytest.fixture(scope="module")
def tangled(rows):
    return gam(TANGLED, rows, "poisson", weights="v")


def test_a_contrast_is_statsmodels_t_test(data):
    ours = gam("count ~ g * x", data, "poisson")
    theirs = smf.glm("count ~ g * x", data, family=sm.families.Poisson()).fit(tol=1e-12)
    new, old = (pd.DataFrame({"g": [g], "x": [x]}) for g, x in (("q", 2.0), ("p", 0.5)))
    test = theirs.t_test("g[T.q] + 1.5 * x + 2 * g[T.q]:x")
    table = ours.contrast(new, old, exponentiate=True, alpha=0.1)
    expected = [np.exp(test.effect[0]), test.sd.item(), *np.exp(test.conf_int(0.1)[0])]
    assert_allclose(table.iloc[0], expected, rtol=1e-6)


def test_an_effect_on_the_mean_is_statsmodels_marginal_effect(data):
    data["t"] = (data["a"] > 0).astype(float)
    theirs = smf.logit("event ~ t + x", data).fit(disp=0).get_margeff(dummy=True)
    table = gam("event ~ t + x", data, "binomial").effect("t", 1, 0, which="mean")
    assert_allclose(
        table[["estimate", "se"]].iloc[0], [theirs.margeff[0], theirs.margeff_se[0]], rtol=1e-5
    )


@pytest.mark.parametrize("case", MGCV, ids=lambda case: case["family"])
def test_effects_of_curves_are_mgcvs(reference, case):
    res = gam(case["formula"], reference, case["family"])
    tables = {
        "effect": res.effect("a", case["at"], 0.5),
        "difference": res.smooth_difference(
            "s(a):g[q]", "s(a):g[p]", pd.DataFrame({"a": case["at"]})
        ),
    }
    for name, table in tables.items():
        expected = case[name]
        assert (
            np.abs(table["estimate"] - expected["estimate"]) < 0.3 * np.array(expected["se"])
        ).all()
        assert_allclose(table["se"], expected["se"], rtol=0.08)


def test_errors_allow_for_the_index(make):
    data = make(1500)
    res = gam("count ~ x + si(a, b, c, k=9, sp=3)", data, "poisson", tol=1e-9)
    hand = ByHand(res, data, "count", "abc", 9)
    near = data[(data[["a", "b", "c"]].abs() < 1.2).all(axis=1)]
    z = near[["a", "b", "c"]].to_numpy()

    def change(to):
        return lambda psi: np.array([(hand.curve(psi, to) - hand.curve(psi, z)).mean()])

    for table, to in (
        (res.index_effect("si(a, b, c)", data=near), z + 1),
        (res.contrast(near.assign(b=1.0), near, average=True), z * [1, 0, 1] + [0, 1, 0]),
    ):
        expected = [change(to)(hand.psi)[0], hand.errors(change(to))[0]]
        assert_allclose(table[["estimate", "se"]].iloc[0], expected, rtol=0.01)


@pytest.mark.parametrize("which", ["linear", "mean"])
@pytest.mark.parametrize(
    ("name", "at", "base"), [("a", 0.7, -0.2), ("o", 0.4, 0.1), ("g", "r", "q"), ("w", 3, 1)]
)
def test_a_variable_changes_wherever_it_enters(tangled, rows, which, name, at, base):
    counted = rows[rows["v"] > 0].dropna()
    new, old = (counted.assign(**{name: value}) for value in (at, base))
    table = tangled.effect(name, at, base, which=which)
    expected = (tangled.predict(new, which) - tangled.predict(old, which)).mean()
    assert table["estimate"].item() == pytest.approx(expected)
    assert_allclose(table.iloc[:, 1:], tangled.contrast(new, old, True, which=which))


def test_defaults_groups_and_the_minimum(tangled, rows):
    counted = rows[rows["v"] > 0].dropna()
    table = tangled.effect("x", by="g")
    assert list(table.columns) == ["g", "x", "estimate", "se", "lower", "upper"]
    assert table.attrs["reference"]["q"] == counted["x"].median()
    assert_allclose(table["x"].iloc[[0, -1]], [counted["x"].min(), counted["x"].max()])
    own = tangled.effect(
        "x", table["x"][:50], counted["x"].median(), data=counted[counted["g"] == "q"]
    )
    assert_allclose(table[table["g"] == "q"].iloc[:, 1:], own)
    assert list(tangled.effect("w")["w"]) == [1, 2, 3] and list(tangled.effect("g")["g"]) == list(
        "pqr"
    )
    central = np.linspace(*counted["x"].quantile([0.01, 0.99]), 400)
    least = tangled.effect("x", central, "minimum")["estimate"].min()
    assert -0.02 < least < 0.01


def test_dates(data):
    data["day"] = pd.Timestamp("2021-01-01") + pd.to_timedelta((60 * data["x"]).round(), "D")
    res = gam("y ~ s(day) + C(day.dt.day_of_week)", data)
    table = res.effect("day", "2021-03-01", "2021-01-01")
    new, old = (
        pd.DataFrame({"day": pd.to_datetime([day])}) for day in ("2021-03-01", "2021-01-01")
    )
    assert table["estimate"].item() == pytest.approx((res.predict(new) - res.predict(old)).item())
    assert res.effect("day")["day"].dtype.kind == "M"


def test_an_index_effect_of_a_line_is_the_sum_of_the_slopes(data):
    test = gam("y ~ g + a + b", data).t_test("a + b = 0")
    table = gam("y ~ g + si(a, b, sp=1e12)", data).index_effect("si(a, b)")
    assert_allclose(table[["estimate", "se"]].iloc[0], [test.effect[0], test.sd.item()], rtol=1e-3)
    with pytest.warns(GPLSIAMWarning, match="beyond the range"):
        assert len(gam("y ~ si(a, np.exp(b / 9), by=g)", data).index_effect()) == 3


@pytest.mark.parametrize("terms", ["s(x, by=g)", "si(a, b, by=g)", "te(a, b, by=g)"])
def test_a_smooth_difference_subtracts_the_curves(data, terms):
    res = gam(f"y ~ {terms}", data)
    first, second = res.edf.index[:2]
    table = res.smooth_difference(first, second, data)
    curves = [res.smooth_estimates(label, data)["fit"] for label in (first, second)]
    assert_allclose(table["estimate"], curves[0] - curves[1], atol=1e-12)
    grid = res.smooth_difference(first, second, n=20)
    assert (grid["lower"] < grid["upper"]).all()
    if "te" not in terms:
        own = [res.smooth_estimates(label, n=3000) for label in (first, second)]
        heights = [np.interp(grid["x"], each["x"], each["fit"]) for each in own]
        assert_allclose(grid["estimate"], heights[0] - heights[1], atol=1e-4)


def test_contrasts_keep_the_index_and_the_gaps(tangled, rows):
    new, old = rows[35:45].set_axis(list("abcdefghij")), rows[78:88]
    table = tangled.contrast(new, old)
    assert_allclose(
        table["estimate"],
        tangled.predict(new, "linear") - tangled.predict(old, "linear").to_numpy(),
    )
    assert list(table.index[table["se"].isna()]) == ["c", "f"]


def test_an_offset_that_was_an_array_cancels(data):
    res = gam("count ~ x", data, "poisson", offset=data["o"].to_numpy())
    assert res.contrast({"x": [1.0]}, {"x": [0.0]})["estimate"].item() == pytest.approx(
        res.params["x"]
    )
    with pytest.raises(GPLSIAMError, match="pass offset="):
        res.contrast({"x": [1.0]}, {"x": [0.0]}, which="mean")


def test_an_empty_cell_has_no_effect(data):
    res = gam("y ~ g * C(w)", data[(data["g"] != "r") | (data["w"] != 3)])
    with pytest.warns(GPLSIAMWarning, match="no rows"):
        assert list(res.effect("g")["estimate"].isna()) == [False, False, True]


def test_saved_models(tangled, rows, tmp_path):
    for include_data in (True, False):
        tangled.save(tmp_path / "model", include_data)
        loaded = load(tmp_path / "model")
        given = {} if include_data else {"data": rows[rows["v"] > 0]}
        assert_allclose(loaded.effect("a", **given), tangled.effect("a"))
        assert_allclose(loaded.index_effect(**given), tangled.index_effect())
        assert_allclose(loaded.effect("o", 0.4, 0.1), tangled.effect("o", 0.4, 0.1))
        assert_allclose(loaded.contrast(rows, rows[1:2]), tangled.contrast(rows, rows[1:2]))
        assert_allclose(loaded.sample(3, rows), tangled.sample(3, rows))
        assert_allclose(loaded.index_coefs, tangled.index_coefs)
    with pytest.raises(GPLSIAMError, match=r"depends on the other variables.*data="):
        loaded.effect("a", 1, 0)
    with pytest.raises(GPLSIAMError, match="Give at= and reference="):
        loaded.effect("o")


def test_dask(tangled, rows):
    parts = dd.from_pandas(rows, 3)
    lazy = gam(TANGLED, parts, "poisson", weights="v")
    close = {"atol": 0.01, "rtol": 0.05}
    for call in (lambda r: r.effect("a", [0, 1], by="w"), lambda r: r.index_effect(which="mean")):
        assert_allclose(call(lazy), call(tangled), **close)
    lazily = tangled.contrast(parts, rows[1:2]).compute()
    assert_allclose(lazily, tangled.contrast(rows, rows[1:2]), atol=1e-12)
    assert_allclose(
        tangled.contrast(parts, rows[1:2], True), tangled.contrast(rows, rows[1:2], True)
    )
    assert_allclose(tangled.effect("a", 1, 0, data=parts), tangled.effect("a", 1, 0, data=rows))
    assert_allclose(tangled.sample(2, parts).compute(), tangled.sample(2, rows))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda r, d: r.effect("xx"), "'xx' is not a column.*Did you mean 'x'"),
        (lambda r, d: r.effect("count"), "'count' is not a column"),
        (lambda r, d: r.effect("g", "s"), "level 's'"),
        (lambda r, d: r.effect("x", "high"), "not like 'high'"),
        (lambda r, d: r.effect("x", [1, np.nan]), "none missing"),
        (lambda r, d: r.effect("x", reference=[0, 1]), "one value"),
        (lambda r, d: r.effect("x", by="h"), "'h' is not a column"),
        (lambda r, d: r.effect("x", by="a"), "where groups are needed"),
        (lambda r, d: r.effect(["a", "b"], at=[1]), "dict"),
        (lambda r, d: r.effect("x", which="mean", exponentiate=True), "cannot go with"),
        (lambda r, d: r.contrast(d[:5], d[:3]), "3 rows and data has 5"),
        (lambda r, d: r.contrast(d[:5], d[:1]), "missing value"),
        (lambda r, d: r.index_effect("s(x)"), "has no index"),
        (lambda r, d: r.smooth_difference("s(x):g[p]", "s(x):g[z]"), r"s\(x\):g\[z\]"),
        (lambda r, d: r.smooth_difference("s(x):g[p]", "si(a, b, c)"), "same covariates"),
        (lambda r, d: r.sample(0), "n must be"),
    ],
)
def test_errors(tangled, rows, call, message):
    with pytest.raises(GPLSIAMError, match=message):
        call(tangled, rows)


def test_a_value_far_outside_warns(tangled):
    with pytest.warns(GPLSIAMWarning, match="x = 50 is far outside"):
        tangled.effect("x", 50)


@pytest.mark.parametrize(
    ("response", "family"),
    [
        ("y", "gaussian"),
        ("count", "nb"),
        ("event", "binomial"),
        ("positive", "gamma"),
        ("fraction", "beta"),
        ("I(count * positive)", "tweedie"),
    ],
)
def test_samples_have_the_spread_of_the_intervals(data, response, family):
    res, new = gam(f"{response} ~ s(x) + si(a, b)", data, family), data[:4]
    table = res.get_prediction(new).summary_frame()
    means = res.sample(4000, new, seed=1)
    limits = means.quantile([0.025, 0.975], axis=1).T
    assert (
        np.abs(limits.to_numpy() - table.iloc[:, 2:]).max(axis=1) < 0.25 * table["mean_se"]
    ).all()
    responses = res.sample(600, new, "response", seed=1)
    assert (np.abs(responses.mean(axis=1) - table["mean"]) < 4 * responses.sem(axis=1) + 0.02).all()
    assert (responses.std(axis=1) > means.std(axis=1)).all()
    assert responses.equals(res.sample(600, new, "response", seed=1))
