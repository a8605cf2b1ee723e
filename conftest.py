"""Skip the docstring example that would download the bike data."""

import os
from pathlib import Path

import pytest


def pytest_runtest_setup(item):
    needs_bike = item.name == "gplsiam.datasets.bike.load_bike_sharing"
    if needs_bike and not Path(os.environ.get("GPLSIAM_DATA", ""), "hour.csv").is_file():
        pytest.skip("needs hour.csv in the folder that GPLSIAM_DATA names")
