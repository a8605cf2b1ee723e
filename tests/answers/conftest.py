import numpy as np
import pandas as pd
import pytest


@pytest.fixture
def people():
    """Forty clusters in ten strata, whose members are alike."""
    random, n = np.random.default_rng(0), 600
    data = pd.DataFrame(random.normal(size=(n, 3)), columns=list("xab"))
    cluster = np.arange(n) // 15
    eta = 0.5 * data["x"] + random.normal(0, 0.6, 40)[cluster]
    life = random.exponential(np.exp(-eta))
    return data.assign(
        cluster=cluster,
        stratum=cluster // 4,
        w=random.uniform(50, 150, n),
        g=np.resize(list("pqr"), n),
        y=random.normal(eta),
        count=random.poisson(np.exp(eta)),
        time=np.minimum(life, 2),
        event=life < 2,
    )
