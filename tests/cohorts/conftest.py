import json
from pathlib import Path

import pandas as pd
import pytest

REFERENCE = Path(__file__).parents[1] / "reference"


@pytest.fixture(scope="session")
def people():
    data = pd.read_csv(REFERENCE / "cohorts.csv")
    return data.assign(
        cause=pd.Categorical.from_codes(data["status"], ["censored", "relapse", "death"])
    )


@pytest.fixture(scope="session")
def in_r():
    return json.loads((REFERENCE / "cohorts.json").read_text())
