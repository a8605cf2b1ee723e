"""How often each note on structure and distribution appears, in clear cases and in sound fits.

python -m benchmarks notes [runs]
"""

import sys
import warnings

import numpy as np
import pandas as pd
from scipy.special import expit

from benchmarks.common import in_parallel, report
from gplsiam import gam

# By note: a phrase of it, a formula, a family, and a response whose flaw has the size `f`.
CASES = {
    "sign": (
        "reject the sign",
        "si(a, b, c, sign=1)",
        "gaussian",
        lambda d, r, f: np.tanh(d.a + 0.5 * d.b - 0.6 * f * d.c) + 0.4 * d.e,
    ),
    "shape": (
        "reject the shape",
        "s(a, shape='increasing')",
        "gaussian",
        lambda d, r, f: np.tanh(2 * d.a) - 0.8 * f * d.a.clip(0) + 0.4 * d.e,
    ),
    "second index": (
        "second index",
        "si(a, b, c)",
        "gaussian",
        lambda d, r, f: 2 * np.tanh(d.a + d.b) + 0.25 * f * (d.b - d.c) ** 2 + 0.5 * d.e,
    ),
    "zeros": (
        "are zero",
        "s(a)",
        "poisson",
        lambda d, r, f: r.poisson(np.exp(0.7 + np.sin(d.a))) * (r.random(len(d)) > 0.25 * f),
    ),
    "tails": (
        "tails are heavier",
        "s(a)",
        "gaussian",
        lambda d, r, f: np.sin(d.a) + (r.standard_t(2.5, len(d)) if f else d.e),
    ),
    "matched sets": (
        "matched sets",
        "a + s(set, bs='re')",
        "binomial",
        lambda d, r, f: (
            1 * ((d.a + d.e).groupby(d["set"]).rank() == 5) if f else r.binomial(1, expit(d.a))
        ),
    ),
}


def appears(name: str, is_flawed: bool, seed: int) -> bool:
    """Tell whether one fit has the note."""
    phrase, terms, family, response = CASES[name]
    random = np.random.default_rng([seed, 25])
    data = pd.DataFrame(random.normal(size=(500, 4)), columns=list("abce")).assign(
        set=np.arange(500) // 5
    )
    with warnings.catch_warnings(action="ignore"):
        res = gam(f"y ~ {terms}", data.assign(y=response(data, random, is_flawed)), family)
        return phrase in " ".join(res.notes)


def main(runs: int = 100) -> None:
    jobs = [
        (name, flawed, seed) for name in CASES for flawed in (True, False) for seed in range(runs)
    ]
    rates = 100 * np.reshape(in_parallel(appears, jobs), (len(CASES), 2, runs)).mean(axis=2)
    report(
        "notes",
        pd.DataFrame(
            {"note": list(CASES), "clear cases, %": rates[:, 0], "sound fits, %": rates[:, 1]}
        ),
    )


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
