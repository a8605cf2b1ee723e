import json
from pathlib import Path

import pandas as pd
import pytest

FOLDER = Path(__file__).parents[1] / "reference"


@pytest.fixture
def study():
    return pd.read_csv(FOLDER / "studies.csv")


@pytest.fixture(scope="session")
def in_r():
    return json.loads((FOLDER / "studies.json").read_text())
