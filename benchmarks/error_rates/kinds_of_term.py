"""How often `anova` rejects a true null at 5%, for every pair of nested kinds of term.

python -m benchmarks kinds_of_term [runs]
"""

import sys
import warnings

import numpy as np
import pandas as pd

from benchmarks.common import in_parallel, report
from gplsiam import anova, gam

# How `x` enters the formula, and a truth of that kind.
KINDS = {
    "absent": ("g", lambda d: 0 * d.x),
    "linear": ("g + x", lambda d: 0.6 * d.x),
    "smooth": ("g + s(x)", lambda d: np.sin(1.5 * d.x)),
    "lines by group": ("g + g:x", lambda d: 0.6 * d.x * np.where(d.g == "q", -1, 1)),
    "by group": ("g + s(x, by=g)", lambda d: np.sin(1.5 * d.x + (d.g == "q"))),
    "in an index": ("g + si(x, z)", lambda d: np.sin(d.x + d.z)),
    "index by group": ("g + si(x, z, by=g)", None),
}
LARGER = {
    "absent": list(KINDS)[1:],
    "linear": list(KINDS)[2:],
    "smooth": ["by group", "in an index", "index by group"],
    "lines by group": ["by group", "index by group"],
    "by group": ["index by group"],
    "in an index": ["index by group"],
}
BESIDE = {"alone": "", "a line": " + a", "a smooth": " + s(a)", "an index": " + si(a, b)"}
FAMILIES = ("gaussian", "poisson", "binomial")


def pvalues(small: str, seed: int, n: int = 300) -> dict:
    """Simulate one data set from the smaller model, and compare it with each larger one."""
    random = np.random.default_rng([seed, list(KINDS).index(small)])
    family = FAMILIES[seed % len(FAMILIES)]
    data = pd.DataFrame(random.uniform(-1.7, 1.7, (n, 4)), columns=list("xzab"))
    data["g"] = random.choice(["p", "q"], n)
    eta = KINDS[small][1](data) + 0.3 * (data.g == "q")
    data["y"] = {
        "gaussian": eta + random.normal(0, 0.7, n),
        "poisson": random.poisson(np.exp(0.7 + eta)),
        "binomial": random.binomial(1, 1 / (1 + np.exp(-eta))),
    }[family]
    with warnings.catch_warnings(action="ignore"):
        null = gam(f"y ~ {KINDS[small][0]}", data, family)
        return {
            (large, name): anova(
                null, gam(f"y ~ {KINDS[large][0]}{added}", data, family)
            ).pvalue.iloc[1]
            for large in LARGER[small]
            for name, added in BESIDE.items()
        }


def main(runs: int = 600) -> None:
    rows = []
    for small in LARGER:
        found = pd.DataFrame(in_parallel(pvalues, [(small, seed) for seed in range(runs)]))
        assert found.notna().all(axis=None)
        rows += [
            {"smaller": small, "larger": large}
            | {name: (found[large, name] < 0.05).mean() for name in BESIDE}
            for large in LARGER[small]
        ]
    report("kinds_of_term", pd.DataFrame(rows))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
