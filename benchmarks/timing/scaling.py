"""Time and memory as rows, levels, groups and strata grow, on Dask, in refits and afterwards."""

import argparse
import io
import time
from collections.abc import Callable
from functools import partial

import dask.dataframe as dd
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

from benchmarks.common import median_time, once, peak_memory, report
from benchmarks.timing.cohort import FORMULA, cohort
from gplsiam import datasets, gam
from gplsiam.data.sources.memory import MemorySource
from gplsiam.families.response import describe_response
from gplsiam.fitting.refit import refit

LEAST_SECONDS = 5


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


def with_strata(count: int) -> tuple:
    """Matched sets of a case and three controls."""
    random = np.random.default_rng(0)
    data = pd.DataFrame(random.normal(size=(4 * count, 3)), columns=["a", "b", "x"])
    appeal = np.tanh(data["a"] - data["b"]) + data["x"] / 2 + random.gumbel(size=len(data))
    data["set"] = np.arange(len(data)) // 4
    data["y"] = (appeal == appeal.groupby(data["set"]).transform("max")).astype(int)
    return "y ~ x + si(a, b) + strata(set)", data, "binomial"


GROWTH = {
    "rows": (with_rows, (10**5, 10**6, 10**7)),
    "levels": (with_levels, (2000, 20_000, 200_000)),
    "groups": (with_groups, (5, 50, 500)),
    "strata": (with_strata, (1000, 10_000, 100_000)),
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
        # Short fits are repeated more, since one slow spell of the machine can cover three.
        times = [both_times(fit)]
        while len(times) < 3 or np.sum(times) < LEAST_SECONDS:
            times.append(both_times(fit))
        seconds, summary = np.median(times, axis=0)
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


def linear_factor() -> list[dict]:
    """Fit 2,000 levels of 20,000 rows as a linear factor, and as a random effect."""
    data = cohort(20_000, 2000)
    formulas = (FORMULA.partition("s(id")[0] + "C(id)", FORMULA)
    return [
        {"formula": each, "seconds": median_time(partial(gam, each, data, progress=False), 3)}
        for each in formulas
    ]


def refits(name: str, n: int) -> dict:
    """Compare twenty refits to resampled rows with a first fit, on one core.

    Tests, notes and replicates refit the rows that are already read. `res.refit` reads new frames.
    """
    data, truth = datasets.simulate(name, n)
    first = partial(gam, truth.formula, data, truth.family, progress=False)
    res = first()
    draws = np.random.default_rng(0).integers(n, size=(20, n))
    frames = [data.iloc[rows] for rows in draws]

    def of_rows() -> None:
        for rows in draws:
            source = MemorySource(res._rows.frame.take(rows))
            response = describe_response(source, res._record.encoder.response, res._joint.family)
            assert refit(res._joint, source, response).converged

    calls = ((first, 9), (of_rows, 1), (partial(res.refit, frames), 1))
    one, *twenty = np.median([[median_time(*call) for call in calls] for _ in range(5)], axis=0)
    return {
        "model": name,
        "first fit, ms": 1e3 * one,
        "20 refits of rows, in fits": twenty[0] / one,
        "20 refits of frames, in fits": twenty[1] / one,
    }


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
        "factor": linear_factor,
        "refits": lambda: [refits(name, 800) for name in datasets.SCENARIOS[:6]],
        "uses": after_fit,
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=parts, default=list(parts))
    plt.switch_backend("agg")
    for part in parser.parse_args().only:
        report(f"scaling_{part}", pd.DataFrame(parts[part]()))


if __name__ == "__main__":
    main()
