"""The paper's simulation study, and five harder scenarios. The two-step method needs R with mgcv.

A fit is *unstable* if mean |1 - estimate / truth| exceeds 0.5 over the weights of any index. It
*misses* if a true index has no fitted index correlated with it at |r| >= 0.95.
"""

import argparse
import tempfile
import time
import warnings
from dataclasses import dataclass
from itertools import product
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

from benchmarks.common import OUTPUT, in_parallel, report, run_r
from gplsiam import GPLSIAMWarning, datasets, gam

PAPER, HARDER, SIZES = datasets.SCENARIOS[:3], datasets.SCENARIOS[3:8], (200, 800, 3200)
METHODS = ("scoring", "paper", "two-step")
POINTS = 50


@dataclass(frozen=True)
class Run:
    """One fit: the relative error of each index, and each curve as (x, y)."""

    seconds: float
    converged: bool
    errors: list[float]
    curves: list[tuple[np.ndarray, np.ndarray]]

    @property
    def unstable(self) -> bool:
        return max(self.errors) > 0.5


def run(method: str, scenario: str, n: int, seed: int) -> Run:
    """Fit one replicate."""
    data, truth = datasets.simulate(scenario, n, seed)
    covariates = [label[3:-1].split(", ") for label in truth.alpha]
    if method == "two-step":
        seconds, converged, alphas, heights = two_step(data, truth.family, covariates)
    else:
        warnings.simplefilter("ignore", GPLSIAMWarning)
        start = time.perf_counter()
        res = gam(truth.formula, data, truth.family, method=method, seed=seed)
        seconds, converged = time.perf_counter() - start, res.converged
        alphas = [res.index_coefs["coef"][label].to_numpy() for label in truth.alpha]
        heights = [res.smooth_estimates(label, n=POINTS)["fit"].to_numpy() for label in truth.alpha]
    errors = [np.abs(1 - ours / true).mean() for ours, true in zip(alphas, truth.alpha.values())]
    indices = [data[names] @ alpha for names, alpha in zip(covariates, alphas)]
    curves = [(np.linspace(u.min(), u.max(), POINTS), y) for u, y in zip(indices, heights)]
    return Run(seconds, converged, errors, curves)


def two_step(data: pd.DataFrame, family: str, covariates: list[list[str]]) -> tuple:
    """Return the seconds, convergence, weights and curves of the two-step method."""
    with tempfile.TemporaryDirectory() as folder:
        data.to_csv(path := Path(folder) / "data.csv", index=False)
        row = run_r("two_step.R", path, family, *map(",".join, covariates)).to_numpy()[0]
    *alphas, heights = np.split(row[2:], np.cumsum([len(names) for names in covariates]))
    return row[0], bool(row[1]), alphas, heights.reshape(-1, POINTS)


def draw(method: str, scenario: str, cells: dict[int, list[Run]]) -> None:
    """Draw every fitted curve, the unstable ones in red, under the true one."""
    count = len(cells[SIZES[0]][0].curves)
    figure, axes = plt.subplots(count, 3, figsize=(9, 2.2 * count + 0.5), layout="constrained")
    for (n, runs), column in zip(cells.items(), axes.T):
        truth = datasets.simulate(scenario, n)[1]
        column[0].set_title(f"n = {n}: {sum(r.unstable for r in runs)} of {len(runs)} unstable")
        for j, (label, ax) in enumerate(zip(truth.alpha, column)):
            for each in sorted(runs, key=lambda r: r.unstable):
                ax.plot(*each.curves[j], color="red" if each.unstable else "0.7", linewidth=0.5)
            true = truth.curves[label].set_axis(truth.index[label]).sort_index()
            ax.plot(true, color="black", linewidth=1.2)
            margin = 0.4 * (true.max() - true.min())
            ax.set(xlabel=label, ylim=(true.min() - margin, true.max() + margin))
            axes[j, 0].set_ylabel(f"Curve {j + 1}")
    figure.suptitle(f"{scenario}, {method}: true (black), fitted (grey), unstable (red)")
    figure.savefig(OUTPUT / f"{scenario}_{method}.png", dpi=90)
    plt.close(figure)


def study(method: str, replicates: int) -> None:
    """Write the table and the figures of one method."""
    cells = list(product(PAPER, SIZES))
    jobs = [(method, *cell, seed) for cell in cells for seed in range(replicates)]
    finished = iter(in_parallel(run, jobs, method))
    runs = {cell: [next(finished) for _ in range(replicates)] for cell in cells}
    rows = [
        {
            "scenario": scenario,
            "n": n,
            "fits": len(own),
            "unstable, %": 100 * np.mean([r.unstable for r in own]),
            "converged, %": 100 * np.mean([r.converged for r in own]),
            "median error": np.median([np.mean(r.errors) for r in own]),
            "median ms": round(1e3 * np.median([r.seconds for r in own])),
        }
        for (scenario, n), own in runs.items()
    ]
    report(f"stability_{method}", pd.DataFrame(rows))
    for scenario in PAPER:
        draw(method, scenario, {n: runs[scenario, n] for n in SIZES})


def run_harder(scenario: str, seed: int) -> dict:
    """Fit one replicate of a harder scenario."""
    data, truth = datasets.simulate(scenario, seed=seed)
    start = time.perf_counter()
    res = gam(truth.formula, data, truth.family)
    ms, fitted = 1e3 * (time.perf_counter() - start), res.predict(which="index")
    missed = any(fitted.corrwith(u).abs().max() < 0.95 for _, u in truth.index.items())
    return {"scenario": scenario, "missed": missed, "converged": res.converged, "ms": ms}


def harder(replicates: int) -> None:
    """Write the table of the harder scenarios, for the default method."""
    runs = pd.DataFrame(in_parallel(run_harder, list(product(HARDER, range(replicates))), "harder"))
    table = runs.groupby("scenario", sort=False).agg(
        fits=("missed", "size"),
        missed=("missed", "sum"),
        converged=("converged", "sum"),
        median_ms=("ms", "median"),
    )
    report("stability_harder", table.reset_index())


def main() -> None:
    parts = [*METHODS, "harder"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=parts, default=parts)
    parser.add_argument("--replicates", type=int, default=500)
    parser.add_argument("--two-step-replicates", type=int, default=10)
    options = parser.parse_args()
    plt.switch_backend("agg")
    for part in options.only:
        if part == "harder":
            harder(options.replicates)
        else:
            study(part, options.two_step_replicates if part == "two-step" else options.replicates)


if __name__ == "__main__":
    main()
