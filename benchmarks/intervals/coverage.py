"""How often 95% intervals cover the truth, and whether quantile residuals are standard normal.

The bands of rows, and the pointwise band of the grid, are judged against each row's true curve
value. The simultaneous band of the grid is judged against the true curve at the average row with
each value of the fitted index. "Same x" takes the true curve at the grid's own numbers, and so
adds the shift that an error in the weights gives to an index of uncentred covariates.
"""

import argparse
from collections.abc import Mapping
from itertools import product

import numpy as np
import pandas as pd
from scipy import interpolate, special, stats

from benchmarks.common import in_parallel, report
from gplsiam import GPLSIAMResults, datasets, gam

ALPHA = np.array([1, -1, 0.5]) / 1.5


def covered(band: Mapping, truth: np.ndarray) -> np.ndarray:
    """Mark the points at which a band holds the truth."""
    return (band["lower"] <= truth) & (truth <= band["upper"])


def weights_covered(res: GPLSIAMResults, label: str, alpha: np.ndarray) -> np.ndarray:
    """Mark the weights of one index whose interval holds the truth."""
    table = res.index_coefs.loc[label]
    return covered(table, alpha).to_numpy()


def run_scenario(scenario: str, n: int, seed: int) -> list[dict]:
    """Judge the intervals of each index in one replicate of the paper's scenarios, at default k."""
    data, truth = datasets.simulate(scenario, n, seed)
    res, rows = gam(truth.formula.replace(", k=10", ""), data, truth.family), []
    fitted = res.predict(which="index")
    for label, alpha in truth.alpha.items():
        u, curve = truth.index[label].to_numpy(), truth.curves[label].to_numpy()
        true_at = interpolate.CubicSpline(np.sort(u), curve[u.argsort()])
        grid, whole = (res.smooth_estimates(label, simultaneous=s) for s in (False, True))
        read_off = {end: np.interp(fitted[label], grid["x"], grid[end]) for end in grid}
        average_row = np.polyval(np.polyfit(fitted[label], u, 1), grid["x"])
        shares = {
            "rows": covered(res.smooth_estimates(label, data), curve).mean(),
            "grid": covered(read_off, curve).mean(),
            "same x": covered(grid, true_at(grid["x"])).mean(),
            "all rows": covered(res.smooth_estimates(label, data, simultaneous=True), curve).all(),
            "whole grid": covered(whole, true_at(average_row)).all(),
            "weights": weights_covered(res, label, alpha).mean(),
        }
        rows.append({"scenario": scenario, "n": n} | {k: 100.0 * v for k, v in shares.items()})
    return rows


def respond(family: str, eta: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """Draw from the negative binomial (θ = 3), Tweedie (p = 1.5, scale 1) or beta (φ = 15)."""
    mu = special.expit(eta) if family == "beta" else np.exp(1 + eta)
    if family == "nb":
        return random.negative_binomial(3, 3 / (3 + mu))
    if family == "beta":
        return random.beta(15 * mu, 15 * (1 - mu))
    return random.gamma(random.poisson(2 * mu**0.5), 0.5 * mu**0.5)


def run_family(family: str, seed: int) -> tuple[np.ndarray, np.ndarray, float]:
    """Return which weights are covered, the quantile residuals and the family's parameter."""
    random = np.random.default_rng([seed, 3])
    data = pd.DataFrame(random.normal(size=(800, 4)), columns=list("xabc"))
    eta = 0.3 * data["x"] + np.sin(1.5 * data[list("abc")] @ ALPHA)
    res = gam("y ~ x + si(a, b, c)", data.assign(y=respond(family, eta, random)), family)
    (parameter,) = res.family_params.values()
    residuals = res.resid_quantile(seed=seed).to_numpy()
    return weights_covered(res, "si(a, b, c)", ALPHA), residuals, parameter


def judge_family(family: str, replicates: int) -> dict:
    """Sum up one family's replicates."""
    runs = in_parallel(run_family, [(family, seed) for seed in range(replicates)], family)
    weights, residuals, parameters = map(np.array, zip(*runs))
    return {
        "family": family,
        "weights covered, %": 100 * weights.mean(),
        "median parameter": np.median(parameters),
        "residual mean": round(residuals.mean(), 3),
        "residual sd": residuals.std(),
        "Shapiro-Wilk rejects, %": 100 * np.mean(stats.shapiro(residuals, axis=1).pvalue < 0.05),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=1000)
    replicates = parser.parse_args().replicates
    jobs = list(product(datasets.SCENARIOS[:3], (200, 800), range(replicates)))
    runs = pd.DataFrame([row for rows in in_parallel(run_scenario, jobs) for row in rows])
    report("coverage", runs.groupby(["scenario", "n"], sort=False).mean().reset_index())
    families = [judge_family(family, replicates) for family in ("nb", "tweedie", "beta")]
    report("coverage_families", pd.DataFrame(families))


if __name__ == "__main__":
    main()
