"""Time and memory as rows and `by` groups grow, and the time of what follows a large fit."""

import io
from functools import partial

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

from benchmarks.common import median_time, peak_memory, report
from gplsiam import datasets, gam


def by_rows(n: int) -> dict:
    """Fit Poisson I. Memory is what the call allocates, so the user's frame is not counted."""
    data, truth = datasets.simulate("poisson1", n)
    fit = partial(gam, truth.formula, data, truth.family, progress=False)
    return {
        "rows": f"{n:,}",
        "seconds": median_time(fit, 3),
        "columns, MB": data.memory_usage().sum() / 1e6,
        "peak, MB": peak_memory(fit) / 1e6,
    }


def by_groups(count: int) -> dict:
    """Fit a million rows with a curve for each group."""
    random = np.random.default_rng(0)
    data = pd.DataFrame({"x": random.random(10**6), "g": random.integers(count, size=10**6)})
    data["y"] = random.poisson(np.exp(np.sin(6 * data["x"] + data["g"])))
    fit = partial(gam, "y ~ s(x, by=C(g), k=10)", data, "poisson", progress=False)
    return {"groups": count, "iterations": fit().n_iter, "seconds": median_time(fit, 3)}


def after_fit() -> list[dict]:
    """Time the uses of a fit to a million rows; figures are rendered."""
    data, truth = datasets.simulate("poisson1", 10**6)
    fit = partial(gam, truth.formula, data, truth.family, progress=False)
    res = fit()

    def render(figure: plt.Figure) -> None:
        figure.savefig(io.BytesIO())
        plt.close(figure)

    calls = {
        "gam(...).summary()": lambda: fit().summary(),
        "predict(data)": lambda: res.predict(data),
        "get_prediction(data).summary_frame()": lambda: res.get_prediction(data).summary_frame(),
        "plot(residuals=True)": lambda: render(res.plot(residuals=True)),
        "plot_diagnostics()": lambda: render(res.plot_diagnostics()),
    }
    return [{"call": name, "seconds": median_time(call, 3)} for name, call in calls.items()]


def main() -> None:
    plt.switch_backend("agg")
    report("scaling_rows", pd.DataFrame([by_rows(10**power) for power in (5, 6, 7)]))
    report("scaling_groups", pd.DataFrame([by_groups(count) for count in (2, 10, 50, 200)]))
    report("scaling_uses", pd.DataFrame(after_fit()))


if __name__ == "__main__":
    main()
