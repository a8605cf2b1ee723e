"""`index()` in several terms, and `discover`."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
import scipy
from numpy.testing import assert_allclose

from benchmarks.recovery import discovery
from gplsiam import GPLSIAMError, anova, discover, gam, load
from gplsiam.sklearn import DiscoveringRegressor

pytestmark = pytest.mark.statistical

FORMS = {
    "s(index(a, b, c{}), by=g)": lambda d, u: np.select(
        [d.g == "q", d.g == "r"], [np.tanh(u), np.cos(u)]
    ),
    "te(index(a, b, c{}), x)": lambda d, u: np.tanh(u) * (1 + d.x / 2),
    "s(x) + s(x, by=index(a, b, c{}))": lambda d, u: u * np.sin(d.x) / 2,
}


@pytest.mark.parametrize("options", ["", ", name='mix', penalty='ridge'"])
@pytest.mark.parametrize("form", FORMS)
def test_each_form_finds_one_index_and_answers(make, tmp_path, form, options):
    data = make(600)
    mean = FORMS[form](data, data.a - 2 * data.b)
    data["y"] = np.random.default_rng(1).normal(mean, 0.3)
    res = gam("y ~ " + form.format(options), data)
    name = "mix" if options else "index(a, b, c)"
    assert_allclose(res.index_coefs.loc[name, "coef"], np.array([1, -2, 0]) / 5**0.5, atol=0.07)
    assert len(res.index_coefs) == 3 and list(res.predict(data, "index")) == [name]
    assert res.smooth_table["pvalue"].iloc[-1] < 1e-6 and np.std(res.predict() - mean) < 0.25
    effect = res.effect("x" if "x" in form[10:-9] or "x)" in form else "a", 1, 0).iloc[0]
    moved = [res.predict(data.assign(**{effect.index[0]: value})).mean() for value in (1, 0)]
    assert effect["estimate"] == pytest.approx(moved[0] - moved[1])
    assert len(res.index_effect(name, step=0.1)) and res.check()
    assert res.plot(residuals=True).axes and res.plot_index().axes
    plt.close("all")
    res.save(tmp_path / "model")
    assert name in str(res.summary()) == str(load(tmp_path / "model").summary())


def test_a_changing_slope_equals_scipys_regression(data):
    data["y"] = (data.a - 2 * data.b) * (1 + data.x / 2) + data.c
    res = gam("y ~ s(x, by=index(a, b), sp=1e12)", data)
    a, b = data.a - data.a.mean(), data.b - data.b.mean()
    best = scipy.optimize.least_squares(
        lambda p: data.y - p[0] - (np.cos(p[1]) * a + np.sin(p[1]) * b) * (p[2] + p[3] * data.x),
        [0, -1, 2, 1],
        jac="3-point",
    )
    covariance = np.linalg.inv(best.jac.T @ best.jac) * 2 * best.cost / 296
    curve = res.smooth_estimates(res.edf.index[0], data.assign(x=0.0)[:1]).iloc[0]
    assert_allclose([curve["fit"], curve["se"]], [best.x[2], covariance[2, 2] ** 0.5], 2e-3)


def test_one_index_serves_two_predictors_and_anova_tests_the_sharing(make):
    data = make(800)
    u = data.a - 2 * data.b
    data["y"] = np.tanh(u) + data.x * np.exp(0.4 * np.sin(u) - 1)
    res = gam(["y ~ s(index(a, b, c))", "~ s(index(a, b, c))"], data, "gaulss")
    assert_allclose(res.index_coefs["coef"], res.predictors[1].index_coefs["coef"])
    for turn, is_rejected in ((0, False), (1, True)):
        data["y"] = np.tanh(u + turn * data.c * (data.g == "q")) + 0.3 * data.x
        fits = [
            gam(f"y ~ {term}", data) for term in ("s(index(a, b, c), by=g)", "si(a, b, c, by=g)")
        ]
        assert (anova(*fits)["pvalue"].iloc[1] < 0.01) == is_rejected


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("s(index(a, b), x)", "can stand in"),
        ("s(index(a, b, k=5))", "belongs to the smooth"),
        ("s(index(a, b), sign=1)", "belongs inside"),
        ("s(index(a))", "two or more"),
        ("s(index(a, b, name='u')) + s(index(a, c, name='u'))", "Two different indices"),
    ],
)
def test_refusals(data, terms, message):
    with pytest.raises(GPLSIAMError, match=message):
        gam(f"y ~ {terms}", data)


def test_discover_recovers_a_structure():
    assert discovery.recovers("two indices", seed=0) and discovery.recovers("noise", seed=0)


def test_a_discovered_fit_is_an_ordinary_one(make):
    data = (
        make(500, 1)[["y", "x", "a", "b", "c", "g"]]
        .rename(columns={"a": "a 1"})
        .set_axis(np.arange(500) // 2)
    )
    res = discover("y ~ .", data, keep="g")
    assert res.formula == "y ~ g + si(`a 1`, b, k=10) + s(x)"
    assert_allclose(gam(res.formula, data).params, res.params)
    assert "ignore that" in res.notes[0] and res.selection["action"].iloc[0] == "start"
    assert res.stability(1).loc["si(`a 1`, b)"].tolist() == [1, True]
    assert discover("y ~ x + c", data, holdout=0.3).nobs == 150
    model = DiscoveringRegressor("x + c").fit(data.drop(columns="y"), data["y"])
    assert list(model.results_.edf.index) == ["s(x)"]


def test_the_rate_of_ewma_equals_scipys_regression(make, tmp_path):
    data = make(500).assign(city=np.repeat(["n", "s"], 250))

    def smoothed(rate):
        return data.groupby("city")["x"].transform(lambda own: own.ewm(alpha=rate).mean())

    data["y"] = 3 * smoothed(0.2) + 0.5 * data.c
    line = gam("y ~ s(ewma(x, by=city), sp=1e12)", data)
    best = scipy.optimize.least_squares(
        lambda p: data.y - p[0] - p[1] * smoothed(p[2]), [0, 1, 0.5], bounds=(-5, [5, 5, 1])
    )
    se = (np.linalg.inv(best.jac.T @ best.jac)[2, 2] * 2 * best.cost / 497) ** 0.5
    assert_allclose(
        line.index_coefs.loc[("ewma(x, by=city)", "rate"), ["coef", "se"]], [best.x[2], se], 3e-3
    )

    data["y"] = np.cos(4 * smoothed(0.07)) + 0.2 * data.c
    res = gam("y ~ s(ewma(x, by=city)) + si(a, b)", data)
    rate = res.index_coefs.iloc[-1]
    assert rate["lower"] < 0.07 < rate["upper"] < 0.09 and res.smooth_table["pvalue"].iloc[0] < 1e-6
    assert res.effect("x", 0.4, 0)["estimate"].iloc[0] == pytest.approx(np.cos(1.6) - 1, abs=0.15)
    assert_allclose(res.predict(data), res.predict())
    assert res.plot(residuals=True).axes and res.check() and len(res.influence())
    plt.close("all")
    res.save(tmp_path / "model")
    assert "newest row" in str(res.summary()) == str(load(tmp_path / "model").summary())


def test_an_ewma_with_no_memory_converges_at_the_fastest_rate(make):
    for seed in range(4):
        data = make(seed=seed).assign(y=lambda d: np.tanh(2 * d.a - 0.3 * d.a.shift()) + 0.3 * d.c)
        res = gam("y ~ s(ewma(a), k=6)", data)
        assert res.converged and res.n_iter < 30 and res.index_coefs["coef"].item() > 0.98


@pytest.mark.parametrize("gap", [0, 10, 26, 60, 365])
def test_ewma_equals_pandas_at_the_learnt_rate_after_a_gap(make, gap):
    data = make(400 + gap).rename_axis("t").reset_index()
    x = data.a.mask(data.t.between(200, 199 + gap))
    x[200 + gap] = 2
    data = data.assign(x=x, y=x.ewm(alpha=min(0.5, 3 / (gap + 1))).mean() + 0.01 * data.c).dropna()
    res = gam("y ~ s(ewma(x), sp=1e12)", data, time="t")
    mean = x.ewm(alpha=res.index_coefs["coef"].item()).mean()[data.index]
    assert_allclose(res.predict(), np.polyval(np.polyfit(mean, res.predict(), 1), mean), atol=5e-4)


def test_a_saved_ewma_keeps_its_own_half_lives(make, tmp_path, monkeypatch):
    data = make().assign(y=lambda d: np.tanh(d.a.ewm(alpha=0.3).mean()) + 0.1 * d.c)
    with monkeypatch.context() as patch:
        nodes = np.polynomial.chebyshev.chebpts1(20)  # as in format 3
        patch.setattr("gplsiam.data.covariates.HALF_LIFE_NODES", nodes)
        res = gam("y ~ s(ewma(a))", data)
        res.save(tmp_path / "model")
    assert_allclose(load(tmp_path / "model").predict(data), res.predict())
