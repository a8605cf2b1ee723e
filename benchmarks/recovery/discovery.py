"""How often `discover` recovers a structure among 12 covariates in 1,000 rows.

python -m benchmarks discovery [runs]
"""

import sys
import time

import numpy as np
import pandas as pd

from benchmarks.common import in_parallel, report
from gplsiam import discover

# By truth: its mean, and whether the labels of a fit's terms recover it.
TRUTHS = {
    "two indices": (
        lambda d: (
            1.5 * np.cos(0.8 * d.a - d.b + 0.6 * d.c)
            + 1.5 * np.tanh(1.5 * (d.d + d.e))
            + np.sin(1.5 * d.f)
            + 0.5 * d.g
        ),
        lambda labels: labels == {"si(a, b, c)", "si(d, e)", "s(f)", "g"},
    ),
    "additive": (
        lambda d: np.cos(d.a) + np.tanh(2 * d.b) + 0.3 * d.c**2 + 0.5 * d.d,
        lambda labels: not any(label.startswith("si(") for label in labels),
    ),
    "noise": (lambda d: 0.0, lambda labels: not labels),
}


def recovers(name: str, seed: int) -> bool:
    """Tell whether one search does."""
    mean, is_right = TRUTHS[name]
    random = np.random.default_rng([seed, 29])
    data = pd.DataFrame(random.normal(size=(1000, 12)), columns=list("abcdefghijkl"))
    res = discover(
        "y ~ .", data.assign(y=mean(data) + 0.7 * random.normal(size=1000)), progress=False
    )
    return is_right(set(res.predict(which="terms").columns) - {"Intercept"})


def _timed(name: str, seed: int) -> tuple[str, float, float]:
    start = time.process_time()
    return name, 100.0 * recovers(name, seed), time.process_time() - start


def main(runs: int = 20) -> None:
    found = in_parallel(_timed, [(name, seed) for name in TRUTHS for seed in range(runs)])
    table = pd.DataFrame(found, columns=["truth", "recovered, %", "seconds"])
    report("discovery", table.groupby("truth", sort=False).mean().reset_index())


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
