import io

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from gplsiam import GPLSIAMError, GPLSIAMWarning, gam


@pytest.fixture(autouse=True)
def leaves_settings_alone():
    before = dict(plt.rcParams)
    yield
    plt.close("all")
    assert dict(plt.rcParams) == before


def test_curves_are_those_of_the_table(fit):
    figure = fit.plot(residuals=True)
    for ax, label in zip(figure.axes, fit.edf.index, strict=True):
        assert ax.get_title().startswith(label)
        assert_allclose(ax.lines[-1].get_xydata(), fit.smooth_estimates(label)[["x", "fit"]])
    weight = fit.index_coefs["coef"].iloc[0]
    assert figure.axes[1].get_xlabel().startswith(f"{weight:.3g} a − ")


def test_groups_share_a_scale(data):
    axes = gam("y ~ s(x) + si(a, b, by=g)", data).plot("si(a, b)").axes
    assert len(axes) == 3 and len({ax.get_ylim() for ax in axes}) == 1


def test_the_users_axes(fit):
    figure, axes = plt.subplots(2, 3)
    assert fit.plot(ax=axes[0, :2]) is fit.plot_index(ax=axes[0, 2]) is figure
    assert fit.plot_diagnostics(ax=axes[1]) is figure
    assert all(ax.has_data() for ax in axes.flat) and plt.get_fignums() == [figure.number]
    with pytest.raises(GPLSIAMError, match="2 matplotlib axes"):
        fit.plot(ax=axes[0, 0])


def test_weights_are_those_of_the_table(fit):
    points = fit.plot_index().axes[0].containers[0].lines[0]
    assert_allclose(points.get_xdata().astype(float), fit.index_coefs["std_coef"])


@pytest.mark.parametrize(
    ("response", "family", "images"), [("y", "gaussian", 0), ("event", "binomial", 1)]
)
def test_diagnostics_are_points_or_a_density(data, response, family, images):
    res = gam(f"{response} ~ s(x)", data, family)
    fitted, order, worm = res.plot_diagnostics().axes
    assert len(fitted.images) == len(order.images) == images
    assert len(worm.collections) == (5 if images else 1)
    assert len(res.diagnostics()) == 300 * (40 if images else 1)


def test_quasi_diagnostics_say_what_they_show(data):
    with pytest.warns(GPLSIAMWarning, match="deviance"):
        figure = gam("count ~ s(x)", data, "quasipoisson").plot_diagnostics()
    assert figure.axes[0].get_ylabel() == "Deviance residual"


def test_many_rows_are_thinned(make):
    table = gam("y ~ x", make(140_000)).diagnostics()
    assert 19_000 < len(table) < 21_000 and table["row"].is_monotonic_increasing
    assert table["row"].max() > 139_000


def test_every_kind_of_term_draws_with_awkward_names(data):
    data["g"] = data["g"].map({"p": r"$\nope$", "q": "50%_a", "r": "<b>x</b>"})
    data["day"] = pd.Timestamp("2020-06-01") + pd.to_timedelta(100 * data["x"], "D")
    data["site"] = np.arange(300) % 40
    terms = "s(day) + si(a, b, by=g) + te(c, o) + s(site, bs='re') + s(w, bs='re')"
    res = gam(f"y ~ {terms}", data)
    figure = res.plot(residuals=True, simultaneous=True)
    for each in (figure, res.plot_index()):
        each.savefig(io.BytesIO(), dpi=40)
    assert "2020" in " ".join(x.get_text() for x in figure.axes[0].get_xticklabels())


@pytest.mark.parametrize("method", ["plot", "plot_index"])
def test_nothing_to_draw(data, method):
    with pytest.raises(GPLSIAMError, match="no s"):
        getattr(gam("y ~ x", data), method)()


def test_a_long_index_keeps_its_group_and_its_whole_formula(data):
    names = {short: f"{short}_measured_at_the_northern_station" for short in "abcx"}
    res = gam(f"y ~ si({', '.join(names.values())}, by=g)", data.rename(columns=names))
    for level, ax in zip("pqr", res.plot().axes):
        assert f"g[{level}]" in ax.get_title().replace("\n", "")
        assert all(name in ax.get_xlabel() for name in names.values())


def test_a_legend_keeps_names_that_start_with_an_underscore(data):
    figure = gam("y ~ si(a, b, by=_g)", data.rename(columns={"g": "_g"})).plot_index()
    texts = figure.axes[0].get_legend().get_texts()
    assert [text.get_text() for text in texts] == ["_g[p]", "_g[q]", "_g[r]"]


def texts(figure):
    return [text.get_text() for ax in figure.axes for text in ax.texts]


def test_each_panel_names_its_band(fit):
    assert texts(fit.plot()) == ["95% pointwise band"] * 2
    named = texts(fit.plot("s(x)", simultaneous=True, intercept=True, alpha=0.1))
    assert named == ["90% simultaneous band, with the intercept"]


def test_an_effect_is_drawn_from_its_table(fit, make):
    figure = fit.plot_effect("a", by="g", which="mean")
    table = fit.effect("a", by="g", which="mean")
    seen = make().query("g == 'q'")["a"]
    own = table[(table["g"] == "q") & table["a"].between(seen.min(), seen.max())]
    assert_allclose(figure.axes[0].lines[1].get_xydata(), own[["a", "estimate"]])
    assert texts(figure) == ["95% pointwise band"] and figure.axes[0].get_xlabel() == "a"
    levels = fit.plot_effect("g", exponentiate=True).axes[0]
    assert [label.get_text() for label in levels.get_xticklabels()] == list("pqr")
    assert len(fit.plot_effect("g", "x").axes[0].get_legend().get_texts()) == 3
    surface = fit.plot_effect("a", "b")
    assert len(surface.axes) == 2 and surface.axes[0].get_ylabel() == "b"


def test_a_far_outlier_does_not_hide_the_curve(data):
    data.loc[0, "x"] = 9999
    res = gam("y ~ s(x)", data)
    for figure in (res.plot(), res.plot_effect("x")):
        ax = figure.axes[0]
        left, right = (ax.transData + ax.transAxes.inverted()).transform([[-2, 0], [2, 0]])[:, 0]
        assert right - left > 0.15


def overlaps(figure):
    """Return the texts that meet another, or leave the figure."""
    figure.draw_without_rendering()
    shown = []
    for ax in figure.axes:
        shown += [ax.title, ax.xaxis.label, ax.yaxis.label, *ax.texts]
        shown += ax.get_legend().get_texts() if ax.get_legend() else []
        for axis in (ax.xaxis, ax.yaxis):
            low, high = sorted(axis.get_view_interval())
            ticks = zip(axis.get_ticklocs(), axis.get_ticklabels())
            shown += [text for at, text in ticks if low <= at <= high]
    shown = [text for text in shown if text.get_text()]
    boxes = [text.get_window_extent().padded(-1) for text in shown]
    return [
        text.get_text()
        for text, box in zip(shown, boxes)
        if box.count_overlaps(boxes) > 1 or figure.bbox.count_contains(box.corners()) < 4
    ]


def test_long_names_many_weights_and_many_groups_do_not_overlap():
    random = np.random.default_rng(0)
    names = [f"urinary_concentration_of_metabolite_{i:02}_ug_per_litre" for i in range(40)]
    data = pd.DataFrame(random.normal(size=(2000, 40)), columns=names)
    x, g = names[0], "recruitment_centre"
    data[g] = [f"University Hospital of District {i % 20:02}" for i in range(2000)]
    data["arm"] = ["the usual care of the hospital", "the new treatment"] * 1000
    data["y"] = random.normal(data[names].sum(axis=1) / 6, 0.5)
    wide = gam(f"y ~ s({g}, bs='re') + si({', '.join(names)})", data)
    grouped = gam(f"y ~ si({x}, {names[1]}, by={g}, sp=1e6)", data)
    figures = [wide.plot(), wide.plot_index(), grouped.plot(), grouped.plot_index()]
    figures += [grouped.plot_effect(x, by=g), wide.plot_effect(g), wide.plot_effect(x, names[1])]
    figures += [gam(f"y ~ s({x}, by=arm)", data).plot_effect(x, by="arm")]
    assert [overlaps(figure) for figure in figures] == [[]] * len(figures)
    assert len({ax.get_title().partition("edf")[0] for ax in figures[2].axes}) == 20
    assert [text.get_text() for text in figures[1].axes[0].get_yticklabels()] == names
