"""How often the tests reject at 5%: on pure noise, and against three weak curves."""

import argparse
import warnings
from itertools import product

import numpy as np
import pandas as pd
from scipy.special import expit

from benchmarks.common import in_parallel, report
from gplsiam import GPLSIAMWarning, gam

N, FAMILIES = 400, ("gaussian", "poisson", "binomial")
ALPHA, TURNED = np.array([1, -1, 1, 1]) / 2, np.array([1, -1, 1.4, 0.2]) / 2
# Each has a standard deviation of one for a standard normal argument.
CURVES = {
    "noise": lambda u: 0 * u,
    "linear": lambda u: u,
    "quadratic": lambda u: (u**2 - 1) / 2**0.5,
    "oscillating": lambda u: 2**0.5 * np.sin(3 * u),
}
WEAK = 0.25  # the curve's standard deviation over that of the noise


def draw(seed: int) -> tuple[pd.DataFrame, np.random.Generator]:
    """Return independent normal covariates and two groups."""
    random = np.random.default_rng([seed, 5])
    data = pd.DataFrame(random.normal(size=(N, 4)), columns=list("abcd"))
    return data.assign(g=np.arange(N) % 2), random


def respond(family: str, signal: pd.Series, random: np.random.Generator) -> np.ndarray:
    """Draw a response. `signal` is in standard deviations of the noise at the central mean."""
    if family == "gaussian":
        return random.normal(signal)
    if family == "poisson":
        return random.poisson(4 * np.exp(signal / 2))
    return random.binomial(1, expit(2 * signal))


def pvalue(test: str, family: str, curve: str, seed: int) -> float:
    """Run one test on one simulated data set."""
    warnings.simplefilter("ignore", GPLSIAMWarning)
    data, random = draw(seed)
    u = data["a"] if test == "s(a)" else data[list("abcd")] @ ALPHA
    y = respond(family, WEAK * CURVES[curve](u), random)
    return gam(f"y ~ {test}", data.assign(y=y), family).smooth_table["pvalue"].iloc[0]


def equality_pvalue(family: str, curve: str, equal: bool, seed: int) -> float:
    """Test two groups for equal indices, under a clear curve. Unequal ones are 26° apart."""
    warnings.simplefilter("ignore", GPLSIAMWarning)
    data, random = draw(seed)
    data = pd.concat([data, draw(seed + 10**6)[0]], ignore_index=True)
    z = data[list("abcd")]
    u = (z @ ALPHA).where(equal | (data["g"] == 0), z @ TURNED)
    y = respond(family, 0.75 * CURVES[curve](u), random)
    res = gam("y ~ si(a, b, c, d, by=g)", data.assign(y=y), family)
    return float(res.test_equal_indices().pvalue)


def rate(function, arguments: tuple, runs: int) -> float:
    """Return the percentage of runs that reject."""
    pvalues = np.array(in_parallel(function, [(*arguments, seed) for seed in range(runs)]))
    assert np.isfinite(pvalues).all()
    return 100 * np.mean(pvalues < 0.05)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=1000, help="for size; power takes a fifth")
    runs = parser.parse_args().runs
    rows = [
        {"test": test, "family": family}
        | {c: rate(pvalue, (test, family, c), runs if c == "noise" else runs // 5) for c in CURVES}
        for test, family in product(("s(a)", "si(a, b, c, d)"), FAMILIES)
    ]
    report("rejection", pd.DataFrame(rows))
    rows = [
        {"indices": "equal" if equal else "26° apart", "family": family}
        | {
            c: rate(equality_pvalue, (family, c, equal), runs if equal else runs // 5)
            for c in list(CURVES)[1:]
        }
        for equal, family in product((True, False), FAMILIES)
    ]
    report("rejection_equal_indices", pd.DataFrame(rows))


if __name__ == "__main__":
    main()
