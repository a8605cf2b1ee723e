"""An index in each of its places, and `ewma`: misses, coverage, and the test of shared weights.

python -m benchmarks forms [runs]

Each run draws its weights, its shapes, its family and 300 to 1,500 rows.
"""

import sys
import warnings

import numpy as np
import pandas as pd

from benchmarks.common import in_parallel, report
from benchmarks.intervals.studies import SHAPES
from gplsiam import anova, gam

INDEX = "index(a, b, c)"
SHARED = f"y ~ s({INDEX}, by=g)"
# By form: its formulas, and its predictor from the data, the index and two shapes.
FORMS = {
    "a curve for each group": (SHARED, lambda d, u, f, g: np.where(d.g == "p", f(u), g(u))),
    "a surface": (f"y ~ te({INDEX}, x, k=(14, 4))", lambda d, u, f, g: f(u) * (1 + 0.4 * d.x)),
    "a changing slope": (f"y ~ s(x) + s(x, by={INDEX})", lambda d, u, f, g: 0.5 * u * (1 + g(d.x))),
    "mean and spread": ([f"y ~ s({INDEX})", f"~ s({INDEX})"], lambda d, u, f, g: f(u)),
    "ewma": ("y ~ s(ewma(a))", lambda d, u, f, g: f(u)),
}


def simulate(form: str, seed: int):
    """Return data with the true predictor `eta`, the family, and the true weights or rate."""
    random = np.random.default_rng([seed, 29, list(FORMS).index(form)])
    n = int(random.integers(300, 1500))
    data = pd.DataFrame(random.normal(size=(n, 3)), columns=list("abc"))
    data = data.assign(b=data.b + 0.5 * data.a, x=random.uniform(-1.7, 1.7, n))
    data["g"] = random.choice(["p", "q"], n)
    if form == "ewma":
        truth = np.exp(random.uniform(np.log(0.03), np.log(0.7), 1))
        u = data.a.ewm(alpha=truth[0]).mean()
    else:
        truth = random.normal(size=3)
        truth /= np.linalg.norm(truth)
        u = data[list("abc")] @ truth
    u = (u - u.mean()) / u.std()
    data["eta"] = FORMS[form][1](data, u, *random.choice(SHAPES, 2))
    if form == "mean and spread":
        return (
            data.assign(y=random.normal(data.eta, 0.6 * np.exp(0.5 * np.tanh(u)))),
            "gaulss",
            truth,
        )
    if seed % 2:
        return data.assign(y=random.normal(data.eta, 0.7)), "gaussian", truth
    data["eta"] = 1 + 0.7 * data["eta"]
    return data.assign(y=random.poisson(np.exp(data.eta))), "poisson", truth


def judge(form: str, seed: int) -> dict:
    """Return the rates of one run, in percent."""
    data, family, truth = simulate(form, seed)
    with warnings.catch_warnings(action="ignore"):
        res = gam(FORMS[form][0], data, family)
        weights = res.index_coefs
        rows = res.get_prediction(which="linear").summary_frame()
        rates = {"unconverged": not res.converged}
        if FORMS[form][0] == SHARED:
            separate = gam("y ~ si(a, b, c, by=g)", data, family)
            rates["sharing rejected"] = anova(res, separate)["pvalue"].iloc[1] < 0.05
    if form == "ewma":
        fitted, true = (data.a.ewm(alpha=rate).mean() for rate in (weights["coef"].item(), *truth))
    else:
        fitted, true = (data[list("abc")] @ own for own in (weights["coef"].to_numpy(), truth))
        truth = truth * np.sign(fitted.corr(true))
    rates |= {
        "missed": abs(fitted.corr(true)) < 0.95,
        "weights": np.mean((weights["lower"] <= truth) & (truth <= weights["upper"])),
        "predictor": data["eta"].between(rows["mean_ci_lower"], rows["mean_ci_upper"]).mean(),
    }
    return {"study": form} | {name: 100.0 * rate for name, rate in rates.items()}


def main(runs: int = 300) -> None:
    jobs = [(form, seed) for form in FORMS for seed in range(runs)]
    found = pd.DataFrame(in_parallel(judge, jobs))
    report("forms", found.groupby("study", sort=False, as_index=False).mean())


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
