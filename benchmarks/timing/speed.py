"""Time our whole call against mgcv with the indices given, and plain GAMs against gamrs too.

Needs R with mgcv, and the extra `benchmarks`.
"""

import argparse
import subprocess
import sys
import tempfile
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.common import median_time, once, report, run_r
from benchmarks.problems.real_models import BIKE
from gplsiam import datasets, gam, kernels

ROUNDS = 7
BEHIND = 2.5
GAMRS_METHODS = ("REML", "fREML", "efs")


def import_times() -> dict:
    """Time fresh processes in turn, less the start of Python itself."""
    codes = ("pass", "import gplsiam", "import pandas, scipy.linalg, formulaic")
    times = [
        [once(partial(subprocess.run, [sys.executable, "-c", code], check=True)) for code in codes]
        for _ in range(ROUNDS)
    ]
    bare, ours, theirs = np.median(times, axis=0)
    ours, theirs = ours - bare, theirs - bare
    return {"gplsiam, s": ours, "three libraries, s": theirs, "ratio": ours / theirs}


def compare(
    name: str, model: tuple[str, pd.DataFrame, str], given: pd.DataFrame, formula: str
) -> dict:
    """Time one model on both sides. `given` and `formula` are mgcv's."""
    n = len(given)
    repeats = 7 if n < 10_000 else 3
    fitters = ["gam", "bam"] if n < 100_000 else ["bam"]

    def ours() -> pd.DataFrame:
        return gam(*model, progress=False).cov_params()

    def summarised() -> str:
        return str(gam(*model, progress=False).summary())

    with tempfile.TemporaryDirectory() as folder:
        given.to_csv(path := Path(folder) / "data.csv", index=False)
        theirs = partial(run_r, "yardstick.R", path, formula, model[2])
        if len(fitters) > 1:
            trials = theirs(repeats if n < 10_000 else 0, *fitters)
            # Unless one is far behind, both stay in the race.
            fitters = list(trials["fitter"][trials["seconds"] < BEHIND * trials["seconds"].min()])
        # The sides take turns, so that a slow spell of the machine hits both.
        rounds = np.array(
            [
                (
                    theirs(repeats, *fitters)["seconds"].min(),
                    median_time(ours, repeats),
                    median_time(summarised, repeats),
                )
                for _ in range(ROUNDS if n < 100_000 else 3)
            ]
        )
    times, ratios = 1e3 * np.median(rounds, axis=0), np.median(rounds / rounds[:, :1], axis=0)
    return {
        "model": name,
        "n": f"{n:,}",
        "mgcv, ms": times[0],
        "fit, ms": times[1],
        "ratio": ratios[1],
        "with summary, ms": times[2],
        "ratio with summary": ratios[2],
    }


def scenario(name: str, n: int) -> dict:
    """Compare on one of the paper's scenarios."""
    data, truth = datasets.simulate(name, n)
    indices = truth.index.set_axis([f"u{j}" for j in range(truth.index.shape[1])], axis=1)
    formula = "y ~ x + " + " + ".join(f"s({u}, bs='ps', k=10)" for u in indices)
    return compare(
        name, (truth.formula, data, truth.family), data[["y", "x"]].join(indices), formula
    )


def bike() -> dict:
    """Compare on the bike model; mgcv gets our fitted indices."""
    data = datasets.load_bike_sharing()
    indices = gam(BIKE, data, "binomial").predict(which="index").to_numpy()
    formula = (
        "hdemand ~ holiday + weekday + yr + s(yday, bs='ps', k=13) + s(hr, bs='ps', k=13)"
        " + s(u, bs='ps', k=25, by=yr)"
    )
    given = data.assign(u=np.where(data["yr"] == 0, *indices.T))
    return compare("bike", (BIKE, data, "binomial"), given, formula)


def plain(family: str, n: int) -> dict:
    """Fit the four smooths of Gu and Wahba (1991). Each peer gets its fastest method."""
    import gamrs

    random = np.random.default_rng(0)
    X = pd.DataFrame(random.random((n, 4)), columns=list("abcd"))
    a, b, c, _ = X.to_numpy().T
    eta = 2 * np.sin(np.pi * a) + np.exp(2 * b)
    eta += 0.2 * c**11 * (10 * (1 - c)) ** 6 + 10 * (10 * c) ** 3 * (1 - c) ** 10
    y = random.normal(eta, 2) if family == "gaussian" else random.poisson(np.exp(eta / 5))
    data, repeats = X.assign(y=y), 7 if n < 10_000 else 1

    def formula(options: str) -> str:
        return "y ~ " + " + ".join(f"s({name}{options})" for name in X)

    def ours(options: str) -> pd.DataFrame:
        return gam(formula(options), data, family, progress=False).cov_params()

    def theirs(method: str) -> None:
        with warnings.catch_warnings(action="ignore"):
            gamrs.Gam(family=family, method=method).fit(X, 1.0 * y)

    method = min(GAMRS_METHODS, key=lambda each: median_time(partial(theirs, each), 1))
    calls = {"gamrs": partial(theirs, method), "ours": partial(ours, ", k=10")}
    calls["ours with no k"] = partial(ours, "")
    with tempfile.TemporaryDirectory() as folder:
        data.to_csv(path := Path(folder) / "data.csv", index=False)
        bam = partial(run_r, "yardstick.R", path, formula(", bs='cr'"), family, repeats, "bam")
        rounds = pd.DataFrame(
            {"bam": bam()["seconds"].min()}
            | {name: median_time(call, repeats) for name, call in calls.items()}
            for _ in range(ROUNDS if n < 10_000 else 3)
        )
    ratios = rounds.filter(like="ours").div(rounds[["bam", "gamrs"]].min(axis=1), axis=0).median()
    times = (1e3 * rounds.median()).add_suffix(", ms")
    return {"family": family, "n": f"{n:,}", **times, **ratios.add_suffix(", ratio")}


def large_basis(term: str) -> dict:
    """Fit one large term to 20,000 rows, once on each side."""
    random = np.random.default_rng(0)
    data = pd.DataFrame(random.random((20_000, 2)), columns=["a", "b"])
    data["y"] = random.normal(np.sin(12 * data["a"]) * (1 + data["b"]))
    ours = once(partial(gam, f"y ~ {term}", data, progress=False))
    with tempfile.TemporaryDirectory() as folder:
        data.to_csv(path := Path(folder) / "data.csv", index=False)
        theirs = run_r("yardstick.R", path, f"y ~ {term}", "gaussian", 0, "bam")["seconds"].min()
    return {"term": term, "bam, s": theirs, "ours, s": ours, "ratio": ours / theirs}


def with_indices() -> pd.DataFrame:
    cells = [scenario(name, n) for name in datasets.SCENARIOS[:3] for n in (200, 800, 3200)]
    means = np.exp(np.log(pd.DataFrame(cells)[["ratio", "ratio with summary"]]).mean())
    return pd.DataFrame([*cells, {"model": "geometric mean", **means}, bike()])


def main() -> None:
    parts = {
        "indices": with_indices,
        "million": lambda: [scenario("poisson1", 10**6)],
        "plain": lambda: [plain(f, n) for f in ("gaussian", "poisson") for n in (2_000, 200_000)],
        "import": lambda: [import_times()],
        "bases": lambda: [large_basis("s(a, b, k=500)")],
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=parts, default=list(parts))
    print("With the compiled kernels." if kernels.compiled else "With NumPy alone.")
    for part in parser.parse_args().only:
        report(f"speed_{part}", pd.DataFrame(parts[part]()))


if __name__ == "__main__":
    main()
