"""Bars of terms, shared scales, and factors against their average level."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

from gplsiam import GPLSIAMError, gam, pool


@pytest.fixture(autouse=True)
def closes_figures():
    yield
    plt.close("all")


def bars(figure):
    (ax,) = figure.axes
    assert ax.yaxis_inverted()
    return {t.get_text(): bar.get_width() for t, bar in zip(ax.get_yticklabels(), ax.patches)}


def test_bars_are_those_of_the_tables(fit, data):
    assert list(bars(fit.plot_importance()).items()) == list(fit.importance().items())
    assert list(bars(pool([fit, fit]).plot_importance(most=2))) == list(fit.importance().index[:2])
    row = {"g": "q", "x": -0.75, "a": 2.0, "b": 0.0, "c": 0.25}
    parts = fit.explain(row).iloc[0]
    assert list(bars(fit.plot_explanation(row)).items()) == [
        ("si(a, b, c)\nb = 0, a = 2, c = 0.25", parts["si(a, b, c)"]),
        ("s(x)\nx = -0.75", parts["s(x)"]),
        ("g = q", parts["g"]),
    ]
    few = bars(fit.plot_explanation(data.iloc[3], most=1))
    assert list(few)[1] == "2 more"
    assert_allclose(sum(few.values()) + parts["baseline"], fit.fittedvalues[3])


def test_a_row_is_one_with_a_prediction_or_ends_its_history(fit, data):
    with pytest.raises(GPLSIAMError, match="one row, and got 2"):
        fit.plot_explanation(data[:2])
    res = gam("y ~ si(lags(x, 1), k=5)", data)
    with pytest.raises(GPLSIAMError, match="no prediction"):
        res.plot_explanation(data[:2].assign(x=[np.nan, 1]))
    assert [*bars(res.plot_explanation(data[:5])).values()] == [res.explain(data[:5]).iloc[4, 1]]
    with pytest.raises(GPLSIAMError, match="no term to draw"):
        gam("y ~ 1", data).plot_importance()


def test_dollars_stay_text(data):
    data["$a^$"] = data["g"] + r"$\b$"
    res = gam("y ~ `$a^$`", data)
    for figure in (res.plot_importance(), res.plot_explanation(data[:1])):
        figure.canvas.draw()
        assert all(label.count("$") == label.count(r"\$") > 0 for label in bars(figure))


@pytest.mark.parametrize("term", ["g", "C(g, contr.sum)", "relevel(g, 'r')", "0 + g"])
def test_a_factor_is_drawn_against_its_average_level(data, term):
    res = gam(f"y ~ {term} + x", data, weights="w")
    shares = data.groupby("g")["w"].sum().to_numpy() / data["w"].sum()
    contrasts = np.column_stack([np.eye(3) - shares, np.zeros(3)])
    theirs = smf.wls("y ~ 0 + g + x", data, weights=data["w"]).fit(use_t=False).t_test(contrasts)
    table = res.linear_estimates(term.removeprefix("0 + "), alpha=0.1)
    expected = np.column_stack([theirs.effect, theirs.sd, theirs.conf_int(0.1)])
    assert_allclose(table.set_index("x").sort_index(), expected)
    ax = res.plot(all_terms=True, alpha=0.1, simultaneous=True).axes[0]
    assert_allclose(ax.lines[-1].get_ydata(), table["fit"])
    assert_allclose(np.array(ax.collections[0].get_segments())[..., 1], table[["lower", "upper"]])
    assert ax.texts[0].get_text() == "90% intervals, against the average"


def test_a_flag_under_few_clusters_has_the_limits_of_its_coefficient(data):
    data = data.assign(flag=data["a"] > 1, unit=data.index % 6)
    res = gam("y ~ x + flag + cluster(unit)", data)
    table = res.linear_estimates("flag").set_index("x")
    limits = res.conf_int().iloc[-1] * (1 - data["flag"].mean())
    assert_allclose(table.loc[True, ["lower", "upper"]], limits)
    with pytest.raises(GPLSIAMError, match="no linear term of one variable"):
        res.linear_estimates("unit")


def test_sharey_gives_each_predictor_one_scale(data):
    data["year"] = 2000 + data["a"]
    res = gam(["y ~ g + year + s(x, k=5) + s(c, k=5)", "~ s(b, k=5)"], data, "gaulss")
    assert len({ax.get_ylim() for ax in res.plot(all_terms=True).axes}) == 5
    *of_mean, of_scale = res.plot(all_terms=True, sharey=True).axes
    ((low, high),) = {ax.get_ylim() for ax in of_mean}
    assert of_scale.get_ylim() != (low, high)
    assert all(low < y < high for ax in of_mean for y in ax.lines[-1].get_ydata())
    x, y = of_mean[-1].lines[-1].get_data()
    assert_allclose(y, res.params["year"] * (x - data["year"].mean()), atol=1e-8)
    pooled = pool([res, res]).plot(sharey=True, exponentiate=True)
    assert len({ax.get_ylim() for ax in pooled.axes}) == 1
