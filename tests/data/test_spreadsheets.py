"""Files as spreadsheets save them, read with a plain `pd.read_csv`."""

import io

import pandas as pd
import pytest
from numpy.testing import assert_allclose

from gplsiam import GPLSIAMError, gam

FORMULA = "y ~ g + c + s(x) + si(a, b)"


@pytest.fixture
def text(make):
    return (
        make(120)[["y", "g", "c", "x", "a", "b"]].round(3).to_csv(index=False, lineterminator="\n")
    )


def fit(text):
    return gam(FORMULA, pd.read_csv(io.BytesIO(text.encode())))


def cell(text, column, value):
    header, first, rest = text.split("\n", 2)
    cells = first.split(",")
    cells[header.split(",").index(column)] = value
    return "\n".join([header, ",".join(cells), rest])


CLEAN = {
    "byte-order mark": lambda t: "\ufeff" + t,
    "CRLF": lambda t: t.replace("\n", "\r\n"),
    "blank rows": lambda t: t.replace("\n", "\n\n", 5) + ",,,,,\n,,,,,\n",
    "a row of n/a": lambda t: t + "n/a,p,N/A,1,1,#N/A\n",
    "padded headers": lambda t: t.replace(",x,", ", x ,", 1),
    "padded numbers": lambda t: t.replace(",0.", ", 0."),
}
REFUSED = {
    "semicolons": (lambda t: t.replace(",", ";"), "sep=';'"),
    "decimal commas": (lambda t: t.replace(",", ";").replace(".", ","), "decimal=','"),
    "tabs": (lambda t: t.replace(",", "\t"), "tabs"),
    "title row": (lambda t: "Survey 2024,,,,,\n" + t, "title row"),
    "bare title row": (lambda t: "Survey 2024\n" + t, "title row"),
    "n.a. in a smooth": (lambda t: cell(t, "x", "n.a."), r"x.*'n\.a\.'"),
    "dash in a linear term": (lambda t: cell(t, "c", "-"), "c.*'-'"),
    "quoted decimal comma": (lambda t: cell(t, "y", '"1,5"'), "y.*'1,5'"),
    "padded level": (lambda t: t.replace(",p,", ",p ,", 3), "'p '"),
    "cased level": (lambda t: t.replace(",p,", ",P,", 3), "'P'"),
}


@pytest.mark.parametrize("kind", CLEAN)
def test_gives_the_clean_result(text, kind):
    assert_allclose(fit(CLEAN[kind](text)).params, fit(text).params)


@pytest.mark.parametrize("kind", REFUSED)
def test_names_the_cause(text, kind):
    change, message = REFUSED[kind]
    with pytest.raises(GPLSIAMError, match=message):
        fit(change(text))
