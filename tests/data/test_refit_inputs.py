"""`refit` takes every row from the new frame, and all else as it was in the first fit."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from gplsiam import GPLSIAMError, gam


@pytest.fixture
def rows():
    random, n = np.random.default_rng(0), 200
    rows = pd.DataFrame({"x": random.normal(size=n), "g": random.choice(list("abc"), n)})
    return rows.assign(y=random.normal(rows["x"]), t=random.random(n))


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ x + offset(np.log(v))", {}),
        ("y ~ frame['x']", {}),
        ("y ~ s(frame.x)", {}),
        ("frame.y ~ x", {}),
        ("y ~ I(x * held['v'])", {}),
        ("y ~ times_v(x)", {}),
        ("y ~ x + (1 | labels)", {}),
        ("y ~ s(x, by=labels)", {}),
        ("y ~ x", {"dispersion": "~ v"}),
        ("y ~ x", {"subset": "v > 0.5"}),
        ("y ~ x", {"subset": "frame.x > 0"}),
    ],
)
def test_values_from_outside_the_frame_are_refused(rows, formula, options):
    v = rows["t"].to_numpy()
    context = {"v": v, "frame": rows, "held": {"v": v}, "labels": rows["g"].to_numpy(), "np": np}
    context["times_v"] = lambda x: x.to_numpy() * v
    res = gam(formula, rows, context=context, **options)
    with pytest.raises(GPLSIAMError, match="beside the data"):
        res.refit(rows.sample(frac=1, random_state=0).reset_index(drop=True))


@pytest.mark.parametrize("term", ["I(x - x.mean())", "I(x - frame.x.mean())", "centred(x)"])
def test_summaries_of_the_rows_are_allowed(rows, term):
    context = {"frame": rows, "centred": lambda x: x - x.mean()}
    res = gam(f"y ~ {term}", rows, context=context)
    assert_allclose(
        res.refit(rows[:150]).params, gam(f"y ~ {term}", rows[:150], context=context).params
    )


def test_later_edits_do_not_reach_a_refit(rows):
    scores, kept, size, ends = {"a": 0, "b": 0, "c": 1}, ["a", "c"], [4, 4], {"t": [0, 1]}

    def scaled(x):
        return x * size[0]

    formula = "y ~ g.map(scores) + scaled(x^3) + te(x, I(t^2), k=size) + s(t, bs='cc')"
    res = gam(formula, rows, subset="g.isin(kept)", knots=ends)
    scores["c"], size[0], ends["t"][1] = 10, 6, 2
    kept.append("b")
    assert_allclose(res.refit(rows).params, res.params, atol=0.02)


def test_a_lost_column_is_not_replaced_by_a_variable(rows):
    res = gam("y ~ x", rows, context={"x": rows["t"].to_numpy()})
    with pytest.raises(GPLSIAMError, match="'x' is not in the data"):
        res.refit(rows.drop(columns="x"))


def test_other_processes_get_the_variables_of_the_first_fit(rows):
    notebook = {"np": np, "knot": -1.0, "__name__": "__main__"}
    exec("def hinge(v): return np.maximum(v - knot, 0)", notebook)
    res = gam("y ~ hinge(x)", rows.assign(day=rows.index), context=notebook, time="day")
    scores = res.backtest(5, origins=2)
    notebook["knot"] = 1.0
    for fit in res.refit([rows.assign(day=rows.index)] * 2, n_jobs=2):
        assert_allclose(fit.params, res.params)
        assert_allclose(fit.predict(rows.assign(day=rows.index)), res.fittedvalues)
    pd.testing.assert_frame_equal(res.backtest(5, origins=2, n_jobs=2), scores)
