"""Repeated measures: bias, coverage and tests beside glmer; speed; memory.

python -m benchmarks subjects accuracy [runs] [runs that glmer fits too]
python -m benchmarks subjects speed
python -m benchmarks subjects growth [subjects] [families]
"""

import sys
import tempfile
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context

import pandas as pd

from benchmarks.common import in_parallel, once, peak_megabytes, report, run_r
from benchmarks.problems.visits import RESPONSES, WEIGHTS, response, simulate
from gplsiam import gam

TERMS = " ~ x + arm + si(a, b, c) + (1 | id)"
SUBJECTS = 500
SD = 1.5
CELLS = [("binomial", 2), ("binomial", 3), ("binomial", 6), ("poisson", 2), ("poisson", 4)]


def holds(row: pd.Series, truth: float) -> bool:
    return row["lower"] <= truth <= row["upper"]


def judge(family: str, visits: int, seed: int) -> dict:
    warnings.simplefilter("ignore")
    data = simulate(family, SUBJECTS, visits, seed, SD)
    res = gam("y" + TERMS, data, family)
    variance, limits = res.random_table().iloc[0], res.conf_int().loc["x"]
    rates = {
        "slope covered": limits[0] <= 1 <= limits[1],
        "variance covered": holds(variance, SD**2),
        "weight covered": holds(res.index_coefs.iloc[1], WEIGHTS[1]),
        "null arm rejected": res.pvalues["arm"] < 0.05,
        "null weight rejected": res.index_coefs["pvalue"].iloc[2] < 0.05,
        "null curve rejected": gam(f"y{TERMS} + s(w)", data, family).smooth_table["pvalue"]["s(w)"]
        < 0.05,
        "converged": res.converged,
    }
    found = {"slope": res.params["x"], "variance": variance["estimate"]}
    return found | {name: 100.0 * rate for name, rate in rates.items()}


def by_glmer(family: str, nodes: int, tables: list[pd.DataFrame]) -> pd.DataFrame:
    with tempfile.TemporaryDirectory() as folder:
        paths = [f"{folder}/{j}.csv" for j in range(len(tables))]
        for path, table in zip(paths, tables):
            table.to_csv(path, index=False)
        return run_r("subjects.R", family, nodes, *paths)


def accuracy(runs: str = "300", paired: str = "20") -> None:
    """Bias is in percent. *Over glmer* compares the means on the same data."""
    rows, estimates = [], ["slope", "variance"]
    for family, visits in CELLS:
        ours = pd.DataFrame(in_parallel(judge, [(family, visits, s) for s in range(int(runs))]))
        tables = [simulate(family, SUBJECTS, visits, s, SD) for s in range(int(paired))]
        theirs = by_glmer(family, 25, tables)[estimates].mean()
        bias = 100 * (ours[estimates].mean() / [1, SD**2] - 1)
        over = 100 * (ours[estimates][: len(tables)].mean() / theirs - 1)
        rates = ours.drop(columns=estimates).mean()
        rows.append(
            {
                "family": family,
                "visits": visits,
                **bias.add_suffix(" bias"),
                **over.add_suffix(" over glmer"),
                **rates,
            }
        )
    report("subjects", pd.DataFrame(rows))


def fit_and_summarise(family: str, data: pd.DataFrame) -> None:
    res = gam(response(family) + TERMS, data, family)
    assert res.converged and str(res.summary())


def speed() -> None:
    fit_and_summarise("binomial", simulate("binomial", 100, 4, 0))
    data = simulate("binomial", 10_000, 4, 0)
    ours = once(lambda: fit_and_summarise("binomial", data))
    theirs = by_glmer("binomial", 1, [data])["seconds"].item()
    report(
        "subjects_speed",
        pd.DataFrame([{"ours, s": ours, "glmer, s": theirs, "ratio": ours / theirs}]),
    )


def _grown(family: str, subjects: int) -> dict:
    tables = (simulate(family, count, 4, 0) for count in (200, subjects // 10, subjects))
    seconds = [once(partial(fit_and_summarise, family, data)) for data in tables]
    ratio = seconds[2] / seconds[1]
    return {
        "family": family,
        "seconds": seconds[2],
        "over a tenth": ratio,
        "peak, MB": peak_megabytes(),
    }


def growth(subjects: str = "100000", *families: str) -> None:
    rows = []
    for family in families or RESPONSES:
        with ProcessPoolExecutor(1, get_context("spawn")) as pool:
            rows.append(pool.submit(_grown, family, int(subjects)).result())
        print(rows[-1], file=sys.stderr, flush=True)
    report("subjects_growth", pd.DataFrame(rows))


if __name__ == "__main__":
    {"accuracy": accuracy, "speed": speed, "growth": growth}[sys.argv[1]](*sys.argv[2:])
