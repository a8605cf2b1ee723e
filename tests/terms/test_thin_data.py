"""Basis functions, levels and quantile groups with few rows or none."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from gplsiam import GPLSIAMError, GPLSIAMWarning, gam


@pytest.mark.parametrize(
    ("term", "ends"),
    [("s(o, bs='ps', k=25)", [-0.4, 0.9]), ("s(o, bs='cr')", np.linspace(-1, 1.5, 15))],
)
def test_a_line_stays_a_line_on_knots_beyond_its_rows(data, term, ends):
    data["y"] = 4 * data.o + data.c / 4
    res = gam(f"y ~ {term}", data, knots={"o": ends})
    assert res.edf.item() < 3
    assert_allclose(res.predict({"o": [-0.1, 0.6]}), [-0.4, 2.4], atol=0.3)


@pytest.mark.parametrize("function", ["t2", "ti", "te"])
def test_a_gap_in_a_margin_leaves_a_plane_smooth(data, function):
    data["u"] = data.o + 0.5 * (data.o > 0.25)
    data["y"] = data.u + data.a + data.c
    assert gam(f"y ~ a + u + {function}(u, a, w, bs='ps', k=c(14, 4, 4))", data).edf_total < 16


def test_groups_that_share_a_smoothness_share_a_basis(data):
    data["u"] = data.o * data.g.map({"p": 1, "q": 0.5, "r": 0.2})
    res = gam("y ~ s(u, by=g, k=6, id=1)", data)
    assert len({res.smooth_estimates(label, n=2)["x"].iloc[-1] for label in res.edf.index}) == 1


@pytest.mark.parametrize("side", [1, -1])
def test_a_value_that_fills_quantile_groups_is_a_group_of_its_own(data, side):
    data["dose"] = side * np.maximum(side * data.c, 0.1)
    data["y"] = data.a + (data.dose != side * 0.1) + data.b / 9
    res = gam("y ~ si(a, dose, q=4, sp=1e9)", data)
    assert res.effect("dose", [side * 0.2], side * 0.1)["estimate"].item() > 0.3
    assert "ties leave dose with 3 groups" in " ".join(res.notes)


def test_a_level_that_the_mean_goes_through_keeps_a_scale(data):
    data.loc[5, "g"] = "alone"
    with pytest.warns(GPLSIAMWarning, match="few rows"):
        res = gam("y ~ g + a", data, dispersion="~ g")
    others = gam("y ~ g + a", data.drop(5), dispersion="~ g")
    assert_allclose([res.params["a"], res.bse["a"]], [others.params["a"], others.bse["a"]], 0.02)


@pytest.mark.parametrize("term", ["s(id, by=g, bs='re')", "s(x, id, by=g, bs='fs', k=3)"])
def test_a_group_lists_its_own_random_levels(data, term):
    data["id"] = data.g + data.w.astype(str)
    res = gam(f"y ~ {term}", data)
    table = res.smooth_estimates(res.edf.index[1], n=3)
    assert set(table.get("x2", table["x"])) == {"q1", "q2", "q3"}


def test_numbered_subjects_are_no_coordinate(data):
    with pytest.raises(GPLSIAMError, match=r"C\(w\)"):
        gam("y ~ s(x, w, bs='fs')", data)


def test_a_rare_covariate_is_seen_by_the_search_on_a_sample(make, monkeypatch):
    data = make(6000).assign(rare=lambda d: 1.0 * (d.index % 1500 == 7))
    data["y"] += 1.5 * data.rare
    whole = gam("y ~ s(x) + g + si(a, b, rare)", data)
    monkeypatch.setattr("gplsiam.search.subsample._MOST_ROWS_SEARCHED", 600)
    monkeypatch.setattr("gplsiam.search.subsample._FIRST_SIZE", 600)
    sampled = gam(whole.formula, data)
    assert (
        sampled.index_coefs["coef"] @ whole.index_coefs["coef"] > 0.999
        and abs(sampled.aic - whole.aic) < 3
    )


def test_a_shape_and_selection_keep_a_clear_curve(data):
    plain, selected = (
        gam("y ~ s(x) + si(a, b, k=6, shape='increasing')", data, select=own)
        for own in (False, True)
    )
    assert selected.deviance == pytest.approx(plain.deviance, rel=0.02)


def test_groups_that_differ_in_an_index_have_a_note(data):
    assert not any("crude" in note for note in gam("y ~ si(a, b, by=g)", data).notes)
    data["a"] += data.g == "q"
    assert any("crude" in note for note in gam("y ~ si(a, b, by=g)", data).notes)
    assert not any("crude" in note for note in gam("y ~ s(a, by=g)", data).notes)
