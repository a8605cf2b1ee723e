"""Time and memory as rows, levels, groups and bases grow, on Dask, and after a large fit."""

import argparse
import io
import time
from collections.abc import Callable
from functools import partial

import dask.dataframe as dd
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

from benchmarks.cohort import FORMULA, cohort
from benchmarks.common import median_time, once, peak_memory, report
from gplsiam import datasets, gam


def with_rows(n: int) -> tuple:
    data, truth = datasets.simulate("poisson1", n)
    return truth.formula, data, truth.family


def with_levels(count: int) -> tuple:
    """Ten rows for each level of a random effect."""
    return FORMULA, cohort(10 * count, count), "gaussian"


def with_groups(count: int) -> tuple:
    """A curve for each group of 2,000 rows."""
    random, n = np.random.default_rng(0), 2000 * count
    data = pd.DataFrame({"x": random.random(n), "g": random.integers(count, size=n)})
    data["y"] = random.poisson(np.exp(np.sin(6 * data["x"] + data["g"])))
    return "y ~ s(x, by=C(g), k=10)", data, "poisson"


GROWTH = {
    "rows": (with_rows, (10**5, 10**6, 10**7)),
    "levels": (with_levels, (2000, 20_000, 200_000)),
    "groups": (with_groups, (5, 50, 500)),
}


def both_times(fit: Callable) -> tuple[float, float]:
    """Return the seconds of a fit, and of its summary."""
    start = time.perf_counter()
    res = fit()
    return time.perf_counter() - start, once(res.summary)


def growth(what: str) -> pd.DataFrame:
    """Memory is what the fit allocates, so the user's frame is not counted."""
    make, counts = GROWTH[what]
    rows = []
    for count in counts:
        fit = partial(gam, *make(count), progress=False)
        seconds, summary = np.median([both_times(fit) for _ in range(3)], axis=0)
        measured = {"fit, s": seconds, "summary, s": summary, "peak, MB": peak_memory(fit) / 1e6}
        rows.append({what: f"{count:,}"} | measured)
    table = pd.DataFrame(rows)
    for name in ("fit, s", "peak, MB"):
        table[f"growth of {name.partition(',')[0]}"] = table[name] / table[name].shift()
    return table


def on_dask(n: int) -> dict:
    """Fit the same rows in memory and from partitions of 500,000 that Dask's threads hold."""
    formula, data, family = with_rows(n)
    frames = (data, dd.from_pandas(data, chunksize=500_000).persist())
    fits = [partial(gam, formula, frame, family, progress=False) for frame in frames]
    memory, dask = np.median([[once(fit) for fit in fits] for _ in range(7)], axis=0)
    return {"rows": f"{n:,}", "in memory, s": memory, "on Dask, s": dask, "ratio": dask / memory}


def large_basis(term: str) -> dict:
    """Fit one large term to 20,000 rows."""
    random = np.random.default_rng(0)
    data = pd.DataFrame(random.random((20_000, 2)), columns=["a", "b"])
    data["y"] = random.normal(np.sin(12 * data["a"]) * (1 + data["b"]))
    return {"term": term, "seconds": once(partial(gam, f"y ~ {term}", data, progress=False))}


def after_fit() -> list[dict]:
    """Time the uses of a fit to a million rows; figures are rendered."""
    data, truth = datasets.simulate("poisson1", 10**6)
    res = gam(truth.formula, data, truth.family, progress=False)

    def render(figure: plt.Figure) -> None:
        figure.savefig(io.BytesIO())
        plt.close(figure)

    calls = {
        "predict(data)": lambda: res.predict(data),
        "get_prediction(data).summary_frame()": lambda: res.get_prediction(data).summary_frame(),
        "plot(residuals=True)": lambda: render(res.plot(residuals=True)),
        "plot_diagnostics()": lambda: render(res.plot_diagnostics()),
    }
    return [{"call": name, "seconds": median_time(call, 3)} for name, call in calls.items()]


def main() -> None:
    parts = {what: partial(growth, what) for what in GROWTH} | {
        "dask": lambda: [on_dask(n) for n in (10**6, 10**7)],
        "bases": lambda: [large_basis(term) for term in ("s(a, k=1000)", "te(a, b, k=70)")],
        "uses": after_fit,
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=parts, default=list(parts))
    plt.switch_backend("agg")
    for part in parser.parse_args().only:
        report(f"scaling_{part}", pd.DataFrame(parts[part]()))


if __name__ == "__main__":
    main()
