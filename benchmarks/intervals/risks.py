"""Absolute risks, competing risks and effects that change with time.

python -m benchmarks risks [coverage [replicates] | speed [subjects]]
"""

import sys
import warnings
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import numpy as np
import pandas as pd
from scipy import integrate

from benchmarks.common import in_parallel, once, peak_megabytes, report
from gplsiam import GPLSIAMWarning, gam

CAUSES = ["censored", "relapse", "death"]
HORIZON = 5.0
TIMES = np.array([0.5, 1, 2, 4, 6])
GRID = np.linspace(0, 16, 161)
ROW = pd.DataFrame({"x": [0.5], "a": 0.5, "b": 0.0, "c": -0.5, "arm": "new"})
PROPORTIONAL = "arm + x + si(a, b, c)"


def covariates(random, n: int) -> pd.DataFrame:
    data = pd.DataFrame(random.normal(size=(n, 4)), columns=list("xabc"))
    data["arm"] = np.where(random.logistic(size=n) < data["x"], "new", "old")
    return data


def hazards(kind: str, rows: pd.DataFrame, times) -> np.ndarray:
    """Return those of both causes, by cause, time and row."""
    t = np.reshape(times, (-1, 1))
    x, mixture = rows["x"].to_numpy(), rows.eval("(2 * a + 2 * b - c) / 3").to_numpy()
    slope = 0.8 * np.exp(-t / 2) if kind == "slope" else 0.4 + 0 * t
    height = 1.5 / (1 + t / 2) if kind == "index" else 1.0
    first = slope * x + height * np.tanh(mixture) - 0.5 * rows["arm"].eq("new").to_numpy()
    second = (kind == "causes") * np.exp(0.25 * mixture**2 - 0.3 * x) / 15
    return np.array(np.broadcast_arrays(np.exp(first) / 8, second))


def cohort(kind: str, seed: int, n: int = 1_000) -> pd.DataFrame:
    random = np.random.default_rng([seed, 41])
    data = covariates(random, n)
    draws, ends = random.exponential(size=(2, n)), random.uniform(3, 14, n)
    times = np.empty((2, n))
    for start in range(0, n, 5_000):
        own = slice(start, start + 5_000)
        totals = integrate.cumulative_trapezoid(
            hazards(kind, data[own], GRID), GRID, axis=1, initial=0
        )
        after = np.minimum((totals < draws[:, None, own]).sum(axis=1, keepdims=True), len(GRID) - 1)
        low, high = (np.take_along_axis(totals, after - j, 1)[:, 0] for j in (1, 0))
        share = (draws[:, own] - low) / np.maximum(high - low, 1e-12)
        times[:, own] = GRID[after[:, 0] - 1] + GRID[1] * share
    status = np.argmin([ends, *times], axis=0)
    cause = pd.Categorical.from_codes(status, CAUSES)
    return data.assign(time=np.min([ends, *times], axis=0), cause=cause, event=status == 1)


def outlook(kind: str, rows: pd.DataFrame) -> tuple[float, float]:
    """Return the mean risk of the first cause by the horizon, and the restricted mean."""
    times = np.linspace(0, HORIZON, 51)
    own = hazards(kind, rows, times)
    free = np.exp(-integrate.cumulative_trapezoid(own.sum(axis=0), times, axis=0, initial=0))
    return tuple(integrate.simpson(each.mean(axis=1), x=times) for each in (free * own[0], free))


def truths(kind: str) -> dict:
    everyone = covariates(np.random.default_rng(0), 200_000)
    new, old = (np.array(outlook(kind, everyone.assign(arm=arm))) for arm in ("new", "old"))
    raised = everyone.assign(**{name: everyone[name] + 0.5 for name in "abc"})
    moved = raised.head(20_000) if kind == "index" else ROW.assign(x=1.5)
    before = everyone.head(20_000) if kind == "index" else ROW
    curve = np.log(hazards(kind, moved, TIMES)[0] / hazards(kind, before, TIMES)[0]).mean(axis=1)
    seen = outlook(kind, everyone)[0]
    return {
        "risk difference": new[0] - old[0],
        "restricted mean": new[1] - old[1],
        "mixture's risk": outlook(kind, raised)[0] - seen,
        "fraction": 1 - new[0] / seen,
        "standardized incidence": new[0],
        "one row's incidence": outlook(kind, ROW)[0],
        "20 rows' incidence": np.array([outlook(kind, everyone[j : j + 1])[0] for j in range(20)]),
        "rows": everyone.head(20),
        "curve over time": curve,
    }


FORMULAS = {
    "proportional": f"Surv(time, event) ~ {PROPORTIONAL}",
    "causes": "Surv(time, cause) ~ arm + x + s(index(a, b, c))",
    "slope": "Surv(time, event) ~ arm + s(time, by=x) + si(a, b, c)",
    "index": "Surv(time, event) ~ arm + x + te(index(a, b, c), time)",
}
SURFACES = {
    "time-varying index, k given": FORMULAS["index"].replace("), time)", "), time, k=c(10, 5))"),
    "time-varying index": FORMULAS["index"],
}


def covered(kind: str, seed: int, truth: dict) -> dict:
    with warnings.catch_warnings(action="ignore", category=GPLSIAMWarning):
        res = gam(FORMULAS[kind], cohort(kind, seed), "cox")
        first = {"cause": "relapse"} if kind == "causes" else {}
        risk = {"which": "risk", "time": HORIZON} | first
        found = {
            "risk difference": res.effect("arm", "new", "old", **risk),
            "restricted mean": res.effect("arm", "new", "old", which="rmst", time=HORIZON),
            "mixture's risk": res.index_effect(step=0.5, **risk),
            "fraction": res.attributable("arm", "new", time=HORIZON, **first).head(1),
            "standardized incidence": res.cumulative_incidence(
                times=HORIZON, by="arm", standardized=True
            ).head(1),
            "one row's incidence": res.cumulative_incidence(ROW, HORIZON).head(1),
            "20 rows' incidence": res.cumulative_incidence(truth["rows"], HORIZON).query(
                "cause != 'death'"
            ),
        }
        if kind == "index":
            found["curve over time"] = res.index_effect(step=0.5, time=TIMES)
        elif kind == "slope":
            found["curve over time"] = res.effect("x", 1, 0, time=TIMES)
    return {"model": kind} | {
        name: np.mean((own["lower"] <= truth[name]) & (truth[name] <= own["upper"]))
        for name, own in found.items()
    }


def coverage(count: str = "200", first: str = "0", *kinds: str) -> None:
    known = {kind: truths(kind) for kind in kinds or FORMULAS}
    seeds = range(int(first), int(first) + int(count))
    rows = in_parallel(covered, [(kind, seed, known[kind]) for kind in known for seed in seeds])
    table = 100 * pd.DataFrame(rows).groupby("model", sort=False).mean()
    report("risks_coverage", table.T.rename_axis("interval").reset_index())


def _timed(task: str, n: int, strata: int) -> dict:
    """Each task runs in a process of its own, so that the peak is its own."""
    kinds = {"incidence": "causes", "time-varying fit": "slope"} | dict.fromkeys(SURFACES, "index")
    kind = kinds.get(task, "proportional")
    data = cohort(kind, 0, n).assign(site=np.arange(n) % strata)
    more = " + strata(site)" * (strata > 1)
    plain = FORMULAS["causes" if kind == "causes" else "proportional"] + more
    gam(plain, data.head(2_000), "cox").summary()
    fits = []
    seconds = once(lambda: fits.append(gam(plain, data, "cox")))
    risk = {"at": "new", "reference": "old", "time": 2}
    calls = {
        "risk": lambda: fits[0].effect("arm", which="risk", **risk),
        "restricted mean": lambda: fits[0].effect("arm", which="rmst", **risk),
        "incidence": lambda: fits[0].effect("arm", which="risk", cause="relapse", **risk),
        "survival of all rows": lambda: fits[0].survival(data, 2),
        "time-varying line": lambda: gam(plain + " + x:log(time)", data, "cox"),
        "time-varying fit": lambda: gam(FORMULAS["slope"] + more, data, "cox"),
    }
    cost = once(calls.get(task) or (lambda: gam(SURFACES[task], data, "cox")))
    return {
        "task": task,
        "strata": strata,
        "fit": seconds,
        "fits": cost / seconds,
        "MB": peak_megabytes(),
    }


def speed(subjects: str = "100000") -> None:
    tasks = ["risk", "restricted mean", "incidence", "time-varying line", "time-varying fit"]
    jobs = [(task, 1) for task in [*tasks, *SURFACES]]
    jobs += [
        (task, count) for task in ("risk", "survival of all rows") for count in (10, 100, 1_000)
    ]
    rows = []
    for task, strata in jobs:
        with ProcessPoolExecutor(1, get_context("spawn")) as pool:
            rows.append(pool.submit(_timed, task, int(subjects), strata).result())
    report("risks_speed", pd.DataFrame(rows))


if __name__ == "__main__":
    {"coverage": coverage, "speed": speed}[sys.argv[1]](*sys.argv[2:])
