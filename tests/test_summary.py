import csv
import io
from xml.etree import ElementTree

import pytest
from statsmodels.iolib.summary2 import summary_col

from gplsiam import gam


def test_shows_each_part_and_no_spline_coefficient(fit):
    text = str(fit.summary())
    for part in ("Linear coefficients", "Index coefficients", "Smooth terms", "Notes", "g[T.q]"):
        assert part in text
    for value in (fit.params["g[T.q]"], fit.params["si(a, b, c).b"], fit.bse["si(a, b, c).b"]):
        assert f"{value:.4f}" in text
    assert "s(x).1" not in text and repr(fit.summary()) == text
    assert len(fit.summary().tables) == 4 and "g[T.q]" in fit.summary().as_csv()


def test_weights_are_printed_as_in_their_table(fit):
    lines = str(fit.summary()).splitlines()
    rows = {cells[0]: cells[1:] for cells in map(str.split, lines) if cells}
    for name in "abc":
        weight = fit.index_coefs.loc["si(a, b, c)"].loc[name]
        assert rows[name][:3] == [f"{weight.coef:.4f}", f"{weight.se:.4f}", f"{weight.z:.2f}"]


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


def test_tables_can_be_edited_and_text_added(fit):
    summary = fit.summary()
    summary.tables[1][1][0].data = "Baseline"
    del summary.tables[2]
    summary.add_extra_txt(["Fitted to <old> data."])
    for text in (summary.as_text(), summary.as_html(), summary.as_latex(), summary.as_csv()):
        assert "Baseline" in text and "Fitted to" in text and "Index weights have" in text
        assert "Index coefficients" not in text


def test_csv_reads_back_and_runs_nothing(data):
    data["g"] = data["g"].map({"p": "a", "q": 'b, "c"', "r": "d"})
    res = gam("y ~ g + `@x` + si(a, b)", data.rename(columns={"x": "@x"}))
    rows = {row[0]: row[1:] for row in csv.reader(io.StringIO(res.summary().as_csv())) if row}
    assert float(rows['g[T.b, "c"]'][0]) == pytest.approx(res.params.iloc[1], abs=1e-4)
    assert "'@x" in rows and len(rows["si(a, b)"]) == 5


def test_each_table_escapes_names(data):
    table = gam("y ~ `<i>_1`", data.rename(columns={"x": "<i>_1"})).summary().tables[1]
    assert "&lt;i&gt;_1" in table.as_html() and r"\_1" in table.as_latex_tabular()


def test_summary_col(data):
    fits = [gam("y ~ x", data), gam("y ~ x + si(a, b)", data)]
    assert f"{fits[1].params['x']:.4f}" in summary_col(fits, stars=True).as_text()
