"""Dependent and uneven noise: tests and intervals under the right model, and the notes without it.

The covariates of a series have the autocorrelation 0.8, and its noise 0.6.
"""

import argparse
import warnings
from itertools import product

import numpy as np
import pandas as pd
from scipy import signal, special, stats

from benchmarks.common import in_parallel, report
from gplsiam import gam

ALPHA = np.array([2, -1, 0]) / 5**0.5
# The family, the noise's autocorrelation, the log of its standard deviation, and the right options.
CASES = {
    "Gaussian series": ("gaussian", 0.6, lambda d: 0, {"rho": "estimate"}),
    "count series": ("poisson", 0.6, lambda d: 0, {"rho": "estimate"}),
    "smooth spread": ("gaussian", 0, lambda d: 0.7 * d["a"], {"dispersion": "~ s(a)"}),
    "index spread": (
        "gaussian",
        0,
        lambda d: np.tanh(d["a"] + d["c"]),
        {"dispersion": "~ si(a, b, c)"},
    ),
    "gamma spread": ("gamma", 0, lambda d: 0.5 * np.sin(2 * d["x"]), {"dispersion": "~ s(x)"}),
    "series, HAC": ("gaussian", 0.6, lambda d: 0, {"cov_type": "HAC"}),
}
ALARMS = ("autocorrelated", "spread", "overdispersed")


def series(random: np.random.Generator, rho: float, n: int) -> np.ndarray:
    """Return a stationary AR(1) series of variance 1."""
    steps = random.normal(size=n) * np.append(1, np.full(n - 1, (1 - rho**2) ** 0.5))
    return signal.lfilter([1], [1, -rho], steps)


def draw(case: str, seed: int, size: float, n: int = 600) -> tuple[pd.DataFrame, dict]:
    """Return rows, and the two true curves, which have the given size."""
    family, rho, log_sd, _ = CASES[case]
    random = np.random.default_rng([seed, 41])
    data = pd.DataFrame({name: series(random, 0.8 * (rho > 0), n) for name in "xabc"})
    curves = {"s(x)": np.sin(1.5 * data["x"]), "si(a, b, c)": np.tanh(data[list("abc")] @ ALPHA)}
    size *= 1 if family == "gaussian" else 0.4
    curves = {label: size * (f - f.mean()) for label, f in curves.items()}
    eta = sum(curves.values())
    noise = series(random, rho, n)
    sd = np.exp(log_sd(data))
    data["y"] = {
        "gaussian": lambda: eta + sd * noise,
        "poisson": lambda: stats.poisson.ppf(special.ndtr(noise), 5 * np.exp(eta)),
        "gamma": lambda: random.gamma(5 / sd**2, np.exp(eta) * sd**2 / 5),
    }[family]()
    return data, curves


def right_model(case: str, seed: int) -> dict:
    warnings.simplefilter("ignore")
    family, *_, options = CASES[case]
    formula = "y ~ s(x) + si(a, b, c)"
    null = gam(formula, draw(case, seed, 0)[0], family, **options)
    data, curves = draw(case, seed, 1)
    res = gam(formula, data, family, **options)
    row = {"case": case}
    for label, truth in curves.items():
        band = res.smooth_estimates(label, data)
        row[f"{label} rejects"] = 100.0 * (null.smooth_table.loc[label, "pvalue"] < 0.05)
        row[f"{label} band"] = 100 * truth.between(band["lower"], band["upper"]).mean()
    weights = res.index_coefs
    row["weights"] = 100 * ((weights["lower"] <= ALPHA) & (weights["upper"] >= ALPHA)).mean()
    return row | {"rho": res.rho, "converged": 50.0 * (null.converged + res.converged)}


def alarms(res) -> dict:
    return {word: 100.0 * any(word in note for note in res.notes) for word in ALARMS}


def wrong_model(case: str, seed: int) -> dict:
    warnings.simplefilter("ignore")
    return {"case": case} | alarms(
        gam("y ~ s(x) + si(a, b, c)", draw(case, seed, 0)[0], CASES[case][0])
    )


def sound_fit(n: int, seed: int) -> dict:
    """The families take turns, with skewed covariates and, in one of them, heavy tails."""
    warnings.simplefilter("ignore")
    random = np.random.default_rng([seed, 43])
    data = pd.DataFrame(random.normal(size=(n, 3)), columns=list("xab"))
    data = data.assign(g=random.choice(list("pqr"), n), b=np.exp(data["b"] / 2))
    eta = 0.5 * np.sin(data["x"]) + 0.5 * np.tanh(data["a"] - data["b"])
    family, respond = [
        ("gaussian", lambda: random.normal(eta, 0.5)),
        ("gaussian", lambda: eta + random.standard_t(4, n) / 2),
        ("poisson", lambda: random.poisson(3 * np.exp(eta))),
        ("quasipoisson", lambda: random.poisson(np.exp(eta))),
        ("binomial", lambda: random.binomial(1, special.expit(2 * eta))),
        ("gamma", lambda: random.gamma(3, np.exp(eta) / 3)),
    ][seed % 6]
    found = alarms(gam("y ~ g + s(x) + si(a, b)", data.assign(y=respond()), family))
    return {"case": f"sound, {n:,} rows"} | found | {"any": max(found.values())}


def summarise(name: str, function, jobs: list[tuple]) -> None:
    runs = pd.DataFrame(in_parallel(function, jobs, name))
    report(name, runs.groupby("case", sort=False).mean().reset_index())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--only", nargs="+", choices=("models", "notes"), default=("models", "notes")
    )
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--replicates", type=int, default=400)
    parser.add_argument("--first", type=int, default=1000, help="the first seed")
    given = parser.parse_args()
    seeds = range(given.first, given.first + given.replicates)
    if "models" in given.only:
        summarise("noise", right_model, list(product(given.cases, seeds)))
    if "notes" in given.only:
        summarise("noise_notes", wrong_model, list(product(list(CASES)[:-1], seeds[::4])))
        sizes = [*product([100, 1000], seeds), *product([10**4], seeds[:60])]
        summarise("noise_false_alarms", sound_fit, [*sizes, *product([10**6], seeds[:6])])


if __name__ == "__main__":
    main()
