"""Intervals under `rho="estimate"` when a share of a series is absent.

The covariates have the autocorrelation 0.8. Rows are absent one by one, or in spells of about ten.
"""

import argparse
import warnings
from itertools import product

import numpy as np
import pandas as pd
from scipy import stats

from benchmarks.common import in_parallel, report
from benchmarks.error_rates.noise import series
from gplsiam import gam

STEPS = 1_000
TRUTH = {"Intercept": 1.0, "x": 0.3}
CASES = [("gaussian", 0.5), ("gaussian", 0.9), ("gaussian", -0.5), ("poisson", 0.7)]


def one_fit(family: str, rho: float, absent: float, spell: int, seed: int) -> dict:
    """Return whether each interval holds the truth."""
    random = np.random.default_rng([seed, spell, int(100 * absent), int(100 * rho) + 100])
    data = pd.DataFrame({"t": np.arange(STEPS), **{n: series(random, 0.8, STEPS) for n in "xz"}})
    data = data[np.repeat(random.random(STEPS // spell) >= absent, spell)]
    curve = 0.4 * np.sin(1.5 * data["z"])
    curve -= curve.mean()
    eta, noise = TRUTH["Intercept"] + TRUTH["x"] * data["x"] + curve, series(random, rho, STEPS)
    noise = noise[data["t"]]
    y = (
        eta + noise
        if family == "gaussian"
        else stats.poisson.ppf(stats.norm.cdf(noise), np.exp(eta))
    )
    with warnings.catch_warnings(action="ignore"):
        res = gam("y ~ x + s(z)", data.assign(y=y), family, time="t", rho="estimate")
    limits = res.conf_int()
    band = res.get_prediction(which="linear").summary_frame().iloc[:, 2:4].to_numpy()
    found = {
        name: limits.loc[name].iloc[0] < own < limits.loc[name].iloc[1]
        for name, own in TRUTH.items()
    }
    found["predictor"] = np.mean((band[:, 0] < eta) & (eta < band[:, 1]))
    return {"family": family, "rho": rho, "absent": absent, "spell": spell} | found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=500)
    count = parser.parse_args().replicates
    cells = product(CASES, (0.1, 0.3, 0.5), (1, 10), range(count))
    found = pd.DataFrame(in_parallel(one_fit, [(*case, *rest) for case, *rest in cells]))
    table = (
        100 * found.groupby(["family", "rho", "absent"], sort=False)[[*TRUTH, "predictor"]].mean()
    )
    report("gaps", table.round(1).reset_index())


if __name__ == "__main__":
    main()
