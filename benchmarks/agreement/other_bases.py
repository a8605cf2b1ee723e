"""Adaptive smooths and Markov random fields, here and in mgcv: how far apart, and how fast.

The *gap* is the largest difference of the linear predictors, in mgcv's standard errors.
"""

import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.common import median_time, report, run_r
from gplsiam import gam

MODELS = [
    ("y ~ s(x, bs='ad', k=40)", "gaussian"),
    ("count ~ s(x, bs='ad', k=40)", "poisson"),
    ("y ~ s(region, bs='mrf', xt=list(nb=nb))", "gaussian"),
    ("count ~ s(x, k=20, bs='ps') + s(region, bs='mrf', xt=list(nb=nb))", "poisson"),
]


def rows(n, side):
    random = np.random.default_rng(n)
    x, region = random.random(n), np.arange(n) % side**2
    eta = np.sin(6 * x) / 2 + 2 * np.exp(-((x - 0.6) ** 2) / 0.002)
    eta += np.sin(4 * (region % side) / side) * np.cos(4 * (region // side) / side) / 2
    y, count = random.normal(eta, 0.4), random.poisson(np.exp(1 + eta / 2))
    return pd.DataFrame({"x": x, "region": region, "y": y, "count": count})


def compared(path, n, side, formula, family):
    (data := rows(n, side)).to_csv(path, index=False)
    theirs = run_r("other_bases.R", path, side, formula, family)
    places = np.transpose(divmod(np.arange(side**2), side))
    nb = {i: np.flatnonzero(abs(places - own).sum(axis=1) == 1) for i, own in enumerate(places)}
    fit = partial(gam, formula, data, family, context={"nb": nb})
    gaps = (fit().predict(which="linear") - theirs["fit"]) / theirs["se"]
    seconds = median_time(fit, 3)
    return {
        "model": formula,
        "n": n,
        "regions": side**2,
        "gap": gaps.abs().max(),
        "ms": 1000 * seconds,
        "over gam": seconds / theirs["gam"][0],
        "over bam": seconds / theirs["bam"][0],
    }


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "rows.csv"
        found = [compared(path, *size, *each) for size in ((500, 7), (3000, 14)) for each in MODELS]
    report("other_bases", pd.DataFrame(found))


if __name__ == "__main__":
    main()
