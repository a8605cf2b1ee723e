"""How often `anova` rejects at 5%, when the smaller model is true and when it is not.

python -m benchmarks nested [runs]
"""

import sys
import warnings

import numpy as np
import pandas as pd

from benchmarks.common import in_parallel, report
from gplsiam import anova, gam

# The smaller model, the larger, the smaller's true η, and what the alternative adds to it.
PAIRS = {
    "a line inside an index": (
        "a + b + c",
        "si(a, b, c)",
        lambda d: 0.5 * (d.a + d.b - d.c),
        lambda d: 0.08 * (d.a + d.b - d.c) ** 2,
    ),
    "an index inside a wider one": (
        "si(a, b)",
        "si(a, b, c, e)",
        lambda d: np.sin(d.a + d.b),
        lambda d: np.sin(d.a + d.b + 0.35 * d.c) - np.sin(d.a + d.b),
    ),
    "a weak index inside a wider one": (
        "si(a, b)",
        "si(a, b, c)",
        lambda d: 0.15 * np.tanh(d.a + d.b),
        lambda d: 0.2 * d.c**2,
    ),
    "one index against one for each group": (
        "g + si(a, b)",
        "g + si(a, b, by=g)",
        lambda d: np.sin(d.a + d.b) + 0.3 * (d.g == "q"),
        lambda d: (d.g == "q") * (np.sin(d.a + 0.2 * d.b) - np.sin(d.a + d.b)),
    ),
    "two curves against those and an index": (
        "s(a) + s(b)",
        "s(a) + s(b) + si(a, b)",
        lambda d: np.sin(d.a) + 0.3 * d.b**2,
        lambda d: 0.15 * (d.a + d.b) ** 2,
    ),
}
FAMILIES = ("gaussian", "poisson", "binomial")


def pvalue(pair: str, family: str, is_null: bool, seed: int, n: int = 400) -> float:
    """Simulate one data set and compare the two fits."""
    small, large, truth, departure = PAIRS[pair]
    random = np.random.default_rng([seed, FAMILIES.index(family)])
    data = pd.DataFrame(random.uniform(-1.7, 1.7, (n, 4)), columns=list("abce"))
    data["g"] = random.choice(["p", "q", "r"], n)
    eta = truth(data) + (0 if is_null else departure(data))
    if family == "gaussian":
        data["y"] = eta + random.normal(0, 0.7, n)
    elif family == "poisson":
        data["y"] = random.poisson(np.exp(0.7 + eta))
    else:
        data["y"] = random.binomial(1, 1 / (1 + np.exp(-2 * eta)))
    with warnings.catch_warnings(action="ignore"):
        fits = [gam(f"y ~ {terms}", data, family) for terms in (small, large)]
    return anova(*fits)["pvalue"].iloc[1]


def main(runs: int = 500) -> None:
    rows = []
    for pair in PAIRS:
        row = {"models": pair}
        for family in FAMILIES:
            found = in_parallel(pvalue, [(pair, family, True, seed) for seed in range(runs)])
            row[f"size, {family}"] = np.mean(np.array(found) < 0.05)
        found = in_parallel(pvalue, [(pair, "gaussian", False, seed) for seed in range(runs // 5)])
        rows.append(row | {"power, gaussian": np.mean(np.array(found) < 0.05)})
    report("nested", pd.DataFrame(rows))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
