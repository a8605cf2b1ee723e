"""Run jobs in parallel, measure calls, call R, and write tables."""

import io
import subprocess
import time
import tracemalloc
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from tqdm import tqdm

HERE = Path(__file__).parent
OUTPUT = HERE / "output"


def in_parallel(function: Callable, jobs: Sequence[tuple], title: str | None = None) -> list:
    """Call a function with each tuple of arguments, on all cores."""
    results = Parallel(-1, return_as="generator")(delayed(function)(*job) for job in jobs)
    return list(tqdm(results, title, len(jobs), leave=False, disable=None))


def once(call: Callable[[], object]) -> float:
    """Return the seconds of one call."""
    start = time.perf_counter()
    call()
    return time.perf_counter() - start


def median_time(call: Callable[[], object], repeats: int) -> float:
    """Return the median of warm calls, in seconds."""
    call()
    return float(np.median([once(call) for _ in range(repeats)]))


def peak_megabytes() -> float:
    """Return the largest resident memory of this process so far, as Linux counts it."""
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def peak_memory(call: Callable[[], object]) -> int:
    """Return the most bytes that a call holds at once."""
    tracemalloc.start()
    call()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def run_r(script: str, *arguments: object) -> pd.DataFrame:
    """Run one of the R scripts here, and read the CSV that it prints."""
    (path,) = HERE.glob(f"*/{script}")
    command = ["Rscript", str(path), *map(str, arguments)]
    printed = subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout
    return pd.read_csv(io.StringIO(printed))


def _cell(value: object) -> str:
    if not isinstance(value, float):
        return str(value)
    return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"


def markdown(table: pd.DataFrame) -> str:
    """Return a table as Markdown, without its index."""
    cells = table.astype(object).map(_cell)
    rows = [list(table.columns), ["---"] * table.shape[1], *cells.to_numpy().tolist()]
    return "".join(f"| {' | '.join(map(str, row))} |\n" for row in rows)


def report(name: str, table: pd.DataFrame) -> None:
    """Print a table as Markdown, and write it to the output folder."""
    OUTPUT.mkdir(exist_ok=True)
    (OUTPUT / f"{name}.md").write_text(text := markdown(table), "utf-8")
    print(text, flush=True)
