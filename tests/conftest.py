import os
from pathlib import Path

import matplotlib
import numpy as np
import pandas as pd
import pytest
from hypothesis import HealthCheck, settings

from benchmarks.problems import real_models
from gplsiam import gam

matplotlib.use("agg")
settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def real_data():
    def read(name):
        folder = os.environ.get("GPLSIAM_DATA")
        if not folder or not (Path(folder) / f"{name}.csv").is_file():
            pytest.skip(f"needs {name}.csv in the folder that GPLSIAM_DATA names")
        return real_models.read(name)

    return read


@pytest.fixture(scope="session")
def bike(real_data):
    return real_data("hour")


@pytest.fixture(scope="session")
def bike_paper(bike):
    return gam(real_models.BIKE, bike, "binomial", method="paper")


@pytest.fixture(scope="session")
def reference():
    return pd.read_csv(Path(__file__).parent / "reference" / "data.csv")


def make_data(n=300, seed=0):
    random = np.random.default_rng(seed)
    data = pd.DataFrame(random.normal(size=(n, 4)), columns=["x", "a", "b", "c"])
    data["g"] = random.choice(["p", "q", "r"], n)
    data["w"] = random.integers(1, 4, n)
    data["o"] = random.uniform(0, 0.5, n)
    eta = np.sin(data["x"]) + np.tanh(data["a"] - 2 * data["b"]) + 0.5 * (data["g"] == "q")
    data["y"] = eta + random.normal(0, 0.3, n)
    data["count"] = random.poisson(np.exp(1 + 0.5 * eta))
    data["event"] = random.binomial(1, 1 / (1 + np.exp(-1.5 * eta)))
    data["positive"] = random.gamma(8, np.exp(0.5 * eta) / 8)
    data["fraction"] = random.beta(10 / (1 + np.exp(-eta)), 10 / (1 + np.exp(eta)))
    return data


@pytest.fixture(scope="session")
def make():
    return make_data


@pytest.fixture
def data():
    return make_data()


@pytest.fixture(scope="session")
def fit():
    return gam("y ~ g + s(x) + si(a, b, c)", make_data())
