"""Run the Python examples of each page. Its text blocks must be what they print."""

import os
import re
from decimal import Decimal
from pathlib import Path
from unittest import mock

import matplotlib.pyplot as plt
import pytest

from benchmarks.common import markdown
from benchmarks.consistency import combinations
from gplsiam.families.registry import FAMILIES
from gplsiam.terms.registry import SMOOTHS

ROOT = Path(__file__).parents[1]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```$", page.read_text("utf-8"), re.M | re.S)


NUMBER = r"-?\d[\d,]*(?:\.\d+)?(?:e[-+]\d+)?"


def is_printed(shown, printed):
    """Words must be the same. A number may differ by 0.2%, or by one in its last digit."""
    words = re.split(NUMBER, " ".join(shown.split()))
    pattern = f"({NUMBER})".join(map(re.escape, words))
    return any(
        all(map(is_close, re.findall(NUMBER, shown), match.groups()))
        for match in re.finditer(pattern, " ".join(printed.split()))
    )


def is_close(shown, printed):
    expected, found = (Decimal(text.replace(",", "")) for text in (shown, printed))
    if "e+" in shown:
        # A λ that makes a curve straight is only known to be large.
        return found > 1e5
    last_digit = Decimal(10) ** expected.as_tuple().exponent if "." in shown else 0
    return abs(found - expected) <= max(last_digit, abs(expected) / 500)


def test_a_wrong_number_is_noticed():
    assert is_printed("edf  8.63 of 20", "The edf 8.64 of 20.")
    assert not is_printed("edf 8.63 of 20", "edf 8.73 of 20")
    assert not is_printed("edf 8.63 of 20", "edf 8.63 of 21")


def test_the_table_of_options_is_what_the_code_enforces():
    table = markdown(combinations.marks(combinations.refusals()))
    assert table in (ROOT / "docs/combinations.md").read_text("utf-8")


PAGES = [page for page in [ROOT / "README.md", *ROOT.glob("docs/*.md")] if blocks(page, "python")]


@pytest.mark.filterwarnings("ignore:The data send the coefficients of arm")
@pytest.mark.parametrize("page", sorted(PAGES), ids=lambda page: page.name)
def test_examples(page, tmp_path, real_data, monkeypatch, capsys):
    code = "\n".join(blocks(page, "python"))
    if "load_bike_sharing" in code:
        real_data("hour")
    if "GPLSIAM_DATA" in os.environ:
        monkeypatch.setenv("GPLSIAM_DATA", os.path.abspath(os.environ["GPLSIAM_DATA"]))
    monkeypatch.chdir(tmp_path)
    with mock.patch.dict(FAMILIES), mock.patch.dict(SMOOTHS):
        exec(compile(code, page.name, "exec"), {"__name__": "__main__"})
    plt.close("all")
    printed = capsys.readouterr().out
    assert sum("print(" in each for each in blocks(page, "python")) == len(blocks(page, "text"))
    for shown in blocks(page, "text"):
        assert shown.strip() and is_printed(shown, printed), printed
