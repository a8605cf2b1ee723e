"""Run the Python examples of each page. Its text blocks must be what they print, digits aside."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```$", page.read_text("utf-8"), re.M | re.S)


def words(text):
    return " ".join(re.sub(r"<?-?\d[\d.,]*(e[-+]\d+)?", "0", text).split())


PAGES = [page for page in [ROOT / "README.md", *ROOT.glob("docs/*.md")] if blocks(page, "python")]


@pytest.mark.parametrize("page", sorted(PAGES), ids=lambda page: page.name)
def test_examples(page, tmp_path, real_data):
    code = "\n".join(blocks(page, "python"))
    if "load_bike_sharing" in code:
        real_data("hour")
    environment = os.environ | {"MPLBACKEND": "agg", "PYTHONUTF8": "1"}
    if "GPLSIAM_DATA" in environment:
        environment["GPLSIAM_DATA"] = os.path.abspath(environment["GPLSIAM_DATA"])
    command = [
        sys.executable,
        "-W",
        "error::UserWarning",
        "-W",
        "error::RuntimeWarning",
        "-c",
        code,
    ]
    run = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
    for shown in blocks(page, "text"):
        assert shown.strip() and words(shown) in words(run.stdout)
