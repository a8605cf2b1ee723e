"""Coverage and error rates over random truths: shape, signal, size, family, correlation, structure.

python -m benchmarks truths [count] [first seed]

Seeds below 10,000 are for development, and those from 10,000 on for the published figures.
"""

import sys
import warnings

import numpy as np
import pandas as pd
import scipy

from benchmarks.common import OUTPUT, in_parallel, report
from gplsiam import gam

FAMILIES = ("gaussian", "poisson", "binomial", "gamma")
# The standard deviation of one row's noise on the link scale, and the largest effect that is sane.
NOISE = {"gaussian": (1.0, 3.0), "poisson": (0.5, 0.8), "binomial": (2.1, 1.6), "gamma": (0.5, 1.0)}
STRUCTURES = {"": 0.7, ", sign=1": 0.1, ", penalty='ridge'": 0.1, ", k=10": 0.1}
SPREAD = 2.0  # of the covariates, so that one unit is half a standard deviation


def random_curve(random: np.random.Generator, u: np.ndarray):
    """Return a function of a standardised variable, with mean 0 and variance 1 over `u`."""
    shift, rate, phase = random.normal(0, 0.5), random.uniform(0.8, 2), random.uniform(0, 6.3)
    shape = [
        lambda t: t,
        lambda t: np.tanh(rate * (t - shift)),
        lambda t: np.exp(-rate * (t - shift) ** 2 / 2),
        lambda t: np.sin(rate * t + phase),
        lambda t: t + 0.3 * rate * (t - shift) ** 2,
        lambda t: np.logaddexp(0, 2 * rate * (t - shift)),
    ][random.integers(6)]
    values = shape(u)
    return lambda t: (shape(t) - values.mean()) / values.std()


def simulate(seed: int):
    """Return a formula, its data and family, and what is true of them."""
    random = np.random.default_rng([seed, 24])
    n = int(np.exp(random.uniform(np.log(80), np.log(5000))))
    family = FAMILIES[seed % len(FAMILIES)]
    d, correlation = int(random.integers(3, 7)), random.uniform(0, 0.7)
    structure = random.choice(list(STRUCTURES), p=list(STRUCTURES.values()))
    root = np.linalg.cholesky(scipy.linalg.toeplitz(correlation ** np.arange(d)))
    is_normal = random.random() < 0.6
    z = random.normal(size=(n, d)) if is_normal else random.uniform(-1.73, 1.73, (n, d))
    z = SPREAD * z @ root.T
    alpha = np.abs(random.normal(size=d)) if "sign" in structure else random.normal(size=d)
    null = int(random.integers(1, d))
    alpha[null] = 0
    alpha /= np.linalg.norm(alpha)

    # The signal is the χ² that the index would have if it were known.
    noise, largest = NOISE[family]
    height = min(noise * np.sqrt(np.exp(random.uniform(np.log(20), np.log(2000))) / n), largest)
    sd = (z @ alpha).std()
    shape = random_curve(random, z @ alpha / sd)
    data = pd.DataFrame(z, columns=[f"z{j}" for j in range(d)])
    data[["x", "v", "p", "q", "r"]] = random.uniform(-1.73, 1.73, (n, 5))
    smooth = random.uniform(0.3, 1) * height * random_curve(random, data.x)(data.x)

    def curve(covariates):
        return height * shape(covariates @ alpha / sd)

    eta = curve(z) + smooth
    data["y"] = {
        "gaussian": lambda: eta + random.normal(size=n),
        "poisson": lambda: random.poisson(4 * np.exp(eta)),
        "binomial": lambda: random.binomial(1, scipy.special.expit(eta)),
        "gamma": lambda: random.gamma(4, np.exp(eta) / 4),
    }[family]()
    noise_term = "si(p, q)" if seed // len(FAMILIES) % 2 else "s(v)"
    formula = (
        f"y ~ r + s(x) + {noise_term} + si({', '.join(data.columns[:d])}{structure}, name='u')"
    )
    about = {"n": n, "signal": n * (height / noise) ** 2, "family": family, "structure": structure}
    return formula, data, about, (alpha, null, z, curve, smooth, noise_term)


def judge(seed: int) -> dict:
    """Fit one truth. Return coverages, widths, and whether each test rejects at 5%."""
    formula, data, found, (alpha, null, z, curve, smooth, noise_term) = simulate(seed)
    with warnings.catch_warnings(action="ignore"):
        res = gam(formula, data, found["family"])
        weights = res.index_coefs.loc["u"]
        # An index and its mirror image are one model, unless the signs are given.
        side = 1 if "sign" in formula else np.sign(np.cov(z @ weights["coef"], z @ alpha)[0, 1])
        high, low = (np.column_stack([np.full(len(z), value), z[:, 1:]]) for value in (2, -1))
        effects = pd.concat([res.index_effect("u"), res.effect("z0", [2], -1)])
        whole = res.smooth_estimates("s(x)", data, simultaneous=True)
        intervals = {
            "weights": (weights, side * alpha),
            "index": (res.smooth_estimates("u", data), curve(z)),
            "smooth": (res.smooth_estimates("s(x)", data), smooth),
            "effects": (
                effects,
                [np.mean(curve(z + 1) - curve(z)), np.mean(curve(high) - curve(low))],
            ),
        }
        tests = res.smooth_table["pvalue"]
    for name, (table, truth) in intervals.items():
        found[name] = np.mean((table["lower"] <= truth) & (truth <= table["upper"]))
        found[f"{name} width"] = (table["upper"] - table["lower"]).mean()
    found["whole curve"] = ((whole["lower"] <= smooth) & (smooth <= whole["upper"])).all()
    found["whole width"] = (whole["upper"] - whole["lower"]).mean()
    pvalues = {
        "null weight": weights["pvalue"].iloc[null],
        "null slope": res.pvalues["r"],
        "null si()" if "si" in noise_term else "null s()": tests[noise_term],
    }
    found |= {name: float(p < 0.05) for name, p in pvalues.items()}
    found["power of weights"] = (weights["pvalue"].drop(f"z{null}") < 0.05).mean()
    found["power of terms"] = (tests[["u", "s(x)"]] < 0.05).mean()
    return found


def by_part(found: pd.DataFrame) -> pd.DataFrame:
    """Return the rates in per cent: in all, by thirds of n and of signal, and by family."""
    thirds = ["low", "middle", "high"]
    parts = [pd.Series("all", found.index), found["family"]]
    parts += [name + ", " + pd.qcut(found[name], 3, thirds).astype(str) for name in ("n", "signal")]
    rates = found.drop(columns=["n", "signal", "family", "structure"]).astype(float)
    rates = rates.drop(columns=rates.filter(like="width").columns)
    return pd.concat([100 * rates.groupby(part).mean() for part in parts]).rename_axis("truths")


def main(count: int = 2000, first: int = 10_000) -> None:
    found = pd.DataFrame(in_parallel(judge, [(seed,) for seed in range(first, first + count)]))
    report("truths", by_part(found).reset_index())
    found.to_csv(OUTPUT / "truths.csv", index=False)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
