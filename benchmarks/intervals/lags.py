"""Lag-response surfaces: coverage, tests, pooling over cities, and error beside dlnm.

python -m benchmarks lags [chicago | coverage | dlnm | indices | nulls | cities] [replicates]

Set DLNM_RSCRIPT to an Rscript that has dlnm, if the usual one lacks it.
"""

import io
import os
import subprocess
import sys
import tempfile
import time
import warnings
from itertools import chain
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import special

from benchmarks.common import HERE, in_parallel, median_time, report
from benchmarks.problems.lag_truths import KINDS, LAGS, WEATHER, Truth, city
from benchmarks.problems.real_models import read
from gplsiam import GPLSIAMWarning, gam, meta

SURFACE = "deaths ~ s(day) + te(lags(temp, 21))"
LEVELS = [0.01, 0.05, 0.2, 0.4, 0.6, 0.8, 0.95, 0.99]
FIRST = 1_000  # seeds below this one served to choose the penalties


def _fit(formula, data, family="quasipoisson", **options):
    with warnings.catch_warnings(action="ignore", category=GPLSIAMWarning):
        return gam(formula, data, family, **options)


def _holds(table, truth):
    return float(np.mean((table["lower"] <= truth) & (truth <= table["upper"])))


def _sample(kind: str, seed: int):
    random = np.random.default_rng([FIRST + seed, KINDS.index(kind)])
    truth = Truth.drawn(kind, random)
    data = city(truth, random)
    at = data["temp"].quantile(LEVELS).to_numpy()
    return truth, data, at, (truth.surface(at) - truth.surface([truth.turn])).T


def covered(kind: str, seed: int) -> dict:
    truth, data, at, by_lag = _sample(kind, seed)
    res = _fit(SURFACE, data)
    grid = np.linspace(at[0], at[-1], 2_000)
    return {
        "truth": kind,
        "overall": _holds(res.effect("temp", at, truth.turn), by_lag.sum(axis=0)),
        "single lags": _holds(res.effect("temp", at, truth.turn, lag="each"), by_lag.ravel()),
        "lags 0 to 3": _holds(res.effect("temp", at, truth.turn, lag=(0, 3)), by_lag[:4].sum(0)),
        "minimum": _holds(res.minimum("temp"), grid[truth.overall(grid).argmin()]),
    }


def coverage(count: int = 200) -> None:
    rows = pd.DataFrame(in_parallel(covered, [(k, s) for k in KINDS for s in range(count)]))
    report("lags_coverage", (100 * rows.groupby("truth", sort=False).mean()).reset_index())


def _by_dlnm(data: pd.DataFrame, at, reference: float, size: int) -> pd.DataFrame:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "city.csv"
        data.assign(at=" ".join(map(str, [reference, *at]))).to_csv(path, index=False)
        command = [
            os.environ.get("DLNM_RSCRIPT", "Rscript"),
            HERE / "intervals/dlnm.R",
            str(size),
            path,
        ]
        return pd.read_csv(io.BytesIO(subprocess.check_output(command)))


def errors(kind: str, seed: int) -> list[dict]:
    truth, data, at, by_lag = _sample(kind, seed)
    ours = _fit(SURFACE, data).effect("temp", at, truth.turn, lag="each")["estimate"]
    theirs = _by_dlnm(data, at, truth.turn, 80).dropna().groupby("form")["estimate"]
    found = {"gplsiam": ours} | {f"dlnm, {form}": own for form, own in theirs}
    gaps = {name: own.to_numpy().reshape(len(LAGS), -1) - by_lag for name, own in found.items()}
    return [
        {
            "truth": kind,
            "fit": name,
            "surface": np.mean(gap**2),
            "overall": np.mean(gap.sum(0) ** 2),
        }
        for name, gap in gaps.items()
    ]


def dlnm(count: int = 10) -> None:
    """Root mean squared errors, times 1,000."""
    rows = chain(*in_parallel(errors, [(k, s) for k in KINDS for s in range(count)]))
    table = pd.DataFrame(rows).groupby(["truth", "fit"], sort=False).mean()
    report("lags_dlnm", (1_000 * table**0.5).reset_index())


def held_out(formula: str, data: pd.DataFrame) -> float:
    """Return the mean deviance over five folds of whole weeks, without the heat wave of 1995."""
    folds, means = (data["time"] - 1) // 7 % 5, pd.Series(np.nan, data.index)
    for fold in range(5):
        means[folds == fold] = _fit(formula, data, subset=folds != fold).predict(data)
    deviances = 2 * special.kl_div(data["death"], means)
    return deviances[~data["date"].astype(str).between("1995-07-13", "1995-07-19")].mean()


def chicago() -> None:
    data, rows = read("chicago_daily"), []
    for trend in ("s(time)", "s(time, k=100)"):
        formula = f"death ~ dow + {trend} + te(lags(temp, 21))"
        risk = _fit(formula, data).effect("temp", -15, 20, exponentiate=True).iloc[0]
        seconds = median_time(lambda own=formula: str(_fit(own, data).summary()), 5)
        rows.append(
            [trend, held_out(formula, data), *risk[["estimate", "lower", "upper"]], seconds]
        )
    theirs = _by_dlnm(data.rename(columns={"death": "deaths", "time": "day"}), [-15, 30], 20, 98)
    for _, own in theirs[theirs["lag"].isna() & (theirs["temp"] == -15)].iterrows():
        risk = np.exp(own["estimate"] + own["se"] * np.array([0, -1.96, 1.96]))
        rows.append([f"dlnm, {own['form']}", np.nan, *risk, own["seconds"]])
    table = pd.DataFrame(rows, columns=["fit", "held out", "risk", "lower", "upper", "seconds"])
    report("lags_chicago", table.round(3).astype(str))


def _unit(random, size: int) -> np.ndarray:
    weights = random.uniform(0.3, 1, size) * np.r_[1, random.choice([-1, 1], size - 1)]
    return weights / np.linalg.norm(weights)


def _weather(random):
    weights = _unit(random, 3) * [2, 1, 1]
    weights /= np.linalg.norm(weights)
    data = city(Truth.drawn(random.choice(KINDS[:3]), random), random, weights=weights)
    formula = "deaths ~ s(day) + te(lags(index(temp, damp, wind), 21))"
    return _fit(formula, data), data, [(WEATHER, weights)]


SHAPES = {
    "product": lambda u, v: u * v,
    "modified": lambda u, v: np.tanh(u) * (1 + v / 2) + v,
    "peak": lambda u, v: 3 * np.exp(-((u - 0.5) ** 2 + (v + 0.3) ** 2) / 2),
    "twist": lambda u, v: np.sin(u + 0.5) * np.cos(v - 0.5) * 2,
}


def _pair(random, term: str):
    mixing = np.linalg.cholesky(0.3 + 0.7 * np.eye(6))
    data = pd.DataFrame(random.normal(size=(800, 6)) @ mixing.T, columns=list("abcdef"))
    truths = [(list("abc"), _unit(random, 3)), (list("def"), _unit(random, 3))]
    u, v = ((own := data[names] @ weights) / own.std() for names, weights in truths)
    data["y"] = random.normal(SHAPES[random.choice(list(SHAPES))](u, v), 0.7)
    both = "index(a, b, c), index(d, e, f)"
    terms = f"te({both})" if term == "te" else f"s(index(a, b, c)) + s(index(d, e, f)) + ti({both})"
    return _fit(f"y ~ {terms}", data, "gaussian"), data, truths


def found(study: str, seed: int) -> dict:
    random, start = np.random.default_rng([FIRST + seed, 7]), time.perf_counter()
    res, data, truths = _weather(random) if study == "weather" else _pair(random, study)
    seconds, table = time.perf_counter() - start, res.index_coefs
    own = [table.loc[f"index({', '.join(names)})"] for names, _ in truths]
    alike = [
        abs(np.corrcoef(data[names] @ weights, data[names] @ fitted["coef"])[0, 1])
        for (names, weights), fitted in zip(truths, own)
    ]
    return {
        "study": study,
        "missed": 100 * (min(alike) < 0.95),
        "weights": 100 * np.mean([_holds(fitted, w) for (_, w), fitted in zip(truths, own)]),
        "unconverged": 100 * (not res.converged),
        "seconds": seconds,
    }


def indices(count: int = 200) -> None:
    jobs = [(study, seed) for study in ("weather", "te", "ti") for seed in range(count)]
    table = pd.DataFrame(in_parallel(found, jobs)).groupby("study", sort=False).mean()
    report("lags_indices", table.reset_index())


def rejected(seed: int) -> dict:
    random = np.random.default_rng([FIRST + seed, 8])
    data = city(Truth(0 * LAGS, 0 * LAGS, 0), random, 1_500)
    data[list("abcd")] = random.normal(size=(len(data), 4))
    data["y"] = random.normal(np.tanh(data["a"] + data["b"]) + (data["c"] - data["d"]) ** 2 / 4)
    both = "index(a, b), index(c, d)"
    fits = {
        "te(lags())": _fit(SURFACE, data),
        "te(lags()), HAC": _fit(SURFACE, data, cov_type="HAC"),
        "te(lags(index()))": _fit(SURFACE.replace("temp", "index(temp, damp, wind)"), data),
        "te(index(), index())": _fit(f"deaths ~ s(day, k=30) + te({both})", data),
        "ti(index(), index())": _fit(
            f"y ~ s(index(a, b)) + s(index(c, d)) + ti({both})", data, "gaussian"
        ),
    }
    return {name: 100 * (own.smooth_table["pvalue"].iloc[-1] < 0.05) for name, own in fits.items()}


def nulls(count: int = 200) -> None:
    rates = pd.DataFrame(in_parallel(rejected, [(seed,) for seed in range(count)])).mean()
    report("lags_nulls", rates.rename_axis("term").reset_index(name="rejected"))


def _cities(count: int, days: int, seed: int):
    """Each city's surface is one truth, times a factor whose mean is 1."""
    random = np.random.default_rng([FIRST + seed, 9])
    truth = Truth.drawn(KINDS[0], random)
    factors = random.normal(1, 0.25, (count, 2))
    own = [Truth(truth.cold * cold, truth.heat * heat, truth.turn) for cold, heat in factors]
    return truth, [city(each, random, days) for each in own]


def pooled(count: int, seed: int) -> dict:
    truth, frames = _cities(count, 2_500, seed)
    table = meta([_fit(SURFACE, own) for own in frames], "temp").effects
    expected = truth.overall(table["temp"]) - truth.overall([pd.concat(frames)["temp"].median()])
    return {"cities": count, "covered": 100 * _holds(table, expected)}


def cities(count: int = 40) -> None:
    frames, start = _cities(100, 5_000, 0)[1], time.perf_counter()
    fits = [_fit(SURFACE, own) for own in frames]
    print(meta(fits, "temp").curves[0])
    print(f"100 cities of 5,000 days: {time.perf_counter() - start:.0f} seconds")
    rows = in_parallel(pooled, [(size, seed) for size in (5, 30) for seed in range(count)])
    report("lags_cities", pd.DataFrame(rows).groupby("cities").mean().reset_index())


if __name__ == "__main__":
    parts = {each.__name__: each for each in (chicago, coverage, dlnm, indices, nulls, cities)}
    for name in sys.argv[1:2] or parts:
        parts[name](*map(int, sys.argv[2:]))
