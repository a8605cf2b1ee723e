"""Fitted quantiles on held-out rows, against boosted quantile trees.

python -m benchmarks quantiles [runs]

The noise is skewed, and its spread varies along the index and with another covariate.
"""

import sys
import warnings

import numpy as np
import pandas as pd
from sklearn.ensemble import HistGradientBoostingRegressor

from benchmarks.common import in_parallel, report
from benchmarks.intervals.studies import SHAPES
from gplsiam import gam

LEVELS = (0.05, 0.5, 0.95)
SIZES = (500, 2000)
HELD_OUT = 10_000
NOISES = (
    lambda random, n: (random.gamma(2, size=n) - 2) / 2**0.5,
    lambda random, n: (random.lognormal(0, 0.7, n) - 1.28) / 1.02,
)


def judge(level: float, n: int, seed: int) -> dict:
    """Return the share of held-out rows below each side's quantile, and its pinball loss."""
    random = np.random.default_rng([seed, 27])
    data = pd.DataFrame(random.normal(size=(n + HELD_OUT, 5)), columns=list("abcdx"))
    weights = random.normal(size=4)
    u = data[list("abcd")] @ (weights / np.linalg.norm(weights))
    spread = 0.4 * np.exp(0.4 * np.tanh(u) + 0.2 * np.tanh(data.x))
    y = SHAPES[seed % 3](u) + 0.5 * np.sin(data.x) + spread * NOISES[seed % 2](random, len(u))
    trees = HistGradientBoostingRegressor(loss="quantile", quantile=level, random_state=0)
    with warnings.catch_warnings(action="ignore"):
        res = gam("y ~ s(x) + si(a, b, c, d)", data.assign(y=y)[:n], f"quantile({level})")
        fitted = {
            "": res.predict(data[n:]),
            "trees' ": trees.fit(data[:n], y[:n]).predict(data[n:]),
        }
    found = {"level": level, "rows": n}
    for side, quantiles in fitted.items():
        gaps = y[n:] - quantiles
        found[f"{side}below, %"] = 100 * np.mean(gaps < 0)
        found[f"{side}loss"] = np.mean(gaps * (level - (gaps < 0)))
    return found


def main(runs: int = 30) -> None:
    jobs = [(level, n, seed) for level in LEVELS for n in SIZES for seed in range(runs)]
    found = pd.DataFrame(in_parallel(judge, jobs))
    found["loss over trees'"] = found.pop("loss") / found.pop("trees' loss")
    report("quantiles", found.groupby(["level", "rows"], as_index=False).mean())


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
