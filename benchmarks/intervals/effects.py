"""How often the 95% intervals of contrasts and effects cover the truth, and z against lm's t."""

import argparse
import warnings
from itertools import product

import numpy as np
import pandas as pd
from scipy.special import expit

from benchmarks.common import in_parallel, report
from gplsiam import gam

FORMULA = "y ~ g + s(x, by=g) + si(a, b, c)"
# The family, the rows, and the size of the signal.
CASES = {
    "gaussian": ("gaussian", 600, 1.0),
    "weak gaussian": ("gaussian", 600, 0.35),
    "poisson": ("poisson", 600, 0.5),
    "binomial": ("binomial", 1500, 1.0),
}
MEANS = {"gaussian": lambda eta: eta, "poisson": np.exp, "binomial": expit}


def group_curve(x: pd.Series, is_q: pd.Series | bool) -> pd.Series:
    return np.sin(1.5 * x) + is_q * 0.3 * x**2


def run(case: str, seed: int) -> dict:
    """Return the share of each kind of interval that covers, in one replicate."""
    warnings.simplefilter("ignore")
    family, n, size = CASES[case]
    random = np.random.default_rng([seed, 17])
    data = pd.DataFrame(random.normal(size=(n, 3)), columns=list("abc"))
    data = data.assign(x=random.uniform(-2, 2, n), g=random.choice(["p", "q"], n))

    def eta(rows: pd.DataFrame) -> pd.Series:
        u = 0.8 * rows["a"] + 0.6 * rows["b"]
        return 0.3 + size * (np.logaddexp(0, 2 * u) / 2 + group_curve(rows["x"], rows["g"] == "q"))

    mean = MEANS[family]
    draw = {"gaussian": random.normal, "poisson": random.poisson}.get(family)
    y = draw(mean(eta(data))) if draw else random.binomial(1, mean(eta(data)))
    res = gam(FORMULA, data.assign(y=y), family)
    at = [-1.5, -0.5, 1.0, 1.5]
    moved = [data.assign(a=value) for value in at]
    raised = data.assign(**{name: data[name] + 1 for name in "abc"})
    difference = res.smooth_difference("s(x):g[q]", "s(x):g[p]", n=30)
    centred = [
        group_curve(difference["x"], level == "q")
        - group_curve(data["x"][data["g"] == level], level == "q").mean()
        for level in "qp"
    ]
    iqr = {name: data[name].quantile(0.75) - data[name].quantile(0.25) for name in "abc"}
    stepped = data.assign(**{name: data[name] + step for name, step in iqr.items()})
    high, middle = (data.assign(**data[list("abc")].quantile(q)) for q in (0.9, 0.5))
    slopes = (eta(data.assign(a=data["a"] + 1e-6)) - eta(data)) / 1e-6
    by_group = (eta(data.assign(x=1.0)) - eta(data.assign(x=0.0))).groupby(data["g"]).mean()
    pairs = {
        "contrast": (res.contrast(data[:20], data[20:21]), eta(data[:20]) - eta(data)[20]),
        "effect": (
            res.effect("a", at, 0),
            [(eta(m) - eta(data.assign(a=0))).mean() for m in moved],
        ),
        "effect on the mean": (
            res.effect("a", at, 0, which="mean"),
            [(mean(eta(m)) - mean(eta(data.assign(a=0)))).mean() for m in moved],
        ),
        "index_effect": (res.index_effect("si(a, b, c)"), (eta(raised) - eta(data)).mean()),
        "smooth_difference": (difference, size * (centred[0] - centred[1])),
        "slope": (res.slope("a"), slopes.mean()),
        "step": (res.index_effect(step=iqr), (eta(stepped) - eta(data)).mean()),
        "quantiles": (res.index_effect(quantiles=[0.9]), (eta(high) - eta(middle)).mean()),
        "difference": (
            res.effect("x", [1], 0, "g", difference=True),
            by_group["q"] - by_group["p"],
        ),
    }
    if family != "gaussian":
        pairs["ratio"] = (
            res.effect("a", at, 0, which="mean", ratio=True),
            [mean(eta(m)).mean() / mean(eta(data.assign(a=0))).mean() for m in moved],
        )
    return {"case": case} | {
        name: 100 * ((table["lower"] <= truth) & (truth <= table["upper"])).mean()
        for name, (table, truth) in pairs.items()
    }


def against_t(slope: float, seed: int) -> dict:
    """Return the largest relative gap between a weight's z and the t of the linear model."""
    random = np.random.default_rng([seed, 19])
    data = pd.DataFrame(
        random.normal(size=(400, 4)) + 0.6 * random.normal(size=(400, 1)), columns=list("abcd")
    )
    data["y"] = random.normal(slope * (data @ [0.8, 0.4, 0.4, 0]))
    res = gam("y ~ si(a, b, c, d)", data)
    t = gam("y ~ a + b + c + d", data).tvalues[1:].to_numpy()
    gap = np.abs(np.abs(res.index_coefs["z"].to_numpy() / t) - 1).max()
    is_straight = res.edf.item() < 1.05
    return {
        "slope": slope,
        "fitted straight, %": 100.0 * is_straight,
        "gap": 100 * gap if is_straight else np.nan,
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=500)
    seeds = range(parser.parse_args().replicates)
    runs = pd.DataFrame(in_parallel(run, list(product(CASES, seeds))))
    report("effects", runs.groupby("case", sort=False).mean().reset_index())
    lines = pd.DataFrame(in_parallel(against_t, list(product((0.25, 1.0), seeds)))).groupby("slope")
    table = lines.agg({"fitted straight, %": "mean", "gap": "max"})
    report("straight_lines", table.rename(columns={"gap": "largest gap, %"}).reset_index())


if __name__ == "__main__":
    main()
