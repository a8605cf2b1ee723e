"""Time the refusal of each limit, under a cap of 1 GB on the process's address space (Unix)."""

import resource
import time

import pandas as pd

from benchmarks.common import report
from benchmarks.problems.oversized import OVERSIZED, make_data
from gplsiam import GPLSIAMError, gam


def main() -> None:
    resource.setrlimit(resource.RLIMIT_AS, (2**30, 2**30))
    data, rows = make_data(100_000), []
    for name, (formula, _) in OVERSIZED.items():
        start = time.perf_counter()
        try:
            gam(formula, data)
        except GPLSIAMError:
            rows.append({"case": name, "seconds": time.perf_counter() - start})
        else:
            raise SystemExit(f"Not refused: {name}")
    report("limits", pd.DataFrame(rows))


if __name__ == "__main__":
    main()
