"""Tests and intervals when the signal is weak.

*Size* is how often a weight that is truly 0 has p < 0.05, and *power* the same for the largest
weight. *Weights* and *band* are the coverage of 95% intervals for the weights, and of the pointwise
band over the rows. A direction and its opposite are the same index, so the truth is given the sign
of the fit.
"""

import argparse
import time
import warnings

import numpy as np
import pandas as pd
from scipy import special

from benchmarks.common import in_parallel, report
from gplsiam import datasets, gam

GIVEN = ("weak", "bowl", "mixture", "rare")
# The family, the rows, how covariates follow from normal ones, and each index's weights and curve.
OWN = {
    "counts": ("poisson", 250, special.ndtr, [((2, -1, 0), lambda u: 0.3 * np.sin(1.5 * u))]),
    "two indices": (
        "gamma",
        800,
        lambda z: z,
        [((2, 1, 0), lambda u: 0.1 * u**2), ((3, 0, -1, 1), lambda u: 0.2 * np.tanh(2 * u))],
    ),
    "skewed": (
        "nb",
        1000,
        lambda z: np.exp(0.8 * z),
        [((3, 2, 1, 0, 0), lambda u: 0.3 * np.tanh(u))],
    ),
    "cohort": ("binomial", 8000, lambda z: z, [((2, 1, 0), lambda u: 0.3 * np.maximum(u, 0))]),
}


def simulate_own(name: str, seed: int) -> tuple[pd.DataFrame, datasets.Truth]:
    """Draw one of the scenarios that are not in `datasets`."""
    family, n, shape, indices = OWN[name]
    random = np.random.default_rng([seed, 13])
    data, alphas, values, curves = pd.DataFrame(index=range(n)), {}, {}, {}
    for j, (weights, curve) in enumerate(indices):
        names = [f"z{j}{i}" for i in range(len(weights))]
        data[names] = shape(
            0.9 * random.normal(size=(n, len(names))) + 0.45 * random.normal(size=(n, 1))
        )
        label = f"si({', '.join(names)})"
        alphas[label] = np.array(weights) / np.linalg.norm(weights)
        values[label] = u = data[names] @ alphas[label]
        curves[label] = (f := curve((u - u.mean()) / u.std())) - f.mean()
    eta = sum(curves.values())
    mean = special.expit(eta - 1) if family == "binomial" else np.exp(1 + eta)
    data["y"] = {
        "poisson": lambda: random.poisson(mean),
        "gamma": lambda: random.gamma(3, mean / 3),
        "nb": lambda: random.negative_binomial(3, 3 / (3 + mean)),
        "binomial": lambda: random.binomial(1, mean),
    }[family]()
    formula = "y ~ " + " + ".join(alphas)
    return data, datasets.Truth(
        formula, family, alphas, pd.DataFrame(values), pd.DataFrame(curves), mean
    )


def run(name: str, seed: int) -> list[dict]:
    """Judge each index of one replicate."""
    warnings.simplefilter("ignore")
    data, truth = simulate_own(name, seed) if name in OWN else datasets.simulate(name, seed=seed)
    res = gam(truth.formula, data, truth.family)
    start = time.perf_counter()
    weights = res.index_coefs
    ms = 1e3 * (time.perf_counter() - start)
    rows = []
    for label, alpha in truth.alpha.items():
        table = weights.loc[label]
        sign = np.sign(res.predict(which="index")[label].corr(truth.index[label]))
        band = res.smooth_estimates(label, data)
        shares = {
            "size": (table["pvalue"][alpha == 0] < 0.05).mean(),
            "power": table["pvalue"].iloc[alpha.argmax()] < 0.05,
            "weights": ((table["lower"] <= sign * alpha) & (sign * alpha <= table["upper"])).mean(),
            "band": truth.curves[label].between(band["lower"], band["upper"]).mean(),
        }
        rows.append({"scenario": name} | {k: float(v) for k, v in shares.items()} | {"ms": ms})
    return rows


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", default=[*GIVEN, *OWN])
    parser.add_argument("--replicates", type=int, default=500)
    parser.add_argument("--first", type=int, default=1000, help="the first seed")
    options = parser.parse_args()
    seeds = range(options.first, options.first + options.replicates)
    jobs = [(name, seed) for name in options.only for seed in seeds]
    runs = pd.DataFrame([row for rows in in_parallel(run, jobs) for row in rows])
    report("weak", runs.groupby("scenario", sort=False).mean().reset_index())


if __name__ == "__main__":
    main()
