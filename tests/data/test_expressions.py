"""An expression has pandas' value, or R's for its spellings and for gaps, wherever it is used."""

import ast
import re

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from gplsiam import GPLSIAM, GPLSIAMError, GPLSIAMWarning, gam, load

N = 60


def typed_table():
    random = np.random.default_rng(0)
    x, whole = random.uniform(0.5, 3, N), random.integers(1, 6, N)
    flag, label = random.random(N) < 0.5, random.choice(list("pqr"), N)
    hours = pd.to_timedelta(random.integers(0, 9000, N), "h")
    utc = pd.Timestamp("2021-01-01", tz="UTC") + hours
    columns = {
        "f64": x,
        "f32": random.uniform(0.5, 3, N).astype("float32"),
        "i64": whole,
        "i16": random.integers(1, 9, N).astype("int16"),
        "nullable_f": pd.array(random.uniform(0.5, 3, N), "Float64"),
        "nullable_i": pd.array(random.integers(1, 6, N), "Int64"),
        "arrow_f": pd.array(random.uniform(0.5, 3, N), "float64[pyarrow]"),
        "arrow_i": pd.array(random.integers(1, 6, N), "int64[pyarrow]"),
        "flag": flag,
        "nullable_b": pd.array(random.random(N) < 0.5, "boolean"),
        "text": label,
        "objects": pd.Series(random.choice(list("pqr"), N), dtype=object),
        "string": pd.array(random.choice(list("pqr"), N), "string"),
        "ranked": pd.Categorical(random.choice(list("pqr"), N), list("rpq"), ordered=True),
        "unranked": pd.Categorical(random.choice(list("pqr"), N), list("qzrp")),
        "naive": utc.tz_localize(None),
        "zoned": utc.tz_convert("Asia/Kolkata"),
        "month": utc.tz_localize(None).to_period("M"),
        "span": hours,
    }
    table = pd.DataFrame(columns)
    for name in ("f64", "nullable_i", "arrow_f", "nullable_b", "string", "ranked", "zoned"):
        table[name] = table[name].mask(random.random(N) < 0.08)
    return table.assign(y=random.normal(size=N)).set_axis(random.permutation(N) + 100)


TABLE = typed_table()


def among(*values):
    return st.sampled_from(values)


def combined(template, *parts):
    return st.builds(str.format, among(*template), *parts)


TEXT = among("text", "objects", "string", "ranked", "unranked")
DATES = among("naive", "zoned")
ATOMS = st.one_of(
    among("f64", "f32", "i64", "i16", "nullable_f", "nullable_i", "arrow_f", "arrow_i"),
    combined(["{}.dt.hour", "{}.dt.dayofyear", "{}.dt.weekday"], DATES),
    among("month.dt.quarter", "span.dt.days", "ranked.cat.codes", "unranked.cat.codes"),
    among("text.map(scores)", "string.str.len()", "(span / pd.Timedelta('30D'))"),
)
TESTS = st.one_of(
    among("flag", "nullable_b", "(~flag)", "(i64.astype(str) == '2')"),
    among("known(ranked > 'r', ranked)"),
    combined(["known({0} == 'q', {0})", "{}.isin(['p', 'r'])", "{}.isna()"], TEXT),
    combined(["known({0} > '2021-06-01', {0})"], DATES),
    combined(["known({0} > 2, {0})", "known({0}.between(1, 2), {0})", "{}.notna()"], ATOMS),
)
NUMBERS = st.recursive(
    ATOMS,
    lambda inner: st.one_of(
        combined(["({} + {})", "({} * {})", "({} - 2 * {})", "np.maximum({}, {})"], inner, inner),
        combined(["np.tanh({} / 2)", "{}.fillna(1)", "{}.clip(1, 2)", "halve({})"], inner),
        combined(["({} * {})"], inner, TESTS),
    ),
    max_leaves=3,
)
ORDINARY = st.one_of(NUMBERS, TESTS, combined(["({} & {})", "({} | {})"], TESTS, TESTS))
ACROSS_ROWS = combined(
    [
        *(
            "{0} - {0}.mean()",
            "known({0} > {0}.median(), {0})",
            "{0}.rank()",
            "{0}.shift(1)",
            "{0}.cumsum()",
        ),
        *("known({0} == {0}.max(), {0})", "{0}.duplicated()", "{0}.ffill()", "standardise({0})"),
    ],
    ATOMS,
)
CONTEXT = {
    "scores": {"p": 1.0, "q": 2.5, "r": -1.0},
    "halve": lambda values: values / 2,
    "standardise": lambda values: values / values.std(),
}


def in_pandas(source, table):
    """`known` marks a test, which pandas must be told has no value where its input has none."""
    names = {"np": np, "pd": pd, "known": lambda test, x: test.astype("boolean").mask(x.isna())}
    source = re.sub(r"(\w+)\.cat\.codes", r"\1.cat.codes.where(\1.notna())", source)
    value = pd.Series(eval(source, names | CONTEXT | dict(table.items())))
    return pd.Series(value.to_numpy(float, na_value=np.nan), table.index)


def plainly(source):
    class Plain(ast.NodeTransformer):
        def visit_Call(self, node):
            self.generic_visit(node)
            return node.args[0] if ast.unparse(node.func) == "known" else node

    return ast.unparse(Plain().visit(ast.parse(source)))


def check_everywhere(source, rows, folder, may_refuse):
    """An offset passes through the model unchanged, so its term shows the expression's value."""
    formula, expected = f"y ~ offset({plainly(source)})", in_pandas(source, TABLE)
    res = gam(formula, TABLE, context=CONTEXT)
    fitted = res.predict(which="terms")["offset"]
    pd.testing.assert_series_equal(fitted, expected.dropna(), check_names=False, rtol=1e-6)
    res.save(folder / "model")
    parts = dd.from_pandas(TABLE, npartitions=3, sort=False)
    subset = TABLE.iloc[rows]
    routes = [
        (lambda: res.predict(subset, "terms"), expected.iloc[rows]),
        (
            lambda: load(folder / "model", context=CONTEXT).predict(subset, "terms"),
            expected.iloc[rows],
        ),
        (lambda: res.predict(parts, "terms").compute(), expected),
        (lambda: gam(formula, parts, context=CONTEXT).predict(which="terms").compute(), fitted),
    ]
    for route, values in routes:
        try:
            assert_allclose(route()["offset"], values, rtol=1e-6)
        except GPLSIAMError:
            if not may_refuse:
                raise


ROWS = st.lists(st.integers(0, N - 1), min_size=1, max_size=8)


@settings(max_examples=60)
@given(ORDINARY, ROWS)
def test_ordinary_expressions_equal_pandas_everywhere(tmp_path_factory, source, rows):
    check_everywhere(source, rows, tmp_path_factory.getbasetemp(), may_refuse=False)


@settings(max_examples=25)
@given(ACROSS_ROWS, ROWS)
def test_expressions_across_rows_equal_pandas_or_are_refused(tmp_path_factory, source, rows):
    check_everywhere(source, rows, tmp_path_factory.getbasetemp(), may_refuse=True)


def value_of(source, table, **context):
    table = table.assign(y=np.sin(np.arange(len(table))))
    res = gam(f"y ~ offset({source})", table, context=context)
    return res.predict(which="terms")["offset"].reindex(table.index).to_numpy()


SMALL = pd.DataFrame(
    {
        "x": [-2.5, 0.5, 4.0, np.nan, 9.0],
        "i": np.array([100, 120, 3, 4, 5], "int8"),
        "p": [True, True, False, False, True],
        "q": [True, False, False, True, True],
        "g": pd.Categorical(["b", "a", "c", None, "b"], ["c", "b", "a"]),
    }
)
NA = np.nan


# The right-hand values are what R gives; exp10 is formulaic's.
@pytest.mark.parametrize(
    ("source", "expected"),
    [
        ("log(i, 10)", np.log10([100, 120, 3, 4, 5])),
        ("log(8, base=i)", np.log(8) / np.log([100, 120, 3, 4, 5])),
        ("p + q", [2, 1, 0, 1, 2]),
        ("p - q", [0, 1, 0, -1, 0]),
        ("-p", [-1, -1, 0, 0, -1]),
        ("exp(p)", np.exp([1, 1, 0, 0, 1])),
        ("i * i", [10000, 14400, 9, 16, 25]),
        ("i^-1", [0.01, 1 / 120, 1 / 3, 0.25, 0.2]),
        ("i^12", np.array([100.0, 120, 3, 4, 5]) ** 12),
        ("2 * i %% 7", [4, 2, 6, 8, 10]),
        ("-x %/% 2", [1, -1, -2, NA, -5]),
        ("g %in% c('a', 'c')", [0, 1, 1, 0, 0]),
        ("i %in% (c(1, 2) * 2)", [0, 0, 0, 1, 0]),
        ("i > 3 & i < 110", [1, 0, 0, 1, 1]),
        ("ifelse(x > 0, i, 0)", [0, 120, 3, NA, 5]),
        ("ifelse(p, x, 0)", [-2.5, 0.5, 0, 0, 9]),
        ("ifelse(is.na(x), 0, x)", [-2.5, 0.5, 4, 0, 9]),
        ("as.numeric(x > 0)", [0, 1, 1, NA, 1]),
        ("as.numeric(g) * 2", [4, 6, 2, NA, 4]),
        ("pmax(x, 0, p)", [1, 1, 4, NA, 9]),
        ("round(x)", [-2, 0, 4, NA, 9]),
        ("ceiling(x) + trunc(x) + sign(x)", [-5, 2, 9, NA, 19]),
        ("i / max(i)", np.array([100, 120, 3, 4, 5]) / 120),
        ("scale(i, 10000, FALSE)", np.array([100, 120, 3, 4, 5]) - 10000),
        ("exp10(p)", [10, 10, 1, 1, 10]),
    ],
)
def test_r_spellings_have_rs_values(source, expected):
    assert_allclose(value_of(source, SMALL), expected)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ np.log(o, x)", "overwrite"),
        ("y ~ sqrt(o, x)", "sqrt"),
        ("y ~ I(event & x > 0)", "R and Python read .* differently"),
        ("y ~ x - offset(o)", "cannot be subtracted"),
        ("y ~ x %in% (g + w)", "as an interaction"),
        ("y ~ s(a:b)", r"s\(a:b\)"),
        ("y | w ~ x", r"'\|'"),
        ("y ~ I(x.sort_values().to_frame().T)", "one value for each row"),
    ],
)
def test_what_could_be_misread_is_refused(data, formula, message):
    with pytest.raises(GPLSIAMError, match=message):
        gam(formula, data)


@pytest.mark.parametrize(
    ("written", "meant"),
    [
        ("y - o ~ x", "I(y - o) ~ x"),
        ("-y / w ~ x", "I(-y / w) ~ x"),
        ("y^2 ~ x", "I(y**2) ~ x"),
        ("y ~ g + x %in% g", "y ~ g + x:g"),
        ("y ~ log (o) + I(g == ')')", "y ~ log(o)"),
        ("y - o ~ .", "I(y - o) ~ x + g + w"),
    ],
)
def test_r_formulas(data, written, meant):
    data = data[["y", "o", "x", "g", "w"]]
    assert_allclose(gam(written, data).params, gam(meant, data).params)


def test_a_binomial_sum_suggests_cbind(data):
    with pytest.raises(GPLSIAMError, match="cbind"):
        gam("count + w ~ x", data, "binomial")


def test_an_unobserved_response_is_no_failure(data):
    assert gam("y > 0 ~ x", data.assign(y=data["y"].mask(data["w"] == 1)), "binomial").nobs == sum(
        data["w"] > 1
    )


@pytest.mark.parametrize("terms", ["scale(x)", "poly(x, 2)", "bs(x, df=5)", "I(center(x)**2)"])
def test_transforms_learn_from_the_rows_that_are_kept(data, terms):
    data["a"] = data["a"].mask(data["x"] > 1)
    data["x"] = data["x"].mask(data.index % 11 == 0)
    formula = f"y ~ {terms} + np.tanh(a)"
    expected = gam(formula, data.dropna()).params
    assert_allclose(gam(formula, data).params, expected)
    assert_allclose(gam(formula, dd.from_pandas(data, npartitions=3)).params, expected)


@pytest.mark.parametrize(
    "terms", ["I(x > x.quantile(0.999))", "I(x == x.min())", "w.map(w.value_counts())", "lag(x)"]
)
def test_dependence_on_other_rows_shows_in_a_long_table(make, terms):
    data = make(4000)
    with pytest.raises(GPLSIAMError, match="depends on the other rows"):
        gam(f"y ~ {terms}", data).predict(data[:9])


def test_dependence_that_shows_only_in_new_rows(data):
    res = gam("y ~ x.fillna(x.mean())", data)
    with pytest.raises(GPLSIAMError, match="depends on the other rows"):
        res.predict(data.assign(x=data["x"].mask(data.index == 3)))


def test_new_rows_take_the_dtypes_of_training():
    source = "zoned.dt.hour + (ranked > 'r') + ~flag + (i64.astype(str) == '2')"
    table = TABLE.dropna()
    res = gam(f"y ~ I({source})", table)
    new = table.astype({"ranked": object, "flag": int, "i64": float})
    new["zoned"] = new["zoned"].dt.tz_convert("UTC")
    assert_allclose(res.predict(new), res.fittedvalues)
    assert_allclose(res.predict(table.iloc[0]), res.fittedvalues.iloc[0])
    with pytest.raises(GPLSIAMError, match="'zoned' is of type"):
        res.predict(new.assign(zoned=table["naive"]))
    with pytest.raises(GPLSIAMError, match="no place among the categories"):
        res.predict(new.assign(ranked="new"))


def test_polars_keeps_its_time_zone():
    table = TABLE[["y", "zoned"]].dropna()
    frame = pl.from_pandas(table).with_columns(wide=pl.lit(1, pl.UInt64) * 2**63)
    assert_allclose(gam("y ~ zoned.dt.hour", frame).params, gam("y ~ zoned.dt.hour", table).params)


def test_periods_are_dates_in_a_smooth_and_levels_elsewhere():
    expected = gam("y ~ s(month)", TABLE.assign(month=TABLE["month"].dt.to_timestamp()))
    assert_allclose(gam("y ~ s(month)", TABLE).params, expected.params)
    assert "C(month)[T.2021-02]" in gam("y ~ C(month)", TABLE).params


def test_a_row_of_no_weight_need_not_be_finite(data):
    data["w"] -= 1
    res = gam("count / w ~ x + offset(log(w))", data, "quasipoisson", weights="w", missing="raise")
    assert res.nobs == (data["w"] > 0).sum()


def test_the_callers_values_are_copied(data):
    cuts, power = [0.0, 1.0], 2

    def bend(values):
        return np.abs(values) ** power + cuts[1] * values

    model = GPLSIAM.from_formula("y ~ np.digitize(a, cuts) + bend(x)", data)
    cuts[1], power = 5.0, 3
    res = model.fit()
    assert_allclose(res.predict(data), res.fittedvalues)


def test_a_loaded_model_notices_another_function(data, tmp_path):
    gam("y ~ f(x)", data, context={"f": lambda x: x > 0.5}).save(tmp_path / "model")
    with pytest.raises(GPLSIAMError, match="no longer gives the values"):
        load(tmp_path / "model", context={"f": lambda x: x > 1}).predict(data)


def test_a_cell_with_no_rows_is_not_predicted(data):
    seen = data[(data["g"] != "p") | (data["w"] != 1)]
    empty = ~data.index.isin(seen.index)
    for order in ("pqr", "rqp"):
        res = gam("y ~ g * C(w) + s(x)", seen.assign(g=pd.Categorical(seen["g"], list(order))))
        with pytest.warns(GPLSIAMWarning, match=f"mean of {empty.sum()} rows"):
            table = res.get_prediction(data).summary_frame()
        assert (table["mean"].isna() == empty).all() and "cell has no rows" in " ".join(res.notes)
