"""Indices with structure: real mixtures and lags, and simulations of each option."""

import argparse
import time
import warnings
from functools import partial
from itertools import product

import numpy as np
import pandas as pd
from scipy.special import expit
from sklearn.linear_model import RidgeCV

from benchmarks.common import in_parallel, median_time, report
from benchmarks.problems.real_models import read
from gplsiam import gam

CHICAGO = "death ~ dow + s(time, k=100) + s(temp) + si(lags(temp, 21))"
CURVES = {
    "line": lambda u: u,
    "rise": lambda u: np.logaddexp(0, 2 * u) / 1.2,
    "bowl": lambda u: u**2 / 1.4,
    "wave": lambda u: 1.4 * np.sin(1.5 * u),
}


def correlated(random: np.random.Generator, n: int, d: int, rho: float) -> pd.DataFrame:
    """Return normal covariates x0, x1, ..., whose correlation falls by `rho` at each step."""
    root = np.linalg.cholesky(rho ** np.abs(np.subtract.outer(range(d), range(d))))
    return pd.DataFrame(random.normal(size=(n, d)) @ root.T).add_prefix("x")


def real() -> None:
    data = read("wqs_data")
    context = {"names": list(data.columns[:34])}
    signed = partial(gam, "yLBX ~ sex + si(*names, q=10, sign=1)", data, context=context)
    print(f"Mixture: {median_time(signed, 3):.2f} s")
    print(gam("yLBX ~ sex + si(*names, q=10)", data, context=context).index_effect())
    res = gam(CHICAGO, read("chicago_daily"), "quasipoisson")
    print(res.effect("temp", -15, 20, exponentiate=True))


def sparse_run(d: int, rho: float, curve: str, seed: int) -> dict:
    random = np.random.default_rng([seed, 23])
    data = correlated(random, 300, d, rho)
    alpha = np.zeros(d)
    alpha[random.choice(d, 5, replace=False)] = [3, -2, 2, 1.5, -1.5]
    u = data @ alpha
    y = random.normal(CURVES[curve](u / u.std()), 0.5)
    start = time.perf_counter()
    res = gam("y ~ si(*names, penalty='lasso')", data.assign(y=y), context={"names": list(data)})
    seconds = time.perf_counter() - start
    weights = res.index_coefs["coef"].to_numpy()
    cosine = abs(weights @ alpha) / np.linalg.norm(alpha)
    zeros = (weights[alpha == 0] == 0).mean()
    found = {"found, %": 100.0 * (cosine > 0.97 and zeros >= 0.85), "exact zeros, %": 100 * zeros}
    return {"covariates": d, "correlation": rho, "curve": curve} | found | {"seconds": seconds}


def spectra_run(curve: str, seed: int) -> dict:
    """Spectra of 120 channels: sums of broad peaks, and a little noise."""
    random = np.random.default_rng([seed, 29])
    t = np.linspace(0, 1, 120)
    peaks = np.exp(-(np.subtract.outer(np.linspace(0, 1, 25), t) ** 2) / (2 * 0.04**2))
    x = random.normal(size=(1300, 25)) @ peaks + 0.02 * random.normal(size=(1300, 120))
    u = x @ (np.sin(6 * t) + np.exp(-((t - 0.7) ** 2) / 0.02))
    y = random.normal(CURVES[curve](u / u.std()), 0.5)
    train = {"y": y[:300], "M": x[:300]}
    predictions = {
        name: gam(f"y ~ si(M, penalty={name!r})", train).predict({"M": x[300:]})
        for name in ("smooth", "none")
    }
    ridge = RidgeCV(np.geomspace(1e-3, 1e5, 40)).fit(x[:300], y[:300])
    predictions["ridge regression"] = ridge.predict(x[300:])
    return {"curve": curve} | {k: np.mean((v - y[300:]) ** 2) for k, v in predictions.items()}


def monotone_run(term: str, seed: int) -> dict:
    random = np.random.default_rng([seed, 31])
    data = correlated(random, 300, 3, 0.3)
    u = data["x0"] if term == "s(x0" else data @ [0.6, 0.5, -0.4]
    truth = np.tanh(3 * u)
    data["y"] = random.normal(truth, 0.7)
    free, rising = (gam(f"y ~ {term}{end})", data) for end in ("", ", shape='increasing'"))
    far = pd.DataFrame(np.outer(np.linspace(-20, 20, 2001), [1, 1, -1])).add_prefix("x")
    return {
        "term": term + ")",
        "free": ((free.fittedvalues - truth) ** 2).mean(),
        "increasing": ((rising.fittedvalues - truth) ** 2).mean(),
        "monotone, %": 100.0 * (rising.predict(far).diff().min() > -1e-9),
    }


def _weights(d: int, *first: float) -> np.ndarray:
    return np.pad(first, (0, d - len(first)))


# The term, its true weights, its curve, and the correlation of neighbouring covariates.
OPTIONS = {
    "sign": ("si(*names, sign=1)", _weights(8, 3, 2, 0, 1, 1), "rise", 0.5),
    "q": ("si(*names, sign=1, q=4)", _weights(8, 3, 2, 0, 1, 1), "line", 0.5),
    "ridge": ("si(*names, penalty='ridge')", np.cos(np.arange(20) ** 2), "wave", 0.7),
    "sign and ridge": ("si(*names, sign=1, penalty='ridge')", np.arange(20) % 4, "rise", 0.5),
    "lasso": ("si(*names, penalty='lasso')", _weights(40, 3, 0, -2, 0, 0, 1, 0.5), "rise", 0.5),
    "smooth": ("si(*names, penalty='smooth')", np.cos(np.arange(40) / 8), "bowl", 0.95),
    "lags": ("si(lags(x0, 14))", np.arange(1, 16) * np.exp(-np.arange(15) / 2), "rise", 0),
    "increasing index": ("si(*names, shape='increasing')", _weights(4, 2, -1, 1), "rise", 0.3),
    "convex index": ("si(*names, shape='convex')", _weights(4, 2, -1, 1), "bowl", 0.3),
    "increasing curve": ("s(x0, shape='increasing')", _weights(1, 1), "rise", 0),
    "convex curve": ("s(x0, shape='convex')", _weights(1, 1), "bowl", 0),
    "orient": ("si(*names, orient='rising')", _weights(4, 0, 2, -1), "rise", 0.3),
}


def option_run(option: str, seed: int) -> dict:
    """Test pure noise, and estimate effects under a moderate signal; the families take turns."""
    term, alpha, curve, rho = OPTIONS[option]
    family = ("gaussian", "poisson", "binomial")[seed % 3]
    random = np.random.default_rng([seed, 37])
    data = correlated(random, 400, 1 if option == "lags" else len(alpha), rho)
    if option == "lags":
        data["x0"] = data["x0"].ewm(alpha=0.4).mean() * 2
    cuts = data.quantile([0.25, 0.5, 0.75])

    def index(rows: pd.DataFrame) -> pd.Series:
        if option == "lags":
            return sum(weight * rows["x0"].shift(lag) for lag, weight in enumerate(alpha))
        return (
            rows.apply(lambda x: cuts[x.name].searchsorted(x)) if option == "q" else rows
        ) @ alpha

    def signal(rows: pd.DataFrame) -> pd.Series:
        return 0.5 * CURVES[curve]((index(rows) - index(data).mean()) / index(data).std())

    def fit(f: pd.Series):
        y = {
            "gaussian": lambda: random.normal(f),
            "poisson": lambda: random.poisson(4 * np.exp(f / 2)),
            "binomial": lambda: random.binomial(1, expit(2 * f - 0.5)),
        }[family]()
        return gam(f"y ~ {term}", data.assign(y=y), family, context={"names": list(data)})

    null = fit(pd.Series(np.zeros(400)))
    res = fit(signal(data).fillna(0))
    factor = {"gaussian": 1, "poisson": 0.5, "binomial": 2}[family]
    covered = []
    for name in dict.fromkeys(data.columns[[0, len(data.columns) // 7, -1]]):
        table = res.effect(name, [-1, 1], 0)
        base = signal(data.assign(**{name: 0.0}))
        truth = [factor * (signal(data.assign(**{name: x})) - base).mean() for x in (-1.0, 1.0)]
        covered += list((table["lower"] <= truth) & (truth <= table["upper"]))
    return {
        "option": option,
        "noise rejected, %": 100.0 * (null.smooth_table["pvalue"].iloc[0] < 0.05),
        "effect covered, %": 100 * np.mean(covered),
        "converged, %": 50.0 * (null.converged + res.converged),
    }


def quietly(function, *arguments) -> dict:
    warnings.simplefilter("ignore")
    return function(*arguments)


def simulate(name: str, function, cases: list[tuple], seeds: range, keys: int = 1) -> None:
    jobs = [(function, *case, seed) for case in cases for seed in seeds]
    runs = pd.DataFrame(in_parallel(quietly, jobs, name))
    report(name, runs.groupby(list(runs.columns[:keys]), sort=False).mean().reset_index())


def main() -> None:
    parts = ("real", "lasso", "spectra", "monotone", "options")
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=parts, default=parts)
    parser.add_argument("--options", nargs="+", choices=OPTIONS, default=list(OPTIONS))
    parser.add_argument("--replicates", type=int, default=300, help="the slow parts take a tenth")
    parser.add_argument("--first", type=int, default=1000, help="the first seed")
    given = parser.parse_args()
    seeds = range(given.first, given.first + given.replicates)
    few = seeds[: len(seeds) // 10]
    if "real" in given.only:
        real()
    if "lasso" in given.only:
        cases = [*product([100], [0.5], CURVES), (100, 0.8, "rise"), (400, 0.5, "rise")]
        simulate("lasso", sparse_run, cases, few, keys=3)
    if "spectra" in given.only:
        simulate("spectra", spectra_run, list(product(CURVES)), few[: len(few) // 3])
    if "monotone" in given.only:
        simulate("monotone", monotone_run, [("s(x0",), ("si(x0, x1, x2",)], seeds)
    if "options" in given.only:
        simulate("options", option_run, list(product(given.options)), seeds)


if __name__ == "__main__":
    main()
