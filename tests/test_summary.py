from xml.etree import ElementTree

import pytest

from gplsiam import gam


def test_shows_each_part_and_no_spline_coefficient(fit):
    text = str(fit.summary())
    for part in ("Linear coefficients", "Index coefficients", "Smooth terms", "Notes", "g[T.q]"):
        assert part in text
    for value in (fit.params["g[T.q]"], fit.params["si(a, b, c).b"], fit.bse["si(a, b, c).b"]):
        assert f"{value:.4f}" in text
    assert "s(x).1" not in text and repr(fit.summary()) == text
    assert len(fit.summary().tables) == 4 and "g[T.q]" in fit.summary().as_csv()


@pytest.mark.parametrize("unit", [1e-12, 1, 1e12])
def test_fits_in_80_columns(data, unit):
    name = "a_rather_long_name_" * 5
    data = data.rename(columns={"a": name}).assign(y=data["y"] * unit, g=data["g"] * 30)
    lines = str(gam(f"y ~ g * x + si({name}, b, by=g)", data).summary()).splitlines()
    assert max(map(len, lines)) == 80


def test_names_stay_text(data):
    data["g"] = data["g"].map({"p": "$a", "q": "50%_a", "r": "<b>x</b>"})
    summary = gam("y ~ 0 + g + s(x, by=g)", data).summary()
    page = ElementTree.fromstring(summary._repr_html_())
    assert "s(x):g[<b>x</b>]" in "".join(page.itertext())
    assert [bold.text for bold in page.iter("b")] == ["GPLSIAM Results"]
    latex = summary.as_latex()
    assert r"50\%\_a" in latex and r"\$a" in latex and "<b>" not in latex
