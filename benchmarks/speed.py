"""Time our whole call against mgcv, which is given the true indices. Needs R with mgcv."""

import argparse
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from benchmarks.common import median_time, peak_memory, report, run_r
from benchmarks.real_models import BIKE
from gplsiam import datasets, gam

ROUNDS = 5


def cross_product_time(n: int, width: int) -> float:
    """Return the time of one M'M of this size, on one thread."""
    rows = min(n, 8192)
    block = np.random.default_rng(0).random((width, rows))
    with threadpool_limits(1):
        return median_time(lambda: block @ block.T, 21) * n / rows


def compare(
    name: str, model: tuple[str, pd.DataFrame, str], given: pd.DataFrame, formula: str
) -> dict:
    """Time one model on both sides. `given` and `formula` are mgcv's."""
    n = len(given)
    repeats = 11 if n < 10_000 else 3
    fitters = ["gam", "bam"] if n < 100_000 else ["bam"]

    def ours() -> pd.DataFrame:
        return gam(*model, progress=False).cov_params()

    with tempfile.TemporaryDirectory() as folder:
        given.to_csv(path := Path(folder) / "data.csv", index=False)
        arguments = (path, formula, model[2], repeats, *fitters)
        # The sides take turns, so that a slow spell of the machine does not hit just one.
        rounds = [
            (run_r("yardstick.R", *arguments)["seconds"].min(), median_time(ours, repeats))
            for _ in range(ROUNDS)
        ]
    theirs, seconds = np.median(rounds, axis=0)
    return {
        "model": name,
        "n": f"{n:,}",
        "ours, ms": 1e3 * seconds,
        "mgcv, ms": 1e3 * theirs,
        "ratio": seconds / theirs,
        "peak MB": peak_memory(ours) / 1e6,
        "cross-products": round(seconds / cross_product_time(n, len(ours()))),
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


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--small", action="store_true", help="leave out the million rows")
    small = parser.parse_args().small
    cells = [scenario(name, n) for name in datasets.SCENARIOS[:3] for n in (200, 800, 3200)]
    others = [bike()] + ([] if small else [scenario("poisson1", 10**6)])
    report("speed", pd.DataFrame(cells + others))
    mean = np.exp(np.log([cell["ratio"] for cell in cells]).mean())
    print(f"Geometric mean over the nine cells: {mean:.2f}")


if __name__ == "__main__":
    main()
