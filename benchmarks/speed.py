"""Time our whole call against mgcv, which is given the true indices. Needs R with mgcv."""

import argparse
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.common import median_time, once, report, run_r
from benchmarks.real_models import BIKE
from gplsiam import datasets, gam, kernels

ROUNDS = 7
BEHIND = 2.5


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


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--small", action="store_true", help="leave out the million rows")
    parser.add_argument("--bases", nargs="*", help="time large bases instead, or these terms")
    arguments = parser.parse_args()
    print("With the compiled kernels." if kernels.compiled else "With NumPy alone.")
    if arguments.bases is not None:
        terms = arguments.bases or ["s(a, b, k=500)", "te(a, b, k=70)"]
        report("speed_bases", pd.DataFrame([large_basis(term) for term in terms]))
        return
    small = arguments.small
    cells = [scenario(name, n) for name in datasets.SCENARIOS[:3] for n in (200, 800, 3200)]
    others = [bike()] + ([] if small else [scenario("poisson1", 10**6)])
    report("speed", pd.DataFrame(cells + others))
    means = np.exp(np.log(pd.DataFrame(cells)[["ratio", "ratio with summary"]]).mean())
    print(f"Geometric means over the nine cells:\n{means.round(2).to_string()}")
    report("import", pd.DataFrame([import_times()]))


if __name__ == "__main__":
    main()
