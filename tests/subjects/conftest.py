import numpy as np
import pandas as pd
import pytest

from benchmarks.problems.visits import simulate
from gplsiam import gam


@pytest.fixture(scope="module")
def trial():
    """Each subject has an intercept and a slope."""
    random = np.random.default_rng(5)
    who, t = np.divmod(np.arange(240), 6)
    own = random.multivariate_normal([0, 0], [[1, 0.2], [0.2, 0.25]], 40)[who]
    y = random.normal(own[:, 0] + (0.3 + own[:, 1]) * t, 0.5)
    return pd.DataFrame(
        {"id": who, "site": who % 4, "t": t, "arm": np.where(who % 2, "b", "a"), "y": y}
    )


@pytest.fixture(scope="module")
def binary():
    data = simulate("binomial", 300, 3, 0, 1.5)
    return data, gam("y ~ x + (1 | id)", data, "binomial")
