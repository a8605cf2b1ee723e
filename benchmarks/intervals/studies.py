"""Indices in cohorts, matched sets and families beyond the mean: misses, coverage and error rates.

python -m benchmarks studies [runs] [names]
"""

import sys
import time
import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd
import scipy
from scipy.special import expit

from benchmarks.common import in_parallel, report
from gplsiam import gam


class Study(NamedTuple):
    """How a response follows from η and a second predictor, and what its formula needs."""

    family: str
    draw: Callable
    left: str = "y"
    right: str = ""
    later: str | None = None  # "list" or "dispersion": where a second index goes
    height: float = 1.0


def _cohort(random, eta, _):
    life = random.exponential(np.exp(-eta))
    end = random.uniform(0.5, 1.5, len(eta)) * np.quantile(life, random.uniform(0.15, 0.7))
    return {"y": np.minimum(life, end), "event": life < end}


def _matched(random, eta, _):
    sets = np.arange(len(eta)) // random.integers(2, 6)
    noisy = pd.Series(eta + random.gumbel(size=len(eta)))
    return {"y": 1 * (noisy == noisy.groupby(sets).transform("max")), "set": sets}


def _counts_in_sets(random, eta, _):
    sets = np.arange(len(eta)) // 4
    return {"y": random.poisson(np.exp(eta + random.normal(size=len(eta))[sets])), "set": sets}


def _censored(noise, transform):
    def draw(random, eta, _):
        y = eta + 0.6 * noise(random, len(eta))
        low, high = np.quantile(y, [0.25, 0.9])
        limits = (
            np.where(y < low, np.nan, np.minimum(y, high)),
            np.where(y > high, np.nan, np.maximum(y, low)),
        )
        return dict(zip(("y", "upper"), map(transform, limits)))

    return draw


def _wild(random, eta, _):
    y = eta + 0.5 * random.normal(size=len(eta))
    return np.where(random.random(len(y)) < 0.05, 50 * y.std() * random.choice([-1, 1], len(y)), y)


def _positive_counts(random, mean):
    return scipy.stats.poisson.ppf(random.uniform(np.exp(-mean), 1), mean)


def _normal(random, n):
    return random.normal(size=n)


_INTERVAL = "Surv(y, upper, type='interval2')"
RESPONSES = {
    "cox": Study("cox", _cohort, "Surv(y, event)", height=1.5),
    "matched": Study("binomial", _matched, right=" + strata(set)", height=1.5),
    "conditional poisson": Study("poisson", _counts_in_sets, right=" + strata(set)"),
    "t": Study("t", lambda r, e, s: e + 0.5 * r.standard_t(1.5, len(e))),
    "t, wild": Study("t", _wild),
    "t, spread": Study(
        "t", lambda r, e, s: e + 0.5 * np.exp(s) * r.standard_t(4, len(e)), later="dispersion"
    ),
    "nb, spread": Study(
        "nb",
        lambda r, e, s: r.poisson(np.exp(2.5 + e) * r.gamma(t := 3 * np.exp(-2 * s), 1 / t)),
        later="dispersion",
    ),
    "beta, spread": Study(
        "beta", lambda r, e, s: r.beta(*(20 * np.exp(-2 * s) * expit([e, -e]))), later="dispersion"
    ),
    "ordinal": Study(
        "ordinal",
        lambda r, e, s: np.digitize(e + r.logistic(size=len(e)), [-1.5, 0, 0.5, 2]),
        height=1.5,
    ),
    "gaussian": Study("gaussian", _censored(_normal, np.asarray), _INTERVAL),
    "lognormal": Study("lognormal", _censored(_normal, np.exp), _INTERVAL),
    "weibull": Study("weibull", _censored(lambda r, n: -r.gumbel(size=n), np.exp), _INTERVAL),
    "quantile": Study("quantile(0.8)", lambda r, e, s: e + 0.3 * r.gamma(3, size=len(e))),
    "gaulss": Study("gaulss", lambda r, e, s: r.normal(e, 0.5 * np.exp(s)), later="list"),
    "gammals": Study(
        "gammals", lambda r, e, s: np.exp(e) * r.gamma(k := 5 * np.exp(-2 * s), 1 / k), later="list"
    ),
    "zip": Study(
        "zip",
        lambda r, e, s: r.poisson(np.exp(1.5 + e)) * (r.random(len(e)) > expit(3 * s - 1)),
        later="list",
    ),
    "zinb": Study(
        "zinb",
        lambda r, e, s: (
            r.poisson(np.exp(2 + e) * r.gamma(5, 0.2, len(e)))
            * (r.random(len(e)) > expit(3 * s - 1))
        ),
        later="list",
    ),
    "hurdle": Study(
        "hurdle",
        lambda r, e, s: _positive_counts(r, np.exp(1 + e)) * (r.random(len(e)) < expit(3 * s + 1)),
        later="list",
    ),
    "shash": Study(
        "shash",
        lambda r, e, s: (
            e + 0.4 * np.exp(s) * np.sinh((np.arcsinh(r.normal(size=len(e))) + 0.4) / 0.9)
        ),
        later="list",
    ),
    "gev": Study(
        "gev",
        lambda r, e, s: scipy.stats.genextreme.rvs(-0.1, e, 0.5 * np.exp(s), random_state=r),
        later="list",
    ),
    "gpd": Study(
        "gpd",
        lambda r, e, s: scipy.stats.genpareto.rvs(0.1, scale=np.exp(e), random_state=r),
        height=1.3,
    ),
}
SHAPES = (
    lambda u: np.tanh(1.5 * u),
    lambda u: 2 * np.exp(-u * u / 2) - 1.4,
    lambda u: np.sin(1.3 * u + 0.5),
)


def draw(name: str, n: int, seed: int, more: str = ""):
    """Return data with the true `curve`, a formula, the options of `gam`, and the weights."""
    study, random = RESPONSES[name], np.random.default_rng([seed, 26])
    data = pd.DataFrame(random.normal(size=(n, 6)), columns=list("abcxpq"))
    weights = random.normal(size=3)
    weights /= np.linalg.norm(weights)
    curve = study.height * SHAPES[seed % 3](data[list("abc")].to_numpy() @ weights)
    y = study.draw(
        random, curve + 0.3 * data.x.to_numpy(), 0.5 * np.tanh(data.a - data.c).to_numpy()
    )
    data = data.assign(curve=curve, **(y if isinstance(y, dict) else {"y": y}))
    formula = f"{study.left} ~ x + si(a, b, c){more}{study.right}"
    options = {"family": study.family} | (
        {"dispersion": "~ si(a, c)"} if study.later == "dispersion" else {}
    )
    return data, [formula, "~ si(a, c)"] if study.later == "list" else formula, options, weights


def judge(name: str, seed: int) -> dict:
    """Fit one study with a null index beside the true one."""
    # Each study has seeds of its own, so that their Monte Carlo errors average out.
    own_seed = 10_000 * list(RESPONSES).index(name) + seed
    data, formula, options, truth = draw(name, 1000, own_seed, " + si(p, q)")
    start = time.process_time()
    with warnings.catch_warnings(action="ignore"):
        res = gam(formula, data, **options)
        seconds = time.process_time() - start
        weights = res.index_coefs.loc["si(a, b, c)"]
        band = res.smooth_estimates("si(a, b, c)", data)
        pvalue = res.smooth_table.loc["si(p, q)", "pvalue"]
    cosine = weights["coef"] @ truth
    second = [
        abs(own.index_coefs["coef"] @ [1, -1]) / 2**0.5
        for own in res.predictors[1:2]
        if len(own.index_coefs)
    ]
    counted = res._rows.series(lambda frame, _: frame.weights) > 0
    curve, truth = data["curve"] - data["curve"][counted].mean(), np.sign(cosine) * truth
    rates = {
        "missed": min([abs(cosine), *second]) < 0.95,
        "unconverged": not res.converged,
        "weights": np.mean((weights["lower"] <= truth) & (truth <= weights["upper"])),
        "curve": curve.between(band["lower"], band["upper"]).mean(),
        "null index": pvalue < 0.05,
    }
    return {"study": name, **{key: 100.0 * rate for key, rate in rates.items()}, "seconds": seconds}


def main(runs: str = "100", *names: str) -> None:
    jobs = [(name, seed) for seed in range(int(runs)) for name in names or RESPONSES]
    found = pd.DataFrame(in_parallel(judge, jobs))
    table = found.groupby("study", sort=False).mean()
    table.loc["all"] = table.mean()
    report("studies", table.reset_index())


if __name__ == "__main__":
    main(*sys.argv[1:])
