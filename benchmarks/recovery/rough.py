"""Fit rough data: the three rough scenarios, problems drawn at random, and real exposures.

A scenario's fit *misses* if its direction is over 8° from the truth (15° for `exposure`). A random
problem's fit misses if the ranks of its index correlate with the true ones at less than 0.95.
"""

import argparse
import tempfile
import time
import warnings
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import special, stats

from benchmarks.common import in_parallel, report, run_r
from benchmarks.problems.real_models import ROUGH_MODELS, read
from gplsiam import GPLSIAM, datasets, gam

LIMITS = {"outlier": 8, "lognormal": 8, "exposure": 15}
# From standard normal values.
MARGINALS = {
    "normal": lambda z: z,
    "log-normal": np.exp,
    "very skewed": lambda z: np.exp(1.8 * z),
    "Student's t": lambda z: stats.t.ppf(special.ndtr(z), 2),
    "Pareto": lambda z: special.ndtr(z) ** -0.7,
    "counts": lambda z: np.floor(np.exp(0.5 + 1.2 * z)),
    "detection limit": lambda z: np.exp(np.maximum(z, 0.2)),
    "two clusters": lambda z: z + 12 * (z > 0.8),
}
# Of the index on a scale that is linear in its bulk and logarithmic in its tails.
CURVES = {
    "rising": lambda v: v,
    "step": lambda v: np.tanh(2 * v),
    "bump": lambda v: np.exp(-(v**2)),
    "sine": lambda v: np.sin(1.5 * v),
    "kink": lambda v: np.minimum(np.abs(v - 0.3), 3),
}
SKEWED_CURVES = {
    "3x / (2 + x)": lambda x: 3 * x / (2 + x),
    "log(1 + x)": np.log1p,
    "sin(1.5 log x)": lambda x: np.sin(1.5 * np.log(x)),
    "2x exp(-x / 2)": lambda x: 2 * x * np.exp(-x / 2),
    "x / 10": lambda x: x / 10,
}
FAULTS = ("none", "one typo", "1% in the wrong unit", "codes for missing")
SIZES = ("equal", "weights", "exposure")


def run_scenario(name: str, seed: int) -> dict:
    """Fit one replicate of a rough scenario."""
    warnings.simplefilter("ignore")
    data, truth = datasets.simulate(name, seed=seed)
    start = time.perf_counter()
    res = gam(truth.formula, data, truth.family)
    ms = 1e3 * (time.perf_counter() - start)
    (alpha,) = truth.alpha.values()
    angle = np.degrees(np.arccos(min(abs(res.index_coefs["coef"] @ alpha), 1)))
    facts = {"scenario": name, "missed": angle > LIMITS[name], "converged": res.converged}
    return facts | {"angle": angle, "ms": ms}


def draw(seed: int) -> tuple[dict, GPLSIAM, np.ndarray, pd.DataFrame]:
    """Return a problem's description, its model, its true weights and its clean covariates."""
    random = np.random.default_rng([seed, 11])
    family = str(random.choice(["gaussian", "poisson", "binomial", "gamma"]))
    n = int(random.choice([300, 1000])) * (2 if family == "binomial" else 1)
    d = int(random.choice([2, 3, 5, 8]))
    kinds = random.choice(list(MARGINALS), d if random.random() < 0.5 else 1)
    shape, fault, size = (str(random.choice(list(each))) for each in (CURVES, FAULTS, SIZES))
    root = np.linalg.cholesky(random.choice([0, 0.6]) ** np.abs(np.subtract.outer(*[range(d)] * 2)))
    normal = root @ random.normal(size=(d, n))
    z = np.array([MARGINALS[kind](row) for kind, row in zip(np.resize(kinds, d), normal)]).T
    alpha = random.normal(size=d) / stats.iqr(z, axis=0, rng=(10, 90))
    u = z @ alpha
    curve = CURVES[shape](np.arcsinh(2.5 * (u - np.median(u)) / stats.iqr(u, rng=(10, 90))))
    eta = np.clip((curve - curve.mean()) / curve.std(), -4, 4)
    clean = pd.DataFrame(z).add_prefix("z")
    columns, options = respond(family, size, eta, random)
    data = spoil(clean, fault, random).assign(**columns)
    model = GPLSIAM.from_formula(f"y ~ si({', '.join(clean)}, name='u')", data, family, **options)
    facts = {"family": family, "n": n, "d": d, "marginal": kinds[0] if len(kinds) == 1 else "mixed"}
    return facts | {"curve": shape, "fault": fault, "sizes": size}, model, alpha, clean


def spoil(clean: pd.DataFrame, fault: str, random: np.random.Generator) -> pd.DataFrame:
    """Change some values once the response is drawn."""
    z = clean.to_numpy().copy()
    rows = random.choice(len(z), 1 if fault == "one typo" else len(z) // 100, replace=False)
    columns = random.integers(z.shape[1], size=len(rows))
    if fault == "one typo":
        z[rows, columns] = 10 ** random.uniform(2, 6)
    elif fault == "1% in the wrong unit":
        z[rows, columns[0]] *= 1000
    elif fault == "codes for missing":
        z[rows, columns] = -999
    return pd.DataFrame(z, columns=clean.columns)


def respond(family: str, size: str, eta: np.ndarray, random: np.random.Generator) -> tuple:
    """Return the response with its weights or offset, and the options that name them."""
    spread = np.exp(random.normal(0, 2.5, len(eta))) if size != "equal" else np.ones(len(eta))
    if family == "binomial":
        trials = np.ceil(spread)
        y = random.binomial(trials.astype(int), special.expit(1.3 * eta)) / trials
        return {"y": y, "w": trials}, {"weights": "w"}
    if family == "poisson":
        y = random.poisson(spread * np.exp(0.5 + 0.5 * eta))
        if size == "weights":
            return {"y": y / spread, "w": spread}, {"weights": "w"}
        return {"y": y, "o": np.log(spread)}, {"offset": "o"}
    if family == "gamma":
        weights = spread**0.5
        y = np.maximum(random.gamma(5 * weights, np.exp(0.5 * eta) / (5 * weights)), 1e-100)
        return {"y": y, "w": weights}, {"weights": "w"}
    return {"y": random.normal(eta, 0.7 / spread**0.5), "w": spread}, {"weights": "w"}


def run_random(seed: int) -> dict:
    """Fit one problem with a search, and from the truth."""
    warnings.simplefilter("ignore")
    facts, model, alpha, clean = draw(seed)
    start = time.perf_counter()
    searched = model.fit()
    ms = 1e3 * (time.perf_counter() - start)
    missed = [
        abs(stats.spearmanr(clean @ fit.index_coefs["coef"].to_numpy(), clean @ alpha)[0]) < 0.95
        for fit in (searched, model.fit(start={"u": alpha}))
    ]
    facts |= {"missed": missed[0], "missed from the truth": missed[1]}
    return facts | {"converged": searched.converged, "ms": ms}


def held_out_error(formula: str, data: pd.DataFrame) -> float:
    """Return the mean squared error over five folds, with row i in fold i % 5."""
    warnings.simplefilter("ignore")
    folds = np.arange(len(data)) % 5
    errors = [
        data["y"][folds == j] - gam(formula, data[folds != j]).predict(data[folds == j])
        for j in range(5)
    ]
    return float((pd.concat(errors) ** 2).mean())


def scenarios(options: argparse.Namespace) -> None:
    jobs = [(name, seed) for name in LIMITS for seed in range(options.replicates)]
    table = pd.DataFrame(in_parallel(run_scenario, jobs)).groupby("scenario", sort=False)
    sums = table[["missed", "converged"]].sum().assign(fits=options.replicates)
    report("rough_scenarios", sums.join(table[["angle", "ms"]].median()).reset_index())


def random(options: argparse.Namespace) -> None:
    seeds = range(options.first, options.first + options.problems)
    runs = pd.DataFrame(in_parallel(run_random, [(seed,) for seed in seeds]), index=seeds)
    print(runs[(runs["missed"] > runs["missed from the truth"]) | ~runs["converged"]].to_string())
    table = runs.groupby("fault")[["missed", "missed from the truth", "converged"]].sum()
    table.insert(0, "problems", runs.groupby("fault").size())
    table.loc["all"] = table.sum()
    report("rough_random", table.reset_index())
    print(f"Median time: {runs['ms'].median():.0f} ms")


def curves(options: argparse.Namespace) -> None:
    """Compare `s(x)` with mgcv's `s(x, bs="cr", k=20)` for a log-normal x. Needs R with mgcv."""
    rows = []
    for sd, (name, curve) in product((1, 2), SKEWED_CURVES.items()):
        random = np.random.default_rng(sd)
        x = np.exp(sd * random.normal(size=(options.replicates, 500)))
        truth = curve(x)
        y = random.normal(truth, 0.3)
        ours = [gam("y ~ s(x)", {"x": a, "y": b}).fittedvalues for a, b in zip(x, y)]
        data = pd.DataFrame({"x": x.ravel(), "y": y.ravel(), "run": np.arange(x.size) // 500})
        with tempfile.TemporaryDirectory() as folder:
            data.to_csv(path := Path(folder) / "data.csv", index=False)
            theirs = run_r("cubic_splines.R", path)["fitted"].to_numpy().reshape(x.shape)
        errors = [np.mean((np.array(fit) - truth) ** 2) ** 0.5 for fit in (ours, theirs)]
        rows.append(
            {"sd of log x": sd, "curve": name, "error": errors[0], "ratio": errors[0] / errors[1]}
        )
    report("rough_curves", pd.DataFrame(rows))


def real(_: argparse.Namespace) -> None:
    formula, family = ROUGH_MODELS["nhanes_nutrients"]
    start = time.perf_counter()
    res = gam(formula, read("nhanes_nutrients"), family)
    print(f"Nutrients: converged {res.converged}, in {time.perf_counter() - start:.1f} s")


def main() -> None:
    parts = {part.__name__: part for part in (scenarios, random, curves, real)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=parts, default=list(parts))
    parser.add_argument("--replicates", type=int, default=100)
    parser.add_argument("--problems", type=int, default=500)
    parser.add_argument("--first", type=int, default=50_000, help="the first seed")
    options = parser.parse_args()
    for name in options.only:
        parts[name](options)


if __name__ == "__main__":
    main()
