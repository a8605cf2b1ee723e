import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from benchmarks.problems.lag_truths import Truth, city

FOLDER = Path(__file__).parents[1] / "reference"


@pytest.fixture(scope="session")
def cities():
    return pd.read_csv(FOLDER / "lags.csv")


@pytest.fixture(scope="session")
def in_dlnm():
    return json.loads((FOLDER / "lags.json").read_text())


@pytest.fixture(scope="session")
def truth():
    return Truth.drawn("heat and cold", np.random.default_rng(0))


@pytest.fixture(scope="session")
def days(truth):
    return city(truth, np.random.default_rng(1))
