"""Fit problems drawn at random, and compare each fit with one started at the truth.

A fit counts as *lost* if it misses a true index (|r| < 0.95) that the start at the truth finds, and
its AIC is more than 10 higher.
"""

import argparse
import itertools
import warnings

import numpy as np
import pandas as pd
from scipy.special import expit

from benchmarks.common import in_parallel, report
from gplsiam import GPLSIAM, GPLSIAMWarning

CURVES = {
    "line": lambda u: u,
    "square": lambda u: np.minimum(u**2, 9),
    "bump": lambda u: np.exp(-(u**2)),
    "step": lambda u: np.tanh(3 * u),
    "sine": lambda u: np.sin(2 * u),
    "fast": lambda u: np.cos(3 * u),
    "cubic": lambda u: np.clip(u, -2.5, 2.5) ** 3 - 3 * np.clip(u, -2.5, 2.5),
    "kink": lambda u: np.minimum(np.abs(u - 0.5), 4),
}
COVARIATES = {
    "normal": lambda z: z,
    "uniform": lambda z: expit(1.7 * z),
    "skewed": lambda z: np.exp(0.7 * z),
    "discrete": lambda z: np.clip(np.round(1.3 * z), -2, 2),
}


def _layout(random: np.random.Generator) -> tuple:
    family = random.choice(["gaussian", "poisson", "binomial", "gamma"])
    n = int(random.choice([300, 1000, 3000])) * (2 if family == "binomial" else 1)
    d, count = int(random.choice([2, 3, 4, 6, 10, 20])), int(random.choice([1, 1, 2, 3]))
    kind, rho = random.choice(list(COVARIATES)), random.choice([0, 0.5, 0.9])
    shared = count == 2 and d > 2 and random.random() < 0.5
    return family, n, d, count, kind, rho, shared


def _shares(seed: int) -> bool:
    return _layout(np.random.default_rng([seed, 7]))[-1]


def draw(seed: int) -> tuple[dict, GPLSIAM, dict, dict]:
    """Return a problem's description, its model, and its true weights and indices."""
    random = np.random.default_rng([seed, 7])
    family, n, d, count, kind, rho, shared = _layout(random)
    shapes = random.choice(list(CURVES), count, replace=False)
    root = np.linalg.cholesky(rho ** np.abs(np.subtract.outer(range(d), range(d))))
    columns, terms, alphas, indices, eta = {}, [], {}, {}, np.zeros(n)
    for j, shape in enumerate(shapes):
        if not (shared and j):
            z = COVARIATES[kind](random.normal(size=(n, d)) @ root.T)
            names = [f"z{j}_{i}" for i in range(d)]
            columns |= dict(zip(names, z.T))
        terms.append(f"si({', '.join(names)}, name='i{j}')")
        alphas[f"i{j}"] = alpha = random.normal(size=d)
        indices[f"i{j}"] = u = (z @ alpha - np.mean(z @ alpha)) / np.std(z @ alpha)
        curve = CURVES[shape](u)
        eta += np.clip((curve - curve.mean()) / curve.std(), -5, 5)
    y = {
        "gaussian": lambda: random.normal(eta, 0.7),
        "poisson": lambda: random.poisson(np.exp(1 + 0.5 * eta)),
        "binomial": lambda: random.binomial(1, expit(1.3 * eta)),
        "gamma": lambda: random.gamma(5, np.exp(0.5 * eta) / 5),
    }[family]()
    model = GPLSIAM.from_formula("y ~ " + " + ".join(terms), columns | {"y": y}, str(family))
    facts = {"family": family, "n": n, "d": d, "kind": kind, "rho": rho, "shared": shared}
    return facts | {"shapes": " ".join(shapes)}, model, alphas, indices


def run(seed: int) -> dict:
    """Fit one problem both ways."""
    facts, model, alphas, indices = draw(seed)
    warnings.simplefilter("ignore", GPLSIAMWarning)
    fits = model.fit(), model.fit(start=alphas)
    found, reachable = (
        np.array(
            [
                fit.predict(which="index").corrwith(pd.Series(u)).abs().max()
                for u in indices.values()
            ]
        )
        for fit in fits
    )
    lost = ((found < 0.95) & (reachable >= 0.95)).any() and fits[0].aic > fits[1].aic + 10
    noted = any("direction" in note for note in fits[0].notes)
    gap = fits[0].aic - fits[1].aic
    return facts | {"lost": lost, "noted": noted, "converged": fits[0].converged, "gap": gap}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--problems", type=int, default=1000)
    parser.add_argument("--first", type=int, default=400_000, help="the first seed")
    parser.add_argument("--shared", action="store_true", help="only two indices of one set")
    options = parser.parse_args()
    candidates = (s for s in itertools.count(options.first) if not options.shared or _shares(s))
    seeds = list(itertools.islice(candidates, options.problems))
    runs = pd.DataFrame(in_parallel(run, [(seed,) for seed in seeds]), index=seeds)
    print(runs[runs["lost"] | ~runs["converged"]].to_string())
    runs["lost, no note"] = runs["lost"] & ~runs["noted"]
    table = runs.groupby("d")[["lost", "lost, no note", "converged"]].sum()
    table.insert(0, "problems", runs.groupby("d").size())
    report(
        "random_problems" + "_shared" * options.shared,
        table.rename_axis("covariates").reset_index(),
    )


if __name__ == "__main__":
    main()
