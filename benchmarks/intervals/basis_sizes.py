"""Bases with no `k`, on random truths: against the best fixed `k`, and how often they grow in vain.

python -m benchmarks basis_sizes [truths of each kind] [first seed]
"""

import sys
import time
import warnings

import numpy as np
import pandas as pd
from scipy import signal, special

from benchmarks.common import in_parallel, report
from gplsiam import GPLSIAMWarning, gam

FINE = ("cycles", "spikes", "thresholds", "index", "te", "map")
FAMILIES = ("gaussian", "gaussian", "poisson", "binomial", "gamma")
SERIES = ("one series", "short series", "five series", "surface", "with white")
NOISES = dict.fromkeys(SERIES, "gaussian") | {
    "counts": "poisson",
    "binary": "binomial",
    "median": "quantile(0.5)",
}
CURVE_K = (20, 30, 40, 60, 80, 120, 160, 240)
TERMS = {
    "index": ("si(x, z{})", CURVE_K[:6]),
    "te": ("te(x, z{})", (5, 7, 10, 14, 20)),
    "map": ("s(x, z{})", (30, 60, 120, 240, 400)),
}


def smooth_curve(random, u):
    waves = np.arange(1, 5)[:, None]
    return random.normal(size=4) @ (
        np.cos(np.pi * waves * u + random.uniform(0, 6, (4, 1))) / waves
    )


def fine_curve(random, kind, u):
    if kind == "cycles":
        return np.sin(2 * np.pi * random.uniform(6, 40) * u + random.uniform(0, 6))
    places = random.uniform(0.1, 0.9, (random.integers(1, 4), 1))
    if kind == "spikes":
        return 3 * np.exp(-(((u - places) / random.uniform(0.008, 0.03)) ** 2) / 2).sum(axis=0)
    return random.choice([-1.5, 1.5], len(places)) @ (u > places)


def truth_of(random, kind, x, z, is_fine):
    """Return the centred truth on the scale of the link."""
    if kind in ("te", "map"):
        a, b = random.uniform(*((1.5, 5) if is_fine else (0.2, 0.6)), 2)
        f = 1.5 * np.sin(2 * np.pi * a * x + random.uniform(0, 6)) * np.cos(2 * np.pi * b * z)
    else:
        u = (x + 0.6 * z) / 1.6 if kind == "index" else x
        f = smooth_curve(random, u) * (0.5 if is_fine else 1)
        if is_fine and kind == "index":
            f += fine_curve(random, random.choice(FINE[1:3]), u)
        elif is_fine:
            f += fine_curve(random, kind, u)
    return f - f.mean()


def draw(seed, kind, is_fine):
    random = np.random.default_rng([seed, FINE.index(kind)])
    family = random.choice(FAMILIES)
    n = int(np.exp(random.uniform(np.log(1000 if kind in TERMS else 500), np.log(4000))))
    x, z = random.random((2, n))
    eta = truth_of(random, kind, x, z, is_fine)
    if family == "gaussian":
        y = random.normal(eta, random.uniform(0.2, 1))
    elif family == "binomial":
        y = random.binomial(1, special.expit(eta))
    else:
        eta = 1 + eta / 2
        y = random.poisson(np.exp(eta)) if family == "poisson" else random.gamma(6, np.exp(eta) / 6)
    return pd.DataFrame({"x": x, "z": z, "y": y}), eta, family


def fitted(term, data, eta, family, k=None):
    warnings.simplefilter("ignore", GPLSIAMWarning)
    start = time.perf_counter()
    res = gam("y ~ " + term.format(f", k={k}" if k else ""), data, family)
    seconds = time.perf_counter() - start
    band = res.get_prediction(which="linear").summary_frame()
    return {
        "k": res.smooth_table["k"].iloc[0],
        "grown": any("enlarged" in note for note in res._record.notes),
        "covered": np.mean((band["mean_ci_lower"] < eta) & (eta < band["mean_ci_upper"])),
        "error": np.sqrt(np.mean((band["mean"] - eta) ** 2)),
        "seconds": seconds,
    }


def on_fine(seed, kind):
    term, sizes = TERMS.get(kind, ("s(x{})", CURVE_K))
    problem = draw(seed, kind, True)
    fixed = [fitted(term, *problem, k) for k in sizes]
    ours = fitted(term, *problem)
    best = min(fixed, key=lambda each: each["error"])
    return ours | {
        "kind": kind,
        "family": problem[2],
        "ratio": ours["error"] / best["error"],
        "best k": best["k"],
        "best covered": best["covered"],
        "first covered": fixed[0]["covered"],
    }


def on_smooth(seed, kind):
    return fitted(TERMS.get(kind, ["s(x{})"])[0], *draw(seed, kind, False)) | {"kind": kind}


def on_noise(seed, kind):
    """A smooth trend with AR(1) errors that the model is not told of, in one series or several."""
    random = np.random.default_rng([seed, 99])
    rho, steps = random.uniform(0.2, 0.95), int(random.integers(200, 3000))
    steps = 50 + steps // 20 if kind == "short series" else steps
    count = 5 if kind == "five series" else 1
    noise = signal.lfilter([(1 - rho**2) ** 0.5], [1, -rho], random.normal(size=(count, steps)))
    x = np.tile(np.arange(steps) / steps, count)
    # The first basis of a surface has room for half a wave.
    eta = np.cos(np.pi * x) / 2 if kind == "surface" else smooth_curve(random, x) / 2
    y = eta + random.uniform(0.2, 1) * noise.ravel()
    if kind == "counts":
        y = random.poisson(np.exp(3 + eta + 0.3 * noise.ravel()))
    elif kind == "binary":
        y = random.logistic(eta + noise.ravel()) > 0
    elif kind == "with white":
        y = random.normal(y, 0.7)
    data = pd.DataFrame({"x": x, "z": random.random(len(x)), "y": y}).sample(frac=1, random_state=0)
    term = "te(x, z{})" if kind == "surface" else "s(x{})"
    return fitted(term, data, eta, NOISES[kind]) | {"kind": kind}


def run(function, kinds, seeds):
    return pd.DataFrame(in_parallel(function, [(seed, kind) for seed in seeds for kind in kinds]))


def main(count: int = 50, first: int = 0) -> None:
    fine = run(on_fine, FINE, range(first, first + count))
    fine = pd.concat([fine, fine.assign(kind="all")]).assign(ratio=lambda d: np.log(d["ratio"]))
    table = fine.drop(columns=["family", "error"]).groupby("kind", sort=False).mean()
    report("basis_sizes", table.assign(ratio=np.exp(table["ratio"])).reset_index())
    seeds = range(first, first + 4 * count)
    smooth = run(on_smooth, ("cycles", *TERMS), seeds).replace({"cycles": "curve"})
    noise = run(on_noise, NOISES, seeds)
    table = pd.concat([smooth, noise]).groupby("kind", sort=False)[["grown", "seconds"]].mean()
    report("basis_sizes_in_vain", table.reset_index())


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
