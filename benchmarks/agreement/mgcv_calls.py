"""Fit calls in mgcv's syntax both here and in mgcv, and compare fits, times and `select=`.

The *gap* is the root mean squared difference of the linear predictors, in mgcv's standard errors.
"""

import argparse
import json
import subprocess
import tempfile
import time
import warnings
from itertools import cycle
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import expit

from benchmarks.common import in_parallel, report, run_r
from gplsiam import gam

REFERENCE = Path(__file__).parents[2] / "tests" / "reference" / "mgcv_calls.csv"
RESPONSES = [
    ("y", "gaussian()"),
    ("count", "poisson(link = log)"),
    ("amount", 'Gamma(link = "log")'),
    ("event", 'binomial("probit")'),
    ("spread", "nb()"),
]
DAY = {"knots": {"hour": [0, 24]}}
TERMS = [
    ("s(lon, lat)", {}),
    ("s(lon, lat, k=50) + s(a)", {"gamma": 1.4}),
    ("s(lon, lat, by=g, k=15) + g", {}),
    ("s(lon, lat, by=b, k=12) + s(a)", {}),
    ("s(a, b, c, k=40)", {}),
    ("s(lon, lat, m=3, k=25)", {}),
    ("s(lon, lat, k=12, fx=TRUE)", {}),
    ("s(lon, lat, bs='ts') + s(c, bs='ts')", {}),
    ("s(lon, lat, bs='gp', k=40, m=c(3, 20))", {}),
    ("s(lon, lat, bs='gp', m=c(-2, 30, 1.5), k=30)", {}),
    ("s(a, bs='gp', m=1) + s(b, bs='gp', m=5)", {}),
    ("s(lon, lat, bs='ds', m=c(1, 0.5), k=40)", {}),
    ("s(a, bs='ds') + s(lon, lat, bs='ds')", {"select": True}),
    ("s(lat, lon, bs='sos', k=30)", {}),
    ("s(lat, lon, bs='sos') + s(site, bs='re')", {}),
    ("ti(a) + ti(b) + ti(a, b)", {}),
    ("s(a) + s(b) + ti(a, b, k=c(6, 4))", {"select": True}),
    ("s(a) + ti(a, b, mc=c(0, 1))", {}),
    ("s(a) + s(b) + g + ti(a, b, by=g)", {}),
    ("s(hour, bs='cc') + s(a) + ti(hour, a, bs=c('cc', 'tp'), k=c(6, 5))", DAY),
    ("ti(a, b, c, k=3) + te(a, b) + s(c)", {}),
    ("s(lon, lat) + s(a) + ti(lon, lat, a, d=c(2, 1), k=c(12, 4))", {}),
    ("te(a, k=8)", {}),
    ("te(a, b, c, k=4)", {}),
    ("te(a, b, hour, bs=c('cr', 'ps', 'cc'), k=c(5, 4, 5))", DAY),
    ("te(lon, lat, a, d=c(2, 1), k=c(15, 5))", {}),
    ("te(lat, lon, a, d=c(2, 1), bs=c('sos', 'cr'), k=c(12, 5))", {}),
    ("te(a, site, bs=c('cr', 're'))", {}),
    ("s(a) + ti(a, site, bs=c('tp', 're')) + s(site, bs='re')", {}),
    ("te(a, b, bs='ts')", {}),
    ("te(a, b, k=c(6, 3))", {"gamma": 2}),
    ("t2(a, b)", {}),
    ("t2(a, b, k=c(7, 4), bs='ps')", {}),
    ("t2(a, hour, bs=c('tp', 'cc'), k=6)", DAY),
    ("t2(a, site, bs=c('tp', 're'), k=c(5, 8))", {}),
    ("t2(a, b, c, k=3) + g", {}),
    ("s(a, site, bs='fs')", {}),
    ("s(a) + s(a, site, bs='fs', k=5, m=1)", {}),
    ("s(site, a, bs='fs', k=6, xt=list(bs='cr')) + s(b)", {}),
    ("s(hour, site, bs='fs', k=6, xt=list(bs='cc')) + s(a)", DAY),
    ("s(lon, lat, g, bs='fs', k=12)", {}),
    ("s(a) + s(a, g, bs='sz')", {}),
    ("s(a) + s(site, a, bs='sz', k=5, id=1)", {}),
    ("s(a) + s(g, site, bs='re') + s(b, site, bs='re')", {}),
    ("s(a, bs='cs') + s(b, bs='cs') + s(c, bs='cs')", {}),
    ("s(a, bs='ts', k=15) + s(c, bs='ts', by=g) + g", {}),
    ("g + s(a, by=g, id=1)", {}),
    ("s(a, id='x') + s(b, id='x')", {}),
    ("g + s(lon, lat, by=g, k=12, id=2)", {}),
    ("s(a, pc=0.5) + s(lon, lat, pc=c(0, 20))", {}),
    ("s(a) + g + s(a, by=g, m=c(2, 0))", {}),
    ("s(a, m=1) + s(b, m=3)", {}),
    ("s(a, k=3) + s(b, k=2) + s(c, k=-1)", {}),
    ("s(a, bs='cr', k=5)", {"knots": {"a": [0, 0.2, 0.5, 0.7, 1]}}),
    ("s(hour, bs='cc', k=8) + s(a) + s(c)", DAY | {"select": True}),
    ("s(a) + s(b) + s(c) + s(site, bs='re')", {"select": True, "gamma": 1.5}),
    ("s(P, by=S) + s(a)", {}),
    ("s(S, k=6) + s(a)", {}),
    ("te(S, P, k=4) + s(a)", {}),
    ("s(a, k=length(c(1, 2, 3)) * 4, sp=NULL) + s(b, k=round(17 / 2))", {}),
]
CALLS = [
    {"formula": f"{y} ~ {terms}", "family": family, "options": options}
    for (terms, options), (y, family) in zip(TERMS, cycle(RESPONSES))
]


def frame(n: int = 700) -> dict:
    """Return the columns, with the matrices P and S."""
    random = np.random.RandomState(11)  # whose stream never changes, as stored fits need
    d = pd.DataFrame(random.rand(n, 3), columns=list("abc"))
    d["lon"] = random.normal(0, 25, n).clip(-70, 70)
    d["lat"] = 20 + 0.3 * d["lon"] + random.uniform(-25, 25, n)
    d["hour"] = random.uniform(0, 24, n)
    g, site = random.randint(3, size=n), random.randint(8, size=n)
    d["g"], d["site"] = np.array(list("pqr"))[g], np.array(list("ABCDEFGH"))[site]
    spectra = random.normal(size=(n, 12)).round(4)
    places = np.tile(np.linspace(0, 1, 12), (n, 1))
    eta = np.sin(5 * d["a"] + 0.4 * g) * (0.4 + 0.5 * d["b"]) + 0.4 * np.sin(
        d["lon"] / 18 + d["lat"] / 25
    )
    eta += (
        0.3 * np.cos(np.pi * d["hour"] / 12)
        + 0.2 * np.cos(site)
        + 0.06 * spectra @ np.sin(4 * places[0])
    )
    mu = np.exp(1 + 0.7 * eta)
    d["y"], d["count"] = random.normal(eta, 0.5), random.poisson(mu)
    d["amount"], d["event"] = random.gamma(6, mu / 6), random.binomial(1, expit(2 * eta))
    d["spread"] = random.negative_binomial(4, 4 / (4 + mu))
    return {**d, "P": places, "S": spectra}


def fit(call: dict, data: dict):
    return gam(call["formula"], data, call["family"], method="REML", **call["options"])


def gap(res, theirs: pd.Series) -> float:
    eta = theirs.filter(like="eta").to_numpy()
    return float(
        np.sqrt(np.mean((res.predict(which="linear")[: len(eta)] - eta) ** 2)) / theirs["se"]
    )


def in_mgcv(data: dict) -> pd.DataFrame:
    table = pd.DataFrame({name: own for name, own in data.items() if own.ndim == 1})
    table[[f"s{j}" for j in range(1, 13)]] = data["S"]
    with tempfile.TemporaryDirectory() as folder:
        table.to_csv(f"{folder}/data.csv", index=False)
        Path(folder, "calls.json").write_text(json.dumps(CALLS))
        return run_r("mgcv_calls.R", f"{folder}/data.csv", f"{folder}/calls.json")


def noise(seed: int) -> pd.DataFrame:
    random = np.random.default_rng([seed, 47])
    data = pd.DataFrame(random.random((400, 5)), columns=list("xzabc"))
    return data.assign(y=random.normal(np.sin(5 * data["x"])), seed=seed)


def vanishes(seed: int) -> tuple[bool, bool]:
    """Tell whether a smooth and an index of pure noise end below 0.5 edf."""
    return tuple(gam("y ~ s(x) + s(z) + si(a, b, c)", noise(seed), select=True).edf.iloc[1:] < 0.5)


def vanishes_in_mgcv(runs: int) -> float:
    """Return how often the smooth does, on the same data."""
    with tempfile.TemporaryDirectory() as folder:
        pd.concat(map(noise, range(runs))).to_csv(f"{folder}/noise.csv", index=False)
        code = f"""suppressMessages(library(mgcv)); d <- read.csv("{folder}/noise.csv")
            cat(mean(sapply(split(d, d$seed), function(own) sum(gam(y ~ s(x) + s(z), data = own,
            method = "REML", select = TRUE)$edf[11:19]) < 0.5)))"""
        done = subprocess.run(["Rscript", "-e", code], check=True, capture_output=True)
    return float(done.stdout)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=500, help="of pure noise under select=")
    parser.add_argument("--store", action="store_true", help="write mgcv's fits for the tests")
    given = parser.parse_args()
    warnings.simplefilter("ignore")
    data = frame()
    theirs = in_mgcv(data)
    if given.store:
        theirs.drop(columns="seconds").to_csv(REFERENCE, index=False)
    rows = []
    for call, (_, own) in zip(CALLS, theirs.iterrows()):
        start = time.perf_counter()
        res = fit(call, data)
        ratio = (time.perf_counter() - start) / own["seconds"]
        rows.append(
            {
                "call": call["formula"],
                "gap": gap(res, own),
                "time ratio": ratio,
                "converged": res.converged,
            }
        )
    table = pd.DataFrame(rows)
    report("mgcv_calls", table)
    print(f"Within one error: {(table['gap'] < 1).sum()} of {len(table)}")
    print(f"Median gap: {table['gap'].median():.2f}")
    print(f"Geometric mean of the time ratios: {np.exp(np.log(table['time ratio']).mean()):.2f}")
    if given.runs:
        ours = np.mean(in_parallel(vanishes, [(seed,) for seed in range(given.runs)]), axis=0)
        print(f"Noise below 0.5 edf: s {ours[0]:.2f}, si {ours[1]:.2f}")
        print(f"The same for s in mgcv: {vanishes_in_mgcv(given.runs):.2f}")


if __name__ == "__main__":
    main()
